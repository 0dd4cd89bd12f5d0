"""Which operations of a user's function depend on its variable, and not on the data alone."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Var

from jaxgp.tracing.program import Program
from jaxgp.xla.internals import Equation, body_of, is_jaxpr

# These level off, and are finite at an infinite operand.
SATURATING = frozenset({"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "atan"})
# These only pick, move or add up entries.
GATHERING = frozenset({"select_n", "broadcast_in_dim", "reshape", "transpose", "squeeze", "slice"})
GATHERING |= {"concatenate", "stack", "rev", "reduce_sum", "copy", "pvary"}
# These are linear in all operands together, and these in each alone.
LINEAR = GATHERING | {
    "add",
    "sub",
    "neg",
    "pad",
    "split",
    "cumsum",
    "gather",
    "dynamic_slice",
    "jit",
}
BILINEAR = frozenset({"mul", "dot_general", "conv_general_dilated"})


@functools.lru_cache(maxsize=32)
def is_affine(program: Program) -> bool:
    """Whether the function is known to be linear in its variable, plus a constant."""

    def keeps_affine(eqn: Equation, moves: list[bool]) -> bool:
        name = eqn.primitive.name
        if name == "convert_element_type":
            return jnp.issubdtype(eqn.params["new_dtype"], jnp.floating)
        return (
            name in LINEAR
            or (name in BILINEAR and sum(moves) == 1)
            or (name == "div" and not moves[1])
        )

    return all(keeps_affine(eqn, moves) for eqn, moves in operations(program) if any(moves))


def is_division(eqn: Equation) -> bool:
    """Whether the operation divides by its last operand."""
    name = eqn.primitive.name
    return name == "div" or (name == "integer_pow" and eqn.params["y"] < 0)


def operations(program: Program) -> Iterator[tuple[Equation, list[bool]]]:
    """Each operation at any depth, in order, and which operands depend on the last argument."""
    count = len(program.jaxpr.invars)
    return _operations(program.jaxpr, [index == count - 1 for index in range(count)])


def _operations(jaxpr: Any, depends: list[bool]) -> Iterator[tuple[Equation, list[bool]]]:
    moving = {var for var, flag in zip(jaxpr.invars, depends, strict=True) if flag}
    for eqn in jaxpr.eqns:
        flags = [isinstance(atom, Var) and atom in moving for atom in eqn.invars]
        moving.update(eqn.outvars if any(flags) else ())
        yield eqn, flags
        for inner in map(body_of, filter(is_jaxpr, jax.tree.leaves(list(eqn.params.values())))):
            # A call passes its operands on, and a loop may mix them.
            is_call = eqn.primitive.name == "jit"
            yield from _operations(inner, flags if is_call else [any(flags)] * len(inner.invars))
