"""The step of Levenberg-Marquardt over a set that is no box: a small quadratic program."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgp.core.module import Module
from jaxgp.core.run_options import Options
from jaxgp.smooth import loop
from jaxgp.smooth.defaults import default_solver
from jaxgp.smooth.method import Start, State
from jaxgp.smooth.problem import Problem

# A rough answer still lowers the objective, and the next step goes on from it.
MOST_STEPS = 500
# The model must be solved better than the problem, or its last step would be no step.
TOL_SHARE = 0.1


class _Quadratic(Module):
    center: jax.Array
    gradient: jax.Array
    times: Callable[[jax.Array], jax.Array]

    def __call__(self, x: jax.Array) -> tuple[jax.Array, None]:
        move = x - self.center
        return (self.gradient + self.times(move) / 2) @ move, None


def minimize_model(
    problem: Problem, state: State, times: Callable[[jax.Array], jax.Array], damping: jax.Array
) -> jax.Array:
    """The minimum of `g'd + d'(times(d) + damping·d)/2` over the set, by its default solver."""
    damped = lambda move: times(move) + damping * move
    objective = _Quadratic(state.x, jnp.where(state.running, state.gradient, 0), damped)
    model = problem.replace(objective=objective, tol=TOL_SHARE * problem.tol)
    solver = default_solver(model)
    model = model.with_rows() if solver.uses_rows else model
    options = Options(solver, model.tol, MOST_STEPS)
    end = loop.run(model, options, Start.cold(model, state.x), None, is_surveyed=True).point.x
    return jnp.where(jnp.isfinite(end).all(), end, state.x)
