"""Tables of dependence: a row for each entry of an array, and a column for each variable."""

import functools
import math
import operator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array as Table

# A table with more entries than this takes seconds, and belongs to no sparse problem.
MOST_ENTRIES = 2**25


def empty(rows: int, width: int) -> Table:
    """The table of an array that depends on nothing."""
    return Table((rows, width), dtype=bool)


def identity(size: int) -> Table:
    """The table of the variables themselves."""
    return Table(scipy.sparse.eye_array(size, dtype=bool))


def stacked(tables: list[Table], width: int) -> Table:
    """The rows of all the tables."""
    return Table(scipy.sparse.vstack([empty(0, width), *tables]))


def numbered(shape: Any) -> np.ndarray:
    """The row of each entry of an array."""
    return np.arange(math.prod(shape)).reshape(shape)


def union(*tables: Table) -> Table:
    """What any of the tables holds."""
    return functools.reduce(operator.add, tables)


def composed(reads: Table, table: Table) -> Table:
    """Row `i` is the union of the rows that `reads[i]` names. If too many, a `MemoryError`."""
    counts = reads @ np.diff(table.indptr).astype(np.int64)
    if np.minimum(counts, table.shape[1]).sum() > MOST_ENTRIES:
        raise MemoryError
    return Table(reads @ table)


def copied(table: Table, sources: np.ndarray) -> Table:
    """The rows at `sources`, and an empty row for a negative one."""
    return composed(_incidence(sources.ravel(), table.shape[0]), table)


def merged(table: Table, targets: np.ndarray, count: int) -> Table:
    """`count` rows, each the union of those that have it as their target."""
    return Table(_incidence(np.broadcast_to(targets, table.shape[:1]), count).T @ table)


def reduced(table: Table, shape: Any, axes: Any) -> Table:
    """The table of a sum over these axes."""
    kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
    return merged(table, np.broadcast_to(numbered(kept), shape).ravel(), math.prod(kept))


def along_axes(table: Table, factors: list[Any]) -> Table:
    """The table of a map that treats each axis apart, with a matrix of what it reads for each."""
    if math.prod(factor.nnz for factor in factors) > MOST_ENTRIES:
        raise MemoryError
    kron = functools.partial(scipy.sparse.kron, format="csr")
    return composed(Table(functools.reduce(kron, factors), dtype=bool), table)


def window(lengths: tuple[int, int], taps: int, stride: int, low: int, gaps: Any) -> Table:
    """What each result of a convolution reads along an axis. `gaps` are its two dilations."""
    results, inputs = lengths
    rows, offsets = np.indices((results, taps)).reshape(2, -1)
    places, between = np.divmod(rows * stride + offsets * gaps[1] - low, gaps[0])
    is_read = (between == 0) & (places >= 0) & (places < inputs)
    return Table((is_read[is_read], (rows[is_read], places[is_read])), shape=lengths)


def of_product(tables: list[Table], shapes: list[Any], summed: Any, batch: Any) -> Table:
    """An entry of a product depends on one line of each factor."""
    lines, places = [], []
    for table, shape, own_summed, own_batch in zip(tables, shapes, summed, batch, strict=True):
        kept = [axis for axis in range(len(shape)) if axis not in own_summed]
        order = [*own_batch, *(axis for axis in kept if axis not in own_batch)]
        numbers = numbered([shape[axis] for axis in kept]).transpose(list(map(kept.index, order)))
        places.append(numbers.reshape(math.prod(shape[axis] for axis in own_batch), -1))
        lines.append(reduced(table, shape, own_summed))
    return union(*map(copied, lines, np.broadcast_arrays(places[0][..., None], places[1][:, None])))


def _incidence(places: np.ndarray, count: int) -> Table:
    (rows,) = np.nonzero(places >= 0)
    return Table((np.ones(len(rows), bool), (rows, places[rows])), shape=(len(places), count))
