"""Runs the steps on the shared driver. A review checks each point, and builds the next QP."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp import driver
from jaxgp.control import check
from jaxgp.control.course import Course, unmet_rows
from jaxgp.control.problem import Limits, Local, Problem
from jaxgp.control.shooting import advance, convex_model
from jaxgp.control.subproblem import Subproblem
from jaxgp.control.units import kkt_for, reach
from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import PyTree, select
from jaxgp.core.run_options import Options
from jaxgp.core.solution import History
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.linalg.kkt.riccati import RiccatiKKT
from jaxgp.smooth.checks.residual import Errors
from jaxgp.xla import control

# A run has stalled after so many steps in a row that neither move nor lower the residual.
# After half as many, one that is far from passing steps aside.
PATIENCE = 8
# For this many steps, and above this residual, the multipliers are too rough to weigh a curvature.
EARLY_STEPS, FAR = 2, 0.05
# What a step has shown of the rounding counts this much less at each later one, as it may be wrong.
FADE = 0.3


class Progress(NamedTuple):
    """What the run has shown so far.

    Attributes:
        errors: Those of the latest point.
        least: The least residual since the point last moved, and `idle` the steps since then.
        noise: The rounding of each row.
        worth: The size of the cost at the start.
    """

    errors: Errors
    least: jax.Array
    idle: jax.Array
    noise: jax.Array
    worth: jax.Array


class Review(NamedTuple):
    """What is known at a point. The rows' `curvature` may be that of an earlier one."""

    local: Local
    curvature: jax.Array
    qp: Subproblem
    progress: Progress
    steps_aside: jax.Array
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
    """Where a run ended. After `INFEASIBLE`, `conflict` has the values of the rows at fault."""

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

    def describe(state: State) -> dict[str, PyTree]:
        return {
            "x": state.x,
            "value": state.seen.local.value,
            "residual": state.seen.progress.errors.residual,
            "step_size": state.step_size,
            "elastic": state.course.is_restoring,
        }

    zero, due = jnp.zeros((), x.dtype), jnp.array(True)
    end, steps, history = driver.run(
        functools.partial(_step, problem),
        State(x, y, zero, jnp.int32(0), Course.first(y), _unseen(problem, x), due),
        running=lambda state: state.seen.status == RUNNING,
        describe=describe,
        max_steps=options.max_steps,
        history=options.history,
        progress=options.progress,
        upkeep=driver.Upkeep(lambda s: s.is_due, functools.partial(_review, problem, options, x)),
    )
    local, _, qp, progress, _, status = end.seen
    conflict = jnp.where(
        unmet_rows(local, qp, end.y) & (status == Status.INFEASIBLE), local.values, 0
    )
    found = end.x, end.course.weight * end.y, local.value, options.reported(status)
    return Outcome(*found, progress.errors.residual, steps, qp.kkt, conflict, history)


def _unseen(problem: Problem, x: jax.Array) -> Review:
    """What stands in for the review of the point before the first."""
    local = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.at, x))
    row, unknown = local.values[0], jnp.full_like(local.cost, jnp.inf)
    data = local.hessian, local.gradient, local.rows, local.values, local.limits
    qp = Subproblem(*data, RiccatiKKT(x[0], row), unknown)
    progress = Progress(Errors(*[unknown] * 3), unknown, jnp.int32(0), row, unknown)
    return Review(local, local.hessian.blocks, qp, progress, jnp.array(False), jnp.int32(RUNNING))


def _step(problem: Problem, state: State) -> State:
    seen, course = state.seen, state.course.opened(state.seen.qp)
    # In a batch, a problem that waits for the others must not keep their inner loops busy.
    is_wanted = (seen.status == RUNNING) & ~state.is_due & ~seen.steps_aside
    local, is_trusted = course.weighted(seen.local), seen.progress.idle == 0
    step = advance(
        problem, local, seen.qp, state.y, course.weight, course.funnel, is_trusted, is_wanted
    )
    onward = course.after(local, seen.qp, state.y, step), step.x
    new, x = select(seen.steps_aside, course.aside(problem, state.x), onward)
    y = jnp.where(new.is_restoring == course.is_restoring, step.y, 0)
    return State(x, y, step.size, state.steps + 1, new, seen, jnp.array(True))


