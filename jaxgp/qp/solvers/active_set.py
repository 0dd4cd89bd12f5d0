"""The primal active-set method."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.constraints.rows import ratio_test
from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import PyTree
from jaxgp.qp import newton
from jaxgp.qp.checks.residual import ROUNDINGS, default_tolerance
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.scaled import Pair, Scaled, scale
from jaxgp.qp.solvers.base import Proposal, QPSolver
from jaxgp.xla import control

# A row seldom enters the working set more than two or three times.
_STEPS_PER_ROW = 10
# Enough proximal steps to tell those that die out from those that do not.
_SOLVES = 4
# The regularization, as a power of epsilon. Less curvature than this counts as none.
_FLAT_POWER = 0.65
# The scaled problem's point is taken to be at least this long.
_LEAST_LENGTH = 1e-2


class Work(NamedTuple):
    """The scaled problem, and the weights that would prove it infeasible."""

    problem: Scaled
    weights: jax.Array


class State(NamedTuple):
    """A point with the multipliers of its working set, and the step that led there."""

    at: Pair
    working: jax.Array
    direction: jax.Array
    step_size: jax.Array
    is_minimum: jax.Array
    is_stuck: jax.Array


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

    seeks_start: ClassVar[bool] = True

    def default_max_steps(self, qp: QP) -> int:
        return _STEPS_PER_ROW * (3 * len(qp.q) + len(qp.h) + len(qp.b))

    def init(
        self, qp: QP, prepared: PyTree, start: Point | None, tol: jax.Array
    ) -> tuple[Work, State]:
        scaled = scale(qp)
        at = scaled.from_point(qp, qp.origin() if start is None else start)
        state, signs = _find_feasible(scaled, at, self.default_max_steps(qp))
        # Rounding can leave a violation that proves nothing, and the method can go on from it.
        return Work(scaled, state.at.z + signs), _at_rest(state.at.x, state.working)

    def step(self, work: Work, state: State) -> State:
        return _move(work.problem, state, jnp.zeros_like(state.at.z))

    def propose(self, qp: QP, work: Work, state: State) -> Proposal:
        return Proposal(
            work.problem.to_point(qp, state.at),
            work.problem.certificate(qp, work.weights, state.direction),
            is_clean=state.step_size > 0,
            has_progressed=~state.is_minimum,
            is_stuck=state.is_stuck,
        )

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        scaled = work.problem
        return {
            "step_size": state.step_size,
            "direction": state.direction * scaled.units.x,
            "working_set": state.working[scaled.equalities : len(scaled.general)],
        }


def _at_rest(x: jax.Array, working: jax.Array) -> State:
    at, no = Pair(x, jnp.zeros(len(working), x.dtype)), jnp.bool_(False)
    return State(at, working, jnp.zeros_like(x), jnp.zeros((), x.dtype), no, no)


def _noise(qp: Scaled, x: jax.Array) -> jax.Array:
    """The slack or violation of each row that counts as none."""
    share = max(default_tolerance(x.dtype) / 1000, ROUNDINGS * epsilon(x))
    return share * (jnp.maximum(largest(x), _LEAST_LENGTH) + jnp.abs(qp.d))


def _solve_on(qp: Scaled, working: jax.Array, x: jax.Array) -> tuple[Pair, Pair]:
    """The step to the minimum on the working set, and the last proximal part of that step."""
    softness = jnp.where(working, jnp.zeros_like(qp.d), jnp.inf)
    factored = newton.factor(qp, softness, jnp.ones((), x.dtype), epsilon(x) ** _FLAT_POWER)
    right = Pair(-qp.times_P(x) - qp.q, (qp.d - qp.times(x)) * working)
    return factored.refine(softness, right, _SOLVES)


def _move(qp: Scaled, state: State, signs: jax.Array) -> State:
    """One iteration. A row with a sign is violated on that side, and blocks when it is reached."""
    x, working = state.at.x, state.working
    (p, z), last = _solve_on(qp, working, x)
    gradient = qp.times_P(x) + qp.q
    rounding = ROUNDINGS * epsilon(x) * (largest(qp.q) + largest(z) + (not qp.linear) * largest(x))
    # The proximal steps die out unless the objective falls along them with no curvature.
    is_edge = (2 * _SOLVES * largest(last.x) > largest(p)) & (
        epsilon(x) ** _FLAT_POWER * largest(last.x) > rounding
    )
    edge = quotient(last.x, largest(last.x))
    curvature = edge @ qp.times_P(edge)
    is_flat = curvature <= ROUNDINGS * epsilon(x) * (jnp.abs(edge) @ jnp.abs(qp.P) @ jnp.abs(edge))
    p = jnp.where(is_edge, edge, p)
    longest = jnp.where(is_edge, jnp.where(is_flat, jnp.inf, -(gradient @ edge) / curvature), 1)

    side = jnp.where(signs == 0, 1, -signs)
    slack, rate, noise = side * (qp.d - qp.times(x)), side * qp.times(p), _noise(qp, x)
    least_rate = jnp.where(is_edge, 0, noise) + epsilon(x) ** 0.75 * largest(p)
    blocks = qp.present & ~working & (rate > least_rate)
    room, blocker = ratio_test(jnp.where(slack > noise, slack, 0), rate, blocks)
    size, is_full = jnp.minimum(room, longest), (room > longest) & ~is_edge
    rows = jnp.arange(len(z))

    can_leave = is_full & working & qp.has_slack & (z < -rounding)
    was_stuck = (state.step_size == 0) & state.direction.any()
    order = jnp.where(was_stuck, rows.astype(z.dtype), z * qp.multiplier_units())
    leaver = jnp.argmin(jnp.append(jnp.where(can_leave, order, jnp.inf), jnp.finfo(z.dtype).max))
    working = (working | (blocker & (room <= longest))) & (rows != leaver)
    size, is_stuck = jnp.where(jnp.isfinite(size), size, 0), ~jnp.isfinite(size)
    at = Pair(x + size * p, z * is_full)
    return State(at, working, p, size, is_full & ~can_leave.any(), is_stuck)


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
        return signs.any() & ~state.is_stuck & ~state.is_minimum & (count < max_steps)

    state = _at_rest(x, working)
    return control.while_loop(running, step, (state, violated(state), jnp.int32(0)))[:2]
