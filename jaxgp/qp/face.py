"""How far a point lies from the face that its multipliers claim."""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.linalg.pseudoinverse import pseudoinverse
from jaxgp.qp.derivative import active_rows
from jaxgp.qp.problem import QP, Point
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# A row that misses by no more than this many epsilons of its terms is as tight as it can be.
ROUNDING_ERRORS = 4


def distance_to_face(qp: QP, point: Point) -> jax.Array:
    """The largest entry of the move that makes a dense QP's active and violated rows tight.

    Between rows at a tiny angle, it is far larger than any of their own errors.
    """
    return chunked(_distance, 1)(*jax.lax.stop_gradient((qp, point)))


def _distance(qp: QP, point: Point) -> jax.Array:
    rows, is_active = qp.rows(), active_rows(qp, point)
    values = rows.matrix @ point.x
    limits = jnp.where(qp.stack(point) < 0, rows.lower, rows.upper)
    misses = jnp.where(is_active, values - limits, rows.excess(values))

    def measure() -> jax.Array:
        weights = quotient((is_active | (misses != 0)) * 1.0, largest(rows.matrix, axis=1))
        return largest(pseudoinverse(weights[:, None] * rows.matrix) @ (weights * misses))

    noise = ROUNDING_ERRORS * epsilon(values) * (jnp.abs(rows.matrix) @ jnp.abs(point.x))
    return control.cond(jnp.any(jnp.abs(misses) > noise), measure, lambda: 0 * point.x[0])
