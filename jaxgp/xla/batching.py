"""The batching rule that gives a plain `jax.vmap` the path that suits the platform.

A plain `vmap` of a loop runs every problem until the slowest ends, and leaves a CPU's cache. So
a CPU takes the batch one or a few problems at a time, and an accelerator takes all of it at once.
"""

import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxgp.core.module import PyTree
from jaxgp.core.progress import ProgressBar
from jaxgp.core.settings import own_settings
from jaxgp.xla import control
from jaxgp.xla.deferred import by_platform, with_forms
from jaxgp.xla.internals import Function
from jaxgp.xla.sharding import on_each_device, pad_batch, spread_of
from jaxgp.xla.whole import can_be_whole, in_kernels, whole

T = TypeVar("T")
# Makes a function of a batch from one of a problem and the axes to map, as `jax.vmap` does.
Widen = Callable[[Function, PyTree], Function]

# An accelerator gathers this share of a batch at a time, which bounds the turns if all need it.
# Fewer than the least would take it just as long.
GATHERED_SHARE, LEAST_GATHERED = 16, 64


def chunked(function: Function, width: int, prepare: Function | None = None) -> Function:
    """Return `function`, whole if it can be, and with a `vmap` rule that suits the platform.

    A CPU maps whole solves one by one, and others `width` at a time. With `prepare`, the result
    computes `function(prepare(first), *rest)`, and a batch that shares `first` prepares it once.

    Every traced value must be an argument, not a closure. The result has no reverse-mode
    derivative, so it belongs inside a `custom_jvp` or a `custom_linear_solve`.
    """
    # The rule runs after its caller has returned, so it sets the precision itself.
    function = own_settings(jax.jit(function))
    if prepare is None:
        return _with_rule(whole(function), function, width)
    prepare = own_settings(jax.jit(prepare))
    both = lambda first, *rest: function(prepare(first), *rest)
    # If the preparation is too large to be whole, the rest may still be.
    on_cpu = whole(lambda first, *rest: whole(function)(prepare(first), *rest))
    call = custom_vmap(on_cpu)

    @call.def_vmap
    def rule(size: int, batched: list[PyTree], first: PyTree, *rest: PyTree) -> PyTree:
        if any(jax.tree.leaves(batched[0])):
            return _map(on_cpu, both, width, batched, (first, *rest))
        prepared = _with_rule(whole(prepare), prepare, width)(first)
        shared = jax.tree.map(lambda _: False, prepared)
        return _map(whole(function), function, width, [shared, *batched[1:]], (prepared, *rest))

    return call


def in_lockstep(function: Function, width: int) -> Function:
    """`chunked` but never whole: for long sums, which XLA vectorizes only over a chunk, and for a
    long program whose parts are whole, which as one function would compile twice as long.
    """
    function = own_settings(jax.jit(function))
    return _with_rule(function, function, width)


def one_at_a_time(function: Callable[..., T], in_loops: Function | None = None) -> Callable[..., T]:
    """`chunked`, for a call to a library. A whole loop calls `in_loops` in its place."""
    one = own_settings(jax.jit(function))
    either = functools.partial(with_forms, one, in_loops=own_settings(in_loops or function))
    call = _with_rule(either if in_loops else one, one, 1)
    return functools.wraps(function)(lambda *args: call(*args))


def seldom(flag: jax.Array, change: Callable[..., T], value: T, *args: PyTree) -> T:
    """`change(value, *args)` if `flag`, else `value`. In a batch, only the flagged problems pay.

    As for `chunked`, `change` must close over no traced value, and has no reverse-mode derivative.
    """

    @own_settings
    def for_one(flag: jax.Array, value: T, *args: PyTree) -> T:
        return control.cond(flag, lambda: change(value, *args), lambda: value)

    for_each = _with_rule(whole(for_one), for_one, 1, _gathered)
    is_needed = control.any_in_batch(flag)
    return control.cond(is_needed, lambda: for_each(flag, value, *args), lambda: value)


