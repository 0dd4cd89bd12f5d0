"""Compares traced functions by structure, so that an equal function compiles nothing new."""

import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxgp.core.module import PyTree
from jaxgp.tracing.reroll import length


class Structure(NamedTuple):
    """What identifies a jaxpr, and the names of the primitives in it."""

    key: Hashable
    primitives: frozenset[str]

    def uses(self, prefix: str) -> bool:
        """Whether the name of any primitive starts so."""
        return any(name.startswith(prefix) for name in self.primitives)


class Program:
    """A jaxpr with no constants. It equals any other that computes the same thing."""

    def __init__(self, jaxpr: Jaxpr, outputs: Any) -> None:
        self.jaxpr, self.outputs, self.length = jaxpr, outputs, length(jaxpr)
        structure = _structure(jaxpr)
        self.reverse_only = structure.uses("custom_vjp")
        self.has_custom_rules = self.reverse_only or structure.uses("custom_jvp")
        self.key = (structure.key, outputs, _rules(jaxpr) if self.has_custom_rules else None)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key


class _Identity:
    """Compares an object by identity, and keeps it alive so that its id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.target is other.target


_structures: weakref.WeakKeyDictionary[Any, Structure] = weakref.WeakKeyDictionary()


def _structure(jaxpr: Any) -> Structure:
    if jaxpr in _structures:
        return _structures[jaxpr]
    primitives: set[str] = set()
    positions: dict[Var, int] = {}

    def atom(item: Any) -> Hashable:
        if isinstance(item, Literal):
            return item.aval, np.asarray(item.val).tobytes()
        return item.aval, positions.setdefault(item, len(positions))

    def parameter(value: Any) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = _structure(value)
            primitives.update(inner.primitives)
            return inner.key
        return tuple(map(parameter, value)) if isinstance(value, list | tuple) else _value(value)

    def equation(eqn: Any) -> Hashable:
        primitives.add(eqn.primitive.name)
        # A custom derivative is a new closure in each trace. `_rules` compares what it computes.
        is_custom = eqn.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        is_rule = lambda value: callable(value) or hasattr(value, "call_wrapped")
        kept = [(k, parameter(v)) for k, v in eqn.params.items() if not (is_custom and is_rule(v))]
        return eqn.primitive, tuple(kept), *map(atom, [*eqn.invars, *eqn.outvars])

    body = getattr(jaxpr, "jaxpr", jaxpr)
    key = (
        tuple(map(_value, getattr(jaxpr, "consts", ()))),
        tuple(map(atom, [*body.constvars, *body.invars])),
        tuple(map(equation, body.eqns)),
        tuple(map(atom, body.outvars)),
    )
    return _structures.setdefault(jaxpr, Structure(key, frozenset(primitives)))


def is_float(value: Any) -> bool:
    """Whether a traced or concrete value has a float dtype."""
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


def _value(value: Any) -> Hashable:
    if isinstance(value, jax.Array):
        return _Identity(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def _rules(jaxpr: Jaxpr) -> Hashable:
    """The structure of the reverse derivative, with any value that only a custom rule holds."""

    def pull_back(*inputs: jax.Array) -> PyTree:
        evaluate = lambda point: jax.core.eval_jaxpr(jaxpr, [], *inputs[:-1], point)
        floats = lambda point: [output for output in evaluate(point) if is_float(output)]
        outputs, back = jax.vjp(floats, inputs[-1])
        return back(outputs) if is_float(inputs[-1]) else None

    try:
        return _structure(jax.make_jaxpr(pull_back)(*(var.aval for var in jaxpr.invars))).key
    except Exception:  # Whatever the reason, a function that is not understood equals no other.
        return object()
