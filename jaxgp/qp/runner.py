"""Run one solver on one QP, and give its answer the status that the checks allow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.module import Module, PyTree, select, static
from jaxgp.core.solution import Certificate, History
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.driver import run
from jaxgp.qp.checks.certificates import (
    farkas_certificate,
    no_certificate,
    proves_infeasible,
    proves_unbounded,
)
from jaxgp.qp.checks.residual import kkt_residual, violation
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.base import QPSolver
from jaxgp.xla.kernels import together, without_hoisting
from jaxgp.xla.reductions import fold, row_norms


class Settings(Module):
    """How to run a solver."""

    solver: QPSolver
    tol: jax.Array
    max_steps: int = static()
    history: bool = static(default=False)
    progress: bool = static(default=False)
    unrolled: bool = static(default=False)
    is_rescue: bool = static(default=False)


class Prepared(NamedTuple):
    """What is known from the matrices alone."""

    factors: PyTree
    convex: jax.Array


class Outcome(NamedTuple):
    """A checked answer."""

    point: Point
    certificate: Certificate
    status: jax.Array
    residual: jax.Array
    steps: jax.Array
    history: History | None


def prepare(solver: QPSolver, matrices: QP) -> Prepared:
    """Do the part of a solve that reads only `P`, `G` and `A`."""
    factors = solver.prepare(matrices)
    return Prepared(factors, solver.is_convex(*jax.lax.stop_gradient((matrices, factors))))


def attempt(
    prepared: Prepared,
    qp: QP,
    start: Point | None,
    settings: Settings,
    steps_spent: jax.Array | int = 0,
) -> Outcome:
    """Run the solver, and check its point. Its certificate is still to be checked."""
    solver = settings.solver
    refusal = jnp.int32(RUNNING) if settings.is_rescue else _screen(qp, prepared.convex)
    work, state = solver.init(qp, prepared.factors, start, settings.tol)
    rounds = solver.rounds(work)

    def describe(state: Any) -> dict[str, jax.Array]:
        point = solver.point(work, state)
        shared = {"x": point.x, "value": qp.objective(point.x), "residual": kkt_residual(qp, point)}
        return shared | solver.record(work, state)

    end = run(
        lambda state: solver.step(work, state),
        rounds.begin(state, refusal != RUNNING) if rounds else state,
        running=lambda state: (state.status == RUNNING) & (refusal == RUNNING),
        describe=describe,
        max_steps=settings.max_steps,
        history=settings.history,
        progress=settings.progress,
        unrolled=settings.unrolled,
        rounds=rounds,
        steps_spent=steps_spent,
    )
    end = end._replace(steps=without_hoisting(end.steps))
    if settings.unrolled:
        point = solver.point(work, end.state)
        certificate = solver.finish(*jax.lax.stop_gradient((work, end.state))).certificate
    else:
        point, certificate = solver.finish(work, end.state)
    if qp.bounded:
        x = point.x
        point = point._replace(x=jnp.where(x < qp.lb, qp.lb, jnp.where(x > qp.ub, qp.ub, x)))
    residual = kkt_residual(*jax.lax.stop_gradient((qp, point)), lean=settings.is_rescue)
    status = first_status(
        (refusal != RUNNING, refusal),
        (residual <= settings.tol, Status.SUCCESS),
        (end.steps >= settings.max_steps, Status.MAX_STEPS),
        otherwise=Status.STALLED,
    )
    status, residual = together((status, residual))
    return Outcome(point, certificate, status, residual, end.steps, end.history)


def is_open(status: jax.Array) -> jax.Array:
    """Whether an attempt left the problem undecided."""
    return (status == Status.MAX_STEPS) | (status == Status.STALLED)


def check_certificate(qp: QP, outcome: Outcome, tol: jax.Array) -> Outcome:
    """Decide an undecided outcome if its certificate holds, and keep only the part that does."""
    qp, x, claim = jax.lax.stop_gradient((qp, outcome.point.x, outcome.certificate))
    x, direction = together((x, claim.direction))
    claim = farkas_certificate(qp, claim.ineq, claim.eq)._replace(direction=direction)
    undecided, nothing = is_open(outcome.status), no_certificate(qp)
    infeasible = undecided & proves_infeasible(qp, claim)
    unbounded = undecided & ~infeasible & proves_unbounded(qp, claim) & (violation(qp, x) <= tol)
    infeasible, unbounded = together((infeasible, unbounded))
    weights = select(infeasible, claim, nothing)
    direction = jnp.where(unbounded, direction, 0)
    status = first_status(
        (infeasible, Status.INFEASIBLE), (unbounded, Status.UNBOUNDED), otherwise=outcome.status
    )
    return outcome._replace(certificate=weights._replace(direction=direction), status=status)


def _screen(qp: QP, convex: jax.Array) -> jax.Array:
    """The status of a problem that needs no solver to tell, or `RUNNING`."""
    qp = jax.lax.stop_gradient(qp)
    matrices = [qp.general().matrix] + ([] if qp.linear else [qp.P])
    numbers = [qp.q, qp.b, *map(row_norms, matrices)]
    is_broken = [~jnp.isfinite(v) for v in numbers] + [jnp.isnan(v) for v in (qp.h, qp.lb, qp.ub)]
    is_empty = [(qp.lb > qp.ub) | (qp.lb == jnp.inf) | (qp.ub == -jnp.inf), qp.h == -jnp.inf]
    broken, empty = fold(maxima=[is_broken, is_empty])
    return first_status(
        (broken, Status.NONFINITE), (~convex, Status.NONCONVEX), (empty, Status.INFEASIBLE)
    )
