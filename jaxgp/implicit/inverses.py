"""`M⁺` of `conditions.py` as a least-squares inverse, for dependent rows and a singular Hessian."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.size import require_size
from jaxgp.linalg.dense import eigh
from jaxgp.linalg.equilibration import equilibrate, row_sizes
from jaxgp.linalg.krylov.minres import Operator
from jaxgp.xla import control

# Each pass halves the logarithm of the imbalance between rows.
EQUILIBRATION_PASSES = 8
# An eigenvalue below the first number of epsilons of the largest counts as zero. Where all columns
# share one direction, the largest far exceeds the rounding of the entries, and the second applies.
NULL_EIGENVALUE, NULL_BESIDE_SHARED = 16, 3
# Without such a direction, an equilibrated matrix has eigenvalues of up to about this.
USUAL_EIGENVALUE = 4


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
    rough = lambda b: put(scale * (vectors @ (reciprocals * ((scale * take(b)) @ vectors))))

    def refined(b: jax.Array) -> jax.Array:
        """Rounding in the entries swamps a small eigenvalue, but not a product with its vector."""
        first = rough(b)
        return first + rough(b - operator(first))

    return rough if sizes.dtype.itemsize > 4 else refined
