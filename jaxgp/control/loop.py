"""Runs the steps on the shared driver, and decides after each how to go on and when to end.

Each QP caps the multipliers of the hard rows. If it then leaves them violated, the cost is dropped
and the violation alone is lowered. That ends where the rows can be met again, and the caps are
raised, or at a minimum of the violation, which is `INFEASIBLE`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp import driver
from jaxgp.control import check
from jaxgp.control.problem import Kind, Limits, Local, Problem
from jaxgp.control.shooting import Model, advance, convex_model
from jaxgp.control.units import kkt_for, reach
from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import PyTree, select
from jaxgp.core.run_options import Options
from jaxgp.core.solution import History
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.linalg.kkt.riccati import Blocks, RiccatiKKT
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.smooth.checks.residual import Errors
from jaxgp.smooth.rows.funnel import ESCAPES
from jaxgp.xla import control

# The first cap on a multiplier, in its unit, and the factor by which a cap that was too low grows.
FIRST_CAP, CAP_GROWTH = 1e3, 1e2
# The cost is dropped once a QP leaves more than this share of the violation.
UNREDUCED = 0.9
# The curvature is computed again after a step that leaves more than this share of the residual.
SLOW = 0.05
# A step cut below this share raises the damping to at least the first, and by this factor. A whole
# step lowers it by the last.
CUT_SHORT, FIRST_DAMPING, DAMPING_GROWTH, DAMPING_DECAY = 0.2, 1e-3, 4.0, 0.1
# A run has stalled after this many steps in a row that neither move the point nor lower the residual.
PATIENCE = 6


class Course(NamedTuple):
    """How the run is steered.

    Attributes:
        weight: That of the cost: one, or zero while the violation alone is lowered.
        cap: The limit on the multipliers of hard rows, in their units.
        damping: What is added to the Hessian, in its units, because steps were too long.
        escapes: The steps aside that have been taken from what may be a saddle.
    """

    weight: jax.Array
    cap: jax.Array
    damping: jax.Array
    escapes: jax.Array


class Review(NamedTuple):
    """What is known at a point.

    Attributes:
        curvature: That of the rows, from this point or an earlier one.
        noise: The rounding that each row has shown.
        least: The least residual so far, and `idle` the short steps since it fell.
        is_saddle: Whether the next step goes aside.
    """

    local: Local
    model: Model
    curvature: jax.Array
    noise: jax.Array
    errors: Errors
    least: jax.Array
    idle: jax.Array
    is_saddle: jax.Array
    status: jax.Array


class State(NamedTuple):
    """A point with its multipliers. While a review `is_due`, `seen` is that of the point before."""

    x: jax.Array
    y: jax.Array
    step_size: jax.Array
    steps: jax.Array
    course: Course
    seen: Review
    is_due: jax.Array


class Outcome(NamedTuple):
    """Where a run ended. After `INFEASIBLE`, `conflict` has each hard row's violation."""

    x: jax.Array
    y: jax.Array
    value: jax.Array
    status: jax.Array
    residual: jax.Array
    steps: jax.Array
    kkt: RiccatiKKT
    conflict: jax.Array
    history: History | None


def run(problem: Problem, options: Options, x: jax.Array, y: jax.Array) -> Outcome:
    """Iterate from the point `x` with the multipliers `y`."""
    one, zero = jnp.ones((), x.dtype), jnp.int32(0)
    course = Course(one, FIRST_CAP * one, 0 * one, zero)

    def describe(state: State) -> dict[str, PyTree]:
        shared = {"x": state.x, "value": _value(state.seen.local), "step_size": state.step_size}
        return shared | {"residual": state.seen.errors.residual, "elastic": state.course.weight == 0}

    end, steps, history = driver.run(
        lambda state: _step(problem, state),
        State(x, y, 0 * one, zero, course, _unseen(problem, x), jnp.array(True)),
        running=lambda state: state.seen.status == RUNNING,
        describe=describe,
        max_steps=options.max_steps,
        history=options.history,
        progress=options.progress,
        upkeep=driver.Upkeep(lambda state: state.is_due, lambda s: _review(problem, options, x, s)),
    )
    local, status = end.seen.local, options.reported(end.seen.status)
    conflict = local.limits.signs().penalties(local.values) * jnp.sign(local.values)
    conflict = jnp.where(status == Status.INFEASIBLE, jnp.where(_is_capped(end), conflict, 0), 0)
    y = end.course.weight * end.y
    residual, kkt = end.seen.errors.residual, end.seen.model.qp.kkt
    return Outcome(end.x, y, _value(local), status, residual, steps, kkt, conflict, history)


