"""The pivot table of the dual active-set method, in two forms.

Take rows `M` of unit length, their Gram matrix `S = MM'`, a working set `W` and the rest `N`:

    T = [ -S_WW⁻¹          S_WW⁻¹ S_WN             ]
        [ S_NW S_WW⁻¹      S_NN - S_NW S_WW⁻¹ S_WN ]

`T` maps changes in the values of `W` and in minus the multipliers of `N` to changes in the
multipliers of `W` and in the values of `N`. Moving row `j` in or out of `W` is the rank-1 update
`T - uu'/T_jj`, where `u` is column `j` with one taken from or added to its own entry.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.linalg import entry
from jaxgp.core.module import Module


class Pivot(NamedTuple):
    """The update `T - weight·vector·vector'` for one row. A zero weight does nothing."""

    row: jax.Array
    vector: jax.Array
    weight: jax.Array


def pivot_on(row: jax.Array, column: jax.Array, enters: jax.Array, wanted: jax.Array) -> Pivot:
    """The pivot that moves `row` in or out of the working set, if `wanted`."""
    own = jnp.arange(len(column)) == row
    vector = column + jnp.where(own, jnp.where(enters, -1, 1), 0).astype(column.dtype)
    return Pivot(row, jnp.where(wanted, vector, 0), jnp.where(wanted, 1 / entry(column, row), 0))


class GramTableau(Module):
    """`T` itself. Pivots wait in a list, since one matrix product applies many in little time.

    The update leaves 2 too much on the diagonal of each working row, which readers take off.
    """

    table: jax.Array
    vectors: jax.Array
    weights: jax.Array
    count: jax.Array

    @classmethod
    def of(cls, rows: jax.Array) -> Self:
        """The table with an empty working set, and no room for pivots yet."""
        return cls(rows @ rows.T, rows.T[:0], rows[:0, 0], jnp.int32(0))

    def with_room(self, room: int) -> Self:
        """Make an empty list for `room` pivots. Any that waited are dropped."""
        vectors = jnp.zeros((room, len(self.table)), self.table.dtype)
        return self.replace(vectors=vectors, weights=vectors[:, 0], count=jnp.int32(0))

    def has_room(self) -> jax.Array:
        """Whether another pivot fits before `settle`."""
        return self.count < len(self.weights)

    def column(self, rows: jax.Array, working: jax.Array, row: jax.Array) -> jax.Array:
        """One column of `T`."""
        waiting = (self.weights * entry(self.vectors, row, axis=1)) @ self.vectors
        excess = jnp.where(working & (jnp.arange(len(working)) == row), 2, 0)
        return entry(self.table, row) - waiting - excess

    def apply(self, pivot: Pivot) -> Self:
        """Take a pivot."""
        append = lambda array, item: lax.dynamic_update_index_in_dim(array, item, self.count, 0)
        vectors, weights = append(self.vectors, pivot.vector), append(self.weights, pivot.weight)
        return self.replace(vectors=vectors, weights=weights, count=self.count + 1)

    def settle(self) -> Self:
        """Fold the waiting pivots into the table."""
        table = self.table - (self.vectors.T * self.weights) @ self.vectors
        return self.replace(table=table).with_room(len(self.weights))

    def respond(self, rows: jax.Array, working: jax.Array, change: jax.Array) -> jax.Array:
        """`T @ change`, for a change that is zero outside the working set."""
        waiting = (self.weights * (self.vectors @ change)) @ self.vectors
        return self.table @ change - waiting - 2 * change


class RowTableau(Module):
    """`T` in factored form, for far more rows than variables: it is only as large as `M`.

    A working row of `basis` is a row of the pseudo-inverse of `M_W'`. Any other is that row of `M`
    less its part in the span of `M_W`.
    """

    basis: jax.Array

    @classmethod
    def of(cls, rows: jax.Array) -> Self:
        """The table with an empty working set."""
        return cls(rows)

    def with_room(self, room: int) -> Self:
        """No pivot waits here."""
        return self

    def has_room(self) -> jax.Array:
        """No pivot waits here."""
        return jnp.bool_(True)

    def column(self, rows: jax.Array, working: jax.Array, row: jax.Array) -> jax.Array:
        """One column of `T`."""
        own = entry(self.basis, row)
        from_outside = self.basis @ entry(rows, row)
        return jnp.where(entry(working, row), self._spread(rows, working, own), from_outside)

    def apply(self, pivot: Pivot) -> Self:
        """Take a pivot."""
        change = jnp.outer(pivot.weight * pivot.vector, entry(self.basis, pivot.row))
        return self.replace(basis=self.basis - change)

    def settle(self) -> Self:
        """No pivot waits here."""
        return self

    def respond(self, rows: jax.Array, working: jax.Array, change: jax.Array) -> jax.Array:
        """`T @ change`, for a change that is zero outside the working set."""
        return self._spread(rows, working, change @ self.basis)

    def _spread(self, rows: jax.Array, working: jax.Array, move: jax.Array) -> jax.Array:
        return jnp.where(working, -(self.basis @ move), rows @ move)


Tableau = GramTableau | RowTableau


def new_tableau(rows: jax.Array) -> Tableau:
    """The form that suits the shape of `rows`."""
    count, variables = rows.shape
    return RowTableau.of(rows) if count > 4 * variables + 64 else GramTableau.of(rows)
