"""Units in which a QP's numbers are near one.

Ruiz's equilibration alone depends on the units that it starts from. So it follows a least-squares
fit of the logarithms (Curtis and Reid, 1972), which does not.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.constraints.cones.base import Cone
from jaxgp.core.arrays import finite_part, quotient
from jaxgp.linalg import matrices
from jaxgp.linalg.equilibration import balance, equilibrate, typical
from jaxgp.linalg.matrices import Matrix
from jaxgp.linalg.reductions import fold
from jaxgp.qp.checks.residual import default_tolerance
from jaxgp.qp.problem import QP
from jaxgp.xla import control

Pair = tuple[jax.Array, jax.Array]

# The fit converges only linearly, but a sweep is just two products.
_FIT_SWEEPS = 30
# At this change of a logarithm, all sweeps that are left could not move a unit by a factor of two.
_SETTLED = 0.02
# The fit has done most of the work.
_RUIZ_PASSES = 4
# A number this far below the largest of both its row and its column is left out of the fit.
_NEGLIGIBLE = 1e-10
# In a cone a limit can stand for the square of a length, so only rounding is left out.
_NEGLIGIBLE_BY_CONES = 1e-15
# Costs and limits count for less than matrix entries: a huge one often stands for "none".
_VECTOR_WEIGHT = 0.25
# The factor by which the estimated size of an operator's row or column can be off.
_JITTER = 4
# Past this power of the tolerance, the checks' floors for one variable drown another's errors.
_LOPSIDED_POWER = -0.8


class Units(NamedTuple):
    """The unit of each variable, and the factors on the rows of `A` and `G` and on the objective.

    `choose_units` gives powers of two, which round nothing. A zero or unlimited row gets zero.
    """

    x: jax.Array
    rows: jax.Array
    objective: jax.Array


@functools.partial(jax.jit, static_argnames="tilted")
def choose_units(qp: QP, *, tilted: bool = False) -> Units:
    """Choose units in which the rows, the point and the gradient all have a size near one.

    The rows of a set share one factor, unless the sets are cones and may be `tilted`.
    """
    general = qp.general()
    matrix = matrices.scaled(general.matrix, jnp.isfinite(general.upper))
    row_sizes, sides = matrices.largest(matrix, 1), jnp.abs(finite_part(general.upper))
    pooled, needs = qp.within.pooled, jnp.abs(general.excess(0))
    if tilted:
        missed = lambda cone, g: cone.violation(g, abs(g)) * abs(g)
        needs, least = qp.within.over(needs, missed, general.upper), _NEGLIGIBLE_BY_CONES
    else:
        row_sizes, sides, least = pooled(row_sizes), pooled(sides), _NEGLIGIBLE
    sides = jnp.where(sides > least * jnp.minimum(row_sizes, 1), sides, 0)
    row_sizes = pooled(row_sizes) if tilted else row_sizes
    sides *= row_sizes > 0

    def sizes(factors: Pair) -> Pair:
        scaled = matrices.scaled(matrix, factors[1], factors[0])
        return matrices.largest(scaled, 0), pooled(matrices.largest(scaled, 1))

    if qp.has_entries:
        fitted = _fit_logarithms(qp, abs(matrix), sides, tilted)
        columns, rows = equilibrate(sizes, fitted, _RUIZ_PASSES)
    else:
        start = jnp.ones_like(qp.q), quotient(row_sizes > 0, row_sizes)
        columns, rows = map(_without_jitter, balance(qp.P, matrix, *start)[:2])
        rows = shared_by_sets(qp, rows)
    # A variable that the rows barely touch would get a unit in which its curvature stands out.
    columns *= qp.kkt.softening(matrices.diagonal(qp.P) * columns**2)

    # The point is as long as a typical limit, or as the constraints that the origin fails need.
    limits, needed = [pooled(rows * sides)], [rows * needs * (row_sizes > 0)]
    if qp.bounded:
        limits += [jnp.abs(finite_part(bound)) / columns for bound in (qp.lb, qp.ub)]
        needed += [qp.lb / columns, -qp.ub / columns]
    logarithm, count, need, slope, curvature = fold(
        [[_log(limit) for limit in limits], [limit > 0 for limit in limits]],
        [needed, jnp.abs(qp.q * columns), matrices.diagonal(qp.P) * columns**2],
    )
    length = jnp.maximum(need, jnp.exp(quotient(logarithm, count)))
    length = jnp.where((count == 0) & (slope > 0) & (curvature > 0), slope / curvature, length)
    objective = quotient(1 / length, jnp.maximum(slope, curvature * length))
    rows = jnp.where(row_sizes > 0, rows / length, 0)
    if qp.within:
        # A set whose F is zero stays in the problem, since g may lie outside it.
        is_constant = qp.within.mask(len(rows)) & (row_sizes == 0)
        rows = jnp.where(
            is_constant, quotient(jnp.ones_like(rows), pooled(jnp.abs(general.upper))), rows
        )
    units = Units(*map(power_of_two, (columns * length, rows, objective)))
    # Equal factors can differ in their last bit, and so round to different powers.
    return units._replace(rows=(qp.within.tilt if tilted else pooled)(units.rows))


def shared_by_sets(qp: QP, rows: jax.Array) -> jax.Array:
    """Factors on the rows, with the smallest that is not zero for all the rows of each set."""
    return qp.within.pooled(rows, lambda own: quotient(own.any(), quotient(own > 0, own).max()))


def has_even_units(P: Matrix, rows: Matrix) -> jax.Array:
    """Whether the matrices show, at a glance, no sign of lopsided units."""
    columns, curvature = matrices.largest(rows, 0), matrices.diagonal(P)
    return ~_is_lopsided(columns, jnp.sqrt(jnp.abs(curvature)))


def _is_lopsided(*measures: jax.Array) -> jax.Array:
    """Whether, by any measure, the variables differ too much in size to be checked side by side."""
    ends = fold(maxima=[end for sizes in measures for end in (sizes, quotient(sizes > 0, sizes))])
    spread = functools.reduce(jnp.maximum, map(jnp.multiply, ends[::2], ends[1::2]))
    return spread > default_tolerance(spread.dtype) ** _LOPSIDED_POWER


def units_to_check_in(qp: QP) -> tuple[QP, jax.Array, jax.Array, jax.Array]:
    """The problem in units that suit it, if its own are lopsided; the units; and whether so."""
    x, _, cost = choose_units(
        qp, tilted=qp.has_entries and qp.within.has_cones and qp.within.are_cones
    )
    is_lopsided = _is_lopsided(x)
    x, cost = (jnp.where(is_lopsided, unit, 1) for unit in (x, cost))
    G, A = (matrices.scaled(matrix, 1, x) for matrix in (qp.G, qp.A))
    P, q = matrices.scaled(qp.P, cost * x, x), cost * x * qp.q
    return qp.replace(P=P, q=q, G=G, A=A, lb=qp.lb / x, ub=qp.ub / x), x, cost, is_lopsided


def _fit_logarithms(qp: QP, matrix: Matrix, sides: jax.Array, tilted: bool) -> Pair:
    """Factors on the columns and rows that bring the nonzero numbers nearest to one."""
    keep = lambda entry, row, column: entry * (entry > _NEGLIGIBLE * jnp.minimum(row, column))
    matrix = matrices.entrywise(matrix, keep, *(matrices.largest(matrix, axis) for axis in (1, 0)))
    present = matrices.entrywise(matrix, lambda entry, *_: jnp.sign(entry))
    logs = matrices.entrywise(matrix, lambda entry, *_: _log(entry))

    # The sides scale like one more column, and each of these vectors like one more row.
    listed = [(jnp.abs(qp.q), _VECTOR_WEIGHT)]
    if not qp.linear:
        weight = 1 + _VECTOR_WEIGHT * min(matrix.shape) ** 0.5
        listed.append((jnp.sqrt(jnp.abs(matrices.diagonal(qp.P))), weight))
    if qp.bounded:
        width = jnp.maximum(jnp.abs(finite_part(qp.lb)), jnp.abs(finite_part(qp.ub)))
        listed.append((quotient(width > 0, width), _VECTOR_WEIGHT))
    vectors = [(_log(vector), weight * jnp.sign(vector)) for vector, weight in listed]
    side_weights, ones = _VECTOR_WEIGHT * jnp.sign(sides), jnp.ones_like(qp.q)
    row_logs, row_count = logs @ ones, present @ ones + side_weights
    shared = functools.partial(qp.within.pooled, reduce=jnp.sum)
    row_count = row_count if tilted else shared(row_count)
    column_logs = jnp.ones_like(sides) @ logs
    column_count = jnp.ones_like(sides) @ present + sum(weights for _, weights in vectors)

    def centered(logs: jax.Array, weights: jax.Array, factors: jax.Array) -> jax.Array:
        """A vector's weighted logarithms, under the factor of its own that suits it best."""
        return weights * (logs - quotient(*fold([weights * (logs + factors), weights])))

    def sweep(factors: Pair) -> Pair:
        columns, rows = factors
        by_row = row_logs + present @ columns + centered(_log(sides), side_weights, rows)
        if tilted:
            rows = qp.within.over(quotient(-by_row, row_count), _refit, rows, by_row, row_count)
        else:
            rows = quotient(-shared(by_row), row_count)
        by_column = column_logs + rows @ present + sum(centered(*v, columns) for v in vectors)
        return quotient(-by_column, column_count), rows

    columns, rows = _settled(sweep, (0 * ones, jnp.zeros_like(sides)))
    return jnp.exp(columns), jnp.exp(rows)


