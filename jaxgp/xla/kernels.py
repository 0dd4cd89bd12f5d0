"""Hints that shape the kernels that XLA compiles. None of them changes a value.

On a CPU, a first call pays about 10 ms for each kernel, however little it does. XLA gives every
array that a loop carries or a product reads its own kernel, and repeats shared work in each.
"""

import functools, os
from collections import defaultdict
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgp.xla import control
from jaxgp.xla.internals import with_metadata

T = TypeVar("T")
Arguments = ParamSpec("Arguments")

# A joint kernel is not vectorized, so on longer vectors it costs more to run than it saves.
_LONGEST_JOINED = 2048


def fused(stage: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Mark a stage of an algorithm whose results are stored `together`. It has no derivative."""
    return functools.wraps(stage)(lambda *args, **kwargs: together(stage(*args, **kwargs)))


def together(tree: T) -> T:
    """Compute the arrays of each shape in one kernel, and store them for their readers."""
    if not os.environ.get("TOG"): return tree
    leaves, structure = jax.tree.flatten(tree)
    floats = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    groups = defaultdict(list)
    for index, leaf in enumerate(leaves):
        # XLA refuses floats of two widths in one reduction.
        is_odd = leaf.dtype in floats and leaf.dtype != floats[0]
        if leaf.size and (leaf.ndim > 1 or leaf.size <= _LONGEST_JOINED):
            groups[leaf.shape, is_odd and leaf.dtype.name].append(index)
    for group in groups.values():
        for index, leaf in zip(group, _add_zero([leaves[i] for i in group]), strict=True):
            leaves[index] = leaf
    return jax.tree.unflatten(structure, leaves)


def small_parts_together(state: Any, *left_out: str) -> Any:
    """`together`, for the fields of a named tuple that hold no matrix and are not `left_out`.

    Apart, each would be a task, and more than eight that are ready at once wake another thread.
    """
    is_small = lambda part: all(leaf.ndim < 2 for leaf in jax.tree.leaves(part))
    fields = {k: v for k, v in state._asdict().items() if k not in left_out and is_small(v)}
    return state._replace(**together(fields))


@jax.jit
def _add_zero(arrays: list[jax.Array]) -> tuple[jax.Array, ...]:
    # A joint reduction is the only kernel with several results, so each entry is summed with zero.
    arrays, zeros = control.vary_like((arrays, [np.zeros((), array.dtype) for array in arrays]))
    axis = arrays[0].ndim
    padding = [(0, 0, 0)] * axis + [(0, 1, 0)]
    pairs = [
        lax.pad(lax.expand_dims(array, [axis]), zero, padding)
        for array, zero in zip(arrays, zeros, strict=True)
    ]
    add = lambda a, b: lax.bitwise_or(a, b) if a.dtype == bool else lax.add(a, b)
    return lax.reduce(pairs, zeros, lambda left, right: list(map(add, left, right)), (axis,))


def transposed(matrix: jax.Array) -> jax.Array:
    """`matrix.T`, stored. A CPU wakes threads for a small batched product that must transpose."""
    return lax.optimization_barrier(lax.optimization_barrier(matrix).T)


def without_hoisting(loop_result: T) -> T:
    """Keep a loop's invariant work inside it, where it fuses with the work that reads it."""
    if not os.environ.get("HOI"): return loop_result
    return with_metadata(loop_result, _xla_disable_loop_instr_hoisting="true")


def repeat(count: int, body: Callable[[jax.Array, T], T], start: T) -> T:
    """`control.repeat`, for a few turns of cheap work, where hoisting would only add kernels."""
    return without_hoisting(control.repeat(count, body, start))
