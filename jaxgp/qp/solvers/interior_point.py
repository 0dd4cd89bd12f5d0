"""The primal-dual interior-point method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import PyTree, select
from jaxgp.core.solution import Certificate
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.qp import barrier
from jaxgp.qp.barrier import Errors, Iterate
from jaxgp.qp.checks.certificates import no_certificate, proves_infeasible, proves_unbounded
from jaxgp.qp.checks.residual import ROUNDINGS, kkt_residual
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.scaled import Pair, Scaled, scale
from jaxgp.qp.solvers.base import Answer, QPSolver
from jaxgp.qp.solvers.schedule import Schedule
from jaxgp.xla.kernels import together
from jaxgp.xla.reductions import fold

_MAX_STEPS = 250
# How far inside its boundary a warm start is pushed, in case its active set leads nowhere.
_WARM_MARGIN = 0.1


class Work(NamedTuple):
    """The problem as given and as scaled, and the cold start."""

    qp: QP
    scaled: Scaled
    cold: Iterate
    tol: jax.Array


class State(NamedTuple):
    """The barrier's iterate, the guess of the active set, and the latest and best points."""

    iterate: Iterate
    active: jax.Array
    schedule: Schedule
    latest: Point
    best: Point
    best_residual: jax.Array
    certificate: Certificate
    has_ray: jax.Array
    step_size: jax.Array
    status: jax.Array


class InteriorPoint(QPSolver):
    """Mehrotra's predictor-corrector method, for large, singular or degenerate problems.

    With slacks `s = h - Gx`, each step is Newton's on the optimality conditions with
    `s·ineq = σ·mu`, where `mu` is the mean of those products and `σ` comes from a predictor. The
    problem is scaled, and each linear system has a proximal term and is refined, as in PIQP
    (Schwan, Jiang, Kuhn and Jones, 2023). Near the end it guesses the active set and solves on it,
    so that the other multipliers are exactly zero. A warm start begins with that guess.

    Its history has `mu`. A step costs one LU factorization, of order at most `2n` plus the number
    of equalities, or 128.

    Examples:
        >>> solution = jaxgp.solve_lp(
        ...     [-1.0, -2.0], [[1.0, 1.0]], [1.0], lb=0.0, solver=jaxgp.InteriorPoint()
        ... )
        >>> print(solution.x.round(9), solution.multipliers.ineq.round(9))
        [0. 1.] [2.]
    """

    def default_max_steps(self, qp: QP) -> int:
        return _MAX_STEPS

    def init(
        self, qp: QP, prepared: PyTree, start: Point | None, tol: jax.Array
    ) -> tuple[Work, State]:
        scaled, point = scale(qp), qp.origin() if start is None else start
        iterate = cold = barrier.centered(scaled, scaled.from_point(qp, qp.origin()), 1.0)
        active = jnp.zeros_like(scaled.present)
        if start is not None:
            at = scaled.from_point(qp, start)
            iterate, active = barrier.centered(scaled, at, _WARM_MARGIN), at.z > 0
        return Work(qp, scaled, cold, tol), State(
            iterate=iterate,
            active=active,
            schedule=Schedule.first(qp.q, is_warm=start is not None),
            latest=point,
            best=point,
            best_residual=jnp.full((), jnp.inf, qp.q.dtype),
            certificate=no_certificate(qp),
            has_ray=jnp.bool_(False),
            step_size=jnp.zeros((), qp.q.dtype),
            status=jnp.int32(RUNNING),
        )

    def step(self, work: Work, state: State) -> State:
        # Once a ray is found, only a feasible point is missing: drop q and start again.
        q, scaled_q = together((work.qp.q * ~state.has_ray, work.scaled.q * ~state.has_ray))
        qp, scaled, old = work.qp.replace(q=q), work.scaled.replace(q=scaled_q), state.iterate
        errors = barrier.measure(scaled, old)
        errors, schedule = together((errors, state.schedule.before_step(errors)))
        is_fresh, is_polish = schedule.is_fresh, schedule.is_polish
        target = barrier.newton_target(
            scaled, old, errors, schedule.damping, is_fresh, polish=(is_polish, state.active)
        )
        moved, size = barrier.advance(scaled, old, target, errors, is_fresh)
        at, moved = together((Pair(*select(is_polish, target, moved)[:2]), moved))

        # A row looks active when its slack shrinks faster than its multiplier (Tapia's indicator).
        closes = target.z * old.s > target.s * old.z
        active = jnp.where(is_polish, _mend(scaled, at, state.active, errors), closes)
        changes, total = fold([(active != state.active) & scaled.has_slack, target])
        is_finite = jnp.isfinite(total)

        point, claim = scaled.to_point(qp, at), scaled.certificate(qp, at.z, target.x - old.x)
        residual, finds_ray = kkt_residual(qp, point, lean=True), proves_unbounded(qp, claim)
        is_solved = is_polish & (residual <= work.tol)
        is_best = is_solved | (residual < state.best_residual)
        schedule, is_cramped = schedule.after_step(
            errors,
            size,
            is_finite=is_finite,
            has_new_guess=(changes > 0) & (is_fresh | (residual < 1)),
            has_improved=residual < state.best_residual / 2,
            has_answer=state.best_residual <= work.tol,
        )
        schedule = select(finds_ray, Schedule.first(qp.q), schedule)
        status = first_status(
            (is_solved, Status.SUCCESS),
            (proves_infeasible(qp, claim), Status.INFEASIBLE),
            (schedule.is_exhausted, Status.STALLED),
        )
        best_residual = jnp.where(is_best, residual, state.best_residual)
        scalars: dict[str, Any] = dict(
            schedule=schedule,
            best_residual=jnp.where(finds_ray, jnp.inf, best_residual),
            has_ray=state.has_ray | finds_ray,
            step_size=jnp.where(is_polish, 1, size),
            status=status,
        )
        scalars, is_best, restarts = together((scalars, is_best, finds_ray | is_cramped))
        anew = barrier.widened(scaled, work.cold, scalars["schedule"].room)
        ray = jnp.where(state.has_ray, state.certificate.direction, claim.direction)
        vectors: dict[str, Any] = dict(
            iterate=select(restarts, anew, select(is_finite & ~is_polish, moved, old)),
            active=active,
            latest=select(is_finite, point, state.latest),
            best=select(is_best, point, state.best),
            certificate=claim._replace(direction=ray),
        )
        return State(**scalars, **together(vectors))

    def point(self, work: Work, state: State) -> Point:
        return state.latest

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        mu = barrier.measure(work.scaled, state.iterate).mu / work.scaled.units.objective
        return {"step_size": state.step_size, "mu": mu}

    def finish(self, work: Work, state: State) -> Answer:
        # A ray comes with the feasible point of the second search, or is no claim at all.
        has_proof = state.has_ray & (state.best_residual <= work.tol)
        ray = jnp.where(has_proof, state.certificate.direction, 0)
        is_empty = state.status == Status.INFEASIBLE
        claim = select(is_empty, state.certificate, no_certificate(work.qp))
        return Answer(state.best, claim._replace(direction=ray))


def _mend(qp: Scaled, at: Pair, active: jax.Array, errors: Errors) -> jax.Array:
    """Release the rows whose multiplier came out negative, and hold those that are violated."""
    noise = ROUNDINGS * epsilon(at.x)
    is_violated = qp.times(at.x) - qp.d > noise * errors.primal_size
    return jnp.where(active, at.z >= -noise * errors.dual_size, is_violated)
