"""Compile a solve into one native function, where a CPU would launch a kernel for each operation.

XLA can do that for a program that calls no library and nothing of its runtime. By itself it does so
only for short loops, and JAX 0.10 fails if it is asked for a program that does not qualify. So as a
program is lowered, the operations that have a plain form take it, and each other must be on a list.
The request is a private attribute of XLA, so it is made only on releases that have been tested.
"""

import contextlib
import functools
import itertools
import math
import os
import weakref
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxgp.core.module import PyTree
from jaxgp.xla import internals, loop_forms
from jaxgp.xla.deferred import deferrable, with_forms
from jaxgp.xla.internals import (
    CHANGED,
    Equation,
    Function,
    body_of,
    is_jaxpr,
    read_inputs,
    with_equations,
    with_metadata,
)
from jaxgp.xla.loop_forms import LIBRARY_REDUCTION, NotWhole

# With this many entries in an array, a launch costs nothing beside the work, which XLA may split.
TOO_LARGE = 2**14

ARITHMETIC = """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt
    ceil clamp convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge
    gt integer_pow is_finite le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg not
    one_minus_square or pow rem round rsqrt select_n shift_left shift_right_logical sign sin sinh
    sqrt square sub tan tanh xor"""
MOVES = """broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather iota pad
    optimization_barrier platform_index reshape rev slice split squeeze stack stop_gradient tile
    transpose unstack"""
# No library takes these, however long they are.
SEARCHES = "argmax argmin reduce_and reduce_or"
PLAIN = frozenset(f"{ARITHMETIC} {MOVES} {SEARCHES}".split())
REDUCTIONS = frozenset({"cummax", "cummin", "cumprod", "cumsum", "reduce", "reduce_prod"})
CALLS = frozenset({"checkpoint", "closed_call", "jit", "remat2", "custom_linear_solve"})
CONTROL = CALLS | {"cond", "scan", "while"} | {f"custom_{k}_call" for k in ("jvp", "vjp", "vmap")}
DTYPES = frozenset({"bool", "int32", "int64", "uint32", "uint64", "float32", "float64"})


def whole(function: Function) -> Function:
    """`function`, whole if it is lowered for a CPU and can be. See `with_forms` for the terms."""
    return lambda *args: with_forms(function, *args, on_cpu=_lower)


def in_kernels(function: Function) -> Function:
    """`function`, for a program that is not to be whole."""
    return lambda *args: with_forms(function, *args, on_cpu=_lower_to_kernels)


def is_whole() -> jax.Array:
    """A flag that is set only inside a whole solve, where a branch costs nothing."""
    return with_forms(lambda: jnp.bool_(False), in_loops=lambda: jnp.bool_(True))


def can_be_whole(function: Function, *args: PyTree) -> bool:
    """Whether `function` can be whole, for arguments of these types."""
    with contextlib.suppress(*CHANGED):
        traced = deferrable(function, *args)
        return traced is not None and _in_loops(traced.jaxpr) is not None
    return False


def _lower(program: Any, *leaves: jax.Array) -> list[jax.Array]:
    plain = _in_loops(program)
    # XLA aborts on an argument that nothing reads. So the call gets only those that the program
    # needs, hands them back in case XLA needs fewer, and hides which are constants to move inside.
    is_read = [False] * len(leaves) if plain is None else read_inputs(plain)
    is_passed = [flag and leaf.size > 0 for flag, leaf in zip(is_read, leaves, strict=True)]
    if not any(is_passed):
        return _lower_to_kernels(program, *leaves)

    def call(*passed: jax.Array) -> tuple[list[jax.Array], tuple[jax.Array, ...]]:
        given, kinds = iter(passed), zip(is_passed, plain.in_avals, strict=True)
        args = [next(given) if flag else jnp.zeros(k.shape, k.dtype) for flag, k in kinds]
        return jaxpr_as_fun(plain)(*args), lax.optimization_barrier(passed)

    passed = lax.optimization_barrier(list(itertools.compress(leaves, is_passed)))
    results, returned = jax.jit(call)(*passed)
    with_metadata(returned[0], xla_cpu_small_call="true", inlineable="false")
    return results


def _lower_to_kernels(program: Any, *leaves: jax.Array) -> list[jax.Array]:
    with contextlib.suppress(*CHANGED):
        program = _with_plain_products(program)
    return jaxpr_as_fun(program)(*leaves)


_plain = weakref.WeakKeyDictionary[Any, Any]()


def _with_plain_products(program: Any) -> Any:
    """A CPU keeps all digits anyway, and if asked to, JAX 0.12 takes four times as long."""

    def change(eqn: Equation) -> Equation:
        if eqn.primitive.name == "dot_general":
            is_kept = loop_forms.names_algorithm(eqn.params["precision"])
            return eqn if is_kept else eqn.replace(params=eqn.params | {"precision": None})
        return _with_bodies(_with_plain_products, eqn) if eqn.primitive.name in CONTROL else eqn

    return _changed(change, program, _plain)


