"""What the undamped step of Gauss and Newton tells about a point that has passed the check.

Where columns of `J` are nearly dependent, the gradient is small all along a valley, and even the
least damping hides the way down it. A QR factorization still sees that way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import select
from jaxgp.fitting.gauss_newton import Dense
from jaxgp.linalg.definite import solve_if_definite
from jaxgp.linalg.dense import invert_lower, qr
from jaxgp.smooth.checks.conditioning import RIDGE, NewtonStep
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem
from jaxgp.xla import control

# The value is level while it stays within this share.
LEVEL = 1e-4
# A variable runs off if it grows by the first factor on one level, and by the second in all.
LEVEL_GROWTH, TOTAL_GROWTH = 2.0, 10.0
# It has not arrived while the undamped step would change it by this share.
UNSETTLED = 0.1


class Level(NamedTuple):
    """The iterate `x` at which the value last fell by more than a trifle, to this `value`.

    Small falls add up, so that can happen in the middle of a valley. Then the `start` stays.
    """

    start: jax.Array
    x: jax.Array
    value: jax.Array

    def after(self, state: State) -> "Level":
        """The level of the next iterate."""
        start = jnp.where(state.value < (1 - 2 * LEVEL) * self.value, state.x, self.x)
        is_lower = state.value < (1 - LEVEL) * self.value
        return select(is_lower, Level(start, state.x, state.value), self)


def is_in_valley(problem: Problem, state: State, model: Dense, level: Level) -> jax.Array:
    """Whether a point that has just passed lies in a valley, above its end or with no end."""
    free = (state.x > problem.lb) & (state.x < problem.ub) & (model.diagonal > 0)
    units = jnp.where(free, jax.lax.rsqrt(model.diagonal), 0)

    def has_lost_half_the_digits() -> jax.Array:
        shift = jnp.diag(jnp.where(free, -(epsilon(units) ** 0.5), jnp.ones_like(units)))
        solution = solve_if_definite(units[:, None] * model.gram * units + shift, units)
        return jnp.isnan(solution).any()

    in_doubt = control.only_if(state.has_passed, has_lost_half_the_digits, jnp.array(False))
    look = lambda: _leads_on(_undamped(problem, state, model, units), model, level)
    return control.only_if(in_doubt, look, in_doubt)


def _undamped(problem: Problem, state: State, model: Dense, units: jax.Array) -> NewtonStep:
    ridge = jnp.diag(jnp.where(units > 0, RIDGE * epsilon(units), jnp.ones_like(units)))
    factor = qr(jnp.vstack([(units[:, None] * model.columns).T, ridge]))[1]
    basis, net = invert_lower(factor.T) * units, jnp.sum((state.x @ model.columns) ** 2)
    return NewtonStep(problem, state, basis, units * model.diagonal, net)


def _leads_on(step: NewtonStep, model: Dense, level: Level) -> jax.Array:
    """A straight valley shows what is left to gain. A bent one may be a minimum with singular `J`.

    So there the evidence is a variable that runs off, as when `a·exp(-bt) + c` tends to a line.
    """
    problem, state = step.problem, step.point
    objective, move, size = problem.objective, problem.varying(step.move), jnp.abs(state.x)
    along = lambda function: lambda x: jax.jvp(function, (x,), (move,))[1]
    bends = along(along(objective.residuals))(problem.varying(state.x))
    is_straight = jnp.abs(jax.grad(objective.total)(model.residuals) @ bends) <= 2 * step.gain

    has_grown = size > jnp.maximum(
        LEVEL_GROWTH * jnp.abs(level.start), TOTAL_GROWTH * problem.typical
    )
    runs_off = jnp.any(has_grown & (jnp.abs(move) > UNSETTLED * size)) & ~step.is_needless()
    return jnp.where(is_straight, step.shows_more_to_gain(), runs_off)
