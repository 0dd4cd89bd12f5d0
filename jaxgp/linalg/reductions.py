"""Several reductions in one pass.

On a CPU, XLA compiles up to three kernels for each reduction, and kernels are what a first call
pays for. A joint reduction is a single kernel.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.xla.control import vary_like

# An array, or several vectors that are reduced as if they were joined.
Terms = jax.Array | Sequence[jax.Array]


def fold(
    sums: Sequence[Terms] = (), maxima: Sequence[Terms] = (), axis: int = 0
) -> tuple[jax.Array, ...]:
    """The sum of each of `sums`, followed by the maximum of each of `maxima` and zero.

    Vectors may differ in length. Matrices must have one shape, and are reduced along `axis`.
    """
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
    return lax.reduce(operands, zeros, combine, (axis,))
