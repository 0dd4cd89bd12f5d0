"""The trust region of Levenberg-Marquardt: how many times its own size a variable may move.

Marquardt's damping is in proportion to a variable's effect, so it lets one with little effect go
anywhere. That is how a first step throws a rate or an exponent onto a plateau.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import largest
from jaxgp.fitting.sparse_jacobian import linear_reach
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem
from jaxgp.tracing.dependence import is_affine
from jaxgp.xla import control

# The first and least radius. It keeps a variable from landing on zero, where many models break.
LEAST_RADIUS = 0.7
# A step may be this many times the radius, and is solved for at most this often.
SLACK, MOST_SOLVES = 1.2, 10
# A step is good if it gains the first share of what the model foretold, and poor below the second.
GOOD_GAIN, POOR_GAIN = 0.75, 0.25


def least_sizes(problem: Problem, x: jax.Array) -> jax.Array | None:
    """Among thousands of variables some start near zero by chance, and must not hold back all."""
    if problem.objective.pattern and problem.has_hessian:
        return jnp.minimum(linear_reach(problem, x), 1)
    return None


class Region(NamedTuple):
    """The points `x + d` with `|d| <= radius·sizes`, around an iterate."""

    problem: Problem
    state: State
    radius: jax.Array
    least_sizes: jax.Array | None

    @property
    def sizes(self) -> jax.Array:
        """The unit of each variable."""
        sizes, least = self.problem.sizes(self.state.x), self.least_sizes
        return self.problem.pool(sizes if least is None else jnp.maximum(sizes, least))

    def confine(
        self, minimum_at: Callable[[jax.Array], jax.Array], damping: jax.Array, size: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The model's minimum and its damping, with `μ/sizes²` added until it lies inside.

        `μ` follows Hebden's iteration (1973), with the curvature along the step, which is known.
        The undamped step of a trial, whose `size` is above one, may go anywhere. So may any step
        of a linear fit, whose model is exact.
        """
        if is_affine(self.problem.objective.function.program):
            return minimum_at(damping), damping
        problem, state, sizes = self.problem, self.state, self.sizes
        is_bound = state.running & (size <= 1)
        Search = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

        def attempt(last: Search) -> Search:
            _, added, _, count = last
            end = minimum_at(damping + added / sizes**2)
            move = end - state.x
            slope = state.gradient @ move
            if problem.penalty:
                slope += problem.penalty_at(end) - problem.penalty_at(state.x)
            length = largest(move / sizes)
            curvature = jnp.abs(slope / length) / (length * jnp.sum((move / sizes / length) ** 2))
            is_outside = is_bound & (length > SLACK * self.radius) & (count < MOST_SOLVES)
            added += jnp.where(is_outside, curvature * (length / self.radius - 1), 0)
            return end, added, is_outside, count + 1

        start: Search = state.x, jnp.zeros_like(self.radius), jnp.array(True), jnp.int32(1)
        end, added, _, _ = control.while_loop(lambda search: search[2], attempt, start)
        return end, damping + added / sizes**2

    def next_radius(self, move: jax.Array, gain: jax.Array, is_cut: jax.Array) -> jax.Array:
        """Twice a good step, or half of one that was poor or had to be cut."""
        length = largest(move / self.sizes)
        kept = jnp.where(gain > GOOD_GAIN, jnp.maximum(self.radius, 2 * length), self.radius)
        shrunk = jnp.where(gain < POOR_GAIN, length / 2, length)
        return jnp.maximum(jnp.where(is_cut | (gain < POOR_GAIN), shrunk, kept), LEAST_RADIUS)
