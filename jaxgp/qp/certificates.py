"""The checks behind `INFEASIBLE` and `UNBOUNDED`. `docs/qp-residual.md` defines them.

A certificate has sums that must vanish and one that must be negative. It passes when the first
are tiny beside their own terms, and the last is negative by far more than that defect.
"""

import jax
import jax.numpy as jnp

from jaxgp.core.linalg import epsilon, largest
from jaxgp.core.solution import Certificate
from jaxgp.qp.problem import QP
from jaxgp.qp.residual import ROUNDINGS, extent, noise_floor, precision, quotient


def no_certificate(qp: QP) -> Certificate:
    """The certificate that proves nothing."""
    return Certificate(*map(jnp.zeros_like, (qp.h, qp.b, qp.q, qp.q)))


def farkas_certificate(qp: QP, ineq: jax.Array, eq: jax.Array) -> Certificate:
    """Complete weights of the rows with the weights of the bounds that cancel them best."""
    ineq = jnp.where(jnp.isfinite(qp.h), jnp.maximum(ineq, 0), 0)
    bounds = -(ineq @ qp.G + eq @ qp.A)
    # Rounding times a distant bound would swamp the contradiction.
    is_noise = jnp.abs(bounds) <= ROUNDINGS * epsilon(eq) * _column_terms(qp, ineq, eq)
    is_open = jnp.isinf(jnp.where(bounds > 0, qp.ub, qp.lb))
    return Certificate(ineq, eq, jnp.where(is_noise | is_open, 0, bounds), jnp.zeros_like(qp.q))


def proves_infeasible(qp: QP, certificate: Certificate) -> jax.Array:
    """Whether the weights add the constraints up to `0 <= a negative number`."""
    ineq, eq, bounds, _ = certificate
    weights = jnp.concatenate([ineq, eq, bounds])
    sides = jnp.concatenate([qp.h, qp.b, jnp.where(bounds > 0, qp.ub, qp.lb)])
    products = weights * jnp.where(weights == 0, 0, sides)
    terms = _column_terms(qp, ineq, eq) + jnp.abs(bounds)
    defect = largest(quotient(ineq @ qp.G + eq @ qp.A + bounds, terms))

    # A contradiction within the residual's floors, such as 0 <= -1e-17, is rounding in the data.
    sizes = extent(qp, jnp.zeros_like(qp.q))
    reach = jnp.concatenate([sizes.ineq, sizes.eq, jnp.full_like(bounds, sizes.x)])
    excused = precision(eq.dtype).tolerance * (jnp.abs(weights) @ noise_floor(reach))
    return jnp.all(ineq >= 0) & _outweighs(-products.sum() - excused, products, defect)


def proves_unbounded(qp: QP, certificate: Certificate) -> jax.Array:
    """Whether the objective falls along a ray that no constraint blocks.

    The problem is then unbounded if it has a feasible point, which this does not check.
    """
    ray = certificate.direction
    ray = jnp.where(jnp.isfinite(jnp.where(ray > 0, qp.ub, qp.lb)), 0, ray)
    # Entries that should be zero hold rounding, but a small entry can also be a small unit.
    noise = _largest_defect(ray) * largest(ray)
    candidates = jnp.stack([ray, jnp.where(jnp.abs(ray) <= noise, 0, ray)])
    is_close = largest(ray - certificate.direction) <= noise
    return is_close & jax.vmap(lambda ray: _is_descent_ray(qp, ray))(candidates).any()


def _is_descent_ray(qp: QP, ray: jax.Array) -> jax.Array:
    relative = lambda matrix: quotient(matrix @ ray, jnp.abs(matrix * ray).sum(1))
    defects = [jnp.maximum(relative(qp.G), 0) * jnp.isfinite(qp.h), relative(qp.A)]
    is_flat = jnp.bool_(True)
    if not qp.linear:
        defects.append(relative(qp.P))
        terms = jnp.abs(ray) @ jnp.abs(qp.P * ray).sum(1)
        is_flat = ray @ (qp.P @ ray) <= ROUNDINGS * epsilon(ray) * terms
    return is_flat & _outweighs(-(qp.q @ ray), qp.q * ray, largest(jnp.concatenate(defects)))


def _column_terms(qp: QP, ineq: jax.Array, eq: jax.Array) -> jax.Array:
    """The size of each column's terms, when every weight holds rounding from the largest."""
    blocks = [jnp.abs(qp.G), jnp.abs(qp.A)]
    norms = [blocks[0].sum(1) * jnp.isfinite(qp.h), blocks[1].sum(1)]
    heaviest = jnp.maximum(largest(ineq * norms[0]), largest(eq * norms[1]))
    noise = precision(eq.dtype).floor * heaviest
    ineq, eq = (
        jnp.where(weights == 0, 0, jnp.abs(weights) + quotient(noise, norm))
        for weights, norm in zip((ineq, eq), norms, strict=True)
    )
    return ineq @ blocks[0] + eq @ blocks[1]


def _largest_defect(like: jax.Array) -> float:
    return max(precision(like.dtype).tolerance / 10, 4 * ROUNDINGS * epsilon(like))


def _outweighs(margin: jax.Array, products: jax.Array, defect: jax.Array) -> jax.Array:
    doubt = precision(margin.dtype).ceiling * (defect + ROUNDINGS * epsilon(margin) / 2)
    return (defect <= _largest_defect(margin)) & (margin > doubt * jnp.abs(products).sum())
