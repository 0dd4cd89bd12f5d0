"""Constraints on the parameters of a model that optax trains."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree
from jaxgp.core.sealed import holds_numbers
from jaxgp.core.settings import own_settings
from jaxgp.normal_map import NormalMap, is_entrywise
from jaxgp.sets.base import Set, set_remedy, with_derivative_of

if TYPE_CHECKING:
    import optax


def keep_within(
    constraint: Set, optimizer: "optax.GradientTransformation | None" = None
) -> "optax.GradientTransformation":
    """An optax optimizer that keeps the parameters in a set, and settles at the minimum there.

    Pass `params` to its `update`. After `optax.apply_updates` they are in the set to rounding, and
    within its bounds exactly. Further keywords, such as L-BFGS's `value_fn`, go to `optimizer`.

    Args:
        constraint: A set. Use `Product` to give each part of the parameters its own.
        optimizer: Any optax optimizer. Without one, the result only clips an update, as the last
            link of an `optax.chain`, and the set must consist of bounds.

    Examples:
        >>> import optax
        >>> optimizer = jaxgp.keep_within(jaxgp.Simplex(), optax.sgd(1.0))
        >>> params = jnp.array([0.5, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([3.0, -1.0]), optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0. 1.]
    """
    # Importing optax here keeps `import jaxgp` quick.
    import optax

    if not isinstance(constraint, Set):
        raise TypeError(
            f"constraint must be a set, but is a {type(constraint).__name__}. "
            + set_remedy(constraint)
        )
    if optimizer is not None:
        inner = as_optimizer("optimizer", optimizer)
        init = lambda params: (inner.init(params), NormalMap(constraint, params).first())
        update = functools.partial(_update, constraint, inner)
        return optax.GradientTransformationExtraArgs(init, update)
    if not is_entrywise(constraint):
        raise ValueError(
            f"This {type(constraint).__name__} is more than bounds, so at the end of a chain its "
            "projection would miss the minimum behind Adam and its like. In place of optax.chain("
            "optimizer, keep_within(constraint)), write keep_within(constraint, optimizer)."
        )

    def clip(updates: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        return _projected(constraint, _point(params, updates), updates)[0], state

    return optax.GradientTransformation(lambda _: optax.EmptyState(), clip)


def as_optimizer(name: str, given: Any) -> "optax.GradientTransformationExtraArgs":
    """An optimizer whose `update` takes any keywords."""
    import optax

    if not (hasattr(given, "init") and hasattr(given, "update")):
        raise TypeError(f"{name} must be an optax optimizer, such as optax.adam(1e-3).")
    return optax.with_extra_args_support(given)


def _update(
    constraint: Set,
    optimizer: "optax.GradientTransformationExtraArgs",
    gradients: PyTree,
    state: PyTree,
    params: PyTree = None,
    **extra: Any,
) -> tuple[PyTree, PyTree]:
    (inner, estimates), x = state, _point(params, gradients)
    normal_map = NormalMap(constraint, x)
    if needs_exact_slopes(inner):
        estimates = normal_map.at_once(estimates, gradients)
    normal, offset = normal_map.normal_and_offset(estimates)
    if "grad" in extra:
        extra["grad"] = _moved(extra["grad"], normal)
    if value_fn := extra.get("value_fn"):
        landed = lambda trial: _filled(trial, constraint.project(_moved(_point(trial, x), offset)))
        # optax picks the keywords for `value_fn` by its signature.
        on_set = lambda trial, **keywords: value_fn(landed(trial), **keywords)
        extra["value_fn"] = functools.wraps(value_fn)(on_set)
    seen = _moved(gradients, normal)
    steps, inner = own_settings(optimizer.update)(seen, inner, params, **extra)
    updates, excess = _projected(constraint, x, _moved(steps, offset))
    estimates = normal_map.updated(estimates, seen, steps, excess)
    return updates, (jax.tree.map(_without_cache, inner, is_leaf=_is_search), estimates)


def _is_search(state: Any) -> bool:
    import optax

    kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    return isinstance(state, kinds)


def needs_exact_slopes(state: PyTree) -> bool:
    """Whether an optimizer takes secants or searches a line, and so expects no noise."""
    import optax

    is_exact = lambda part: _is_search(part) or isinstance(part, optax.ScaleByLBFGSState)
    return any(map(is_exact, jax.tree.leaves(state, is_exact)))


def _without_cache(state: Any) -> Any:
    """`optax.value_and_grad_from_state` must not reuse a gradient taken through the projection."""
    return state._replace(value=jnp.full_like(state.value, jnp.inf)) if _is_search(state) else state


def _point(params: PyTree, updates: PyTree) -> PyTree:
    """The parameters, with None for a leaf that has no update."""
    if params is None:
        raise ValueError("keep_within needs params. Call update(gradients, state, params).")
    moving = lambda u, p: p if u is not None and holds_numbers(p) else None
    return jax.tree.map(moving, updates, params, is_leaf=_is_none)


def _projected(constraint: Set, x: PyTree, updates: PyTree) -> tuple[PyTree, PyTree]:
    """The updates that lead to `Π(x + updates)`, and what that projection takes off."""
    proposed = _moved(x, updates)
    targets = constraint.project(proposed)
    updates = jax.tree.map(_update_to, targets, proposed, x, updates, is_leaf=_is_none)
    return updates, jax.tree.map(jnp.subtract, proposed, targets)


def _is_none(node: PyTree) -> bool:
    return node is None


def _filled(tree: PyTree, part: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a if b is None else b, tree, part, is_leaf=_is_none)


@own_settings
def _moved(tree: PyTree, change: PyTree) -> PyTree:
    """The sum in the dtypes of `tree`, as `optax.apply_updates` computes it."""
    add = lambda a, b: a if a is None or b is None else jnp.asarray(a + b, jnp.result_type(a))
    return jax.tree.map(add, tree, change, is_leaf=_is_none)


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
