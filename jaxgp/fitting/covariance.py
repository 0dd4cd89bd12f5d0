"""The error bars of a fit: `variance·(J'J)⁻¹` on the face where the fit ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import diagonal, epsilon, largest, quotient
from jaxgp.fitting.gauss_newton import has_dense_jacobian, linearized
from jaxgp.fitting.sparse_jacobian import Factorable
from jaxgp.fitting.tangents import dimension, free_entries, tangent_projector
from jaxgp.linalg import matrices
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.linalg.pseudoinverse import pseudoinverse
from jaxgp.smooth.face import Face
from jaxgp.smooth.problem import Problem

# Past this many variables, the decomposition would take far longer than the fit.
LARGEST_COVARIANCE = 2000


class ErrorBars(NamedTuple):
    """The fields of a `Fit`, on the flat point. A large fit lacks the covariance, or both."""

    variance: jax.Array | None
    covariance: jax.Array | None
    standard_errors: jax.Array | None


def error_bars(problem: Problem, x: jax.Array, face: Face) -> ErrorBars:
    """The error bars at `x`, with the loss's curvature as weights, as in SciPy's `curve_fit`."""
    objective, eps = problem.objective, epsilon(x)
    if not has_dense_jacobian(problem, LARGEST_COVARIANCE):
        if objective.pattern and problem.is_separable and not face.rows.size:
            return _by_sparse_factor(*lax.stop_gradient((problem, x)), face)
        freedom = _freedom_by_products(*lax.stop_gradient((problem, x)), face)
        value = objective.total(objective.residuals(problem.varying(x)))
        return ErrorBars(_variance(value, freedom), None, None)
    residuals, columns = linearized(problem, x)
    count = _measurements(residuals, columns.any(axis=0))
    columns *= objective.weights(residuals, eps)

    basis, jacobian, inverse = _on_face(problem, x, face, columns)
    seen = lax.stop_gradient(inverse @ jacobian)
    if objective.loss == "linear" and not problem.penalty:
        # Where the residuals are nearly rounding, so is what one more step would remove from them.
        step = inverse @ residuals
        is_last_digits = largest(basis @ step) <= eps**0.5 * largest(x)
        residuals -= lax.stop_gradient(jnp.where(is_last_digits, jacobian @ step, 0))
    variance = _variance(objective.total(residuals), count - jnp.round(jnp.trace(seen)))
    is_unknown = largest(basis - basis @ seen, axis=1) > eps**0.25 * largest(basis, axis=1)
    is_unknown |= jnp.isinf(variance) & basis.any(axis=1)

    spread = basis @ inverse
    covariance = jnp.where(jnp.isinf(variance), 0, variance) * (spread @ spread.T)
    return with_unknown(variance, covariance, is_unknown)


def with_unknown(
    variance: jax.Array | None, covariance: jax.Array, is_unknown: jax.Array
) -> ErrorBars:
    """The error bars, with infinity for the parameters that the data do not determine."""
    squares = diagonal(covariance)
    errors = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    covariance = jnp.where(is_unknown[:, None] & is_unknown, jnp.inf, covariance)
    return ErrorBars(variance, covariance, jnp.where(is_unknown, jnp.inf, errors))


def _on_face(
    problem: Problem, x: jax.Array, face: Face, columns: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Columns that span the face, the Jacobian along them, and its pseudoinverse."""
    # With all columns of one size, units do not decide the rank.
    sizes = lax.stop_gradient(largest(columns, axis=1))
    units = quotient(jnp.ones_like(sizes), problem.pool(jnp.where(jnp.isfinite(sizes), sizes, 0)))
    if problem.is_separable and not face.rows.size:
        is_free = free_entries(problem, x, face)
        jacobian = jnp.where(is_free, columns.T, 0) * units
        return jnp.diag(jnp.where(is_free, units, 0)), jacobian, pseudoinverse(jacobian)
    projector = tangent_projector(problem, x, face, units)
    basis = units[:, None] * projector
    jacobian = jnp.where(basis.any(axis=1), columns.T, 0) @ basis
    # Across the face the Jacobian is only rounding, which these rows keep from passing for rank.
    stacked = jnp.vstack([jacobian, jnp.eye(x.size, dtype=x.dtype) - projector])
    return basis, jacobian, pseudoinverse(stacked)[:, : len(jacobian)]


def _by_sparse_factor(problem: Problem, x: jax.Array, face: Face) -> ErrorBars:
    model = Factorable(problem, x, epsilon(x))
    spreads, rank = model.spreads(free_entries(problem, x, face))
    count = _measurements(model.residuals, matrices.largest(model.jacobian, 1) > 0)
    variance = _variance(problem.objective.total(model.residuals), count - rank)
    errors = jnp.where(spreads > 0, jnp.sqrt(variance * spreads), 0)
    return ErrorBars(variance, None, jnp.where(jnp.isinf(spreads), jnp.inf, errors))


def _freedom_by_products(problem: Problem, x: jax.Array, face: Face) -> jax.Array:
    """The degrees of freedom, taking the data to determine each parameter that has an effect."""
    function, x = problem.objective.residuals, problem.varying(x)
    residuals, forward = problem.linearize(function, x)
    probe = lambda like: problem.varying(pattern(like, jnp.int32(0)))
    has_effect = jax.vjp(function, x)[1](probe(residuals))[0] != 0
    count = _measurements(residuals, forward(probe(x)) != 0)
    return count - dimension(problem, x, face, has_effect)


def _measurements(residuals: jax.Array, can_change: jax.Array) -> jax.Array:
    """A residual that is zero and stays so is padding, and does not count."""
    return jnp.sum((residuals != 0) | can_change, dtype=residuals.dtype)


def _variance(value: jax.Array, freedom: jax.Array) -> jax.Array:
    return jnp.where(freedom > 0, 2 * value / jnp.maximum(freedom, 1), jnp.inf)
