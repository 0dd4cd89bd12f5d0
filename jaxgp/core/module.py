"""The immutable pytree that sets, solvers, problems and solutions are built on."""

import dataclasses
import functools
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from jaxgp.core.labels import keeping_labels

PyTree = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that is part of the structure: hashable, and never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Module:
    """A subclass is a frozen dataclass and a pytree.

    Its fields are children, except those declared `static()` and those that hold a string or a
    plain function. `__post_init__` runs when a user builds one, and not when JAX rebuilds one.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        if hasattr(cls, "__post_init__"):
            cls.__init__ = keeping_labels(cls.__init__)  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, cls._unflatten, _flatten)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        names, fixed = structure
        module = object.__new__(cls)
        vars(module).update(zip(names, children, strict=True), **dict(fixed))
        return module

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return self._unflatten(((), vars(self) | changes), ())


def _flatten(module: Any) -> tuple[list[Any], Any]:
    children: dict[str, Any] = {}
    fixed: dict[str, Any] = {}
    for name, is_declared in _fields(module.__class__):
        value = object.__getattribute__(module, name)  # As stored: see `Solution`.
        is_code = callable(value) and jax.tree_util.all_leaves([value])
        is_static = is_declared or isinstance(value, str) or is_code
        (fixed if is_static else children)[name] = value
    return list(children.values()), (tuple(children), tuple(fixed.items()))


def _flatten_with_keys(module: Any) -> tuple[list[Any], Any]:
    children, structure = _flatten(module)
    return list(zip(map(jax.tree_util.GetAttrKey, structure[0]), children, strict=True)), structure


@functools.cache
def _fields(kind: Any) -> list[tuple[str, bool]]:
    return [(field.name, "static" in field.metadata) for field in dataclasses.fields(kind)]


def select(flag: jax.Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)
