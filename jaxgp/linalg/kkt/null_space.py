"""The saddle system by the null-space method, which squares neither the rows nor a root of `P`.

It takes three decompositions, so it serves where the range-space method left something out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.linalg.dense import eigh, svd
from jaxgp.linalg.pseudoinverse import RANK_ROUNDING

# A singular value within this factor of the rounding may be either rounding or data.
GAP = 8


class NullSpaceSolution(NamedTuple):
    """The answer of least norm, the rank of the rows, and that of the rows and `P` together."""

    x: jax.Array
    weights: jax.Array
    row_rank: jax.Array
    rank: jax.Array


class _Inverse(NamedTuple):
    """`V·diag(reciprocals)·U'`, with a zero for each singular value that is only rounding."""

    left: jax.Array
    reciprocals: jax.Array
    right: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array, noise: jax.Array) -> "_Inverse":
        left, values, right = svd(matrix)
        is_kept = values > noise
        return cls(jnp.where(is_kept, left, 0), quotient(is_kept, values), right)

    @property
    def rank(self) -> jax.Array:
        return jnp.sum(self.reciprocals > 0)


def solve_by_null_space(
    P: jax.Array, C: jax.Array, top: jax.Array, bottom: jax.Array
) -> NullSpaceSolution:
    """For `P` with a unit diagonal or less, and rows of unit length or zero. If in doubt, NaN."""
    size, rounding = len(P), RANK_ROUNDING * epsilon(P) * len(P) ** 0.5
    curvatures, axes = eigh(P)
    roots = jnp.sqrt(jnp.where(curvatures > rounding * largest(curvatures), curvatures, 0))
    # An SVD takes a tall matrix.
    padding = max(size - len(C), 0)
    rows = _Inverse.of(jnp.pad(C, ((0, padding), (0, 0))), rounding)
    basis = rows.right.T * (rows.reciprocals == 0)
    # Whether two null spaces meet is known only to the rounding times their matrices' conditions.
    noise = largest(rows.reciprocals) * largest(roots) + largest(quotient(roots > 0, roots))
    noise = rounding * jnp.where(roots.all(), largest(roots), noise)
    reduced = _Inverse.of(roots[:, None] * (axes.T @ basis), noise)

    left, free = rows.left[: len(C)], reduced.right @ basis.T
    x = (rows.reciprocals * (bottom @ left)) @ rows.right
    x += (reduced.reciprocals**2 * (free @ (top - P @ x))) @ free
    weights = left @ (rows.reciprocals * (rows.right @ (top - P @ x)))
    is_clear = GAP * noise * largest(reduced.reciprocals) < 1
    x, weights = (jnp.where(is_clear, part, jnp.nan) for part in (x, weights))
    return NullSpaceSolution(x, weights, rows.rank, rows.rank + reduced.rank)
