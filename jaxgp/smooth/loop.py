"""Runs a solver: watches its iterates, keeps the best, and lets the shared check end the run.

Each step measures the residual against the last known scale, which is cheap. Only a review, which
measures the scale afresh, can end the run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxgp.core import control, driver
from jaxgp.core.batching import any_in_batch
from jaxgp.core.inputs import INFINITE_BOUND
from jaxgp.core.linalg import epsilon, largest
from jaxgp.core.module import PyTree, select
from jaxgp.core.solution import History
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.qp.reductions import fold
from jaxgp.smooth import packing
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.residual import Errors, admissible, errors, rounding_share
from jaxgp.smooth.scale import Scale, measure
from jaxgp.smooth.search import value_noise
from jaxgp.smooth.solvers.base import Solver, Start, State

# After this many idle steps in a row, what is left of the residual may be rounding.
IDLE_BEFORE_REVIEW = 3
# The scale is also measured at this step, and each time that the count has doubled since.
FIRST_ROUTINE_REVIEW = 32
# A step is short if it moves x by less than epsilon to this power, relative to x.
SHORT_STEP_POWER = 0.25
# An objective below minus the dtype's largest number to this power has no lower bound.
BOTTOMLESS_POWER = 0.8
# Nor has one that, at an infinite x, still falls by this share of its fall so far as x doubles.
STILL_FALLING = 1e-3
# Grown by the first factor, x may be on its way there. By the second, rounding may stop it short.
SUSPECT_GROWTH = 1e3
LOST_GROWTH = 1e12


class Options(NamedTuple):
    """What the user asked of the loop."""

    max_steps: int
    history: bool
    progress: bool


class Outcome(NamedTuple):
    """Where a run ended. `point` is the best one unless the run succeeded."""

    point: State
    residual: jax.Array
    scale: Scale
    steps: jax.Array
    memory: PyTree
    history: History | None


class Watch(NamedTuple):
    """A solver's state, and what has been seen of its run."""

    state: State
    errors: Errors
    scale: Scale
    best: State
    best_errors: Errors
    least: Errors
    steps: jax.Array
    idle: jax.Array
    due: jax.Array
    reason: jax.Array
    status: jax.Array


def run(
    problem: Problem, solver: Solver, start: Start, memory: PyTree, options: Options
) -> Outcome:
    """Iterate from `start`, and check the answer."""
    state = _first_state(problem, solver, start, memory)
    judge = Judge(lax.stop_gradient(problem), solver, options.max_steps, _point(state))

    def step(watch: Watch) -> Watch:
        # In a batch, a problem that waits for the others must not keep their inner loops busy.
        waiting = watch.due | (watch.status != RUNNING)
        state = watch.state._replace(status=first_status((waiting, Status.STALLED)))
        return judge.observe(watch, solver.advance(problem, state))

    def describe(watch: Watch) -> dict[str, PyTree]:
        state = watch.state
        shared = {"x": state.x, "value": state.value, "step_size": state.step_size}
        return shared | {"residual": watch.errors.residual} | solver.record(problem, state)

    def step_and_review(watch: Watch) -> Watch:
        watch = step(watch)
        if problem.unrolled:
            return judge.review_if_due(watch)
        return control.only_if(watch.due, judge.review, watch)

    running = lambda watch: watch.status == RUNNING
    watch, history = judge.begin(state), None
    if options.history or options.progress or problem.unrolled:
        settings: PyTree = options._asdict() | {"unrolled": problem.unrolled}
        watch, _, history = driver.run(
            step_and_review, judge.review(watch), running=running, describe=describe, **settings
        )
    else:
        # With no rows to write, a batch steps until all are due, and is reviewed together.
        packer = packing.Packer(watch)
        pack, unpack = packer.pack, packer.unpack
        ready = lambda packed: ~unpack(packed).due & running(unpack(packed))
        steps = lambda packed: control.while_loop(ready, lambda p: pack(step(unpack(p))), packed)
        end = driver.run(
            lambda packed: pack(judge.review(unpack(steps(packed)))),
            pack(watch),
            running=lambda packed: any_in_batch(running(unpack(packed))),
            describe=lambda packed: describe(unpack(packed)),
            max_steps=options.max_steps + 1,
        )
        watch = unpack(end.state)
    point = watch.state._replace(own=None) if problem.unrolled else watch.best
    point, residual = point._replace(status=watch.status), watch.best_errors.residual
    return Outcome(point, residual, watch.scale, watch.steps, solver.memory(watch.state), history)


