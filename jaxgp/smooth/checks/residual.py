"""The optimality residual that decides every `SUCCESS` of `minimize`.

`docs/minimize-residual.md` states it in full.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.linalg.reductions import fold
from jaxgp.smooth.checks.scale import Scale
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem

# A relative error of this many epsilons may be rounding, since probes can underrate the scale.
NOISY_RESIDUAL = 64


class Errors(NamedTuple):
    """How far a point is from optimal.

    Attributes:
        residual: The largest relative error. It alone decides the status.
        violation: The part of it that is the violation of the rows.
        pending: The residual, or an error in the user's own units if that is larger. A run goes on
            until this is within the tolerance too, or stops improving.
    """

    residual: jax.Array
    violation: jax.Array
    pending: jax.Array


def errors(problem: Problem, state: State, scale: Scale) -> Errors:
    """Measure stationarity, feasibility and complementarity. NaN anywhere gives NaN."""
    relative, plain = stationarity_errors(problem, state, scale)
    violation = jnp.zeros_like(state.value)
    if problem.by_rows:
        values, gaps = _gaps(problem, state, scale)
        is_slack = (jnp.arange(values.size) < state.ineq.size) & (values < 0)
        unneeded = jnp.minimum(gaps, jnp.abs(state.multipliers) * scale.leverage)
        violation = largest(jnp.where(is_slack, 0, gaps))
        relative = jnp.concatenate([relative, jnp.where(is_slack, unneeded, gaps)])
        plain = jnp.concatenate([plain, jnp.where(is_slack, 0, jnp.abs(values))])
    plain = jnp.where(relative <= NOISY_RESIDUAL * epsilon(plain), 0, plain)
    residual, pending = fold(maxima=[relative, [relative, plain]])
    return Errors(residual, violation, pending)


def stationarity_errors(
    problem: Problem, state: State, scale: Scale
) -> tuple[jax.Array, jax.Array]:
    """Each variable's projected gradient: relative to its scale, and as `|x - Π(x - g)|`."""
    if problem.is_composite:
        # One step can leave a start of zero, whose lengths would turn rounding into an error.
        scale = scale._replace(length=jnp.maximum(scale.length, problem.pool(jnp.abs(state.x))))
    gradient, step = state.stationarity(problem), scale.step(problem)
    if problem.is_box:
        room = jnp.where(gradient > 0, state.x - problem.lb, problem.ub - state.x)
        relative = jnp.minimum(jnp.abs(gradient) / scale.slope, room / scale.length)
        return relative, jnp.minimum(jnp.abs(gradient), room)
    nearest, error = problem.prox_with_error(state.x - step * gradient, step)
    moved = jnp.abs(state.x - nearest)
    moved = moved if error is None else jnp.maximum(moved, error)
    # This bounds the move of a unit step, which saves a second projection.
    return moved / (step * scale.slope), jnp.maximum(moved, moved / step)


def admissible(problem: Problem, state: State) -> State:
    """The state, with multipliers of the right sign, and none if the bounds alone suffice."""
    if not state.multipliers.size:
        return state
    room = jnp.where(state.gradient > 0, state.x - problem.lb, problem.ub - state.x)
    pushed = jnp.any((state.gradient != 0) & (room > epsilon(room) * problem.typical))
    ineq = jnp.where(pushed, jnp.maximum(state.ineq, 0), 0)
    return state._replace(ineq=ineq, eq=jnp.where(pushed, state.eq, 0))


def _gaps(problem: Problem, state: State, scale: Scale) -> tuple[jax.Array, jax.Array]:
    """Each row's value, and its relative distance from zero."""
    values = jnp.concatenate(problem.constraints(state.x))
    return values, jnp.abs(values) / scale.row
