"""Watches a solver's iterates, keeps the best, and decides when and how the run ends.

Each step measures the residual against the last known scale, which is cheap. Only a review, which
measures the scale afresh, can end the run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.inputs import INFINITE_BOUND
from jaxgp.core.module import PyTree, select
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.smooth.checks.residual import Errors, admissible, errors, rounding_share
from jaxgp.smooth.checks.scale import Scale, measure
from jaxgp.smooth.method import Solver, State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.search.backtracking import value_noise
from jaxgp.xla import control
from jaxgp.xla.reductions import fold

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


class Judge(NamedTuple):
    """The rules by which a run ends. No derivative passes through them."""

    problem: Problem
    solver: Solver
    max_steps: int
    first: State

    def begin(self, state: State) -> Watch:
        """The watch before the first review."""
        point = judged_part(state)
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
        point, steps = judged_part(state), watch.steps + 1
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
        point = select(is_last, judged_part(watch.state), watch.best)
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


def judged_part(state: State) -> State:
    """The point and its multipliers, cut off from any derivative."""
    return admissible(lax.stop_gradient(state._replace(own=None)))
