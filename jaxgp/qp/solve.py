"""Solve a checked `QP`: pick the solver, attach the derivative, and build the `Solution`."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.derivatives import Derivative, Smoothed, Unrolled
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Multipliers, Solution
from jaxgp.core.status import Status, has_point
from jaxgp.qp.checks.residual import default_tolerance
from jaxgp.qp.derivative import attach
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.runner import Settings, attempt, check_certificate, prepare
from jaxgp.qp.solvers.base import QPSolver
from jaxgp.qp.strategy import default_solvers, solve_checked


@functools.partial(jax.jit, static_argnames=("max_steps", "history", "progress"))
@own_settings
def solve_problem(
    qp: QP,
    *,
    start: Point | None = None,
    solver: QPSolver | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    derivative: Derivative | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """`solve_qp` for data that are in form already. A `start` that is not finite is ignored."""
    dtype, unrolled = qp.q.dtype, isinstance(derivative, Unrolled)
    solvers = default_solvers(qp) if solver is None else [solver]
    _require_fit(qp, solvers[0], unrolled)
    limits = [solver.default_max_steps(qp) for solver in solvers]
    total = sum(limits) if max_steps is None else max_steps
    tol = jnp.asarray(default_tolerance(dtype) if tol is None else tol, dtype)
    settings = Settings(solvers[0], tol, total, history, progress, unrolled)
    rescue = settings.replace(solver=solvers[1], is_rescue=True) if solvers[1:] else None
    if rescue:
        settings = settings.replace(max_steps=min(total, limits[0]))
    start = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0).astype(dtype), start)

    if unrolled:
        outcome = attempt(prepare(settings.solver, qp), qp, start, settings)
        outcome = check_certificate(qp, outcome, tol)
        point, value = outcome.point, qp.objective(outcome.point.x)
    else:
        outcome = solve_checked(*jax.lax.stop_gradient((qp, start, settings, rescue)))
        strength = (
            jnp.asarray(derivative.strength, dtype) if isinstance(derivative, Smoothed) else None
        )
        point, value = attach(qp, strength, outcome.point, outcome.status == Status.SUCCESS)
    or_nan = lambda leaf: jnp.where(has_point(outcome.status), leaf, jnp.nan)
    return Solution(
        x=or_nan(point.x),
        value=or_nan(value),
        status=outcome.status,
        steps=outcome.steps,
        residual=or_nan(outcome.residual),
        multipliers=Multipliers(*map(or_nan, point[1:])),
        history=outcome.history,
        certificate=outcome.certificate,
        solver=type(solvers[0]).__name__,
    )


def require_qp_solver(solver: object) -> None:
    """Refuse a `solver=` that is meant for something else."""
    if not isinstance(solver, QPSolver | None):
        raise TypeError(
            f"solver={solver!r} cannot solve a QP or an LP. Use DualActiveSet(), InteriorPoint(), "
            "ActiveSet(), ADMM() or, for an LP, AffineScaling(); or call jaxgp.minimize."
        )


def _require_fit(qp: QP, solver: QPSolver, unrolled: bool) -> None:
    name = type(solver).__name__
    if solver.linear_only and not qp.linear:
        raise ValueError(
            f"solver={name}() solves only LPs, through solve_lp. For a QP, use DualActiveSet(), "
            "InteriorPoint(), ActiveSet() or ADMM()."
        )
    if unrolled and not solver.unrollable:
        raise ValueError(
            f"derivative=Unrolled() cannot pass through {name}. Use solver=ADMM(), or "
            "derivative=Implicit() or Smoothed(strength), which work with every solver."
        )
