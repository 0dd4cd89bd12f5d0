"""`batch`: `vmap` in bounded memory, over every core or every device."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.frames import Unlabelled, is_frame, without_pandas
from jaxgp.core.inputs import require_count
from jaxgp.core.labels import in_one_order
from jaxgp.core.module import PyTree
from jaxgp.core.progress import ProgressBar, open_bar
from jaxgp.core.rounding import require_spread
from jaxgp.xla.batching import map_in_chunks
from jaxgp.xla.on_demand import hoping, is_staging
from jaxgp.xla.placement import committed_device, device_for
from jaxgp.xla.sharding import on_each_device
from jaxgp.xla.threads import core_count, map_slices


class ChunkLimits(NamedTuple):
    """Working memory is some multiple of the input, so large problems go fewer at a time."""

    problems: int
    input_bytes: int


# A call costs a CPU about 1 ms, yet its cores should end together. An accelerator wants width.
CPU_CHUNK, ACCELERATOR_CHUNK = ChunkLimits(512, 2**26), ChunkLimits(16_384, 2**28)
# The problems that need a rescue are few and slow, and each copy that fills a chunk is as slow.
RESCUE_CHUNK = 16


def batch(
    fn: Callable[..., PyTree],
    in_axes: PyTree = 0,
    *,
    chunk: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
) -> Callable[..., PyTree]:
    """Map `fn` over a batch of any length, like `jax.jit(jax.vmap(fn, in_axes))`, chunk by chunk.

    It compiles `fn` once, for one chunk, and needs the working memory of one chunk for each core
    or device. It runs where `jit` would: on the device that the data were put on. On a CPU and
    outside `jit` and `grad`, it uses every core. Inside them it is one compiled loop, which runs
    on one core unless it is given a mesh.

    Args:
        fn: Any function that `jax.vmap` can map.
        in_axes: The axis to map in each argument, or None for a shared one, as for `jax.vmap`.
        chunk: The problems taken at a time. The default is up to 512 on a CPU and 16,384 on an
            accelerator, and fewer for a short batch or large problems.
        mesh: The devices to split the batch over, which may span several machines.
        progress: Whether to show a bar.

    Examples:
        >>> solve = lambda q: jaxgp.Box(0.0, 1.0).project(-q)
        >>> jaxgp.batch(solve)(jnp.ones((1000, 3))).shape
        (1000, 3)
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, but is a {type(fn).__name__}.")
    if chunk is not None:
        require_count("batch", "chunk", chunk, at_least=1)
    if not isinstance(mesh, jax.sharding.Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, from jax.make_mesh, but is {mesh!r}.")

    @functools.wraps(fn)
    def mapped(*args: PyTree, **kwargs: PyTree) -> PyTree:
        axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        call, shared, own = _split(fn, (args, kwargs), (axes, 0))
        devices = mesh or _mesh_holding(own)
        device = devices.devices.flat[0] if devices else device_for((own, shared))
        on_cpu = device.platform == "cpu"
        workers = devices.size if devices else core_count() if on_cpu else 1
        width = chunk or _default_chunk(own, workers, CPU_CHUNK if on_cpu else ACCELERATOR_CHUNK)
        if devices is None and on_cpu and _is_concrete(shared, own):
            with jax.default_device(device):
                results = _on_threads(call, jax.device_put(shared, device), own, width, progress)
            if results is not None:
                return jax.device_put(results, committed_device((own, shared)), may_alias=True)
        return _in_one_loop(shared, own, call, width, devices, progress)

    return mapped


@dataclasses.dataclass(frozen=True)
class _Call:
    """`fn` as a function of two lists of arrays. Equal calls share their compiled code."""

    fn: Callable[..., PyTree]
    structure: Any
    # For each leaf: ("shared", None), ("own", None), or its type and its value if it is no array.
    slots: tuple[tuple[Any, Any], ...]

    def __call__(self, shared: list[Any], own: list[Any]) -> PyTree:
        sources = {"shared": iter(shared), "own": iter(own)}
        leaves = [next(sources[kind]) if kind in sources else fixed for kind, fixed in self.slots]
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        return self.fn(*args, **kwargs)


def _split(fn: Callable[..., PyTree], arguments: PyTree, in_axes: PyTree) -> tuple[_Call, Any, Any]:
    axes: list[int | None] = []
    try:
        spread = lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part, is_frame)))
        jax.tree.map(spread, in_axes, arguments, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            f"in_axes is {in_axes[0]}, which does not match the {len(arguments[0])} arguments. "
            "Pass one axis, or a tuple with an axis or None for each argument."
        ) from error
    leaves, structure = jax.tree.flatten(_as_arrays(arguments, axes))
    shared, own, slots = [], [], []
    for leaf, axis in zip(leaves, axes, strict=True):
        if axis is not None:
            if not -np.ndim(leaf) <= axis < np.ndim(leaf):
                raise ValueError(
                    f"in_axes maps axis {axis} of an argument of shape {np.shape(leaf)}. "
                    "Use None for an argument that the batch shares."
                )
            # JAX would copy an array even to leave its axes as they are.
            library = jnp if isinstance(leaf, jax.Array) else np
            own.append(library.moveaxis(leaf, axis, 0) if axis else leaf)
            slots.append(("own", None))
        elif isinstance(leaf, jax.Array | np.ndarray | np.generic | float):
            shared.append(leaf)
            slots.append(("shared", None))
        else:
            slots.append((type(leaf), leaf))  # type: ignore[arg-type]
    sizes = list(dict.fromkeys(array.shape[0] for array in own))
    if len(sizes) != 1:
        raise ValueError(f"in_axes must pick axes of one length, but the lengths are {sizes}.")
    return _Call(fn, structure, tuple(slots)), shared, own


