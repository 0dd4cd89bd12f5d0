"""The matrix `H` of a scaled method: the user's, the Hessian, or a quasi-Newton model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxgp.core import control
from jaxgp.core.inputs import as_array
from jaxgp.core.linalg import epsilon, largest
from jaxgp.core.module import PyTree
from jaxgp.sets.points import ravel
from jaxgp.smooth.blocks import cut
from jaxgp.smooth.closures import hoist
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.subproblem import variable_sizes

# XLA takes minutes to compile the Hessian of a long formula, so past this it is differenced.
LONGEST_PROGRAM = 120
# A variable near zero is differenced as if it had this share of its plausible size.
LEAST_DIFFERENCE = 1e-3
# Powell's damping keeps at least this share of the model's curvature along a step.
LEAST_CURVATURE_SHARE = 0.2


def require_metric(owner: str, metric: Any) -> None:
    """Refuse a name that is not known, and an array that holds no real numbers."""
    if isinstance(metric, str) and metric not in ("hessian", "bfgs"):
        raise ValueError(
            f'{owner}\'s metric must be "hessian", "bfgs", a matrix or a function of x, '
            f"but is {metric!r}."
        )
    if not (isinstance(metric, str | None) or callable(metric)):
        as_array(f"{owner}'s metric", metric)


def hoist_metric(owner: str, metric: Any, x0: PyTree) -> Any:
    """A user's metric as a function from the flat point to a symmetric matrix. A name stays."""
    if isinstance(metric, str | None):
        return metric
    flat, unravel = ravel(x0)

    def matrix_at(x: jax.Array) -> jax.Array:
        given = metric(unravel(x)) if callable(metric) else metric
        matrix = jnp.asarray(as_array(f"{owner}'s metric", given), x.dtype)
        if matrix.shape not in ((), x.shape, 2 * x.shape):
            raise ValueError(
                f"{owner}'s metric has shape {matrix.shape}, but x0 has {x.size} entries. "
                f"Give a matrix of shape {2 * x.shape}, or its diagonal."
            )
        return (matrix + matrix.T) / 2 if matrix.ndim == 2 else jnp.diag(matrix + jnp.zeros_like(x))

    return hoist(matrix_at, flat)


def lagrangian_hessian(
    problem: Problem, x: jax.Array, with_objective: jax.Array, weights: jax.Array
) -> jax.Array:
    """The Hessian of the weighted rows, plus that of the objective. What is not finite is zero."""
    ineq, eq = cut(weights, jax.eval_shape(problem.constraints, x)[0].size)

    def gradient(x: jax.Array) -> jax.Array:
        own = jnp.where(with_objective, problem.gradient(x), 0)
        return own + problem.row_force(x, ineq, eq) if problem.is_nonlinear else own

    is_exact = problem.length <= LONGEST_PROGRAM and problem.has_hessian
    hessian = jax.jacfwd(gradient)(x) if is_exact else _by_differences(problem, gradient, x)
    return jnp.nan_to_num((hessian + hessian.T) / 2, posinf=0, neginf=0)


def _by_differences(
    problem: Problem, gradient: Callable[[jax.Array], jax.Array], x: jax.Array
) -> jax.Array:
    """Forward differences that stay within the bounds."""
    size = jnp.maximum(jnp.abs(x), LEAST_DIFFERENCE * variable_sizes(problem, x))
    toward_room = jnp.where(problem.ub - x >= x - problem.lb, 1, -1)
    moved = problem.project(x + toward_room * epsilon(x) ** 0.5 * size)
    # The last point is x itself, so that the gradient is compiled once.
    points = jnp.where(jnp.eye(x.size + 1, x.size, dtype=bool), moved, x)
    _, gradients = control.scan(lambda _, point: (None, gradient(point)), None, points)
    rates = (gradients[:-1] - gradients[-1]) / (moved - x)[:, None]
    return jnp.where((moved == x)[:, None] | (moved == x), 0, rates)


def first_estimate(gradient: jax.Array, sizes: jax.Array) -> jax.Array:
    """A first BFGS model, under which no variable moves by more than its size."""
    force = largest(gradient * sizes)
    return jnp.diag(jnp.where(force > 0, force, 1) / sizes**2)


def bfgs_update(matrix: jax.Array, step: jax.Array, change: jax.Array) -> jax.Array:
    """The BFGS model after the gradient changed over a step, kept definite (Powell, 1978)."""
    expected = matrix @ step
    modelled, seen = step @ expected, step @ change
    least = LEAST_CURVATURE_SHARE * modelled
    share = jnp.where(seen < least, (modelled - least) / (modelled - seen), 1)
    change = share * change + (1 - share) * expected
    updated = matrix - jnp.outer(expected, expected) / modelled
    updated += jnp.outer(change, change) / (step @ change)
    return jnp.where(jnp.isfinite(updated).all(), updated, matrix)
