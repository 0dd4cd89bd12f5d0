"""The rows of several sparse matrices and operators as one matrix, without copying them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import cut
from jaxgp.core.module import Module
from jaxgp.linalg import matrices
from jaxgp.linalg.matrices import Matrix
from jaxgp.linalg.operator import OperatorMatrix
from jaxgp.linalg.sparse.matrix import SparseMatrix, identity
from jaxgp.linalg.structured import Shape


class Stacked(Module):
    """Blocks of rows, from the top down."""

    blocks: tuple[Matrix, ...]

    @property
    def shape(self) -> Shape:
        """The numbers of rows and columns."""
        return sum(block.shape[0] for block in self.blocks), self.blocks[0].shape[1]

    @property
    def dtype(self) -> np.dtype:
        """That of the blocks."""
        return self.blocks[0].dtype

    def split(self, rows: Any) -> zip:
        """Each block, with its part of a vector over the rows, or with a number for all rows."""
        ends = np.cumsum([block.shape[0] for block in self.blocks[:-1]])
        parts = cut(rows, *ends) if jnp.ndim(rows) else [rows] * len(self.blocks)
        return zip(self.blocks, parts, strict=True)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([block @ x for block in self.blocks])

    def __rmatmul__(self, weights: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, [own @ block for block, own in self.split(weights)])

    def __abs__(self) -> "Stacked":
        return Stacked(tuple(map(abs, self.blocks)))


def blocks_of(matrix: Matrix) -> tuple[Matrix, ...]:
    """The blocks of a stack, or the matrix alone."""
    return matrix.blocks if isinstance(matrix, Stacked) else (matrix,)


@matrices.stack.register(SparseMatrix | OperatorMatrix | Stacked)
def _stack(top: Matrix, bottom: Matrix) -> Matrix:
    filled = [part for part in (top, bottom) if part.shape[0]] or [top]
    return filled[0] if len(filled) == 1 else Stacked(blocks_of(top) + blocks_of(bottom))


@matrices.identity.register(SparseMatrix | OperatorMatrix | Stacked)
def _identity(like: Matrix, size: int) -> Matrix:
    return identity(size, like.dtype)


@matrices.has_entries.register(Stacked)
def _has_entries(matrix: Stacked) -> bool:
    return all(map(matrices.has_entries, matrix.blocks))


@matrices.entrywise.register(Stacked)
def _entrywise(
    matrix: Stacked, function: Callable[..., jax.Array], rows: Any = 1, columns: Any = 1
) -> Stacked:
    parts = matrix.split(rows)
    return Stacked(tuple(matrices.entrywise(block, function, own, columns) for block, own in parts))


@matrices.scaled.register(Stacked)
def _scaled(matrix: Stacked, rows: Any = 1, columns: Any = 1) -> Stacked:
    return Stacked(tuple(matrices.scaled(block, own, columns) for block, own in matrix.split(rows)))


@matrices.largest.register(Stacked)
def _largest(matrix: Stacked, axis: int) -> jax.Array:
    sizes = [matrices.largest(block, axis) for block in matrix.blocks]
    return jnp.concatenate(sizes) if axis else functools.reduce(jnp.maximum, sizes)


@matrices.norms.register(Stacked)
def _norms(matrix: Stacked) -> jax.Array:
    return jnp.concatenate([matrices.norms(block) for block in matrix.blocks])


@matrices.touching.register(Stacked)
def _touching(matrix: Stacked, weights: jax.Array) -> jax.Array:
    return functools.reduce(jnp.add, [matrices.touching(*part) for part in matrix.split(weights)])
