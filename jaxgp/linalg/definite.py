"""One solve with a small matrix that should be positive definite, and may turn out not to be."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import diagonal, epsilon
from jaxgp.linalg.dense import Result, cholesky, cholesky_solve, qr
from jaxgp.xla import control
from jaxgp.xla.batching import one_at_a_time

# A pivot below epsilon to this power of its diagonal has lost half of its digits.
LEAST_PIVOT_POWER = 0.5
# Up to this order, elimination across a whole batch beats LAPACK on one matrix at a time.
LARGEST_ELIMINATION = 8


def repeated_solves(loop: Callable[..., Result], order: int) -> Callable[..., Result]:
    """Mark a loop of `solve_if_definite` on arrays, so that no problem factors while it waits."""
    return loop if order <= LARGEST_ELIMINATION else one_at_a_time(loop)


def solve_if_definite(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """`matrix⁻¹·right`, or NaN unless the matrix is positive definite."""
    return _solve(matrix, right, jnp.zeros_like(right))


def solve_damped(
    columns: jax.Array, gram: jax.Array, damping: jax.Array, free: jax.Array, right: jax.Array
) -> jax.Array:
    """`(J'J + diag(damping))⁻¹·right` on the `free` unknowns, from `columns = J'` and `gram = J'J`.

    Where forming `J'J` has lost most of the digits, the factor comes from a QR of `J` instead.
    """
    identity, right = jnp.eye(len(gram), dtype=bool), jnp.where(free, right, 0)
    damping = jnp.where(free, damping, 1)
    matrix = jnp.where(free[:, None] & free, gram, 0) + jnp.where(identity, damping, 0)
    plain = _solve(matrix, right, epsilon(gram) ** LEAST_PIVOT_POWER * diagonal(matrix))
    is_lost = ~jnp.isfinite(plain).all()

    def by_qr() -> jax.Array:
        stacked = jnp.hstack([jnp.where(free[:, None], columns, 0), jnp.diag(jnp.sqrt(damping))])
        return cholesky_solve(qr(stacked.T)[1].T, right)

    return control.only_if(is_lost, by_qr, plain)


def _solve(matrix: jax.Array, right: jax.Array, least_pivots: jax.Array) -> jax.Array:
    method = _eliminate if right.size <= LARGEST_ELIMINATION else _by_cholesky
    return method(matrix, right, least_pivots)


@one_at_a_time
def _by_cholesky(matrix: jax.Array, right: jax.Array, least_pivots: jax.Array) -> jax.Array:
    factor = cholesky(matrix)
    return cholesky_solve(factor, jnp.where(diagonal(factor) ** 2 > least_pivots, right, jnp.nan))


def _eliminate(matrix: jax.Array, right: jax.Array, least_pivots: jax.Array) -> jax.Array:
    table = jnp.column_stack([matrix, right])
    # Written out, because a loop would spend far longer on itself than on the arithmetic.
    for index in range(right.size):
        pivot, column, rest = table[index, 0], table[:, :1], table[:, 1:]
        row = rest[index] / jnp.where(pivot > least_pivots[index], pivot, jnp.nan)
        table = jnp.where(np.arange(right.size)[:, None] == index, row, rest - column * row)
    return table[:, 0]
