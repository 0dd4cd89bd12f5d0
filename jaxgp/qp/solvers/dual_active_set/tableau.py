"""The pivot table of the dual active-set method.

Take rows `M` of unit length, their Gram matrix `S = MM'`, a working set `W` and the rest `N`:

    T = [ -S_WW⁻¹          S_WW⁻¹ S_WN             ]
        [ S_NW S_WW⁻¹      S_NN - S_NW S_WW⁻¹ S_WN ]

`T` maps changes in the values of `W` and in minus the multipliers of `N` to changes in the
multipliers of `W` and in the values of `N`. Moving row `j` in or out of `W` is the rank-1 update
`T - uu'/T_jj`, where `u` is column `j` with one taken from or added to its own entry. That leaves
2 too much on the diagonal of each working row, which readers take off.

`T` is never formed. It is kept as `M` and the list of updates, so it is only as large as `M`, and
a pivot writes one vector where it would rewrite the table.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import entry, epsilon, with_entry
from jaxgp.linalg.dense import inverse_cholesky
from jaxgp.xla import control
from jaxgp.xla.searches import arg_largest

# A row is dependent when its squared distance from the working rows is below this many epsilons.
DEPENDENT = 64
# Places in the list beyond a full working set, so that it is seldom rebuilt.
SPARE = 16
# With more rows than this for each variable, a column of S is cheaper to compute than to store.
GRAM_RATIO = 3


class Base(NamedTuple):
    """The rows `M`, with the block pivot on the equalities, and the working set after it."""

    rows: jax.Array
    gram: jax.Array | None
    vectors: jax.Array
    working: jax.Array


def base_table(rows: jax.Array, equalities: int) -> Base:
    """Pivot on all the leading `equalities` at once.

    If they are nearly dependent, none enters, and the method adds those that it finds violated.
    """
    gram = rows @ rows.T if len(rows) <= GRAM_RATIO * rows.shape[1] else None
    if not 0 < equalities <= rows.shape[1]:
        return Base(rows, gram, rows.T[:0], jnp.zeros(len(rows), bool))
    columns = rows[:equalities] @ rows.T if gram is None else gram[:equalities]
    whitener = inverse_cholesky(columns[:, :equalities])
    is_regular = jnp.all(jnp.abs(whitener) < epsilon(rows) ** -0.25)
    own = jnp.eye(equalities, len(rows), dtype=rows.dtype)
    vectors = jnp.where(is_regular, whitener @ (columns - own), 0)
    return Base(rows, gram, vectors, is_regular & (jnp.arange(len(rows)) < equalities))


class Tableau(NamedTuple):
    """The pivots taken since the base, in a list of fixed length with `used` places filled."""

    vectors: jax.Array
    weights: jax.Array
    used: jax.Array

    @classmethod
    def on(cls, base: Base) -> "Tableau":
        """A list that starts with the base's pivots, and has room for a working set and more."""
        used, rank = len(base.vectors), min(base.rows.shape)
        spare = max(SPARE, rank // 4)
        # Equalities use up rank, but a few spare places must remain if they did not enter.
        room = rank + max(spare - used, SPARE // 2)
        weights = jnp.pad(jnp.ones(used, base.rows.dtype), (0, room))
        return cls(jnp.pad(base.vectors, ((0, room), (0, 0))), weights, jnp.int32(used))

    def has_room(self) -> jax.Array:
        """Whether another pivot fits."""
        return self.used < len(self.weights) - 1

    def column(self, base: Base, working: jax.Array, row: jax.Array) -> jax.Array:
        """One column of `T`."""
        updates = (self.weights * entry(self.vectors, row, axis=1)) @ self.vectors
        excess = jnp.where(working & (jnp.arange(len(working)) == row), 2, 0)
        own = base.rows @ entry(base.rows, row) if base.gram is None else entry(base.gram, row)
        return own - updates - excess

    def respond(self, base: Base, change: jax.Array) -> jax.Array:
        """`T @ change`, for a change that is zero outside the working set."""
        updates = (self.weights * (self.vectors @ change)) @ self.vectors
        # The Gram matrix is symmetric, and a CPU multiplies faster from this side.
        own = base.rows @ (change @ base.rows) if base.gram is None else change @ base.gram
        return own - updates - 2 * change

    def pivot(self, row: jax.Array, column: jax.Array, enters: jax.Array) -> "Tableau":
        """Move the row that has this column into the working set, or out of it."""
        own = jnp.where(jnp.arange(len(column)) == row, jnp.where(enters, -1, 1), 0)
        vectors = with_entry(self.vectors, self.used, column + own.astype(column.dtype))
        weights = with_entry(self.weights, self.used, 1 / entry(column, row))
        return Tableau(vectors, weights, self.used + 1)

    def rebuild(
        self, base: Base, working: jax.Array, wanted: jax.Array
    ) -> tuple["Tableau", jax.Array]:
        """If `wanted`, start the list afresh with one pivot for each independent working row."""
        Loading = tuple[Tableau, jax.Array, jax.Array]

        def add(state: Loading) -> Loading:
            tableau, loaded, waiting = state
            row = arg_largest(waiting)[0]
            column, own = tableau.column(base, loaded, row), jnp.arange(len(loaded)) == row
            fits = tableau.used < len(self.weights) - 2
            enters = fits & (entry(column, row) > DEPENDENT * epsilon(column))
            tableau = tableau.pivot(row, column, enters).cut_to(tableau.used + enters)
            return tableau, loaded | (own & enters), waiting & ~own

        loaded = jnp.where(wanted, base.working, working)
        start = self.cut_to(jnp.where(wanted, len(base.vectors), self.used))
        return control.while_loop(lambda s: s[2].any(), add, (start, loaded, working & ~loaded))[:2]

    def cut_to(self, count: jax.Array) -> "Tableau":
        """The list with only its first pivots."""
        weights = jnp.where(jnp.arange(len(self.weights)) < count, self.weights, 0)
        return Tableau(self.vectors, weights, count)
