"""Sums and maxima of several vectors at once.

On a CPU, XLA compiles up to three kernels for each reduction, and kernels are what a first call
pays for. A joint reduction is a single kernel.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.xla.control import vary_like

# A vector, or several that are reduced as if they were joined.
Terms = jax.Array | Sequence[jax.Array]


def fold(sums: Sequence[Terms] = (), maxima: Sequence[Terms] = ()) -> tuple[jax.Array, ...]:
    """The sum of each of `sums`, followed by the maximum of each of `maxima` and zero."""
    groups = [jax.tree.leaves(terms) for terms in (*sums, *maxima)]
    joins = [jnp.add] * len(sums) + [jnp.maximum] * len(maxima)
    length = max(len(array) for group in groups for array in group)
    dtype = jnp.result_type(*jax.tree.leaves(groups))

    def pad(array: jax.Array) -> jax.Array:
        array = array.astype(dtype)
        if len(array) == length:
            return array
        return lax.pad(array, dtype.type(0), [(0, length - len(array), 0)])

    def combine(left: tuple, right: tuple) -> tuple:
        return tuple(join(a, b) for join, a, b in zip(joins, left, right, strict=True))

    operands = tuple(functools.reduce(j, map(pad, g)) for j, g in zip(joins, groups, strict=True))
    operands, zeros = vary_like((operands, (jnp.zeros((), dtype),) * len(joins)))
    return lax.reduce(operands, zeros, combine, (0,))


def total(vector: jax.Array) -> jax.Array:
    """The sum, lane by lane, since XLA does not vectorize one along the last axis."""
    return jnp.pad(vector, (0, -len(vector) % 16)).reshape(-1, 16).sum(axis=0).sum()
