"""Constraints on the parameters of a model that optax trains."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree
from jaxgp.core.sealed import holds_numbers
from jaxgp.core.settings import own_settings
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
        # A leaf with no update is no part of the point.
        moving = lambda u, p: p if u is not None and holds_numbers(p) else None
        params = jax.tree.map(moving, updates, params, is_leaf=_is_none)
        proposed = jax.tree.map(_moved, params, updates, is_leaf=_is_none)
        targets = constraint.project(proposed)
        return jax.tree.map(_update_to, targets, proposed, params, updates, is_leaf=_is_none), state

    return optax.GradientTransformation(lambda _: optax.EmptyState(), update)


def _is_none(node: PyTree) -> bool:
    return node is None


@own_settings
def _moved(current: PyTree, update: PyTree) -> PyTree:
    """As `optax.apply_updates` computes it."""
    return None if current is None else jnp.asarray(current + update, jnp.result_type(current))


@own_settings
def _update_to(target: PyTree, proposed: PyTree, current: PyTree, given: PyTree) -> PyTree:
    """`target - current`, rounded so that adding it to `current` errs toward the inside."""
    if current is None:
        return given
    update = target - current
    inward = jnp.sign(jnp.where(target == proposed, -update, target - proposed))
    falls_short = inward * (current + update - target) < 0
    # This is one or two units in the last place. A TPU may refuse `nextafter` in float64.
    nudged = update + inward * jnp.finfo(update.dtype).eps * jnp.abs(update)
    return with_derivative_of(update, jnp.where(falls_short, nudged, update))
