"""Runs the steps on the shared driver. A review checks each point, and builds the next QP."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp import driver
from jaxgp.control import barrier, check, shooting
from jaxgp.control.course import Course
from jaxgp.control.monitor import Progress, Verdict
from jaxgp.control.problem import Kind, Local, Problem
from jaxgp.control.subproblem import Subproblem
from jaxgp.control.units import kkt_for
from jaxgp.core.arrays import epsilon
from jaxgp.core.module import PyTree, select
from jaxgp.core.run_options import Options
from jaxgp.core.solution import History
from jaxgp.core.status import RUNNING, Status
from jaxgp.linalg.kkt.riccati import RiccatiKKT
from jaxgp.nlp import interior_point
from jaxgp.nlp.model import Units
from jaxgp.xla import control

# For this many steps, and above this residual, the multipliers are too rough to weigh a curvature.
EARLY_STEPS, FAR = 2, 0.05


class Review(NamedTuple):
    """What is known at a point. The rows' `curvature` may be that of an earlier one."""

    local: Local
    curvature: jax.Array
    qp: Subproblem
    units: Units
    progress: Progress
    verdict: Verdict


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
    residual: jax.Array
    status: jax.Array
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
            "elastic": state.course.memory.is_restoring,
        }

    zero, due = jnp.zeros((), x.dtype), jnp.array(True)
    end, steps, history = driver.run(
        functools.partial(_step, problem, options),
        State(x, y, zero, jnp.int32(0), Course.first(x, y), _unseen(problem, x), due),
        running=lambda state: state.seen.verdict.status == RUNNING,
        describe=describe,
        max_steps=options.max_steps,
        history=options.history,
        progress=options.progress,
        upkeep=driver.Upkeep(lambda s: s.is_due, functools.partial(_review, problem, options)),
    )
    local, _, qp, units, progress, (status, *_) = end.seen
    is_unmet = local.limits.violations(local.values) * units.rows > epsilon(x) ** 0.5
    # Restoration lets affine dynamics yield a little, though they are never at fault.
    is_unmet &= ~(problem.is_affine & (problem.kinds() == Kind.DYNAMICS))
    conflict = jnp.where(is_unmet & (status == Status.INFEASIBLE), local.values, 0)
    last = end.x, end.y, local.value, progress.errors.residual
    is_last = (status == Status.SUCCESS) | (options.has_budget & jnp.isfinite(last[-1]))
    x, y, value, residual = select(is_last, last, progress.best[:4])
    return Outcome(
        x, y, value, residual, options.reported(status), steps, qp.kkt, conflict, history
    )


def _unseen(problem: Problem, x: jax.Array) -> Review:
    """What stands in for the review of the point before the first."""
    local, no = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.at, x)), jnp.array(False)
    data, row = (local.hessian, local.gradient, local.rows, local.values), local.values[0]
    qp = Subproblem(*data, local.limits, RiccatiKKT(x[0], row), local.cost, local.values)
    units, progress = Units(local.cost, x[0], row), Progress.first(x, local.values)
    return Review(
        local, local.hessian.blocks, qp, units, progress, Verdict(jnp.int32(RUNNING), no, no)
    )


def _step(problem: Problem, options: Options, state: State) -> State:
    seen, course, (status, restarts, escapes) = state.seen, state.course, state.seen.verdict
    # In a batch, a problem that waits for the others must not keep their inner loops busy.
    is_running = (status == RUNNING) & ~state.is_due
    by_qp, by_barrier = (is_running & ~restarts & of for of in (course.by_qp, ~course.by_qp))
    rounding = check.rounding(seen.local, seen.progress.noise)
    Moved = tuple[Course, jax.Array, jax.Array, jax.Array]

    def barrier_step() -> Moved:
        at = seen.local, seen.curvature, seen.units, rounding
        model = barrier.StageModel(problem, *at, course.has_cost)
        found = interior_point.advance(model, course.memory, by_barrier)
        new = course._replace(memory=found.memory, is_blocked=found.is_stuck)
        return new, found.step.trial.x, model.as_stated(found.y), found.step.size

    def restart() -> Moved:
        new, x = course.restarted(problem, state.x, state.y, escapes)
        return new._replace(steps=new.steps - 1), x, jnp.zeros_like(state.y), 0 * state.step_size

    is_trusted = seen.progress.idle == 0
    qp = shooting.QPModel(problem, seen.local, seen.qp, seen.units, rounding, state.y, is_trusted)
    step = shooting.advance(qp, course.filter, course.steps == 0, by_qp)
    onward = course._replace(
        filter=step.filter, keeps_face=step.keeps_face, is_blocked=step.is_poor
    )
    moved: Moved = select(by_qp, (onward, step.x, step.y, step.size), (course, *state[:3]))
    # A restart takes a step too, so a single step never reaches the barrier.
    if not options.hopeful and options.max_steps > 1:
        moved = control.only_if(by_barrier, barrier_step, moved)
    new, x, y, size = control.only_if(is_running & restarts, restart, moved)
    return State(
        x, y, size, state.steps + 1, new._replace(steps=new.steps + 1), seen, jnp.array(True)
    )


def _review(problem: Problem, options: Options, state: State) -> State:
    """Linearize at the new point, check it, and build the next QP."""
    before, course, tol = state.seen, state.course, options.tol
    local, is_last = problem.at(state.x, ~course.by_qp), state.steps >= options.max_steps
    kkt, y = kkt_for(problem, local), jnp.clip(state.y, *local.limits)
    progress = before.progress.after(before.local, local, y, kkt, course)
    errors, earlier = progress.errors, before.progress.errors
    is_polished = (errors.pending <= tol) | ~(errors.pending < earlier.pending / 2) | is_last
    passes = (errors.residual <= tol) & is_polished

    weights = jnp.where(course.by_qp | passes, y, course.memory.now.at.y)
    curvature = jnp.where(weights.any(), before.curvature, 0)
    if not (problem.is_affine or options.solver.gauss_newton):
        # The old curvature will do for a last step that gains as much as the one before.
        is_stale = ~(errors.pending**2 <= tol * earlier.pending) | ~curvature.any()
        is_early = (state.steps <= EARLY_STEPS) & (errors.residual > FAR) & ~curvature.any()
        is_wanted = ((is_stale & ~is_early) | ~course.by_qp) & weights.any() & (passes | ~is_last)
        anew = lambda: problem.curvature(state.x, weights, ~course.by_qp)
        curvature = control.only_if(is_wanted, anew, curvature)
    qp, is_exact = shooting.convex_model(problem, local, curvature, y, kkt, passes, course)
    first = lambda: select(course.by_qp, shooting.units_of(qp), barrier.units_at(problem, local))
    units = control.only_if(course.steps == 0, first, before.units)

    verdict = progress.verdict(problem, options, local, units, course, passes, is_exact, is_last)
    seen = Review(local, curvature, qp, units, progress, verdict)
    return state._replace(y=y, seen=seen, is_due=jnp.array(False))
