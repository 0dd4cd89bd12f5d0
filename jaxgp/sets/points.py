"""Points as users write them, and as the flat vectors that projections work on."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import cut
from jaxgp.core.frames import without_pandas
from jaxgp.core.inputs import as_array, is_typed_float, working_dtype
from jaxgp.core.labels import require_order
from jaxgp.core.module import PyTree
from jaxgp.core.sealed import Sealed, holds_numbers, seal, unseal


class Layout(NamedTuple):
    """How a flat vector becomes a pytree."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, point: PyTree) -> "Layout":
        """The layout of `point`."""
        leaves, structure = jax.tree.flatten(seal(point))
        return cls(structure, tuple(map(jnp.shape, leaves)))

    @property
    def size(self) -> int:
        """The number of entries."""
        return sum(map(math.prod, self.shapes))

    def unravel(self, flat: jax.Array) -> PyTree:
        """The pytree whose entries are the last axis of `flat`."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pairs = zip(cut(flat, *ends[:-1]), self.shapes, strict=True)
        return self.structure.unflatten([a.reshape(flat.shape[:-1] + shape) for a, shape in pairs])


def _is_nested_numbers(node: Any) -> bool:
    if type(node) not in (list, tuple) or not node:
        return False
    return all(isinstance(entry, numbers.Number) or _is_nested_numbers(entry) for entry in node)


def as_point(name: str, point: PyTree) -> PyTree:
    """Return a pytree of float arrays. A list or a tuple of plain numbers becomes one array.

    Leaves that are not numbers are sealed, unless there is nothing else.
    """
    point = without_pandas(name, point)
    if isinstance(point, dict):
        # A `Series` with these labels would be read in this order.
        require_order(name, _keys_of(point))
    dtype, has_numbers = working_dtype(seal(point)), bool(jax.tree.leaves(seal(point)))

    def convert(leaf: Any) -> jax.Array | Sealed:
        if has_numbers and not (_is_nested_numbers(leaf) or holds_numbers(leaf)):
            return Sealed(leaf)
        wanted = jax.dtypes.canonicalize_dtype(leaf.dtype) if is_typed_float(leaf) else dtype
        return jnp.asarray(as_array(name, leaf), wanted)

    return jax.tree.map(convert, point, is_leaf=_is_nested_numbers)


def ravel(point: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """Return the entries of a point as one vector of at least float32, and the way back."""
    leaves, structure = jax.tree.flatten(seal(point))
    dtype = working_dtype(leaves)
    layout = [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
    ends = np.cumsum([jnp.size(leaf) for leaf in leaves]).tolist()

    def unravel(flat: jax.Array) -> PyTree:
        pieces = zip(jnp.split(flat, ends[:-1]), layout, strict=False)
        return jax.tree.unflatten(
            structure, [a.reshape(shape).astype(kind) for a, (shape, kind) in pieces]
        )

    flat = [jnp.ravel(leaf).astype(dtype) for leaf in leaves]
    return jnp.concatenate(flat) if flat else jnp.zeros(0, dtype), unravel


def children(node: PyTree) -> tuple[list[PyTree], Any]:
    """The children of a pytree's root, `None` among them, and the root's structure."""
    visits = iter([False])
    return jax.tree.flatten(node, is_leaf=lambda _: next(visits, True))


def outline(point: PyTree) -> str:
    """The structure and shapes of a pytree, for an error message."""
    return repr(jax.tree.map(np.shape, seal(point)))


def matrix_shape(owner: str, point: PyTree, *, square: bool = False) -> tuple[int, int]:
    """The shape of a point that must be one matrix."""
    shape, *others = (leaf.shape for leaf in jax.tree.leaves(seal(point)))
    if others or len(shape) != 2 or (square and shape[0] != shape[1]):
        raise ValueError(
            f"{owner} needs one {'square ' * square}matrix, but the point has shape "
            f"{outline(point)}. For a batch, use jax.vmap; for several matrices, jaxgp.Product."
        )
    return shape


def spread(name: str, values: PyTree, point: PyTree, missing: float = np.nan) -> PyTree:
    """Broadcast a scalar, an array or a pytree prefix to the structure and shapes of `point`.

    `None` stands for `missing`, and so does a key that is left out, unless that is NaN.
    """
    if isinstance(point, jax.Array):
        return _spread_to_array(name, values, point, missing)
    point = seal(point)
    if not jax.tree.leaves(point):
        return point
    parts, structure = children(point)
    if isinstance(values, Sealed | None) or jax.tree_util.all_leaves([values]):
        size = sum(leaf.size for leaf in jax.tree.leaves(point))
        if np.shape(values) == (size,):
            flat, unravel = ravel(point)
            return unravel(_spread_to_array(name, values, flat, missing))
        return structure.unflatten([spread(name, values, part, missing) for part in parts])
    if isinstance(values, dict) and isinstance(point, dict) and not np.isnan(missing):
        if unknown := [key for key in values if key not in point]:
            raise ValueError(
                f"{name} names {unknown[0]!r}, which the point (x0) lacks. It has {list(point)}."
            )
        return structure.unflatten(
            [spread(name, values.get(key), point[key], missing) for key in _keys_of(point)]
        )
    given, given_structure = children(values)
    both_sequences = isinstance(values, list | tuple) and isinstance(point, list | tuple)
    if len(given) != len(parts) or not (given_structure == structure or both_sequences):
        raise _mismatch(name, values, point)
    pairs = zip(given, parts, strict=True)
    return structure.unflatten([spread(name, value, part, missing) for value, part in pairs])


def _keys_of(point: dict) -> list[Any]:
    """The keys, in the order of the children."""
    visits = iter([False])
    return [
        path[0].key for path, _ in jax.tree.leaves_with_path(point, lambda _: next(visits, True))
    ]


def _spread_to_array(name: str, values: PyTree, point: jax.Array, missing: float) -> jax.Array:
    values = unseal(values)
    if not (isinstance(values, list | tuple | None) or jax.tree_util.all_leaves([values])):
        raise _mismatch(name, values, point)
    filled = jax.tree.map(
        lambda value: missing if value is None else value, values, is_leaf=lambda v: v is None
    )
    array = jnp.asarray(as_array(name, filled), point.dtype)
    if point.ndim == 1 and array.shape == (point.size, 1):
        return array[:, 0]
    if point.ndim == 0 and array.shape == (1,):
        return array[0]
    trailing = zip(array.shape[::-1], point.shape[::-1], strict=False)
    if array.ndim > point.ndim or any(given not in (1, wanted) for given, wanted in trailing):
        raise ValueError(
            f"{name} has shape {array.shape}, but the point has shape {point.shape}. "
            "Pass a scalar or an array of the point's shape. For a batch, use jax.vmap."
        )
    return jnp.broadcast_to(array, point.shape)


def _mismatch(name: str, values: PyTree, point: PyTree) -> ValueError:
    return ValueError(
        f"{name} has the structure {outline(values)}, but the point (x0) has {outline(point)}. "
        "Pass a scalar, or a pytree with the point's structure or a prefix of it."
    )