def _review(problem: Problem, options: Options, start: jax.Array, state: State) -> State:
    """Linearize at the new point, check it, and build the next QP."""
    before, course, tol = state.seen, state.course, options.tol
    own, is_last = problem.at(state.x), state.steps >= options.max_steps
    kkt, local = kkt_for(problem, own), course.weighted(own)
    # The caps weigh the violations, and a minimum is reached only if the weights stay.
    keeps_caps = course.is_restoring & state.y.any()
    limits = select(keeps_caps, before.qp.limits, course.capped(problem, own, kkt))
    # A row that the last QP could not meet is at its cap, wherever that now lies.
    y = jnp.where(
        unmet_rows(before.local, before.qp, state.y), jnp.sign(state.y) * limits.most, state.y
    )
    y = jnp.clip(y, *limits)

    judged = local._replace(limits=select(course.is_restoring, limits, local.limits))
    progress = _progress(state, own, judged, y, kkt, start)
    errors, earlier = progress.errors, before.progress.errors
    is_polished = (errors.pending <= tol) | ~(errors.pending < earlier.pending / 2) | is_last
    passes = (errors.residual <= tol) & is_polished & ~course.is_restoring
    is_stuck = course.is_restoring & _cannot_be_met(problem, local, y, limits, errors, tol)

    curvature = jnp.where(y.any(), before.curvature, 0)
    if not (problem.is_affine or options.solver.gauss_newton):
        # The old curvature will do for a last step that gains as much as the one before.
        is_stale = ~(errors.pending**2 <= tol * earlier.pending) | ~curvature.any()
        is_early = (state.steps <= EARLY_STEPS) & (errors.residual > FAR) & ~curvature.any()
        is_wanted = is_stale & y.any() & ~is_early & (passes | ~is_last)
        curvature = control.only_if(is_wanted, lambda: problem.curvature(state.x, y), curvature)
    shift = jnp.where(passes, epsilon(y) ** 0.5, course.shift)
    qp, is_exact = convex_model(
        local._replace(limits=limits), curvature, y, kkt, shift, passes | course.keeps_face
    )

    is_lost = (progress.idle >= PATIENCE // 2) & (errors.residual > tol**0.5)
    steps_aside = (passes & ~is_exact & (course.escapes == 0)) | (
        (is_stuck | is_lost) & (not problem.is_affine)
    )
    steps_aside &= course.can_escape & ~is_last
    is_bottomless = (own.value < -progress.worth / epsilon(y) ** 1.5) & (errors.violation <= tol)
    status = first_status(
        (problem.has_empty_bounds, Status.INFEASIBLE),
        (~jnp.isfinite(errors.residual + own.cost), Status.NONFINITE),
        (steps_aside, RUNNING),
        (passes, Status.SUCCESS),
        (is_stuck, Status.INFEASIBLE),
        (is_bottomless, Status.UNBOUNDED),
        (is_last, Status.MAX_STEPS),
        (progress.idle >= PATIENCE, Status.STALLED),
    )
    seen = Review(own, curvature, qp, progress, steps_aside, status)
    return state._replace(y=y, seen=seen, is_due=jnp.array(False))


def _progress(
    state: State, own: Local, judged: Local, y: jax.Array, kkt: RiccatiKKT, start: jax.Array
) -> Progress:
    before, last, is_first, eps = (
        state.seen.progress,
        state.seen.local,
        state.steps == 0,
        epsilon(y),
    )
    noise = jnp.maximum(
        FADE * before.noise, jnp.where(is_first, 0, check.rounding_shown(last, own))
    )
    # A plan that is exactly zero is known only to the rounding of the guess.
    errors = check.errors(judged, y, kkt, eps * kkt.size(start, 0 * y), noise)
    has_moved = largest((own.x - last.x) / jnp.maximum(largest(own.x, 0), 1)) > eps**0.5
    return Progress(
        errors=errors,
        least=jnp.where(has_moved, errors.residual, jnp.minimum(before.least, errors.residual)),
        idle=jnp.where(has_moved | (errors.residual < before.least), 0, before.idle + 1),
        noise=noise,
        worth=jnp.where(is_first, jnp.abs(own.cost) + reach(kkt, own) ** 2, before.worth),
    )


def _cannot_be_met(
    problem: Problem, local: Local, y: jax.Array, limits: Limits, errors: Errors, tol: jax.Array
) -> jax.Array:
    """Whether the violation is at a minimum above zero. For affine rows, `y` is Farkas's proof."""
    violation = jnp.sum(jnp.where(jnp.isfinite(limits.most), limits.penalties(local.values), 0))
    is_stationary = errors.residual <= (tol if problem.is_affine else tol**0.5)
    return is_stationary & (2 * jnp.sum(y * local.values) > violation) & (violation > 0)
