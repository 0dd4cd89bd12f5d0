"""A pseudoinverse that is safe under `vmap` and has derivatives of every order."""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.core.settings import own_settings
from jaxgp.linalg.dense import svd

# Dependent rows leave singular values of up to this many epsilons, times the root of the size.
RANK_ROUNDING = 4


@jax.jit
@own_settings
def _by_singular_values(matrix: jax.Array) -> jax.Array:
    if len(matrix) < len(matrix.T):
        return _by_singular_values(matrix.T).T
    left, values, right = svd(matrix)
    cutoff = RANK_ROUNDING * epsilon(matrix) * len(values) ** 0.5 * values[0]
    return right.T @ (left / jnp.where(values > cutoff, values, jnp.inf)).T


@jax.custom_jvp
def pseudoinverse(matrix: jax.Array) -> jax.Array:
    """`A⁺`, for rows of like scale. The derivative keeps the rank (Golub and Pereyra, 1973)."""
    return _by_singular_values(matrix) if matrix.size else matrix.T


@pseudoinverse.defjvp
@own_settings
def _pseudoinverse_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (A,), (dA,) = primals, tangents
    X = pseudoinverse(A)
    # The brackets avoid a square matrix with a side as long as a row.
    left, right = X.T @ dA.T, dA.T @ (X.T @ X)
    return X, X @ (left - left @ (A @ X) - dA @ X - A @ right) + right
