"""The matrix `J'J` of the weighted residuals: dense, sparse, or by products if it is large."""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import diagonal, epsilon
from jaxgp.core.size import MAX_ENTRIES
from jaxgp.fitting.losses import SumOfLosses
from jaxgp.fitting.sparse_jacobian import Factorable
from jaxgp.linalg.definite import solve_damped
from jaxgp.linalg.krylov.conjugate_gradients import conjugate_gradients
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.smooth.curvature.diagonal import PROBES
from jaxgp.smooth.problem import Problem
from jaxgp.xla import control

# Past this many variables, a factorization costs more than hundreds of products.
LARGEST_DENSE = 1000
# Products solve for a step to this share of the gradient, which still gains two digits a step.
FORCING, MOST_PRODUCTS = 1e-2, 2000


def has_dense_jacobian(problem: Problem, largest: int = LARGEST_DENSE) -> bool:
    """Whether the Jacobian is small enough to be built, several times over."""
    rows = jax.eval_shape(problem.objective.residuals, problem.x0).size
    return problem.size <= largest and 8 * rows * problem.size <= MAX_ENTRIES


def linearized(problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The residuals, and their gradients in each variable as the rows of `J'`."""
    residuals, product = problem.linearize(problem.objective.residuals, problem.varying(x))
    return residuals, jax.vmap(product)(problem.varying(jnp.eye(x.size, dtype=x.dtype)))


class Dense:
    """`J'J` at one point, from the Jacobian."""

    def __init__(self, problem: Problem, x: jax.Array, least_share: jax.Array) -> None:
        self.residuals, columns = linearized(problem, x)
        self.weights = problem.objective.weights(self.residuals, least_share)
        columns *= self.weights
        # A variable with an infinite slope is left to the damping.
        self.columns = jnp.where(jnp.isfinite(columns), columns, 0)
        self.gram = self.columns @ self.columns.T
        self.diagonal = diagonal(self.gram)

    def pull_back(self, change: jax.Array) -> jax.Array:
        """`J'` times a change of the residuals."""
        return self.columns @ (self.weights * change)

    def times(self, vector: jax.Array) -> jax.Array:
        """`J'J·vector`."""
        return self.gram @ vector

    def solve(
        self, right: jax.Array, damping: jax.Array, free: jax.Array, _: jax.Array
    ) -> jax.Array:
        """`(J'J + diag(damping))⁻¹·right` on the free variables."""
        return solve_damped(self.columns, self.gram, damping, free, right)


class MatrixFree:
    """`J'J` at one point, in memory like that of the residuals."""

    def __init__(self, problem: Problem, x: jax.Array, least_share: jax.Array) -> None:
        objective: SumOfLosses = problem.objective
        residuals, forward = problem.linearize(objective.residuals, problem.varying(x))
        backward = jax.vjp(objective.residuals, problem.varying(x))[1]
        weights = objective.weights(residuals, least_share)
        self.residuals = residuals
        self.pull_back = lambda change: backward(weights**2 * change)[0]
        self.times = lambda v: self.pull_back(forward(problem.varying(v)))

        def add_probe(seed: jax.Array, total: jax.Array) -> jax.Array:
            signs = jnp.sign(pattern(residuals, seed))
            return total + backward(problem.varying(weights * signs))[0] ** 2 / PROBES

        self.diagonal = control.repeat(PROBES, add_probe, jnp.zeros_like(x))

    def solve(
        self, right: jax.Array, damping: jax.Array, free: jax.Array, is_thorough: jax.Array
    ) -> jax.Array:
        """`(J'J + diag(damping))⁻¹·right` on the free variables, by conjugate gradients."""
        unit = jnp.where(free, jax.lax.rsqrt(self.diagonal + damping), 0)
        product = lambda v: unit * (self.times(unit * v) + damping * unit * v)
        forcing = jnp.where(is_thorough, epsilon(unit) ** 0.5, FORCING)
        end = conjugate_gradients(product, unit * right, forcing, MOST_PRODUCTS, jnp.array(True))
        return unit * end.x


Model = Dense | Factorable | MatrixFree


def gauss_newton(problem: Problem, x: jax.Array, least_share: jax.Array) -> Model:
    """The form of `J'J` that suits the problem's size, with the weights of `SumOfLosses`."""
    if problem.objective.pattern and not (problem.is_composite and has_dense_jacobian(problem)):
        return Factorable(problem, x, least_share)
    return (Dense if has_dense_jacobian(problem) else MatrixFree)(problem, x, least_share)
