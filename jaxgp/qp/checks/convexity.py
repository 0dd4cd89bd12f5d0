"""Whether `P` is positive semidefinite, to rounding."""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.linalg import matrices
from jaxgp.qp.problem import QP

# Data files often hold fewer digits than float64 does.
_DATA_ROUNDING = 1e-8
# An entry of P is trusted to this many epsilons, as it is often a long sum.
_ROUNDINGS = 8


def is_convex(qp: QP) -> jax.Array:
    """Whether `P` is definite once its diagonal is raised by what rounding could have taken.

    The errors in a row can all point one way, so it is their sum that counts, measured in the
    units that give `P` a unit diagonal.
    """
    if qp.linear:
        return jnp.bool_(True)
    curvature, eps = matrices.diagonal(qp.P), epsilon(qp.q)
    roots = jnp.sqrt(jnp.abs(curvature))
    coupling = roots * (abs(qp.P) @ jnp.where(roots > 0, 1 / roots, 0))
    # In a semidefinite matrix, no entry is above one in those units.
    coupling = jnp.minimum(coupling, len(roots) * roots**2)
    spread = 4 * len(roots) ** 0.5 * eps
    shift = max(_DATA_ROUNDING, 4 * spread) * roots**2 + _ROUNDINGS * eps * coupling
    # A row that should be zero may hold rounding from the largest entry.
    scale = matrices.largest(qp.P, 1).max()
    return qp.kkt.is_definite(qp.P, shift + jnp.where(scale > 0, spread * scale, 1))
