"""Huge limits. Model files write infinity as 1e20 or more, yet a count of atoms can mean it.

A solve leaves out such a limit unless its data come near, and does not succeed beyond it.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

INFINITE_BOUND = 1e20
# Data come near a limit that is up to this many times their size.
_NEAR = 1e4


def unless_far(upper: jax.Array, size: ArrayLike) -> jax.Array:
    """An upper limit, with infinity where it is huge beside data of this `size`."""
    return jnp.where((upper >= INFINITE_BOUND) & (upper / _NEAR > size), jnp.inf, upper)


def bounds_unless_far(lb: jax.Array, ub: jax.Array, size: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """`unless_far` for both bounds. One that excludes zero is itself data."""
    size = jnp.maximum(size, jnp.maximum(lb, -ub))
    return -unless_far(-lb, size), unless_far(ub, size)


def is_past_far(*pairs: tuple[jax.Array, jax.Array]) -> jax.Array:
    """Whether, in any pair of values and upper limits, a value exceeds a huge limit."""
    # One that is kept holds only to the solver's accuracy.
    is_past = lambda values, upper: (upper >= INFINITE_BOUND) & (values / upper > 1 + 1e-5)
    return jnp.concatenate([is_past(*pair).ravel() for pair in pairs]).any()
