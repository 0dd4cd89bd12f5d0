"""Sizes of arrays, and reading and writing their parts."""

import jax
import jax.numpy as jnp
from jax import lax


def epsilon(array: jax.Array) -> float:
    """The relative rounding error of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def largest(array: jax.Array, axis: int | None = None) -> jax.Array:
    """The largest absolute value, which is zero for an empty array."""
    return jnp.max(jnp.abs(array), axis=axis, initial=0)


def finite_part(array: jax.Array) -> jax.Array:
    """The array with zero in place of each infinity."""
    return jnp.where(jnp.isinf(array), 0, array)


def quotient(error: jax.Array, size: jax.Array) -> jax.Array:
    """`error / size`, with a zero size read as one."""
    return error / jnp.where(size == 0, 1, size)


def diagonal(matrix: jax.Array) -> jax.Array:
    """The diagonal as a strided slice, which costs no kernel of its own."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def cut(array: jax.Array, *ends: int) -> list[jax.Array]:
    """`jnp.split` along the last axis, with new arrays for the empty parts.

    After an empty slice of a concatenation that has an empty operand, jaxlib fails to lower the
    LAPACK calls of the program.
    """
    parts = jnp.split(array, ends, axis=-1)
    return [part if part.size else jnp.zeros_like(part) for part in parts]


def with_part(vector: jax.Array, entries: slice, part: jax.Array) -> jax.Array:
    """`vector.at[entries].set(part)`, for a `part` that may be computed from those entries.

    On a CPU, XLA can write that update in place while `part` still reads the old entries.
    """
    before, _, after = cut(vector, entries.start, entries.stop)
    return jnp.concatenate([kept for kept in (before, part, after) if kept.size])


def entry(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    """The slice at an index that is known not to be negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_entry(array: jax.Array, index: jax.Array, item: jax.Array) -> jax.Array:
    """The array with `item` at an index that is known not to be negative."""
    return lax.dynamic_update_index_in_dim(array, item, index, 0, allow_negative_indices=False)
