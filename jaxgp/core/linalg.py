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

from jaxgp.core.batching import chunked

Result = TypeVar("Result")

# From this many right-side entries on, OpenBLAS wakes threads, which costs more than a small solve.
THREADED_ENTRIES = 1024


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


@one_at_a_time
def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """The lower `W` with `W'W = matrix⁻¹`; NaN unless the matrix is positive definite."""
    return invert_lower(cholesky(matrix))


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
    best = jnp.max(scores)
    last = len(scores) - 1
    return jnp.min(jnp.where(scores == best, jnp.arange(last + 1, dtype=jnp.int32), last)), best


def entry(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    """The slice at an index that is known not to be negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
