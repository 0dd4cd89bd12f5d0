"""The checks behind `INFEASIBLE` and `UNBOUNDED`. `docs/qp-residual.md` defines them.

A certificate has sums that must vanish and one that must be negative. It passes when the first
are tiny beside their own terms, and the last is negative by far more than that defect.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import cut, epsilon
from jaxgp.core.solution import Certificate
from jaxgp.qp.checks.residual import (
    ROUNDINGS,
    distances,
    excused_by_rounding,
    finite_part,
    noise_floor,
    precision,
    quotient,
    row_floor,
    typical_length,
)
from jaxgp.qp.problem import QP, General
from jaxgp.xla.kernels import together
from jaxgp.xla.reductions import fold, row_norms, times


def no_certificate(qp: QP) -> Certificate:
    """The certificate that proves nothing."""
    return Certificate(*map(jnp.zeros_like, (qp.h, qp.b, qp.q, qp.q)))


@jax.jit
def farkas_certificate(qp: QP, ineq: jax.Array, eq: jax.Array) -> Certificate:
    """Complete weights of the rows with the weights of the bounds that cancel them best.

    A row of zeros that fails is a proof by itself, and takes the place of the given weights.
    """
    general, zero = qp.general(), jnp.zeros_like(qp.q)
    needs = general.excess(-general.side)
    failing = (row_norms(general.matrix) == 0) & (needs > excused_by_rounding(needs))
    (count,) = fold([failing.astype(needs.dtype)])
    weights = jnp.where(count > 0, -jnp.sign(general.side) * failing, general.weights(eq, ineq))
    weights = together(weights)
    eq, ineq = cut(weights, len(eq))
    if not qp.bounded:
        return Certificate(ineq, eq, zero, zero)
    total, terms, noise, _ = _add_rows(general, weights)
    # Rounding times a distant bound would swamp the contradiction.
    is_noise = jnp.abs(total) <= ROUNDINGS * epsilon(eq) * (terms + noise)
    is_open = jnp.isinf(jnp.where(total < 0, qp.ub, qp.lb))
    return Certificate(ineq, eq, jnp.where(is_noise | is_open, 0, -total), zero)


@jax.jit
def proves_infeasible(qp: QP, certificate: Certificate) -> jax.Array:
    """Whether the weights add the constraints up to `0 <= a negative number`."""
    ineq, eq, bounds, _ = certificate
    general, weights = qp.general(), jnp.concatenate([eq, ineq])
    rows, norms = _add_rows(general, weights), row_norms(general.matrix)
    sides = (weights, general.side), (bounds, jnp.where(bounds > 0, qp.ub, qp.lb))
    products = [weight * jnp.where(weight == 0, 0, side) for weight, side in sides]
    leftover, terms = jnp.abs(rows.total + bounds), rows.terms + jnp.abs(bounds)
    farthest, negative = fold(maxima=[distances(qp, norms), -weights * ~general.is_equality])
    length = typical_length(jnp.zeros_like(farthest), farthest)
    floors = [jnp.abs(weights) * row_floor(norms, length), jnp.abs(bounds) * noise_floor(length)]
    value, size, floor, defect, hidden = fold(
        [products, [jnp.abs(product) for product in products], floors],
        [quotient(leftover, terms + rows.noise), quotient(leftover, terms) * rows.at_stake],
    )
    # A contradiction within the residual's floors, such as 0 <= -1e-17, is rounding in the data.
    # And a column's floor must not hide a leftover that a variable in small units could use.
    constants = precision(eq.dtype)
    margin = -value - constants.tolerance * floor - constants.ceiling * hidden
    return (negative == 0) & _outweighs(margin, size, defect)


@jax.jit
def proves_unbounded(qp: QP, certificate: Certificate) -> jax.Array:
    """Whether the objective falls along a ray that no constraint blocks.

    The problem is then unbounded if it has a feasible point, which this does not check. The
    check has no floors, so entries that should be zero must be: see `ray_certificate`.
    """
    ray, general = certificate.direction, qp.general()
    rows = times(general.matrix, ray)
    approach = quotient(general.excess(rows.value), rows.terms) * jnp.isfinite(general.side)
    defects = [approach, _is_blocked(qp, ray)]
    upturn = jnp.zeros_like(ray)
    if not qp.linear:
        bend = times(qp.P, ray)
        defects.append(quotient(jnp.abs(bend.value), bend.terms))
        upturn = ray * bend.value - ROUNDINGS * epsilon(ray) * jnp.abs(ray) * bend.terms
    slope, size, curvature, defect = fold([qp.q * ray, jnp.abs(qp.q * ray), upturn], [defects])
    return (curvature <= 0) & _outweighs(-slope, size, defect)


def ray_certificate(qp: QP, ray: jax.Array, units: jax.Array | float = 1.0) -> Certificate:
    """The direction `ray·units` with a largest entry of one, cleared of the rounding in `ray`."""
    longest, length = fold(maxima=[jnp.abs(ray), jnp.abs(ray * units)])
    is_noise = (jnp.abs(ray) <= _largest_defect(ray) * longest) | _is_blocked(qp, ray)
    direction = jnp.where(is_noise, 0, quotient(ray * units, length))
    return no_certificate(qp)._replace(direction=together(direction))


def without_noise(weights: jax.Array) -> jax.Array:
    """Weights of well-scaled rows, with zero for those that are only rounding."""
    sizes = jnp.abs(weights)
    (heaviest,) = fold(maxima=[sizes])
    return jnp.where(sizes > _largest_defect(weights) / 10 * heaviest, weights, 0)


def _is_blocked(qp: QP, ray: jax.Array) -> jax.Array:
    return (ray != 0) & jnp.isfinite(jnp.where(ray > 0, qp.ub, qp.lb))


class _RowSum(NamedTuple):
    """Weighted rows of `G` and `A`, added up. Each field has an entry for each column.

    Attributes:
        total: The sum.
        terms: The size of its terms.
        noise: The floor for `terms`, as each weight can hold rounding from the heaviest.
        at_stake: The size of the weighted right sides of the rows that have a term there.
    """

    total: jax.Array
    terms: jax.Array
    noise: jax.Array
    at_stake: jax.Array


def _add_rows(general: General, weights: jax.Array) -> _RowSum:
    matrix, norms = general.matrix, row_norms(general.matrix)
    terms, shares = weights[:, None] * matrix, quotient(weights != 0, norms)[:, None] * matrix
    at_stake = jnp.abs(weights * finite_part(general.side))[:, None] * (matrix != 0)
    heft = jnp.broadcast_to(jnp.abs(weights * norms)[:, None], matrix.shape)
    *sums, heaviest = fold([terms, jnp.abs(terms), jnp.abs(shares), at_stake], [heft])
    rows = _RowSum(*sums)
    return rows._replace(noise=precision(weights.dtype).floor * heaviest * rows.noise)


def _largest_defect(like: jax.Array) -> float:
    return max(precision(like.dtype).tolerance / 10, 4 * ROUNDINGS * epsilon(like))


def _outweighs(margin: jax.Array, size: jax.Array, defect: jax.Array) -> jax.Array:
    doubt = precision(margin.dtype).ceiling * (defect + ROUNDINGS * epsilon(margin) / 2)
    return (defect <= _largest_defect(margin)) & (margin > doubt * size)
