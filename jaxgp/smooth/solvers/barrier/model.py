"""A flat problem at one point, as the `Model` of `nlp/`.

Its rows are the inequalities, the equalities, the lower bounds and the upper bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import cut, epsilon, largest
from jaxgp.linalg import matrices
from jaxgp.linalg.kkt.base import Factored, Unknowns
from jaxgp.linalg.matrices import Matrix
from jaxgp.nlp.model import Limits, Units
from jaxgp.smooth.checks.scale import ROUNDING_ERRORS
from jaxgp.smooth.curvature.hessian import lagrangian_hessian
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem

# Both diagonals are at least epsilon to this power, for dependent rows and flat directions.
# In float32 that would soften tight rows too much for a run to settle, so it has a limit.
FLOOR_POWER, HIGHEST_FLOOR = 0.8, 3e-6


class Jacobian:
    """That of all rows. A variable whose bounds are equal has a column of zeros."""

    def __init__(self, general: Matrix, is_free: jax.Array) -> None:
        self.general, self.is_free = general, is_free

    def parts(self, rows: jax.Array) -> list[jax.Array]:
        """The entries for the general rows, for the lower bounds and for the upper."""
        return cut(rows, self.general.shape[0], sum(self.general.shape))

    def __matmul__(self, dx: jax.Array) -> jax.Array:
        return jnp.concatenate([self.general @ dx, -dx, dx])

    def __rmatmul__(self, y: jax.Array) -> jax.Array:
        general, lower, upper = self.parts(y)
        return jnp.where(self.is_free, general @ self.general + upper - lower, 0)


class FlatModel:
    """The problem at `state.x`."""

    priority = 1.0

    def __init__(self, problem: Problem, state: State, units: Units) -> None:
        self.problem, self.units, self.x, self.cost = problem, units, state.x, state.value
        is_free, general = problem.lb < problem.ub, problem.jacobian(state.x)
        self.gradient, self.jacobian = (
            jnp.where(is_free, state.gradient, 0),
            Jacobian(general, is_free),
        )
        self.inequalities, count, values = state.ineq.size, general.shape[0], self._values(state.x)
        self.is_bound = np.arange(len(values)) >= count
        self.is_general = ~self.is_bound
        is_equality = (np.arange(len(values)) >= self.inequalities) & ~self.is_bound
        is_there = (values > -jnp.inf) & jnp.pad(
            jnp.tile(is_free, 2), (count, 0), constant_values=1
        )
        least, most = np.where(is_equality, -np.inf, 0), jnp.where(is_there, jnp.inf, 0)
        self.limits = Limits(jnp.asarray(least, values.dtype), most.astype(values.dtype))
        self.values, size = self.limits.present(values), jnp.abs(state.x)
        terms = jnp.concatenate([abs(general) @ size, size, size])
        self.rounding = ROUNDING_ERRORS * epsilon(size) * terms

    def evaluate(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The cost and the rows at another point."""
        return self.problem.value_if_smooth(x), self.limits.present(self._values(x))

    def inside(self, x: jax.Array, is_tight: jax.Array) -> jax.Array:
        """The point within the bounds, and on those whose rows are marked."""
        (_, lower, upper), problem = self.jacobian.parts(is_tight), self.problem
        return jnp.where(lower, problem.lb, jnp.where(upper, problem.ub, problem.project(x)))

    def factor(
        self,
        weight: jax.Array,
        y: jax.Array,
        diagonals: tuple,
        shifts: jax.Array,
        wanted: jax.Array,
    ) -> tuple[Factored, jax.Array]:
        """Eliminate the bounds and scale the rest, in larger units where `x` has grown."""
        problem, units, jacobian = self.problem, self.units, self.jacobian
        dual, *softness = jacobian.parts(diagonals[1])
        primal = jnp.where(
            jacobian.is_free, diagonals[0] + 1 / softness[0] + 1 / softness[1], jnp.inf
        )
        hessian = lagrangian_hessian(problem, self.x, weight > 0, jacobian.parts(y)[0])

        columns = problem.sizes(self.x)
        rows = 1 / matrices.largest(matrices.scaled(jacobian.general, 1, columns), 1)
        rows = jnp.minimum(rows, jacobian.parts(units.rows)[0])
        slope = largest(weight * self.gradient * columns) / units.objective
        worth = units.objective * jnp.clip(slope, 1, largest(columns / units.x))
        P = matrices.scaled(hessian, columns / worth, columns)
        C = matrices.scaled(jacobian.general, rows, columns)
        floor = min(epsilon(primal) ** FLOOR_POWER, HIGHEST_FLOOR)
        # A variable with a little curvature of its own must keep it.
        own = jnp.abs(matrices.diagonal(P))
        least = floor * jnp.where(own > 0, jnp.clip(own, floor, 1), 1)
        scaled = primal * columns**2 / worth + least, dual * rows**2 * worth + floor * weight
        factored, shift = problem.kkt.factor_shifted(P, C, scaled, shifts, wanted)
        return _Reduced(factored, jacobian, softness, Units(worth, columns, rows)), shift

    def _values(self, x: jax.Array) -> jax.Array:
        problem = self.problem
        return jnp.concatenate([*problem.constraints(x), problem.lb - x, x - problem.ub])


class _Reduced(NamedTuple):
    """The system without the bounds, whose diagonal is `softness`, factored in these `units`."""

    factored: Factored
    jacobian: Jacobian
    softness: list[jax.Array]
    units: Units

    def solve(self, top: jax.Array, bottom: jax.Array) -> Unknowns:
        (general, lower, upper), (below, above) = self.jacobian.parts(bottom), self.softness
        worth, columns, rows = self.units
        top += upper / above - lower / below
        dx, dy = self.factored.solve(columns * top / worth, rows * general)
        dx *= columns
        return dx, jnp.concatenate([worth * rows * dy, -(dx + lower) / below, (dx - upper) / above])
