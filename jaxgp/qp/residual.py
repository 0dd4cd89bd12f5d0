"""The optimality residual of a QP, which decides `SUCCESS`. `docs/qp-residual.md` defines it.

Each error is divided by the size of the terms that it is summed from, so the units of the
objective, a row or a variable cancel. Where all of those terms should be zero, only rounding is
left, so each divisor also has a small floor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxgp.core.linalg import epsilon, largest
from jaxgp.qp.problem import QP, Point


class Precision(NamedTuple):
    """The constants of the checks for one dtype.

    Attributes:
        tolerance: The default bound on the residual.
        floor: The share of a whole vector's size that counts toward each entry's divisor.
        ceiling: The most that a floor can be, so that one huge unit cannot excuse every error.
        leverage: How far beyond the gradient's size multipliers that cancel still count.
    """

    tolerance: float
    floor: float
    ceiling: float
    leverage: float


_DOUBLE = Precision(tolerance=1e-9, floor=1e-4, ceiling=1e2, leverage=1e3)
_SINGLE = Precision(tolerance=1e-5, floor=1e-1, ceiling=1e1, leverage=1e2)
# A computed sum is trusted to this many epsilons of the size of its terms.
ROUNDINGS = 8


def precision(dtype: DTypeLike) -> Precision:
    """The constants for float64 or float32."""
    return _DOUBLE if jnp.dtype(dtype).itemsize == 8 else _SINGLE


def default_tolerance(dtype: DTypeLike) -> float:
    """The bound on the residual when the user gives none."""
    return precision(dtype).tolerance


def finite_part(array: jax.Array) -> jax.Array:
    """The array with zero in place of each infinity."""
    return jnp.where(jnp.isinf(array), 0, array)


def quotient(error: jax.Array, size: jax.Array) -> jax.Array:
    """`error / size`, with a zero size read as one."""
    return error / jnp.where(size == 0, 1, size)


def noise_floor(reach: jax.Array) -> jax.Array:
    """The floor of a divisor, for a sum that rounding in a vector of size `reach` can touch."""
    constants = precision(reach.dtype)
    return jnp.minimum(constants.floor * reach, constants.ceiling)


class Extent(NamedTuple):
    """The sizes that the floors are made from.

    Attributes:
        constraints: The distance from the origin to the farthest constraint.
        x: The size of the point. If it is tiny, that of the data stands in, up to one.
        ineq: The most that a point of that size can put into each row; one for a row of zeros.
        eq: The same for the equalities.
    """

    constraints: jax.Array
    x: jax.Array
    ineq: jax.Array
    eq: jax.Array


def extent(qp: QP, x: jax.Array) -> Extent:
    """Measure a problem around the point `x`."""
    norms = jnp.abs(qp.G).sum(1), jnp.abs(qp.A).sum(1)
    distances = [
        jnp.where(norm > 0, quotient(finite_part(side), norm), 0)
        for side, norm in zip((qp.h, qp.b), norms, strict=True)
    ]
    if qp.bounded:
        distances += [finite_part(qp.lb), finite_part(qp.ub)]
    data = constraints = largest(jnp.concatenate(distances))
    if not qp.linear:
        data = jnp.maximum(data, quotient(largest(qp.q), largest(jnp.diagonal(qp.P))))
    size = jnp.maximum(largest(x), jnp.where(data > 0, jnp.minimum(data, 1), 1))
    return Extent(constraints, size, *(jnp.where(norm > 0, norm * size, 1) for norm in norms))


def violation(qp: QP, x: jax.Array) -> jax.Array:
    """The largest relative violation of a constraint: the primal part of the residual."""
    worst = _primal_error(qp, x, qp.G @ x - qp.h, qp.A @ x - qp.b, extent(qp, x))
    return jnp.where(jnp.isfinite(largest(x)), worst, jnp.inf)


def kkt_residual(qp: QP, point: Point) -> jax.Array:
    """The largest of the relative violation, stationarity error and duality gap.

    A multiplier of the wrong sign, or of an infinite bound, counts as zero. A point that is not
    finite gets NaN or infinity.
    """
    x, constants = point.x, precision(qp.q.dtype)
    size, sizes = jnp.abs(x), extent(qp, x)
    excess, mismatch = qp.G @ x - qp.h, qp.A @ x - qp.b
    ineq = jnp.maximum(point.ineq, 0) * jnp.isfinite(qp.h)
    force = ineq @ qp.G + point.eq @ qp.A
    force_terms = _weigh(qp.G, ineq[:, None], 0) + _weigh(qp.A, point.eq[:, None], 0)
    gap = ineq @ jnp.abs(finite_part(excess)) + jnp.abs(point.eq @ mismatch)
    if qp.bounded:
        side = jnp.where(point.bounds > 0, qp.ub, qp.lb)
        bounds = point.bounds * jnp.isfinite(side)
        force, force_terms = force + bounds, force_terms + jnp.abs(bounds)
        gap += jnp.abs(bounds) @ jnp.abs(finite_part(x - side))

    zero = jnp.zeros_like(x)
    slope, slope_terms, curvature = (
        (zero, zero, zero) if qp.linear else (qp.P @ x, _weigh(qp.P, x, 1), jnp.diagonal(qp.P))
    )
    stationarity = slope + qp.q + force
    gradient_terms = slope_terms + jnp.abs(qp.q)
    gradient_size = largest(gradient_terms)
    gradient_size = jnp.where(gradient_size + largest(curvature) == 0, 1, gradient_size)
    terms = gradient_terms + jnp.minimum(force_terms, constants.leverage * gradient_size)
    reach = jnp.maximum(largest(terms), gradient_size) + curvature * sizes.x
    dual_error = largest(quotient(stationarity, terms + noise_floor(reach)))

    value_size = jnp.abs(x @ slope) + jnp.abs(qp.q) @ size
    rounding = ROUNDINGS * epsilon(x)
    gap_size = value_size + noise_floor(reach.sum() * sizes.x)
    gap_size += rounding / constants.tolerance * (size @ (gradient_terms + force_terms))
    gap_error = quotient(gap + jnp.abs(x @ stationarity), gap_size)

    primal_error = _primal_error(qp, x, excess, mismatch, sizes)
    worst = jnp.maximum(primal_error, jnp.maximum(dual_error, gap_error))
    if not qp.linear:
        # Far along a null vector of P, rounding in Px can balance q and pass for a minimum.
        descent = -(qp.q @ x)
        is_lost = (descent > 0) & (jnp.abs(x @ slope) + descent < rounding * (size @ slope_terms))
        worst += is_lost & (largest(x) > constants.leverage * sizes.constraints)
    # A sum carries a NaN on every backend, which a maximum need not.
    return jnp.where(jnp.isfinite(gap + stationarity.sum() + gap_size), worst, jnp.inf)


def _weigh(matrix: jax.Array, weights: jax.Array, axis: int) -> jax.Array:
    return jnp.abs(matrix * weights).sum(axis)


def _primal_error(
    qp: QP, x: jax.Array, excess: jax.Array, mismatch: jax.Array, sizes: Extent
) -> jax.Array:
    errors = [
        jnp.maximum(excess, 0) / (_weigh(qp.G, x, 1) + jnp.abs(qp.h) + noise_floor(sizes.ineq)),
        mismatch / (_weigh(qp.A, x, 1) + jnp.abs(qp.b) + noise_floor(sizes.eq)),
    ]
    if qp.bounded:
        nearest = jnp.clip(x, qp.lb, qp.ub)
        errors.append((x - nearest) / (jnp.abs(x) + jnp.abs(nearest) + noise_floor(sizes.x)))
    return largest(jnp.concatenate(errors))
