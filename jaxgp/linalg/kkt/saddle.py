"""Solve `Px + C'λ = r`, `Cx = s` for a semidefinite `P` and rows `C` that may be dependent.

This is the range-space method, whose costly part is the same for every choice of active rows.
A row that depends on earlier ones is left out, and a variable that nothing determines stays zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import select
from jaxgp.linalg.dense import cholesky, cholesky_solve, invert_lower
from jaxgp.linalg.independent import independent_rows
from jaxgp.linalg.kkt.null_space import solve_by_null_space
from jaxgp.linalg.reductions import fold
from jaxgp.xla import control
from jaxgp.xla.batching import chunked, seldom

# Each pass wins back the digits that the Schur complement's squared condition number costs.
REFINEMENTS = 3
# None is left to win once the error is this many epsilons of the right side.
ROUNDINGS = 32
# With more rows than this for each variable, a spanning subset is picked first.
TALL = 3


class Inverse(NamedTuple):
    """The Cholesky factor of a scaled semidefinite matrix. A zero in `scale` leaves a row out."""

    factor: jax.Array
    scale: jax.Array

    def times(self, vector: jax.Array) -> jax.Array:
        """Apply the inverse."""
        return self.scale * cholesky_solve(self.factor, self.scale * vector)


class Matrices(NamedTuple):
    """What does not depend on the active set, with rows of unit length.

    `W'W = P⁻¹` for the whitener `W`, and `schur = CP⁻¹C'`. They are NaN for a `P` that is weak.
    """

    P: jax.Array
    rows: jax.Array
    row_scale: jax.Array
    units: jax.Array
    whitener: jax.Array
    schur: jax.Array | None


class Factored(NamedTuple):
    """The `chosen` rows, with `W'W = (P + weight·C'C)⁻¹` and the inverse Schur complement."""

    P: jax.Array
    rows: jax.Array
    row_scale: jax.Array
    units: jax.Array
    chosen: jax.Array | None
    weight: jax.Array
    whitener: jax.Array
    schur: Inverse

    @property
    def columns(self) -> jax.Array:
        """Which variables are not held at zero."""
        return jnp.diagonal(self.whitener) != 0


class _Refined(NamedTuple):
    """An answer, with the whitened force and the misses that it leaves."""

    x: jax.Array
    weights: jax.Array
    force: jax.Array
    miss: jax.Array
    passes: jax.Array


def solve_saddle(
    P: jax.Array, rows: jax.Array, active: jax.Array, top: jax.Array, bottom: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Solve the system on the `active` rows. A batch factors once whatever it shares."""
    if not len(rows):
        nothing = jnp.zeros((1, len(P)), P.dtype), jnp.zeros(1, bool)
        return solve_saddle(P, *nothing, top, jnp.zeros(1, P.dtype))[0], bottom
    matrices = chunked(_prepare, 1)(P, rows)
    return chunked(_solve, 1, _factor)((matrices, active), top, bottom)


def _unit_scale(matrix: jax.Array) -> jax.Array:
    diagonal = jnp.diagonal(matrix)
    return jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.inf))


def _gram(rows: jax.Array, whitener: jax.Array) -> jax.Array:
    whitened = rows @ whitener.T
    return whitened @ whitened.T


def _prepare(P: jax.Array, rows: jax.Array) -> Matrices:
    # Rows are measured in the units that P gives the variables, where it gives any.
    diagonal, columns = jnp.diagonal(P), largest(rows, axis=0) ** 2
    ratio = largest(jnp.where(columns > 0, diagonal / columns, 0))
    squares = jnp.where(diagonal > 0, diagonal, columns * jnp.where(ratio > 0, ratio, 1))
    units = jax.lax.rsqrt(jnp.where(squares > 0, squares, 1))
    norms = jnp.linalg.norm(rows * units, axis=1)
    row_scale = jnp.where(norms > 0, 1 / norms, 0)
    rows = rows * row_scale[:, None]

    whitener = invert_lower(cholesky(units[:, None] * P * units))
    is_strong = jnp.all(jnp.abs(whitener) < epsilon(P) ** -0.125)
    whitener = jnp.where(is_strong, whitener * units, jnp.nan)
    schur = None if len(rows) > TALL * len(P) else _gram(rows, whitener)
    return Matrices(P, rows, row_scale, units, whitener, schur)


