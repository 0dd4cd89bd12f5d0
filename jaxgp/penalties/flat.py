"""The `penalty=` of a call, as one function of the flat point."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxgp.core.module import Module, PyTree, static
from jaxgp.core.sealed import unseal
from jaxgp.penalties.base import Penalty
from jaxgp.penalties.norms import L1, GroupL2
from jaxgp.sets.points import Layout, children, outline, ravel
from jaxgp.tracing.closures import Traced, hoist


class OwnPenalty(Penalty):
    """A user's penalty, with its methods traced on the flat point."""

    traced_value: Traced
    traced_prox: Traced

    def value(self, x: PyTree) -> jax.Array:
        """The user's value."""
        return self.traced_value(ravel(x)[0])

    def prox(self, y: PyTree, step: jax.typing.ArrayLike) -> PyTree:
        """The user's proximal map."""
        return self.traced_prox(ravel(y)[0], step)


class Part(Module):
    """One penalty, and the entries `start:start + layout.size` that it reads."""

    penalty: Penalty
    start: int = static()
    layout: Layout = static()

    @property
    def entries(self) -> slice:
        """Where the part lies in the flat point."""
        return slice(self.start, self.start + self.layout.size)

    @property
    def is_separable(self) -> bool:
        """Whether each entry stands alone, and may have a step of its own."""
        return isinstance(self.penalty, L1)

    def value(self, x: jax.Array) -> jax.Array:
        """The penalty, given the part's own entries."""
        return self.penalty.value(self.layout.unravel(x))

    def prox(self, y: jax.Array, step: jax.Array) -> jax.Array:
        """The proximal map on those entries. Unless they are separable, their steps are equal."""
        step = step if self.is_separable else step[0]
        return ravel(self.penalty.prox(self.layout.unravel(y), step))[0]

    def snap(self, x: jax.Array, reach: jax.Array) -> jax.Array:
        """Put on its kink each entry that is within `reach` of it."""
        if isinstance(self.penalty, GroupL2):
            return jnp.where(jnp.abs(x) <= reach, 0, x)
        if not isinstance(self.penalty, L1):
            return x
        is_near = (jnp.abs(x - self.penalty.center) <= reach) & (self.penalty.weight > 0)
        return jnp.where(is_near, self.penalty.center, x)


def split_penalty(penalty: Any, point: PyTree) -> tuple[Part, ...]:
    """Cut a penalty, or a pytree of them, into parts whose closures are hoisted."""
    parts, start = [], 0
    for own, piece in _pair(penalty, point):
        flat = ravel(piece)[0]
        if own is not None and flat.size:
            if type(own) is L1:
                parts.append(Part(own.entrywise(piece), start, Layout.of(flat)))
            else:
                parts.append(Part(_hoisted(own, piece), start, Layout.of(piece)))
        start += flat.size
    return tuple(parts)


def _pair(penalty: Any, x: PyTree) -> list[tuple[Any, PyTree]]:
    if isinstance(penalty, type):
        raise TypeError(f"penalty is a class. Pass an instance: {penalty.__name__}(weight).")
    has_methods = all(callable(getattr(penalty, name, None)) for name in ("value", "prox"))
    if penalty is None or has_methods or not jax.tree.leaves(x):
        return [(penalty, x)]
    if hasattr(penalty, "project") or jax.tree_util.all_leaves([penalty]):
        raise TypeError(
            f"penalty must be a jaxgp.Penalty, such as jaxgp.L1(0.1), but is a "
            f"{type(penalty).__name__}. A set belongs in constraint=, and a smooth term in fun."
        )
    own, structure = children(penalty)
    is_array = isinstance(x, jax.Array) and x.ndim > 1
    is_sequence = isinstance(penalty, list | tuple) and (is_array or isinstance(x, list | tuple))
    pieces, wanted = (list(x), structure) if is_sequence else children(x)
    if structure != wanted or len(own) != len(pieces):
        raise ValueError(
            f"penalty has the structure {structure}, but the point (x0) has {outline(x)}. Give one "
            "penalty, or None, for each part. For a sum on the same entries, subclass Penalty."
        )
    return [pair for one, piece in zip(own, pieces, strict=True) for pair in _pair(one, piece)]


def _hoisted(penalty: Any, point: PyTree) -> Penalty:
    if vars(type(penalty)).get("self_contained"):
        return penalty
    flat, layout, name = ravel(point)[0], Layout.of(point), type(penalty).__name__

    def value(x: jax.Array) -> jax.Array:
        total = penalty.value(unseal(layout.unravel(x)))
        if jnp.shape(total) != ():
            raise ValueError(f"{name}.value returned shape {jnp.shape(total)}. Return a scalar.")
        return jnp.asarray(total, flat.dtype)

    def prox(y: jax.Array, step: jax.Array) -> jax.Array:
        nearest = penalty.prox(unseal(layout.unravel(y)), step)
        if Layout.of(nearest) != layout:
            raise ValueError(
                f"{name}.prox returned {outline(nearest)} for the point {outline(point)}. "
                "Return a point with the structure and shapes of the one given."
            )
        return ravel(nearest)[0].astype(flat.dtype)

    return OwnPenalty(hoist(value, flat), hoist(prox, flat, flat[0]))
