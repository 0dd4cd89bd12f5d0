"""`jax.lax` control flow that also works under `jax.shard_map`.

There, each value is typed by the mesh axes along which it varies, and a loop whose state starts
from constants is refused. These wrappers give every carried value the same axes.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxgp.core.module import PyTree, select
from jaxgp.xla.internals import varying_axes

T = TypeVar("T")

# More turns than this would take long to compile.
MOST_WRITTEN_OUT = 8


def _axes_in(compute: Callable[[], PyTree]) -> frozenset[Any]:
    axes: set[Any] = set()
    if jax.sharding.get_abstract_mesh().manual_axes:
        jax.eval_shape(lambda: axes.update(*map(varying_axes, jax.tree.leaves(compute()))))
    return frozenset(axes)


def _vary(tree: T, axes: frozenset[Any]) -> T:
    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def vary_like(tree: T, others: PyTree = None) -> T:
    """Make each leaf vary along every mesh axis that any leaf of `tree` or `others` does."""
    return _vary(tree, _axes_in(lambda: (tree, others)))


def while_loop(running: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`."""
    axes = _axes_in(lambda: (start, running(start), body(start)))
    return lax.while_loop(running, lambda state: _vary(body(state), axes), _vary(start, axes))


def scan(
    body: Callable[[T, Any], tuple[T, Any]],
    start: T,
    xs: PyTree = None,
    length: int | None = None,
    reverse: bool = False,
    unroll: bool = False,
) -> tuple[T, Any]:
    """`lax.scan`."""
    first = lambda: jax.tree.map(lambda x: x.sum(0, dtype=x.dtype), xs)
    axes = _axes_in(lambda: (start, body(start, first())))
    turn = lambda state, x: _vary(body(state, x), axes)
    return lax.scan(turn, _vary(start, axes), xs, length, reverse, unroll)


def repeat(count: int, body: Callable[[jax.Array, T], T], start: T) -> T:
    """`lax.fori_loop(0, count, body, start)`, with an int32 index."""
    if count == 0:
        return start
    step = lambda carry, _: ((carry[0] + 1, body(*carry)), None)
    return scan(step, (jnp.int32(0), start), length=count)[0][1]


def short_scan(body: Callable[[T, Any], tuple[T, Any]], start: T, length: int) -> tuple[T, Any]:
    """`scan` over the indices below `length`. An accelerator gets a few turns written out.

    It can then fuse them, where each turn of a loop launches several kernels.
    """
    in_a_loop = lambda: scan(body, start, jnp.arange(length))
    if not 0 < length <= MOST_WRITTEN_OUT:
        return in_a_loop()
    return on_cpu_or(in_a_loop, lambda: scan(body, start, jnp.arange(length), unroll=True))


def for_each(
    first: jax.Array | int, end: jax.Array | int, body: Callable[[jax.Array, T], T], start: T
) -> T:
    """`lax.fori_loop` with an int32 index, for limits that may be traced."""
    turn = lambda now: (now[0] + 1, body(*now))
    return while_loop(lambda now: now[0] < end, turn, (jnp.int32(first), start))[1]


def cond(flag: jax.Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`. Under `vmap` it runs both branches: for a costly one, see `only_if`."""
    if varying_axes(flag):
        # JAX cannot map a conditional whose flag varies over the mesh.
        start = flag, if_false()
        return while_loop(lambda once: once[0], lambda once: (~once[0], if_true()), start)[1]
    axes = _axes_in(lambda: (if_true(), if_false()))
    return lax.cond(flag, lambda: _vary(if_true(), axes), lambda: _vary(if_false(), axes))


def on_cpu_or(on_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """`lax.platform_dependent`. Both forms are traced, and only one is compiled."""
    axes = _axes_in(lambda: (on_cpu(), elsewhere()))
    return lax.platform_dependent(
        cpu=lambda: _vary(on_cpu(), axes), default=lambda: _vary(elsewhere(), axes)
    )


def only_if(flag: jax.Array, if_true: Callable[[], T], otherwise: T) -> T:
    """`if_true()` if `flag`, else `otherwise`. A batch in which no flag is set pays nothing."""
    chosen = lambda: select(flag, if_true(), otherwise)
    return cond(any_in_batch(flag), chosen, lambda: otherwise)


@custom_vmap
def any_in_batch(flag: jax.Array) -> jax.Array:
    """`flag`; under `vmap`, whether it holds for any problem."""
    return flag


any_in_batch.def_vmap(lambda size, batched, flag: (any_in_batch(flag.any()), False))
