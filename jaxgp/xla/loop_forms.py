"""Operations that XLA would hand to a library or to its runtime, written as plain loops.

Each form takes an equation's operands and names all of its parameters, so one that JAX adds is a
`TypeError`, and the operation stays as it is. A form raises `NotWhole` for a setting that it does
not follow, and past the size at which the library is faster.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import entry, with_entry

# XLA hands a reduction of this many entries to a library.
LIBRARY_REDUCTION = 4096
# The multiplications in a product, and the entries that a scatter writes.
LARGEST_PRODUCT, LARGEST_SCATTER = 2**18, 256
REDUCTIONS = {
    "reduce_sum": (lax.reduce_sum, lax.add),
    "reduce_max": (lax.reduce_max, lax.max),
    "reduce_min": (lax.reduce_min, lax.min),
}
SCATTERS = frozenset({"scatter", "scatter-add", "scatter-sub"})
# XLA drops a window that is out of range, also if none was promised to be.
_MODES = {
    lax.GatherScatterMode.CLIP: "clip",
    lax.GatherScatterMode.FILL_OR_DROP: "fill",
    lax.GatherScatterMode.PROMISE_IN_BOUNDS: "fill",
}


class NotWhole(Exception):
    """A program cannot be compiled into one native function."""


def names_algorithm(precision: Any) -> bool:
    """Whether a product's `precision` changes its value on a CPU, which ignores mere levels."""
    levels = precision if isinstance(precision, tuple) else (precision,)
    return not all(isinstance(level, lax.Precision | None) for level in levels)


def is_vector_product(left: Any, right: Any, dimension_numbers: Any) -> bool:
    """Whether XLA writes this product out by itself."""
    (inner, _), (stacked, _) = dimension_numbers
    return len(inner) == 1 and not stacked and left.ndim + right.ndim <= 3


def product(
    left: jax.Array,
    right: jax.Array,
    *,
    dimension_numbers: Any,
    precision: Any,
    preferred_element_type: Any,
    out_sharding: Any,
) -> jax.Array:
    """`dot_general`, as products with vectors, which keep the other operand as it is stored."""
    if names_algorithm(precision) or out_sharding is not None:
        raise NotWhole("a product with an algorithm or a sharding")
    if not left.dtype == right.dtype == (preferred_element_type or left.dtype):
        raise NotWhole("a product of mixed dtypes")
    (inner, other_inner), (stacked, other_stacked) = dimension_numbers
    a, a_shape = _as_matrices(left, stacked, inner)
    b, b_shape = _as_matrices(right, other_stacked, other_inner)
    (count, rows, depth), columns = a.shape, b.shape[1]
    shape = *(left.shape[axis] for axis in stacked), *a_shape, *b_shape
    work = count * rows * columns * depth
    if work > LARGEST_PRODUCT:
        raise NotWhole("a large product")
    if depth == 1 or (work < LIBRARY_REDUCTION and (stacked or not work)):
        return (a[:, :, None] * b[:, None]).sum(-1, dtype=a.dtype).reshape(shape)

    def one(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
        few, many = pair if rows <= columns else pair[::-1]
        sums_rows = tuple(other_inner if rows <= columns else inner) == (0,)
        result = lax.map(many.T.__rmatmul__ if sums_rows else many.__matmul__, few)
        return result if rows <= columns else result.T

    return (lax.map(one, (a, b)) if count > 1 else one((a[0], b[0]))).reshape(shape)


def _as_matrices(array: jax.Array, stacked: Any, inner: Any) -> tuple[jax.Array, list[int]]:
    """The array with three axes, which are stacked, free and summed; and its free axes' lengths."""
    free = [axis for axis in range(array.ndim) if axis not in (*stacked, *inner)]
    lengths = [[array.shape[axis] for axis in axes] for axes in (stacked, free, inner)]
    return array.transpose(*stacked, *free, *inner).reshape(*map(math.prod, lengths)), lengths[1]


def reduction(
    reduce: Any, join: Any, array: jax.Array, *, axes: tuple[int, ...], out_sharding: Any = None
) -> jax.Array:
    """A long reduction, a slice along the first axis at a time."""
    if max(array.shape) >= LIBRARY_REDUCTION or not (axes and array.size) or out_sharding:
        raise NotWhole("a reduction that is long, empty or sharded")
    others = tuple(axis - 1 for axis in axes if axis)
    if 0 not in axes:
        return lax.map(lambda part: reduce(part, others), array)
    joined = lax.scan(lambda joined, part: (join(joined, part), None), array[0], array[1:])[0]
    return reduce(joined, others) if others else joined


def scatter(
    array: jax.Array,
    indices: jax.Array,
    updates: jax.Array,
    *,
    dimension_numbers: Any,
    mode: lax.GatherScatterMode,
    update_jaxpr: Any,
    update_consts: Any,
    indices_are_sorted: bool,
    unique_indices: bool,
    out_sharding: Any = None,
) -> jax.Array:
    """A scatter, an entry at a time. The gather that mirrors it tells where each one goes.

    `update_jaxpr` joins an entry with its update. A loop needs no promise about the indices.
    """
    if updates.size > LARGEST_SCATTER or mode not in _MODES or out_sharding:
        raise NotWhole("a scatter that is large, sharded or of another mode")
    if not updates.size or not array.size:
        return array
    windows, dropped, stacked = (dimension_numbers[place] for place in (0, 1, 3))
    lengths = iter(updates.shape[axis] for axis in windows)
    sizes = [1 if axis in (*dropped, *stacked) else next(lengths) for axis in range(array.ndim)]
    places = lax.gather(
        jnp.arange(array.size, dtype=jnp.int32).reshape(array.shape),
        indices,
        lax.GatherDimensionNumbers(*dimension_numbers),
        sizes,
        mode=_MODES[mode],
        fill_value=-1,
    )

    def join(old: jax.Array, new: jax.Array) -> jax.Array:
        if update_jaxpr is None:
            return new
        return jax.core.eval_jaxpr(update_jaxpr, update_consts, old, new)[0]

    def write(flat: jax.Array, item: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        place, old = jnp.maximum(item[0], 0), entry(flat, jnp.maximum(item[0], 0))
        return with_entry(flat, place, jnp.where(item[0] < 0, old, join(old, item[1]))), None

    return lax.scan(write, array.ravel(), (places.ravel(), updates.ravel()))[0].reshape(array.shape)
