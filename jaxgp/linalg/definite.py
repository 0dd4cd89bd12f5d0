"""One solve with a small matrix that may turn out not to be positive definite."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.linalg.dense import cholesky, cholesky_solve, one_at_a_time

# Up to this order, elimination across a whole batch beats LAPACK on one matrix at a time.
LARGEST_ELIMINATION = 8


def solve_if_definite(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """`matrix⁻¹·right`, or NaN unless the matrix is positive definite."""
    return (_eliminate if right.size <= LARGEST_ELIMINATION else _by_cholesky)(matrix, right)


@one_at_a_time
def _by_cholesky(matrix: jax.Array, right: jax.Array) -> jax.Array:
    return cholesky_solve(cholesky(matrix), right)


def _eliminate(matrix: jax.Array, right: jax.Array) -> jax.Array:
    table = jnp.column_stack([matrix, right])
    # Written out, because a loop would spend far longer on itself than on the arithmetic.
    for index in range(right.size):
        pivot, column, rest = table[index, 0], table[:, :1], table[:, 1:]
        row = rest[index] / jnp.where(pivot > 0, pivot, jnp.nan)
        table = jnp.where(np.arange(right.size)[:, None] == index, row, rest - column * row)
    return table[:, 0]
