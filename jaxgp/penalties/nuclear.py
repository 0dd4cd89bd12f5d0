"""The penalty that lowers the rank of a matrix."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import diagonal, epsilon
from jaxgp.core.settings import own_settings
from jaxgp.linalg.dense import svd
from jaxgp.penalties.base import Weighted
from jaxgp.sets.base import unit_of, with_derivative_of
from jaxgp.sets.cones import positive_part


class Nuclear(Weighted):
    """`weight` times the sum of a matrix's singular values. Each leaf must be a matrix.

    The proximal map lowers each singular value by `step·weight`, down to zero (Cai, Candès and
    Shen, 2010). Its derivatives are exact at repeated singular values, and finite at zero ones.

    Attributes:
        weight: A scalar, or a pytree prefix of the point with a scalar for each matrix.

    Examples:
        >>> print(jaxgp.Nuclear(1.0).prox([[2.0, 1.0], [1.0, 2.0]], 1.0).round(6))
        [[1. 1.]
         [1. 1.]]
    """

    self_contained = True

    def sizes(self, x: jax.Array) -> jax.Array:
        """The sum of the singular values."""
        if x.ndim != 2:
            raise ValueError(
                f"Nuclear needs matrices, but the point has a leaf of shape {x.shape}. To penalize "
                "only some leaves, pass a pytree of penalties, with None for the rest."
            )
        return _nuclear_norm(x if len(x) >= len(x.T) else x.T)

    def shrink(self, y: jax.Array, threshold: jax.Array) -> jax.Array:
        """Lower each singular value by the threshold."""
        return _shrink(y, threshold) if len(y) >= len(y.T) else _shrink(y.T, threshold).T


def _decompose(Y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    left, values, right = svd(Y)
    return left, jnp.where(jnp.isfinite(Y).all(), values, jnp.nan), right


@jax.custom_jvp
def _nuclear_norm(X: jax.Array) -> jax.Array:
    return _decompose(lax.stop_gradient(X))[1].sum()


@_nuclear_norm.defjvp
@own_settings
def _nuclear_norm_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (X,), (dX,) = primals, tangents
    # Singular values far below this are the rounding of zeros.
    slope = _subgradient(X, epsilon(X) ** 0.5 * unit_of(X))
    return _nuclear_norm(X), jnp.sum(slope * dX)


@jax.custom_jvp
def _shrink(Y: jax.Array, threshold: jax.Array) -> jax.Array:
    left, values, right = _decompose(lax.stop_gradient(Y))
    return left * jnp.maximum(values - threshold, 0) @ right


@_shrink.defjvp
@own_settings
def _shrink_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    formula = lambda Y, threshold: Y - threshold * _subgradient(Y, threshold)
    return _shrink(*primals), jax.jvp(formula, primals, tangents)[1]


def _subgradient(Y: jax.Array, floor: jax.Array) -> jax.Array:
    """`U diag(min(σ/floor, 1)) V'` of a tall `Y`, as `Y·max(Y'Y, floor²)^(-1/2)`.

    That form has no singular vectors to differentiate. In their fixed basis `Y'Y` is diagonal, so
    squaring loses no digits.
    """
    _, values, right = _decompose(lax.stop_gradient(Y))
    unit = jnp.maximum(unit_of(values), lax.stop_gradient(floor))
    turned, floor = (
        Y @ right.T / unit,
        jnp.where(floor > epsilon(Y) * unit, floor / unit, epsilon(Y)),
    )
    identity = jnp.eye(len(right), dtype=Y.dtype)
    gaps = (values / unit) ** 2 - lax.stop_gradient(floor) ** 2
    excess = with_derivative_of(turned.T @ turned - floor**2 * identity, jnp.diag(gaps))
    floored = positive_part(excess, gaps, identity) + floor**2 * identity
    return turned @ _inverse_root(floored) @ right


@jax.custom_jvp
def _inverse_root(M: jax.Array) -> jax.Array:
    """`M^(-1/2)` at a diagonal `M`, with derivatives in every symmetric direction."""
    return jnp.diag(lax.rsqrt(diagonal(M)))


@_inverse_root.defjvp
@own_settings
def _inverse_root_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    B = _inverse_root(*primals)
    roots, inverse = diagonal(lax.stop_gradient(B)), B @ B
    solve = lambda _, right: right / (roots[:, None] + roots)
    change = -inverse @ tangents[0] @ inverse
    return B, lax.custom_linear_solve(lambda X: B @ X + X @ B, change, solve, symmetric=True)
