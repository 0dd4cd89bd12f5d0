"""Constraints on the parameters of a model that optax trains."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree
from jaxgp.sets.base import Set, set_remedy, with_derivative_of

if TYPE_CHECKING:
    import optax


def keep_within(constraint: Set) -> "optax.GradientTransformation":
    """An optax transformation that turns an update `u` into `Π(params + u) - params`.

    Put it last in `optax.chain`, and pass `params` to `update`. After `optax.apply_updates` the
    parameters are in the set to rounding, and within its bounds exactly. Use `Product` to give
    each part of the parameters its own set.

    Examples:
        >>> import optax
        >>> optimizer = optax.chain(optax.sgd(1.0), jaxgp.keep_within(jaxgp.NonNegative()))
        >>> params = jnp.array([1.0, 1.0])
        >>> updates, _ = optimizer.update(jnp.array([3.0, -1.0]), optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0. 2.]
    """
    # Importing optax here keeps `import jaxgp` quick.
    import optax

    if not isinstance(constraint, Set):
        raise TypeError(
            f"constraint must be a set, but is a {type(constraint).__name__}. "
            + set_remedy(constraint)
        )

    def update(updates: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        if params is None:
            raise ValueError("keep_within needs params. Call update(gradients, state, params).")
        proposed = jax.tree.map(jnp.asarray, optax.apply_updates(params, updates))
        return jax.tree.map(_update_to, constraint.project(proposed), proposed, params), state

    return optax.GradientTransformation(lambda _: optax.EmptyState(), update)


def _update_to(target: jax.Array, proposed: jax.Array, current: jax.Array) -> jax.Array:
    """`target - current`, rounded so that adding it to `current` errs toward the inside."""
    update = target - current
    inward = jnp.sign(jnp.where(target == proposed, -update, target - proposed))
    falls_short = inward * (current + update - target) < 0
    nudged = jnp.nextafter(*jax.lax.stop_gradient((update, inward * jnp.inf)))
    return with_derivative_of(update, jnp.where(falls_short, nudged, update))