def _first_state(problem: Problem, solver: Solver, start: Start, memory: PyTree) -> State:
    state = solver.init(problem, start)
    shapes = lambda tree: jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)
    if memory is not None and shapes(memory[1]) == shapes(solver.memory(state)):
        state = select(memory[0], solver.resume(state, memory[1]), state)

    is_float = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    numbers = filter(is_float, jax.tree.leaves((problem.blocks, problem.linear)))
    finite = (start.x, problem.linear.G, problem.linear.A, problem.linear.b)
    flaws = [jnp.isnan(a).ravel() for a in numbers] + [~jnp.isfinite(a).ravel() for a in finite]
    gaps = [~(problem.ub - problem.lb >= 0), jnp.isnan(state.x), problem.linear.h == -jnp.inf]
    is_flawed, has_no_point = fold(maxima=[flaws, gaps])
    status = first_status(
        (is_flawed, Status.NONFINITE),
        (has_no_point, Status.INFEASIBLE),
        otherwise=state.status,
    )
    return state._replace(status=status)


class Judge(NamedTuple):
    """The rules by which a run ends. No derivative passes through them."""

    problem: Problem
    solver: Solver
    max_steps: int
    first: State

    def begin(self, state: State) -> Watch:
        """The watch before the first review."""
        point = _point(state)
        unknown = Errors(*[jnp.full_like(point.value, jnp.inf)] * 2)
        zero, due, status = jnp.int32(0), jnp.array(True), jnp.int32(RUNNING)
        scale = Scale.unit(point)
        reason = self._reason_to_end(point, zero, zero, point.sample.is_finite, False)
        return Watch(
            state, unknown, scale, point, unknown, unknown, zero, zero, due, reason, status
        )

    def observe(self, watch: Watch, state: State) -> Watch:
        """Take in a new iterate, and say whether a review is due."""
        if self.problem.unrolled and self.solver.fixed_length():
            state = state._replace(status=watch.state.status)
        point, steps = _point(state), watch.steps + 1
        now = self._errors(point, watch.scale, has_stopped=False)
        improved = (point.value < watch.best.value) & (now.violation <= watch.least.violation)
        improved |= (now.residual < watch.least.residual) | (now.violation < watch.least.violation)
        move = point.x - lax.stop_gradient(watch.state.x)
        climb, moved, size = fold([point.gradient * point.x], [jnp.abs(move), jnp.abs(point.x)])
        is_short = moved <= epsilon(point.x) ** SHORT_STEP_POWER * size
        idle = jnp.where(is_short & ~improved, watch.idle + 1, 0)
        is_best = self._is_better(point, now, watch) | self.problem.unrolled
        best, best_errors = select(is_best, (point, now), (watch.best, watch.best_errors))
        least = Errors(*map(jnp.fmin, now, watch.least))
        watch = watch._replace(state=state, errors=now, steps=steps, idle=idle, least=least)
        is_routine = (steps >= FIRST_ROUTINE_REVIEW) & (steps & (steps - 1) == 0)
        looks_solved = ~(now.residual > self.problem.tol) | (idle == IDLE_BEFORE_REVIEW)
        is_unbounded = self._falls_forever(point, climb, size) & (now.violation <= self.problem.tol)
        is_finite = jnp.isfinite(point.value) & ~jnp.isnan(climb)
        reason = self._reason_to_end(point, steps, idle, is_finite, is_unbounded)
        due = looks_solved | is_routine | (reason != RUNNING)
        return watch._replace(best=best, best_errors=best_errors, due=due, reason=reason)

    def review(self, watch: Watch) -> Watch:
        """Measure the scale and the residual afresh, at the best point if the run must end."""
        reason = watch.reason
        ending = reason != RUNNING
        is_last = (watch.errors.residual <= self.problem.tol) | ~ending
        point = select(is_last, _point(watch.state), watch.best)
        scale = self._without_excuse_for_escaping(point, measure(self.problem, point))
        has_stopped = ending | (watch.idle >= IDLE_BEFORE_REVIEW)
        now = self._errors(point, scale, has_stopped)
        solved = now.residual <= self.problem.tol
        if self.problem.unrolled and self.solver.fixed_length():
            solved &= ending
        status = first_status(
            (watch.status != RUNNING, watch.status),
            (reason == Status.NONFINITE, reason),
            ((watch.steps == 0) & (reason == Status.INFEASIBLE), reason),
            (solved, Status.SUCCESS),
            ((watch.steps == 0) & jnp.isnan(now.residual), Status.NONFINITE),
            otherwise=reason,
        )
        is_same = jnp.all(point.x == watch.best.x)
        keep = solved | is_same | ~is_last
        best, best_errors = select(keep, (point, now), (watch.best, watch.best_errors))
        # A record set against an older scale says nothing about this one.
        least = select(watch.idle == 0, now, watch.least)
        return watch._replace(
            errors=select(is_last | is_same, now, watch.errors),
            scale=scale,
            best=best,
            best_errors=best_errors,
            least=least,
            due=jnp.array(False),
            status=status,
        )

    def review_if_due(self, watch: Watch) -> Watch:
        """A review that reverse mode can pass: it never changes the solver's state."""
        reviewed = control.only_if(watch.due, self.review, lax.stop_gradient(watch))
        return reviewed._replace(state=watch.state)

    def _errors(self, point: State, scale: Scale, has_stopped: PyTree) -> Errors:
        own = self.solver.own_residual(self.problem, point)
        if own is not None:
            return Errors(own, jnp.zeros_like(own))
        return errors(self.problem, point, scale, rounding_share(point.x, has_stopped))

    def _is_better(self, point: State, now: Errors, watch: Watch) -> jax.Array:
        """Prefer feasibility, then a lower value, and where rounding hides that, the residual."""
        change = point.value - watch.best.value
        is_tie = jnp.abs(change) <= value_noise(point.value)
        is_lower = jnp.where(is_tie, now.residual <= watch.best_errors.residual, change < 0)
        new, old = (jnp.maximum(e.violation, self.problem.tol) for e in (now, watch.best_errors))
        return (new < old) | ((new == old) & is_lower)

    def _falls_forever(self, point: State, climb: jax.Array, size: jax.Array) -> jax.Array:
        """Whether the objective seems to have no lower bound, given `g'x` and the size of `x`."""
        bottom = -(float(jnp.finfo(point.x.dtype).max) ** BOTTOMLESS_POWER)
        fall = self.first.value - point.value
        is_lost = ~point.running & self._has_grown(size, LOST_GROWTH)
        escapes = ((size >= INFINITE_BOUND) | is_lost) & (-climb >= STILL_FALLING * fall)
        return (escapes | (point.value < bottom)) & (fall > 0)

    def _has_grown(self, size: jax.Array, factor: float) -> jax.Array:
        return size >= factor * jnp.maximum(largest(self.first.x), 1)

    def _without_excuse_for_escaping(self, point: State, scale: Scale) -> Scale:
        """Far along a ray of descent, the terms of the gradient dwarf the slope that is left."""
        size, fall = largest(point.x), self.first.value - point.value
        most = STILL_FALLING * fall / (jnp.abs(point.x) * rounding_share(size, has_stopped=True))
        is_far = self._has_grown(size, SUSPECT_GROWTH) & (fall > 0)
        return scale._replace(terms=jnp.minimum(scale.terms, jnp.where(is_far, most, jnp.inf)))

    def _reason_to_end(
        self,
        point: State,
        steps: jax.Array,
        idle: jax.Array,
        is_finite: jax.Array,
        is_unbounded: ArrayLike,
    ) -> jax.Array:
        may_stall = not (self.problem.unrolled and self.solver.fixed_length())
        return first_status(
            (point.status > Status.STALLED, point.status),
            (is_unbounded, Status.UNBOUNDED),
            (~is_finite, Status.NONFINITE),
            (~point.running, Status.STALLED),
            ((idle >= self.solver.patience(self.problem)) & may_stall, Status.STALLED),
            (steps >= self.max_steps, Status.MAX_STEPS),
        )


def _point(state: State) -> State:
    return admissible(lax.stop_gradient(state._replace(own=None)))