def _in_loops(program: Any) -> Any:
    """The program in operations that a whole loop takes, or None."""
    # These flags send more operations to libraries than the lists allow for.
    has_libraries = any(word in os.environ.get("XLA_FLAGS", "") for word in ("nn_fusion", "onednn"))
    if internals.IS_TESTED and not has_libraries:
        with contextlib.suppress(NotWhole, *CHANGED):
            return _rewritten(program)
    return None


# JAX lowers a function once for all of its calls, as long as they name the same object.
_known = weakref.WeakKeyDictionary[Any, Any]()


def _rewritten(program: Any) -> Any:
    return _changed(_equation, program, _known)


def _changed(change: Function, program: Any, known: Any) -> Any:
    if program not in known:
        old = body_of(program).eqns
        new = list(map(change, old))
        is_same = all(a is b for a, b in zip(old, new, strict=True))
        known[program] = None if is_same else with_equations(program, new)
    return known[program] or program


def _equation(eqn: Any) -> Equation:
    name, types = eqn.primitive.name, [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if name == "deferred":
        return _as_call(eqn.params.get("in_loops", eqn.params["function"]), eqn)
    sizes = [math.prod(kind.shape) for kind in types]
    if any(map(jax.export.is_symbolic_dim, sizes)):
        raise NotWhole(f"{name} of an unknown size")
    # A loop may pass large arrays on, as long as it works on small parts of them.
    if name in CONTROL:
        return _with_bodies_rewritten(eqn)
    if max(sizes, default=0) >= TOO_LARGE:
        raise NotWhole(f"{name} of a large array")
    if any(kind.dtype.name not in DTYPES for kind in types):
        raise NotWhole(f"{name} of a rare dtype")
    is_joint = name == "reduce" and len(eqn.outvars) > 1
    is_short = max(sizes, default=0) < LIBRARY_REDUCTION
    if name in PLAIN or is_joint or (is_short and name in {*REDUCTIONS, *loop_forms.REDUCTIONS}):
        # The body of a `reduce` may hold anything.
        return _with_bodies(_rewritten, eqn) if name == "reduce" else eqn
    if name == "dot_general":
        is_plain = len({kind.dtype for kind in types}) == 1
        is_plain &= not loop_forms.names_algorithm(eqn.params["precision"])
        numbers = eqn.params["dimension_numbers"]
        if is_plain and loop_forms.is_vector_product(types[0], types[1], numbers):
            if sizes[-1] == 1 and not is_short:
                raise NotWhole("a long inner product, which XLA makes a reduction")
            # As in `_with_plain_products`.
            return eqn.replace(params=eqn.params | {"precision": None})
        form: Function = loop_forms.product
    elif name in loop_forms.REDUCTIONS:
        form = functools.partial(loop_forms.reduction, *loop_forms.REDUCTIONS[name])
    elif name in loop_forms.SCATTERS:
        form = loop_forms.scatter
    else:
        raise NotWhole(name)
    return _as_call(lambda *operands: [form(*operands, **eqn.params)], eqn)


def _with_bodies_rewritten(eqn: Equation) -> Equation:
    if platforms := eqn.params.get("branches_platforms"):
        is_cpu = [names is not None and "cpu" in names for names in platforms]
        branch = eqn.params["branches"][is_cpu.index(True) if any(is_cpu) else -1]
        return _as_call(lambda _, *args: jaxpr_as_fun(branch)(*args), eqn)
    return _with_bodies(_rewritten, eqn)


def _with_bodies(change: Function, eqn: Equation) -> Equation:
    old = {
        k: value for k, value in eqn.params.items() if any(map(is_jaxpr, jax.tree.leaves(value)))
    }
    new = jax.tree.map(lambda value: change(value) if is_jaxpr(value) else value, old)
    is_same = all(a is b for a, b in zip(*map(jax.tree.leaves, (old, new)), strict=True))
    return eqn if is_same else eqn.replace(params=eqn.params | new)


def _as_call(form: Function, eqn: Any) -> Equation:
    """An equation that calls `form` in place of `eqn`."""
    kinds = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars]
    calls = jax.make_jaxpr(jax.jit(lambda *operands: form(*operands)))(*kinds).eqns
    arity = lambda eqn: (len(eqn.invars), len(eqn.outvars))
    if list(map(arity, calls)) != [arity(eqn)]:
        raise NotWhole("a form that JAX does not trace as one call")
    return _equation(calls[0].replace(invars=eqn.invars, outvars=eqn.outvars))
