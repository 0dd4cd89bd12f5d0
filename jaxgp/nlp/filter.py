"""The filter line search with second-order corrections (Wächter and Biegler, 2006, section 2.3-4).

A point is judged by its violation `θ` and its objective `φ`, in units that make them about one.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import select
from jaxgp.xla import control

# The paper's γθ and γφ: the share of `θ` by which a step must lower one of the two.
VIOLATION_MARGIN, OBJECTIVE_MARGIN = 1e-5, 1e-5
# sθ and sφ of the switching condition, and ηφ of Armijo's.
VIOLATION_POWER, OBJECTIVE_POWER, ARMIJO = 1.1, 2.3, 1e-4
# θmax and θmin, as multiples of the first violation or of one.
LARGEST_VIOLATION, SMALL_VIOLATION = 1e4, 1e-4
# γα: the share of the shortest step that could pass, at which the search gives up.
SHORTEST_SHARE = 0.05
# pmax and κsoc: the corrections of one step, each of which must leave this share of the violation.
MOST_CORRECTIONS, CORRECTED_SHARE = 4, 0.99
# A filter forgets its oldest entry past this many, which a run seldom adds between two resets.
CAPACITY = 32
# `φ` is trusted to this many epsilons of its terms.
ROUNDINGS = 10


class Pair(NamedTuple):
    """`θ` and `φ`."""

    violation: jax.Array
    objective: jax.Array


class Filter(NamedTuple):
    """The pairs that a trial must beat in one of the two, and `max(1, θ)` at the start."""

    entries: Pair
    scale: jax.Array

    @classmethod
    def first(cls, violation: jax.Array) -> "Filter":
        """The empty filter of a run that starts with this violation."""
        none = jnp.full(CAPACITY, jnp.inf, violation.dtype)
        return cls(Pair(none, none), jnp.maximum(violation, 1))

    def emptied(self) -> "Filter":
        """For another objective."""
        return Filter.first(self.scale)

    def accepts(self, trial: Pair) -> jax.Array:
        """Whether no entry is as good in both."""
        is_better = jnp.logical_or(*map(jnp.less, trial, self.entries))
        return is_better.all() & (trial.violation <= LARGEST_VIOLATION * self.scale)

    def with_entry(self, point: Pair) -> "Filter":
        """The filter that bars all but a sufficient gain on this point."""
        pairs = zip(self.entries, _less_margins(point), strict=True)
        return self._replace(entries=Pair(*(jnp.append(old[1:], new) for old, new in pairs)))


def _less_margins(point: Pair) -> Pair:
    violation, objective = point
    return Pair((1 - VIOLATION_MARGIN) * violation, objective - OBJECTIVE_MARGIN * violation)


class Direction(NamedTuple):
    """A step of a subproblem.

    Attributes:
        longest: The largest share of it that may be taken.
        slope: That of `φ` along it.
        change: The rows' Jacobian times the step in `x`.
        is_tiny: Whether it is too short for `θ` and `φ` to judge.
        own: The step itself.
    """

    longest: jax.Array
    slope: jax.Array
    change: jax.Array
    is_tiny: jax.Array
    own: Any


class Trial(NamedTuple):
    """A point, with its cost, its rows and its pair."""

    x: jax.Array
    cost: jax.Array
    values: jax.Array
    pair: Pair


def noise_of(point: Trial, gradient: jax.Array) -> jax.Array:
    """The rounding of `φ`, if it has this gradient there."""
    terms = jnp.abs(point.pair.objective) + jnp.sum(jnp.abs(gradient * point.x))
    return ROUNDINGS * epsilon(terms) * terms


class Subproblem(Protocol):
    """What gives steps from one point: a barrier problem, or a QP."""

    def here(self) -> Trial:
        """The point itself."""

    def noise(self) -> jax.Array:
        """The rounding of `φ`."""

    def direction(self, values: jax.Array, wanted: jax.Array) -> Direction:
        """The step, if the rows had these values here."""

    def trial(self, direction: Direction, size: jax.Array) -> Trial:
        """The point after this share of the step."""


class Step(NamedTuple):
    """The end of a search. Unless it `is_accepted`, `trial` is the start, and `size` is zero."""

    trial: Trial
    direction: Direction
    size: jax.Array
    is_accepted: jax.Array
    filter: Filter


class _Search(NamedTuple):
    """The last attempt, and the next: a correction for the rows `values`, or a share `cut`."""

    step: Step
    newton: Direction
    values: jax.Array
    solves: jax.Array
    corrections: jax.Array
    cut: jax.Array


def search(subproblem: Subproblem, barred: Filter, wanted: jax.Array) -> Step:
    """Backtrack from the longest step, after trying corrections of it."""
    here, noise = subproblem.here(), subproblem.noise()
    violation, objective = here.pair

    def attempt(last: _Search) -> _Search:
        # The first step and its corrections come from one call, which is compiled once.
        solve = lambda: subproblem.direction(last.values, last.solves)
        direction = control.only_if(last.solves, solve, last.newton)
        newton = select(last.corrections == 0, direction, last.newton)
        size, share = last.cut * direction.longest, last.cut * newton.longest
        trial = subproblem.trial(direction, size)

        fall = jnp.maximum(-newton.slope, 0)
        switches = share * fall**OBJECTIVE_POWER > violation**VIOLATION_POWER
        lowers = trial.pair.objective <= objective - ARMIJO * share * fall + noise
        excused = trial.pair._replace(objective=trial.pair.objective - noise)
        gains = jnp.logical_or(*map(jnp.less, excused, _less_margins(here.pair)))
        is_armijo = switches & (violation <= SMALL_VIOLATION * barred.scale)
        is_good = barred.accepts(excused) & jnp.where(is_armijo, lowers, gains)
        is_accepted = (is_good | newton.is_tiny) & jnp.isfinite(sum(trial.pair)) & (size > 0)
        after = select((switches & lowers) | newton.is_tiny, barred, barred.with_entry(here.pair))

        reached, before = trial.pair.violation, last.step.trial.pair.violation
        helps = jnp.where(
            last.corrections == 0, reached >= before, reached < CORRECTED_SHARE * before
        )
        corrects = last.solves & helps & (last.corrections < MOST_CORRECTIONS)
        corrects &= (reached > 0) & jnp.isfinite(reached)
        return _Search(
            Step(trial, direction, size, is_accepted, after),
            newton,
            trial.values - size * direction.change,
            corrects,
            last.corrections + 1,
            jnp.where(corrects, 1, last.cut / 2),
        )

    def goes_on(last: _Search) -> jax.Array:
        least = _shortest(violation, last.newton.slope, barred)
        is_long = last.cut * last.newton.longest >= least
        return wanted & ~last.step.is_accepted & (last.solves | is_long)

    like = jax.eval_shape(subproblem.direction, here.values, wanted)
    blank, zero = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like), 0 * noise
    stay = Step(here, blank, jnp.zeros_like(noise), jnp.array(False), barred)
    first = _Search(stay, blank, here.values, jnp.array(True), jnp.int32(0), jnp.ones_like(zero))
    end = control.while_loop(goes_on, attempt, first)
    return select(end.step.is_accepted, end.step, stay._replace(direction=end.newton))


def _shortest(violation: jax.Array, slope: jax.Array, barred: Filter) -> jax.Array:
    """αmin, below which the linear models promise no sufficient gain."""
    fall = jnp.maximum(-slope, 0)
    switching = violation**VIOLATION_POWER / fall**OBJECTIVE_POWER
    switching = jnp.where(violation <= SMALL_VIOLATION * barred.scale, switching, jnp.inf)
    least = jnp.fmin(jnp.fmin(VIOLATION_MARGIN, OBJECTIVE_MARGIN * violation / fall), switching)
    return jnp.maximum(SHORTEST_SHARE * least, epsilon(least))
