"""The exponential and power cones, with the scaling and corrector of Dahl and Andersen (2022).

Both work with a barrier `f` of the dual cone, as Clarabel does. Near the boundary its Hessian spans
too many orders of magnitude to be formed, so it is known by a factor.
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.constraints.cones.base import Cone, Spectrum
from jaxgp.core.arrays import epsilon, quotient
from jaxgp.xla import control

# Newton's method on a concave equation whose slope changes by at most a factor of two.
_NEWTON_STEPS = 5
# This close to the central path, the secant of the scaling is lost in rounding, and not needed.
_CENTERED = 1e-3
# A step is found to 2⁻¹⁰ of its length, between the shortest of any use and just over one.
_BISECTIONS, _FALLS = 14, (0.89, 1e6)
# Close to the boundary and off the central path, the scaling fails. So steps stop this much short.
_CAUTION = 1.1
# Jacobi's method converges quadratically, and three vectors need at most this many sweeps.
_SWEEPS = 5


class _Memo(NamedTuple):
    """The point, `-∇f(z)`, and the spectrum of the Hessian there."""

    s: jax.Array
    z: jax.Array
    shadow: jax.Array
    hessian: Spectrum


class Nonsymmetric(Cone):
    """A cone of three entries that differs from its dual."""

    @property
    def degree(self) -> int:
        return 3

    def barrier(self, z: jax.Array) -> jax.Array:
        """`f(z)`, which is finite only inside the dual cone."""
        raise NotImplementedError

    def hessian_factor(self, z: jax.Array) -> jax.Array:
        """A matrix `B` with `B'B = ∇²f(z)`."""
        raise NotImplementedError

    def margin(self, s: jax.Array) -> jax.Array:
        """A number that is positive only inside the cone."""
        raise NotImplementedError

    def conjugate(self, s: jax.Array) -> jax.Array:
        """The `z` with `-∇f(z) = s`."""
        raise NotImplementedError

    def scaling(self, s: jax.Array, z: jax.Array) -> tuple[Spectrum, _Memo]:
        factor, shadow, image = (
            self.hessian_factor(z),
            -jax.grad(self.barrier)(z),
            self.conjugate(s),
        )
        hessian, mu = _principal_axes(factor), (s * z).sum() / 3
        # H takes z to s, and the conjugate of s to that of z. Across both it is like mu·∇²f.
        s_off, z_off, across = s - mu * shadow, z - mu * image, jnp.cross(z, image)
        bend = (s_off * z_off).sum()
        stiffness = (self.turn(hessian.axes, across) ** 2 / hessian.values).sum()
        secant = jnp.stack([s_off / jnp.sqrt(bend * mu), across / jnp.sqrt(stiffness)])
        secant = jnp.pad(secant, ((0, len(factor) - 2), (0, 0)))
        tangent = factor - jnp.outer((factor * z).sum(1), shadow) / 3
        rest = jnp.sqrt(mu) * jnp.where(bend > _CENTERED * mu, secant, tangent)
        return _principal_axes(jnp.vstack([s / jnp.sqrt(3 * mu), rest])), _Memo(
            s, z, shadow, hessian
        )

    def correction(self, memo: _Memo, ds: jax.Array, dz: jax.Array, mu: jax.Array) -> jax.Array:
        axes, values = memo.hessian
        pulled = self.turn_back(axes, self.turn(axes, ds) / values)
        slope = lambda z: jax.jvp(self.barrier, (z,), (dz,))[1]
        third = jax.grad(lambda z: jax.jvp(slope, (z,), (pulled,))[1])(memo.z)
        return -third / 2 - mu * memo.shadow

    def fall(self, memo: _Memo, ds: jax.Array, dz: jax.Array) -> jax.Array:
        def halve(_: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = jnp.sqrt(ends[0] * ends[1])
            inside = self.margin(memo.s + ds / middle) > 0
            inside &= jnp.isfinite(self.barrier(memo.z + dz / middle))
            return jnp.where(inside, ends[0], middle), jnp.where(inside, middle, ends[1])

        low, high = (jnp.asarray(end, ds.dtype) for end in _FALLS)
        return _CAUTION * control.repeat(_BISECTIONS, halve, (low, high))[1]

    def turn(self, axes: jax.Array, v: jax.Array) -> jax.Array:
        return (axes * v).sum(1)

    def turn_back(self, axes: jax.Array, v: jax.Array) -> jax.Array:
        return (axes * v[:, None]).sum(0)

    def _spectrum(self, jacobian: jax.Array) -> Spectrum:
        axes, squares = _principal_axes(jacobian)
        return Spectrum(axes, jnp.sqrt(squares))


class Exponential(Nonsymmetric):
    """`y·exp(x/y) <= z`. Its dual holds `(u, v, w)` with `v - u + u·log(-u/w) >= 0`."""

    shears: ClassVar[bool] = True

    @property
    def sides(self) -> np.ndarray:
        return np.array([1, 2])

    def spread(self, logs: jax.Array) -> jax.Array:
        return jnp.stack([logs[0], logs[0], logs[1]])

    def shear(self, factors: jax.Array) -> jax.Array:
        return jnp.pad(jnp.log(factors[2:]) - jnp.log(factors[1]), (0, 2))

    def holds(self, s: jax.Array, room: jax.Array) -> jax.Array:
        (x, least_y, _), (_, most_y, z) = s - room, s + room
        # The limit on x is highest at y = z/e.
        y = jnp.clip(z / math.e, least_y, most_y)
        return (y >= 0) & (z >= 0) & (x <= jnp.where(y > 0, y * (jnp.log(z) - jnp.log(y)), 0))

    def from_dual(self, z: jax.Array) -> jax.Array:
        return jnp.stack([-z[1], -z[0], math.e * z[2]])

    def center(self, like: jax.Array) -> jax.Array:
        return jnp.array([-1.051383945322714, 0.556409619469370, 1.258967884768947], like.dtype)

    def barrier(self, z: jax.Array) -> jax.Array:
        u, v, w = z
        return -jnp.log(v - u + u * jnp.log(-u / w)) - jnp.log(-u) - jnp.log(w)

    def hessian_factor(self, z: jax.Array) -> jax.Array:
        u, v, w = z
        slope = jnp.log(-u / w)
        room = v - u + u * slope
        bend = jnp.sqrt(-u / room)
        rows = [slope / room, 1 / room, -u / w / room], [bend / u, 0, -bend / w]
        return jnp.array([*rows, [1 / u, 0, 0], [0, 0, 1 / w]], z.dtype)

    def margin(self, s: jax.Array) -> jax.Array:
        x, y, z = s
        return jnp.log(z) - jnp.log(y) - x / y

    def conjugate(self, s: jax.Array) -> jax.Array:
        (_, y, z), a = s, _root(jnp.log1p, self.margin(s))
        u, w = -1 / (a * y), (1 + 1 / a) / z
        return jnp.stack([u, 1 / y + u * (1 - jnp.log(-u / w)), w])


class Power(Nonsymmetric):
    """`x^α·y^β >= |z|` with `β = 1 - α`. Its dual is `(u/α)^α·(v/β)^β >= |w|`."""

    alpha: jax.Array

    @property
    def _powers(self) -> jax.Array:
        return jnp.stack([self.alpha, 1 - self.alpha])

    @property
    def sides(self) -> np.ndarray:
        return np.arange(2)

    def spread(self, logs: jax.Array) -> jax.Array:
        return jnp.append(logs, (self._powers * logs).sum())

    def holds(self, s: jax.Array, room: jax.Array) -> jax.Array:
        return abs(s[2]) - room[2] <= jnp.exp((self._powers * jnp.log(s[:2] + room[:2])).sum())

    def from_dual(self, z: jax.Array) -> jax.Array:
        return jnp.append(z[:2] / self._powers, z[2])

    def _mean(self, z: jax.Array) -> jax.Array:
        return jnp.exp((self._powers * jnp.log(z[:2] / self._powers)).sum())

    def center(self, like: jax.Array) -> jax.Array:
        return jnp.pad(jnp.sqrt(1 + self._powers), (0, 1))

    def barrier(self, z: jax.Array) -> jax.Array:
        mean, sides = self._mean(z), (1 - self._powers) * jnp.log(z[:2])
        return -jnp.log(mean - z[2]) - jnp.log(mean + z[2]) - sides.sum()

    def hessian_factor(self, z: jax.Array) -> jax.Array:
        (u, v, w), (alpha, beta), mean = z, self._powers, self._mean(z)
        rooms = [(mean + sign * w, sign) for sign in (1, -1)]
        rows = [[alpha * mean / u / r, beta * mean / v / r, sign / r] for r, sign in rooms]
        bend = mean * jnp.sqrt(2 * alpha * beta / ((mean - w) * (mean + w)))
        sides = [jnp.sqrt(beta) / u, 0, 0], [0, jnp.sqrt(alpha) / v, 0]
        return jnp.array([*rows, [bend / u, -bend / v, 0], *sides], z.dtype)

    def margin(self, s: jax.Array) -> jax.Array:
        # Beyond this margin, the last entry changes nothing.
        most = -2 * jnp.log(epsilon(s))
        return 2 * jnp.minimum((self._powers * jnp.log(s[:2])).sum() - jnp.log(abs(s[2])), most)

    def conjugate(self, s: jax.Array) -> jax.Array:
        powers, others = self._powers, 1 - self._powers
        rest = lambda a: (2 * powers * jnp.log1p(-jnp.expm1(-a) * others / powers / 2)).sum()
        share = -jnp.expm1(-_root(rest, self.margin(s)))
        sides = (2 * powers / share + others) / s[:2]
        return jnp.append(sides, -s[2] * self._mean(sides) ** 2 * share / 2)


def _root(rest: Callable[[jax.Array], jax.Array], target: jax.Array) -> jax.Array:
    """The `a` with `a + rest(a) = target`, for a concave `rest` that starts as `a` does."""

    def improve(_: jax.Array, a: jax.Array) -> jax.Array:
        value, slope = jax.jvp(rest, (a,), (jnp.ones_like(a),))
        return a + (target - a - value) / (1 + slope)

    return control.repeat(_NEWTON_STEPS, improve, target / 2)


def _principal_axes(factor: jax.Array) -> Spectrum:
    """The spectrum of `B'B` by one-sided Jacobi rotations, which keep the small values accurate."""
    length = len(factor)

    def rotate(_: jax.Array, vectors: jax.Array) -> jax.Array:
        a, b, c = vectors
        overlap, excess = (a * b)[:length].sum(), (b * b - a * a)[:length].sum() / 2
        radius = jnp.hypot(excess, overlap)
        tangent = quotient(overlap, excess + jnp.where(excess < 0, -radius, radius))
        cosine = jax.lax.rsqrt(1 + tangent**2)
        # Moving the rows up brings each pair to the top in turn.
        return jnp.stack([cosine * (b + tangent * a), c, cosine * (a - tangent * b)])

    start = jnp.hstack([factor.T, jnp.eye(3, dtype=factor.dtype)])
    vectors = control.repeat(3 * _SWEEPS, rotate, start)
    return Spectrum(vectors[:, length:], (vectors[:, :length] ** 2).sum(1))
