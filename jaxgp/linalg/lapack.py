"""The only calls to LAPACK, or on a GPU to its library. `dense.py` makes them safe for a batch."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

Matrices = tuple[jax.Array, jax.Array]

# From this many right-side entries on, OpenBLAS wakes threads, which costs more than a small solve.
THREADED_ENTRIES = 1024


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor `L` of `LL' = matrix`; NaN unless the matrix is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def cholesky_solve(factor: jax.Array, right: jax.Array) -> jax.Array:
    """Solve `LL'x = right`, given the lower factor `L`."""
    return jax.scipy.linalg.cho_solve((factor, True), right)


def invert_lower(factor: jax.Array) -> jax.Array:
    """The inverse of a lower triangular matrix."""
    size = len(factor)
    solve = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    if size**2 < THREADED_ENTRIES or size > 128:
        return solve(jnp.eye(size, dtype=factor.dtype))
    width = (THREADED_ENTRIES - 1) // size
    columns = [jnp.eye(size, width, -first, factor.dtype) for first in range(0, size, width)]
    return jnp.hstack([solve(block) for block in columns])[:, :size]


def lu(matrix: jax.Array) -> Matrices:
    """The columns of the LU factors with row pivoting, and the order of the rows."""
    factors, _, order = lax.linalg.lu(matrix)
    return factors.T, order


def lu_solve(factored: Matrices, right: jax.Array) -> jax.Array:
    """Solve `matrix @ x = right`, given `lu(matrix)`."""
    (columns, order), solve = factored, jax.scipy.linalg.solve_triangular
    return solve(columns.T, solve(columns.T, right[order], lower=True, unit_diagonal=True))


def qr(matrix: jax.Array) -> Matrices:
    """Orthonormal columns `Q` and a square triangle `R` with `QR = matrix`, for a tall matrix."""
    basis, triangle = lax.linalg.qr(matrix, full_matrices=False)
    return basis, triangle


def reflections(matrix: jax.Array) -> Matrices:
    """Rows that hold `R` and the normals of Householder's reflections, and the weight of each."""
    packed, weights = jnp.linalg.qr(matrix, mode="raw")
    return packed, weights


def svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The thin SVD of a tall matrix. It may never return from an infinity."""
    left, values, right = lax.linalg.svd(matrix, full_matrices=False)
    return left, values, right


def eigh(matrix: jax.Array) -> Matrices:
    """The ascending eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors
