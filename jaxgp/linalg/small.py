"""Factorizations and solves of small matrices as plain loops, for a solve that is compiled whole.

Each turn multiplies by what is known so far and writes one row, which costs less than updating the
rest of the matrix. The results are those of `lapack.py`.
"""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import diagonal, entry, largest, quotient, with_entry
from jaxgp.xla import control
from jaxgp.xla.loop_forms import LIBRARY_REDUCTION
from jaxgp.xla.searches import arg_largest

Matrices = tuple[jax.Array, jax.Array]


def transposed_times(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left' @ right`. A tiny product is twice as fast as one sum as it is by rows."""
    if left.size * right.size >= LIBRARY_REDUCTION * len(left):
        return left.T @ right
    return jnp.sum(
        jnp.expand_dims(left, range(left.ndim, left.ndim + right.ndim - 1))
        * jnp.expand_dims(right, range(1, left.ndim)),
        0,
    )


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower `L` of `LL' = matrix`."""
    index = jnp.arange(len(matrix))

    def add_row(k: jax.Array, upper: jax.Array) -> jax.Array:
        row = entry(matrix, k) - entry(upper, k, axis=1) @ upper
        return with_entry(upper, k, jnp.where(index >= k, row, 0) * (1 / jnp.sqrt(entry(row, k))))

    upper = control.repeat(len(matrix), add_row, jnp.zeros_like(matrix))
    return jnp.where(upper[-1:, -1:] > 0, upper.T, jnp.nan)


def cholesky_solve(factor: jax.Array, right: jax.Array) -> jax.Array:
    """Solve `LL'x = right`."""
    pivots = diagonal(factor)
    return _substitute(factor, pivots, _substitute(factor.T, pivots, right), backward=True)


def invert_lower(factor: jax.Array) -> jax.Array:
    """The inverse of a lower triangular matrix."""
    index = jnp.arange(len(factor))

    def add_row(k: jax.Array, inverse: jax.Array) -> jax.Array:
        row = entry(factor, k)
        return with_entry(
            inverse, k, jnp.where(index == k, 1, -row @ inverse) * (1 / entry(row, k))
        )

    return control.repeat(len(factor), add_row, jnp.zeros_like(factor))


def lu(matrix: jax.Array) -> Matrices:
    """Crout's method. The rows of `L` stay in place until the order of the pivots is known."""
    size, index = len(matrix), jnp.arange(len(matrix), dtype=jnp.int32)
    State = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

    def add_pivot(k: jax.Array, state: State) -> State:
        columns, upper, order, is_left = state
        column = entry(matrix, k, axis=1) - entry(upper, k, axis=1) @ columns
        pivot = arg_largest(jnp.where(is_left, jnp.abs(column), -1))[0]
        row = entry(matrix, pivot) - entry(columns, pivot, axis=1) @ upper
        is_left &= index != pivot
        columns = with_entry(columns, k, jnp.where(is_left, column, 0) / entry(column, pivot))
        row = jnp.where(index == k, entry(column, pivot), jnp.where(index > k, row, 0))
        return columns, with_entry(upper, k, row), with_entry(order, k, pivot), is_left

    start = jnp.zeros_like(matrix), jnp.zeros_like(matrix), index, jnp.ones(size, bool)
    columns, upper, order, _ = control.repeat(size, add_pivot, start)
    return columns[:, order] + upper.T, order


def lu_solve(factored: Matrices, right: jax.Array) -> jax.Array:
    """Solve `matrix @ x = right`, given `lu(matrix)`."""
    columns, order = factored
    halfway = _substitute(columns, jnp.ones(len(order), right.dtype), right[order])
    return _substitute(columns, diagonal(columns), halfway, backward=True)


def _substitute(
    columns: jax.Array, pivots: jax.Array, right: jax.Array, backward: bool = False
) -> jax.Array:
    """Solve with the triangle whose columns these are, for a vector or a matrix."""
    size, upright = len(right), (-1, *[1] * (right.ndim - 1))
    index, inverses = jnp.arange(size).reshape(upright), 1 / pivots

    def eliminate(turn: jax.Array, rest: jax.Array) -> jax.Array:
        k = size - 1 - turn if backward else turn
        found = (entry(rest, k) * entry(inverses, k))[None]
        column = jnp.where(
            index < k if backward else index > k, entry(columns, k).reshape(upright), 0
        )
        return jnp.where(index == k, found, rest - column * found)

    return control.repeat(size, eliminate, right)


def qr(matrix: jax.Array) -> Matrices:
    """The thin QR of a tall matrix, by Householder's reflections."""
    (length, count), index = matrix.shape, jnp.arange(len(matrix))
    reflect = lambda rows, normal: rows - (rows @ normal)[:, None] * normal[None]

    def clear_column(columns: jax.Array, k: jax.Array) -> Matrices:
        column = jnp.where(index >= k, entry(columns, k), 0)
        column = quotient(column, largest(column))
        head, norm = entry(column, k), jnp.sqrt(column @ column)
        normal = column + jnp.where(index == k, jnp.where(head < 0, -norm, norm), 0)
        normal = quotient(normal, jnp.sqrt(norm * (norm + jnp.abs(head))))
        return reflect(columns, normal), normal

    columns, normals = control.scan(clear_column, matrix.T, jnp.arange(count, dtype=jnp.int32))
    undo = lambda rows, normal: (reflect(rows, normal), None)
    basis, _ = control.scan(undo, jnp.eye(count, length, dtype=matrix.dtype), normals[::-1])
    return basis.T, jnp.triu(columns.T[:count])
