"""pandas in a user's function: it stays pandas until it meets JAX, and there gives its values."""

import functools
import operator
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.labels import is_pandas, values_of
from jaxgp.core.module import PyTree

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
_OPERATORS = {
    f"__{name}__": getattr(operator, f"__{name}__")
    for name in (*_ARITHMETIC, "lt", "le", "gt", "ge", "eq", "ne")
}
_OPERATORS |= {
    f"__r{name}__": lambda a, b, name=name: _OPERATORS[f"__{name}__"](b, a) for name in _ARITHMETIC
}
_OPERATORS["dot"] = operator.matmul


@jax.tree_util.register_pytree_node_class
class Unlabelled:
    """pandas data inside `jit`, `vmap` or `batch`. It does only what an array does alike."""

    __array_ufunc__ = None

    def __init__(self, name: str, values: Any) -> None:
        self.source, self.values = name, values

    def tree_flatten(self) -> tuple[tuple[Any], str]:
        """The leaves and the structure, for JAX."""
        return (self.values,), self.source

    @classmethod
    def tree_unflatten(cls, name: str, leaves: Any) -> "Unlabelled":
        """The inverse of `tree_flatten`."""
        return cls(name, *leaves)

    def to_numpy(self) -> jax.Array:
        """The values."""
        return jnp.asarray(self.values)

    __jax_array__ = to_numpy

    def __len__(self) -> int:
        return len(self.values)

    def __neg__(self) -> "Unlabelled":
        return Unlabelled(self.source, -self.values)

    def __getitem__(self, key: Any) -> Any:
        if not _is_array_index(key):
            raise self._refusal(TypeError, f"[{key!r}]")
        return self.to_numpy()[key]

    def __getattr__(self, name: str) -> Any:
        if name == "T":
            return Unlabelled(self.source, self.values.T)
        reduces = name in ("sum", "mean", "min", "max") and np.ndim(self.values) <= 1
        if reduces or name in ("shape", "ndim", "size", "dtype"):
            return getattr(self.values, name)
        raise AttributeError(name) if name[0] == "_" else self._refusal(AttributeError, f".{name}")

    def _refusal(self, kind: type[Exception], use: str) -> Exception:
        return kind(
            f"{self.source} is pandas data, but inside jit, vmap or batch it has lost its labels, "
            f"and {use} could mean something else. Do that outside, or pass its to_numpy()."
        )

    def _apply(self, operation: Any, other: Any) -> Any:
        result = operation(self.to_numpy(), without_pandas(self.source, other))
        return result if isinstance(other, jax.Array) else Unlabelled(self.source, result)


for _name, _operation in _OPERATORS.items():
    setattr(Unlabelled, _name, functools.partialmethod(Unlabelled._apply, _operation))


def is_frame(node: Any) -> bool:
    """Whether `node` is pandas data, with its labels or without."""
    return is_pandas(node) or isinstance(node, Unlabelled)


def without_pandas(name: str, tree: PyTree) -> PyTree:
    """The tree, with an array for each `Series` and `DataFrame`."""
    if is_frame(tree):
        return values_of(name, tree) if is_pandas(tree) else tree.values
    if "pandas" not in sys.modules or not any(map(is_frame, jax.tree.leaves(tree, is_frame))):
        return tree
    convert = lambda leaf: without_pandas(name, leaf) if is_frame(leaf) else leaf
    return jax.tree.map(convert, tree, is_leaf=is_frame)


def open_to_jax(name: str, data: Any) -> Any:
    """The same `Series` or `DataFrame`, of a subclass that JAX's operations accept."""
    opened = _subclasses()[data.ndim - 1](data)
    opened._source = name
    return opened


def _is_array_index(key: Any) -> bool:
    """Whether a key such as `[:, 0]` or `[:, None]` has a meaning only for an array."""
    is_open = lambda part: isinstance(part, slice | None) or part is Ellipsis
    return isinstance(key, tuple) and any(map(is_open, key))


@functools.cache
def _subclasses() -> tuple[type, type]:
    pandas = sys.modules["pandas"]
    values = lambda data: values_of(data._source, data)

    def subclass(base: Any) -> type:
        def apply(data: Any, name: str, other: Any) -> Any:
            if isinstance(other, jax.Array | Unlabelled):
                return _OPERATORS[name](jnp.asarray(values(data)), other)
            return getattr(base, name)(data, other)

        def pick(data: Any, key: Any) -> Any:
            if _is_array_index(key) and all(axis.nlevels == 1 for axis in data.axes):
                return values(data)[key]
            by_position = lambda: data.ndim == 1 and data.index.equals(pandas.RangeIndex(len(data)))
            if isinstance(key, jax.core.Tracer) and by_position():
                return jnp.asarray(values(data))[key]
            return base.__getitem__(data, key)

        members = {name: functools.partialmethod(apply, name) for name in _OPERATORS} | {
            "__getitem__": pick,
            "__jax_array__": lambda data: jnp.asarray(values(data)),
            # With these, what pandas derives from one is of these classes too, and keeps its name.
            "_constructor": property(type),
            "_constructor_sliced": property(lambda _: _subclasses()[0]),
            "_constructor_expanddim": property(lambda _: _subclasses()[1]),
            "_metadata": [*base._metadata, "_source"],
            "_source": "args",
        }
        kind = type(base.__name__, (base,), members)
        flatten = lambda data: ((values(data),), data._source)
        jax.tree_util.register_pytree_node(kind, flatten, Unlabelled.tree_unflatten)
        return kind

    return subclass(pandas.Series), subclass(pandas.DataFrame)
