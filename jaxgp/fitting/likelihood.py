"""The error bars of a maximum-likelihood fit: the inverse Hessian on the face where it ended."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import diagonal, epsilon, largest, quotient
from jaxgp.core.solution import Solution
from jaxgp.fitting.covariance import LARGEST_COVARIANCE, ErrorBars, with_unknown
from jaxgp.fitting.tangents import free_entries, tangent_projector
from jaxgp.linalg.dense import eigh
from jaxgp.smooth.curvature.hessian import lagrangian_hessian
from jaxgp.smooth.face import Face
from jaxgp.smooth.problem import Problem

# An eigenvalue is zero within this many times the residual, or the rounding, of the largest.
NULL_EIGENVALUE = 16
# Each of Schulz's steps leaves an exact inverse as it is, and doubles the orders of its derivative.
SCHULZ_STEPS = 2


def error_bars(problem: Problem, x: jax.Array, face: Face, solution: Solution) -> ErrorBars:
    """Infinite for what the Hessian leaves open, and NaN if it curves down."""
    if problem.size > LARGEST_COVARIANCE:
        return ErrorBars(None, None, None)
    hessian, eps = _hessian(problem, x, face, solution), epsilon(x)
    sizes = problem.pool(jnp.sqrt(jnp.abs(diagonal(lax.stop_gradient(hessian)))))
    units = quotient(jnp.ones_like(x), jnp.where(jnp.isfinite(sizes), sizes, 0))
    if problem.is_separable and not face.rows.size:
        projector = jnp.diag(free_entries(problem, x, face).astype(x.dtype))
    else:
        projector = tangent_projector(problem, x, face, units)
    basis = units[:, None] * projector
    is_free = basis.any(axis=1)
    reduced = basis.T @ jnp.where(is_free[:, None] & is_free, hessian, 0) @ basis
    reduced += jnp.eye(x.size, dtype=x.dtype) - projector

    values, vectors = eigh(jnp.nan_to_num(lax.stop_gradient(reduced)))
    accuracy = eps if problem.has_hessian else eps**0.5
    noise = (
        NULL_EIGENVALUE * jnp.fmax(lax.stop_gradient(solution.residual), accuracy) * largest(values)
    )
    is_null = values <= noise
    inverse = (vectors * jnp.where(is_null, 0, 1 / values)) @ vectors.T
    for _ in range(SCHULZ_STEPS):
        inverse = 2 * inverse - inverse @ reduced @ inverse
    is_unknown = largest(basis @ (vectors * is_null), axis=1) > eps**0.25 * largest(basis, axis=1)
    is_minimum = (values >= -noise).all() & jnp.isfinite(reduced).all()
    bars = with_unknown(None, basis @ inverse @ basis.T, is_unknown)
    return jax.tree.map(lambda leaf: jnp.where(is_minimum, leaf, jnp.nan), bars)


def _hessian(problem: Problem, x: jax.Array, face: Face, solution: Solution) -> jax.Array:
    """That of the Lagrangian, so that the curvature of an active constraint counts."""
    ineq, eq = solution.multipliers[:2] if problem.by_rows else (x[:0], x[:0])
    if not problem.has_hessian:
        return lagrangian_hessian(problem, x, jnp.array(True), jnp.append(ineq, eq))
    hessian = jax.jacfwd(problem.lagrangian_gradient)(x, ineq, eq)
    if problem.is_separable:
        return hessian
    # With the derivative `D` of the projection, a curved set adds `(D⁺ - I)/step` along its face.
    slope = jax.jacfwd(problem.prox)(x - face.step * face.aligned(problem.gradient(x)), face.step)
    tangent = tangent_projector(problem, x, face, jnp.ones_like(x))
    bent = jnp.linalg.inv(slope + jnp.eye(x.size, dtype=x.dtype) - tangent)
    return hessian + tangent @ (bent - jnp.eye(x.size, dtype=x.dtype)) @ tangent / face.step
