"""The dense Hessian of the Lagrangian, by forward mode or by differences of the gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import cut, epsilon
from jaxgp.smooth.problem import Problem
from jaxgp.xla import control

# XLA takes minutes to compile the Hessian of a long formula, so past this it is differenced.
LONGEST_PROGRAM = 120
# A variable near zero is differenced as if it had this share of its plausible size.
LEAST_DIFFERENCE = 1e-3


def has_exact_hessian(problem: Problem) -> bool:
    """Whether forward mode gives the Hessian, and compiles in good time."""
    return problem.length <= LONGEST_PROGRAM and problem.has_hessian


def lagrangian_hessian(
    problem: Problem, x: jax.Array, with_objective: jax.Array, weights: jax.Array
) -> jax.Array:
    """The Hessian of the weighted rows, plus that of the objective. What is not finite is zero."""
    ineq, eq = cut(weights, jax.eval_shape(problem.constraints, x)[0].size)

    def gradient(x: jax.Array) -> jax.Array:
        own = jnp.where(with_objective, problem.gradient(x), 0)
        return own + problem.row_force(x, ineq, eq) if problem.is_nonlinear else own

    is_exact = has_exact_hessian(problem)
    hessian = jax.jacfwd(gradient)(x) if is_exact else _by_differences(problem, gradient, x)
    return jnp.nan_to_num((hessian + hessian.T) / 2, posinf=0, neginf=0)


def _by_differences(
    problem: Problem, gradient: Callable[[jax.Array], jax.Array], x: jax.Array
) -> jax.Array:
    """Forward differences that stay within the bounds."""
    size = jnp.maximum(jnp.abs(x), LEAST_DIFFERENCE * problem.sizes(x))
    toward_room = jnp.where(problem.ub - x >= x - problem.lb, 1, -1)
    moved = problem.project(x + toward_room * epsilon(x) ** 0.5 * size)
    # The last point is x itself, so that the gradient is compiled once.
    points = jnp.where(jnp.eye(x.size + 1, x.size, dtype=bool), moved, x)
    _, gradients = control.scan(lambda _, point: (None, gradient(point)), None, points)
    rates = (gradients[:-1] - gradients[-1]) / (moved - x)[:, None]
    return jnp.where((moved == x)[:, None] | (moved == x), 0, rates)
