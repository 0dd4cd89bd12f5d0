"""Users' functions as pytrees, so that what they close over can be batched and differentiated.

A function is traced on every call, so no closed-over value is ever stale. Its numbers become
leaves, and the rest is compared by structure, so an equal function compiles nothing new.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal, Var

from jaxgp.core.module import Module, PyTree, static
from jaxgp.tracing.program import Program, is_float
from jaxgp.tracing.reroll import LONGEST_PLAIN, evaluate_rerolled, length

# Past this many Python numbers, passing each as an argument costs more than it saves.
MOST_HOISTED_LITERALS = 256
# A function is rerolled only if that leaves at most this share of its operations.
REROLLED_SHARE = 0.5
# One with more operations than this is compiled apart from the code that calls it.
LONGEST_INLINED = 60
_NO_MESH = jax.sharding.AbstractMesh((), ())


class Traced(Module):
    """A function whose leaves are the numbers that it closed over."""

    numbers: list[jax.Array]
    program: Program = static()

    def __call__(self, *args: PyTree) -> PyTree:
        evaluate = _evaluate_apart if self.program.length > LONGEST_INLINED else _evaluate
        return self.program.outputs.unflatten(evaluate(self.program, self.numbers, args))


def _evaluate(program: Program, numbers: list[jax.Array], args: PyTree) -> list[jax.Array]:
    return jax.core.eval_jaxpr(program.jaxpr, [], *numbers, *jax.tree.leaves(args))


@functools.partial(jax.jit, static_argnums=0)
def _evaluate_apart(program: Program, numbers: list[jax.Array], args: PyTree) -> list[jax.Array]:
    """Traced once for all calls. Behind barriers, they also compile to the same kernels."""
    fence = functools.partial(jax.tree.map, jax.lax.optimization_barrier)
    return fence(_evaluate(program, numbers, fence(args)))


def hoist(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """Trace `function` on arguments shaped like `examples`."""
    # JAX remembers a function's trace, and with it the old closure. A new lambda has none.
    closed, outputs = _trace(lambda *a: function(*a), *examples)
    if length(closed) > LONGEST_PLAIN and not closed.effects:
        arguments = jax.tree.leaves(examples)
        rerolled, _ = _trace(functools.partial(evaluate_rerolled, closed), *arguments)
        closed = rerolled if length(rerolled) < REROLLED_SHARE * length(closed) else closed
    jaxpr, numbers = closed.jaxpr, list(closed.consts)
    inputs, equations = list(jaxpr.constvars), jaxpr.eqns

    def is_float_literal(atom: Any) -> bool:
        return isinstance(atom, Literal) and is_float(atom.val)

    def as_input(atom: Any) -> Any:
        if not is_float_literal(atom):
            return atom
        numbers.append(atom.val)
        inputs.append(Var(atom.aval))
        return inputs[-1]

    # Under the user's jit, Python numbers cannot change, and XLA simplifies constants.
    count = sum(is_float_literal(atom) for equation in equations for atom in equation.invars)
    if count <= MOST_HOISTED_LITERALS and not isinstance(jnp.zeros(1), jax.core.Tracer):
        equations = [eqn.replace(invars=list(map(as_input, eqn.invars))) for eqn in equations]
    jaxpr = jaxpr.replace(constvars=[], invars=[*inputs, *jaxpr.invars], eqns=equations)
    if jax.sharding.get_abstract_mesh().manual_axes:
        jaxpr, numbers = _with_fixed_part_done(jaxpr, numbers)
    return Traced(numbers, Program(jaxpr, jax.tree.structure(outputs)))


def _trace(function: Callable[..., PyTree], *examples: PyTree) -> tuple[Any, PyTree]:
    """A trace keeps the mesh in force, but a sharded batch replays it on each device alone."""
    trace = jax.make_jaxpr(function, return_shape=True)
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty and not mesh.manual_axes:
        # If the function needs the mesh, or has a fault of its own, the second trace decides.
        with contextlib.suppress(Exception), jax.sharding.use_abstract_mesh(_NO_MESH):
            return trace(*examples)
    return trace(*examples)


def _with_fixed_part_done(jaxpr: Jaxpr, numbers: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """Compute now what depends on the numbers alone, and make the results the new numbers.

    Under `shard_map`, that part casts replicated values to varying ones, which can be masked on
    each device alone.
    """
    known, arguments = jaxpr.invars[: len(numbers)], jaxpr.invars[len(numbers) :]
    moving, now, later = set(arguments), [], []
    for eqn in jaxpr.eqns:
        if eqn.effects or any(isinstance(atom, Var) and atom in moving for atom in eqn.invars):
            moving.update(eqn.outvars)
            later.append(eqn)
        else:
            now.append(eqn)
    used = [atom for eqn in later for atom in eqn.invars] + list(jaxpr.outvars)
    needed = list(dict.fromkeys(a for a in used if isinstance(a, Var) and a not in moving))
    fixed = jaxpr.replace(invars=known, outvars=needed, eqns=now, effects=frozenset())
    rest = jaxpr.replace(invars=[*needed, *arguments], eqns=later)
    return rest, jax.core.eval_jaxpr(fixed, [], *numbers)
