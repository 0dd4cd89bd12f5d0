"""Estimates of `L` and `σ`, for choosing a constant step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.inputs import require_count
from jaxgp.core.module import PyTree
from jaxgp.core.settings import full_precision, own_settings
from jaxgp.linalg.krylov.lanczos import lanczos
from jaxgp.sets.points import ravel
from jaxgp.smooth.inputs import as_start, as_value, flat_function
from jaxgp.tracing.closures import Traced


class CurvatureEstimate(NamedTuple):
    """The ends of the Hessian's spectrum at one point.

    Attributes:
        lipschitz: `L`, the largest eigenvalue in size, plus the bound on its error.
        convexity: `σ`, the smallest eigenvalue, approached from above. It can be negative.

    Examples:
        >>> print(jaxgp.CurvatureEstimate(lipschitz=3.0, convexity=1.0).best_step)
        0.5
    """

    lipschitz: jax.Array
    convexity: jax.Array

    @property
    def best_step(self) -> jax.Array:
        """`2/(σ + L)`, the best constant step for a strongly convex `f`, and otherwise `1/L`."""
        is_convex = self.convexity > 0
        return 2 / (self.lipschitz + jnp.where(is_convex, self.convexity, self.lipschitz))


@full_precision
def estimate_curvature(
    fun: Callable[..., Any], x: PyTree, *, args: tuple[Any, ...] = (), steps: int = 100
) -> CurvatureEstimate:
    """Estimate `L` and `σ` of `fun(x, *args)` from `steps` Hessian-vector products (Lanczos, 1950).

    The estimate is local: for an objective that is not quadratic, it holds only near `x`. It has
    no derivative.

    Examples:
        >>> found = jaxgp.estimate_curvature(lambda x: x[0] ** 2 + 5 * x[1] ** 2, jnp.zeros(2))
        >>> print(found.lipschitz.round(6), found.convexity.round(6))
        10.0 2.0
    """
    require_count("estimate_curvature", "steps", steps, at_least=1)
    point = as_start("x", x, args)
    inputs = flat_function(fun, point, args, False, as_value), ravel(point)[0]
    return _lanczos(*jax.lax.stop_gradient(inputs), steps=steps)


@functools.partial(jax.jit, static_argnames="steps")
@own_settings
def _lanczos(objective: Traced, x: jax.Array, steps: int) -> CurvatureEstimate:
    _, hessian = jax.vjp(jax.grad(lambda x: objective(x)[0]), x)
    values, errors = lanczos(lambda vector: hessian(vector)[0], x, steps)
    top = values[jnp.argmax(jnp.abs(values))]
    # Rounding makes copies of a converged value, and the best of them bounds its error.
    return CurvatureEstimate(jnp.abs(top) + (errors + jnp.abs(values - top)).min(), values[0])
