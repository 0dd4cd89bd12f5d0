"""Makes the Hessian of a Lagrangian positive definite, without spoiling Newton's convergence.

At a minimum it is definite only along the active constraints. Stiffening the directions across
them makes it definite everywhere, and changes no step that keeps them active. Only what is still
negative after that has its sign reversed.
"""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.linalg.dense import cholesky, eigh
from jaxgp.xla import control

EQUILIBRATION_PASSES = 4
# The stiffness tried is 0, then the first powers of epsilon to this power.
STIFFNESS_POWER = -0.1
STIFFNESS_TRIALS = 5
# The least eigenvalue, after equilibration, is epsilon to this power.
FLOOR_POWER = 0.8


def convexify(
    hessian: jax.Array, jacobian: jax.Array, active: jax.Array, pinned: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the definite matrix, and the weight `ρ` with which it holds each row `a` as `ρaa'`.

    `active` flags rows of the `jacobian`, and `pinned` the variables on a bound.
    """
    eps, identity = epsilon(hessian), jnp.eye(len(hessian), dtype=hessian.dtype)

    def equilibrate(_: jax.Array, units: jax.Array) -> jax.Array:
        return units * jax.lax.rsqrt(largest(units[:, None] * hessian * units, axis=1))

    units = jax.lax.rsqrt(largest(hessian, axis=1))
    units = control.repeat(EQUILIBRATION_PASSES, equilibrate, units)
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

    def reflect(matrix: jax.Array) -> jax.Array:
        values, vectors = eigh(jnp.nan_to_num(matrix))
        return vectors * jnp.maximum(jnp.abs(values), ratio * floor) @ vectors.T

    definite = control.only_if(failed, reflect, unit + stiffness * across) / units / units[:, None]
    return (definite + definite.T) / 2, stiffness * weights
