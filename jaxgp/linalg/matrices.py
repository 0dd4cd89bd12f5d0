"""All that the library asks of a matrix.

A dense matrix is a plain array. Another kind is a pytree with `shape`, `dtype`, `M @ x`,
`y @ M` and `abs(M)`, which registers its own version of each `singledispatch` function here, and
has its own `KKT`. For `largest` and `diagonal` estimates will do, and for `abs` a lower bound.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core import arrays
from jaxgp.core.size import require_size

Matrix = Any


@singledispatch
def has_entries(matrix: Matrix) -> bool:
    """Whether the entries can be read. If not, there is no `entrywise`, and sizes are estimates."""
    return True


@singledispatch
def entrywise(
    matrix: Matrix, function: Callable[..., jax.Array], rows: Any = 1, columns: Any = 1
) -> Matrix:
    """`function(entry, rows[i], columns[j])` for each entry. It must keep a zero at zero."""
    return function(matrix, jnp.asarray(rows)[..., None], columns)


@singledispatch
def scaled(matrix: Matrix, rows: Any = 1, columns: Any = 1) -> Matrix:
    """`diag(rows) @ matrix @ diag(columns)`, for vectors or numbers."""
    return entrywise(matrix, lambda entry, row, column: row * entry * column, rows, columns)


@singledispatch
def for_iterating(matrix: Matrix) -> Matrix:
    """A symmetric matrix in its fastest form, for neither a check nor differentiating."""
    return matrix


@singledispatch
def finite(matrix: Matrix) -> Matrix:
    """The matrix with zero in place of each NaN and infinity."""
    return entrywise(matrix, lambda entry, *_: jnp.where(jnp.isfinite(entry), entry, 0))


@singledispatch
def largest(matrix: Matrix, axis: int) -> jax.Array:
    """The size of the largest entry of each column (axis 0) or row (axis 1)."""
    return arrays.largest(matrix, axis)


@singledispatch
def norms(matrix: Matrix) -> jax.Array:
    """The 1-norm of each row. It is finite only if the row is."""
    return abs(matrix) @ jnp.ones(matrix.shape[1], matrix.dtype)


@singledispatch
def diagonal(matrix: Matrix) -> jax.Array:
    """The diagonal of a square matrix."""
    return arrays.diagonal(matrix)


@singledispatch
def touching(matrix: Matrix, weights: jax.Array) -> jax.Array:
    """For each column, at least the sum of `|weights|` over the rows that have an entry there."""
    return combine(entrywise(matrix, lambda entry, *_: jnp.sign(entry)), weights, weights).terms


@singledispatch
def identity(like: Matrix, size: int) -> Matrix:
    """The identity, as a matrix of the same kind."""
    return jnp.eye(size, dtype=like.dtype)


@singledispatch
def stack(top: Matrix, bottom: Matrix) -> Matrix:
    """The rows of one matrix, then those of the other."""
    require_size("The matrix of all constraints", (len(top) + len(bottom), top.shape[1]))
    return jnp.concatenate([top, bottom])


class Product(NamedTuple):
    """A product with a vector: each entry, the size of its terms, and the 1-norm of its row."""

    value: jax.Array
    terms: jax.Array
    norms: jax.Array


def times(matrix: Matrix, x: jax.Array) -> Product:
    """`matrix @ x`."""
    return Product(matrix @ x, abs(matrix) @ jnp.abs(x), norms(matrix))


def combine(matrix: Matrix, weights: jax.Array, row_norms: jax.Array) -> Product:
    """`weights @ matrix`. Its `norms` are the columns', over the weighted rows at unit norm."""
    units = jnp.where((weights != 0) & (row_norms > 0), 1 / row_norms, 0)
    return Product(weights @ matrix, jnp.abs(weights) @ abs(matrix), units @ abs(matrix))
