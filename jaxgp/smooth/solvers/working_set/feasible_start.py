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
from jaxgp.smooth.solvers.sqp.solver import ScaledProjection


class _Distance(Module):
    target: jax.Array

    def __call__(self, x: jax.Array) -> tuple[jax.Array, None]:
        return jnp.sum((x - self.target) ** 2) / 2, None


def feasible_start(problem: Problem, start: Start) -> Start:
    """The feasible point nearest to the start, in the form of `Solver.first_point`."""
    if not problem.is_nonlinear:
        return linearly_feasible(problem, start)
    x = start.x
    tol, solver = jnp.asarray(epsilon(x) ** TIGHT_POWER, x.dtype), ScaledProjection()
    nearest = problem.replace(objective=_Distance(x), tol=tol)
    options = Options(solver, tol, solver.default_max_steps(problem))
    end = loop.run(nearest, options, Start.cold(problem, x), None)
    assert end.conflict is not None
    is_empty = end.point.status == Status.INFEASIBLE
    return start._replace(x=end.point.x).unless_empty(is_empty, end.conflict)
