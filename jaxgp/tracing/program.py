"""Compares traced functions by structure, so that an equal function compiles nothing new.

Two functions are equal only if all their derivatives are. So a custom rule is traced and compared
too, with the rules that it calls in turn, until each calls only itself or one before it.
"""

import contextlib
import functools
import math
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jaxgp.core.module import PyTree
from jaxgp.core.sealed import Sealed
from jaxgp.xla.internals import (
    Equation,
    apply_equation,
    body_of,
    equations_in,
    is_jaxpr,
    operation_of,
    origin_of,
)

# A longer chain of rules may never end, and compiling again is then the safe answer.
LONGEST_CHAIN = 4
KINKS = frozenset({"abs", "max", "min", "reduce_max", "reduce_min", "clamp", "sqrt", "svd"})


class Program:
    """A jaxpr with no constants. It equals any other with the same values and derivatives.

    Attributes:
        outputs: The structure of the results.
        sizes: The number of entries in each.
        forward: Whether its derivatives are to be built in forward mode.
        length: The number of operations.
        work: How many numbers they compute, or infinity if any is in a loop.
        has_loop: Whether it holds a `while_loop`.
        has_kinks: Whether it holds an operation that is not smooth everywhere. A norm has a root.
        reverse_only: Whether it holds a `custom_vjp`, which bars forward mode.
        has_custom_rules: Whether a derivative of higher order may be missing or refused.
    """

    def __init__(self, jaxpr: Jaxpr, outputs: Any, forward: bool = False) -> None:
        names = [operation_of(eqn)[0] for eqn in equations_in(jaxpr)]
        uses = lambda prefix: any(name.startswith(prefix) for name in set(names))
        self.jaxpr, self.outputs, self.forward, self.length = jaxpr, outputs, forward, len(names)
        self.sizes = [getattr(var.aval, "size", 0) for var in jaxpr.outvars]
        self.has_loop, self.reverse_only = uses("while"), uses("custom_vjp")
        self.has_custom_rules = forward or self.reverse_only or uses("custom_jvp")
        self.has_kinks = not KINKS.isdisjoint(names)
        results = (var.aval for eqn in equations_in(jaxpr) for var in eqn.outvars)
        work = sum(getattr(result, "size", 0) for result in results)
        self.work = math.inf if self.has_loop or uses("scan") else work
        self.key = self._present_key()
        self.hash = hash(self.key)
        self.original = self._original() if self.has_custom_rules else None
        self.jaxpr = self.original.jaxpr if self.original else jaxpr

    def _present_key(self) -> Hashable:
        # Whatever the reason, a function that is not understood equals no other.
        with contextlib.suppress(Exception):
            return _structure(self.jaxpr, ()), self.outputs, self.forward
        return object()

    def _original(self) -> "Program":
        """The program whose rules stand for those of all equal ones.

        JAX calls a `bwd` anew for each derivative, when what it closes over may have changed.
        """
        earlier = _originals.get(self.key)
        if earlier is None or earlier._present_key() != self.key:
            earlier = _originals[self.key] = self
        return earlier

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Program) and self.original is other.original and self.key == other.key
        )


_originals = weakref.WeakValueDictionary[Hashable, Program]()


def is_float(value: Any) -> bool:
    """Whether a traced or concrete value has a float dtype."""
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


# The custom rules that are being traced, outermost first; or None where none is to be traced.
Chain = tuple[Any, ...] | None
_jitted: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def _structure(jaxpr: Any, chain: Chain) -> Hashable:
    body, positions = body_of(jaxpr), dict[Var, int]()

    def atom(item: Any) -> Hashable:
        if isinstance(item, Literal):
            return item.aval, np.asarray(item.val).tobytes()
        return item.aval, positions.setdefault(item, len(positions))

    return (
        tuple(map(_value, getattr(jaxpr, "consts", ()))),
        tuple(map(atom, [*body.constvars, *body.invars])),
        tuple((_operation(body, e, chain), *map(atom, [*e.invars, *e.outvars])) for e in body.eqns),
        tuple(map(atom, body.outvars)),
    )


def _operation(jaxpr: Jaxpr, eqn: Equation, chain: Chain) -> Hashable:
    """What an equation does to its operands."""
    name, settings = operation_of(eqn)

    def parameter(value: Any) -> Hashable:
        if isinstance(value, list | tuple):
            return tuple(map(parameter, value))
        if not is_jaxpr(value):
            return _value(value)
        if name != "jit":
            return _structure(value, chain)
        # `jit` keeps its trace, so the rules inside are the same objects in each call.
        if value not in _jitted:
            _jitted[value] = _structure(value, None)
        return _jitted[value]

    is_custom = name.startswith(("custom_jvp", "custom_vjp"))
    # A rule that sees symbolic zeros may differ for each set of inputs that move.
    if is_custom and chain is not None and not settings["symbolic_zeros"]:
        settings.pop("out_trees", None)
        is_rule = lambda value: callable(value) or hasattr(value, "call_wrapped")
        rules = [settings.pop(key) for key, value in list(settings.items()) if is_rule(value)]
        primal = _structure(settings.pop("call_jaxpr"), chain)
        origin = (
            [atom.aval for atom in eqn.invars],
            settings.get("arguments"),
            *map(origin_of, rules),
        )
        return eqn.primitive, name, primal, _rule(jaxpr, eqn, origin, chain), *settings.items()
    return eqn.primitive, name, *((key, parameter(value)) for key, value in settings.items())


def _rule(jaxpr: Jaxpr, eqn: Equation, origin: Any, chain: tuple[Any, ...]) -> Hashable:
    """The structure of an equation's custom derivative, or its place in the chain."""
    if origin in chain:
        return chain.index(origin)
    if not any(jnp.issubdtype(kind.dtype, jnp.inexact) for kind in origin[0]):
        return None
    if len(chain) == LONGEST_CHAIN:
        return object()
    name, settings = operation_of(eqn)
    count = settings["num_consts"]

    def derivative(operands: list[Any], changes: list[Any], weights: list[Any]) -> PyTree:
        call = functools.partial(apply_equation, jaxpr, eqn, *operands[:count])
        if name.startswith("custom_jvp"):
            return jax.jvp(call, operands[count:], changes)
        results, pull_back = jax.vjp(call, *operands[count:])
        return results, pull_back(weights)

    tangents = lambda atoms: [atom.aval.to_tangent_aval() for atom in atoms]
    types = [atom.aval for atom in eqn.invars], tangents(eqn.invars[count:]), tangents(eqn.outvars)
    return _structure(jax.make_jaxpr(derivative)(*types), (*chain, origin))


def _value(value: Any) -> Hashable:
    """NumPy's arrays can change, so their contents count. JAX's are compared by identity."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, value.tobytes()
    return Sealed(value)