def _unseen(problem: Problem, x: jax.Array) -> Review:
    """What stands in for the review of the point before the first."""
    zeros = lambda shapes: jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    local = zeros(jax.eval_shape(problem.at, x))
    kkt, unknown = kkt_for(problem, local), jnp.full_like(local.cost, jnp.inf)
    blocks, y = local.hessian.blocks, local.values
    model = zeros(jax.eval_shape(convex_model, local, blocks, y, local.limits, kkt, local.cost))
    flags = jnp.int32(0), jnp.array(False), jnp.int32(RUNNING)
    return Review(local, model, blocks, y[0], Errors(*[unknown] * 3), unknown, *flags)


def _value(local: Local) -> jax.Array:
    return local.cost + local.limits.finite().penalties(local.values).sum()


def _is_capped(state: State) -> jax.Array:
    """Which hard rows the QP could not meet."""
    hard, capped = state.seen.local.limits, state.seen.model.qp.limits
    return (hard.most == jnp.inf) & (jnp.abs(state.y) >= capped.most)


def _weighted(local: Local, weight: jax.Array) -> Local:
    """The program with its cost and its elastic penalties multiplied."""
    limits = Limits(*(jnp.where(jnp.isinf(v), v, weight * v) for v in local.limits))
    hessian = Blocks(weight * local.hessian.blocks)
    return local._replace(gradient=weight * local.gradient, hessian=hessian, limits=limits)


def _capped(problem: Problem, local: Local, caps: jax.Array) -> Limits:
    """The dynamics and the controls' bounds can always be met, and so need no cap."""
    caps = jnp.where(np.isin(problem.kinds(), [Kind.DYNAMICS, Kind.CONTROL_BOUND]), jnp.inf, caps)
    least, most = local.limits
    return Limits(jnp.maximum(least, -caps), jnp.where(most == jnp.inf, caps, most))


def _step(problem: Problem, state: State) -> State:
    seen, course = state.seen, state.course
    local, qp = _weighted(seen.local, course.weight), seen.model.qp
    is_wanted = (seen.status == RUNNING) & ~state.is_due & ~seen.is_saddle
    step = advance(problem, local, qp, state.y, course.weight, seen.idle == 0, is_wanted)
    moved = state._replace(x=step.x, y=step.y)

    violation = lambda values: jnp.sum(local.limits.signs().penalties(values) / qp.kkt.compliance**0.5)
    is_unmet = _is_capped(moved).any()
    drops = (course.weight > 0) & is_unmet & (violation(step.values) > UNREDUCED * violation(local.values))
    resumes = (course.weight == 0) & ~is_unmet & is_wanted
    more = DAMPING_GROWTH * jnp.maximum(course.damping, FIRST_DAMPING)
    less = jnp.where(step.size < 1, 1, DAMPING_DECAY) * course.damping
    course = Course(
        weight=jnp.where(drops, 0, jnp.where(resumes, 1, course.weight)),
        cap=jnp.where(resumes, CAP_GROWTH, 1) * course.cap,
        damping=jnp.where(is_wanted & (step.size < CUT_SHORT), more, less),
        escapes=course.escapes + seen.is_saddle,
    )
    x = jnp.where(seen.is_saddle, _aside(problem, state), step.x)
    y = jnp.where(drops | resumes, 0, step.y)
    return State(x, y, step.size, state.steps + 1, course, seen, jnp.array(True))


