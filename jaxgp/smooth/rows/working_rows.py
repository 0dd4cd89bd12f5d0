"""The face on which a working set of rows is tight: its tangents, and the way back onto it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.constraints.rows import ratio_test
from jaxgp.core.arrays import epsilon, largest
from jaxgp.linalg.pseudoinverse import pseudoinverse
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.linearization import TIGHT_POWER, Linearization
from jaxgp.xla import control

# Newton's method doubles the digits in each step, so one that takes longer has lost the face.
MAX_NEWTON_STEPS = 12


class WorkingRows(NamedTuple):
    """`M`, with zeros for the other rows, and `M'(MM')⁻¹`, which survives dependent rows."""

    matrix: jax.Array
    inverse: jax.Array

    @classmethod
    def of(
        cls, gradients: jax.Array, working: jax.Array, invert: Callable = pseudoinverse
    ) -> "WorkingRows":
        """The face of the working rows."""
        norms = jnp.linalg.norm(gradients, axis=1)
        scale = jnp.where(working & (norms > 0), 1 / norms, 0)
        inverse = invert(scale[:, None] * gradients) * scale
        return cls(jnp.where(working[:, None], gradients, 0), inverse)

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


def all_rows(problem: Problem, x: jax.Array) -> Linearization:
    """The rows and bounds. Outside the bounds, where no function is called, they go on linearly."""
    inside = problem.project(x)
    rows = Linearization.at(problem, inside).with_bounds(problem, inside)
    return rows._replace(values=rows.values + rows.jacobian @ (x - inside))


def longest_step(
    rows: Linearization, working: jax.Array, direction: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The longest feasible step, and the first row that blocks it, as a mask."""
    rates = rows.jacobian @ direction
    rises = rates > epsilon(rates) ** TIGHT_POWER * rows.norms * largest(direction)
    return ratio_test(jnp.where(rows.tight, 0, -rows.values), rates, rises & ~working)


def return_to_face(
    problem: Problem, x: jax.Array, working: jax.Array, running: jax.Array
) -> tuple[jax.Array, Linearization, WorkingRows]:
    """Take Newton steps `x ← x - M'(MM')⁻¹c(x)` until the working rows are tight, or give NaN."""
    Carry = tuple[jax.Array, Linearization, WorkingRows, jax.Array, jax.Array]

    def newton_step(carry: Carry) -> Carry:
        x, *_, count, _ = carry
        rows = all_rows(problem, x)
        face, misses = WorkingRows.of(rows.jacobian, working), jnp.where(working, rows.values, 0)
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
