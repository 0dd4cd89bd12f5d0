"""The checks behind `INFEASIBLE` and `UNBOUNDED`. `docs/qp-residual.md` defines them.

A certificate has sums that must vanish and one that must be negative. It passes when the first
are tiny beside their own terms, and the last is negative by far more than that defect.
"""

import jax
import jax.numpy as jnp

from jaxgp.core.linalg import epsilon, largest
from jaxgp.core.module import select
from jaxgp.core.solution import Certificate
from jaxgp.qp.problem import QP
from jaxgp.qp.reductions import combine_rows, fold, times
from jaxgp.qp.residual import (
    ROUNDINGS,
    distances,
    excused_by_rounding,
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
        (times(matrix, qp.q).norms == 0) & (need > excused_by_rounding(need))
        for matrix, need in ((qp.G, -qp.h), (qp.A, jnp.abs(qp.b)))
    ]
    (is_trivial,) = fold(maxima=[[rows.astype(eq.dtype) for rows in failing]])
    ineq, eq = select(is_trivial > 0, (failing[0], -jnp.sign(qp.b) * failing[1]), (ineq, eq))
    ineq, zero = jnp.where(jnp.isfinite(qp.h), jnp.maximum(ineq, 0), 0), jnp.zeros_like(qp.q)
    if not qp.bounded:
        return Certificate(ineq, eq, zero, zero)
    total, terms, _ = _add_rows(qp, ineq, eq)
    # Rounding times a distant bound would swamp the contradiction.
    is_noise = jnp.abs(total) <= ROUNDINGS * epsilon(eq) * terms
    is_open = jnp.isinf(jnp.where(total < 0, qp.ub, qp.lb))
    return Certificate(ineq, eq, jnp.where(is_noise | is_open, 0, -total), zero)


def proves_infeasible(qp: QP, certificate: Certificate) -> jax.Array:
    """Whether the weights add the constraints up to `0 <= a negative number`."""
    ineq, eq, bounds, _ = certificate
    total, terms, floors = _add_rows(qp, ineq, eq)
    weights, sides = (ineq, eq, bounds), (qp.h, qp.b, jnp.where(bounds > 0, qp.ub, qp.lb))
    products = [w * jnp.where(w == 0, 0, side) for w, side in zip(weights, sides, strict=True)]
    value, size, floor, defect, negative = fold(
        [
            products,
            [jnp.abs(product) for product in products],
            [jnp.abs(w) * floor for w, floor in zip(weights, floors, strict=True)],
        ],
        [quotient(jnp.abs(total + bounds), terms + jnp.abs(bounds)), -ineq],
    )
    # A contradiction within the residual's floors, such as 0 <= -1e-17, is rounding in the data.
    margin = -value - precision(eq.dtype).tolerance * floor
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


def _add_rows(
    qp: QP, ineq: jax.Array, eq: jax.Array
) -> tuple[jax.Array, jax.Array, list[jax.Array]]:
    """`G'·ineq + A'·eq`, the size of its terms, and the floors of the rows and the bounds."""
    norms = [times(matrix, qp.q).norms for matrix in (qp.G, qp.A)]
    heaviest, farthest = fold(
        maxima=[[jnp.abs(ineq * norms[0]), jnp.abs(eq * norms[1])], distances(qp, *norms)]
    )
    # Every weight that is not zero can hold rounding from the heaviest.
    noise = precision(eq.dtype).floor * heaviest
    size = lambda weights, norm: jnp.where(
        weights == 0, 0, jnp.abs(weights) + quotient(noise, norm)
    )
    total, terms = map(
        jnp.add,
        combine_rows(qp.G, ineq, size(ineq, norms[0])),
        combine_rows(qp.A, eq, size(eq, norms[1])),
    )
    length = typical_length(jnp.zeros_like(farthest), farthest)
    return total, terms, [*(row_floor(norm, length) for norm in norms), noise_floor(length)]


def _largest_defect(like: jax.Array) -> float:
    return max(precision(like.dtype).tolerance / 10, 4 * ROUNDINGS * epsilon(like))


def _outweighs(margin: jax.Array, size: jax.Array, defect: jax.Array) -> jax.Array:
    doubt = precision(margin.dtype).ceiling * (defect + ROUNDINGS * epsilon(margin) / 2)
    return (defect <= _largest_defect(margin)) & (margin > doubt * size)
