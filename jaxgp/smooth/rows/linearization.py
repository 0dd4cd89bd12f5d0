"""The constraints, linearized at a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.smooth.problem import Problem

# Each row may miss by this many epsilons of its terms, or rounding sets dependent rows at odds.
ROW_ROUNDING = 2
# A row counts as holding within this many times that.
HOLDING_MARGIN = 4
# It counts as tight when its slack is below epsilon to this power of its size.
TIGHT_POWER = 2 / 3


class Linearization(NamedTuple):
    """`values + jacobian·d`, which is at most zero or, for an equality, zero.

    The inequalities come first. `noise` is the rounding of each value, and `size` each row's change
    over the sizes of the variables.
    """

    values: jax.Array
    jacobian: jax.Array
    noise: jax.Array
    size: jax.Array
    is_equality: jax.Array
    is_linear: jax.Array

    @classmethod
    def at(cls, problem: Problem, x: jax.Array) -> "Linearization":
        """The rows at `x`, which lies within the bounds."""
        (ineq, eq), jacobian = problem.constraints(x), jnp.vstack(problem.jacobians(x))
        last = lambda rows, count: jnp.arange(rows.size) >= rows.size - count
        return cls(
            jnp.concatenate([ineq, eq]),
            jacobian,
            ROW_ROUNDING * epsilon(x) * (jnp.abs(jacobian) @ jnp.abs(x)),
            jnp.abs(jacobian) @ problem.sizes(x),
            jnp.arange(len(jacobian)) >= ineq.size,
            jnp.concatenate([last(ineq, problem.linear.h.size), last(eq, problem.linear.b.size)]),
        )

    def with_bounds(self, problem: Problem, x: jax.Array) -> "Linearization":
        """These rows, followed by the lower bounds and the upper bounds."""
        identity, no = jnp.eye(x.size, dtype=x.dtype), jnp.zeros(x.size, bool)
        lower = Linearization(problem.lb - x, -identity, 0 * x, problem.sizes(x), no, ~no)
        upper = lower._replace(values=x - problem.ub, jacobian=identity)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), self, lower, upper)

    @property
    def margin(self) -> jax.Array:
        """The slack that counts as none."""
        return epsilon(self.values) ** TIGHT_POWER * self.size

    @property
    def tight(self) -> jax.Array:
        """The rows that have no slack."""
        return self.is_equality | (self.values >= -self.margin)

    @property
    def norms(self) -> jax.Array:
        """The length of each gradient."""
        return jnp.linalg.norm(self.jacobian, axis=1)

    def violation(self, values: jax.Array | None = None) -> jax.Array:
        """By how much each row fails, with its sign. Rounding does not count."""
        values = self.values if values is None else values
        excess = jnp.where(self.is_equality, jnp.abs(values), values)
        return jnp.where(excess <= HOLDING_MARGIN * self.noise, 0, values)

    def worth_of_rounding(self, multipliers: jax.Array) -> jax.Array:
        """How much the objective can differ between points at which the rows count as holding."""
        worth = 2 * HOLDING_MARGIN * jnp.abs(multipliers) @ self.noise
        return jnp.where(jnp.isfinite(worth), worth, 0)

    def limits(self) -> tuple[jax.Array, jax.Array]:
        """The range in which `jacobian·d` satisfies the rows."""
        lower = jnp.where(self.is_equality, -self.values - self.noise, -jnp.inf)
        return lower, self.noise - self.values
