"""Small trial moves, which show how fast the gradient changes near a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem


class Probe(NamedTuple):
    """How far each variable moved, and how much that changed the gradients and the rows."""

    moved: jax.Array
    gradient: jax.Array
    force: jax.Array
    rows: jax.Array

    @property
    def is_finite(self) -> jax.Array:
        """Whether the move stayed where the functions are defined."""
        return jnp.isfinite(jnp.concatenate(self).sum())


def probe(problem: Problem, state: State, reach: jax.Array, seed: jax.Array) -> Probe:
    """Move each variable by up to its `reach`, within the set. The multipliers weight the force."""
    x, move = state.x, reach * pattern(state.x, seed)
    has_room = x + move == jnp.clip(x + move, problem.lb, problem.ub)
    y = x + jnp.where(has_room, move, -move)
    # Where a projection takes a solve, only the bounds are kept.
    y = jnp.clip(y, *problem.terms().form[4:]) if problem.is_split else problem.project(y)
    force = rows = jnp.zeros_like(x[:0])
    if problem.by_rows and problem.is_nonlinear:
        force = problem.row_force(y, state.ineq, state.eq)
        force -= problem.row_force(x, state.ineq, state.eq)
        # An inequality that is switched off is -inf at both points.
        values = lambda x: jnp.nan_to_num(jnp.concatenate(problem.constraints(x)), nan=jnp.nan)
        rows = values(y) - values(x)
    return Probe(*map(jnp.abs, (y - x, problem.gradient(y) - state.gradient, force, rows)))
