"""Saving results: in checkpoints, and in the calling convention of an exported function."""

import functools
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.module import Module, PyTree
from jaxgp.core.sealed import Sealed, holds_numbers


def to_checkpoint(tree: PyTree) -> dict[str, Any]:
    """The arrays of any pytree as a flat dictionary, which Orbax, Flax and `np.savez` can store.

    A `Solution` cannot go to them as it is: Flax does not know its type, and Orbax refuses its
    arrays of size zero. Those, and leaves that are not numbers, are left out. A typed random key is
    stored as its `key_data`.

    Examples:
        >>> state = {"step": 3, "last": jaxgp.Multipliers(jnp.ones(1), jnp.ones(0), jnp.ones(2))}
        >>> list(jaxgp.to_checkpoint(state))
        ['last.ineq', 'last.bounds', 'step']
    """
    stored = [(_name(path), a) for path, a in jax.tree.leaves_with_path(tree) if _is_stored(a)]
    if len(dict(stored)) < len(stored):
        raise ValueError("Two leaves of tree have the same dotted name. Rename a key with a dot.")
    return {name: _storable(leaf) for name, leaf in stored}


def from_checkpoint(like: PyTree, arrays: dict[str, Any]) -> PyTree:
    """Undo `to_checkpoint`. `like` gives the structure, and may come from `jax.eval_shape`.

    Examples:
        >>> saved = jaxgp.to_checkpoint(jaxgp.solve_qp([[1.0]], [-3.0], ub=1.0))
        >>> like = jax.eval_shape(lambda: jaxgp.solve_qp([[1.0]], [0.0], ub=1.0))
        >>> print(jaxgp.from_checkpoint(like, saved).x)
        [1.]
    """

    def restore(path: Any, leaf: Any) -> Any:
        if not _is_stored(leaf):
            is_type = isinstance(leaf, jax.ShapeDtypeStruct)
            return jnp.zeros(leaf.shape, leaf.dtype) if is_type else leaf
        name = _name(path)
        if name not in arrays and jax.tree_util.GetAttrKey("certificate") in path[-2:-1]:
            # Before version 0.2, a solve under `Nonlinear` had none.
            return jnp.zeros(leaf.shape, leaf.dtype)
        found = _with_type_of(leaf, arrays[name]) if name in arrays else None
        if found is None or np.shape(found) != np.shape(leaf):
            raise ValueError(
                f"like has {name!r} of shape {np.shape(leaf)}, but the checkpoint has not. "
                "Build like with the same shapes, solver and options as what was saved."
            )
        return found

    return jax.tree.map_with_path(restore, like)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_stored(leaf: Any) -> bool:
    return holds_numbers(leaf) and 0 not in np.shape(leaf)


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _storable(leaf: Any) -> Any:
    if _is_key(leaf):
        convert: Any = jax.random.key_data
    elif getattr(leaf, "dtype", None) == jnp.float8_e5m2:
        # NumPy writes this one type under a name that it cannot read.
        convert = lambda array: array.view(np.uint8)
    else:
        return leaf
    is_type = isinstance(leaf, jax.ShapeDtypeStruct)
    return jax.eval_shape(convert, leaf) if is_type else convert(leaf)


def _with_type_of(like: Any, stored: Any) -> Any:
    """Undo `_storable`, and NumPy's saving of a type such as bfloat16 as bare bytes."""
    if _is_key(like):
        is_data = np.shape(stored) == _storable(like).shape
        return jax.random.wrap_key_data(stored, dtype=like.dtype) if is_data else stored
    dtype, wanted = (getattr(each, "dtype", None) for each in (stored, like))
    if dtype == np.uint8 and wanted == jnp.float8_e5m2:
        return stored.view(wanted)
    if dtype is None or dtype.type is not np.void:
        return stored
    if wanted is None or wanted.isbuiltin == 1 or wanted.itemsize != dtype.itemsize:
        raise ValueError(
            f"The checkpoint holds bare bytes ({dtype}), as NumPy saves bfloat16, where like has "
            f"{wanted or type(like).__name__}. Build like with the dtypes of what was saved."
        )
    return stored.view(wanted)


@functools.cache
def register_for_export(kind: Any) -> None:
    """Let `jax.export` serialize a function that takes or returns this type, if it is a pytree."""
    name = f"jaxgp.{kind.__name__}"
    if hasattr(kind, "_fields"):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    elif kind is Sealed or issubclass(kind, Module):
        read: Any = Sealed if kind is Sealed else _tuples
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=_write,
            deserialize_auxdata=lambda text: read(json.loads(text)),
        )


def _write(static: Any) -> bytes:
    try:
        return json.dumps(static.value if isinstance(static, Sealed) else static).encode()
    except TypeError as error:
        raise TypeError(
            f"An export cannot store {static!r}, which holds a function or another object. "
            "Take and return only the arrays, as equinox.filter(model, equinox.is_array) gives."
        ) from error


def _tuples(value: Any) -> Any:
    """JSON turns tuples into lists, and a pytree's structure must be hashable."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


register_for_export(Sealed)
