"""A sparse matrix as the solvers see it, with its entries laid out by rows and by columns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.module import Module, static
from jaxgp.linalg import matrices
from jaxgp.linalg.sparse.segments import NOWHERE, Segments, add_at, segment, take
from jaxgp.linalg.sparse.sizes import sizes_of
from jaxgp.linalg.structured import Pattern, Shape, Sparse
from jaxgp.xla.constants import on_device, opaque

# How many patterns keep their analysis.
CACHED_PATTERNS = 32


class SparseMatrix(Module):
    """The pattern is held in arrays, so that one compiled program serves many patterns."""

    by_row: Segments
    row_values: jax.Array
    by_column: Segments
    column_values: jax.Array
    shape: Shape = static()

    @property
    def dtype(self) -> np.dtype:
        """That of the values."""
        return self.row_values.dtype

    @property
    def T(self) -> Self:
        """The transpose."""
        parts = self.by_column, self.column_values, self.by_row, self.row_values
        return type(self)(*parts, self.shape[::-1])

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return self.by_row.sum_rows(self.row_values * self.by_row.gather(x), self.shape[0])

    def __rmatmul__(self, weights: jax.Array) -> jax.Array:
        return self.T @ weights

    def __abs__(self) -> Self:
        return self.replace(row_values=abs(self.row_values), column_values=abs(self.column_values))


class Layout(NamedTuple):
    """The distinct entries of a pattern in both layouts, and which of them each given entry is."""

    by_row: Segments
    by_column: Segments
    places: Any


def sparse_matrix(name: str, given: Sparse, *, symmetric: bool = False) -> SparseMatrix:
    """The matrix, or its symmetric part, with repeated entries added up."""
    values = given.values
    if given.pattern is None:
        layout, values = _traced_layout(given, symmetric)
    else:
        layout = opaque(_layout_on_device(name, given.pattern, given.shape, symmetric))
        xp = np if isinstance(values, np.ndarray) else jnp
        values = xp.pad(values, (0, layout.places.shape[1] - len(values)))
    return arranged(layout, values, given.shape)


def arranged(layout: Layout, values: Any, shape: Shape) -> SparseMatrix:
    """The matrix with a value for each of the layout's `places`."""
    row_values, column_values = _arrange(layout, values)
    return SparseMatrix(layout.by_row, row_values, layout.by_column, column_values, shape)


@functools.lru_cache(CACHED_PATTERNS)
def lay_out(name: str, pattern: Pattern, shape: Shape, symmetric: bool) -> Layout:
    """The layout of a known pattern, in NumPy arrays."""
    rows, columns = _mirrored(np, pattern.rows, pattern.columns, symmetric)
    keys, places = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
    rows, columns = np.divmod(keys, shape[1])
    padded = functools.partial(sizes_of(name, shape).padded, "entries", fill=NOWHERE)
    return Layout(
        segment(rows, columns, sizes_of(name, shape, "by row")),
        segment(columns, rows, sizes_of(name, shape, "by column")),
        np.stack([padded(part) for part in places.reshape(1 + symmetric, -1)]),
    )


@functools.lru_cache(CACHED_PATTERNS)
def _layout_on_device(name: str, pattern: Pattern, shape: Shape, symmetric: bool) -> Layout:
    return on_device(lay_out(name, pattern, shape, symmetric))


@functools.partial(jax.jit, static_argnames="symmetric")
def _traced_layout(given: Sparse, symmetric: bool) -> tuple[Layout, jax.Array]:
    """Segments of one entry each. Repeated entries are added to the first of them."""
    # One more entry, of zero, keeps the tables from being empty.
    values, rows, columns = (jnp.pad(part, (0, 1)) for part in given.inside())
    rows, columns = _mirrored(jnp, rows, columns, symmetric)
    entries = jnp.arange(rows.size, dtype=jnp.int32)
    rows, columns, order = jax.lax.sort((rows.ravel(), columns.ravel(), entries), num_keys=2)
    is_new = (jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(columns, prepend=-1) != 0)
    firsts = jax.lax.cummax(jnp.where(is_new, entries, 0))
    places = jnp.zeros_like(entries).at[order].set(firsts).reshape(1 + symmetric, -1)
    by_row = Segments(rows, columns[None], entries[None])
    return Layout(by_row, Segments(columns, rows[None], entries[None]), places), values


def _mirrored(xp: Any, rows: Any, columns: Any, symmetric: bool) -> tuple[Any, Any]:
    """The positions, with a second line for those of the transpose if `symmetric`."""
    count = 1 + symmetric
    return xp.stack([rows, columns][:count]), xp.stack([columns, rows][:count])


@jax.jit
def _arrange(layout: Layout, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    shares = jnp.broadcast_to(values / len(layout.places), layout.places.shape)
    distinct = add_at(jnp.zeros(layout.places.size, values.dtype), layout.places, shares)
    return layout.by_row.arrange(distinct), layout.by_column.arrange(distinct)


def identity(size: int, dtype: np.dtype) -> SparseMatrix:
    """The identity."""
    index, ones = jnp.arange(size, dtype=jnp.int32), jnp.ones((1, size), dtype)
    diagonal = Segments(index, index[None], index[None])
    return SparseMatrix(diagonal, ones, diagonal, ones, (size, size))


@matrices.entrywise.register(SparseMatrix)
def _entrywise(
    matrix: SparseMatrix, function: Callable[..., jax.Array], rows: Any = 1, columns: Any = 1
) -> SparseMatrix:
    def apply(layout: Segments, values: jax.Array, row_at: jax.Array, column_at: jax.Array) -> Any:
        at = lambda factor, index: take(factor, index) if jnp.ndim(factor) else factor
        found = function(values, at(rows, row_at), at(columns, column_at))
        return jnp.where(layout.entries == NOWHERE, 0, found)

    by_row, by_column = matrix.by_row, matrix.by_column
    return matrix.replace(
        row_values=apply(by_row, matrix.row_values, by_row.rows, by_row.columns),
        column_values=apply(by_column, matrix.column_values, by_column.columns, by_column.rows),
    )


@matrices.largest.register(SparseMatrix)
def _largest(matrix: SparseMatrix, axis: int) -> jax.Array:
    matrix = matrix if axis else matrix.T
    return matrix.by_row.max_rows(abs(matrix.row_values), matrix.shape[0])


@matrices.norms.register(SparseMatrix)
def _norms(matrix: SparseMatrix) -> jax.Array:
    return matrix.by_row.sum_rows(abs(matrix.row_values), matrix.shape[0])


@matrices.diagonal.register(SparseMatrix)
def _diagonal(matrix: SparseMatrix) -> jax.Array:
    layout = matrix.by_row
    on_diagonal = jnp.where(layout.columns == layout.rows[None], matrix.row_values, 0)
    return layout.sum_rows(on_diagonal, matrix.shape[0])
