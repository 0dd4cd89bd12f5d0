"""Finds nonlinear equalities that only repeat the others.

If one equality follows from the rest, their gradients are dependent on the feasible set, and nearly
so beside it. Linearizing them all would pin the step, and give it enormous multipliers.
"""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.linalg.independent import independent_rows
from jaxgp.smooth.rows.linearization import Linearization

# A gradient repeats others if its angle to their span is below this multiple of the violation,
ANGLE_PER_VIOLATION = 100.0
# kept between these powers of epsilon.
LEAST_ANGLE_POWER, LARGEST_ANGLE_POWER = 0.45, 0.15


def redundant_rows(rows: Linearization, weights: jax.Array, equalities: int) -> jax.Array:
    """Flag the rows to leave out. Linear rows stay, and then those with the longest gradients."""
    first, eps = len(weights) - equalities, epsilon(weights)
    if equalities < 2:
        return jnp.zeros_like(rows.is_equality)
    gradients, is_linear = (weights[:, None] * rows.jacobian)[first:], rows.is_linear[first:]
    violation = largest(weights * rows.violation()) / largest((weights * rows.size)[first:])
    angle = jnp.clip(
        ANGLE_PER_VIOLATION * violation, eps**LEAST_ANGLE_POWER, eps**LARGEST_ANGLE_POWER
    )
    # No variable's unit may make the rows look parallel.
    columns = largest(gradients, axis=0)
    gradients /= jnp.where(columns > 0, columns, 1)
    least = angle * jnp.linalg.norm(gradients, axis=1)
    chosen = independent_rows(gradients, least, preferred=is_linear)
    taken = jnp.zeros(equalities, bool).at[chosen].set(True, mode="drop")
    return jnp.pad(~taken & ~is_linear, (first, 0))
