"""What the methods ask of a convex set that rows must lie in, and of a cone.

Every function here is written for one member of a stack, whose points are vectors.

A cone keeps its shape when each of its `sides` gets a factor of its own, and the other entries get
the means of those that `spread` gives. Such a *tilt* changes distances without limit, so a cone is
judged entry by entry, and never by its projection.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import Module, static
from jaxgp.linalg.dense import eigh
from jaxgp.xla import control

# A normal is followed for this power of epsilon times the set's size. Further out, rounding would
# move the point that it projects to. Further in, the normal there would differ from the given one.
_SUPPORT_POWER = -0.4
# At this power of epsilon, every set that does not go on for ever looks like a point.
_HORIZON_POWER = -2
# These find a violation between epsilon and one to a sixth of its size.
_BISECTIONS = 8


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

    def mingled(self, sizes: jax.Array) -> jax.Array:
        """The size whose rounding reaches each entry of `violation`."""
        return jnp.full_like(sizes, sizes.max())

    def violation(self, s: jax.Array, sizes: jax.Array) -> jax.Array:
        """The share of their `sizes` by which the entries must move to reach the set."""
        return quotient(abs(self.project(s) - s), sizes).max()

    def ray_violation(self, d: jax.Array, sizes: jax.Array) -> jax.Array:
        """The same, to reach a direction in which the set goes on for ever."""
        far = quotient(epsilon(d) ** _HORIZON_POWER + 0 * d[0], largest(d))
        return quotient(largest(self.project(far * d) / far - d), sizes.max())

    def dual_violation(self, z: jax.Array, sizes: jax.Array) -> jax.Array:
        """The same, for the weights from `support` to be normal to the set at its point."""
        return jnp.zeros((), z.dtype)


class Cone(ConvexSet):
    """A cone with a barrier. Slacks `s` lie inside it, and multipliers `z` inside its dual."""

    has_own_numbers: ClassVar[bool] = True
    # Whether a tilt also adds a multiple of one entry to another.
    shears: ClassVar[bool] = False

    @property
    def degree(self) -> int:
        """The value of `s'z/mu` on the central path."""
        raise NotImplementedError

    @property
    def sides(self) -> np.ndarray:
        """The entries that are never negative, and that limit the others."""
        raise NotImplementedError

    def spread(self, logs: jax.Array) -> jax.Array:
        """The logarithms of a tilt's factors, from those on the `sides`."""
        raise NotImplementedError

    def shear(self, factors: jax.Array) -> jax.Array:
        """The multiple of the next entry that each one gains, after a tilt by these factors."""
        return jnp.zeros_like(factors)

    def holds(self, s: jax.Array, room: jax.Array) -> jax.Array:
        """Whether the cone has a point whose entries are each within their `room` of `s`."""
        raise NotImplementedError

    def from_dual(self, z: jax.Array) -> jax.Array:
        """A linear map of the dual cone onto this one."""
        return z

    @property
    def has_dense_turn(self) -> bool:
        """Whether a sparse problem takes `turn` as a full matrix."""
        return True

    def turn_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of `turn_entries`. Index `size` is for a term of rank one."""
        return np.divmod(np.arange(self.size**2), self.size)

    def turn_entries(self, axes: Any, shear: jax.Array) -> jax.Array:
        """`turn` after the `shear` as a matrix, in the form of `linalg/turned_kkt.py`."""
        sheared = jnp.eye(self.size, dtype=axes.dtype) + jnp.diag(shear[:-1], 1)
        return jax.vmap(self.turn, (None, 1), 1)(axes, sheared).ravel()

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
        """The weights as they are, for `dual_violation` to judge, and the tip."""
        return z, jnp.zeros_like(z)

    def mingled(self, sizes: jax.Array) -> jax.Array:
        return sizes

    def violation(self, s: jax.Array, sizes: jax.Array) -> jax.Array:
        def halve(_: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = jnp.sqrt(ends[0] * ends[1])
            holds = self.holds(s, middle * sizes)
            return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

        least = jnp.asarray(epsilon(s), s.dtype)
        low, high = control.repeat(_BISECTIONS, halve, (least, jnp.ones_like(least)))
        return jnp.where(low > least, high, 0)

    def ray_violation(self, d: jax.Array, sizes: jax.Array) -> jax.Array:
        return self.violation(d, sizes)

    def dual_violation(self, z: jax.Array, sizes: jax.Array) -> jax.Array:
        return self.violation(self.from_dual(z), abs(self.from_dual(sizes)))


def positive_share(a: jax.Array, b: jax.Array) -> jax.Array:
    """The slope of `max(·, 0)` between two eigenvalues."""
    return quotient(jnp.maximum(a, 0) + jnp.maximum(b, 0), jnp.abs(a) + jnp.abs(b))
