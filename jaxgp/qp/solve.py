"""Solve a checked `QP`: pick the solver, attach the derivative, and build the `Solution`."""

import jax
import jax.numpy as jnp

from jaxgp.core.derivatives import Smoothed
from jaxgp.core.run_options import Options
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Certificate, Multipliers, Solution
from jaxgp.core.status import Status, has_point
from jaxgp.qp.attempt import Outcome, prepare
from jaxgp.qp.checks.residual import default_tolerance
from jaxgp.qp.checks.screen import with_impossible_limits
from jaxgp.qp.derivative import attach
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.base import QPSolver
from jaxgp.qp.solvers.dual_active_set.capped import CappedActiveSet
from jaxgp.qp.solvers.dual_active_set.solver import DualActiveSet
from jaxgp.qp.strategy import default_solvers, first_try, solve_checked


@jax.jit
@own_settings
def solve_problem(qp: QP, options: Options, start: Point | None = None) -> Solution:
    """`solve_qp` for data that are in form already. A `start` that is not finite is ignored."""
    dtype, derivative = qp.q.dtype, options.derivative
    given, qp = qp, qp.without_far_limits()
    options, rescue = _with_defaults(qp, options)
    name = type(options.solver).__name__
    if qp.elastic and type(options.solver) is DualActiveSet:
        options = options.replace(solver=CappedActiveSet())
    start = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0).astype(dtype), start)
    if options.unrolled:
        outcome = first_try(False, (prepare(options.solver, qp), qp), {}, start, options)
        outcome = _within_limits(given, outcome)
        point, value = outcome.point, qp.objective(outcome.point.x)
    else:
        outcome = solve_checked(*jax.lax.stop_gradient((qp, start, options, rescue)))
        outcome = _within_limits(given, outcome)
        strength = (
            jnp.asarray(derivative.strength, dtype) if isinstance(derivative, Smoothed) else None
        )
        solved = options.has_derivative(outcome.status)
        point, value = attach(qp, strength, outcome.point, solved, outcome.on_face)
    or_nan = lambda leaf: jnp.where(has_point(outcome.status), leaf, jnp.nan)
    return Solution(
        x=or_nan(point.x),
        value=or_nan(value),
        status=options.reported(outcome.status),
        steps=outcome.steps,
        residual=or_nan(outcome.residual),
        multipliers=Multipliers(*map(or_nan, point[1:])),
        history=outcome.history,
        certificate=_proven_part(qp, outcome),
        solver=name,
    )


def require_qp_solver(solver: object) -> None:
    """Refuse a `solver=` that is meant for something else."""
    if not isinstance(solver, QPSolver | None):
        raise TypeError(
            f"solver={solver!r} cannot solve a QP or an LP. Use DualActiveSet(), InteriorPoint(), "
            "PrimalDual(), ActiveSet(), ADMM() or, for an LP, AffineScaling(); or call "
            "jaxgp.minimize."
        )


def _with_defaults(qp: QP, options: Options) -> tuple[Options, Options | None]:
    """The options of the first solver, and those of the rescue if there is one."""
    first, *others = default_solvers(qp) if options.solver is None else [options.solver]
    _require_fit(qp, first, options.unrolled)
    limits = [solver.default_max_steps(qp) for solver in (first, *others)]
    total = options.step_limit(sum(limits))
    tol = default_tolerance(qp.q.dtype) if options.tol is None else options.tol
    options = options.replace(solver=first, tol=jnp.asarray(tol, qp.q.dtype), max_steps=total)
    if not others:
        return options, None
    return options.replace(max_steps=min(total, limits[0])), options.replace(solver=others[0])


def _within_limits(given: QP, outcome: Outcome) -> Outcome:
    is_past = (outcome.status == Status.SUCCESS) & given.is_past_far_limit(outcome.point.x)
    return outcome._replace(status=jnp.where(is_past, int(Status.STALLED), outcome.status))


def _proven_part(qp: QP, outcome: Outcome) -> Certificate:
    claim = with_impossible_limits(qp, outcome.certificate)
    proves = [Status.INFEASIBLE] * 3 + [Status.UNBOUNDED]
    return Certificate(*map(lambda s, part: jnp.where(outcome.status == s, part, 0), proves, claim))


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
