"""The primal active-set method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import PyTree
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.qp import newton
from jaxgp.qp.checks.certificates import proves_infeasible, without_noise
from jaxgp.qp.checks.residual import ROUNDINGS, default_tolerance, kkt_residual, quotient
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.scaled import Pair, Scaled, scale
from jaxgp.qp.solvers.base import Answer, QPSolver
from jaxgp.xla import control

_STEPS_PER_ROW = 10
_SOLVES = 4
# The regularization, as a power of epsilon. Less curvature than this counts as none.
_FLAT_POWER = 0.65
# Steps that only refine the minimum on the last working set, before giving up.
_PATIENCE = 3
# The scaled problem's point is taken to be at least this long.
_LEAST_LENGTH = 1e-2


class Work(NamedTuple):
    """The problem as given and as scaled, and the weights that would prove it infeasible."""

    qp: QP
    scaled: Scaled
    weights: jax.Array
    tol: jax.Array


class State(NamedTuple):
    """A point with the multipliers of its working set, and the step that led there."""

    at: Pair
    working: jax.Array
    direction: jax.Array
    step_size: jax.Array
    idle: jax.Array
    status: jax.Array


class ActiveSet(QPSolver):
    """The primal active-set method (Nocedal and Wright, Numerical Optimization, section 16.5).

    From a feasible point, `p` minimizes `p'Pp/2 + (Px + q)'p` with the working set held tight, and
    `x⁺ = x + αp` with the longest feasible `α` up to 1. A row that blocks joins the working set.
    After a full step, the row with the most negative multiplier leaves it. Where the objective
    falls with no curvature, the step follows that edge, as the simplex method does. After a step
    of length zero, rows are chosen by least index (Bland's rule), so it cannot cycle.

    Every iterate is feasible: a start that is not is first moved to the set, by minimizing the sum
    of the violations in the same way. The history has `direction`, and `working_set` for the rows
    of `G`. A step costs one LU factorization, so it suits small problems.

    Examples:
        >>> solution = jaxgp.solve_qp(
        ...     jnp.eye(2), [-1.0, -2.0], [[1.0, 1.0]], [1.0], solver=jaxgp.ActiveSet()
        ... )
        >>> print(abs(solution.x).round(9), solution.multipliers.ineq.round(9))
        [0. 1.] [1.]
    """

    def default_max_steps(self, qp: QP) -> int:
        return _STEPS_PER_ROW * (3 * len(qp.q) + len(qp.h) + len(qp.b))

    def init(
        self, qp: QP, prepared: PyTree, start: Point | None, tol: jax.Array
    ) -> tuple[Work, State]:
        scaled = scale(qp)
        at = scaled.from_point(qp, qp.origin() if start is None else start)
        state, signs = _find_feasible(scaled, at, self.default_max_steps(qp))
        work = Work(qp, scaled, without_noise(state.at.z + signs), tol)
        return work, state._replace(
            at=Pair(state.at.x, jnp.zeros_like(at.z)),
            direction=jnp.zeros_like(at.x),
            step_size=jnp.zeros_like(state.step_size),
            idle=jnp.int32(0),
            # Rounding can leave a violation that proves nothing, and the method can go on from it.
            status=first_status((_is_contradiction(work), Status.INFEASIBLE)),
        )

    def step(self, work: Work, state: State) -> State:
        state = _move(work.scaled, state, jnp.zeros_like(state.at.z))
        is_solved = kkt_residual(work.qp, self.point(work, state)) <= work.tol
        is_solved &= state.step_size > 0
        return state._replace(
            status=first_status((is_solved, Status.SUCCESS), otherwise=state.status)
        )

    def point(self, work: Work, state: State) -> Point:
        return work.scaled.to_point(work.qp, state.at)

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        scaled = work.scaled
        return {
            "step_size": state.step_size,
            "direction": state.direction * scaled.units.x,
            "working_set": state.working[scaled.equalities : len(scaled.general)],
        }

    def finish(self, work: Work, state: State) -> Answer:
        claim = work.scaled.certificate(work.qp, work.weights, state.direction)
        return Answer(self.point(work, state), claim)


def _is_contradiction(work: Work) -> jax.Array:
    claim = work.scaled.certificate(work.qp, work.weights, jnp.zeros_like(work.qp.q))
    return proves_infeasible(work.qp, claim)


def _noise(qp: Scaled, x: jax.Array) -> jax.Array:
    """The slack or violation of each row that counts as none."""
    share = max(default_tolerance(x.dtype) / 1000, ROUNDINGS * epsilon(x))
    return share * (jnp.maximum(largest(x), _LEAST_LENGTH) + jnp.abs(qp.d))


def _solve_on(qp: Scaled, working: jax.Array, x: jax.Array) -> tuple[Pair, Pair]:
    """The step to the minimum on the working set, and the last proximal part of that step."""
    softness = jnp.where(working, jnp.zeros_like(qp.d), jnp.inf)
    factored = newton.factor(qp, softness, jnp.ones((), x.dtype), epsilon(x) ** _FLAT_POWER)
    right = Pair(-qp.bend(x) - qp.q, (qp.d - qp.times(x)) * working)
    return newton.refine(qp, factored, softness, right, _SOLVES)


def _move(qp: Scaled, state: State, signs: jax.Array) -> State:
    """One iteration. A row with a sign is violated on that side, and blocks when it is reached."""
    x, working = state.at.x, state.working
    (p, z), last = _solve_on(qp, working, x)
    gradient = qp.bend(x) + qp.q
    rounding = ROUNDINGS * epsilon(x) * (largest(qp.q) + largest(z) + (not qp.linear) * largest(x))
    # The proximal steps die out unless the objective falls along them with no curvature.
    is_edge = (2 * _SOLVES * largest(last.x) > largest(p)) & (
        epsilon(x) ** _FLAT_POWER * largest(last.x) > rounding
    )
    edge = quotient(last.x, largest(last.x))
    curvature = edge @ qp.bend(edge)
    is_flat = curvature <= ROUNDINGS * epsilon(x) * (jnp.abs(edge) @ jnp.abs(qp.P) @ jnp.abs(edge))
    p = jnp.where(is_edge, edge, p)
    longest = jnp.where(is_edge, jnp.where(is_flat, jnp.inf, -(gradient @ edge) / curvature), 1)

    side = jnp.where(signs == 0, 1, -signs)
    slack, rate, noise = side * (qp.d - qp.times(x)), side * qp.times(p), _noise(qp, x)
    least_rate = jnp.where(is_edge, 0, noise) + epsilon(x) ** 0.75 * largest(p)
    blocks = qp.present & ~working & (rate > least_rate)
    ratios = jnp.where(blocks, jnp.where(slack > noise, slack, 0) / rate, jnp.inf)
    ratios = jnp.append(ratios, longest)
    blocker, rows = jnp.argmin(ratios), jnp.arange(len(z))
    size, is_full = ratios[blocker], (blocker == len(z)) & ~is_edge

    can_leave = is_full & working & qp.has_slack & (z < -rounding)
    was_stuck = (state.step_size == 0) & state.direction.any()
    order = jnp.where(was_stuck, rows.astype(z.dtype), z * qp.multiplier_units())
    leaver = jnp.argmin(jnp.append(jnp.where(can_leave, order, jnp.inf), jnp.finfo(z.dtype).max))
    idle = jnp.where(is_full & ~can_leave.any(), state.idle + 1, 0)
    status = first_status(
        (size == jnp.inf, Status.UNBOUNDED), ((idle > _PATIENCE) | jnp.isnan(size), Status.STALLED)
    )
    size = jnp.where(jnp.isfinite(size), size, 0)
    working = (working | (rows == blocker)) & (rows != leaver)
    return State(Pair(x + size * p, z * is_full), working, p, size, idle, status)


def _find_feasible(qp: Scaled, at: Pair, max_steps: int) -> tuple[State, jax.Array]:
    """Minimize the sum of the violations. Also return the sign of each violation that is left."""
    flat = qp.replace(linear=True, q=jnp.zeros_like(qp.q))
    # A warm start's working set is made tight again by the shortest move.
    working = qp.present & (qp.is_equality | (at.z > 0))
    x = at.x + _solve_on(flat, working, at.x)[0].x
    working &= jnp.abs(qp.times(x) - qp.d) <= _noise(qp, x)

    def violated(state: State) -> jax.Array:
        excess = qp.times(state.at.x) - qp.d
        is_off = jnp.where(qp.is_equality, jnp.abs(excess), excess) > _noise(qp, state.at.x)
        return jnp.sign(excess) * (is_off & qp.present & ~state.working)

    def step(carry: tuple[State, jax.Array, jax.Array]) -> tuple[State, jax.Array, jax.Array]:
        state, signs, count = carry
        state = _move(flat.replace(q=qp.combine(signs)), state, signs)
        left = violated(state)
        # An equality that is met by chance must stay met.
        working = state.working | (qp.is_equality & qp.present & (left == 0))
        return state._replace(working=working), left, count + 1

    def running(carry: tuple[State, jax.Array, jax.Array]) -> jax.Array:
        state, signs, count = carry
        return signs.any() & (state.status == RUNNING) & (state.idle == 0) & (count < max_steps)

    zero = jnp.int32(0)
    state = State(Pair(x, 0 * at.z), working, 0 * x, jnp.zeros((), x.dtype), zero, zero + RUNNING)
    return control.while_loop(running, step, (state, violated(state), zero))[:2]
