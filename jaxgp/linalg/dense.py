"""Dense factorizations that are safe under `vmap`.

jaxlib 0.10 can deadlock when two batched LAPACK calls run at once on a CPU. Here a batch reaches
LAPACK one matrix at a time. Like all `chunked` functions, these have no reverse-mode derivative:
call them inside a `custom_jvp` or a `custom_linear_solve`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import diagonal, entry
from jaxgp.linalg.batched import householder_qr, jacobi_svd
from jaxgp.xla import control
from jaxgp.xla.batching import chunked
from jaxgp.xla.kernels import together, without_hoisting

Result = TypeVar("Result")

# From this many right-side entries on, OpenBLAS wakes threads, which costs more than a small solve.
THREADED_ENTRIES = 1024
# Up to this order, eliminating in a whole batch at once beats calling LAPACK for each matrix.
SMALL_ORDER = 32


def one_at_a_time(function: Callable[..., Result]) -> Callable[..., Result]:
    """Make a function of arrays that calls LAPACK safe under `vmap`."""
    return functools.wraps(function)(chunked(function, 1))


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
def qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Orthonormal columns `Q` and a square triangle `R` with `QR = matrix`, for a tall matrix."""
    by_lapack: Callable[[], Any] = lambda: tuple(lax.linalg.qr(matrix, full_matrices=False))
    return control.on_cpu_or(by_lapack, lambda: householder_qr(matrix))


@one_at_a_time
def svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`U`, the descending `σ` and `V'` of a tall matrix, with zero for entries that are not finite.

    `V` is square and orthogonal. Trust a column of `U` only if its `σ` is more than rounding.
    """
    # LAPACK may never return from an infinity.
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    by_lapack: Callable[[], Any] = lambda: tuple(lax.linalg.svd(matrix, full_matrices=False))
    return control.on_cpu_or(by_lapack, lambda: jacobi_svd(matrix))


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

    def clear_column(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (k, table), index = state, jnp.arange(len(matrix), dtype=jnp.int32)
        # What is left to eliminate is symmetric, so the row holds the column too.
        row = entry(table, k)
        factors = jnp.where(index > k, row, 0) / entry(row, k)
        row, factors = together((jnp.where(index == k, 0, row), factors))
        return k + 1, table - factors[:, None] * row

    # `control.repeat` would carry a second counter, which is one more kernel at each turn.
    unfinished = lambda state: state[0] < len(matrix)
    return without_hoisting(control.while_loop(unfinished, clear_column, (jnp.int32(0), matrix))[1])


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