def _aside(problem: Problem, state: State) -> jax.Array:
    """A nearby point, irregular enough to break any symmetry."""
    x, count = state.x, state.course.escapes
    sizes = jnp.maximum(jnp.ptp(x, axis=0), jnp.minimum((problem.ub - problem.lb).min(0), 1))
    wave = pattern(x[0], count) * (1 + pattern(x.ravel(), count).reshape(x.shape) / 2)
    return problem.inside(x + jnp.array(ESCAPES, x.dtype)[count] * sizes * wave)


def _review(problem: Problem, options: Options, start: jax.Array, state: State) -> State:
    """Linearize at the new point, check it, and prepare the next QP."""
    before, course, tol, eps = state.seen, state.course, options.tol, epsilon(state.x)
    own = problem.at(state.x)
    kkt, is_restoring = kkt_for(problem, own), course.weight == 0
    local, is_first = _weighted(own, course.weight), state.steps == 0
    cap = jnp.where(is_restoring, FIRST_CAP, course.cap) * reach(kkt, own)
    limits = _capped(problem, local, cap / kkt.compliance**0.5)
    # A row that the last QP left violated is at its cap, wherever that now lies.
    y = jnp.where(_is_capped(state) & ~is_first, jnp.sign(state.y) * limits.most, state.y)
    y = jnp.clip(y, *limits)

    noise = jnp.maximum(before.noise, jnp.where(is_first, 0, check.rounding_shown(before.local, own)))
    least = jnp.maximum(eps * kkt.size(start, 0 * y), jnp.finfo(y.dtype).tiny ** 0.25)
    judged = select(is_restoring, limits, local.limits)
    errors = check.errors(local, y, judged, kkt, least, noise)
    has_gained = errors.pending < before.errors.pending / 2
    is_last = state.steps >= options.max_steps
    passes = (errors.residual <= tol) & ((errors.pending <= tol) | ~has_gained | is_last)
    violation = jnp.sum(limits.penalties(local.values), where=jnp.isfinite(limits.most))
    is_stuck = errors.residual <= (tol if problem.is_affine else tol**0.5)
    is_stuck &= is_restoring & (2 * jnp.vdot(y, local.values) > violation) & (violation > 0)
    passes &= ~is_restoring

    curvature = jnp.where(y.any(), before.curvature, 0)
    if not (problem.is_affine or options.solver.gauss_newton):
        is_slow = ~(errors.residual <= SLOW * before.errors.residual) | ~curvature.any()
        is_wanted = is_slow & y.any() & (passes | ~is_last)
        curvature = control.only_if(is_wanted, lambda: problem.curvature(state.x, y), curvature)
    damping = jnp.where(passes, eps**0.5, course.damping + is_restoring * FIRST_DAMPING)
    model = convex_model(local, curvature, y, limits, kkt, damping)
    is_saddle = (passes & ~model.is_exact) | (is_stuck & (not problem.is_affine))
    is_saddle &= (course.escapes < len(ESCAPES)) & ~is_last

    has_moved = largest((state.x - before.local.x) / jnp.maximum(largest(state.x, 0), 1)) > eps**0.5
    idle = jnp.where(has_moved | (errors.residual < before.least), 0, before.idle + 1)
    has_gap = (problem.lb > problem.ub).any() | (own.values == jnp.inf).any()
    status = first_status(
        (has_gap, Status.INFEASIBLE),
        (~jnp.isfinite(errors.residual + own.cost), Status.NONFINITE),
        (is_saddle, RUNNING),
        (passes, Status.SUCCESS),
        (is_stuck, Status.INFEASIBLE),
        (is_last, Status.MAX_STEPS),
        (idle >= PATIENCE, Status.STALLED),
    )
    lowest = jnp.where(has_moved, errors.residual, jnp.minimum(before.least, errors.residual))
    seen = Review(own, model, curvature, noise, errors, lowest, idle, is_saddle, status)
    return state._replace(y=y, seen=seen, is_due=jnp.array(False))
