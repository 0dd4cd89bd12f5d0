"""A pseudoinverse that is safe under `vmap` and has derivatives of every order."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.core.settings import own_settings
from jaxgp.linalg.dense import seldom_svd, svd

# Dependent rows leave singular values of up to this many epsilons, times the root of the size.
RANK_ROUNDING = 4


@functools.partial(jax.jit, static_argnums=1)
@own_settings
def _by_singular_values(matrix: jax.Array, decompose: Callable) -> jax.Array:
    if not matrix.size:
        return matrix.T
    if len(matrix) < len(matrix.T):
        return _by_singular_values(matrix.T, decompose).T
    left, values, right = decompose(matrix)
    cutoff = RANK_ROUNDING * epsilon(matrix) * len(values) ** 0.5 * values[0]
    return right.T @ (left / jnp.where(values > cutoff, values, jnp.inf)).T


def seldom_pseudoinverse(matrix: jax.Array) -> jax.Array:
    """`pseudoinverse` for a step that seldom comes. It has no derivative, but can be whole."""
    return _by_singular_values(matrix, seldom_svd)


@jax.custom_jvp
def pseudoinverse(matrix: jax.Array) -> jax.Array:
    """`A⁺`, for rows of like scale. The derivative keeps the rank (Golub and Pereyra, 1973)."""
    return _by_singular_values(matrix, svd)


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
