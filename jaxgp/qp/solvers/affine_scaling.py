"""Dikin's affine-scaling method for LPs."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.inputs import require_range
from jaxgp.core.module import PyTree, select
from jaxgp.qp import newton
from jaxgp.qp.checks.certificates import farkas_certificate, proves_infeasible
from jaxgp.qp.checks.residual import ROUNDINGS
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.scaled import Pair, Scaled, scale
from jaxgp.qp.solvers.base import Proposal, QPSolver
from jaxgp.qp.solvers.interior_point.predictor_corrector import least_regularization
from jaxgp.xla import control

# Each step cuts the gap by a constant factor, so these limits cover every digit several times.
_MAX_STEPS = 500
_MAX_START_STEPS = 150
# One solve, and two refinements that remove the regularization.
_SOLVES = 3
# A slack that the search leaves below this power of epsilon has no room to be positive.
_PINNED_POWER = 0.65
# The longest fraction of the way to the boundary that converges on every LP.
_SAFE_FRACTION = 2 / 3


class Interior(NamedTuple):
    """A point with positive slacks, and the size of the slacks that matter there.

    A `pinned` row is tight at every feasible point, and counts as an equality. If the set is
    empty, `weights` add its rows up to a contradiction.
    """

    x: jax.Array
    s: jax.Array
    nearness: jax.Array
    weights: jax.Array
    pinned: jax.Array
    is_over: jax.Array
    steps: jax.Array


class Work(NamedTuple):
    """The scaled problem, the first point, and weights that make `0 <= 0`."""

    problem: Scaled
    first: Interior
    pinning: jax.Array


class State(NamedTuple):
    """A point with its multipliers' estimate and its slacks, the way `ahead`, and the last step."""

    at: Pair
    s: jax.Array
    ahead: jax.Array
    closing: jax.Array
    direction: jax.Array
    step_size: jax.Array
    is_stuck: jax.Array


class AffineScaling(QPSolver):
    """Affine scaling for LPs: scaled projection with the metric `X⁻²` (Dikin, 1967).

    For `min c'x` with `Ax = b` and `x >= 0`, it takes `λ = (AX²A')⁻¹AX²c` and
    `x⁺ = x - αX²(c - A'λ)`, where `X = diag(x)`. In any other form, `X` holds the slacks of all
    the inequalities and bounds. Every iterate is strictly inside the set, if any point is. A start
    that is not is first moved there by the same kind of step. The history has `direction`.

    Attributes:
        fraction: How much of the way to the boundary a step goes. Up to 2/3, the method converges
            on degenerate problems too.

    Examples:
        >>> solution = jaxgp.solve_lp(
        ...     [-1.0, -2.0], A=[[1.0, 1.0]], b=[1.0], lb=0.0, solver=jaxgp.AffineScaling()
        ... )
        >>> print(solution.x.round(6), bool(solution.x.min() > 0))
        [0. 1.] True
    """

    fraction: ArrayLike = _SAFE_FRACTION

    linear_only: ClassVar[bool] = True
    seeks_start: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_range("AffineScaling", "fraction", self.fraction, above=0, below=1)

    def default_max_steps(self, qp: QP) -> int:
        return _MAX_STEPS

    def init(
        self, qp: QP, prepared: PyTree, start: Point | None, tol: jax.Array
    ) -> tuple[Work, State]:
        scaled = scale(qp)
        x = scaled.from_point(qp, qp.origin() if start is None else start).x
        first = _find_interior(qp, scaled, x, is_given=start is not None)
        _, pinning = _project(scaled, first.s, first.nearness, Pair(0 * x, -first.s * first.pinned))
        pinning = jnp.where(first.pinned | scaled.is_equality, pinning, 0)
        work, one = Work(scaled, first, pinning), jnp.ones_like(tol)
        estimate = _estimate(work, first.x, first.s * ~first.pinned, one)
        return work, State(*estimate, 0 * x, 0 * one, jnp.bool_(False))

    def step(self, work: Work, state: State) -> State:
        qp, (x, z) = work.problem, state.at
        size = jnp.asarray(self.fraction, x.dtype) / jnp.max(state.closing, initial=0)
        x += size * state.ahead
        slack, is_open = qp.d - qp.times(x), qp.has_slack & ~work.first.pinned
        nearness = quotient(largest(state.closing), largest(z * is_open))
        estimate = _estimate(work, x, jnp.where(is_open, slack, state.s), nearness)
        # A step is refused when nothing blocks it, or when rounding would put it on the boundary.
        is_stuck = jnp.any(is_open & (slack <= 0)) | ~jnp.isfinite(x.sum())
        stay = state._replace(step_size=0 * state.step_size, is_stuck=is_stuck)
        return select(is_stuck, stay, State(*estimate, state.ahead, size, is_stuck))

    def propose(self, qp: QP, work: Work, state: State) -> Proposal:
        return Proposal(
            work.problem.to_point(qp, state.at),
            work.problem.certificate(qp, work.first.weights, state.ahead),
            is_stuck=state.is_stuck,
        )

    def ends_on_face(self, is_clean: jax.Array) -> jax.Array | bool:
        return False

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        units = work.problem.units
        direction = state.direction * units.x / units.objective
        return {"step_size": state.step_size * units.objective, "direction": direction}


