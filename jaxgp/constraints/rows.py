"""Linear constraints: the blocks in which users state them, and the one list that methods read."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.constraints.within import Within
from jaxgp.core.limits import bounds_unless_far, is_past_far, unless_far
from jaxgp.core.module import Module
from jaxgp.linalg import matrices
from jaxgp.linalg.matrices import Matrix


class LinearForm(NamedTuple):
    """`Gx <= h`, `Ax = b` and `lb <= x <= ub` on the ravelled point. Blocks can have no rows."""

    G: jax.Array
    h: jax.Array
    A: jax.Array
    b: jax.Array
    lb: jax.Array
    ub: jax.Array

    @classmethod
    def free(cls, flat: jax.Array) -> "LinearForm":
        """No constraint on a vector like `flat`. Fill in blocks with `_replace`."""
        rows, sides = jnp.zeros((0, flat.size), flat.dtype), jnp.zeros(0, flat.dtype)
        infinity = jnp.full(flat.size, jnp.inf, flat.dtype)
        return cls(rows, sides, rows, sides, -infinity, infinity)

    def without_far_limits(self, start: jax.Array) -> "LinearForm":
        """The form with infinity for each huge limit that a solve's `start` is not near."""
        lb, ub = bounds_unless_far(self.lb, self.ub, jnp.abs(start))
        return self._replace(h=unless_far(self.h, jnp.abs(self.G) @ jnp.abs(start)), lb=lb, ub=ub)

    def is_past_far_limit(self, x: jax.Array) -> jax.Array:
        """Whether `x` violates a limit that `without_far_limits` may have left out."""
        return is_past_far((self.G @ x, self.h), (x, self.ub), (-x, -self.lb))


class Rows(Module):
    """`lower <= matrix @ x <= upper`. A limit can be infinite.

    In the rows of `within`, it is `upper - matrix @ x` that must lie in each set.
    """

    matrix: Matrix
    lower: jax.Array
    upper: jax.Array
    within: Within = Within()

    @staticmethod
    def of(G: Matrix, h: jax.Array, A: Matrix, b: jax.Array) -> "Rows":
        """The equalities `Ax = b`, then the inequalities `Gx <= h`."""
        lower = jnp.concatenate([b, jnp.full_like(h, -jnp.inf)])
        return Rows(matrices.stack(A, G), lower, jnp.concatenate([b, h]))

    def with_bounds(self, lb: jax.Array, ub: jax.Array) -> "Rows":
        """These rows, followed by one for each variable."""
        matrix = matrices.stack(self.matrix, matrices.identity(self.matrix, len(lb)))
        lower, upper = jnp.concatenate([self.lower, lb]), jnp.concatenate([self.upper, ub])
        return Rows(matrix, lower, upper, self.within)

    @property
    def is_equality(self) -> jax.Array:
        """Which rows have equal limits."""
        return self.lower == self.upper

    def excess(self, values: jax.Array | float) -> jax.Array:
        """How far these values of the rows lie above their limits, or below them if negative."""
        excess = values - jnp.clip(values, self.lower, self.upper)
        if not self.within:
            return excess
        return self.within.over(
            excess, lambda member, s: member.project(s) - s, self.upper - values
        )


def ratio_test(
    slacks: jax.Array, rates: jax.Array, can_block: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The longest step with `step·rates <= slacks`, and the first row that blocks it, as a mask.

    The rows that `can_block` have positive rates. If there are none, the step is infinite.
    """
    ratios = jnp.append(jnp.where(can_block, slacks / rates, jnp.inf), jnp.inf)
    longest = ratios.min()
    return longest, (jnp.arange(len(rates)) == ratios.argmin()) & jnp.isfinite(longest)
