"""The barrier problem at one point, and Newton's step on it, in units that make it about one.

All constraints are one list: the inequalities, the equalities, the lower and the upper bounds.
Each but an equality has a slack `s > 0`, and a multiplier `z` that is to satisfy `sz = μ`. The
rows are to satisfy `c(x) + s = relaxation·z`. While `relaxation > 0` they are *elastic*, and their
violation replaces the objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import cut, epsilon, largest, quotient
from jaxgp.linalg import matrices
from jaxgp.linalg.kkt.base import Unknowns
from jaxgp.linalg.matrices import Matrix
from jaxgp.linalg.reductions import fold
from jaxgp.smooth.checks.scale import ROUNDING_ERRORS
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem

# Both diagonals are at least epsilon to this power, for dependent rows and flat directions.
# In float32 that would soften tight rows too much for a run to settle, so it has a limit.
FLOOR_POWER, HIGHEST_FLOOR = 0.6, 3e-6
# The shifts of the Hessian, as in IPOPT: the first, the factor from one step's to the next step's
# first, and the factor after a failure.
FIRST_SHIFT, SHIFT_DECAY, SHIFT_GROWTH = 1e-4, 1 / 3, 8.0
# That many failures pass any curvature that a scaled problem has.
MOST_FACTORIZATIONS = 30
# With elastic rows, μ starts at this share of the violation, lest the barrier outweigh that.
ELASTIC_MU = 1e-3


class Units(NamedTuple):
    """The size of the objective, and the factor on each general row."""

    energy: jax.Array
    rows: jax.Array


class Interior(NamedTuple):
    """The slacks, the multipliers, and the two parameters of the barrier problem."""

    s: jax.Array
    z: jax.Array
    mu: jax.Array
    relaxation: jax.Array


class Newton(NamedTuple):
    """A step, and the shift that the Hessian needed for it."""

    dx: jax.Array
    ds: jax.Array
    dz: jax.Array
    shift: jax.Array


class BarrierModel(NamedTuple):
    """The scaled problem at `state.x`. `gaps` is `c(x)`, and zero for a row that is absent."""

    problem: Problem
    state: State
    units: Units
    jacobian: Matrix
    gaps: jax.Array
    has_slack: jax.Array
    is_equality: np.ndarray

    @classmethod
    def at(cls, problem: Problem, state: State, units: Units) -> "BarrierModel":
        """Linearize the rows."""
        x, sizes, count = state.x, problem.typical, len(units.rows)
        bounds = [(bound - x) * sign / sizes for bound, sign in ((problem.lb, 1), (problem.ub, -1))]
        gaps = jnp.concatenate([units.rows * jnp.hstack(problem.constraints(x)), *bounds])
        index = np.arange(len(gaps))
        is_equality = (index >= state.ineq.size) & (index < count)
        is_there = (gaps > -jnp.inf) & jnp.pad(
            jnp.tile(problem.lb < problem.ub, 2), (count, 0), constant_values=True
        )
        jacobian = matrices.scaled(problem.jacobian(x), units.rows, sizes)
        gaps = jnp.where(is_there, gaps, 0)
        return cls(problem, state, units, jacobian, gaps, is_there & ~is_equality, is_equality)

    def parts(self, rows: jax.Array) -> list[jax.Array]:
        """The entries for the general rows, for the lower bounds and for the upper."""
        return cut(rows, len(self.units.rows), len(self.units.rows) + self.problem.size)

    def misses(self, x: jax.Array, s: jax.Array) -> jax.Array:
        """`c(x) + s` for the general rows."""
        values = self.units.rows * jnp.hstack(self.problem.constraints(x)) + self.parts(s)[0]
        return jnp.where(self.parts(self.has_slack | self.is_equality)[0], values, 0)

    def present_misses(self, at: Interior) -> jax.Array:
        """`misses` at this point."""
        return self.parts(self.gaps + at.s)[0]

    def rounding(self) -> jax.Array:
        """The norm of `misses` that rounding alone can leave."""
        terms = abs(self.jacobian) @ jnp.abs(self.state.x / self.problem.typical)
        return ROUNDING_ERRORS * epsilon(terms) * jnp.linalg.norm(terms)

    def change(self, step: Newton) -> jax.Array:
        """That of `misses` over a step, to first order."""
        return self.jacobian @ step.dx + self.parts(step.ds)[0]

    def gradient(self, at: Interior) -> jax.Array:
        """That of the objective, which counts for nothing while the rows are elastic."""
        scaled = self.state.gradient * self.problem.typical / self.units.energy
        return jnp.where(at.relaxation > 0, 0, scaled)

    def stationarity(self, at: Interior, z: jax.Array) -> jax.Array:
        """The gradient of the Lagrangian, for the multipliers `z`."""
        general, lower, upper = self.parts(z)
        force = self.gradient(at) + general @ self.jacobian + upper - lower
        return jnp.where(self.problem.lb < self.problem.ub, force, 0)

    def error(self, at: Interior) -> jax.Array:
        """How far the barrier problem is from solved. Large multipliers excuse a larger error."""
        misses = self.parts(self.gaps + at.s - at.relaxation * at.z)[0]
        centering = jnp.where(self.has_slack, at.s * at.z - at.mu, 0)
        duals = [jnp.abs(self.stationarity(at, at.z)), jnp.abs(centering)]
        total, dual, primal = fold([jnp.abs(at.z)], [duals, jnp.abs(misses)])
        return jnp.maximum(primal, dual / jnp.maximum(total / len(at.z), 1))

    def newton(self, at: Interior, damping: jax.Array, last_shift: jax.Array) -> Newton:
        """Solve for `x` and the general rows' multipliers. The rest follows from those.

        `damping` is added to the Hessian's diagonal, as by Levenberg.
        """
        s, z, mu, relaxation = at
        per_slack = lambda v: jnp.where(self.has_slack, quotient(v, s), 0)
        per_multiplier = lambda v: jnp.where(self.has_slack, quotient(v, z), 0)
        _, lower, upper = self.parts(per_slack(z))
        primal = jnp.where(self.problem.lb < self.problem.ub, lower + upper + damping, jnp.inf)
        dual = jnp.where(self.has_slack | self.is_equality, per_multiplier(s) + relaxation, jnp.inf)

        is_general = np.arange(len(z)) < len(self.units.rows)
        top = -self.stationarity(at, jnp.where(is_general, z, per_slack(mu)))
        bottom = self.parts(relaxation * z - self.gaps - per_multiplier(mu))[0]
        dx, dy, shift = self._solve(at, (primal, self.parts(dual)[0]), (top, bottom), last_shift)
        dz = jnp.pad(dy, (0, 2 * len(dx)))
        # Of a slack and its multiplier, the smaller comes from their product, to keep its digits.
        by_row = self.parts(relaxation * (z + dz) - self.gaps - s)[0] - self.jacobian @ dx
        ds, is_tight = jnp.concatenate([by_row, dx, -dx]), is_general & (s < z)
        ds = jnp.where(is_tight, per_multiplier(mu - s * (z + dz)), ds * self.has_slack)
        dz = jnp.where(is_tight | self.is_equality, dz, per_slack(mu - z * (s + ds)))
        return Newton(dx, ds, dz, shift)

    def _solve(
        self, at: Interior, diagonals: Unknowns, sides: Unknowns, last_shift: jax.Array
    ) -> tuple[jax.Array, ...]:
        """Solve the KKT system, in larger units where the variables have outgrown the first."""
        columns = self.problem.sizes(self.state.x) / self.problem.typical
        rows = 1 / jnp.maximum(matrices.largest(matrices.scaled(self.jacobian, 1, columns), 1), 1)
        weight = 1 / jnp.clip(largest(self.gradient(at) * columns), 1, largest(columns))
        hessian = matrices.scaled(self._hessian(at), weight * columns, columns)
        jacobian = matrices.scaled(self.jacobian, rows, columns)
        primal, dual = diagonals[0] * weight * columns**2, diagonals[1] * rows**2 / weight
        floor, kkt = min(epsilon(primal) ** FLOOR_POWER, HIGHEST_FLOOR), self.problem.kkt
        first = jnp.where(last_shift > 0, SHIFT_DECAY * last_shift, FIRST_SHIFT)
        growth = SHIFT_GROWTH ** jnp.arange(MOST_FACTORIZATIONS - 1, dtype=primal.dtype)
        shifts = jnp.pad(jnp.maximum(first, floor) * growth, (1, 0))
        diagonals = primal + floor, dual + floor
        factored, shift = kkt.factor_shifted(
            hessian, jacobian, diagonals, shifts, self.state.running
        )
        dx, dy = factored.solve(weight * columns * sides[0], rows * sides[1])
        return columns * dx, rows * dy / weight, shift

    def _hessian(self, at: Interior) -> Matrix:
        """That of the Lagrangian. Until the violation nears a minimum, Gauss-Newton does better."""
        problem, units = self.problem, self.units
        ineq, eq = cut(self.parts(at.z)[0] * units.rows, self.state.ineq.size)
        weight = jnp.where(at.relaxation > 0, 0, 1 / units.energy)
        gradient = lambda x: weight * problem.gradient(x) + problem.row_force(x, ineq, eq)
        sizes = jnp.where(
            (at.relaxation > 0) & (2 * at.mu > ELASTIC_MU * at.relaxation), 0, problem.typical
        )
        return matrices.scaled(problem.sparse_hessian(gradient, self.state.x), sizes, sizes)
