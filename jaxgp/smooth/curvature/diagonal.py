"""A diagonal that stands in for a Hessian which is known only by its products."""

import jax
import jax.numpy as jnp

from jaxgp.linalg.krylov.conjugate_gradients import Operator
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.xla import control

# Each refinement averages this many random products.
PROBES = 6
# Each refinement halves the logarithm of the imbalance between rows.
PASSES = 3
# The probes are noisy, so an entry leaves the others only if it seems wrong by this factor.
SLACK = 4.0
# Sizes that differ by less than this factor more likely differ by chance than by their units.
WIDEST_SPREAD = 1e4


def first_diagonal(sizes: jax.Array) -> jax.Array:
    """A guess, up to a common factor, from the sizes of the variables."""
    is_mixed = sizes.max() > WIDEST_SPREAD * sizes.min()
    return _representable(jnp.where(is_mixed, sizes, sizes.max()) ** -2)


def refined_diagonal(hessian: Operator, diagonal: jax.Array, seed: jax.Array) -> jax.Array:
    """Move the diagonal towards the one that gives every row of the Hessian the same norm."""
    root = jnp.sqrt(diagonal)

    def add_probe(index: jax.Array, total: jax.Array) -> jax.Array:
        return total + jnp.abs(hessian(pattern(root, PROBES * seed + index) / root) / root) / PROBES

    factor = control.repeat(PROBES, add_probe, jnp.zeros_like(root))
    # A row of zeros says nothing about its variable's unit.
    is_known = jnp.isfinite(factor) & (factor > 0)
    logs = jnp.where(is_known, jnp.log(factor), 0)
    common = jnp.exp(logs.sum() / jnp.maximum(is_known.sum(dtype=root.dtype), 1))
    is_off = is_known & (jnp.maximum(factor / common, common / factor) > SLACK)
    return _representable(diagonal * jnp.where(is_off, factor, common))


def estimated_diagonal(hessian: Operator, sizes: jax.Array, pool: Operator) -> jax.Array:
    """The first diagonal, refined a few times. `pool` ties the entries that must share a unit."""
    refine = lambda count, diagonal: pool(refined_diagonal(hessian, diagonal, count))
    return control.repeat(PASSES, refine, first_diagonal(sizes))


def _representable(diagonal: jax.Array) -> jax.Array:
    least = jnp.finfo(diagonal.dtype).tiny ** 0.8
    return jnp.clip(diagonal, least, 1 / least)
