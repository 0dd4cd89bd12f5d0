"""Derivatives that pass a singular point at which the data, and not the variable, put a function.

`(t/τ)^β` is zero for every `τ` at `t = 0`, yet the chain rule multiplies the infinite slope of the
power by the zero slope of the quotient. So the function is run with a mask on each array, of the
entries that are *still*: no small move of the variable changes them. Where such an entry is
singular, no derivative passes, of any order and in either mode. A singular entry that does move,
such as `√x` at zero, keeps its infinite slope.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxgp.core.module import PyTree
from jaxgp.tracing.closures import Traced
from jaxgp.tracing.dependence import GATHERING, SATURATING, is_division, operations
from jaxgp.tracing.program import Program, is_float
from jaxgp.xla.internals import Equation, apply_equation, body_of

# These have an infinite slope where their first operand is zero.
ROOTS = frozenset({"pow", "sqrt", "rsqrt", "cbrt", "log"})
# Entry by entry: those whose slope can be infinite, and those whose slope is a constant.
CURVED = ROOTS | SATURATING | {"mul", "div", "integer_pow", "square", "log1p", "sinh", "cosh"}
CURVED |= {"sin", "cos", "tan", "asinh"}
STRAIGHT = frozenset({"add", "sub", "neg", "abs", "max", "min", "convert_element_type"})


class _Masked(NamedTuple):
    """An array, and its still entries. A plain `True` or `False` stands for all of them."""

    value: Any
    still: Any


def call_past_singularities(function: Traced, x: jax.Array) -> PyTree:
    """`function(x)`. One that cannot meet a still singular entry is called as it is."""
    if not _may_be_singular(function.program):
        return function(x)
    return function.program.outputs.unflatten(_call(function.program, function.numbers, x))


@functools.lru_cache(maxsize=32)
def _may_be_singular(program: Program) -> bool:
    """Whether it takes a root, or may turn an infinite entry into a finite one."""
    may_be_infinite = False
    for eqn, moves in operations(program):
        name = eqn.primitive.name
        divides = is_division(eqn) and getattr(eqn.invars[-1].aval, "size", 0) > 1
        heals = name in ROOTS or (name in SATURATING and may_be_infinite)
        if (heals and any(moves)) or (divides and moves[-1]):
            return not program.forward
        may_be_infinite |= divides or name in ROOTS
    return False


@functools.partial(jax.jit, static_argnums=0)
def _call(program: Program, numbers: list[jax.Array], x: jax.Array) -> list[jax.Array]:
    inputs = [*(_Masked(number, True) for number in numbers), _Masked(x, False)]
    return [output.value for output in _run(program.jaxpr, inputs)]


def _run(closed: Any, inputs: list[_Masked]) -> list[_Masked]:
    jaxpr, constants = body_of(closed), [_Masked(c, True) for c in getattr(closed, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    read = lambda atom: _Masked(atom.val, True) if isinstance(atom, Literal) else known[atom]
    for eqn in jaxpr.eqns:
        results = _step(jaxpr, eqn, list(map(read, eqn.invars)))
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _step(jaxpr: Any, eqn: Equation, operands: list[_Masked]) -> list[_Masked]:
    name, apply = eqn.primitive.name, functools.partial(apply_equation, jaxpr, eqn)
    values, is_data = [a.value for a in operands], all(a.still is True for a in operands)
    if name == "jit" and not is_data:
        return _run(eqn.params["jaxpr"], operands)
    results = apply(*values)
    is_known = name in CURVED | STRAIGHT | GATHERING
    if is_data or not (is_known and is_float(results[0]) and is_float(values[-1])):
        # Comparisons and indices change only by jumps.
        is_still = lambda result: is_data or not jnp.issubdtype(result.dtype, jnp.inexact)
        return [_Masked(result, is_still(result)) for result in results]
    if name in GATHERING:
        if all(a.still is False for a in operands):
            return [_Masked(results[0], False)]
        moving = lambda a: jnp.where(a.still, 0, jnp.ones_like(a.value))
        (moves,) = apply(*(moving(a) if is_float(a.value) else a.value for a in operands))
        return [_Masked(results[0], moves == 0)]

    still = _still_entries(name, operands, results[0])
    if name in STRAIGHT:
        return [_Masked(results[0], still)]
    is_singular = _any([~jnp.isfinite(array) for array in (*values, *results)])
    is_cut = still & (is_singular | (values[0] == 0) if name in ROOTS else is_singular)
    # A selection drops a NaN, where a product would keep it. Each mode needs one on its way out.
    cut = lambda a: jnp.where(is_cut, lax.stop_gradient(a), a) if is_float(a) else a
    return [_Masked(cut(*apply(*map(cut, values))), still)]


def _still_entries(name: str, operands: list[_Masked], result: jax.Array) -> jax.Array:
    """Where all operands are still, where a still one decides alone, and past an overflow."""
    values = [operand.value for operand in operands]
    if name in ("max", "min"):
        decides = [(value == result) & (values[0] != values[1]) for value in values]
    elif name in ("mul", "div"):
        decides = [(value == 0) | jnp.isinf(value) for value in values]
    elif name == "pow":
        decides = [((values[0] == 0) | jnp.isinf(values[0])) & (values[1] != 0), False]
    else:
        decides = [jnp.isinf(value) for value in values]
    pairs = zip(operands, decides, strict=True)
    reasons = [functools.reduce(operator.and_, [operand.still for operand in operands])]
    reasons += [operand.still & flag for operand, flag in pairs]
    is_pole = _any([(value == 0) | jnp.isinf(value) for value in values])
    # A NaN can only be in a branch that is not taken, or the value would be NaN too.
    return _any([*reasons, jnp.isinf(result) & ~is_pole, jnp.isnan(result)])


def _any(masks: list[Any]) -> jax.Array:
    return functools.reduce(operator.or_, masks)
