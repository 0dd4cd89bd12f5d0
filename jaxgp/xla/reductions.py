"""Several reductions in one pass.

On a CPU, XLA compiles up to three kernels for each reduction, and kernels are what a first call
pays for. A joint reduction is a single kernel.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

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


class Product(NamedTuple):
    """A matrix times a vector: each entry, the size of its terms, and the 1-norm of its row."""

    value: jax.Array
    terms: jax.Array
    norms: jax.Array


def row_norms(matrix: jax.Array) -> jax.Array:
    """The 1-norm of each row."""
    return jnp.abs(matrix).sum(1)


def times(matrix: jax.Array, x: jax.Array, *, lean: bool = True) -> Product:
    """`matrix @ x`. The `lean` form compiles faster, and the other runs faster."""
    if not lean:
        return Product(matrix @ x, jnp.abs(matrix) @ jnp.abs(x), row_norms(matrix))
    terms = matrix * x
    return Product(*fold([terms, jnp.abs(terms), jnp.abs(matrix)], axis=1))


def combine_rows(
    matrix: jax.Array, weights: jax.Array, norms: jax.Array, *, lean: bool = True
) -> Product:
    """`weights @ matrix`. Its `norms` are the columns', over the weighted rows at unit norm."""
    units = jnp.where((weights != 0) & (norms > 0), 1 / norms, 0)
    if not lean:
        sizes = jnp.abs(matrix)
        return Product(weights @ matrix, jnp.abs(weights) @ sizes, units @ sizes)
    terms = weights[:, None] * matrix
    return Product(*fold([terms, jnp.abs(terms), units[:, None] * jnp.abs(matrix)]))
