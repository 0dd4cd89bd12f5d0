"""The second-order cone, with the scaling of Nesterov and Todd (1997).

The methods see it in its rotated form, `2pq >= |rest|²`, in which `p` and `q` can differ hugely
without loss. The formulas are those of the upright form, and `rotate` goes between the two.

There, a point `(t, r·u)` with `|u| = 1` has the eigenvalues `t ± r`. The axes that go with `u` are
`(1, ±u)/√2`, and then a basis across `u` from a Householder reflection, which is never formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.constraints.cones.base import Cone, Spectrum, positive_share
from jaxgp.core.module import Module

_HALF_ROOT = 0.5**0.5
# Up to this size, mixing all rows of a sparse cone costs less than a variable and a row more.
_LARGEST_DENSE = 6


class _Memo(NamedTuple):
    """`s` and `z` over the roots of their determinants, those roots, and the scaling point."""

    s: jax.Array
    z: jax.Array
    s_root: jax.Array
    z_root: jax.Array
    w: jax.Array


class Rotated(Module):
    """The projection onto the rotated cone, from that onto the upright one."""

    upright: Callable[[jax.Array], jax.Array]

    def __call__(self, v: jax.Array) -> jax.Array:
        # Rotating the move, and not its end, leaves a point inside exactly where it is.
        return v + rotate(self.upright(rotate(v)) - rotate(v))


class SecondOrder(Cone):
    """`|v[2:]|² <= 2·v[0]·v[1]` with `v[0], v[1] >= 0`, for two entries or more."""

    @property
    def degree(self) -> int:
        return 1

    def center(self, like: jax.Array) -> jax.Array:
        return _HALF_ROOT * (jnp.arange(self.size) < 2).astype(like.dtype)

    @property
    def sides(self) -> np.ndarray:
        return np.arange(2)

    def spread(self, logs: jax.Array) -> jax.Array:
        return jnp.concatenate([logs, jnp.full(self.size - 2, (logs[0] + logs[1]) / 2)])

    def holds(self, s: jax.Array, room: jax.Array) -> jax.Array:
        mean = jnp.sqrt(s[0] + room[0]) * jnp.sqrt(s[1] + room[1])
        rest = jnp.maximum(abs(s[2:]) - room[2:], 0)
        shares = jnp.where(rest == 0, 0, rest / mean)
        return (mean >= 0) & (_dot(shares, shares) <= 2)

    def split(self, v: jax.Array) -> tuple[jax.Array, Spectrum]:
        upright = rotate(v)
        width, u = _polar(upright[1:])
        high, low = upright[0] + width, upright[0] - width
        nearest = jnp.where(low > 0, v, jnp.maximum(high, 0) / 2 * rotate(_joined(1, u)))
        return nearest, self._along(u, high > 0, low > 0, positive_share(high, low))

    def turn(self, u: jax.Array, v: jax.Array) -> jax.Array:
        v = rotate(v)
        along = _dot(u, v[1:])
        ends = _HALF_ROOT * jnp.stack([v[0] + along, v[0] - along])
        return jnp.concatenate([ends, _reflect(u, v[1:])[1:]])

    def turn_back(self, u: jax.Array, v: jax.Array) -> jax.Array:
        across = _reflect(u, _joined(0, v[2:]))
        return rotate(_joined(_HALF_ROOT * (v[0] + v[1]), across + _HALF_ROOT * (v[0] - v[1]) * u))

    @property
    def has_dense_turn(self) -> bool:
        return self.size <= _LARGEST_DENSE

    def turn_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        if self.has_dense_turn:
            return super().turn_pattern()
        index, last = np.arange(self.size), np.full(self.size, self.size)
        return np.r_[0, 1, index, index, last, self.size], np.r_[
            1, 0, index, last, index, self.size
        ]

    def turn_entries(self, u: jax.Array, shear: jax.Array) -> jax.Array:
        if self.has_dense_turn:
            return super().turn_entries(u, shear)
        sign, one = jnp.where(u[0] < 0, -1, 1).astype(u.dtype), jnp.ones((), u.dtype)
        corner = jnp.stack([1 + sign, 1 + sign, 1 - sign, 1 - sign]) / 2
        column = _HALF_ROOT * jnp.stack([one, -one]), -u[1:] / (1 + jnp.abs(u[0]))
        row = rotate(_joined(0, u.at[0].add(sign)))
        return jnp.hstack([corner, jnp.ones_like(u[1:]), *column, row, -one])

    def scaling(self, s: jax.Array, z: jax.Array) -> tuple[Spectrum, _Memo]:
        s_root, z_root = _root_determinant(s), _root_determinant(z)
        s, z = rotate(s) / s_root, rotate(z) / z_root
        w = (s + _mirror(z)) * jax.lax.rsqrt(2 + 2 * _dot(s, z))
        width, u = _polar(w[1:])
        mean, stretch = s_root / z_root, (w[0] + width) ** 2
        return self._along(u, mean * stretch, mean / stretch, mean), _Memo(s, z, s_root, z_root, w)

    def correction(self, memo: _Memo, ds: jax.Array, dz: jax.Array, mu: jax.Array) -> jax.Array:
        s, z, s_root, z_root, w = memo
        a, b, point = _boost(_mirror(w), rotate(ds)), _boost(w, rotate(dz)), _boost(w, z)
        # Divide the Jordan product of the scaled steps by the scaled point.
        product = _joined(_dot(a, b), a[0] * b[1:] + b[0] * a[1:])
        first = _dot(_mirror(point), product)
        divided = _joined(first, (product[1:] - first * point[1:]) / point[0])
        return rotate(_boost(w, divided) - mu * _mirror(z)) / z_root

    def fall(self, memo: _Memo, ds: jax.Array, dz: jax.Array) -> jax.Array:
        def one(point: jax.Array, step: jax.Array) -> jax.Array:
            seen = _boost(_mirror(point), rotate(step))
            return _length(seen[1:]) - seen[0]

        return jnp.maximum(one(memo.s, ds) / memo.s_root, one(memo.z, dz) / memo.z_root)

    def _along(
        self, u: jax.Array, first: jax.Array, second: jax.Array, others: jax.Array
    ) -> Spectrum:
        index = jnp.arange(self.size)
        return Spectrum(u, jnp.where(index == 0, first, jnp.where(index == 1, second, others)))


def rotate(v: jax.Array) -> jax.Array:
    """From the rotated form to the upright one, and back: `(p + q, p - q)/√2` takes their place."""
    index = jnp.arange(len(v))
    return jnp.where(index < 2, _HALF_ROOT * jnp.where(index == 0, v[0] + v[1], v[0] - v[1]), v)


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    # A batch of tiny products costs a call each, where a sum fuses with the work around it.
    return (a * b).sum()


def _length(v: jax.Array) -> jax.Array:
    return jnp.sqrt(_dot(v, v))


def _polar(v: jax.Array) -> tuple[jax.Array, jax.Array]:
    length = _length(v)
    return length, jnp.where(length > 0, v / length, jnp.arange(len(v)) == 0)


def _joined(first: jax.Array | int, rest: jax.Array) -> jax.Array:
    return jnp.where(jnp.arange(len(rest) + 1) == 0, first, jnp.pad(rest, (1, 0)))


def _mirror(v: jax.Array) -> jax.Array:
    return jnp.where(jnp.arange(len(v)) == 0, v, -v)


def _root_determinant(v: jax.Array) -> jax.Array:
    """That of a point in the rotated form."""
    return jnp.sqrt(2 * v[0] * v[1] - _dot(v[2:], v[2:]))


def _boost(w: jax.Array, v: jax.Array) -> jax.Array:
    """The symmetric map of the cone onto itself that takes its center to `w`, of determinant 1."""
    along = _dot(w[1:], v[1:])
    return _joined(w[0] * v[0] + along, v[1:] + (v[0] + along / (1 + w[0])) * w[1:])


def _reflect(u: jax.Array, v: jax.Array) -> jax.Array:
    """The reflection that takes `u` to the first axis or its negative."""
    normal = u + jnp.where(u[0] < 0, -1, 1) * (jnp.arange(len(u)) == 0)
    return v - normal * (_dot(normal, v) / (1 + jnp.abs(u[0])))
