"""Makes the Hessian of a Lagrangian positive definite, without spoiling Newton's convergence.

At a minimum it is definite only along the active constraints. Stiffening the directions across
them makes it definite everywhere, and changes no step that keeps them active. Only what is still
negative after that has its sign reversed.
"""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.linalg.dense import cholesky, seldom_eigh
from jaxgp.linalg.equilibration import equilibrate, row_sizes
from jaxgp.xla import control

# From the variables' sizes, these passes leave an imbalance of 1e16 at a factor of three.
EQUILIBRATION_PASSES = 5
# The stiffness tried is 0, then the first powers of epsilon to this power.
STIFFNESS_POWER = -0.1
STIFFNESS_TRIALS = 5
# The least eigenvalue, after equilibration, is epsilon to this power.
FLOOR_POWER = 0.8


def convexify(
    hessian: jax.Array, jacobian: jax.Array, active: jax.Array, pinned: jax.Array, sizes: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the definite matrix, and the weight `ρ` with which it holds each row `a` as `ρaa'`.

    `active` flags rows of the `jacobian`, and `pinned` the variables on a bound.
    """
    eps, identity = epsilon(hessian), jnp.eye(len(hessian), dtype=hessian.dtype)
    units = equilibrate(lambda units: row_sizes(hessian, units), sizes, EQUILIBRATION_PASSES)
    rows = jacobian * units
    squares = jnp.sum(rows**2, axis=1)
    weights = jnp.where(active & (squares > 0), 1 / squares, 0)
    across = rows.T * weights @ rows + identity * pinned
    floor = eps**FLOOR_POWER
    unit = units[:, None] * hessian * units + floor * identity

    ratio = eps**STIFFNESS_POWER
    stiffness_at = lambda trial: jnp.where(trial == 0, 0, ratio ** (trial - 1))
    is_definite = lambda trial: jnp.isfinite(cholesky(unit + stiffness_at(trial) * across)).all()
    searching = lambda trial: (trial < STIFFNESS_TRIALS) & ~is_definite(trial)
    trial = control.while_loop(searching, lambda trial: trial + 1, jnp.zeros((), hessian.dtype))
    failed = trial == STIFFNESS_TRIALS
    # A margin keeps a stiffness that only just suffices from leaving the matrix nearly singular.
    stiffness = jnp.where(failed, ratio, 2 * stiffness_at(trial))

    matrix = unit + stiffness * across

    def reflect() -> jax.Array:
        values, vectors = seldom_eigh(jnp.nan_to_num(matrix))
        return vectors * jnp.maximum(jnp.abs(values), ratio * floor) @ vectors.T

    definite = control.only_if(failed, reflect, matrix) / units / units[:, None]
    return (definite + definite.T) / 2, stiffness * weights
