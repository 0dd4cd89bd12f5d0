"""A choice between CPU code and accelerator code, where only the one in use costs time to trace."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxgp.core.module import PyTree

Function = Callable[..., Any]


def by_platform(on_cpu: Function, elsewhere: Function, *args: PyTree) -> PyTree:
    """`lax.platform_dependent`, for functions with the same result types and no traced closures.

    `elsewhere` is traced only when the program is lowered for an accelerator. There is no `vmap`
    rule, so this belongs inside a `custom_vmap`.
    """
    traced = jax.jit(on_cpu).trace(*args)
    # Effects and meshes belong to the trace that is going on now.
    if traced.jaxpr.effects or not jax.sharding.get_abstract_mesh().empty:
        return lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)
    structure, types = jax.tree.structure(args), tuple(traced.jaxpr.out_avals)
    flat = lambda *leaves: jax.tree.leaves(elsewhere(*jax.tree.unflatten(structure, leaves)))

    def deferred(*args: PyTree) -> PyTree:
        results = _deferred.bind(*jax.tree.leaves(args), function=flat, types=types)
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    return lax.platform_dependent(*args, cpu=jax.jit(on_cpu), default=deferred)


def _call(*leaves: jax.Array, function: Function, types: tuple[Any, ...]) -> list[jax.Array]:
    return function(*leaves)


def _jvp(primals: PyTree, tangents: PyTree, *, function: Function, types: Any) -> PyTree:
    return jax.jvp(function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *_, function, types: types)
ad.primitive_jvps[_deferred] = _jvp
mlir.register_lowering(_deferred, mlir.lower_fun(_call))