def _estimate(
    work: Work, x: jax.Array, s: jax.Array, nearness: jax.Array
) -> tuple[Pair, jax.Array, jax.Array, jax.Array]:
    """The point with its multipliers, `s`, the direction, and the share of `s` that it closes."""
    qp, first, pinning = work
    dx, z = _project(qp, s, nearness, Pair(-qp.q, jnp.zeros_like(s)))
    return Pair(x, _with_right_signs(z, first.pinned, pinning)), s, dx, s * z * qp.has_slack


def _project(qp: Scaled, s: jax.Array, nearness: jax.Array, right: Pair) -> Pair:
    """Solve `C'z = right.x` and `C dx - S²z = right.z`."""
    softness = jnp.where(qp.present, s**2 * qp.has_slack, jnp.inf)
    balance = jnp.maximum(nearness, epsilon(s)) ** -2
    factored = newton.factor(qp, softness, balance, least_regularization(s))
    return factored.refine(softness, right, _SOLVES)[0]


def _with_right_signs(z: jax.Array, pinned: jax.Array, weights: jax.Array) -> jax.Array:
    """Rows that pin each other down get multipliers of both signs: add enough of `0 <= 0`."""
    can_mend = pinned & (weights > epsilon(z) ** 0.5 * largest(weights))
    return z + jnp.max(jnp.where(can_mend, -z / weights, 0), initial=0) * weights


def _find_interior(qp: QP, scaled: Scaled, x: jax.Array, *, is_given: bool) -> Interior:
    """Give each row a positive slack, and close the gaps `Cx + s - d` by the least scaled steps."""
    has_slack = scaled.has_slack

    def gaps(x: jax.Array, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        gap = (scaled.d - scaled.times(x) - s * has_slack) * scaled.present
        noise = ROUNDINGS * epsilon(x) * (largest(x) + jnp.abs(scaled.d) + epsilon(x) ** 0.25)
        return gap, jnp.all(jnp.abs(gap) <= noise)

    def step(now: Interior) -> Interior:
        # With ds = -S²z, this is C dx + ds = gap.
        dx, z = _project(scaled, now.s, now.nearness, Pair(0 * x, gaps(now.x, now.s)[0]))
        closing = now.s * z * has_slack
        size = _SAFE_FRACTION / jnp.max(closing, initial=_SAFE_FRACTION)
        new_x, s = now.x + size * dx, now.s * (1 - size * closing)
        is_closed, weights = gaps(new_x, s)[1], quotient(z, largest(z))
        pinned = has_slack & (s <= epsilon(x) ** _PINNED_POWER * jnp.maximum(largest(new_x), 1))
        claim = scaled.certificate(qp, weights, 0 * x)
        is_empty = proves_infeasible(qp, farkas_certificate(qp, claim.ineq, claim.eq))
        nearness = jnp.min(s, initial=1)
        is_over = is_closed | is_empty | ~jnp.isfinite(new_x.sum())
        return Interior(new_x, s, nearness, weights, pinned, is_over, now.steps + 1)

    slack = scaled.d - scaled.times(x)
    keeps = is_given & jnp.all(~has_slack | (slack > 0))
    s = jnp.where(has_slack, jnp.where(keeps, slack, jnp.maximum(slack, 1)), 1)
    is_inside, nothing = gaps(x, s)[1], jnp.zeros_like(has_slack)
    start = Interior(x, s, jnp.ones((), x.dtype), 0 * s, nothing, is_inside, jnp.int32(0))
    running = lambda now: ~now.is_over & (now.steps < _MAX_START_STEPS)
    return control.while_loop(running, step, start)
