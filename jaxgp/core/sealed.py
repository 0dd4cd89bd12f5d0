"""Leaves that are not numbers, such as a model's activation functions.

They are sealed at the door, so that no solver and no transformation meets them, and unsealed
wherever a user sees the point again.
"""

from typing import Any

import jax
import numpy as np

from jaxgp.core.module import PyTree


@jax.tree_util.register_static
class Sealed:
    """Any object as a pytree with no leaves. One that has no hash is compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def _key(self) -> Any:
        try:
            return type(self.value), hash(self.value), self.value
        except TypeError:
            return id(self.value)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sealed) and self._key() == other._key()

    def __repr__(self) -> str:
        return repr(self.value)


def holds_numbers(leaf: Any) -> bool:
    """Whether a leaf is a number or some kind of array. A Python bool is a switch, and is not."""
    if isinstance(leaf, str | bytes | bool) or callable(leaf):
        return False
    return hasattr(leaf, "shape") or np.isscalar(leaf) or np.ndim(leaf) > 0


def seal(tree: PyTree) -> PyTree:
    """The tree, with only numbers left as its leaves."""
    if all(map(holds_numbers, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: leaf if holds_numbers(leaf) else Sealed(leaf), tree)


def unseal(tree: PyTree) -> PyTree:
    """The tree as it was before `seal`."""
    if isinstance(tree, jax.Array):
        return tree
    is_sealed = lambda node: isinstance(node, Sealed)
    if not any(map(is_sealed, jax.tree.leaves(tree, is_sealed))):
        return tree
    return jax.tree.map(lambda a: a.value if is_sealed(a) else a, tree, is_leaf=is_sealed)
