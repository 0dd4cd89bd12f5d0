"""Give each device of a mesh its own part of a batch, and take one problem's data in any layout."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxgp.core.module import PyTree


def _explicit(leaf: Any) -> NamedSharding | None:
    """The sharding in an array's type, if that splits it."""
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.Array) else None
    return sharding if sharding and any(sharding.spec) else None


def replicated(tree: PyTree) -> PyTree:
    """Gather what is explicitly sharded. A solver's linear algebra has no rules for that."""

    def gather(leaf: Any) -> Any:
        if not (sharding := _explicit(leaf)):
            return leaf
        mesh = sharding.mesh if isinstance(leaf, jax.core.Tracer) else leaf.sharding.mesh
        return jax.reshard(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(gather, tree)


def in_any_layout(function: Callable[[PyTree, PyTree], PyTree], data: PyTree, y: PyTree) -> PyTree:
    """`function(data, y)`, shaped and sharded like `y`. In between, the compiler picks layouts."""
    if not any(map(_explicit, jax.tree.leaves((data, y)))):
        return function(data, y)
    mesh: Any = next(filter(None, map(_explicit, jax.tree.leaves((data, y))))).mesh
    specs = jax.tree.map(lambda a: getattr(_explicit(a), "spec", PartitionSpec()), y)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.jit(jax.sharding.auto_axes(function, out_sharding=specs))(data, y)


def pad_batch(array: jax.Array, size: int) -> jax.Array:
    """Repeat the last problem up to `size`. Zeros would be problems that fail, which costs time."""
    if size == array.shape[0]:
        return array
    if jax.export.is_symbolic_dim(size):
        return array[jnp.minimum(jnp.arange(size), array.shape[0] - 1)]
    return jnp.concatenate([array, jnp.repeat(array[-1:], size - len(array), axis=0)])


def spread_of(arrays: list[jax.Array]) -> tuple[Any, tuple[str, ...]]:
    """The mesh that holds these traced arrays, and the axes along which to split their batch."""
    for array in arrays:
        sharding = jax.typeof(array).sharding
        mesh, named = sharding.mesh, jax.tree.leaves(tuple(sharding.spec)[:1])
        # The compiler picks the layout along an automatic axis, so there we are free to.
        axes = (*named, *mesh.auto_axes)
        if math.prod(mesh.shape[axis] for axis in axes) > 1:
            return mesh, axes
    return None, ()


def on_each_device(
    function: Callable[..., PyTree], args: PyTree, batched: PyTree, mesh: Any, axes: tuple[str, ...]
) -> PyTree:
    """Call `function`, which maps over the leading axis of the `batched` leaves, part by part."""
    flags = jax.tree.leaves(batched)
    leaves, structure = jax.tree.flatten(args)
    size = len(leaves[flags.index(True)])
    devices = math.prod(mesh.shape[axis] for axis in axes)
    padded = -(-size // devices) * devices
    specs = [PartitionSpec(axes) if flag else PartitionSpec() for flag in flags]

    def place(array: jax.Array, spec: PartitionSpec) -> jax.Array:
        is_explicit = all(kind == AxisType.Explicit for kind in mesh.axis_types)
        return jax.reshard(array, NamedSharding(mesh, spec)) if is_explicit else array

    leaves = [pad_batch(v, padded) if flag else v for v, flag in zip(leaves, flags, strict=True)]
    outputs = jax.shard_map(
        lambda *parts: function(*jax.tree.unflatten(structure, parts)),
        mesh=mesh,
        in_specs=tuple(specs),
        out_specs=PartitionSpec(axes),
        axis_names=set(mesh.axis_names) - set(mesh.manual_axes),
        check_vma=False,
    )(*map(place, leaves, specs))
    if padded == size:
        return outputs
    return jax.tree.map(lambda out: place(out, PartitionSpec())[:size], outputs)
