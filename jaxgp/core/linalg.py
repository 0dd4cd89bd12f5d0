"""Dense factorizations that are safe under `vmap`.

jaxlib 0.10 can deadlock when two batched LAPACK calls run at once on a CPU. Here a batch reaches
LAPACK one matrix at a time. Like all `chunked` functions, these have no reverse-mode derivative:
call them inside a `custom_jvp` or a `custom_linear_solve`.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxgp.core import control
from jaxgp.core.batching import chunked
from jaxgp.core.kernels import together, without_hoisting

Result = TypeVar("Result")

# From this many right-side entries on, OpenBLAS wakes threads, which costs more than a small solve.
THREADED_ENTRIES = 1024
# Up to this order, eliminating in a whole batch at once beats calling LAPACK for each matrix.
SMALL_ORDER = 32
WINDOW, MOST_WINDOWS = 32, 4


def one_at_a_time(function: Callable[..., Result]) -> Callable[..., Result]:
    """Make a function of arrays that calls LAPACK safe under `vmap`."""
    return functools.wraps(function)(chunked(function, 1))


def epsilon(array: jax.Array) -> float:
    """The relative rounding error of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def largest(array: jax.Array, axis: int | None = None) -> jax.Array:
    """The largest absolute value, which is zero for an empty array."""
    return jnp.max(jnp.abs(array), axis=axis, initial=0)


@one_at_a_time
def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor `L` of `LL' = matrix`; NaN unless the matrix is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@one_at_a_time
def cholesky_solve(factor: jax.Array, right: jax.Array) -> jax.Array:
    """Solve `LL'x = right`, given the lower factor `L`."""
    return jax.scipy.linalg.cho_solve((factor, True), right)


@one_at_a_time
def lu(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The LU factors with row pivoting, for `lu_solve`."""
    factors, _, permutation = lax.linalg.lu(matrix)
    return factors, permutation


@one_at_a_time
def lu_solve(factored: tuple[jax.Array, jax.Array], right: jax.Array) -> jax.Array:
    """Solve `matrix @ x = right`, given `lu(matrix)`."""
    factors, permutation = factored
    solve = jax.scipy.linalg.solve_triangular
    return solve(factors, solve(factors, right[permutation], lower=True, unit_diagonal=True))


@one_at_a_time
def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The ascending eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """The lower `W` with `W'W = matrix⁻¹`. It is finite only if the matrix is positive definite."""
    if len(matrix) > SMALL_ORDER:
        return invert_lower(cholesky(matrix))
    table, index = _eliminate(matrix), jnp.arange(len(matrix))
    roots = lax.rsqrt(diagonal(table))
    unit_lower = jnp.where(index[:, None] > index, -table * roots * roots, index[:, None] == index)
    return roots[:, None] * unit_lower


def is_definite(matrix: jax.Array) -> jax.Array:
    """Whether a symmetric matrix is positive definite."""
    if len(matrix) > SMALL_ORDER:
        return jnp.isfinite(cholesky(matrix)[-1, -1])
    return jnp.all(diagonal(_eliminate(matrix)) > 0)


@jax.jit
def _eliminate(matrix: jax.Array) -> jax.Array:
    """For `matrix = LDL'`, a table with `D` on its diagonal and `-L⁻¹D` below it."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def clear_column(k: jax.Array, table: jax.Array) -> jax.Array:
        # What is left to eliminate is symmetric, so the row holds the column too.
        row = entry(table, k)
        factors = jnp.where(index > k, row, 0) / entry(row, k)
        row, factors = together((jnp.where(index == k, 0, row), factors))
        return table - factors[:, None] * row

    return without_hoisting(control.repeat(len(matrix), clear_column, matrix))


@one_at_a_time
def invert_lower(factor: jax.Array) -> jax.Array:
    """The inverse of a lower triangular matrix."""
    size = len(factor)
    solve = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    if size**2 < THREADED_ENTRIES or size > 128:
        return solve(jnp.eye(size, dtype=factor.dtype))
    width = (THREADED_ENTRIES - 1) // size
    columns = [jnp.eye(size, width, -first, factor.dtype) for first in range(0, size, width)]
    return jnp.hstack([solve(block) for block in columns])[:, :size]


def diagonal(matrix: jax.Array) -> jax.Array:
    """The diagonal as a strided slice, which costs no kernel of its own."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def arg_largest(scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The index of the largest entry, and that entry. On a CPU this beats `argmax` threefold."""
    best, last = _overlapped(jnp.maximum, scores).max(), len(scores) - 1
    places = jnp.where(scores == best, jnp.arange(last + 1, dtype=jnp.int32), last)
    return _overlapped(jnp.minimum, places).min(), best


def _overlapped(join: Callable[..., jax.Array], vector: jax.Array) -> jax.Array:
    """Join a short vector's windows, since XLA splits a longer reduction into three kernels."""
    count = -(-len(vector) // WINDOW)
    if count > MOST_WINDOWS:
        return vector
    width = -(-len(vector) // count)
    starts = [min(first, len(vector) - width) for first in range(0, len(vector), width)]
    return functools.reduce(join, [vector[first : first + width] for first in starts])


def cut(array: jax.Array, *ends: int) -> list[jax.Array]:
    """`jnp.split` along the last axis, with new arrays for the empty parts.

    After an empty slice of a concatenation that has an empty operand, jaxlib fails to lower the
    LAPACK calls of the program.
    """
    parts = jnp.split(array, ends, axis=-1)
    return [part if part.size else jnp.zeros(part.shape, part.dtype) for part in parts]


def entry(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    """The slice at an index that is known not to be negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


_update = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)


@custom_vmap
def with_entry(array: jax.Array, index: jax.Array, item: jax.Array) -> jax.Array:
    """The array with `item` at an index. Where a batch shares the index, it needs no scatter."""
    return _update(array, item, index, 0)


@with_entry.def_vmap
def _with_entries(size: int, batched: list[bool], *args: jax.Array) -> tuple[jax.Array, bool]:
    widen = lambda array, is_batched: array if is_batched else lax.broadcast(array, (size,))
    arrays, indices, items = map(widen, args, batched)
    if batched[1]:
        return jax.vmap(_update, (0, 0, 0, None))(arrays, items, indices, 0), True
    return _update(arrays, items, args[1], 1), True
