"""Whether `P` is positive semidefinite, to rounding."""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import diagonal, epsilon, largest
from jaxgp.linalg.dense import is_definite
from jaxgp.qp.problem import QP


def forgiven_shift(P: jax.Array) -> jax.Array:
    """What may be added to the diagonal to make up for rounding in a singular `P`."""
    rounding = 4 * len(P) ** 0.5 * epsilon(P)
    # Data files often hold fewer digits than float64 does.
    relative = max(1e-8, 4 * rounding)
    scale = largest(P)
    return relative * jnp.abs(diagonal(P)) + jnp.where(scale > 0, rounding * scale, 1)


def is_convex(qp: QP) -> jax.Array:
    """Whether `P` is definite once it is shifted by its rounding."""
    if qp.linear:
        return jnp.bool_(True)
    return is_definite(qp.P + jnp.diag(forgiven_shift(qp.P)))
