"""Any pytree as a flat dictionary of arrays, and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey

from jaxgp.core.module import PyTree
from jaxgp.core.sealed import Sealed, holds_numbers
from jaxgp.linalg.structured import Sparse

# Older checkpoints may lack these fields, which were then zero.
_ADDED = {GetAttrKey("certificate"), GetAttrKey("skipped")}
_REMEDY = "Build like with the same structure, shapes, solver and options as what was saved."


def to_checkpoint(tree: PyTree) -> dict[str, Any]:
    """The leaves of any pytree as a flat dictionary, which Orbax, Flax and `np.savez` can store.

    A `Solution` cannot go to them as it is: Flax does not know its type, and Orbax refuses its
    arrays of size zero. Those are left out, and so are functions and other objects. A flag, a
    string, a typed random key and the digest of a `Sparse`'s pattern are stored as arrays.

    Examples:
        >>> state = {"step": 3, "last": jaxgp.Multipliers(jnp.ones(1), jnp.ones(0), jnp.ones(2))}
        >>> list(jaxgp.to_checkpoint(state))
        ['last.ineq', 'last.bounds', 'step']
    """
    return {name: _storable(leaf) for name, leaf in _leaves(tree).items()} | _patterns(tree)


def from_checkpoint(like: PyTree, arrays: dict[str, Any]) -> PyTree:
    """Undo `to_checkpoint`. `like` gives the structure, and may come from `jax.eval_shape`.

    A checkpoint of another structure is refused.

    Examples:
        >>> saved = jaxgp.to_checkpoint(jaxgp.solve_qp([[1.0]], [-3.0], ub=1.0))
        >>> like = jax.eval_shape(lambda: jaxgp.solve_qp([[1.0]], [0.0], ub=1.0))
        >>> print(jaxgp.from_checkpoint(like, saved).x)
        [1.]
    """
    patterns = _patterns(like)
    for name in patterns.keys() & arrays.keys():
        if not np.array_equal(patterns[name], arrays[name]):
            raise ValueError(f"like has another {name!r} than the Sparse that was saved. {_REMEDY}")
    restore = lambda path, leaf: _restored(path, leaf, arrays)
    restored = jax.tree.map_with_path(restore, like, is_leaf=_is_sealed)
    if extra := sorted(arrays.keys() - _leaves(like).keys() - patterns.keys()):
        raise ValueError(f"The checkpoint has {extra[0]!r}, but like has not. {_REMEDY}")
    return restored


def _restored(path: Any, leaf: Any, arrays: dict[str, Any]) -> Any:
    name = _name(path)
    if _is_sealed(leaf):
        return Sealed(_restored(path, leaf.value, arrays))
    if isinstance(leaf, bool | str):
        # Releases up to 0.2.0 did not store these.
        return _as_setting(name, leaf, np.asarray(arrays[name])) if name in arrays else leaf
    if name not in arrays and _ADDED.intersection(path[-2:]):
        return jnp.zeros(leaf.shape, leaf.dtype)
    if not _is_stored(leaf):
        return jnp.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf
    found = _with_type_of(leaf, arrays[name]) if name in arrays else None
    if found is None or np.shape(found) != np.shape(leaf):
        raise ValueError(
            f"like has {name!r} of shape {np.shape(leaf)}, but the checkpoint has not. {_REMEDY}"
        )
    return found


def _leaves(tree: PyTree) -> dict[str, Any]:
    """Those that are stored, by name."""
    found = jax.tree.leaves_with_path(tree, _is_sealed)
    named = [(_name(path), leaf.value if _is_sealed(leaf) else leaf) for path, leaf in found]
    stored = [(name, leaf) for name, leaf in named if _is_stored(leaf)]
    if len(dict(stored)) < len(stored):
        raise ValueError("Two leaves of tree have the same dotted name. Rename a key with a dot.")
    return dict(stored)


def _patterns(tree: PyTree) -> dict[str, np.ndarray]:
    """The shape of each `Sparse`, and the digest of its pattern unless that is among its leaves."""
    digest = lambda matrix: matrix.pattern.digest if matrix.pattern else b""
    return {
        _name((*path, GetAttrKey("pattern"))): np.array([*node.shape, *digest(node)], np.int32)
        for path, node in jax.tree.leaves_with_path(tree, lambda node: isinstance(node, Sparse))
        if isinstance(node, Sparse)
    }


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_sealed(node: Any) -> bool:
    return isinstance(node, Sealed)


def _is_stored(leaf: Any) -> bool:
    return isinstance(leaf, bool | str) or (holds_numbers(leaf) and 0 not in np.shape(leaf))


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _storable(leaf: Any) -> Any:
    if isinstance(leaf, bool):
        return np.array(leaf)
    if isinstance(leaf, str):
        # The last byte keeps the array from being empty.
        return np.frombuffer(leaf.encode() + b"\0", np.uint8)
    if _is_key(leaf):
        convert: Any = jax.random.key_data
    elif getattr(leaf, "dtype", None) == jnp.float8_e5m2:
        # NumPy writes this one type under a name that it cannot read.
        convert = lambda array: array.view(np.uint8)
    else:
        return leaf
    is_type = isinstance(leaf, jax.ShapeDtypeStruct)
    return jax.eval_shape(convert, leaf) if is_type else convert(leaf)


def _as_setting(name: str, like: bool | str, stored: np.ndarray) -> bool | str:
    """Undo `_storable` for a flag or a string."""
    wanted = _storable(like)
    if (stored.dtype, stored.ndim) != (wanted.dtype, wanted.ndim):
        raise ValueError(f"like has {name!r} = {like!r}, but the checkpoint has not. {_REMEDY}")
    return bool(stored) if isinstance(like, bool) else stored.tobytes()[:-1].decode()


def _with_type_of(like: Any, stored: Any) -> Any:
    """Undo `_storable` for an array, and NumPy's saving of bfloat16 and its like as bare bytes."""
    if _is_key(like):
        is_data = np.shape(stored) == _storable(like).shape
        return jax.random.wrap_key_data(stored, dtype=like.dtype) if is_data else stored
    dtype, wanted = (getattr(each, "dtype", None) for each in (stored, like))
    if dtype == np.uint8 and wanted == jnp.float8_e5m2:
        return stored.view(wanted)
    if dtype is None or dtype.type is not np.void:
        return stored
    if dtype.itemsize == 2 and wanted == np.float32:
        # Up to 0.2.0, `Lagrangian` kept the multipliers of bfloat16 rows in that type.
        return stored.view(jnp.bfloat16).astype(wanted)
    if wanted is None or wanted.isbuiltin == 1 or wanted.itemsize != dtype.itemsize:
        raise ValueError(
            f"The checkpoint holds bare bytes ({dtype}), as NumPy saves bfloat16, where like has "
            f"{wanted or type(like).__name__}. Build like with the dtypes of what was saved."
        )
    return stored.view(wanted)
