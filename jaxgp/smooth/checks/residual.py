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
    stationarity = stationarity_errors(problem, state, scale)
    if not problem.by_rows:
        return worst(*stationarity, jnp.zeros_like(state.value))
    values, weights = jnp.concatenate(problem.constraints(state.x)), state.multipliers
    below = jnp.where(jnp.arange(values.size) < state.ineq.size, jnp.abs(weights), jnp.inf)
    return with_rows(stationarity, values, (below, jnp.inf), scale)


def with_rows(
    stationarity: tuple[jax.Array, jax.Array],
    values: jax.Array,
    rooms: tuple[jax.Array, jax.Array | float],
    scale: Scale,
) -> Errors:
    """Add the rows' errors. One may miss zero if its multiplier is at the limit on that side.

    `rooms` are each multiplier's distances from its lower and its upper limit.
    """
    gaps, room = jnp.abs(values) / scale.row, jnp.where(values < 0, *rooms)
    is_violated = room == jnp.inf
    own = jnp.where(is_violated, gaps, jnp.minimum(gaps, room * scale.leverage))
    rows = own, jnp.where(is_violated, jnp.abs(values), 0)
    relative, plain = (jnp.append(*pair) for pair in zip(stationarity, rows, strict=True))
    return worst(relative, plain, largest(jnp.where(is_violated, gaps, 0)))


def worst(relative: jax.Array, plain: jax.Array, violation: jax.Array) -> Errors:
    """The largest of the errors, which are given relative to the scale and in the user's units."""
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
