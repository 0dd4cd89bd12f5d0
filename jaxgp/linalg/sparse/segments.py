"""The rows of a sparse matrix, cut into segments of one length.

XLA scatters one number at a time, but gathers and adds whole vectors. So a product sums within
each segment first, and scatters only those sums.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.linalg.sparse.sizes import Sizes

# An index past the end of every array: what is written there is dropped.
NOWHERE = np.iinfo(np.int32).max
# The lengths to choose from, and the cost of a scatter in gathers, as measured on a CPU.
_LENGTHS = (1, 2, 4, 8)
_SCATTER_COST = 4
# A length that costs at most this factor more than the best is not worth a new compilation.
_NEAR = 1.2


class Segments(NamedTuple):
    """A pattern. Its values are kept apart, in an array shaped like `columns`.

    Attributes:
        rows: The row of each segment, or `NOWHERE` for padding.
        columns: The column of each entry, of shape `(length, segments)`.
        entries: Its number in the list that the pattern was made from, or `NOWHERE` for padding.
    """

    rows: Any
    columns: Any
    entries: Any

    def arrange(self, values: jax.Array) -> jax.Array:
        """Lay out the values of the list, with zero for padding."""
        return take(values, self.entries)

    def gather(self, vector: jax.Array) -> jax.Array:
        """The vector's number for each entry's column."""
        return pick(vector, self.columns) if len(vector) else take(vector, self.columns)

    def sum_rows(self, terms: jax.Array, size: int) -> jax.Array:
        """The sum of the terms in each of `size` rows."""
        return add_at(jnp.zeros(size, terms.dtype), self.rows, functools.reduce(jnp.add, terms))

    def max_rows(self, sizes: jax.Array, size: int) -> jax.Array:
        """The largest of zero and the sizes in each row."""
        largest = functools.reduce(jnp.maximum, sizes)
        return jnp.zeros(size, sizes.dtype).at[self.rows].max(largest, **_DROP)


_DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


def pick(array: jax.Array, indices: jax.Array) -> jax.Array:
    """`array[indices]`, with any of its entries for `NOWHERE`."""
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def take(array: jax.Array, indices: jax.Array, fill: float = 0) -> jax.Array:
    """`array[indices]`, with `fill` for `NOWHERE`."""
    if not len(array):
        return jnp.full(indices.shape, fill, array.dtype)
    return jnp.where(indices == NOWHERE, fill, pick(array, indices))


def add_at(array: jax.Array, indices: jax.Array, terms: jax.Array) -> jax.Array:
    """The array with each term added at its index."""
    return array.at[indices.ravel()].add(terms.ravel(), **_DROP)


def segment(rows: np.ndarray, columns: np.ndarray, sizes: Sizes) -> Segments:
    """Cut the rows of a list of entries into segments of the length that costs least."""
    entries = np.argsort(rows, kind="stable")
    present, counts = np.unique(rows, return_counts=True)
    cost = lambda length: (-(-counts // length)).sum() * (length + _SCATTER_COST)
    best = min(_LENGTHS, key=cost)
    length = sizes.choose("length", best, *(k for k in _LENGTHS if cost(k) <= _NEAR * cost(best)))
    shares = -(-counts // length)
    # Rows take turns, since each sum would wait for the one before it in the same row.
    turns = np.argsort(ranks(shares), kind="stable")
    owners = sizes.padded("segments", np.repeat(present, shares)[turns], NOWHERE)
    number, place = np.divmod(ranks(counts), length)
    number += np.repeat(np.cumsum(shares) - shares, counts)
    table = np.full((length, len(owners)), NOWHERE, np.int32)
    table[place, np.argsort(turns)[number]] = entries
    return Segments(
        owners, np.pad(columns, (0, 1)).astype(np.int32).take(table, mode="clip"), table
    )


def ranks(counts: np.ndarray) -> np.ndarray:
    """The numbers from zero up to each count, one range after the other."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
