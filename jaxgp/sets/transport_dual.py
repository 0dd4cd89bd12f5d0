"""The projection onto matrices with given sums, and its derivative.

The conditions are `X - Z = Y - u - v` with `X, Z >= 0` and `X·Z = 0`, and the sums. When `Y` is
large beside the sums, that is nearly a linear program, on which methods that guess the support
crawl. Mehrotra's predictor-corrector does not, and here it can run to rounding level, since the
weights `X/(X + Z)` of its linear systems stay between 0 and 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.constraints import mehrotra
from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import select
from jaxgp.core.settings import own_settings
from jaxgp.linalg.dense import cholesky, cholesky_solve
from jaxgp.sets.base import ROUNDING_ERRORS, nan_if, unit_of
from jaxgp.sets.simplex import simplex_threshold
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# A Y that is huge beside the sums takes a few dozen steps, so by now rounding has won.
MAX_STEPS = 300

Triple = tuple[jax.Array, jax.Array, jax.Array]


class _Point(NamedTuple):
    X: jax.Array
    Z: jax.Array
    u: jax.Array
    v: jax.Array


def _excess(X: jax.Array, rows: jax.Array, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
    return X.sum(1) - rows, X.sum(0) - columns


def _eliminate_rows(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse of the diagonal block for `u`, and the Schur complement for `v`."""
    inverse = jnp.where(weights.sum(1) > 0, 1 / weights.sum(1), 0)
    links = jnp.fill_diagonal(weights.T * inverse @ weights, 0, inplace=False)
    # It is a graph's Laplacian, so its diagonal needs no subtraction.
    return inverse, jnp.diag(links.sum(0)) - links


def _step(
    point: _Point, Y: jax.Array, rows: jax.Array, columns: jax.Array
) -> tuple[_Point, jax.Array]:
    X, Z, u, v = point
    drift = Y - u[:, None] - v - X + Z
    # Chasing the rounding of a large Y would disturb a small X.
    noise = ROUNDING_ERRORS * epsilon(X) * (jnp.abs(Y) + jnp.abs(u[:, None]) + jnp.abs(v) + X)
    drift = jnp.where(jnp.abs(drift) > noise, drift, 0)
    weights = X / (X + Z)
    inverse, schur = _eliminate_rows(weights)
    damping = ROUNDING_ERRORS * epsilon(X) * (jnp.diag(schur) + epsilon(X) * weights.sum(0))
    factor = cholesky(schur + jnp.diag(damping))

    def direction(product_change: jax.Array) -> _Point:
        free = product_change / (X + Z)
        by_row, by_column = _excess(X + free + weights * drift, rows, columns)
        # Rounding in the sums must not drive the nearly singular directions.
        right = by_column - (inverse * by_row) @ weights
        right = jnp.where(jnp.abs(right) > epsilon(X) * columns, right, 0)
        dv = cholesky_solve(factor, right - damping * right.sum() / damping.sum())
        du = inverse * (by_row - weights @ dv)
        dX = free - weights * (du[:, None] + dv - drift)
        dZ = free + Z / (X + Z) * (du[:, None] + dv - drift)
        return _Point(dX, dZ, du, dv)

    pairs = lambda change: (X.ravel(), Z.ravel(), change.X.ravel(), change.Z.ravel())
    guess = direction(-X * Z)
    sigma, trust = mehrotra.corrector(*pairs(guess))
    change = direction(sigma * jnp.mean(X * Z) - X * Z - trust * guess.X * guess.Z)
    size = jnp.minimum(*mehrotra.step_sizes(*pairs(change)))
    return jax.tree.map(lambda now, rate: now + size * rate, point, change), size


@own_settings
def _solve(Y: jax.Array, rows: jax.Array, columns: jax.Array) -> Triple:
    unit = unit_of(jnp.maximum(rows.max(), columns.max()))
    Y, rows, columns = Y / unit, rows / unit, columns / unit
    rows *= columns.sum() / unit_of(rows.sum())
    # A sum of zero would leave no interior.
    floor = epsilon(Y) / max(Y.shape)
    error = lambda X: largest(jnp.hstack(_excess(X, rows, columns)))

    def running(state: tuple[_Point, jax.Array, jax.Array]) -> jax.Array:
        point, infeasibility, steps = state
        undecided = jnp.minimum(point.X, point.Z).sum(0).max()
        return (jnp.maximum(undecided, infeasibility) > epsilon(Y)) & (steps < MAX_STEPS)

    def advance(state: tuple[_Point, jax.Array, jax.Array]) -> tuple[_Point, jax.Array, jax.Array]:
        point, infeasibility, steps = state
        new, size = _step(point, Y, rows + floor * columns.size, columns + floor * rows.size)
        moved = new, infeasibility * (1 - size), steps + 1
        return select(size > 0, moved, (point, infeasibility, jnp.int32(MAX_STEPS)))

    X, u = jnp.ones_like(Y), Y.max(1) + jnp.ptp(Y)
    start = _Point(X, X + (u[:, None] - Y), u, jnp.zeros_like(columns))
    (X, Z, u, v), _, _ = control.while_loop(running, advance, (start, error(X), jnp.int32(0)))
    # Fitting the rows once more gives exact zeros, and sums that are right to rounding.
    top, threshold = jax.vmap(simplex_threshold)(X - Z, rows)
    X = jnp.maximum(X - Z - top[:, None] - threshold[:, None], 0) * (columns > 0)
    answer = X * unit, (u + top + threshold) * unit, v * unit
    return nan_if(~(error(X) <= epsilon(Y) ** 0.5), answer)


_batched_solve = chunked(_solve, 1)


@jax.custom_jvp
def solve_transport(Y: jax.Array, rows: jax.Array, columns: jax.Array) -> Triple:
    """The projection `X` of a matrix that is no wider than tall, and `u` and `v`."""
    return _batched_solve(Y, rows, columns)


@solve_transport.defjvp
@own_settings
def _transport_jvp(primals: Triple, tangents: Triple) -> tuple[Triple, Triple]:
    """On a fixed support, `X`, `u` and `v` are linear in the data."""
    answer, (dY, drows, dcolumns) = solve_transport(*primals), tangents
    support = (answer[0] > 0).astype(dY.dtype)
    inverse, schur = _eliminate_rows(support)
    # Columns that the support links can all shift together. Pinning their mean removes that.
    identity = jnp.eye(len(schur), dtype=dY.dtype)
    spread = lambda _, links: jnp.minimum(links @ links, 1)
    linked = control.repeat(len(schur).bit_length(), spread, support.T @ support + identity)
    mean = linked / linked.sum(0)
    schur_inverse = cholesky_solve(cholesky(schur + mean), identity) - mean

    by_row, by_column = _excess(support * dY, drows, dcolumns)
    dv = schur_inverse @ (by_column - (inverse * by_row) @ support)
    du = inverse * (by_row - support @ dv)
    return answer, (support * (dY - du[:, None] - dv), du, dv)
