"""Ruiz's equilibration (2001): scales under which each row's largest entry is near one."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import quotient
from jaxgp.linalg import matrices
from jaxgp.linalg.matrices import Matrix
from jaxgp.xla import control

Scale = TypeVar("Scale")

# These passes bring an imbalance of 1e8 to about one.
_BALANCE_PASSES = 8


def equilibrate(row_sizes: Callable[[Scale], Scale], scale: Scale, passes: int) -> Scale:
    """Improve a first `scale`. Each pass halves the logarithm of the imbalance between rows.

    `row_sizes` measures each row of a symmetric matrix, scaled on both sides. Its argument and its
    result are a vector, or a pytree with one for each block. A row of zeros keeps its scale.
    """
    shrink = lambda factor, size: factor * jax.lax.rsqrt(jnp.where(size > 0, size, 1))
    improve = lambda _, scale: jax.tree.map(shrink, scale, row_sizes(scale))
    return control.repeat(passes, improve, scale)


def row_sizes(matrix: Matrix, scale: jax.Array) -> jax.Array:
    """The largest entry in each row of a symmetric matrix that is scaled on both sides."""
    return matrices.largest(matrices.scaled(matrix, scale, scale), 1)


def balance(
    P: Matrix, C: Matrix, columns: jax.Array, rows: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Improve the scales of `[P C'; C 0]`. Also return the weight that brings `P` near one."""

    def curvatures(columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        sizes = row_sizes(P, columns)
        return sizes, 1 / typical(sizes)

    def sizes(scale: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        scaled, bend = matrices.scaled(C, scale[1], scale[0]), jnp.multiply(*curvatures(scale[0]))
        return jnp.maximum(matrices.largest(scaled, 0), bend), matrices.largest(scaled, 1)

    columns, rows = equilibrate(sizes, (columns, rows), _BALANCE_PASSES)
    return columns, rows, curvatures(columns)[1]


def typical(sizes: jax.Array) -> jax.Array:
    """The geometric mean of the sizes that are not zero, or one."""
    logarithms = jnp.log(jnp.where(sizes > 0, sizes, 1))
    return jnp.exp(quotient(logarithms.sum(), (sizes > 0).sum(dtype=sizes.dtype)))
