"""Users' functions as pytrees, so that what they close over can be batched and differentiated.

A function is traced on every call, so no closed-over value is ever stale. Its numbers become
leaves, and the rest is compared by structure, so an equal function compiles nothing new.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, Literal, Var

from jaxgp.core.module import Module, PyTree, static
from jaxgp.tracing import reroll
from jaxgp.tracing.forward import in_forward_mode, linearize_in_reverse, reverses
from jaxgp.tracing.program import Program, is_float
from jaxgp.xla.internals import CHANGED, body_of, rewired
from jaxgp.xla.on_demand import is_staging

# Past this many Python numbers, passing each as an argument costs more than it saves.
MOST_HOISTED_LITERALS = 256
# Rerolling adds gathers, which pay only if at most this share of the operations is left.
REROLLED_SHARE = 0.5
# A solver calls a function in many places, so one longer than this is traced once, apart.
LONGEST_INLINED = 60
_NO_MESH = jax.sharding.AbstractMesh((), ())


class Traced(Module):
    """A function whose leaves are the numbers that it closed over."""

    numbers: list[jax.Array]
    program: Program = static()

    def __call__(self, *args: PyTree) -> PyTree:
        evaluate = _evaluate_apart if self.program.length > LONGEST_INLINED else _evaluate
        return self.program.outputs.unflatten(evaluate(self.program, self.numbers, args))


def functions_in(tree: PyTree) -> list[Traced]:
    """The traced functions that a pytree holds."""
    is_traced = lambda node: isinstance(node, Traced)
    return list(filter(is_traced, jax.tree.leaves(tree, is_leaf=is_traced)))


def linearizer(tree: PyTree) -> Callable:
    """`jax.linearize`, in a mode that the traced functions of a pytree allow."""
    reverse_only = any(function.program.reverse_only for function in functions_in(tree))
    return linearize_in_reverse if reverse_only else jax.linearize


def _evaluate(program: Program, numbers: list[jax.Array], args: PyTree) -> list[jax.Array]:
    evaluate = _as_function(program.jaxpr)
    if program.forward:
        evaluate = in_forward_mode(evaluate)
    return evaluate(*numbers, *jax.tree.leaves(args))


def _as_function(jaxpr: Jaxpr) -> Callable[..., list[jax.Array]]:
    return functools.partial(jax.core.eval_jaxpr, jaxpr, [])


@functools.partial(jax.jit, static_argnums=0)
def _evaluate_apart(program: Program, numbers: list[jax.Array], args: PyTree) -> list[jax.Array]:
    """Traced once for all calls. Behind barriers, they also compile to the same kernels."""
    fence = functools.partial(jax.tree.map, jax.lax.optimization_barrier)
    return fence(_evaluate(program, numbers, fence(args)))


def hoist(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """Trace `function` on arguments shaped like `examples`."""
    # JAX remembers a function's trace, and with it the old closure. A new lambda has none.
    closed, outputs = _trace(lambda *a: function(*a), *examples)
    if reroll.ENABLED.value and not closed.effects:
        closed = _rerolled(closed, jax.tree.leaves(examples))
    numbers = list(closed.consts)
    try:
        jaxpr, numbers = _with_numbers_as_inputs(body_of(closed), numbers)
        if jax.sharding.get_abstract_mesh().manual_axes:
            # That part casts replicated values to varying ones, which each device can mask alone.
            jaxpr, numbers = _with_fixed_part_done(jaxpr, numbers, _as_function)
    except CHANGED:
        # JAX alone can make inputs of the arrays, though not of the Python numbers.
        call = lambda arrays, *a: jax.core.eval_jaxpr(body_of(closed), arrays, *jax.tree.leaves(a))
        numbers = list(closed.consts)
        jaxpr = body_of(_trace(call, numbers, *examples)[0])
    return Traced(numbers, Program(jaxpr, jax.tree.structure(outputs)))


def hoist_differentiable(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """`hoist`, for a function that reverse mode must pass even if it holds a `while_loop`."""
    traced = hoist(function, *examples)
    program, numbers = traced.program, traced.numbers
    if program.has_loop and not _reverses(program, first=len(numbers)):
        return Traced(numbers, Program(program.jaxpr, program.outputs, forward=True))
    is_traced = any(isinstance(number, jax.core.Tracer) for number in numbers)
    if program.has_loop and is_traced and not _reverses(program, first=0):
        # Only the data pass through the loop, so the gradient in x keeps reverse mode.
        forward = lambda jaxpr: in_forward_mode(_as_function(jaxpr))
        jaxpr, numbers = _with_fixed_part_done(program.jaxpr, numbers, forward)
        return Traced(numbers, Program(jaxpr, program.outputs))
    return traced


@functools.lru_cache(maxsize=32)
def _reverses(program: Program, first: int) -> bool:
    return reverses(_as_function(program.jaxpr), [var.aval for var in program.jaxpr.invars], first)


def _rerolled(closed: Any, arguments: list[jax.Array]) -> Any:
    length = reroll.length(closed)
    if length > reroll.LONGEST_PLAIN:
        # Rerolling only saves time, so a function on which it fails is left as it is.
        with contextlib.suppress(Exception):
            rerolled, _ = _trace(functools.partial(reroll.evaluate_rerolled, closed), *arguments)
            if reroll.length(rerolled) < REROLLED_SHARE * length:
                return rerolled
    return closed


def _with_numbers_as_inputs(jaxpr: Jaxpr, arrays: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """Make leading inputs of the closed-over arrays and of the Python floats."""
    numbers, inputs, equations = [*arrays], list(jaxpr.constvars), jaxpr.eqns
    is_float_literal = lambda atom: isinstance(atom, Literal) and is_float(atom.val)

    def as_input(atom: Any) -> Any:
        if not is_float_literal(atom):
            return atom
        numbers.append(atom.val)
        inputs.append(Var(atom.aval))
        return inputs[-1]

    # Under the user's jit, Python numbers cannot change, and XLA simplifies constants.
    count = sum(is_float_literal(atom) for equation in equations for atom in equation.invars)
    if count <= MOST_HOISTED_LITERALS and not is_staging():
        equations = [eqn.replace(invars=list(map(as_input, eqn.invars))) for eqn in equations]
    return rewired(jaxpr, [*inputs, *jaxpr.invars], equations, jaxpr.outvars), numbers


def _trace(function: Callable[..., PyTree], *examples: PyTree) -> tuple[Any, PyTree]:
    """A trace keeps the mesh in force, but a sharded batch replays it on each device alone."""
    trace = jax.make_jaxpr(function, return_shape=True)
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty and not mesh.manual_axes:
        # If the function needs the mesh, or has a fault of its own, the second trace decides.
        with contextlib.suppress(Exception), jax.sharding.use_abstract_mesh(_NO_MESH):
            return trace(*examples)
    return trace(*examples)


def _with_fixed_part_done(
    jaxpr: Jaxpr, numbers: list[Any], as_function: Callable[[Jaxpr], Any]
) -> tuple[Jaxpr, list[Any]]:
    """Compute now what depends on the numbers alone, and make the results the new numbers."""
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
    rest = rewired(jaxpr, [*needed, *arguments], later, jaxpr.outvars)
    return rest, list(as_function(rewired(jaxpr, known, now, needed))(*numbers))
