"""The line searches of scaled projection: Armijo's or, under nonlinear rows, the filter's."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.nlp import filter
from jaxgp.nlp.filter import ARMIJO, Direction, Filter, Pair, Trial
from jaxgp.nlp.model import Units
from jaxgp.smooth.problem import Sample
from jaxgp.smooth.rows.subproblem import Step, move
from jaxgp.smooth.search import backtracking
from jaxgp.smooth.search.backtracking import backtrack, linear_noise
from jaxgp.smooth.solvers.sqp.local_model import LocalModel

# The model's step, if the rows had these values.
Solve = Callable[[jax.Array], Step]


class Found(NamedTuple):
    """The point that a share `size` of the `step` led to. That is zero if none was accepted."""

    sample: Sample
    step: Step
    size: jax.Array


def by_armijo(model: LocalModel, solve: Solve) -> Found:
    """For linear rows, which only rounding can violate."""
    problem, state, rows = model.problem, model.state, model.rows
    step, violation = (
        solve(rows.values),
        lambda values: largest(quotient(rows.violation(values), rows.size)),
    )
    slope = jnp.minimum(state.gradient @ step.direction, 0)
    noise = linear_noise(state.sample) + rows.worth_of_rounding(step.multipliers)

    def accepts(trial: backtracking.Trial) -> jax.Array:
        mends = violation(jnp.hstack(problem.constraints(trial.sample.x))) < violation(rows.values)
        return mends | (trial.slope + trial.excess <= ARMIJO * trial.size * slope + noise)

    line = lambda size: move(problem, state.x, size * step.direction)
    trial = backtrack(problem, state.sample, line, accepts, 1.0, 0.5, state.running & step.solved)
    return Found(trial.sample, step, trial.size)


def by_filter(
    model: LocalModel, solve: Solve, units: Units, barred: Filter, wanted: jax.Array
) -> tuple[Found, Filter]:
    """For nonlinear rows, in the `units` of the barrier method."""
    end = filter.search(_Filtered(model, solve, units), barred, wanted)
    return Found(model.problem.sample(end.trial.x), end.direction.own, end.size), end.filter


class _Filtered(NamedTuple):
    model: LocalModel
    solve: Solve
    units: Units

    def here(self) -> Trial:
        return self._at(self.model.state.x, self.model.state.value, self.model.rows.values)

    def noise(self) -> jax.Array:
        return filter.noise_of(self.here(), self.model.state.gradient / self.units.objective)

    def direction(self, values: jax.Array, wanted: jax.Array) -> Direction:
        model, step = self.model, self.solve(values)
        d = step.direction
        is_tiny = step.solved & (largest(d / model.sizes) <= epsilon(d) ** 0.5)
        slope = model.state.gradient @ d / self.units.objective
        return Direction(step.solved.astype(d.dtype), slope, model.rows.jacobian @ d, is_tiny, step)

    def trial(self, direction: Direction, size: jax.Array) -> Trial:
        problem = self.model.problem
        x = move(problem, self.model.state.x, size * direction.own.direction)
        return self._at(x, problem.value_if_smooth(x), jnp.hstack(problem.constraints(x)))

    def _at(self, x: jax.Array, cost: jax.Array, values: jax.Array) -> Trial:
        violation = jnp.abs(self.model.rows.violation(values)) @ self.units.rows[: len(values)]
        return Trial(x, cost, values, Pair(violation, cost / self.units.objective))
