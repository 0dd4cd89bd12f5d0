"""Mehrotra's rules (1992) for positive slacks `s` and multipliers `z` whose products must vanish.

The arguments have one shape. A pair that takes no part has `s = 1` and `z = ds = dz = 0`.
"""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import quotient

# How much of the way to the boundary a step goes.
_FRACTION = 0.995
# A predictor shorter than this makes the second-order term too large to use in full.
_TRUSTED_STEP = 0.1


def step_sizes(
    s: jax.Array, z: jax.Array, ds: jax.Array, dz: jax.Array, fraction: float = _FRACTION
) -> list[jax.Array]:
    """The steps, up to one, that keep `s` and that keep `z` positive."""
    falls = -ds / s, quotient(-dz, z)
    return [fraction / fall.max(initial=fraction) for fall in falls]


def corrector(
    s: jax.Array, z: jax.Array, ds: jax.Array, dz: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`σ` and `t` in the aim `s·z = σ·mu - t·ds·dz`, given the predictor, which aimed at zero."""
    primal, dual = step_sizes(s, z, ds, dz, fraction=1)
    gap, reached = jnp.vecdot(s, z).sum(), jnp.vecdot(s + primal * ds, z + dual * dz).sum()
    trust = jnp.minimum(1, jnp.minimum(primal, dual) / _TRUSTED_STEP)
    return jnp.clip(quotient(reached, gap), 0, 1) ** 3, trust
