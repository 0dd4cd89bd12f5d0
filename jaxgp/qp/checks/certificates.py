"""The checks behind `INFEASIBLE` and `UNBOUNDED`. `docs/qp-residual.md` defines them.

A certificate has sums that must vanish and one that must be negative. It passes when the first
are tiny beside their own terms, and the last is negative by far more than that defect.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.constraints.rows import Rows
from jaxgp.constraints.within import Within
from jaxgp.core.arrays import cut, epsilon, finite_part, largest, quotient
from jaxgp.core.solution import Certificate
from jaxgp.core.status import Status, first_status
from jaxgp.linalg import matrices
from jaxgp.linalg.matrices import times
from jaxgp.linalg.reductions import fold
from jaxgp.qp.checks.residual import (
    ROUNDINGS,
    distances,
    excused_by_rounding,
    noise_floor,
    outside_dual_cones,
    precision,
    row_floor,
    typical_length,
    violation,
)
from jaxgp.qp.problem import QP


class Proof(NamedTuple):
    """A certificate with the status that it proves, or `RUNNING`. A ray also needs a point."""

    certificate: Certificate
    status: jax.Array
    has_ray: jax.Array


@jax.jit
def check_certificate(qp: QP, x: jax.Array, claim: Certificate, tol: jax.Array) -> Proof:
    """Complete a candidate and check both of its parts. `x` is the point that goes with its ray."""
    cut_out, ineq = _with_half_spaces(qp, x, claim) if qp.within else (qp, claim.ineq)
    claim = farkas_certificate(cut_out, ineq, claim.eq)._replace(direction=claim.direction)
    has_ray = proves_unbounded(qp, claim)
    status = first_status(
        (proves_infeasible(cut_out, claim), Status.INFEASIBLE),
        (has_ray & (violation(qp, x) <= tol), Status.UNBOUNDED),
    )
    return Proof(claim, status, has_ray)


def _with_half_spaces(qp: QP, x: jax.Array, claim: Certificate) -> tuple[QP, jax.Array]:
    """Weights near those claimed, and the `h` with which they give a half-space around each set."""
    sets = qp.within.replace(start=qp.within.start - len(qp.b))
    weights, limits = sets.support(claim.ineq, qp.h, qp.h, far=True)
    return qp.replace(h=limits), weights


def candidate(qp: QP, weights: jax.Array, ray: jax.Array, units: jax.Array) -> Certificate:
    """Weights of the `rows`, and `ray·units` at a length of one, cleared of the rounding in it."""
    longest, length = largest(ray), largest(ray * units)
    is_noise = (jnp.abs(ray) <= _largest_defect(ray) * longest) | _is_blocked(qp, ray)
    direction = jnp.where(is_noise, 0, quotient(ray * units, length))
    _, ineq, eq, _ = qp.unstack(ray, weights)
    return Certificate(ineq, eq, jnp.zeros_like(ray), direction)


def no_certificate(qp: QP) -> Certificate:
    """The certificate that proves nothing."""
    return Certificate(*map(jnp.zeros_like, (qp.h, qp.b, qp.q, qp.q)))


@jax.jit
def farkas_certificate(qp: QP, ineq: jax.Array, eq: jax.Array) -> Certificate:
    """Complete weights of the rows with the weights of the bounds that cancel them best.

    A row of zeros that fails is a proof by itself, and takes the place of the given weights.
    """
    general, zero = qp.general(), jnp.zeros_like(qp.q)
    needs = _outside_sets(qp, jnp.abs(general.replace(within=Within()).excess(0)))
    failing = (matrices.norms(general.matrix) == 0) & (needs > excused_by_rounding(needs))
    weights = jnp.where(failing.any(), -jnp.sign(general.upper) * failing, qp.weights(eq, ineq))
    # The terms of so faint a weight could underflow, and seem to cancel.
    is_faint = jnp.abs(weights) < float(jnp.finfo(weights.dtype).tiny) ** 0.5
    eq, ineq = cut(jnp.where(is_faint, 0, weights), len(eq))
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
    rows, norms = _add_rows(general, weights), matrices.norms(general.matrix)
    sides = (weights, general.upper), (bounds, jnp.where(bounds > 0, qp.ub, qp.lb))
    products = [weight * jnp.where(weight == 0, 0, side) for weight, side in sides]
    leftover, terms = jnp.abs(rows.total + bounds), rows.terms + jnp.abs(bounds)
    farthest, negative = fold(
        maxima=[distances(qp, norms), _outside_sets(qp, -weights * ~general.is_equality)]
    )
    length = typical_length(jnp.zeros_like(farthest), farthest)
    floors = [jnp.abs(weights) * row_floor(norms, length), jnp.abs(bounds) * noise_floor(length)]
    value, size, floor, defect, hidden = fold(
        [products, [jnp.abs(product) for product in products], floors],
        [quotient(leftover, terms + rows.noise), quotient(leftover, terms) * rows.at_stake],
    )
    if qp.within.has_cones:
        outside = outside_dual_cones(general, weights, terms, general.upper, size)
        defect = jnp.maximum(defect, jnp.concatenate(outside).max(initial=0))
    # A contradiction within the residual's floors, such as 0 <= -1e-17, is rounding in the data.
    # And a column's floor must not hide a leftover that a variable in small units could use.
    constants = precision(eq.dtype)
    margin = -value - constants.tolerance * floor - constants.ceiling * hidden
    return (negative == 0) & _outweighs(margin, size, defect)


@jax.jit
def proves_unbounded(qp: QP, certificate: Certificate) -> jax.Array:
    """Whether the objective falls along a ray that no constraint blocks.

    The problem is then unbounded if it has a feasible point, which this does not check. The
    check has no floors, so entries that should be zero must be: see `candidate`.
    """
    ray, general = certificate.direction, qp.general()
    rows = times(general.matrix, ray)
    rise = jnp.where(general.is_equality, jnp.abs(rows.value), rows.value)
    approach = quotient(rise, rows.terms) * jnp.isfinite(general.upper)
    missed = qp.within.each(
        lambda member, *own: member.ray_violation(*own), -rows.value, rows.terms
    )
    defects = [_outside_sets(qp, approach), _is_blocked(qp, ray)]
    defects += [jnp.where(jnp.isnan(each), 1, each) for each in missed]
    upturn = jnp.zeros_like(ray)
    if not qp.linear:
        product = times(qp.P, ray)
        defects.append(quotient(jnp.abs(product.value), product.terms))
        upturn = ray * product.value - ROUNDINGS * epsilon(ray) * jnp.abs(ray) * product.terms
    slope, size, curvature, defect = fold([qp.q * ray, jnp.abs(qp.q * ray), upturn], [defects])
    return (curvature <= 0) & _outweighs(-slope, size, defect)


def without_noise(weights: jax.Array) -> jax.Array:
    """Weights of well-scaled rows, with zero for those that are only rounding."""
    return jnp.where(abs(weights) > _largest_defect(weights) / 10 * largest(weights), weights, 0)


def _outside_sets(qp: QP, values: jax.Array) -> jax.Array:
    return jnp.where(qp.within.mask(len(values)), 0, values) if qp.within else values


def _is_blocked(qp: QP, ray: jax.Array) -> jax.Array:
    return (ray != 0) & jnp.isfinite(jnp.where(ray > 0, qp.ub, qp.lb))


class _RowSum(NamedTuple):
    """Weighted rows of `G` and `A`, added up. Each field has an entry for each column.

    Attributes:
        total: The sum.
        terms: The size of its terms.
        noise: The floor for `terms`, as each weight can hold rounding from the heaviest. There is
            none beside cones, where a side far smaller than the others can decide the problem.
        at_stake: The size of the weighted right sides of the rows that have a term there.
    """

    total: jax.Array
    terms: jax.Array
    noise: jax.Array
    at_stake: jax.Array


def _add_rows(general: Rows, weights: jax.Array) -> _RowSum:
    norms = matrices.norms(general.matrix)
    total, terms, shares = matrices.combine(general.matrix, weights, norms)
    heaviest = largest(weights * norms)
    at_stake = matrices.touching(general.matrix, weights * finite_part(general.upper))
    floor = 0 if general.within.has_cones else precision(weights.dtype).floor
    return _RowSum(total, terms, floor * heaviest * shares, at_stake)


def _largest_defect(like: jax.Array) -> float:
    return max(precision(like.dtype).tolerance / 10, 4 * ROUNDINGS * epsilon(like))


def _outweighs(margin: jax.Array, size: jax.Array, defect: jax.Array) -> jax.Array:
    doubt = precision(margin.dtype).ceiling * (defect + ROUNDINGS * epsilon(margin) / 2)
    return (defect <= _largest_defect(margin)) & (margin > doubt * size)
