"""Reading and writing parts of arrays, in the forms that XLA compiles well."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

# XLA reduces up to a window of entries in one kernel. Joining many windows would cost more.
WINDOW, MOST_WINDOWS = 32, 4
# A window that fills whole SIMD registers leaves no slow scalar remainder.
SIMD_WIDTH = 8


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


def arg_largest(scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The index of the largest entry, and that entry. On a CPU this beats `argmax` threefold."""
    best, last = _overlapped(jnp.maximum, scores).max(), len(scores) - 1
    places = jnp.where(scores == best, jnp.arange(last + 1, dtype=jnp.int32), last)
    return _overlapped(jnp.minimum, places).min(), best


def arg_near_largest(sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`arg_largest` in one pass, for sizes that are not negative and whose last bits may be lost.

    Only a CPU gains from this, and a TPU cannot read the bits of a float64.
    """
    if len(sizes) > WINDOW * MOST_WINDOWS:
        return arg_largest(sizes)
    return lax.platform_dependent(sizes, cpu=_by_bits, default=arg_largest)


def _by_bits(sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    # Such floats sort as their bits do, so each can carry its index in the lowest of them.
    low = (1 << (len(sizes) - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(sizes, jnp.dtype(f"int{8 * sizes.dtype.itemsize}"))
    best = _overlapped(jnp.maximum, (bits | low) - jnp.arange(len(sizes), dtype=bits.dtype)).max()
    return (~best & low).astype(jnp.int32), lax.bitcast_convert_type(best & ~low, sizes.dtype)


def _overlapped(join: Callable[..., jax.Array], vector: jax.Array) -> jax.Array:
    """Join a short vector's windows, since XLA splits a longer reduction into three kernels."""
    count = -(-len(vector) // WINDOW)
    if count > MOST_WINDOWS:
        return vector
    width = min(len(vector), -(-len(vector) // (count * SIMD_WIDTH)) * SIMD_WIDTH)
    starts = [min(first, len(vector) - width) for first in range(0, len(vector), width)]
    return functools.reduce(join, [vector[first : first + width] for first in starts])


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