@in_one_order
def _as_arrays(arguments: PyTree, axes: list[int | None]) -> PyTree:
    """A mapped frame gives each problem an array. A shared one must not pass for an array."""
    named, structure = jax.tree.flatten_with_path(arguments, is_frame)

    def convert(path: Any, leaf: Any, axis: int | None) -> Any:
        name = ("args", "kwargs")[path[0].idx] + jax.tree_util.keystr(path[1:])
        require_spread(name, leaf)
        array = without_pandas(name, leaf)
        return Unlabelled(name, array) if axis is None and is_frame(leaf) else array

    pairs = zip(named, axes, strict=True)
    return jax.tree.unflatten(
        structure, [convert(path, leaf, axis) for (path, leaf), axis in pairs]
    )


def _mesh_holding(arrays: list[Any]) -> jax.sharding.Mesh | None:
    for array in arrays:
        if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
            mesh = getattr(array.sharding, "mesh", None)
            if mesh is not None and mesh.size > 1:
                return mesh
    return None


def _default_chunk(own: list[Any], workers: int, limits: ChunkLimits) -> int:
    """A power of two, so that batches of similar length share their compiled code."""
    if jax.export.is_symbolic_dim(own[0].shape[0]):
        return limits.problems
    size = max(1, len(own[0]))
    fitting = limits.input_bytes * size // max(1, sum(8 * array.size for array in own))
    return 1 << (max(1, min(limits.problems, fitting, -(-size // workers))) - 1).bit_length()


def _is_concrete(shared: list[Any], own: list[Any]) -> bool:
    is_traced = is_staging() or any(isinstance(v, jax.core.Tracer) for v in (*shared, *own))
    return not is_traced and _fit_numpy(own)


def _fit_numpy(arrays: list[Any]) -> bool:
    return not any(jnp.issubdtype(array.dtype, jax.dtypes.prng_key) for array in arrays)


def _type_of(array: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _on_threads(
    call: _Call, shared: list[Any], own: list[Any], width: int, show: bool, hopeful: bool = True
) -> PyTree:
    """The results in NumPy arrays, or None if threads cannot run `call`."""
    part = [jax.ShapeDtypeStruct((width, *v.shape[1:]), jnp.result_type(v)) for v in own]
    compiled = _compile(call, list(map(_type_of, shared)), part, hopeful)
    if compiled is None:
        return None
    own = [np.asarray(array) for array in own]
    with open_bar(len(own[0]), "problem") if show else contextlib.nullcontext() as bar:
        done = bar.update if bar is not None else lambda count: None
        run = functools.partial(compiled, shared)
        results, is_void = map_slices(run, own, compiled.out_info, width, done)
    if is_void.any():
        left = [array[is_void] for array in own]
        again = _on_threads(call, shared, left, min(width, RESCUE_CHUNK), False, hopeful=False)
        for result, mended in zip(*map(jax.tree.leaves, (results, again)), strict=True):
            result[is_void] = mended
    return results


def _compile(call: _Call, shared: list[Any], own: list[Any], hopeful: bool) -> Any:
    """The compiled chunk, or None if threads cannot run it, as when `fn` closes over a tracer."""
    # `jit` traces again when a type or one of JAX's settings has changed, and only then.
    function, executables = _jitted(call, hopeful)
    traced = function.trace(shared, own)
    if hopeful and traced.jaxpr.effects:
        # A problem that ran twice would have its effects twice.
        return _compile(call, shared, own, hopeful=False)
    # Depending on its release, JAX makes a closed-over tracer a constant or one more input.
    closes_over = len(traced.jaxpr.in_avals) > len(shared) + len(own)
    closes_over |= any(isinstance(const, jax.core.Tracer) for const in traced.jaxpr.consts)
    if closes_over or not _fit_numpy(jax.tree.leaves(traced.out_info)):
        return None
    if traced.jaxpr not in executables:
        executables[traced.jaxpr] = traced.lower().compile()
    return executables[traced.jaxpr]


@functools.lru_cache(maxsize=64)
def _jitted(call: _Call, hopeful: bool) -> tuple[Any, dict[Any, Any]]:
    whole = lambda shared, own: (call(shared, own), False)
    return jax.jit(jax.vmap(hoping(call) if hopeful else whole, (None, 0))), {}


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _in_one_loop(
    shared: list[Any], own: list[Any], call: _Call, width: int, mesh: Any, progress: bool
) -> PyTree:
    batched = [[False] * len(shared), [True] * len(own)]

    def loop(shared: list[Any], own: list[Any]) -> PyTree:
        bar = ProgressBar(len(own[0]), "problem") if progress else None
        return map_in_chunks(call, (shared, own), batched, width, bar)

    if mesh is None:
        return loop(shared, own)
    return on_each_device(loop, (shared, own), batched, mesh, mesh.axis_names)
