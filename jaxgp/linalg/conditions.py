"""Solves the optimality conditions, linearized at a solution.

They have the form `A = (I - P)/t + PK`. `K` is the Hessian of the Lagrangian, `P` the derivative
of the projection, and `t` a diagonal step. `K` and `P` are symmetric, and `P` commutes with `t`.
All that `A` needs is then one solve with the symmetric matrix `M = (P - P²)/t + PKP`:

    A⁻¹ = t(I - P) + P M⁺ P (2I - P - K t (I - P))

`M⁺` is a least-squares inverse, so dependent rows and a singular Hessian give finite answers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.size import require_size
from jaxgp.linalg.dense import eigh
from jaxgp.linalg.equilibration import equilibrate, row_sizes
from jaxgp.linalg.minres import Operator
from jaxgp.xla import control

# Each pass halves the logarithm of the imbalance between rows.
EQUILIBRATION_PASSES = 8
# An eigenvalue below the first number of epsilons of the largest counts as zero. Where all columns
# share one direction, the largest far exceeds the rounding of the entries, and the second applies.
NULL_EIGENVALUE, NULL_BESIDE_SHARED = 16, 3
# Without such a direction, an equilibrated matrix has eigenvalues of up to about this.
USUAL_EIGENVALUE = 4


class Conditions(NamedTuple):
    """The operators `K` and `P`, and the step `t`."""

    hessian: Operator
    projector: Operator
    step: jax.Array

    def reduced(self, v: jax.Array) -> jax.Array:
        """`Mv`."""
        inside = self.projector(v)
        return self.projector((v - inside) / self.step + self.hessian(inside))

    def solve(self, right: jax.Array, inverse: Operator) -> jax.Array:
        """`A⁻¹·right`, given `M⁺`. It can be differentiated and transposed."""
        K, P, t = self
        outside = lambda v: v - P(v)

        def forward(_: Operator, b: jax.Array) -> jax.Array:
            normal = outside(b)
            return t * normal + P(inverse(P(b + normal - K(t * normal))))

        def backward(_: Operator, c: jax.Array) -> jax.Array:
            inside = P(inverse(P(c)))
            return inside + outside(inside + t * (c - K(inside)))

        return lax.custom_linear_solve(lambda v: outside(v) / t + P(K(v)), right, forward, backward)


def dense_inverse(
    operator: Operator, sizes: jax.Array, pool: Operator, unknowns: jax.Array | None
) -> Operator:
    """`M⁺` from the eigenvalues of `M`, equilibrated so that units do not decide its rank.

    `sizes` is a first guess at the scales. `pool` ties those of entries that `P` mixes, where a
    small row is rounding and not a small unit. `M` is zero outside any given `unknowns`.
    """
    count = len(sizes if unknowns is None else unknowns)
    require_size("The derivative of minimize", (count, len(sizes)))
    take = lambda v: v if unknowns is None else v.at[unknowns].get(mode="fill", fill_value=0)
    put = lambda v: (
        v if unknowns is None else jnp.zeros_like(sizes).at[unknowns].set(v, mode="drop")
    )
    identity = control.vary_like(jnp.eye(count, dtype=sizes.dtype), sizes)
    matrix = lax.stop_gradient(jax.vmap(lambda v: take(operator(put(v))))(identity))
    matrix = jnp.where(jnp.isfinite(matrix).all(), (matrix + matrix.T) / 2, jnp.nan)

    scale = equilibrate(lambda s: pool(row_sizes(matrix, s)), take(sizes), EQUILIBRATION_PASSES)
    values, vectors = eigh(jnp.nan_to_num(scale[:, None] * matrix * scale))
    top = largest(values)
    noise = NULL_EIGENVALUE * jnp.minimum(top, USUAL_EIGENVALUE)
    is_null = jnp.abs(values) <= epsilon(values) * jnp.maximum(noise, NULL_BESIDE_SHARED * top)
    reciprocals = jnp.where(is_null, 0, 1 / values) + 0 * matrix[0]
    return lambda b: put(scale * (vectors @ (reciprocals * ((scale * take(b)) @ vectors))))
