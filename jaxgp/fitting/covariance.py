"""The error bars of a fit: `variance·(J'J)⁻¹` on the face of the set where the fit ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import diagonal, epsilon, largest, quotient
from jaxgp.core.solution import Multipliers
from jaxgp.fitting.gauss_newton import has_dense_jacobian, linearized
from jaxgp.linalg.dense import eigh
from jaxgp.linalg.pseudoinverse import pseudoinverse
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.face import Face

# Past this many variables, the decomposition would take far longer than the fit.
LARGEST_COVARIANCE = 2000


class ErrorBars(NamedTuple):
    """The fields of a `Fit`, on the flat point. A fit that is too large has only a variance."""

    variance: jax.Array
    covariance: jax.Array | None
    standard_errors: jax.Array | None


def error_bars(problem: Problem, x: jax.Array, multipliers: Multipliers) -> ErrorBars:
    """The error bars at `x`, with the loss's curvature as weights, as in SciPy's `curve_fit`."""
    objective, eps = problem.objective, epsilon(x)
    if not has_dense_jacobian(problem, LARGEST_COVARIANCE):
        residuals = objective.residuals(problem.varying(x))
        return ErrorBars(_variance(objective.total(residuals), residuals.size - x.size), None, None)
    residuals, columns = linearized(problem, x)
    # A residual that is zero and stays so is padding, and no measurement.
    count = jnp.sum((residuals != 0) | columns.any(axis=0), dtype=x.dtype)
    columns *= objective.weights(residuals, eps)

    basis = _tangent_basis(problem, x, multipliers, _units(columns))
    jacobian = (basis.T @ jnp.where(basis.any(axis=1)[:, None], columns, 0)).T
    inverse = pseudoinverse(jacobian)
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
    squares = diagonal(covariance)
    errors = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    covariance = jnp.where(is_unknown[:, None] & is_unknown, jnp.inf, covariance)
    return ErrorBars(variance, covariance, jnp.where(is_unknown, jnp.inf, errors))


def _variance(value: jax.Array, freedom: jax.Array | int) -> jax.Array:
    return jnp.where(freedom > 0, 2 * value / jnp.maximum(freedom, 1), jnp.inf)


def _units(columns: jax.Array) -> jax.Array:
    """The factors that give all columns one size, so that units do not decide the rank."""
    sizes = lax.stop_gradient(largest(columns, axis=1))
    return quotient(jnp.ones_like(sizes), jnp.where(jnp.isfinite(sizes), sizes, 0))


def _tangent_basis(
    problem: Problem, x: jax.Array, multipliers: Multipliers, units: jax.Array
) -> jax.Array:
    """Columns that span the moves which keep the active constraints tight. Some are zero."""
    is_held = (problem.lb == problem.ub) | (multipliers.bounds != 0)
    if problem.by_rows:
        rows = jnp.vstack(problem.jacobians(x)) * jnp.where(is_held, 0, units)
        active = jnp.concatenate([multipliers.ineq > 0, jnp.ones_like(multipliers.eq, bool)])
        projector = Face.of(rows, active).projection * ~is_held
    elif problem.is_box:
        return jnp.diag(jnp.where(is_held, 0, units))
    elif problem.penalty:
        # After a tiny step, the proximal map's derivative is the projector onto the face.
        fixed, at = lax.stop_gradient((problem, x))
        gradient, sizes = fixed.gradient(at), fixed.pool(jnp.abs(at))
        step = epsilon(x) ** 0.5 * quotient(
            jnp.where(sizes > 0, sizes, 1), fixed.pool(abs(gradient))
        )
        step = jnp.minimum(step, epsilon(x) ** 0.5 * fixed.pool(units) ** 2)
        projector = jax.jacfwd(problem.prox)(x - step * gradient, step)
        units = 1 / problem.pool(1 / units)
    else:
        # Just outside the set, the projection's derivative is the projector onto the face.
        gradient, sizes = lax.stop_gradient((problem.gradient(x), problem.pool(jnp.abs(x))))
        nudge = epsilon(x) ** 0.5 * sizes * quotient(gradient, problem.pool(jnp.abs(gradient)))
        is_pressed = jnp.abs(gradient) * units > epsilon(x) ** 0.25 * jnp.sqrt(problem.value(x))
        projector = jax.jacfwd(problem.project)(x - nudge * problem.pool(is_pressed * 1.0))
        units = 1 / problem.pool(1 / units)
    values, vectors = eigh(lax.stop_gradient(projector + projector.T) / 2)
    basis = projector @ jnp.where(values > 0.5, vectors, 0)
    is_fixed = largest(basis, axis=1) < epsilon(x) ** 0.5
    return jnp.where(is_fixed, 0, units)[:, None] * basis
