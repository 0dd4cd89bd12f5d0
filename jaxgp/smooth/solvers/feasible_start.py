"""The projection of the start, for the methods whose iterates all satisfy the constraints."""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import Module
from jaxgp.core.status import Status
from jaxgp.smooth import loop
from jaxgp.smooth.method import Start
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.face import TIGHT_POWER
from jaxgp.smooth.rows.subproblem import linearly_feasible
from jaxgp.smooth.solvers.scaled_projection import ScaledProjection


class _Distance(Module):
    target: jax.Array

    def __call__(self, x: jax.Array) -> tuple[jax.Array, None]:
        return jnp.sum((x - self.target) ** 2) / 2, None


def feasible_start(problem: Problem, start: Start) -> jax.Array:
    """The feasible point nearest to the start, or NaN if none was found."""
    if not problem.is_nonlinear:
        return linearly_feasible(problem, start.x)
    tol = jnp.asarray(epsilon(start.x) ** TIGHT_POWER, start.x.dtype)
    nearest, solver = problem.replace(objective=_Distance(start.x), tol=tol), ScaledProjection()
    options = loop.Options(solver.default_max_steps(problem), history=False, progress=False)
    cold = start._replace(ineq=jnp.zeros_like(start.ineq), eq=jnp.zeros_like(start.eq))
    point = loop.run(nearest, solver, cold, None, options).point
    return jnp.where(point.status == Status.INFEASIBLE, jnp.nan, point.x)
