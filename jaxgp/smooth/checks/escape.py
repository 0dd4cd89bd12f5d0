"""The evidence for `UNBOUNDED`: iterates that run off while the objective keeps falling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import largest
from jaxgp.core.limits import INFINITE_BOUND
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem

# An objective below minus the dtype's largest number to this power is about to overflow.
BOTTOMLESS_POWER = 0.8
# So is the square of a variable above that number to this power.
HUGE_POWER = 0.4
# The objective still falls if doubling x gains this share of the fall so far, as a logarithm does.
STILL_FALLING = 1e-3
# Grown by the first factor, x may be on its way out. By the second, rounding may stop it short.
SUSPECT_GROWTH, LOST_GROWTH = 1e3, 1e12


class Escape(NamedTuple):
    """A point, seen from the start of the run."""

    problem: Problem
    point: State
    first_value: jax.Array

    @property
    def fall(self) -> jax.Array:
        """How much the objective has fallen."""
        return self.first_value - self.point.value

    def is_due(self, growth: jax.Array) -> jax.Array:
        """A quick test that `is_unbounded` may hold, given how many times `x` has grown."""
        largest_number = float(jnp.finfo(growth.dtype).max)
        return (growth >= LOST_GROWTH) | (self.point.value < -(largest_number**BOTTOMLESS_POWER))

    def is_unbounded(self) -> jax.Array:
        """Whether the objective seems to have no lower bound."""
        problem, point = self.problem, self.point
        largest_number = float(jnp.finfo(point.x.dtype).max)
        is_bottomless = point.value < -(largest_number**BOTTOMLESS_POWER)
        # A variable may run off over a plateau while the fall is that of the others.
        runs_off = is_bottomless | (jnp.abs(point.x) >= SUSPECT_GROWTH * problem.typical)
        ray = jnp.where(runs_off, self._open_part(), 0)
        climbs = point.gradient * ray
        if problem.penalty:
            further = problem.penalty_at(point.x + ray)
            climbs = jnp.append(climbs, further - problem.penalty_at(point.x))
        has_left = self._has_grown(min(INFINITE_BOUND, largest_number**HUGE_POWER), least_size=1)
        has_left |= ~point.running & self._has_grown(LOST_GROWTH)
        # Only on a box do the bounds alone show that nothing is in the way.
        if problem.is_box and not point.multipliers.size:
            has_left |= is_bottomless
        # Most losses are bounded by zero, however long they fall as a logarithm does.
        has_fallen = (self.fall > 0) & (point.value < 0)
        return has_left & (-climbs.sum() >= STILL_FALLING * self.fall) & has_fallen

    def is_suspect(self, pull: jax.Array, is_flat: jax.Array) -> jax.Array:
        """Whether a small residual may be due only to distance, given the projected gradient.

        Far along a valley, the gradient's terms dwarf the slope that is left, or it underflows.
        """
        still_falls = pull @ jnp.abs(self.point.x) >= STILL_FALLING * self.fall
        has_underflowed = is_flat & self._has_grown(LOST_GROWTH, least_size=1)
        return (self._has_grown(SUSPECT_GROWTH) & still_falls | has_underflowed) & (self.fall > 0)

    def _open_part(self) -> jax.Array:
        x = self.point.x
        return jnp.where(jnp.isinf(jnp.where(x > 0, self.problem.ub, self.problem.lb)), x, 0)

    def _has_grown(self, factor: float, least_size: float = 0) -> jax.Array:
        return largest(self._open_part() / jnp.maximum(self.problem.typical, least_size)) >= factor
