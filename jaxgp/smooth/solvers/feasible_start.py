"""The projection of the start, for the methods whose iterates all satisfy the constraints."""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import Module
from jaxgp.core.run_options import Options
from jaxgp.core.status import Status
from jaxgp.smooth import loop
from jaxgp.smooth.method import Start
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.linearization import TIGHT_POWER
from jaxgp.smooth.rows.subproblem import linearly_feasible
from jaxgp.smooth.solvers.scaled_projection import ScaledProjection


class _Distance(Module):
    target: jax.Array

    def __call__(self, x: jax.Array) -> tuple[jax.Array, None]:
        return jnp.sum((x - self.target) ** 2) / 2, None


def feasible_start(problem: Problem, x: jax.Array) -> jax.Array:
    """The feasible point nearest to `x`, or NaN if none was found."""
    if not problem.is_nonlinear:
        return linearly_feasible(problem, x)
    tol, solver = jnp.asarray(epsilon(x) ** TIGHT_POWER, x.dtype), ScaledProjection()
    nearest = problem.replace(objective=_Distance(x), tol=tol)
    options = Options(solver, tol, solver.default_max_steps(problem))
    point = loop.run(nearest, options, Start.cold(problem, x), None).point
    return jnp.where(point.status == Status.INFEASIBLE, jnp.nan, point.x)
