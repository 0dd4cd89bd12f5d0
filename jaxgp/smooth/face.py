"""The face that a run ended on, which the derivatives and the error bars read.

Every solver hands it over in its point: the multiplier of a row off the face is exactly zero, and
an entry that a bound or a kink holds lies exactly on it. The gradient there is too noisy to tell.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.sets.base import with_derivative_of
from jaxgp.smooth.loop import Outcome
from jaxgp.smooth.problem import Problem
from jaxgp.xla import control

# Each round of relaxation halves what is left of the gradient's error, and turns it around.
RELAXATION, ROUNDS = 1.5, 4


class Face(NamedTuple):
    """What holds a point. No derivative passes through it.

    Attributes:
        rows: Which rows do, inequalities first. Empty unless the solver `uses_rows`.
        at_lower: The entries that their lower bound holds, if `prox` only clips.
        at_upper: Likewise. No entry is at both.
        normal: The force of the set and the penalty. For any other `prox` it marks the face, in
            that `prox(x + step·normal, step)` comes back to the face of `x`.
        step: A step that moves the point by no more than about its size.
    """

    rows: jax.Array
    at_lower: jax.Array
    at_upper: jax.Array
    normal: jax.Array
    step: jax.Array

    def aligned(self, gradient: jax.Array) -> jax.Array:
        """The gradient less its error, so that a step along it keeps to this face."""
        return with_derivative_of(gradient, -self.normal)


def face_of(problem: Problem, outcome: Outcome) -> Face:
    """Read the face off the end of a run."""
    problem, (point, residual, scale) = lax.stop_gradient((problem, outcome[:3]))
    x, gradient, step = point.x, point.stationarity(problem), scale.step(problem)
    rows = jnp.zeros(0, bool)
    if problem.by_rows:
        # A short step or a warm start can leave a multiplier on a row that the check found slack.
        slacks = -problem.constraints(x)[0] / scale.row[: point.ineq.size]
        is_held = (point.ineq > 0) & (slacks <= jnp.maximum(problem.tol, residual))
        rows = jnp.concatenate([is_held, jnp.ones_like(point.eq, bool)])
    if not problem.is_box:
        nowhere = jnp.zeros_like(x, bool)
        return Face(rows, nowhere, nowhere, _normal(problem, x, -gradient, step), step)
    # The check also passes an entry that is pressed against its bound and about to land.
    move = step * gradient
    at_lower = (move >= x - problem.lb) | ((x == problem.lb) & (x < problem.ub))
    at_upper = ~at_lower & ((move <= x - problem.ub) | (x == problem.ub))
    return Face(rows, at_lower, at_upper, jnp.where(at_lower | at_upper, -gradient, 0), step)


def _normal(problem: Problem, x: jax.Array, force: jax.Array, step: jax.Array) -> jax.Array:
    """The normal near `force` that `prox` takes back to `x` (Motzkin and Schoenberg, 1954).

    Where the force would carry an entry off its kink, removing more than the excess leaves it
    strictly inside the kink's range. This asks nothing of a set or a penalty but its map.
    """
    relax = lambda _, n: n - RELAXATION * (problem.prox(x + step * n, step) - x) / step
    return control.repeat(ROUNDS, relax, force)
