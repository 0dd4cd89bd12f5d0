"""A warm start whose active set still holds, or nearly, needs a linear solve and the check.

The set is mended a few times: rows with a multiplier of the wrong sign leave, and violated rows
join (Hintermüller, Ito and Kunisch, 2002). That need not converge, so the solver stands behind it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxgp.core.arrays import diagonal, epsilon
from jaxgp.core.status import Status, first_status
from jaxgp.linalg.dense import cholesky, gram_of
from jaxgp.qp.attempt import Outcome
from jaxgp.qp.checks.certificates import no_certificate
from jaxgp.qp.checks.residual import ROUNDINGS, is_far_out, kkt_residual
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.whitening import LEAST_PIVOT_POWER
from jaxgp.xla import control

# A set that is still wrong after this many solves is far off, and pivoting is the faster.
MOST_SOLVES = 5
# Nothing refines the point, so it must pass by this factor to be as accurate as the solver's.
MARGIN = 1e-4


class Guess(NamedTuple):
    """`side` is 1 for a row at its upper limit and -1 at its lower. `y` is the whitened point."""

    side: jax.Array
    y: jax.Array
    multipliers: jax.Array
    is_new: jax.Array
    changes: jax.Array
    solves: jax.Array


def resume(qp: QP, start: Point, tol: jax.Array, max_steps: int) -> Outcome:
    """`SUCCESS` or `STALLED`, for one dense QP. Its steps count the rows that joined or left."""
    rows, factor, eps = qp.rows(), cholesky(qp.P), epsilon(qp.q)
    whitened = solve_triangular(factor, jnp.vstack([rows.matrix, qp.q]).T, lower=True).T
    matrix, free, count = whitened[:-1], -whitened[-1], min(rows.matrix.shape)

    def mend(last: Guess) -> Guess:
        is_held = last.side != 0
        # No more rows than variables can be independent.
        chosen = jnp.cumsum(is_held) * is_held == jnp.arange(1, count + 1)[:, None]
        held = jnp.where(chosen.any(1)[:, None], matrix[chosen.argmax(1)], 0)
        limits = jnp.where(last.side < 0, rows.lower, rows.upper)
        gram = gram_of(held) + jnp.diag(~chosen.any(1))
        misses = held @ free - chosen @ jnp.where(is_held, limits, 0)
        weights = cho_solve((cholesky(gram), True), misses)
        y, multipliers = free - weights @ held, weights @ chosen
        stays = rows.is_equality | (last.side * multipliers > 0)
        side = jnp.where(is_held, last.side * stays, jnp.sign(rows.excess(matrix @ y)))
        changes = jnp.sum(side != last.side, dtype=jnp.int32)
        return Guess(side, y, multipliers, changes > 0, last.changes + changes, last.solves + 1)

    side = jnp.where(rows.is_equality, 1, jnp.sign(qp.stack(start)))
    first = Guess(side, free, side, jnp.array(True), jnp.int32(0), jnp.int32(0))
    end = control.while_loop(lambda now: now.is_new & (now.solves < MOST_SOLVES), mend, first)
    x = solve_triangular(factor, end.y, lower=True, trans=1)
    point = qp.unstack(x, end.multipliers)
    point = qp.within_bounds(qp.onto_bounds(point, point.bounds))
    residual = kkt_residual(qp, point, lean=True)
    is_definite = jnp.all(diagonal(factor) ** 2 > eps**LEAST_PIVOT_POWER * diagonal(qp.P))
    passes = residual <= jnp.minimum(tol, jnp.maximum(MARGIN * tol, ROUNDINGS * eps))
    passes &= is_definite & ~end.is_new & (end.changes <= max_steps) & ~is_far_out(qp, x)
    status = first_status((passes, Status.SUCCESS), otherwise=Status.STALLED)
    return Outcome(point, no_certificate(qp), status, residual, end.changes, None)
