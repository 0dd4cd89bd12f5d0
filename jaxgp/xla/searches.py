"""`argmax`, in forms that XLA compiles well for a CPU."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

# XLA reduces up to a window of entries in one kernel. Joining many windows would cost more.
WINDOW, MOST_WINDOWS = 32, 4
# A window that fills whole SIMD registers leaves no slow scalar remainder.
SIMD_WIDTH = 8


def arg_largest(scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The index of the largest entry, and that entry. On a CPU this beats `argmax` threefold."""
    best, last = _overlapped(jnp.maximum, scores).max(), len(scores) - 1
    places = jnp.where(scores == best, jnp.arange(last + 1, dtype=jnp.int32), last)
    return _overlapped(jnp.minimum, places).min(), best


def arg_near_largest(sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`arg_largest` in one pass, for sizes that are not negative and whose last bits may be lost.

    Only a CPU gains from this, and a TPU cannot read the bits of a float64.
    """
    if len(sizes) > WINDOW * MOST_WINDOWS:
        return arg_largest(sizes)
    return lax.platform_dependent(sizes, cpu=_by_bits, default=arg_largest)


def _by_bits(sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    # Such floats sort as their bits do, so each can carry its index in the lowest of them.
    low = (1 << (len(sizes) - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(sizes, jnp.dtype(f"int{8 * sizes.dtype.itemsize}"))
    best = _overlapped(jnp.maximum, (bits | low) - jnp.arange(len(sizes), dtype=bits.dtype)).max()
    return (~best & low).astype(jnp.int32), lax.bitcast_convert_type(best & ~low, sizes.dtype)


def _overlapped(join: Callable[..., jax.Array], vector: jax.Array) -> jax.Array:
    """Join a short vector's windows, since XLA splits a longer reduction into three kernels."""
    count = -(-len(vector) // WINDOW)
    if count > MOST_WINDOWS:
        return vector
    width = min(len(vector), -(-len(vector) // (count * SIMD_WIDTH)) * SIMD_WIDTH)
    starts = [min(first, len(vector) - width) for first in range(0, len(vector), width)]
    return functools.reduce(join, [vector[first : first + width] for first in starts])
