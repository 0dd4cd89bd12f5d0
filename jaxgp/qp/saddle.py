"""Solve `Px + C'λ = r`, `Cx = s` for a semidefinite `P` and rows `C` that may be dependent.

A row that depends on earlier ones is left out, and a variable that nothing determines stays at
zero. So the answer is always finite, and exact whenever the system has one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core import control
from jaxgp.core.batching import any_in_batch, chunked
from jaxgp.core.linalg import arg_largest, entry, epsilon, inverse_cholesky, largest

CHUNK = 8
REFINEMENTS = 3


class Factored(NamedTuple):
    """With unit rows `C`, `W'W = (P + weight·C'C)⁻¹`, and `V'V` inverts the Schur complement."""

    P: jax.Array
    rows: jax.Array
    weight: jax.Array
    whitener: jax.Array
    schur_whitener: jax.Array
    chosen: jax.Array
    row_scale: jax.Array


def solve_saddle(
    P: jax.Array, rows: jax.Array, active: jax.Array, top: jax.Array, bottom: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Solve the system on the `active` rows. A batch of right sides shares one factorization."""
    own = chunked(lambda P: _definite_whitener(P), CHUNK)(P)
    width = CHUNK if rows.size + P.size < 10_000 else 1
    return chunked(_solve, width, lambda args: _factor(*args))((P, own, rows, active), top, bottom)


def _unit_diagonal(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    diagonal = jnp.diagonal(matrix)
    scale = jnp.where(diagonal > 0, diagonal, jnp.inf) ** -0.5
    return scale[:, None] * matrix * scale, scale


def _definite_whitener(P: jax.Array) -> jax.Array:
    """The inverse factor of `P` if that is well enough conditioned to use alone, else NaN."""
    unit, scale = _unit_diagonal(P)
    whitener = inverse_cholesky(unit)
    return jnp.where(largest(whitener) < epsilon(P) ** -0.125, whitener * scale, jnp.nan)


def _pseudo_whitener(matrix: jax.Array) -> jax.Array:
    """`W` such that `W'W` inverts a semidefinite matrix on a full set of independent rows."""
    unit, scale = _unit_diagonal(matrix)
    least_shift = 2 * epsilon(matrix)
    Attempt = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

    def factor(state: Attempt) -> Attempt:
        _, kept, shift, _ = state
        padded = jnp.where(kept[:, None] & kept, unit, 0) + jnp.diag(jnp.where(kept, shift, 1))
        whitener = inverse_cholesky(padded)
        failed = ~jnp.isfinite(whitener[-1, -1])
        # This is the share of each pivot that the shift alone accounts for.
        dependent = kept & ~failed & (shift * (whitener**2).sum(1) > 1 / 8)
        again = (failed & (shift < 1)) | dependent.any()
        return whitener, kept & ~dependent, jnp.where(failed, 4 * shift, shift), again

    start = unit, scale > 0, jnp.asarray(least_shift, unit.dtype), jnp.bool_(True)
    whitener, kept, _, _ = control.while_loop(lambda state: state[-1], factor, start)
    return whitener * jnp.where(kept, scale, 0)


def _spanning_rows(rows: jax.Array) -> jax.Array:
    """The indices of as many unit rows as there are columns, with the span of them all."""

    def take(left: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        row, length = arg_largest((left**2).sum(1))
        found = length > epsilon(rows)
        direction = jnp.where(found, entry(left, row) / jnp.sqrt(length), 0)
        return left - jnp.outer(left @ direction, direction), jnp.where(found, row, len(rows))

    return control.scan(take, rows, length=rows.shape[1])[1]


def _factor(P: jax.Array, own: jax.Array, rows: jax.Array, active: jax.Array) -> Factored:
    # Rows are measured in the units that P gives the variables, where it gives any.
    diagonal, columns = jnp.diagonal(P), largest(rows, axis=0) ** 2
    ratio = largest(jnp.where(columns > 0, diagonal / columns, 0))
    units = jnp.where(diagonal > 0, diagonal, columns * jnp.where(ratio > 0, ratio, 1))
    measured = rows * jnp.where(units > 0, units, 1) ** -0.5
    norms = jnp.linalg.norm(measured, axis=1)
    row_scale = jnp.where(active & (norms > 0), 1 / norms, 0)
    chosen = jnp.arange(len(rows))
    if len(rows) > 3 * len(P):
        chosen = _spanning_rows(measured * row_scale[:, None])
        rows, row_scale = (_take(array, chosen) for array in (rows, row_scale))
    rows = rows * row_scale[:, None]

    # Adding C'C changes no answer, and makes P definite wherever the rows hold x.
    weak = ~jnp.isfinite(own[-1, -1])
    stiffen = lambda own: jnp.where(weak, _pseudo_whitener(P + weak * (rows.T @ rows)), own)
    whitener = control.cond(any_in_batch(weak), lambda: stiffen(own), lambda: own)
    whitened = rows @ whitener.T
    schur = _pseudo_whitener(whitened @ whitened.T) if len(rows) else rows @ rows.T
    return Factored(P, rows, weak.astype(P.dtype), whitener, schur, chosen, row_scale)


def _take(array: jax.Array, chosen: jax.Array) -> jax.Array:
    return array.at[chosen].get(mode="fill", fill_value=0)


def _solve(factored: Factored, top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
    P, rows, weight, whitener, schur, chosen, row_scale = factored
    is_subset = len(chosen) < len(bottom)
    target = row_scale * (_take(bottom, chosen) if is_subset else bottom)
    kept = jnp.diagonal(schur) != 0

    def refine(_: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, weights = now
        miss = jnp.where(kept, target - rows @ x, 0)
        force = top - P @ x + (weight * miss - weights) @ rows
        free = (whitener @ force) @ whitener
        change = (schur @ (rows @ free - miss)) @ schur
        return x + free - (whitener @ (change @ rows)) @ whitener, weights + change

    start = jnp.zeros_like(top), jnp.zeros_like(target)
    x, weights = control.repeat(REFINEMENTS, refine, start)
    weights *= row_scale
    return x, jnp.zeros_like(bottom).at[chosen].set(weights, mode="drop") if is_subset else weights
