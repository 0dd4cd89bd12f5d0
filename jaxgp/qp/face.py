"""The face that a QP's solver ended on, and how far the point lies from it.

As in `smooth/face.py`, the solver hands it over in its multipliers, which are exactly zero off it.
"""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.linalg import matrices
from jaxgp.linalg.pseudoinverse import pseudoinverse
from jaxgp.qp.problem import QP, Point
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# A row that misses by no more than this many epsilons of its terms is as tight as it can be.
ROUNDING_ERRORS = 4


def face_of(qp: QP, point: Point, on_face: jax.Array | bool) -> jax.Array:
    """Which of `qp.rows()` hold the point. A tight row with a zero multiplier does not.

    An interior method may end short of any face. The nearest has the rows whose multiplier
    outweighs their slack, each beside its own scale.
    """
    rows, multipliers = qp.rows(), qp.stack(point)
    slack = jnp.abs(rows.matrix @ point.x - jnp.where(multipliers < 0, rows.lower, rows.upper))
    gradient_size, length = largest(qp.q) + largest(qp.P @ point.x), largest(point.x)
    force = jnp.abs(multipliers) * matrices.largest(rows.matrix, 1) ** 2 * jnp.maximum(length, 1)
    return jnp.where(on_face, multipliers != 0, force > slack * gradient_size) | rows.is_equality


def distance_to_face(qp: QP, point: Point) -> jax.Array:
    """The largest entry of the move that makes a dense QP's active and violated rows tight.

    Between rows at a tiny angle, it is far larger than any of their own errors.
    """
    return chunked(_distance, 1)(*jax.lax.stop_gradient((qp, point)))


def _distance(qp: QP, point: Point) -> jax.Array:
    rows, is_active = qp.rows(), face_of(qp, point, on_face=False)
    values = rows.matrix @ point.x
    limits = jnp.where(qp.stack(point) < 0, rows.lower, rows.upper)
    misses = jnp.where(is_active, values - limits, rows.excess(values))

    def measure() -> jax.Array:
        weights = quotient((is_active | (misses != 0)) * 1.0, largest(rows.matrix, axis=1))
        return largest(pseudoinverse(weights[:, None] * rows.matrix) @ (weights * misses))

    noise = ROUNDING_ERRORS * epsilon(values) * (jnp.abs(rows.matrix) @ jnp.abs(point.x))
    return control.cond(jnp.any(jnp.abs(misses) > noise), measure, lambda: 0 * point.x[0])
