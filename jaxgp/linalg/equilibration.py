"""Ruiz's equilibration (2001): scales under which each row's largest entry is near one."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxgp.linalg import matrices
from jaxgp.linalg.matrices import Matrix
from jaxgp.xla.kernels import repeat

Scale = TypeVar("Scale")


def equilibrate(row_sizes: Callable[[Scale], Scale], scale: Scale, passes: int) -> Scale:
    """Improve a first `scale`. Each pass halves the logarithm of the imbalance between rows.

    `row_sizes` measures each row of a symmetric matrix, scaled on both sides. Its argument and its
    result are a vector, or a pytree with one for each block. A row of zeros keeps its scale.
    """
    shrink = lambda factor, size: factor * jax.lax.rsqrt(jnp.where(size > 0, size, 1))
    improve = lambda _, scale: jax.tree.map(shrink, scale, row_sizes(scale))
    return repeat(passes, improve, scale)


def row_sizes(matrix: Matrix, scale: jax.Array) -> jax.Array:
    """The largest entry in each row of a symmetric matrix that is scaled on both sides."""
    return matrices.largest(matrices.scaled(matrix, scale, scale), 1)
