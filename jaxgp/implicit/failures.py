"""Keeps the NaN of a failed problem out of every derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxgp.core.module import PyTree
from jaxgp.tracing.closures import Traced
from jaxgp.xla.internals import varying_axes


def moving_part(
    tree: PyTree, tangent: PyTree, solved: jax.Array
) -> tuple[list[jax.Array], list[jax.Array], Callable[[list[jax.Array]], PyTree]]:
    """The leaves that have a tangent, those tangents, and the way back to the tree.

    A failed problem is cut off here, at its inputs. In reverse mode that comes after its NaN has
    met a zero cotangent, and before the batch is summed into a shared parameter.
    """
    leaves, structure = jax.tree.flatten(tree)
    changes = jax.tree.leaves(tangent)
    moves = lambda change: not isinstance(change, SymbolicZero) and _is_float(change)
    moving = [index for index, change in enumerate(changes) if moves(change)]

    def rebuild(theta: list[jax.Array]) -> PyTree:
        new = dict(zip(moving, theta, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    flags, held = _flags(tree, solved), jax.tree.leaves(cut_off_unless(solved, tree))
    return [held[i] for i in moving], [zero_unless(flags[i], changes[i]) for i in moving], rebuild


def cut_off_unless(solved: jax.Array, tree: PyTree) -> PyTree:
    """The tree, through which no derivative passes if the problem is not `solved`."""
    leaves, structure = jax.tree.flatten(tree)
    is_float = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    hold = lambda flag, a: jnp.where(flag, a, lax.stop_gradient(a)) if is_float(a) else a
    return jax.tree.unflatten(structure, list(map(hold, _flags(tree, solved), leaves)))


def _flags(tree: PyTree, solved: jax.Array) -> list[Any]:
    """`solved` for each leaf. Under `shard_map`, a function's replicated number must stay so."""
    is_traced = lambda node: isinstance(node, Traced)
    return [
        True if is_traced(node) and not varying_axes(solved) <= varying_axes(leaf) else solved
        for node in jax.tree.leaves(tree, is_leaf=is_traced)
        for leaf in jax.tree.leaves(node)
    ]


def zero_unless(flag: jax.typing.ArrayLike, tangent: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.where(flag, a, 0) if _is_float(a) else a, tangent)


def _is_float(array: Any) -> bool:
    return array.dtype != jax.dtypes.float0
