"""The face on which a working set of rows is tight: its tangents, and the way back onto it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.linalg.pseudoinverse import pseudoinverse
from jaxgp.smooth.problem import Problem
from jaxgp.xla import control

# A row is tight when its slack is below epsilon to this power of its size.
TIGHT_POWER = 2 / 3
MAX_NEWTON_STEPS = 12


class AllRows(NamedTuple):
    """Every constraint as `c(x) <= 0` or `c(x) = 0`: inequalities, equalities, lower, upper."""

    values: jax.Array
    gradients: jax.Array
    is_equality: jax.Array
    margin: jax.Array

    @classmethod
    def at(cls, problem: Problem, x: jax.Array) -> "AllRows":
        """The rows at `x`. Outside the bounds, where no function is called, they go on linearly."""
        inside, identity = problem.project(x), jnp.eye(x.size, dtype=x.dtype)
        ineq, eq = problem.constraints(inside)
        gradients = jnp.vstack([*problem.jacobians(inside), -identity, identity])
        values = jnp.concatenate([ineq, eq, problem.lb - inside, inside - problem.ub])
        index = jnp.arange(values.size)
        return cls(
            values + gradients @ (x - inside),
            gradients,
            (index >= ineq.size) & (index < ineq.size + eq.size),
            epsilon(x) ** TIGHT_POWER * (jnp.abs(gradients) @ problem.sizes(x)),
        )

    @property
    def tight(self) -> jax.Array:
        """The rows that have no slack."""
        return self.is_equality | (self.values >= -self.margin)

    @property
    def norms(self) -> jax.Array:
        """The length of each gradient."""
        return jnp.linalg.norm(self.gradients, axis=1)

    def face(self, working: jax.Array) -> "Face":
        """The face of the working rows."""
        scale = jnp.where(working & (self.norms > 0), 1 / self.norms, 0)
        inverse = pseudoinverse(scale[:, None] * self.gradients) * scale
        return Face(jnp.where(working[:, None], self.gradients, 0), inverse)

    def ratio_test(self, working: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The longest feasible step, and the first row that blocks it, as a mask."""
        rates = self.gradients @ direction
        rises = rates > epsilon(rates) ** TIGHT_POWER * self.norms * largest(direction)
        slacks = jnp.where(self.tight, 0, -self.values)
        ratios = jnp.where(rises & ~working, slacks / rates, jnp.inf)
        longest = ratios.min()
        return longest, (jnp.arange(ratios.size) == ratios.argmin()) & jnp.isfinite(longest)


class Face(NamedTuple):
    """`M`, with zeros for the other rows, and `M'(MM')⁻¹`, which survives dependent rows."""

    matrix: jax.Array
    inverse: jax.Array

    @property
    def projection(self) -> jax.Array:
        """`I - M'(MM')⁻¹M`."""
        return jnp.eye(len(self.inverse), dtype=self.inverse.dtype) - self.inverse @ self.matrix

    def tangent(self, vector: jax.Array) -> jax.Array:
        """The part along the face. Projecting twice keeps a small part accurate."""
        return self.projection @ (self.projection @ vector)

    def multipliers(self, gradient: jax.Array) -> jax.Array:
        """`λ = -(MM')⁻¹Mg`."""
        return -gradient @ self.inverse


def return_to_face(
    problem: Problem, x: jax.Array, working: jax.Array, running: jax.Array
) -> tuple[jax.Array, AllRows, Face]:
    """Take Newton steps `x ← x - M'(MM')⁻¹c(x)` until the working rows are tight, or give NaN."""
    Carry = tuple[jax.Array, AllRows, Face, jax.Array, jax.Array]

    def newton_step(carry: Carry) -> Carry:
        x, *_, count, _ = carry
        rows = AllRows.at(problem, x)
        face, misses = rows.face(working), jnp.where(working, rows.values, 0)
        arrived = jnp.all(jnp.abs(misses) <= rows.margin)
        count = jnp.where(jnp.isfinite(misses).all(), count + 1, MAX_NEWTON_STEPS)
        return x - face.inverse @ misses, rows, face, count, arrived

    shapes = jax.eval_shape(newton_step, (x, None, None, jnp.int32(0), None))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    unfinished = lambda carry: running & ~carry[-1] & (carry[-2] < MAX_NEWTON_STEPS)
    start: Carry = x, blank[1], blank[2], jnp.int32(0), jnp.array(False)
    x, rows, face, _, arrived = control.while_loop(unfinished, newton_step, start)
    return jnp.where(arrived, x, jnp.nan), rows, face


def onto_bounds(problem: Problem, x: jax.Array, working: jax.Array) -> jax.Array:
    """`x` within its bounds, and exactly on those in the working set."""
    at_lower, at_upper = working[-2 * x.size :].reshape(2, -1)
    return jnp.where(at_lower, problem.lb, jnp.where(at_upper, problem.ub, problem.project(x)))
