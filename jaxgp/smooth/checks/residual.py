"""The optimality residual that decides every `SUCCESS` of `minimize`.

`docs/minimize-residual.md` states it in full.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon, largest
from jaxgp.smooth.checks.scale import Scale, multipliers, stationarity
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem

DEFAULT_TOL = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-5}
# No method can push an error below about this many epsilons of the terms that it sums.
ROUNDING_ERRORS = 4
# One that has stopped improving is excused an error of epsilon to this power, times the terms.
STALLED_ROUNDING_POWER = 0.75
# Under this slope the plain measure says nothing, and the relative one counts this many times.
TINY_SLOPE = 1e-3
TINY_MARGIN = 100


class Errors(NamedTuple):
    """The whole residual, and the part of it that is the violation of the rows."""

    residual: jax.Array
    violation: jax.Array


def rounding_share(like: jax.Array, has_stopped: ArrayLike) -> jax.Array:
    """The share of its terms below which an error counts as rounding."""
    eps = epsilon(like)
    share = jnp.where(has_stopped, eps**STALLED_ROUNDING_POWER, ROUNDING_ERRORS * eps)
    return share.astype(like.dtype)


def errors(problem: Problem, state: State, scale: Scale, rounding: jax.Array) -> Errors:
    """Measure stationarity, feasibility and complementarity. NaN anywhere gives NaN."""
    gradient = stationarity(problem, state)
    moved = jnp.abs(problem.displacement(state.x, scale.step * gradient))
    pull = moved / scale.step
    if problem.is_box:
        plain = jnp.abs(problem.displacement(state.x, gradient))
    else:
        plain = jnp.maximum(moved, pull)
    relative = pull / scale.slope
    plain = jnp.maximum(plain, jnp.where(scale.slope < TINY_SLOPE, TINY_MARGIN * relative, 0))
    unexplained = jnp.where(pull <= rounding * scale.terms, 0, plain)
    residual = largest(jnp.maximum(relative, unexplained))
    if not problem.by_rows:
        return Errors(residual, jnp.zeros_like(residual))
    values, gaps = _gaps(problem, state, scale, rounding)
    is_slack = (jnp.arange(values.size) < state.ineq.size) & (values < 0)
    violation = largest(jnp.where(is_slack, 0, gaps))
    complementarity = largest(jnp.minimum(gaps, jnp.abs(multipliers(state)) * scale.leverage))
    return Errors(jnp.max(jnp.array([residual, violation, complementarity])), violation)


def active_rows(problem: Problem, state: State, scale: Scale) -> jax.Array:
    """The equalities, and the inequalities whose multiplier outweighs their slack."""
    _, gaps = _gaps(problem, state, scale, rounding_share(state.x, True))
    is_equality = jnp.arange(gaps.size) >= state.ineq.size
    return is_equality | (multipliers(state) * scale.leverage > gaps)


def admissible(state: State) -> State:
    """The state, with multipliers that have the right sign, and none where nothing pushes."""
    if not multipliers(state).size:
        return state
    pushed = jnp.any(state.gradient != 0)
    ineq = jnp.where(pushed, jnp.maximum(state.ineq, 0), 0)
    return state._replace(ineq=ineq, eq=jnp.where(pushed, state.eq, 0))


def _gaps(
    problem: Problem, state: State, scale: Scale, rounding: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each row's value, and its distance from zero as the residual counts it."""
    values = jnp.concatenate(problem.constraints(state.x))
    size = jnp.abs(values)
    unexplained = jnp.where(size <= rounding * scale.row_terms, 0, size)
    return values, jnp.maximum(size / scale.row, unexplained)
