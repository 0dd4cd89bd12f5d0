"""The second-order cone, and the cone of positive semidefinite matrices."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgp.constraints.cones.base import Cone
from jaxgp.constraints.cones.second_order import Rotated, SecondOrder
from jaxgp.constraints.cones.semidefinite import Semidefinite
from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import PyTree
from jaxgp.core.settings import own_settings
from jaxgp.linalg.dense import eigh
from jaxgp.sets.balls import polar_form
from jaxgp.sets.base import ROUNDING_ERRORS, Projection, VectorSet, nan_if
from jaxgp.sets.points import matrix_shape


class SecondOrderCone(VectorSet):
    """The points with `|x[1:]|₂ <= x[0]`.

    Outside the cone and its negative, `(t, v)` projects to `(1, v/|v|)·(t + |v|)/2`.

    Examples:
        >>> print(jaxgp.SecondOrderCone().project([0.0, 3.0, 4.0]))
        [2.5 1.5 2. ]
    """

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a vector."""
        height, width = y[0], polar_form(y[1:])[0]
        inside, opposite = width <= height, width <= -height
        # The direction of a tiny v has derivatives that overflow, so it is taken only if needed.
        width, direction = polar_form(jnp.where(inside | opposite, 0, y[1:]))
        on_surface = (height + width) / 2 * jnp.concatenate([jnp.ones(1, y.dtype), direction])
        return jnp.where(opposite, 0, jnp.where(inside, y, on_surface))

    def cone(self, name: str, count: int, size: int, dtype: np.dtype) -> Cone:
        """The cone with its barrier."""
        project = Projection(self, (size,))
        # With one entry it is a half-line, as is the cone of matrices of order one.
        return SecondOrder(Rotated(project), size) if size > 1 else Semidefinite(project, size)


class PSDCone(VectorSet):
    """The symmetric matrices with no negative eigenvalue.

    With `(Y + Y')/2 = V diag(λ) V'`, the projection is `V diag(max(λ, 0)) V'` (Higham, 1988). Its
    derivatives are exact at repeated eigenvalues, and finite at zero ones.

    Examples:
        >>> print(jaxgp.PSDCone().project([[0.0, 2.0], [2.0, 0.0]]).round(6))
        [[1. 1.]
         [1. 1.]]
    """

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a ravelled matrix."""
        shape = matrix_shape("PSDCone", point, square=True)
        finite = jnp.isfinite(y).all()
        Y = _symmetric(jnp.where(finite, y, 0).reshape(shape))
        return nan_if(~finite, _symmetric(positive_part(Y, *eigh(stop_gradient(Y))))).ravel()

    def cone(self, name: str, count: int, size: int, dtype: np.dtype) -> Cone:
        """The cone with its barrier."""
        if (order := math.isqrt(size)) ** 2 != size:
            raise ValueError(
                f"PSDCone reads k² rows as a k × k matrix, but {name} has {size}. "
                "Give F a row for each entry of the matrix, in both triangles."
            )
        return Semidefinite(Projection(self, (order, order)), size)


def _symmetric(matrix: jax.Array) -> jax.Array:
    return (matrix + matrix.T) / 2


@jax.custom_jvp
def positive_part(Y: jax.Array, values: jax.Array, vectors: jax.Array) -> jax.Array:
    """`V diag(max(λ, 0)) V'`, differentiated in `Y`, whose eigenvalues and vectors are given."""
    return vectors * jnp.maximum(values, 0) @ vectors.T


@positive_part.defjvp
@own_settings
def _positive_part_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    """With `S = |Y| = 2P - Y`, `dP` solves `S dP + dP S = P dY + dY P`, which needs no gap."""
    (Y, values, vectors), dY = primals, tangents[0]
    P = positive_part(*primals)
    S = 2 * P - Y
    weighted = lambda weights, X: vectors @ (weights * (vectors.T @ X @ vectors)) @ vectors.T
    both_sides = lambda M, X: M @ X + X @ M

    pair_sums = lambda entries: entries[:, None] + entries
    sizes = pair_sums(jnp.abs(values))
    resolved = sizes > ROUNDING_ERRORS * epsilon(Y) * largest(values)
    reciprocals = jnp.where(resolved, 1 / sizes, 0)
    dP = weighted(pair_sums(jnp.maximum(values, 0)) * reciprocals, dY)

    # The eigenvectors count as constants above. This term is zero, and carries the higher orders.
    moved = lambda M: M - stop_gradient(M)
    defect = both_sides(moved(P), dY) - both_sides(moved(S), dP)
    solve = lambda _, right: weighted(reciprocals, right)
    higher = jax.lax.custom_linear_solve(lambda X: both_sides(S, X), defect, solve, symmetric=True)
    return P, dP + higher
