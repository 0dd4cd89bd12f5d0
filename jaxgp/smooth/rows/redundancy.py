"""Finds nonlinear equalities that only repeat the others.

If one equality follows from the rest, their gradients are dependent on the feasible set, and nearly
so beside it. Linearizing them all would pin the step, and give it enormous multipliers.
"""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.smooth.rows.subproblem import Rows
from jaxgp.xla import control

# A gradient repeats others if its angle to their span is below this multiple of the violation,
ANGLE_PER_VIOLATION = 100.0
# kept between these powers of epsilon.
LEAST_ANGLE_POWER, LARGEST_ANGLE_POWER = 0.45, 0.15


def redundant_rows(rows: Rows, weights: jax.Array, sizes: jax.Array, equalities: int) -> jax.Array:
    """Flag the rows to leave out. Linear rows stay, and then those with the longest gradients."""
    first, eps = len(weights) - equalities, epsilon(sizes)
    if equalities < 2:
        return jnp.zeros_like(rows.is_equality)
    gradients, is_linear = (weights[:, None] * rows.jacobian)[first:], rows.is_linear[first:]
    violation = largest(weights * rows.violation()) / largest(jnp.abs(gradients) @ sizes)
    angle = jnp.clip(
        ANGLE_PER_VIOLATION * violation, eps**LEAST_ANGLE_POWER, eps**LARGEST_ANGLE_POWER
    )
    # No variable's unit may make the rows look parallel.
    columns = largest(gradients, axis=0)
    gradients /= jnp.where(columns > 0, columns, 1)
    least = angle * jnp.linalg.norm(gradients, axis=1)

    def take(_: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        left, taken = carry
        lengths = jnp.linalg.norm(left, axis=1)
        is_new = ~taken & (lengths > least)
        row = jnp.where(is_new, jnp.where(is_linear, lengths / eps, lengths), -1).argmax()
        unit = jnp.where(is_new.any(), left[row] / lengths[row], 0)
        return left - jnp.outer(left @ unit, unit), taken.at[row].max(is_new.any())

    start = gradients, jnp.zeros(equalities, bool)
    _, taken = control.repeat(min(gradients.shape), take, start)
    return jnp.pad(~taken & ~is_linear, (first, 0))
