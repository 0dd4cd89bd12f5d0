"""The penalty that makes a sequence piecewise constant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgp.core.arrays import entry, with_entry
from jaxgp.core.module import select
from jaxgp.penalties.base import Weighted
from jaxgp.xla import control
from jaxgp.xla.batching import chunked


class TotalVariation(Weighted):
    """`Σ weight·|x[i+1] - x[i]|` along a vector. Each leaf must be a vector.

    The taut string (Davies and Kovac, 2001) finds the jumps of the proximal map in time linear in
    the length, and between two jumps the entries are exactly equal.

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


class _Chain(NamedTuple):
    """Where a chain's first and last corners are stored."""

    first: jax.Array
    last: jax.Array


class _Funnel(NamedTuple):
    """The shortest paths from the string's latest bend along the tube's two walls.

    A corner is a count of entries, which is negated on the lower wall. Both chains lie in
    `corners`, and start at that bend. `new` is the corner to be added to the chain `own`.
    `edge` is the one that it may cut off: the last of that chain, or else the first opposite.
    """

    corners: jax.Array
    own: _Chain
    other: _Chain
    new: jax.Array
    edge: tuple[jax.Array, jax.Array]
    signs: jax.Array


def _taut_string(y: jax.Array, width: jax.Array) -> jax.Array:
    """The sign of the jump after each entry. The running sum of `x - y` stays within `width`.

    Each turn adds a corner or removes one, so there are at most four for each entry.
    """
    walls = jnp.pad(jnp.stack([*_running_sums(y), width], 1), ((1, 0), (0, 0)))

    def slope(start: jax.Array, end: jax.Array) -> jax.Array:
        lower, upper = (entry(walls, abs(corner)) for corner in (start, end))
        pull = lambda corner, wall: jnp.where(corner < 0, -wall[2], wall[2])
        rise = (
            (upper[0] - lower[0]) + (upper[1] - lower[1]) + (pull(end, upper) - pull(start, lower))
        )
        return rise / (abs(end) - abs(start)).astype(y.dtype)

    def turn(now: _Funnel) -> _Funnel:
        corners, own, other, new, (start, end), signs = now
        is_bare, side = own.first == own.last, jnp.sign(new).astype(y.dtype)
        cuts = side * slope(jnp.where(is_bare, start, end), new) < side * slope(start, end)
        drops, bends = cuts & ~is_bare, cuts & is_bare & (other.first < other.last)
        adds = ~(drops | bends)

        corners = with_entry(
            corners, jnp.where(bends, own.last, own.last + 1), jnp.where(bends, end, new)
        )
        signs = with_entry(signs, jnp.where(bends, abs(end), 0), -side)
        own = own._replace(last=own.last + adds.astype(jnp.int32) - drops.astype(jnp.int32))
        other = other._replace(first=other.first + bends.astype(jnp.int32))
        new = jnp.where(adds, jnp.where(new > 0, -new, 1 - new), new)
        own, other = select(adds, (other, own), (own, other))
        # XLA would copy all corners at each turn, were any read before the write.
        at = jnp.where(own.first == own.last, other.first, own.last - 1)
        return _Funnel(
            corners, own, other, new, (entry(corners, at), entry(corners, at + 1)), signs
        )

    upper, lower = (_Chain(*jnp.full(2, at, jnp.int32)) for at in (0, y.size + 2))
    start = _Funnel(
        jnp.zeros(2 * y.size + 4, jnp.int32),
        upper,
        lower,
        jnp.int32(1),
        (jnp.int32(0),) * 2,
        jnp.zeros_like(walls[:, 2]),
    )
    return control.while_loop(lambda now: now.new <= y.size, turn, start).signs[1:]


def _running_sums(y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The running sums, and what rounding took from them, so that differences keep their digits."""
    sums = jnp.cumsum(y)
    return sums, jnp.cumsum(y - jnp.diff(sums, prepend=0))


_jumps = chunked(_taut_string, 1)
