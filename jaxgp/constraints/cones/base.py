"""What the methods ask of a convex set that rows must lie in, and of a cone.

Every function here is written for one member of a stack, whose points are vectors.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import Module, static
from jaxgp.linalg.dense import eigh

# A normal is followed for this power of epsilon times the set's size. Further out, rounding would
# move the point that it projects to. Further in, the normal there would differ from the given one.
_SUPPORT_POWER = -0.4
# At this power of epsilon, every set that does not go on for ever looks like a point.
_HORIZON_POWER = -2


class Spectrum(NamedTuple):
    """A symmetric matrix, by its orthonormal `axes` in the form that `turn` reads."""

    axes: Any
    values: jax.Array


class ConvexSet(Module):
    """A set of vectors of this `size`, of which only the projection is known."""

    project: Callable[[jax.Array], jax.Array]
    size: int = static()

    # Whether each member of a stack has its own numbers.
    has_own_numbers: ClassVar[bool] = False

    def split(self, v: jax.Array) -> tuple[jax.Array, Spectrum]:
        """The projection of `v`, and its derivative there."""
        jacobian, nearest = jax.jacfwd(lambda v: (self.project(v),) * 2, has_aux=True)(v)
        return nearest, self._spectrum(jnp.where(jnp.isfinite(jacobian), jacobian, 0))

    def _spectrum(self, jacobian: jax.Array) -> Spectrum:
        values, vectors = eigh(jacobian)
        return Spectrum(vectors.T, values)

    def turn(self, axes: Any, v: jax.Array) -> jax.Array:
        """The coordinates of a vector along the axes."""
        return axes @ v

    def turn_back(self, axes: Any, v: jax.Array) -> jax.Array:
        """The vector with these coordinates."""
        return v @ axes

    def support(self, z: jax.Array, near: jax.Array, *, far: bool) -> tuple[jax.Array, jax.Array]:
        """Weights close to `z`, and a point of the set at which their product with it is least.

        The search starts from `near`, and if `far`, it crosses the whole set.
        """
        anchor, weight = self.project(near), largest(z)
        size = jnp.maximum(largest(near), largest(anchor))
        reach = jnp.where(size > 0, size, 1) * (epsilon(z) ** _SUPPORT_POWER if far else 1)
        step = -quotient(z, weight) * reach
        anchor = self.project(anchor + step) if far else anchor
        point = self.project(anchor + step)
        weights = z + (point - anchor) * (weight / reach)
        rounding = 4 * epsilon(z) * reach if far else 0
        return weights, point - rounding * jnp.sign(weights)

    def recede(self, d: jax.Array) -> jax.Array:
        """The nearest direction in which the set goes on for ever."""
        far = quotient(epsilon(d) ** _HORIZON_POWER + 0 * d[0], largest(d))
        return self.project(far * d) / far


class Cone(ConvexSet):
    """A cone with a barrier. Slacks `s` lie inside it, and multipliers `z` inside its dual."""

    has_own_numbers: ClassVar[bool] = True

    @property
    def degree(self) -> int:
        """The value of `s'z/mu` on the central path."""
        raise NotImplementedError

    @property
    def has_dense_turn(self) -> bool:
        """Whether a sparse problem takes `turn` as a full matrix."""
        return True

    def turn_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of `turn_entries`. Index `size` is for a term of rank one."""
        return np.divmod(np.arange(self.size**2), self.size)

    def turn_entries(self, axes: Any) -> jax.Array:
        """`turn` as a matrix, in the form of `linalg/turned_kkt.py`."""
        identity = jnp.eye(self.size, dtype=axes.dtype)
        return jax.vmap(self.turn, (None, 0), 1)(axes, identity).ravel()

    def center(self, like: jax.Array) -> jax.Array:
        """The point with `s = z` on the central path at `mu = 1`."""
        raise NotImplementedError

    def scaling(self, s: jax.Array, z: jax.Array) -> tuple[Spectrum, Any]:
        """The matrix `H` with `Hz = s` in Newton's equation `ds + H·dz = -c`, and a memo."""
        raise NotImplementedError

    def correction(self, memo: Any, ds: jax.Array, dz: jax.Array, mu: jax.Array) -> jax.Array:
        """The `c - s` that aims at the central path at `mu`, given the step for `c = s`."""
        raise NotImplementedError

    def fall(self, memo: Any, ds: jax.Array, dz: jax.Array) -> jax.Array:
        """One over the longest step that stays inside. It need not be exact below one."""
        raise NotImplementedError

    def support(self, z: jax.Array, near: jax.Array, *, far: bool) -> tuple[jax.Array, jax.Array]:
        """The nearest weights in the dual cone, by Moreau's identity, and the tip."""
        return z + self.project(-z), jnp.zeros_like(z)

    def recede(self, d: jax.Array) -> jax.Array:
        return self.project(d)


def positive_share(a: jax.Array, b: jax.Array) -> jax.Array:
    """The slope of `max(·, 0)` between two eigenvalues."""
    return quotient(jnp.maximum(a, 0) + jnp.maximum(b, 0), jnp.abs(a) + jnp.abs(b))