def _refit(cone: Cone, logs: jax.Array, sums: jax.Array, counts: jax.Array) -> jax.Array:
    """A tilt nearer than `logs` to `-sums/counts`: a step of least squares, by majorization."""
    on_sides = logs[cone.sides]
    gather = lambda entries: jax.linear_transpose(cone.spread, on_sides)(entries)[0]
    return cone.spread(on_sides - quotient(gather(sums + counts * logs), gather(counts)))


def _settled(sweep: Callable[[Pair], Pair], start: Pair) -> Pair:
    """Sweep until the columns stop moving."""

    def turn(now: tuple[jax.Array, Pair]) -> tuple[jax.Array, Pair]:
        after = sweep(now[1])
        is_moving = jnp.ptp(after[0] - now[1][0]) > _SETTLED
        return jnp.where(is_moving, now[0] + 1, _FIT_SWEEPS), after

    return control.while_loop(lambda now: now[0] < _FIT_SWEEPS, turn, (jnp.int32(0), start))[1]


def _without_jitter(factors: jax.Array) -> jax.Array:
    """Give one factor to all that differ by no more than the errors of estimated sizes."""
    common = typical(factors)
    return jnp.where((factors < _JITTER * common) & (_JITTER * factors > common), common, factors)


def _log(size: jax.Array) -> jax.Array:
    return jnp.log(jnp.where(size > 0, size, 1))


def power_of_two(factor: jax.Array) -> jax.Array:
    """The factor, rounded down to one that scales without rounding."""
    return jnp.power(2, jnp.floor(jnp.log2(factor)))
