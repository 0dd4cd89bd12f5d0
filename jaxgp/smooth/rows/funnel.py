"""Which steps to accept when iterates may violate the constraints.

A funnel (Gould and Toint, 2010) is a filter kept as one number: a limit on the violation. Within
it a step may lower either the objective or the violation, and a step of the second kind narrows it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.linearization import Linearization

# The first limit is this multiple of the first violation, and at least the second number.
FIRST_MARGIN, LEAST_FIRST_WIDTH = 1.5, 1.0
# After a step too short to count, the violation must fall to this share before the next.
RESTORED_SHARE = 0.5
# A stationary point of the violation may be a saddle or a maximum, so the method steps away by
# each of these in turn, relative to x. Only if every time it ends at such a point does it give up.
ESCAPES = (1e-2, 1.0, 1e-2)


class Funnel(NamedTuple):
    """The rows' weights, the limit, whether any iterate was feasible, and the escapes tried."""

    weights: jax.Array
    width: jax.Array
    was_feasible: jax.Array
    escapes: jax.Array

    @classmethod
    def around(cls, rows: Linearization) -> "Funnel":
        """The first funnel. The weights cancel each row's unit."""
        size = jnp.maximum(rows.size, jnp.abs(rows.values))
        zero = jnp.zeros((), size.dtype)
        funnel = cls(1 / jnp.where(size > 0, size, 1), zero, jnp.array(False), jnp.int32(0))
        return funnel.opened(funnel.measure(rows.violation()))

    def measure(self, violations: jax.Array) -> jax.Array:
        """The violation as one number."""
        return jnp.linalg.norm(self.weights * violations)

    def is_violated(self, rows: Linearization) -> jax.Array:
        """Whether a row fails by far more than rounding, at this point's scale and the start's."""
        sizes, eps = jnp.abs(rows.violation()), epsilon(rows.values)
        return jnp.any((sizes > rows.noise / eps**0.5) & (self.weights * sizes > eps**0.75))

    def share_removed(self, rows: Linearization, direction: jax.Array) -> jax.Array:
        """The share of the violation that a step removes, to first order."""
        weighted = self.weights * rows.violation()
        return -(self.weights * weighted) @ (rows.jacobian @ direction) / (weighted @ weighted)

    def opened(self, violation: jax.Array) -> "Funnel":
        """A wide funnel, for a new start."""
        return self._replace(width=jnp.maximum(FIRST_MARGIN * violation, LEAST_FIRST_WIDTH))

    def narrowed(self, violation: jax.Array) -> "Funnel":
        """After a step that gave up some of the objective for feasibility."""
        return self._replace(width=jnp.minimum(self.width, (self.width + violation) / 2))

    def closed(self, violation: jax.Array) -> "Funnel":
        """A funnel that the point is outside of, so that feasibility is restored next."""
        return self._replace(width=jnp.minimum(self.width, RESTORED_SHARE * violation))


def step_aside(problem: Problem, x: jax.Array, count: jax.Array) -> jax.Array:
    """One of the `ESCAPES`: fixed, and irregular enough to break any symmetry."""
    index = jnp.arange(1, x.size + 1, dtype=x.dtype)
    wave = jnp.sin(index * (index + 7 * count.astype(x.dtype)))
    length = jnp.array(ESCAPES, x.dtype)[count] * problem.sizes(x)
    away = length * (wave + jnp.sign(wave)) / 2
    return jnp.where(problem.project(x + away) == x, -away, away)
