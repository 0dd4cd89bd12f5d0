"""Run one solver on one QP, and give its answer the status that the checks allow."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree, select
from jaxgp.core.run_options import Options
from jaxgp.core.solution import Certificate, History
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.driver import Upkeep, run
from jaxgp.qp.checks.residual import kkt_residual
from jaxgp.qp.monitor import Monitor
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.base import QPSolver
from jaxgp.qp.units import units_to_check_in


class Prepared(NamedTuple):
    """What is known from the matrices alone."""

    factors: PyTree
    convex: jax.Array


class Outcome(NamedTuple):
    """A checked answer. While the status is undecided, the certificate is only a candidate."""

    point: Point
    certificate: Certificate
    status: jax.Array
    residual: jax.Array
    steps: jax.Array
    on_face: jax.Array
    history: History | None


def prepare(solver: QPSolver, matrices: QP) -> Prepared:
    """Do the part of a solve that reads only `P`, `G` and `A`."""
    factors = solver.prepare(matrices)
    return Prepared(factors, solver.is_convex(*jax.lax.stop_gradient((matrices, factors))))


def attempt(
    qp: QP,
    factors: PyTree,
    start: Point | None,
    options: Options,
    refusal: jax.Array,
    steps_spent: jax.Array | int = 0,
) -> Outcome:
    """Run the solver, unless `refusal` is a status other than `RUNNING`, and check its point."""
    solver, is_refused = options.solver.suited_to(qp), refusal != RUNNING
    work, first = solver.init(qp, factors, start, options.tol)
    loop = functools.partial(
        run,
        max_steps=options.max_steps,
        history=options.history,
        progress=options.progress,
        unrolled=options.unrolled,
        steps_spent=steps_spent,
    )

    def describe(state: Any) -> dict[str, jax.Array]:
        point = solver.propose(qp, work, state).point
        shared = {"x": point.x, "value": qp.objective(point.x), "residual": kkt_residual(qp, point)}
        return shared | solver.record(work, state)

    if solver.ends_by_itself:
        end = loop(
            functools.partial(solver.step, work),
            first,
            running=lambda state: (state.status == RUNNING) & ~is_refused,
            describe=describe,
            upkeep=Upkeep(lambda state: state.is_due, functools.partial(solver.renew, work)),
        )
        point, certificate, is_clean, *_ = solver.propose(qp, work, end.state)
        verdict, residual = refusal, None
    else:
        frame = units_to_check_in(jax.lax.stop_gradient(qp))
        monitor = Monitor(solver, qp, work, first, options.tol, frame)
        end = loop(
            monitor.step,
            monitor.begin(options.max_steps, checked=solver.seeks_start or not options.max_steps),
            running=lambda watched: (watched.findings.status == RUNNING) & ~is_refused,
            describe=lambda watched: describe(watched.state),
        )
        state, (point, residual, certificate, *_, verdict), _ = end.state
        is_clean = True
        if options.unrolled:
            point, residual = solver.propose(qp, work, state).point, None
        elif options.has_budget:
            last = qp.within_bounds(solver.propose(qp, work, state).point)
            latest = last, jnp.maximum(kkt_residual(qp, last), residual)
            point, residual = select(verdict == Status.SUCCESS, (point, residual), latest)
    if residual is None:
        point = qp.within_bounds(point)
        residual = kkt_residual(*jax.lax.stop_gradient((qp, point)))
    status = first_status(
        (is_refused, refusal),
        ((verdict == Status.INFEASIBLE) | (verdict == Status.UNBOUNDED), verdict),
        ((residual <= options.tol) & is_clean, Status.SUCCESS),
        (end.steps >= options.max_steps, Status.MAX_STEPS),
        otherwise=Status.STALLED,
    )
    # As a plain constant, this could not be mapped under an explicit mesh.
    on_face = is_refused | solver.ends_on_face(verdict == Status.SUCCESS)
    return Outcome(point, certificate, status, residual, end.steps, on_face, end.history)
