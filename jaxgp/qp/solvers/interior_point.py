"""The primal-dual interior-point method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.linalg import epsilon
from jaxgp.core.module import PyTree, select
from jaxgp.core.solution import Certificate
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.qp import barrier
from jaxgp.qp.barrier import Errors, Iterate, K
from jaxgp.qp.certificates import no_certificate, proves_infeasible, proves_unbounded
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.reductions import fold
from jaxgp.qp.residual import kkt_residual
from jaxgp.qp.scaled import Pair, Scaled, scale
from jaxgp.qp.solvers.base import Answer, QPSolver

_MAX_STEPS = 200
# Guesses of the active set in a row, before the barrier steps go on.
_POLISH_ROUNDS = int(K("ROUNDS", 3))
_WARM_ROUNDS = 6
# The first polish is due at this power of epsilon, and each later one at a fraction of the last.
_POLISH_POWER = K("DUE", 0.45)
_POLISH_AGAIN = 1 / K("AGAIN", 30)
# Steps without progress before giving up. They count threefold once an answer is good enough.
_PATIENCE = 30
# How far inside its boundary a warm start is pushed, if its active set leads nowhere.
_WARM_MARGIN = 0.1


class Work(NamedTuple):
    """The problem as given and as scaled, and the cold start."""

    qp: QP
    scaled: Scaled
    cold: Iterate
    tol: jax.Array


class Search(NamedTuple):
    """How the search for one objective's minimum is going.

    Attributes:
        is_fresh: Whether no barrier step has been taken.
        rounds: The guesses of the active set that are left to try now.
        due: The error at which the next polish begins.
        least_error: The least error, by norms, of a barrier iterate.
        least_residual: The residual of the best point.
        idle: The steps since either of those two fell.
    """

    is_fresh: jax.Array
    rounds: jax.Array
    due: jax.Array
    least_error: jax.Array
    least_residual: jax.Array
    idle: jax.Array


class State(NamedTuple):
    """The barrier's iterate, the guess of the active set, and the latest and best points."""

    iterate: Iterate
    active: jax.Array
    search: Search
    regularization: jax.Array
    latest: Point
    best: Point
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
        active, search = jnp.zeros_like(scaled.present), _new_search(qp)
        if start is not None:
            at = scaled.from_point(qp, start)
            iterate = barrier.centered(scaled, at, _WARM_MARGIN)
            active, search = at.z > 0, search._replace(rounds=jnp.int32(_WARM_ROUNDS))
        return Work(qp, scaled, cold, tol), State(
            iterate=iterate,
            active=active,
            search=search,
            regularization=jnp.asarray(barrier.least_regularization(qp.q), qp.q.dtype),
            latest=point,
            best=point,
            certificate=no_certificate(qp),
            has_ray=jnp.bool_(False),
            step_size=jnp.zeros((), qp.q.dtype),
            status=jnp.int32(RUNNING),
        )

    def step(self, work: Work, state: State) -> State:
        # Once a ray is found, only a feasible point is missing: drop q and start again.
        qp = work.qp.replace(q=work.qp.q * ~state.has_ray)
        scaled = work.scaled.replace(q=work.scaled.q * ~state.has_ray)
        old, search = state.iterate, state.search
        errors = barrier.measure(scaled, old)
        error = jnp.maximum(errors.infeasibility, errors.mu / errors.primal_size / errors.dual_size)
        is_due = ~search.is_fresh & (error < search.due)
        rounds = jnp.where(is_due, _POLISH_ROUNDS, search.rounds)
        is_polish = rounds > 0

        target = barrier.newton_target(
            scaled,
            old,
            errors,
            state.regularization * jnp.where(is_polish, K("PREG", 1e3), 1),
            is_affine=search.is_fresh,
            is_polish=is_polish,
            active=state.active,
        )
        moved, size = barrier.advance(scaled, old, target, errors, search.is_fresh)
        at = Pair(*select(is_polish, target, moved)[:2])
        shrinks = target.z * old.s > target.s * old.z
        active = jnp.where(is_polish, _mend(scaled, at, state.active, errors), shrinks)
        changes, total = fold([(active != state.active) & scaled.has_slack, target])
        is_finite = jnp.isfinite(total)

        point = scaled.to_point(qp, at)
        residual = kkt_residual(qp, point)
        claim = scaled.certificate(qp, at.z, target.x - old.x)
        is_solved = is_polish & (residual <= work.tol)
        is_best = is_solved | (residual < search.least_residual)
        is_closer = (error < 0.9 * search.least_error) & (error > epsilon(error) ** 1.5)
        idle = jnp.where(is_closer | (residual < search.least_residual / 2), 0, search.idle + 1)
        is_lagging = (
            (
                errors.infeasibility
                > 1e3
                * jnp.maximum(errors.mu / errors.primal_size / errors.dual_size, epsilon(error))
            )
            & (size > 0.5)
            & (state.regularization > K("RMIN", 1) * epsilon(error))
            & ~is_polish
        )
        is_moved = is_finite & ~is_polish
        search = Search(
            is_fresh=search.is_fresh & ~is_moved,
            rounds=jnp.where(is_polish & (changes > 0), rounds - 1, 0),
            due=jnp.where(is_due, error * _POLISH_AGAIN, search.due),
            least_error=jnp.where(is_closer, error, search.least_error),
            least_residual=jnp.where(is_best, residual, search.least_residual),
            idle=jnp.where(search.least_residual <= work.tol, search.idle + 3, idle),
        )
        status = first_status(
            (is_solved, Status.SUCCESS),
            (proves_infeasible(qp, claim), Status.INFEASIBLE),
            (search.idle >= _PATIENCE, Status.STALLED),
        )
        if K("DEBUG", 0):
            jax.debug.print(
                "mu {:.1e} X {:.1e} Z {:.1e} rp {:.1e} rd {:.1e} pol {} ch {} a {:.2g} res {:.1e}",
                *errors[:5],
                is_polish,
                changes,
                size,
                residual,
            )
        finds_ray = proves_unbounded(qp, claim)
        ray = jnp.where(state.has_ray, state.certificate.direction, claim.direction * finds_ray)
        return State(
            iterate=select(finds_ray, work.cold, select(is_moved, moved, old)),
            active=active,
            search=select(finds_ray, _new_search(qp), search),
            regularization=state.regularization
            * jnp.where(is_finite, jnp.where(is_lagging, 0.1, 1), 10),
            latest=select(is_finite, point, state.latest),
            best=select(is_best, point, state.best),
            certificate=claim._replace(direction=ray),
            has_ray=state.has_ray | finds_ray,
            step_size=jnp.where(is_polish, 1, size),
            status=status,
        )

    def point(self, work: Work, state: State) -> Point:
        return state.latest

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        mu = barrier.measure(work.scaled, state.iterate).mu / work.scaled.units.objective
        return {"step_size": state.step_size, "mu": mu}

    def finish(self, work: Work, state: State) -> Answer:
        return Answer(state.best, state.certificate)


def _new_search(qp: QP) -> Search:
    due, never = (jnp.asarray(v, qp.q.dtype) for v in (epsilon(qp.q) ** _POLISH_POWER, jnp.inf))
    return Search(jnp.bool_(True), jnp.int32(0), due, never, never, jnp.int32(0))


def _mend(qp: Scaled, at: Pair, active: jax.Array, errors: Errors) -> jax.Array:
    """Release the rows whose multiplier came out negative, and hold those that are violated."""
    noise = 100 * epsilon(at.x)
    is_violated = qp.times(at.x) - qp.d > noise * errors.primal_size
    return jnp.where(active, at.z >= -noise * errors.dual_size, is_violated)
