"""Watches a solver's iterates, keeps the best, and decides when and how the run ends.

The residual is relative to a *scale*, which takes several gradients to measure. So each step uses
the last known one, and only a *review* measures it afresh. Only a review can end the run.

A small residual can also mark a saddle or a flat slope. So a point that passes goes *on trial*: the
solver takes more steps, and if they lower the value by more than rounding, the run goes on.

A run whose steps are short and improve nothing is *idle*. What is left of its residual may be
rounding, so the check is then more lenient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import select
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.linalg.reductions import fold
from jaxgp.smooth.checks.conditioning import hides_a_gain
from jaxgp.smooth.checks.escape import Escape
from jaxgp.smooth.checks.plateau import is_on_plateau
from jaxgp.smooth.checks.residual import Errors, admissible, errors, stationarity_errors
from jaxgp.smooth.checks.scale import DEFAULT_TOL, ROUNDING_ERRORS, Scale, measure
from jaxgp.smooth.method import Solver, State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.search.backtracking import value_noise

# After this many idle steps in a row, what is left of the residual may be rounding.
IDLE_BEFORE_REVIEW = 3
# The scale is also measured at this step, and each time that the count has doubled since.
FIRST_ROUTINE_REVIEW = 32
# A step is short if it moves each variable by less than epsilon to this power of its size.
SHORT_STEP_POWER = 0.25
# Where steps are short, a residual above this shows that the scale belongs to a distant point.
STALE_RESIDUAL = 1e3
# A step that gains less than this share of a value near zero is a crawl.
CRAWL = 1e-3
# A scale has shifted if the same point's violation grows by this factor in it.
SCALE_SHIFT = 2


class Iterate(NamedTuple):
    """A point with its multipliers, its errors, and the steps that led to it."""

    point: State
    errors: Errors
    steps: jax.Array


class Progress(NamedTuple):
    """What a new iterate shows.

    Attributes:
        beats: Whether it is lower than the best point by more than rounding.
        is_short: Whether the step to it was short.
        is_finite: Whether its value and gradient are.
        growth: How many times its typical size a variable has.
    """

    beats: jax.Array
    is_short: jax.Array
    is_finite: jax.Array
    growth: jax.Array


class Watch(NamedTuple):
    """A solver's state, and what has been seen of its run.

    Attributes:
        state: The solver's state.
        errors: Those of `state`.
        steps: The steps taken.
        scale: That of the last review.
        best: The iterate to return.
        trials: The steps since that one passed the check.
        least: The least errors since the last review.
        idle: The short steps in a row that improved nothing.
        due: Whether a review comes next.
        reason: Why the run must end at that review, or `RUNNING`.
        status: How the run ended, or `RUNNING`.
    """

    state: State
    errors: Errors
    steps: jax.Array
    scale: Scale
    best: Iterate
    trials: jax.Array
    least: Errors
    idle: jax.Array
    due: jax.Array
    reason: jax.Array
    status: jax.Array


class Monitor(NamedTuple):
    """The rules by which a run ends. No derivative passes through them."""

    problem: Problem
    solver: Solver
    max_steps: int
    first_value: jax.Array
    has_budget: bool

    def begin(self, state: State) -> Watch:
        """The watch before the first review."""
        unknown = Errors(*[jnp.full_like(self.first_value, jnp.inf)] * 3)
        zero, due, running = jnp.int32(0), jnp.array(True), jnp.int32(RUNNING)
        seen = Scale.unit(state), Iterate(state, unknown, zero), zero, unknown, zero
        watch = Watch(state, unknown, zero, *seen, due, running, running)
        first = self._last(watch)
        reason = self._reason_to_end(watch, first.point.sample.is_finite)
        return watch._replace(best=first, reason=reason)

    def is_on_trial(self, watch: Watch) -> jax.Array:
        """Whether the best point has passed, and waits only for the steps that try to beat it."""
        return watch.best.errors.pending <= self.problem.tol

    def observe(self, watch: Watch, state: State) -> Watch:
        """Take in a new iterate, and say whether a review is due."""
        if self._has_fixed_length:
            state = state._replace(status=watch.state.status)
        before, watch = self._last(watch), watch._replace(state=state, steps=watch.steps + 1)
        point = self._last(watch).point
        now = self._errors(point, watch.scale)
        watch = watch._replace(errors=now)
        progress = self._progress(watch, before.point)
        stands = self.is_on_trial(watch) & ~progress.beats
        # A trial's long steps must not reset the count, or a point that passed as idle would fail.
        kept = jnp.where(stands & (watch.idle >= IDLE_BEFORE_REVIEW), watch.idle, 0)
        watch = watch._replace(
            best=self._best(watch, stands),
            trials=jnp.where(stands, watch.trials + 1, 0),
            least=Errors(*map(jnp.fmin, now, watch.least)),
            idle=jnp.where(progress.is_short & ~self._has_improved(watch), watch.idle + 1, kept),
        )

        reason = self._reason_to_end(watch, progress.is_finite)
        is_routine = (watch.steps >= FIRST_ROUTINE_REVIEW) & (watch.steps & (watch.steps - 1) == 0)
        due = ~(now.pending > self.problem.tol) | is_routine | (watch.idle == IDLE_BEFORE_REVIEW)
        due |= (reason != RUNNING) | (progress.is_short & (now.residual > STALE_RESIDUAL))
        due = jnp.where(self.is_on_trial(watch), self._has_stood_trial(watch), due)
        due |= (reason > Status.STALLED) | self._escape(point).is_due(progress.growth)
        return watch._replace(due=due, reason=reason)

    def review(self, watch: Watch) -> Watch:
        """Measure the scale and the residual afresh, at the point that might be returned."""
        tol, last = self.problem.tol, self._last(watch)
        is_unbounded = self._escape(last.point).is_unbounded() & (last.errors.violation <= tol)
        reason = first_status((is_unbounded, Status.UNBOUNDED), otherwise=watch.reason)
        must_end = reason != RUNNING
        is_best = self.is_on_trial(watch) | (must_end & ~(watch.errors.residual <= tol))
        is_best |= watch.steps > self.max_steps
        point, _, steps = select(is_best, watch.best, last)
        has_stopped = (reason == Status.STALLED) | (watch.idle >= IDLE_BEFORE_REVIEW)
        scale = measure(self.problem, point, has_stopped, watch.steps == 0)
        now = self._errors(point, scale)
        now = now._replace(pending=jnp.where(has_stopped | must_end, now.residual, now.pending))
        passes = (now.pending <= tol) & ~self._is_suspect(point, scale)
        # Past the step limit, only a trial goes on.
        passes &= (watch.steps <= self.max_steps) | self.is_on_trial(watch)
        now = now._replace(pending=jnp.where(passes, now.pending, jnp.inf))

        is_best |= passes | (steps == watch.best.steps)
        best, least = watch.best, watch.least
        if self.problem.by_rows:
            # Iterates are ranked by their violation, which must be in one scale for all of them.
            old = self._errors(best.point, scale)._replace(pending=best.errors.pending)
            # Forgetting the least errors at every review would let a cycle look like progress.
            has_shifted = old.violation > SCALE_SHIFT * best.errors.violation
            least = select(has_shifted, Errors(*map(jnp.fmin, now, old)), least)
            best = best._replace(errors=old)
        watch = watch._replace(
            errors=select(steps == watch.steps, now, watch.errors),
            scale=scale,
            best=select(is_best, Iterate(point, now, steps), best),
            trials=jnp.where(passes & self.is_on_trial(watch), watch.trials, 0),
            # The least errors in an older scale cannot be compared with those in this one.
            least=select(watch.idle == 0, now, least),
            due=jnp.array(False),
        )
        is_solved = passes & self._has_stood_trial(watch)
        is_refused = (watch.steps == 0) & (reason == Status.INFEASIBLE)
        status = first_status(
            ((reason >= Status.NONFINITE) | is_refused, reason),
            (is_solved & (must_end | (not self._has_fixed_length)), Status.SUCCESS),
            ((watch.steps == 0) & jnp.isnan(now.residual), Status.NONFINITE),
            # The steps of a trial do not count toward `max_steps`, so it may go past that.
            (passes & (reason <= Status.STALLED), RUNNING),
            otherwise=reason,
        )
        return watch._replace(status=status)

    def confirm(self, watch: Watch, start: jax.Array) -> jax.Array:
        """The status of a run that has ended, with no success where a small residual misleads."""
        problem, is_solved = self.problem, watch.status == Status.SUCCESS
        end = watch.best.point, watch.scale, is_solved
        in_doubt = self.solver.doubts(problem, watch.state)
        if in_doubt is None:
            # A gradient method, which takes no trial steps, promises only a small residual.
            trials = 0 if problem.unrolled else self.solver.trials(problem, watch.state)
            has_trial = isinstance(trials, jax.Array) or trials > 0
            in_doubt = hides_a_gain(problem, *end) if has_trial else jnp.array(False)
        in_doubt |= is_on_plateau(problem, start, *end)
        return first_status((is_solved & in_doubt, Status.STALLED), otherwise=watch.status)

    def _last(self, watch: Watch) -> Iterate:
        """The latest iterate, cut off from any derivative."""
        point = admissible(self.problem, lax.stop_gradient(watch.state._replace(own=None)))
        return Iterate(point, watch.errors, watch.steps)

    @property
    def _has_fixed_length(self) -> bool:
        return self.problem.unrolled and self.solver.fixed_length()

    def _errors(self, point: State, scale: Scale) -> Errors:
        own = self.solver.own_residual(self.problem, point)
        if own is not None:
            return Errors(own, jnp.zeros_like(own), own)
        return errors(self.problem, point, scale)

    def _escape(self, point: State) -> Escape:
        return Escape(self.problem, point, self.first_value)

    def _is_suspect(self, point: State, scale: Scale) -> jax.Array:
        if self.solver.own_residual(self.problem, point) is not None:
            return jnp.array(False)
        pull = stationarity_errors(self.problem, point, scale)[0] * scale.slope
        is_flat = largest(scale.slope / jnp.maximum(scale.length, 1)) <= jnp.finfo(pull.dtype).tiny
        return self._escape(point).is_suspect(pull, is_flat)

    def _has_stood_trial(self, watch: Watch) -> jax.Array:
        needed = 0 if self.problem.unrolled else self.solver.trials(self.problem, watch.state)
        is_cut_short = self.has_budget & (watch.steps >= self.max_steps)
        return (watch.trials >= needed) | ((watch.trials > 0) & ~watch.state.running) | is_cut_short

    def _has_improved(self, watch: Watch) -> jax.Array:
        now, least = watch.errors, watch.least
        value = self._last(watch).point.value
        is_lower = (value < watch.best.point.value) & (now.violation <= least.violation)
        return is_lower | (now.residual < least.residual) | (now.violation < least.violation)

    def _best(self, watch: Watch, stands: jax.Array) -> Iterate:
        """Prefer feasibility, then a lower value, and where rounding hides that, the residual."""
        new, old = self._last(watch), watch.best
        if self.problem.unrolled:
            return new
        change = new.point.value - old.point.value
        is_tie = jnp.abs(change) <= value_noise(new.point.value)
        is_lower = jnp.where(is_tie, new.errors.residual <= old.errors.residual, change < 0)
        mine, its = (jnp.maximum(one.errors.violation, self.problem.tol) for one in (new, old))
        is_better = (mine < its) | ((mine == its) & is_lower) | self.has_budget

        pending = jnp.where(stands, old.errors.pending, jnp.inf)
        old = old._replace(errors=old.errors._replace(pending=pending))
        return select(is_better & ~stands & (new.steps <= self.max_steps), new, old)

    def _progress(self, watch: Watch, before: State) -> Progress:
        problem, scale = self.problem, watch.scale
        new, best = self._last(watch).point, watch.best.point
        rounding = ROUNDING_ERRORS * epsilon(new.x)
        # A minimum at zero with a value of zero could be approached for ever.
        resolution = jnp.maximum(jnp.abs(best.x), epsilon(new.x) * problem.typical)
        flaws, terms, worth, energy, distance, step, growth = fold(
            sums=[
                0 * new.gradient,
                jnp.abs(best.gradient * best.x),
                jnp.abs(best.multipliers) * scale.row,
            ],
            maxima=[
                scale.slope * jnp.abs(best.x) * jnp.minimum(jnp.abs(best.x) / scale.length, 1),
                jnp.abs(new.x - best.x) / resolution,
                jnp.abs(new.x - before.x) / problem.sizes(new.x),
                jnp.abs(new.x) / problem.typical,
            ],
        )
        noise = (
            rounding * (jnp.abs(best.value) + terms + worth) + watch.best.errors.violation * worth
        )
        if problem.is_split:
            noise += problem.value_error(best.sample)
        # Near a flat minimum whose value is zero, ever smaller gains would count as progress.
        noise += jnp.minimum(epsilon(energy) ** 1.5 * energy, CRAWL * jnp.abs(best.value))
        # A user who loosens the tolerance does not care for the last digits.
        noise += jnp.where(problem.tol > DEFAULT_TOL[new.x.dtype], problem.tol * energy, 0)
        beats = (distance > rounding) & (new.value < best.value - noise)
        is_short = step <= epsilon(step) ** SHORT_STEP_POWER
        return Progress(beats, is_short, jnp.isfinite(new.value + flaws), growth)

    def _reason_to_end(self, watch: Watch, is_finite: jax.Array) -> jax.Array:
        point = self._last(watch).point
        is_idle = watch.idle >= self.solver.patience(self.problem)
        return first_status(
            (point.status > Status.STALLED, point.status),
            (~is_finite, Status.NONFINITE),
            (watch.steps > self.max_steps, Status.MAX_STEPS),
            (~point.running | (is_idle & (not self._has_fixed_length)), Status.STALLED),
            (watch.steps >= self.max_steps, Status.MAX_STEPS),
        )