def _gathered(function: Function, in_axes: PyTree) -> Function:
    """`jax.vmap`, for a `function(flags, value, ...)` that with no flag set returns `value`."""
    mapped = jax.vmap(function, in_axes)

    def call(*args: PyTree) -> PyTree:
        flags, size = args[0], args[0].shape[0] if in_axes[0] == 0 else 0
        is_known = not jax.export.is_symbolic_dim(size)
        if is_known and size <= LEAST_GATHERED:
            return mapped(*args)
        width = max(LEAST_GATHERED, -(-size // GATHERED_SHARE)) if is_known else LEAST_GATHERED
        is_wanted = flags.reshape(size, -1).any(axis=1)
        order, count = jnp.argsort(~is_wanted), is_wanted.sum(dtype=jnp.int32)
        on_leaves = lambda f, axes, tree: jax.tree.map(f, axes, tree, is_leaf=lambda a: a is None)

        def change_some(turn: jax.Array, values: PyTree) -> PyTree:
            # The last turn fills up with copies, since other problems could take longer.
            places = turn * width + jnp.arange(width, dtype=jnp.int32)
            rows = order[jnp.minimum(places, count - 1)]
            changed = mapped(*on_leaves(lambda axis, v: v[rows] if axis == 0 else v, in_axes, args))
            rows = jnp.where(places < count, rows, size)
            return jax.tree.map(lambda v, new: v.at[rows].set(new, mode="drop"), values, changed)

        values = jax.vmap(lambda *args: args[1], in_axes)(*args)
        return control.for_each(0, -(-count // width), change_some, values)

    return call


def _with_rule(one: Function, plain: Function, width: int, widen: Widen = jax.vmap) -> Function:
    """`one` solves a problem alone on any platform, and `plain` is its form that can be mapped."""
    call = custom_vmap(lambda *args: one(*args))
    call.def_vmap(lambda size, batched, *args: _map(one, plain, width, batched, args, widen))
    return call


def _map(
    one: Function,
    plain: Function,
    width: int,
    batched: list[PyTree],
    args: PyTree,
    widen: Widen = jax.vmap,
) -> tuple[PyTree, PyTree]:
    def on_cpu(*args: PyTree) -> PyTree:
        kind = lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype, weak_type=v.weak_type)
        part = lambda flag, leaf: kind(jax.typeof(leaf)) if flag else leaf
        alone = jax.tree.map(part, tuple(batched), args)
        if width == 1 or (one is not plain and can_be_whole(plain, *alone)):
            return map_in_chunks(one, args, batched, 1)
        return in_kernels(lambda *args: map_in_chunks(plain, args, batched, width))(*args)

    at_once = widen(plain, jax.tree.map(lambda flag: 0 if flag else None, tuple(batched)))
    mapped = _with_rule(functools.partial(by_platform, on_cpu, at_once), at_once, 1, widen)
    # Every device would repeat a loop over a batch that is sharded.
    mesh, axes = spread_of(_flagged(args, batched))
    outputs = on_each_device(mapped, args, batched, mesh, axes) if axes else mapped(*args)
    return outputs, jax.tree.map(lambda _: True, outputs)


def _flagged(args: PyTree, batched: PyTree) -> list[jax.Array]:
    return list(itertools.compress(jax.tree.leaves(args), jax.tree.leaves(batched)))


def map_in_chunks(
    function: Function, args: PyTree, batched: PyTree, width: int, bar: ProgressBar | None = None
) -> PyTree:
    """Map `function(*args)` over the leading axis of the leaves flagged in `batched`."""
    leaves, structure = jax.tree.flatten(args)
    flags, mapped = jax.tree.leaves(batched), _flagged(args, batched)
    size = mapped[0].shape[0]
    is_known = not jax.export.is_symbolic_dim(size)

    def one(entries: list[jax.Array]) -> PyTree:
        own = iter(entries)
        merged = [next(own) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
        return function(*jax.tree.unflatten(structure, merged))

    if width == 1 and not bar:
        return lax.map(one, mapped)
    if is_known and size <= width and not bar:
        return jax.vmap(one)(mapped)
    # Padding compiles the function once, where a remainder would twice.
    count = -(-size // width)
    chunks = [pad_batch(v, count * width).reshape(count, width, *v.shape[1:]) for v in mapped]

    def several(chunk: tuple[jax.Array, list[jax.Array]]) -> PyTree:
        if bar:
            bar.show(chunk[0] * width)
        return jax.vmap(one)(chunk[1])

    outputs = lax.map(several, (jnp.arange(count), chunks))
    if bar:
        bar.close(size, after=outputs)
    # JAX cannot prove that a slice of symbolic length fits.
    first = slice(size) if is_known else jnp.arange(size)
    return jax.tree.map(lambda out: out.reshape(count * width, *out.shape[2:])[first], outputs)
