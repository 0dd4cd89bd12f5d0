"""The compiled part of a fit: pick the solver, run it, and add the error bars."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree
from jaxgp.core.settings import own_settings
from jaxgp.core.status import has_point
from jaxgp.fitting import covariance, likelihood
from jaxgp.fitting.covariance import ErrorBars
from jaxgp.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxgp.fitting.result import Fit
from jaxgp.implicit.failures import cut_off_unless
from jaxgp.sets.points import ravel
from jaxgp.smooth.defaults import default_solver
from jaxgp.smooth.method import Solver
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.solve import Request, solve_with_face


@jax.jit
@own_settings
def solve_fit(request: Request) -> Fit:
    """Solve a fit whose input has been checked, and whose closures have been hoisted."""
    solver = request.options.solver or _default_solver(request.problem())
    return _with_error_bars(request, solver, lambda *at: covariance.error_bars(*at[:3]))


@jax.jit
@own_settings
def solve_likelihood(request: Request) -> Fit:
    """Likewise, for `maximum_likelihood`."""
    solver = request.options.solver or default_solver(request.problem())
    return _with_error_bars(request, solver, likelihood.error_bars)


def _with_error_bars(request: Request, solver: Solver, error_bars: Callable[..., ErrorBars]) -> Fit:
    problem, options = request.problem(), request.options.replace(solver=solver)
    solution, face = solve_with_face(request._replace(options=options))
    problem = cut_off_unless(solution.success, problem.with_rows() if solver.uses_rows else problem)
    x = cut_off_unless(solution.success, ravel(solution.x)[0])
    bars = error_bars(problem, x, face, solution)
    or_nan = lambda leaf: jnp.where(has_point(solution.status), leaf, jnp.nan)
    variance, matrix, errors = jax.tree.map(or_nan, cut_off_unless(solution.success, bars))
    shaped: PyTree = None if errors is None else problem.layout.unravel(errors)
    return Fit(**vars(solution), variance=variance, covariance=matrix, standard_errors=shaped)


def _default_solver(problem: Problem) -> Solver:
    """Where the general default takes a QP a step already, it has the true Hessian to offer."""
    general = default_solver(problem)
    suits = LevenbergMarquardt.handles(problem) and not (general.uses_rows or problem.unrolled)
    return LevenbergMarquardt() if suits else general
