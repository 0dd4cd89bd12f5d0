"""Lets `jax.export` serialize a function that takes or returns the library's pytrees."""

import json
from typing import Any

import jax

from jaxgp.core.module import Module
from jaxgp.core.sealed import Sealed
from jaxgp.linalg.structured import Pattern, Sparse


def register_for_export(kind: Any) -> None:
    """Register a class, if it is a pytree."""
    name = f"jaxgp.{kind.__name__}"
    if hasattr(kind, "_fields"):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    elif issubclass(kind, Module | Sealed | Sparse):
        read: Any = {Sealed: Sealed, Sparse: _with_pattern}.get(kind, _tuples)
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=_write,
            deserialize_auxdata=lambda text: read(json.loads(text)),
        )


def _write(static: Any) -> bytes:
    value = static.value if isinstance(static, Sealed) else static
    return json.dumps(value, default=_positions).encode()


def _positions(pattern: Any) -> list[list[int]]:
    if not isinstance(pattern, Pattern):
        raise TypeError(
            f"An export cannot store {pattern!r}, which is a function or another object. "
            "Take and return only the arrays, as equinox.filter(model, equinox.is_array) gives."
        )
    return [pattern.rows.tolist(), pattern.columns.tolist()]


def _with_pattern(structure: list[Any]) -> tuple[Any, ...]:
    shape, positions = structure
    return tuple(shape), positions and Pattern(*positions)


def _tuples(value: Any) -> Any:
    """JSON turns tuples into lists, and a pytree's structure must be hashable."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
