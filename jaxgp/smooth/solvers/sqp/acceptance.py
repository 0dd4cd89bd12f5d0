"""The line search of scaled projection, which weighs the objective against the violation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import largest
from jaxgp.core.module import select
from jaxgp.smooth.rows.funnel import Funnel
from jaxgp.smooth.rows.subproblem import Step, least_change, move
from jaxgp.smooth.search.backtracking import Trial, backtrack, linear_noise
from jaxgp.smooth.solvers.sqp.local_model import LocalModel, Memory

# Armijo's rule: the share of the predicted gain that a step must earn, and the factor per trial.
DECREASE, SHRINK = 1e-4, 0.5
# At an infeasible point, a shorter step than this means that the linearized rows mislead.
SHORT_STEP = 1e-3


class Plan(NamedTuple):
    """What to search along.

    Attributes:
        step: The answer to the subproblem.
        direction: Its direction, or one that leaves a stationary point which is no minimum.
        own: The method's memory, with the rows and bounds that the step holds.
        promise: The share of the violation that the direction removes, to first order.
        is_useless: Whether that is too little to pursue.
        is_escape: Whether the direction steps aside from a stationary point of the violation.
    """

    step: Step
    direction: jax.Array
    own: Memory
    promise: jax.Array
    is_useless: jax.Array
    is_escape: jax.Array


def search(model: LocalModel, plan: Plan) -> tuple[Trial, Funnel]:
    """Backtrack until the violation falls, or the objective does within the funnel."""
    problem, state, rows, funnel = model.problem, model.state, model.rows, plan.own.funnel
    violation = funnel.measure(rows.violation())
    slope = jnp.minimum(state.gradient @ plan.direction, 0)
    noise = linear_noise(state.sample) + rows.worth_of_rounding(plan.step.multipliers)

    def lowers_value(trial: Trial) -> jax.Array:
        return trial.slope + trial.excess <= DECREASE * trial.size * slope + noise

    def accepts(trial: Trial) -> jax.Array:
        reached = model.violation_at(trial.sample.x)
        lowers_violation = reached < (1 - DECREASE * trial.size * plan.promise) * violation
        if not problem.is_nonlinear:
            return lowers_value(trial) | lowers_violation
        is_within = lowers_value(trial) & (reached <= funnel.width) & ~plan.own.elastic
        is_smooth = problem.has_finite_rows(trial.sample.x) & jnp.isfinite(reached)
        return is_smooth & (lowers_violation | is_within | plan.is_escape)

    bend = _bend(model, plan) if problem.is_nonlinear else 0
    arc = lambda size: move(problem, state.x, size * plan.direction + size**2 * bend)
    running = state.running & (plan.is_escape | (plan.step.solved & ~plan.is_useless))
    trial = backtrack(problem, state.sample, arc, accepts, 1.0, SHRINK, running)
    if not problem.is_nonlinear:
        return trial, funnel
    reached = model.violation_at(trial.sample.x)
    misled = ~plan.own.elastic & (trial.size < SHORT_STEP) & funnel.is_violated(rows)
    funnel = select(lowers_value(trial), funnel, funnel.narrowed(reached))
    funnel = select(misled, funnel.closed(reached), funnel)
    funnel = select(plan.is_escape, funnel.opened(reached), funnel)
    return trial, funnel._replace(escapes=funnel.escapes + plan.is_escape)


def _bend(model: LocalModel, plan: Plan) -> jax.Array:
    """The second-order correction, without which curved rows cut good steps (Maratos, 1978)."""
    problem, sizes, own = model.problem, model.sizes, plan.own
    misses = jnp.hstack(problem.constraints(move(problem, model.state.x, plan.direction)))
    bend = least_change(model.rows.jacobian, own.active, jnp.where(own.pinned, 0, sizes), misses)
    is_small = jnp.all(jnp.abs(bend) <= largest(plan.direction / sizes) * sizes)
    return jnp.where(is_small & ~own.elastic, bend, 0)
