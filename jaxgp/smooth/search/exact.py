"""The exact line search: it brackets the first zero of a slope, and closes in by false position."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.limits import INFINITE_BOUND
from jaxgp.core.module import select
from jaxgp.smooth.problem import Sample
from jaxgp.smooth.search.backtracking import excess, linear_noise
from jaxgp.xla import control

MAX_TRIALS = 100
GROWTH = 4.0
# The search ends when the slope is this power of epsilon of the first one.
FLAT_POWER = 0.75


class Probe(NamedTuple):
    """A step, the point that it gives, and the slope there, scaled to be -1 at the start."""

    size: jax.Array
    sample: Sample
    slope: jax.Array


class _Bracket(NamedTuple):
    low: Probe
    high: jax.Array
    low_slope: jax.Array
    high_slope: jax.Array
    was_short: jax.Array
    size: jax.Array
    trials: jax.Array


def line_minimum(
    probe_at: Callable[[jax.Array], Probe],
    base: Sample,
    direction: jax.Array,
    first: jax.Array,
    longest: jax.Array,
    running: jax.Array,
) -> Probe:
    """A local minimum over `[0, longest]` that is no higher than `base`."""
    eps = epsilon(base.x)

    def narrow(now: _Bracket) -> _Bracket:
        new, old = probe_at(now.size), now.low.sample
        rise = old.gradient @ (new.sample.x - old.x) + excess(old, new.sample)
        is_lower = new.sample.is_finite & (rise <= linear_noise(old))
        is_flat = is_lower & (jnp.abs(new.slope) <= eps**FLAT_POWER)
        is_short = is_flat | (is_lower & (new.slope < 0))
        low, high = select(is_short, new, now.low), jnp.where(is_short, now.high, new.size)
        # The Illinois rule: an end that stays twice has its slope halved, so both ends move.
        kept = jnp.where((is_short == now.was_short) & (now.trials > 0), 0.5, 1).astype(high.dtype)
        low_slope = jnp.where(is_short, new.slope, kept * now.low_slope)
        high_slope = jnp.where(is_short, kept * now.high_slope, new.slope)

        share = low_slope / (low_slope - high_slope)
        # Slopes of very different size, or none, say little about where the zero is.
        share = jnp.where(high_slope > 0, jnp.where(share < eps**0.25, 1 / 16, share), 0.5)
        within = low.size + share * (high - low.size)
        size = jnp.where(jnp.isinf(high), jnp.minimum(GROWTH * low.size, longest), within)
        is_lost = jnp.all(jnp.abs((size - low.size) * direction) <= eps * jnp.abs(low.sample.x))
        ends = is_flat | is_lost | (largest(low.sample.x) >= INFINITE_BOUND)
        trials = jnp.where(ends, MAX_TRIALS, now.trials + 1)
        return _Bracket(low, high, low_slope, high_slope, is_short, size, trials)

    one = jnp.ones_like(base.value)
    stay, size = Probe(0 * one, base, -one), jnp.minimum(first, longest)
    start = _Bracket(stay, jnp.inf * one, -one, one, jnp.array(False), size, jnp.int32(0))
    searching = lambda now: running & (now.trials < MAX_TRIALS) & (now.size > 0)
    return control.while_loop(searching, narrow, start).low
