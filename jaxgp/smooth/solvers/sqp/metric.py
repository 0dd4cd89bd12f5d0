"""The matrix `H` of a scaled method: the user's, or a quasi-Newton model."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import largest
from jaxgp.core.inputs import as_array
from jaxgp.core.module import PyTree
from jaxgp.core.sealed import unseal
from jaxgp.sets.points import ravel
from jaxgp.tracing.closures import hoist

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
        given = metric(unseal(unravel(x))) if callable(metric) else metric
        matrix = jnp.asarray(as_array(f"{owner}'s metric", given), x.dtype)
        if matrix.shape not in ((), x.shape, 2 * x.shape):
            raise ValueError(
                f"{owner}'s metric has shape {matrix.shape}, but x0 has {x.size} entries. "
                f"Give a matrix of shape {2 * x.shape}, or its diagonal."
            )
        return (matrix + matrix.T) / 2 if matrix.ndim == 2 else jnp.diag(matrix + jnp.zeros_like(x))

    return hoist(matrix_at, flat)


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
