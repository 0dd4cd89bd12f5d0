"""Sequences that never fall."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree, select
from jaxgp.core.solution import Multipliers
from jaxgp.sets.base import LinearForm, VectorSet, nan_if, on_rows, tolerance, with_derivative_of
from jaxgp.sets.points import ravel
from jaxgp.xla import control
from jaxgp.xla.batching import chunked


class Monotone(VectorSet):
    """The points with `x[i] <= x[i+1]`. The projection is isotonic regression.

    Pooling adjacent violators (Ayer, Brunk, Ewing, Reid and Silverman, 1955) splits `y` into
    blocks in linear time, and each block takes its mean.

    Examples:
        >>> print(jaxgp.Monotone().project([1.0, 3.0, 2.0, 4.0]))
        [1.  2.5 2.5 4. ]
    """

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a vector."""
        if y.size == 0:
            return y
        block, levels, sizes = _pool(jax.lax.stop_gradient(y))
        means = jax.ops.segment_sum(y, block, y.size, indices_are_sorted=True)[block] / sizes
        return nan_if(~jnp.isfinite(y).all(), with_derivative_of(means, levels))

    def linear_form(self, x: PyTree) -> LinearForm:
        """An inequality for each pair of neighbours."""
        flat, _ = ravel(x)
        G = -jnp.diff(jnp.eye(flat.size, dtype=flat.dtype), axis=0)
        return LinearForm.free(flat)._replace(G=G, h=jnp.zeros_like(flat[1:]))

    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """The running sums of `normal`, where neighbours are level."""
        flat, _ = ravel(normal)
        sums = jnp.cumsum(flat)[:-1]
        flat_x, _ = ravel(x)
        level = jnp.diff(flat_x) <= tolerance(None, flat) * jnp.maximum(1, jnp.abs(flat_x[1:]))
        return on_rows(normal, ineq=jnp.where(level & (sums > 0), sums, 0))


class _Stack(NamedTuple):
    """The finished blocks below `height`, and the open one, which covers `start` to `end`."""

    levels: jax.Array
    starts: jax.Array
    height: jax.Array
    level: jax.Array
    start: jax.Array
    end: jax.Array


def _pool_adjacent_violators(y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each entry: the number of its block, the block's mean, and the block's size."""

    def merge_or_advance(now: _Stack) -> _Stack:
        # Writing before reading lets XLA update the stack in place.
        levels = now.levels.at[now.height].set(now.level)
        starts = now.starts.at[now.height].set(now.start)
        level, start = levels[now.height - 1], starts[now.height - 1]
        share = (now.end - now.start).astype(y.dtype) / (now.end - start).astype(y.dtype)
        merged = now.height - 1, level + share * (now.level - level), start, now.end
        advanced = now.height + 1, y[now.end], now.end, now.end + 1
        return _Stack(
            levels, starts, *select((now.height > 0) & (level > now.level), merged, advanced)
        )

    zero = jnp.int32(0)
    empty = _Stack(jnp.zeros_like(y), jnp.zeros(y.size, jnp.int32), zero, y[0], zero, zero + 1)
    stack = control.while_loop(lambda now: now.end <= y.size, merge_or_advance, empty)
    starts = jnp.where(jnp.arange(y.size) < stack.height, stack.starts, y.size)
    block = jnp.cumsum(jnp.zeros_like(starts).at[starts].set(1, mode="drop")) - 1
    sizes = jnp.diff(starts, append=y.size).astype(y.dtype)
    return block, stack.levels[block], sizes[block]


_pool = chunked(_pool_adjacent_violators, 1)