def _invert(matrix: jax.Array, wanted: jax.Array) -> Inverse:
    """Factor a semidefinite matrix on a full set of independent rows among those `wanted`."""
    eps = epsilon(matrix)
    Attempt = tuple[Inverse, jax.Array, jax.Array]

    def attempt(state: Attempt) -> Attempt:
        (_, scale), shift, _ = state
        padding = jnp.diag(jnp.where(scale > 0, shift, 1))
        factor = cholesky(scale[:, None] * matrix * scale + padding)
        failed = ~jnp.isfinite(factor[-1, -1])
        # A row is dependent when the shift alone accounts for much of its pivot.
        share = lambda: shift * (invert_lower(factor) ** 2).sum(1)
        has_small_pivot = jnp.any(jnp.diagonal(factor) < eps ** (1 / 6))
        dependent = control.only_if(has_small_pivot, share, 0 * scale) * (scale > 0) > 1 / 8
        again = (failed & (shift < 1)) | dependent.any()
        inverse = Inverse(factor, jnp.where(dependent, 0, scale))
        return inverse, jnp.where(failed, 4 * shift, shift), again

    start = Inverse(jnp.zeros_like(matrix), wanted * _unit_scale(matrix))
    state = start, jnp.asarray(2 * eps, matrix.dtype), jnp.bool_(True)
    return control.while_loop(lambda state: state[-1], attempt, state)[0]


def _take(array: jax.Array, chosen: jax.Array | None) -> jax.Array:
    return array if chosen is None else array.at[chosen].get(mode="fill", fill_value=0)


def _factor(problem: tuple[Matrices, jax.Array]) -> Factored:
    (P, rows, row_scale, units, whitener, schur), active = problem
    chosen = None
    if schur is None:
        chosen = independent_rows(rows * units * active[:, None], epsilon(rows) ** 0.75)
    rows, row_scale = _take(rows, chosen), _take(row_scale * active, chosen)
    plain = whitener, _gram(rows, whitener) if schur is None else schur
    active, is_weak = row_scale > 0, ~jnp.isfinite(whitener[-1, -1])

    def stiffened() -> tuple[jax.Array, jax.Array]:
        """Adding `C'C` changes no answer, and makes `P` definite wherever the rows hold `x`."""
        factor, scale = _invert(P + (rows.T * (is_weak & active)) @ rows, jnp.bool_(True))
        whitener = invert_lower(factor) * scale
        return whitener, _gram(rows, whitener)

    whitener, schur = control.only_if(is_weak, stiffened, plain)
    weight = is_weak.astype(P.dtype)
    return Factored(P, rows, row_scale, units, chosen, weight, whitener, _invert(schur, active))


def _solve(factored: Factored, top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
    P, rows, row_scale, _, chosen, weight, whitener, schur = factored
    target = row_scale * _take(bottom, chosen)

    def refine(now: _Refined) -> _Refined:
        change = schur.times(rows @ (now.force @ whitener) - now.miss)
        x, weights = (
            now.x + (now.force - whitener @ (change @ rows)) @ whitener,
            now.weights + change,
        )
        miss = jnp.where(schur.scale > 0, target - rows @ x, 0)
        force = whitener @ (top - P @ x + (weight * miss - weights) @ rows)
        return _Refined(x, weights, force, miss, now.passes + 1)

    error = lambda now: fold(maxima=[[jnp.abs(now.force), jnp.abs(schur.scale * now.miss)]])[0]
    miss = jnp.where(schur.scale > 0, target, 0)
    force = whitener @ (top + weight * miss @ rows)
    first = _Refined(jnp.zeros_like(top), jnp.zeros_like(target), force, miss, jnp.int32(0))
    rounding = ROUNDINGS * epsilon(top) * error(first)
    is_rough = lambda now: (now.passes < REFINEMENTS) & ~(error(now) <= rounding)
    x, weights, *_ = control.while_loop(is_rough, refine, first)
    has_left_out = jnp.any((row_scale > 0) & (schur.scale == 0)) | ~factored.columns.all()
    x, weights = seldom(has_left_out, _without_squaring, (x, weights), factored, top, target)
    weights *= row_scale
    if chosen is None:
        return x, weights
    return x, jnp.zeros_like(bottom).at[chosen].set(weights, mode="drop")


def _without_squaring(
    found: tuple[jax.Array, jax.Array], factored: Factored, top: jax.Array, target: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Rows or columns at a tiny angle look dependent once they are squared, but not to an SVD."""
    P, rows, row_scale, units = factored[:4]
    rows = jnp.where(row_scale[:, None] > 0, rows, 0) * units
    x, weights, row_rank, rank = solve_by_null_space(
        units[:, None] * P * units, rows, units * top, target
    )
    finds_more = (row_rank > jnp.sum(factored.schur.scale > 0)) | (rank > factored.columns.sum())
    return select(finds_more, (units * x, weights), found)
