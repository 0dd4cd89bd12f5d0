"""Calls whose form is settled only when a program is lowered, after its last transformation.

They lean on how JAX works inside. If that changes, each is a plain call.
"""

import contextlib
from typing import Any

import jax
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxgp.core.module import PyTree
from jaxgp.xla.internals import CHANGED, Function


def deferrable(function: Function, *args: PyTree) -> Any:
    """The trace of a call, or None if it has effects or a mesh, which belong to the present one."""
    if _DEFERRED and jax.sharding.get_abstract_mesh().empty:
        traced = jax.jit(function).trace(*args)
        return None if traced.jaxpr.effects else traced
    return None


def with_forms(function: Function, *args: PyTree, **forms: Function) -> PyTree:
    """`function(*args)`, with other forms that give the same results.

    `on_cpu` gets the function's jaxpr and the leaves of `args`, if the call is lowered for a CPU.
    `in_loops` gets `args`, if the call is part of a whole loop. No function may close over a traced
    value, and there is no `vmap` rule, so this belongs inside a `custom_vmap`.
    """
    with contextlib.suppress(*CHANGED):
        if traced := deferrable(function, *args):
            if "in_loops" in forms:
                forms["in_loops"] = _flat(forms["in_loops"], args)
            if on_cpu := forms.get("on_cpu"):
                forms["on_cpu"] = lambda *leaves: on_cpu(traced.jaxpr, *leaves)
            return _bind(traced, args, function=jaxpr_as_fun(traced.jaxpr), **forms)
    return function(*args)


def by_platform(on_cpu: Function, elsewhere: Function, *args: PyTree) -> PyTree:
    """`lax.platform_dependent`, on the terms of `with_forms`. `elsewhere` is traced if needed."""
    with contextlib.suppress(*CHANGED):
        if traced := deferrable(on_cpu, *args):
            later = lambda *args: _bind(traced, args, function=_flat(elsewhere, args))
            return lax.platform_dependent(*args, cpu=jax.jit(on_cpu), default=later)
    return lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)


def _flat(function: Function, args: PyTree) -> Function:
    structure = jax.tree.structure(args)
    return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))


def _bind(traced: Any, args: PyTree, **forms: Function) -> PyTree:
    results = _DEFERRED.bind(*jax.tree.leaves(args), types=tuple(traced.jaxpr.out_avals), **forms)
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)


def _primitive() -> Any:
    with contextlib.suppress(*CHANGED):
        from jax.extend.core import Primitive
        from jax.interpreters import ad, mlir

        call = lambda *leaves, function, **_: function(*leaves)
        call_on_cpu = lambda *leaves, function, on_cpu=None, **_: (on_cpu or function)(*leaves)
        primitive = Primitive("deferred")
        primitive.multiple_results = True
        primitive.def_impl(call)
        primitive.def_abstract_eval(lambda *_, types, **forms: types)
        ad.primitive_jvps[primitive] = lambda primals, tangents, function, **_: jax.jvp(
            function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents))
        )
        mlir.register_lowering(primitive, mlir.lower_fun(call))
        mlir.register_lowering(primitive, mlir.lower_fun(call_on_cpu), platform="cpu")
        return primitive
    return None


_DEFERRED = _primitive()
