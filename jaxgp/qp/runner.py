"""Run one solver on one QP, and give its answer the status that the checks allow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.driver import run
from jaxgp.core.module import Module, PyTree, select, static
from jaxgp.core.solution import Certificate, History
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.qp.certificates import (
    farkas_certificate,
    no_certificate,
    proves_infeasible,
    proves_unbounded,
)
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.residual import kkt_residual, violation
from jaxgp.qp.solvers.base import QPSolver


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
    finite: jax.Array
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
    blocks = (matrices.G, matrices.A) if matrices.linear else (matrices.P, matrices.G, matrices.A)
    finite = jnp.stack([jnp.isfinite(block).all() for block in blocks]).all()
    return Prepared(factors, finite, solver.is_convex(*jax.lax.stop_gradient((matrices, factors))))


def attempt(
    prepared: Prepared,
    qp: QP,
    start: Point | None,
    settings: Settings,
    steps_spent: jax.Array | int = 0,
) -> Outcome:
    """Run the solver, and check its point. Its certificate is still to be checked."""
    solver, refusal = settings.solver, _screen(prepared, qp)
    work, state = solver.init(qp, prepared.factors, start, settings.tol)
    rounds = solver.rounds(work)

    def describe(state: Any) -> dict[str, jax.Array]:
        point = solver.point(work, state)
        shared = {"x": point.x, "value": qp.objective(point.x), "residual": kkt_residual(qp, point)}
        return shared | solver.record(work, state)

    end = run(
        lambda state: solver.step(work, state),
        rounds.halt(state, refusal != RUNNING) if rounds else state,
        running=lambda state: (state.status == RUNNING) & (refusal == RUNNING),
        describe=describe,
        max_steps=settings.max_steps,
        history=settings.history,
        progress=settings.progress,
        unrolled=settings.unrolled,
        rounds=rounds,
        steps_spent=steps_spent,
    )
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
    return Outcome(point, certificate, status, residual, end.steps, end.history)


def is_open(status: jax.Array) -> jax.Array:
    """Whether an attempt left the problem undecided."""
    return (status == Status.MAX_STEPS) | (status == Status.STALLED)


def check_certificate(qp: QP, outcome: Outcome, tol: jax.Array) -> Outcome:
    """Decide an undecided outcome if its certificate holds, and keep only the part that does."""
    qp, x, claim = jax.lax.stop_gradient((qp, outcome.point.x, outcome.certificate))
    claim = farkas_certificate(qp, claim.ineq, claim.eq)._replace(direction=claim.direction)
    undecided, nothing = is_open(outcome.status), no_certificate(qp)
    infeasible = undecided & proves_infeasible(qp, claim)
    unbounded = undecided & ~infeasible & proves_unbounded(qp, claim) & (violation(qp, x) <= tol)
    weights = select(infeasible, claim, nothing)
    direction = jnp.where(unbounded, claim.direction, 0)
    status = first_status(
        (infeasible, Status.INFEASIBLE), (unbounded, Status.UNBOUNDED), otherwise=outcome.status
    )
    return outcome._replace(certificate=weights._replace(direction=direction), status=status)


def _screen(prepared: Prepared, qp: QP) -> jax.Array:
    """The status of a problem that needs no solver to tell, or `RUNNING`."""
    limits = jnp.concatenate([qp.h, qp.lb, qp.ub])
    finite = jnp.isfinite(jnp.concatenate([qp.q, qp.b])).all() & ~jnp.isnan(limits).any()
    crossed = (qp.lb > qp.ub) | (qp.lb == jnp.inf) | (qp.ub == -jnp.inf)
    return first_status(
        (~(prepared.finite & finite), Status.NONFINITE),
        (~prepared.convex, Status.NONCONVEX),
        (crossed.any() | (qp.h == -jnp.inf).any(), Status.INFEASIBLE),
    )
