"""Units in which a QP's numbers are near one.

Ruiz's equilibration alone depends on the units that it starts from. So it follows a least-squares
fit of the logarithms (Curtis and Reid, 1972), which does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import diagonal
from jaxgp.qp.checks.residual import finite_part, quotient
from jaxgp.qp.problem import QP
from jaxgp.xla import control
from jaxgp.xla.kernels import together, without_hoisting
from jaxgp.xla.reductions import fold

_FIT_SWEEPS = 30
_RUIZ_SWEEPS = 4
# A number this far below the largest of both its row and its column is left out of the fit.
_NEGLIGIBLE = 1e-10
# Costs and limits count for less than matrix entries: a huge one often stands for "none".
_VECTOR_WEIGHT = 0.25


class Units(NamedTuple):
    """The unit of each variable, and the factors on the rows of `A` and `G` and on the objective.

    All are powers of two, so scaling rounds nothing. A row that is zero or unlimited gets zero.
    """

    x: jax.Array
    rows: jax.Array
    objective: jax.Array


def equilibrate(qp: QP) -> Units:
    """Choose units in which the rows, the point and the gradient all have a size near one."""
    general = qp.general()
    matrix = jnp.abs(general.matrix) * jnp.isfinite(general.side)[:, None]
    row_sizes, column_sizes = _largest(matrix, 1), _largest(matrix, 0)
    needs = general.excess(-general.side)
    sides = jnp.abs(finite_part(general.side)) * (row_sizes > 0)
    sides = jnp.where(sides > _NEGLIGIBLE * jnp.minimum(row_sizes, 1), sides, 0)

    def ruiz(_: jax.Array, factors: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        columns, rows = factors
        scaled = rows[:, None] * matrix * columns
        shrink = lambda factor, axis: quotient(factor, jnp.sqrt(_largest(scaled, axis)))
        return shrink(columns, 0), shrink(rows, 1)

    fitted = _fit_logarithms(qp, matrix, sides, row_sizes, column_sizes)
    columns, rows = without_hoisting(control.repeat(_RUIZ_SWEEPS, ruiz, fitted))

    # The point is as long as a typical limit, or as the constraints that the origin fails need.
    limits, needed = [rows * sides], [rows * needs * (row_sizes > 0)]
    if qp.bounded:
        limits += [jnp.abs(finite_part(bound)) / columns for bound in (qp.lb, qp.ub)]
        needed += [qp.lb / columns, -qp.ub / columns]
    logarithm, count, need, slope, curvature = fold(
        [[_log(limit) for limit in limits], [limit > 0 for limit in limits]],
        [needed, jnp.abs(qp.q * columns), diagonal(qp.P) * columns**2],
    )
    length = jnp.maximum(need, jnp.exp(quotient(logarithm, count)))
    length = jnp.where((count == 0) & (slope > 0) & (curvature > 0), slope / curvature, length)
    objective = quotient(1 / length, jnp.maximum(slope, curvature * length))
    length, objective = together((length, _power_of_two(objective)))
    rows = jnp.where(row_sizes > 0, rows / length, 0)
    return Units(*together((_power_of_two(columns * length), _power_of_two(rows))), objective)


def _fit_logarithms(
    qp: QP, matrix: jax.Array, sides: jax.Array, row_sizes: jax.Array, column_sizes: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Factors on the columns and rows that bring the nonzero numbers nearest to one."""
    (m, n), dtype = matrix.shape, matrix.dtype
    # The sides scale like one more column, and each of these vectors like one more row.
    vectors = [(jnp.abs(qp.q), _VECTOR_WEIGHT)]
    if not qp.linear:
        vectors.append((jnp.sqrt(jnp.abs(diagonal(qp.P))), 1 + _VECTOR_WEIGHT * min(m, n) ** 0.5))
    if qp.bounded:
        width = jnp.maximum(jnp.abs(finite_part(qp.lb)), jnp.abs(finite_part(qp.ub)))
        vectors.append((quotient(width > 0, width), _VECTOR_WEIGHT))
    noise = _NEGLIGIBLE * jnp.minimum(row_sizes[:, None], column_sizes)
    entries = jnp.where(matrix > noise, matrix, 0)
    extra = jnp.pad(jnp.stack([vector for vector, _ in vectors]), ((0, 0), (0, 1)))
    table = jnp.concatenate([jnp.column_stack([entries, sides]), extra])
    row_weights = jnp.asarray([1] * m + [weight for _, weight in vectors], dtype)
    weights = (table > 0) * row_weights[:, None] * jnp.asarray([1] * n + [_VECTOR_WEIGHT], dtype)
    weights, logs = together((weights, weights * _log(table)))
    (row_sums, row_counts), (sums, counts) = fold([logs, weights], axis=1), fold([logs, weights])

    def sweep(_: jax.Array, factors: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rows = quotient(-row_sums - weights @ factors[0], row_counts)
        return quotient(-sums - rows @ weights, counts), rows

    start = jnp.zeros_like(sums), jnp.zeros_like(row_sums)
    columns, rows = without_hoisting(control.repeat(_FIT_SWEEPS, sweep, start))
    return jnp.exp(columns[:n]), jnp.exp(rows[:m])


def _largest(matrix: jax.Array, axis: int) -> jax.Array:
    return fold(maxima=[matrix], axis=axis)[0]


def _log(size: jax.Array) -> jax.Array:
    return jnp.log(jnp.where(size > 0, size, 1))


def _power_of_two(factor: jax.Array) -> jax.Array:
    info = jnp.finfo(factor.dtype)
    bits = lax.bitcast_convert_type(factor, jnp.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, factor.dtype)
