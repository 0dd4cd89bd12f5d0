"""The checks behind `INFEASIBLE` and `UNBOUNDED`. `docs/qp-residual.md` defines them.

A certificate has sums that must vanish and one that must be negative. It passes when the first
are tiny beside their own terms, and the last is negative by far more than that defect.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.linalg import epsilon, largest
from jaxgp.core.module import PyTree, select
from jaxgp.core.reductions import fold, times
from jaxgp.core.solution import Certificate
from jaxgp.qp.problem import QP
from jaxgp.qp.residual import (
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


def no_certificate(qp: QP) -> Certificate:
    """The certificate that proves nothing."""
    return Certificate(*map(jnp.zeros_like, (qp.h, qp.b, qp.q, qp.q)))


def farkas_certificate(qp: QP, ineq: jax.Array, eq: jax.Array) -> Certificate:
    """Complete weights of the rows with the weights of the bounds that cancel them best.

    A row of zeros that fails is a proof by itself, and takes the place of the given weights.
    """
    failing = [
        (norms == 0) & (need > excused_by_rounding(need))
        for norms, need in zip(_norms(qp), (-qp.h, jnp.abs(qp.b)), strict=True)
    ]
    (is_trivial,) = fold(maxima=[[rows.astype(eq.dtype) for rows in failing]])
    ineq, eq = select(is_trivial > 0, (failing[0], -jnp.sign(qp.b) * failing[1]), (ineq, eq))
    ineq, zero = jnp.where(jnp.isfinite(qp.h), jnp.maximum(ineq, 0), 0), jnp.zeros_like(qp.q)
    if not qp.bounded:
        return Certificate(ineq, eq, zero, zero)
    total, terms, noise, _ = _add_rows(qp, ineq, eq)
    # Rounding times a distant bound would swamp the contradiction.
    is_noise = jnp.abs(total) <= ROUNDINGS * epsilon(eq) * (terms + noise)
    is_open = jnp.isinf(jnp.where(total < 0, qp.ub, qp.lb))
    return Certificate(ineq, eq, jnp.where(is_noise | is_open, 0, -total), zero)


def proves_infeasible(qp: QP, certificate: Certificate) -> jax.Array:
    """Whether the weights add the constraints up to `0 <= a negative number`."""
    ineq, eq, bounds, _ = certificate
    rows, norms = _add_rows(qp, ineq, eq), _norms(qp)
    weights, sides = (ineq, eq, bounds), (qp.h, qp.b, jnp.where(bounds > 0, qp.ub, qp.lb))
    products = [w * jnp.where(w == 0, 0, side) for w, side in zip(weights, sides, strict=True)]
    leftover, terms = jnp.abs(rows.total + bounds), rows.terms + jnp.abs(bounds)
    (farthest,) = fold(maxima=[distances(qp, *norms)])
    length = typical_length(jnp.zeros_like(farthest), farthest)
    floors = [*(row_floor(norm, length) for norm in norms), noise_floor(length)]
    value, size, floor, defect, hidden, negative = fold(
        [
            products,
            [jnp.abs(product) for product in products],
            [jnp.abs(w) * floor for w, floor in zip(weights, floors, strict=True)],
        ],
        [quotient(leftover, terms + rows.noise), quotient(leftover, terms) * rows.at_stake, -ineq],
    )
    # A contradiction within the residual's floors, such as 0 <= -1e-17, is rounding in the data.
    # And a column's floor must not hide a leftover that a variable in small units could use.
    constants = precision(eq.dtype)
    margin = -value - constants.tolerance * floor - constants.ceiling * hidden
    return (negative == 0) & _outweighs(margin, size, defect)


def proves_unbounded(qp: QP, certificate: Certificate) -> jax.Array:
    """Whether the objective falls along a ray that no constraint blocks.

    The problem is then unbounded if it has a feasible point, which this does not check. The
    check has no floors, so entries that should be zero must be: see `ray_certificate`.
    """
    ray = certificate.direction
    ineq, eq = times(qp.G, ray), times(qp.A, ray)
    defects = [
        quotient(ineq.value, ineq.terms) * jnp.isfinite(qp.h),
        quotient(jnp.abs(eq.value), eq.terms),
        _is_blocked(qp, ray),
    ]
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
    return no_certificate(qp)._replace(direction=direction)


def without_noise(weights: jax.Array) -> jax.Array:
    """Weights of well-scaled rows, with zero for those that are only rounding."""
    sizes = jnp.abs(weights)
    return jnp.where(sizes > _largest_defect(weights) / 10 * largest(sizes), weights, 0)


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


def _add_rows(qp: QP, ineq: jax.Array, eq: jax.Array) -> _RowSum:
    norms = _norms(qp)
    (heaviest,) = fold(maxima=[[jnp.abs(ineq * norms[0]), jnp.abs(eq * norms[1])]])

    def add(matrix: jax.Array, side: jax.Array, weights: jax.Array, norm: jax.Array) -> PyTree:
        terms, shares = weights[:, None] * matrix, quotient(weights != 0, norm)[:, None] * matrix
        at_stake = jnp.abs(weights * finite_part(side))[:, None] * (matrix != 0)
        return fold([terms, jnp.abs(terms), jnp.abs(shares), at_stake])

    rows = _RowSum(*map(jnp.add, add(qp.G, qp.h, ineq, norms[0]), add(qp.A, qp.b, eq, norms[1])))
    return rows._replace(noise=precision(eq.dtype).floor * heaviest * rows.noise)


def _norms(qp: QP) -> list[jax.Array]:
    return [times(matrix, qp.q).norms for matrix in (qp.G, qp.A)]


def _largest_defect(like: jax.Array) -> float:
    return max(precision(like.dtype).tolerance / 10, 4 * ROUNDINGS * epsilon(like))


def _outweighs(margin: jax.Array, size: jax.Array, defect: jax.Array) -> jax.Array:
    doubt = precision(margin.dtype).ceiling * (defect + ROUNDINGS * epsilon(margin) / 2)
    return (defect <= _largest_defect(margin)) & (margin > doubt * size)
