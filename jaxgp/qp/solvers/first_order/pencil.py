"""One factorization of `P + ρR'R` that serves every `ρ`, for ADMM.

`R` is every constraint as a row. In the basis `V`, both `V'PV` and `V'R'RV` are diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.linalg.dense import eigh, inverse_cholesky
from jaxgp.qp.checks.residual import ROUNDINGS
from jaxgp.qp.problem import QP
from jaxgp.qp.units import choose_units

# Rows whose sizes differ by more than this are rescaled.
_WIDEST_SPREAD = 1e3


class Pencil(NamedTuple):
    """The basis and the two diagonals, with what follows from them.

    Attributes:
        basis: `V`.
        curvature: The diagonal of `V'PV`.
        stiffness: The diagonal of `V'R'RV`, or a proximal term where both diagonals are zero.
        is_held: Which directions any row acts on.
        weights: The factor on each row.
        units: The size of each variable.
        rho: `1/sqrt(λ_max·λ_min)` over the finite, nonzero ratios of the diagonals, or zero.
        is_optimal: Whether `P` is definite and the rows are independent.
    """

    basis: jax.Array
    curvature: jax.Array
    stiffness: jax.Array
    is_held: jax.Array
    weights: jax.Array
    units: jax.Array
    rho: jax.Array
    is_optimal: jax.Array

    def solve(self, rho: jax.Array, right: jax.Array) -> jax.Array:
        """`(P + ρR'R)⁻¹ right`."""
        return self.basis @ ((right @ self.basis) / (self.curvature + rho * self.stiffness))


def diagonalize(qp: QP, *, may_rescale: bool) -> Pencil:
    """Factor the matrices. Only `rho` carries a derivative."""
    still, n = lax.stop_gradient(qp.matrices()), len(qp.q)
    units, factors, _ = choose_units(still)
    sizes = jnp.concatenate([factors, 1 / units]) if qp.bounded else factors
    spread = largest(sizes) / jnp.min(jnp.where(sizes > 0, sizes, jnp.inf), initial=jnp.inf)
    weights = jnp.where(may_rescale & (spread > _WIDEST_SPREAD) & (sizes > 0), sizes, 1)
    rows = weights[:, None] * qp.rows().matrix

    P, R = units[:, None] * still.P * units, lax.stop_gradient(rows) * units
    size = lambda matrix: jnp.where(jnp.trace(matrix) > 0, jnp.trace(matrix), 1)
    gram = R.T @ R
    P_size, row_size, noise = size(P), size(gram), ROUNDINGS * epsilon(P)
    whitener = inverse_cholesky(P / P_size + gram / row_size + noise * jnp.eye(n, dtype=P.dtype))
    # Both parts are used, as the basis must also separate directions in which neither acts.
    contrast = whitener @ (gram / row_size - P / P_size / 2) @ whitener.T
    vectors = whitener.T @ eigh(contrast)[1]
    basis, lengths = units[:, None] * vectors, (vectors**2).sum(0)

    curvature, stiffness = (basis * (qp.P @ basis)).sum(0), ((rows @ basis) ** 2).sum(0)
    is_curved = curvature > 4 * noise * P_size * lengths
    is_held = stiffness > 4 * noise * row_size * lengths
    is_finite = is_curved & is_held
    ratios = jnp.where(is_finite, stiffness, 1) / jnp.where(is_finite, curvature, 1)
    # A Rayleigh quotient at a fixed eigenvector has the eigenvalue's derivative.
    ends = [jnp.max(jnp.where(is_finite, r, 0)) for r in (ratios, 1 / ratios)]
    rho = jnp.sqrt(jnp.where(is_finite.any(), quotient(ends[1], ends[0]), 1)) * is_finite.any()
    curvature, stiffness = lax.stop_gradient((curvature, stiffness))
    return Pencil(
        basis=basis,
        curvature=jnp.maximum(curvature, 0),
        stiffness=jnp.where(is_curved | is_held, stiffness, row_size * lengths / n),
        is_held=is_held,
        weights=weights,
        units=units,
        rho=rho,
        is_optimal=is_curved.all() & (is_held.sum() == len(rows)),
    )
