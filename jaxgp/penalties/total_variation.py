"""The penalty that makes a sequence piecewise constant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgp.core.module import select
from jaxgp.penalties.base import Weighted
from jaxgp.xla import control
from jaxgp.xla.batching import chunked


class TotalVariation(Weighted):
    """`Σ weight·|x[i+1] - x[i]|` along a vector. Each leaf must be a vector.

    The taut string (Davies and Kovac, 2001) finds the jumps of the proximal map in a finite number
    of steps, and between two jumps the entries are exactly equal.

    Attributes:
        weight: A scalar, an array with an entry for each difference, or a pytree prefix of those.

    Examples:
        >>> print(jaxgp.TotalVariation(1.0).prox([0.0, 1.0, 5.0, 4.0], 1.0))
        [1. 1. 4. 4.]
    """

    self_contained = True

    def sizes(self, x: jax.Array) -> jax.Array:
        """The size of each difference."""
        if x.ndim != 1:
            raise ValueError(
                f"TotalVariation needs vectors, but the point has a leaf of shape {x.shape}. To "
                "penalize only some leaves, pass a pytree of penalties, with None for the rest."
            )
        return jnp.sign(jnp.diff(x)) * jnp.diff(x)

    def shrink(self, y: jax.Array, threshold: jax.Array) -> jax.Array:
        """Each level is the mean of its entries, pulled by the jumps at its two ends."""
        if y.size < 2:
            return y
        signs = _jumps(*stop_gradient((y, jnp.pad(threshold, (0, 1)))))[:-1]
        level = jnp.cumsum(jnp.pad((signs != 0) | (threshold == 0), (1, 0)), dtype=jnp.int32)
        total = lambda v: jax.ops.segment_sum(v, level, y.size, indices_are_sorted=True)[level]
        return total(y + jnp.diff(jnp.pad(signs * threshold, 1))) / total(jnp.ones_like(y))


class _Limit(NamedTuple):
    """The tightest bound on the open level from one side, and the entry that set it."""

    level: jax.Array
    place: jax.Array


class _String(NamedTuple):
    """The open level covers `start` to `place`. `total` is its sum, less the pull at its start."""

    start: jax.Array
    place: jax.Array
    total: jax.Array
    low: _Limit
    high: _Limit


def _taut_string(y: jax.Array, width: jax.Array) -> jax.Array:
    """The sign of the jump after each entry. The running sum of `x - y` stays within `width`."""

    def opened(start: jax.Array, total: jax.Array) -> _String:
        infinity = jnp.full_like(total, jnp.inf)
        return _String(start, start, total, _Limit(-infinity, start), _Limit(infinity, start))

    def extend_or_bend(carry: tuple[jax.Array, _String]) -> tuple[jax.Array, _String]:
        signs, now = carry
        total, count = now.total + y[now.place], (now.place - now.start + 1).astype(y.dtype)
        low, high = (_Limit((total + s * width[now.place]) / count, now.place) for s in (-1, 1))
        rises, falls = low.level > now.high.level, high.level < now.low.level
        sign = jnp.where(rises, 1, jnp.where(falls, -1, 0)).astype(y.dtype)
        end = jnp.where(rises, now.high.place, jnp.where(falls, now.low.place, now.place))
        low = select(low.level >= now.low.level, low, now.low)
        high = select(high.level <= now.high.level, high, now.high)
        extended = _String(now.start, now.place + 1, total, low, high)
        bent = opened(end + 1, -sign * width[end])
        return signs.at[end].set(sign), select(rises | falls, bent, extended)

    # Each turn moves the place on, or else the start, which bounds the loop.
    first = jnp.zeros_like(y), opened(jnp.int32(0), jnp.zeros_like(y[0]))
    return control.while_loop(lambda carry: carry[1].place < y.size, extend_or_bend, first)[0]


_jumps = chunked(_taut_string, 1)
