"""A nonlinear program at one point, as the methods of this folder read it.

It minimizes `f(x) + Σ max(least·c, most·c)` over the rows `c(x)`, with the `Limits` of each row's
multiplier. So equalities, inequalities, bounds and penalties are one list. A point and the rows are
arrays of any shape.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxgp.linalg.kkt.base import Factored

# Functions are scaled to a slope of at least one, and at most this (Wächter and Biegler's gmax).
STEEPEST = 100.0
# Beside a steeper objective the first barrier is so weak that steps jam against the bounds.
STEEPEST_OBJECTIVE = 5.0


class Limits(NamedTuple):
    """The least and the greatest that each row's multiplier can be.

    They are 0 and infinity for an inequality, 0 and its weight for an elastic one, both infinite
    for an equality, and both zero for a row that a stage does not have.
    """

    least: jax.Array
    most: jax.Array

    @property
    def is_there(self) -> jax.Array:
        """Which rows each stage has."""
        return self.most > self.least

    def penalties(self, values: jax.Array) -> jax.Array:
        """The largest product of each row's value with a multiplier within finite limits."""
        return jnp.where(values > 0, self.most, self.least) * values

    def are_around(self, y: jax.Array) -> jax.Array:
        """Which multipliers lie strictly between their limits, so that their rows are tight."""
        return (self.least < y) & (y < self.most)

    def finite(self) -> "Limits":
        """The limits of the elastic rows alone."""
        return Limits(*(jnp.where(jnp.isinf(limit), 0, limit) for limit in self))

    def violations(self, values: jax.Array) -> jax.Array:
        """Those of the other rows, which are hard."""
        signs = Limits(*(jnp.where(jnp.isinf(limit), jnp.sign(limit), 0) for limit in self))
        return signs.penalties(values)

    def present(self, values: jax.Array) -> jax.Array:
        """The values, with zero for the rows that are absent."""
        return jnp.where(self.is_there, values, 0)


class Units(NamedTuple):
    """The size of the objective and of each variable, and the factor that scales each row."""

    objective: jax.Array
    x: jax.Array
    rows: jax.Array

    @classmethod
    def by_slopes(
        cls, objective: jax.Array, x: jax.Array, rows: jax.Array, values: jax.Array
    ) -> "Units":
        """From the largest change of the objective and each row, as a variable moves by `x`."""
        unit = lambda slope, most: jnp.where(slope > 0, slope / jnp.clip(slope, 1, most), 1)
        # At a row's vertex its gradient says nothing, and its value must.
        return cls(
            unit(objective, STEEPEST_OBJECTIVE),
            x,
            1 / unit(jnp.maximum(rows, jnp.abs(values) / STEEPEST), STEEPEST),
        )


class Model(Protocol):
    """The program with its first derivatives at `x`. `jacobian` takes `@` on either side."""

    x: jax.Array
    cost: jax.Array
    gradient: jax.Array
    values: jax.Array
    jacobian: Any
    limits: Limits
    units: Units
    # Which rows are bounds that every iterate keeps, and the rounding of each row.
    is_bound: Any
    rounding: jax.Array
    # The weight of each row's violation in the restoration phase, in its unit.
    priority: Any
    # Which rows are the user's own, and so may depend on each other or leave no interior.
    is_general: Any

    def evaluate(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The cost and the rows at another point."""

    def inside(self, x: jax.Array, is_tight: jax.Array) -> jax.Array:
        """The point within the bounds, and on those whose rows are marked."""

    def factor(
        self,
        weight: jax.Array,
        y: jax.Array,
        diagonals: tuple,
        shifts: jax.Array,
        wanted: jax.Array,
    ) -> tuple[Factored, jax.Array]:
        """`KKT.factor_shifted` for the Hessian of `weight·f + y'c`. The shifts are in `units`."""
