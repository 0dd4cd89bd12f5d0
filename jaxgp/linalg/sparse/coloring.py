"""All entries of a sparse matrix from a few products with it (Curtis, Powell and Reid, 1974).

Columns that share no row get one color, and one product shows them all. A long row would need a
color for each of its entries, so it comes from a product with the transpose.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxgp.linalg.structured import Pattern, Shape, Sparse
from jaxgp.xla import control

Linear = Callable[[jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True)
class Coloring:
    """A pattern, each column's color, the long rows, and where the products show each entry."""

    pattern: Pattern
    shape: Shape
    colors: np.ndarray = dataclasses.field(compare=False)
    long_rows: np.ndarray = dataclasses.field(compare=False)
    places: np.ndarray = dataclasses.field(compare=False)

    @classmethod
    def of(cls, table: scipy.sparse.csr_array) -> Self:
        """Color the pattern of `table`."""
        (height, width), lengths = table.shape, np.diff(table.indptr)
        order = np.argsort(-lengths, kind="stable")
        # Each long row costs a product, and the others about as many as the longest has entries.
        count = np.argmin(np.arange(height + 1) + np.pad(lengths[order], (0, 1)))
        colors, rank = _greedy_colors(table[order[count:]]), np.argsort(order)
        rows, columns = table.sorted_indices().nonzero()
        in_transposed = (colors.max() + 1) * height + rank[rows] * width + columns
        places = np.where(rank[rows] < count, in_transposed, colors[columns] * height + rows)
        return cls(Pattern(rows, columns), (height, width), colors, order[:count], places)

    @property
    def products(self) -> int:
        """How many products give the matrix."""
        return int(self.colors.max()) + 1 + len(self.long_rows)

    def holding(self, values: jax.Array | np.ndarray) -> Sparse:
        """The matrix with this pattern and these entries."""
        return Sparse.tree_unflatten((self.shape, self.pattern), [values])

    def entries(self, times: Linear, transposed: Linear, like: jax.Array) -> Sparse:
        """The matrix whose products these are. What is not finite is zero."""
        seeds = self.colors == jnp.arange(self.colors.max() + 1)[:, None]
        seeds += 0 * like
        # Without a loop in between, a CPU would compute a product anew for each entry it gathers.
        in_turn, at_once = lambda: jax.lax.map(times, seeds), lambda: jax.vmap(times)(seeds)
        found = control.on_cpu_or(in_turn, at_once).ravel()
        if len(self.long_rows):
            seeds = self.long_rows[:, None] == jnp.arange(self.shape[0])
            found = jnp.append(found, jax.vmap(transposed)(seeds + 0 * like[0]))
        return self.holding(jnp.nan_to_num(found[self.places], posinf=0, neginf=0))


def _greedy_colors(table: scipy.sparse.csr_array) -> np.ndarray:
    conflicts, colors = scipy.sparse.csr_array(table.T @ table), np.full(table.shape[1], -1)
    for column, others in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
        taken = set(colors[others].tolist())
        colors[column] = next(color for color in range(len(taken) + 1) if color not in taken)
    return colors
