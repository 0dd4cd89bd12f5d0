"""Compile a solve into one native function, where a CPU would launch a kernel for each operation.

XLA can do that for a program that calls no library and nothing of its runtime. So as a program is
lowered, such operations give way to plain loops, and every other must be on a list. From JAX 0.12
on, XLA then finds the loops by itself. Before, it has to be asked, and fails if it is asked wrongly.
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
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jaxgp.core.module import PyTree
from jaxgp.xla import loop_forms
from jaxgp.xla.deferred import can_defer, with_forms
from jaxgp.xla.internals import CHANGED, Function, body_of, is_jaxpr, read_inputs, with_equations, with_metadata
from jaxgp.xla.loop_forms import LIBRARY_REDUCTION, NotWhole

# With more entries than this in an array, launching a kernel costs nothing beside running it.
LARGEST_ARRAY = 2**15

_ARITHMETIC = """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt
    ceil clamp convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le le_to lgamma log log1p logistic lt lt_to max min mul ne neg not or pow rem
    round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt
    square sub tan tanh xor"""
_MOVES = """broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice empty gather iota
    optimization_barrier pad platform_index reshape rev slice split squeeze stack stop_gradient tile
    transpose unstack xla_metadata_value"""
_SHORT_REDUCTIONS = "cummax cummin cumprod cumsum reduce_prod"
_REDUCTIONS = "argmax argmin reduce reduce_and reduce_or"
_CONTROL = """checkpoint closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call
    custom_vmap_call jit remat2 scan while"""
PLAIN, SHORT_REDUCTIONS, CONTROL = (
    frozenset(" ".join(groups).split())
    for groups in ([_ARITHMETIC, _MOVES, _REDUCTIONS], [_SHORT_REDUCTIONS], [_CONTROL])
)
_LONG_REDUCTIONS = {f.__name__: f for f in (lax.reduce_sum, lax.reduce_max, lax.reduce_min)}
_SCATTERS = {"scatter": lambda old, new: new, "scatter-add": lax.add, "scatter-sub": lax.sub}
_DTYPES = {"bool", "int8", "int32", "int64", "uint8", "uint32", "uint64", "float32", "float64"}


def whole(function: Function) -> Function:
    """`function`, whole if it is lowered for a CPU and can be. See `with_forms` for the terms."""
    return lambda *args: with_forms(function, *args, on_cpu=_lower)


def is_whole() -> jax.Array:
    """A flag that is set only inside a whole loop, where a branch costs nothing."""
    return with_forms(lambda: jnp.bool_(False), in_loops=lambda: jnp.bool_(True))


def can_be_whole(function: Function, *args: PyTree) -> bool:
    """Whether `function` can be whole, for arguments of these types."""
    with contextlib.suppress(*CHANGED):
        traced = jax.jit(function).trace(*args)
        return can_defer(traced) and _in_loops(traced.jaxpr) is not None
    return False


def _lower(program: Any, *leaves: jax.Array) -> list[jax.Array]:
    if (plain := _in_loops(program)) is None:
        return jaxpr_as_fun(program)(*leaves)
    # XLA aborts on an argument that nothing reads. So the call gets only those that the program
    # needs, hands them back in case XLA needs fewer, and hides which are constants to move inside.
    is_passed = [is_read and leaf.size > 0 for is_read, leaf in zip(read_inputs(plain), leaves)]
    if not any(is_passed):
        return jaxpr_as_fun(program)(*leaves)

    def call(*passed: jax.Array) -> tuple[list[jax.Array], tuple[jax.Array, ...]]:
        given, kinds = iter(passed), zip(is_passed, plain.in_avals, strict=True)
        args = [next(given) if flag else jnp.zeros(k.shape, k.dtype) for flag, k in kinds]
        return jaxpr_as_fun(plain)(*args), lax.optimization_barrier(passed)

    passed = lax.optimization_barrier(list(itertools.compress(leaves, is_passed)))
    results, returned = jax.jit(call)(*passed)
    with_metadata(returned[0], xla_cpu_small_call="true", inlineable="false")
    return results


def _in_loops(program: Any) -> Any:
    """The program in operations that a whole loop takes, or None."""
    # These flags send more operations to libraries than the lists allow for.
    if not any(name in os.environ.get("XLA_FLAGS", "") for name in ("nn_fusion", "onednn")):
        try:
            return _rewritten(program)
        except (NotWhole, *CHANGED) as e:
            if os.environ.get("WHY"):
                print("WHY", repr(e)[:200])
    return None


# JAX lowers a function once for all of its calls, if they stay the same object.
_known = weakref.WeakKeyDictionary[Any, Any]()


def _rewritten(program: Any) -> Any:
    if program not in _known:
        old = body_of(program).eqns
        new = [_equation(eqn) for eqn in old]
        is_same = all(a is b for a, b in zip(old, new, strict=True))
        _known[program] = None if is_same else with_equations(program, new)
    return _known[program] or program


def _equation(eqn: JaxprEqn) -> JaxprEqn:
    name, types = eqn.primitive.name, [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if name in CONTROL:
        return _with_bodies_rewritten(eqn)
    if name == "deferred":
        return _as_call(eqn.params.get("in_loops", eqn.params["function"]), eqn)
    if any(jax.export.is_symbolic_dim(side) for kind in types for side in kind.shape):
        raise NotWhole("a symbolic shape")
    size = max((math.prod(kind.shape) for kind in types), default=0)
    if size > LARGEST_ARRAY or any(kind.dtype.name not in _DTYPES for kind in types):
        raise NotWhole(f"{name} of {types}")
    if name in PLAIN or (
        name in {*SHORT_REDUCTIONS, *_LONG_REDUCTIONS} and size < LIBRARY_REDUCTION
    ):
        return eqn
    if name == "dot_general" and len({kind.dtype for kind in types}) == 1:
        if loop_forms.is_vector_product(*types[:2], **eqn.params):
            # A CPU keeps all digits anyway, and when asked to, JAX 0.12 does not vectorize.
            return eqn.replace(params=eqn.params | {"precision": None})
        form = loop_forms.product
    elif name in _LONG_REDUCTIONS:
        form = functools.partial(loop_forms.reduction, _LONG_REDUCTIONS[name])
    elif name in _SCATTERS:
        form = functools.partial(loop_forms.scatter, _SCATTERS[name])
    else:
        raise NotWhole(name)
    return _as_call(lambda *operands: [form(*operands, **eqn.params)], eqn)


def _with_bodies_rewritten(eqn: JaxprEqn) -> JaxprEqn:
    rewrite = lambda value: _rewritten(value) if is_jaxpr(value) else value
    if platforms := eqn.params.get("branches_platforms"):
        is_cpu = [names is not None and "cpu" in names for names in platforms]
        chosen = is_cpu.index(True) if any(is_cpu) else -1
        return _as_call(lambda _, *args: jaxpr_as_fun(eqn.params["branches"][chosen])(*args), eqn)
    holds_body = lambda value: any(map(is_jaxpr, jax.tree.leaves(value)))
    bodies = {key: value for key, value in eqn.params.items() if holds_body(value)}
    new = jax.tree.map(rewrite, bodies)
    is_same = all(a is b for a, b in zip(*map(jax.tree.leaves, (bodies, new)), strict=True))
    return eqn if is_same else eqn.replace(params=eqn.params | new)


def _as_call(form: Function, eqn: JaxprEqn) -> JaxprEqn:
    """An equation that calls `form` in place of `eqn`."""
    kinds = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars]
    (call,) = jax.make_jaxpr(jax.jit(lambda *operands: form(*operands)))(*kinds).eqns
    if len(call.invars) != len(eqn.invars) or len(call.outvars) != len(eqn.outvars):
        raise NotWhole("a form with constants")
    return _equation(call.replace(invars=eqn.invars, outvars=eqn.outvars))
