"""Norm balls, and the sphere."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.module import PyTree
from jaxgp.sets.base import VectorSet, nan_if, scalar, store_arrays, unit_of
from jaxgp.sets.simplex import project_onto_simplex


def polar_form(y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The length of a vector and its direction. Zero points along the first axis."""
    unit, is_zero = unit_of(y), jnp.all(y == 0)
    scaled = jnp.where(is_zero, jnp.arange(y.size) == 0, y / unit)
    length = jnp.sqrt(jnp.sum(scaled**2))
    return jnp.where(is_zero, 0, unit * length), scaled / length


class _Round(VectorSet):
    radius: ArrayLike = 1.0

    def __post_init__(self) -> None:
        store_arrays(self, "radius")

    def _radius(self, like: jax.Array) -> jax.Array:
        return scalar(f"{type(self).__name__}'s radius", self.radius, like)


class L1Ball(_Round):
    """The points with `Σ|x| <= radius`, over all axes and leaves.

    From outside, the projection is `sign(y)` times that of `|y|` onto a simplex (Duchi,
    Shalev-Shwartz, Singer and Chandra, 2008).

    Examples:
        >>> print(jaxgp.L1Ball().project([1.0, -0.5, 0.1]))
        [ 0.75 -0.25  0.  ]
    """

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a vector."""
        radius = self._radius(y)
        inside = (jnp.abs(y).sum() <= radius) & (radius > 0)
        return jnp.where(inside, y, jnp.sign(y) * project_onto_simplex(jnp.abs(y), radius))


class L2Ball(_Round):
    """The points with `|x|₂ <= radius`. The projection is `y·min(1, radius/|y|₂)`.

    Examples:
        >>> print(jaxgp.L2Ball().project([3.0, 4.0]))
        [0.6 0.8]
    """

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a vector."""
        radius = self._radius(y)
        inside = (polar_form(y)[0] <= radius) & (radius > 0)
        # The direction of a tiny y has derivatives that overflow, so inside it is not taken.
        _, direction = polar_form(jnp.where(inside, 0, y))
        return nan_if(radius < 0, jnp.where(inside, y, jnp.where(inside, 0, radius) * direction))


class Sphere(_Round):
    """The points with `|x|₂ = radius`. The projection is `radius·y/|y|₂`.

    This set is not convex. Zero projects to the point on the first axis.

    Examples:
        >>> print(jaxgp.Sphere(10.0).project([3.0, 4.0]))
        [6. 8.]
    """

    convex = False

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a vector."""
        radius = self._radius(y)
        return nan_if((radius < 0) | jnp.isinf(radius), radius * polar_form(y)[1])
