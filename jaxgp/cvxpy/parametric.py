"""Sparse matrices whose entries are affine in a model's parameters.

What no parameter touches stays a NumPy array. The rest reads only the parameters that it needs,
so a matrix whose parameters a batch shares is shared too, and is factored once.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxgp.linalg.matrices import Matrix
from jaxgp.linalg.sparse.matrix import sparse_matrix
from jaxgp.linalg.structured import Sparse
from jaxgp.xla.constants import opaque

# A dense product beats a scatter from about this share of nonzero entries.
DENSE_SHARE = 0.05
# Up to this many entries, it does so however few are nonzero.
_FEW_ENTRIES = 2**12
# The source of the terms that no parameter multiplies.
CONSTANT = -1


class Inputs(NamedTuple):
    """The parameters as flat vectors, and the dtype of the solve."""

    vectors: list[Any]
    dtype: np.dtype


@dataclasses.dataclass(frozen=True, eq=False)
class Parametric:
    """A sum of terms: `weights · vectors[sources][entries]` in `rows` and `columns`."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    entries: np.ndarray
    weights: np.ndarray

    @property
    def is_constant(self) -> bool:
        """Whether no parameter touches it."""
        return bool((self.sources == CONSTANT).all())

    def constant(self) -> sp.csr_array:
        """The matrix, if it `is_constant`."""
        return sp.csr_array((self.weights, (self.rows, self.columns)), self.shape)

    def _terms(self, chosen: np.ndarray, **changes: Any) -> Self:
        parts = {name: part[chosen] for name, part in vars(self).items() if name != "shape"}
        return dataclasses.replace(self, **parts | changes)

    def combine(self, mixture: sp.sparray) -> Self:
        """`mixture @ self`, for a constant matrix."""
        kinds = np.ravel_multi_index(
            indices := (self.columns, self.sources - CONSTANT, self.entries),
            [index.max(initial=0) + 1 for index in indices],
        )
        _, first, kind = np.unique(kinds, return_index=True, return_inverse=True)
        table = sp.csr_array((self.weights, (self.rows, kind)), (self.shape[0], len(first)))
        mixed = sp.coo_array(mixture @ table)
        shape, rows = (mixture.shape[0], self.shape[1]), mixed.row.astype(np.int64)
        return self._terms(first[mixed.col], shape=shape, rows=rows, weights=mixed.data)

    def part(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> Self:
        """The submatrix with these distinct rows and columns. None stands for all."""
        shape, moved = [], []
        for kept, size, old in zip(
            (rows, columns), self.shape, (self.rows, self.columns), strict=True
        ):
            kept = np.arange(size) if kept is None else kept
            new = np.full(size, -1)
            new[kept] = np.arange(len(kept))
            shape.append(len(kept))
            moved.append(new[old])
        stays = (moved[0] >= 0) & (moved[1] >= 0)
        return self._terms(stays, shape=tuple(shape), rows=moved[0][stays], columns=moved[1][stays])

    def factored(self) -> tuple[tuple[int, int] | None, Self]:
        """The source and entry of a number that multiplies every term, and what it multiplies."""
        if not len(self.rows) or np.ptp(self.sources) or np.ptp(self.entries):
            return None, self
        if self.sources[0] == CONSTANT:
            return None, self
        rest = dataclasses.replace(
            self, sources=np.full_like(self.sources, CONSTANT), entries=0 * self.entries
        )
        return (int(self.sources[0]), int(self.entries[0])), rest

    def places(self) -> np.ndarray:
        """The sorted positions, in the ravelled matrix, of the entries that can be nonzero."""
        return np.unique(self.rows * self.shape[1] + self.columns)

    def values(self, inputs: Inputs, places: np.ndarray | None = None) -> Any:
        """The entries at sorted `places`, which cover all the terms. The default is every entry."""
        at = self.rows * self.shape[1] + self.columns
        at = at if places is None else np.searchsorted(places, at)
        count = self.shape[0] * self.shape[1] if places is None else len(places)
        parts = []
        for source in np.unique(self.sources):
            vector = np.ones(1, inputs.dtype) if source == CONSTANT else inputs.vectors[source]
            own = self.sources == source
            terms = self.weights[own], (at[own], self.entries[own])
            parts.append(times(sp.coo_array(terms, (count, len(vector))), vector))
        return sum(parts[1:], parts[0]) if parts else np.zeros(count, inputs.dtype)

    def dense(self, inputs: Inputs) -> Any:
        """The matrix as an array."""
        return self.values(inputs).reshape(self.shape)

    def sparse(self, inputs: Inputs) -> Sparse:
        """The matrix by its entries."""
        places = self.places()
        return Sparse(self.values(inputs, places), *np.divmod(places, self.shape[1]), self.shape)

    def matrix(self, inputs: Inputs) -> Matrix:
        """The matrix in the form whose products are the faster."""
        if self.shape[0] * self.shape[1] > max(_FEW_ENTRIES, len(self.places()) / DENSE_SHARE):
            return sparse_matrix("A model's matrix", jax.tree.map(hidden, self.sparse(inputs)))
        return hidden(self.dense(inputs))


def hidden(array: Any) -> Any:
    """A constant array that the compiler will not fold."""
    return opaque(array) if isinstance(array, np.ndarray) else array


def selection(indices: np.ndarray, size: int, weights: Any = 1.0) -> sp.csr_array:
    """The matrix that takes `v` of this size to `weights · v[indices]`, ravelled."""
    weights = np.broadcast_to(weights, indices.shape).ravel()
    return sp.csr_array((weights, (np.arange(indices.size), indices.ravel())), (indices.size, size))


def times(matrix: sp.sparray, vector: Any) -> Any:
    """A constant matrix times a vector, by the cheapest operation that its pattern allows."""
    matrix, dtype = sp.csr_array(matrix, copy=True), vector.dtype
    matrix.eliminate_zeros()
    count, size = matrix.shape
    with np.errstate(over="ignore"):
        if isinstance(vector, np.ndarray):
            return (matrix @ vector).astype(dtype)
    if not matrix.nnz:
        return np.zeros(count, dtype)
    terms = matrix.tocoo()
    rows, columns, weights = terms.row, terms.col, terms.data.astype(dtype)
    if (np.diff(rows) == 1).all() and (np.diff(columns) == 1).all():
        run = vector[int(columns[0]) : int(columns[-1]) + 1]
        run = run * (weights if np.ptp(weights) else weights[0])
        return jnp.pad(run, (int(rows[0]), count - 1 - int(rows[-1])))
    if (np.diff(rows) > 0).all():
        # An empty row reads a zero, since its weight would turn an infinite limit into NaN.
        read, scale = np.full(count, size, np.int32), np.ones(count, dtype)
        read[rows], scale[rows] = columns, weights
        return jnp.pad(vector, (0, 1))[read] * scale
    if matrix.nnz >= DENSE_SHARE * count * size:
        return jnp.matmul(matrix.toarray().astype(dtype), vector)
    return jax.ops.segment_sum(weights * vector[columns], rows, count, indices_are_sorted=True)
