"""The primal-dual interior-point method."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import PyTree, select
from jaxgp.linalg.reductions import fold
from jaxgp.qp.checks.residual import ROUNDINGS, default_tolerance
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.scaled import Pair, Scaled, scale
from jaxgp.qp.solvers.base import Proposal, QPSolver
from jaxgp.qp.solvers.interior_point import predictor_corrector as barrier
from jaxgp.qp.solvers.interior_point.conic import Conic
from jaxgp.qp.solvers.interior_point.predictor_corrector import Errors, Iterate
from jaxgp.qp.solvers.interior_point.schedule import Schedule
from jaxgp.xla import control

# Several times what the hardest public problems take.
_MAX_STEPS = 250
# How far inside its boundary a warm start is pushed, in case its active set leads nowhere.
_WARM_MARGIN = 0.1
# A polish that has converged leaves far less than this share of the default tolerance.
_POLISHED_SHARE = 0.1


class Work(NamedTuple):
    """The scaled problem, and the cold start."""

    problem: Scaled
    cold: Iterate


class State(NamedTuple):
    """The barrier's iterate, the guess of the active set, and where the last step led."""

    iterate: Iterate
    active: jax.Array
    schedule: Schedule
    at: Pair
    direction: jax.Array
    step_size: jax.Array
    is_polished: jax.Array
    is_passing: jax.Array


class InteriorPoint(QPSolver):
    """Mehrotra's predictor-corrector method, for large, singular or degenerate problems.

    With slacks `s = h - Gx`, each step is Newton's on the optimality conditions with
    `s·ineq = σ·mu`, where `mu` is the mean of those products and `σ` comes from a predictor. The
    problem is scaled, and each linear system has a proximal term and is refined, as in PIQP
    (Schwan, Jiang, Kuhn and Jones, 2023). Near the end it guesses the active set and solves on it,
    so that the other multipliers are exactly zero. A warm start begins with that guess.

    With cones in `within`, the steps are those of a homogeneous embedding, as in Clarabel (Goulart
    and Chen, 2024), and the last few are Newton's on the projections onto the cones.

    Its history has `mu`. A step costs one LU factorization, of order at most `2n` plus the number
    of equalities, or 128. With sparse matrices it costs one sparse `LDL'`.

    Examples:
        >>> solution = jaxgp.solve_lp(
        ...     [-1.0, -2.0], [[1.0, 1.0]], [1.0], lb=0.0, solver=jaxgp.InteriorPoint()
        ... )
        >>> print(solution.x.round(9), solution.multipliers.ineq.round(9))
        [0. 1.] [2.]
    """

    dense_only: ClassVar[bool] = False

    def suited_to(self, qp: QP) -> QPSolver:
        if not qp.within.are_cones:
            raise ValueError(
                "solver=InteriorPoint() takes only SecondOrderCone, PSDCone, ExponentialCone and "
                "PowerCone in within. For another set, use PrimalDual(), or pass no solver."
            )
        return Conic() if qp.within else self

    def default_max_steps(self, qp: QP) -> int:
        return _MAX_STEPS

    def init(
        self, qp: QP, prepared: PyTree, start: Point | None, tol: jax.Array
    ) -> tuple[Work, State]:
        scaled = scale(qp)
        at = scaled.from_point(qp, qp.origin())
        iterate = cold = barrier.centered(scaled, at, 1.0)
        if start is not None:
            at = scaled.from_point(qp, start)
            iterate = barrier.centered(scaled, at, _WARM_MARGIN)
        schedule, zero = Schedule.first(qp.q, is_warm=start is not None), jnp.zeros_like(tol)
        flags = jnp.bool_(False), jnp.bool_(False)
        state = State(iterate, at.z > 0, schedule, at, jnp.zeros_like(at.x), zero, *flags)
        return Work(scaled, cold), state

    def step(self, work: Work, state: State) -> State:
        qp, old = work.problem, state.iterate
        errors = barrier.measure(qp, old)
        schedule = state.schedule.before_step(errors)
        polish = schedule.is_polish, state.active
        target = barrier.newton_target(
            qp, old, errors, schedule.damping, schedule.is_fresh, polish=polish
        )
        moved, size = barrier.advance(qp, old, target, errors, schedule.is_fresh)
        active, changes, is_finite = _guess_active(qp, old, target, errors, *polish)
        after, is_cramped = schedule.after_step(errors, size, is_finite, changes)

        iterate = select(is_finite & ~schedule.is_polish, moved, old)
        reached = Pair(*select(schedule.is_polish, target, moved)[:2])
        is_passing = after.is_on_its_way(errors, size) & ~schedule.is_polish
        return State(
            iterate=select(is_cramped, barrier.widened(qp, work.cold, after.room), iterate),
            active=active,
            schedule=after,
            at=select(is_finite, reached, state.at),
            direction=target.x - old.x,
            step_size=jnp.where(schedule.is_polish, 1, size),
            is_polished=schedule.is_polish & is_finite,
            is_passing=is_passing,
        )

    def propose(self, qp: QP, work: Work, state: State) -> Proposal:
        held = state.active & work.problem.has_slack & state.is_polished
        sides = work.problem.bound_part(held.astype(qp.q.dtype))
        return Proposal(
            qp.onto_bounds(work.problem.to_point(qp, state.at), sides),
            work.problem.certificate(qp, state.at.z, state.direction),
            is_clean=state.is_polished,
            has_progressed=state.schedule.is_closer,
            is_passing=state.is_passing,
        )

    def aim(self, tol: jax.Array) -> jax.Array:
        # On nearly dependent rows a polish can stop short, and only just pass with x far off.
        return jnp.clip(_POLISHED_SHARE * default_tolerance(tol.dtype), _POLISHED_SHARE * tol, tol)

    def ends_on_face(self, is_clean: jax.Array) -> jax.Array | bool:
        return is_clean

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        mu = barrier.measure(work.problem, state.iterate).mu / work.problem.units.objective
        return {"step_size": state.step_size, "mu": mu}


def _guess_active(
    qp: Scaled, old: Iterate, target: Iterate, errors: Errors, is_polish: jax.Array, held: jax.Array
) -> tuple[jax.Array, ...]:
    """A row looks active when its slack shrinks faster than its multiplier (Tapia's indicator).

    A polish instead releases rows whose multiplier came out negative, and holds violated ones.
    Also tell in how many rows the guess is new, and whether the target is finite.
    """
    noise = ROUNDINGS * epsilon(target.x)

    def mended() -> jax.Array:
        is_violated = qp.times(target.x) - qp.d > noise * errors.primal_size
        return jnp.where(held, target.z >= -noise * errors.dual_size, is_violated)

    active = control.cond(is_polish, mended, lambda: target.z * old.s > target.s * old.z)
    changes, total = fold([(active != held) & qp.has_slack, target])
    return active, changes, jnp.isfinite(total)
