"""A plan at one point, as the `Model` of `nlp/`."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.control.problem import Kind, Local, Problem
from jaxgp.core.arrays import epsilon, largest
from jaxgp.linalg.kkt.base import Factored
from jaxgp.linalg.kkt.riccati import Blocks, RiccatiKKT
from jaxgp.nlp.interior_point import COLD, first_margin
from jaxgp.nlp.model import Limits, Units

# Restoration weighs affine dynamics this much more, so that a conflict shows in the user's limits.
DYNAMICS_PRIORITY = 1e3


class StageModel:
    """The program at `local.x`, with its cost or without.

    A variable whose bounds are equal has an equality for the lower. Iterates keep within the bounds
    that `stay`: those of the controls, and those of the states unless they are elastic. Where all
    rows are affine, restoration lets those of the states go too, so that it can name them.
    """

    def __init__(
        self,
        problem: Problem,
        local: Local,
        curvature: jax.Array,
        units: Units,
        rounding: jax.Array,
        has_cost: jax.Array,
    ) -> None:
        self.problem, self.curvature, self.has_cost = problem, curvature, has_cost
        self.x, *of_cost, values, self.jacobian, (least, most) = local
        self.cost, self.gradient, self.hessian = jax.tree.map(self._if_costed, of_cost)
        self.units, self.rounding, kind = units, rounding, problem.kinds()
        is_fixed = (problem.lb == problem.ub) & _kept(problem)
        lower, upper = (_on_bounds(local, *of) for of in ((is_fixed, False), (False, is_fixed)))
        self.limits = Limits(jnp.where(lower, -jnp.inf, least), jnp.where(upper, 0, most))
        self.values = self.limits.present(values)
        self.is_general = np.isin(kind, [Kind.STATE_INEQ, Kind.INEQ, Kind.FINAL_EQ])

        self.stay = _kept(problem) & (~_is_state(problem) | (not problem.is_affine))
        self.is_bound = _on_bounds(local, self.stay, self.stay)
        is_given = (kind == Kind.DYNAMICS) & (np.arange(len(values))[:, None] == 0)
        weight = np.where(problem.is_affine & (kind == Kind.DYNAMICS), DYNAMICS_PRIORITY, 1)
        self.priority = jnp.asarray(np.where(is_given, np.inf, weight), values.dtype)

    def evaluate(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The cost and the rows at another point."""
        return self._if_costed(self.problem.cost(x)), self.limits.present(self.problem.values(x))

    def inside(self, x: jax.Array, is_tight: jax.Array) -> jax.Array:
        """The point within the bounds that stay, and on those whose rows are marked."""
        problem, (*_, lower, upper) = self.problem, self.jacobian.parts(is_tight)
        held = jnp.where(lower, problem.lb, jnp.where(upper, problem.ub, problem.inside(x)))
        return problem.with_fixed_entries(jnp.where(self.stay, held, x))

    def factor(
        self,
        weight: jax.Array,
        y: jax.Array,
        diagonals: tuple,
        shifts: jax.Array,
        wanted: jax.Array,
    ) -> tuple[Factored, jax.Array]:
        """By Riccati recursions, in larger units where `x` has outgrown its own."""
        units, hessian = self.units, Blocks(weight * self.hessian.blocks + self.curvature)
        columns = jnp.maximum(units.x, jnp.ptp(self.x, axis=0))
        worth = units.objective * largest(columns / units.x)
        kkt = RiccatiKKT(worth / columns / columns, 1 / (units.objective * units.rows**2))
        # Final rows may conflict by the integrator's error, which a stiffer row would magnify.
        primal, dual = diagonals
        dual += jnp.where(
            self.problem.kinds() == Kind.FINAL_EQ, epsilon(y) ** 0.5 * kkt.compliance, 0
        )
        return kkt.factor_shifted(hessian, self.jacobian, (primal, dual), shifts, wanted)

    def as_stated(self, y: jax.Array) -> jax.Array:
        """The multipliers, with that of a fixed variable on the side that holds it."""
        *rows, lower, upper = self.jacobian.parts(y)
        return jnp.hstack([*rows, jnp.maximum(lower, 0), upper + jnp.maximum(-lower, 0)])

    def _if_costed(self, array: jax.Array) -> jax.Array:
        return jnp.where(self.has_cost, array, 0)


def units_at(problem: Problem, local: Local) -> Units:
    """From each function's change over the sizes of the variables."""
    sizes = problem.sizes(local.x)
    slope = largest(
        jnp.maximum(jnp.abs(local.gradient), abs(local.hessian) @ (sizes + 0 * local.x)) * sizes
    )
    general = largest(largest(local.rows.general.blocks * sizes, 2), 0)
    found = Units.by_slopes(slope, sizes, general, largest(local.rows.parts(local.values)[1], 0))
    states = sizes[problem.control.size :]
    return found._replace(rows=jnp.concatenate([1 / states, found.rows, 1 / sizes, 1 / sizes]))


def first_point(problem: Problem, x: jax.Array) -> jax.Array:
    """`x`, moved some way inside its hard bounds."""
    margin = first_margin(problem.sizes(x), problem.ub - problem.lb, COLD)
    inside = jnp.clip(x, problem.lb + margin, problem.ub - margin)
    return problem.with_fixed_entries(jnp.where(_kept(problem), inside, x))


def _is_state(problem: Problem) -> np.ndarray:
    return np.arange(problem.lb.shape[1]) >= problem.control.size


def _kept(problem: Problem) -> jax.Array:
    return ~_is_state(problem) | (problem.elastic == jnp.inf)


def _on_bounds(local: Local, lower: jax.Array | bool, upper: jax.Array | bool) -> jax.Array:
    """Flags for all rows, from those for each variable's bounds."""
    both = jnp.hstack([jnp.broadcast_to(side, local.x.shape) for side in (lower, upper)])
    return jnp.pad(both, ((0, 0), (local.values.shape[1] - both.shape[1], 0)))
