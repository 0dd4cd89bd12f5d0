"""The second-order cone, with the scaling of Nesterov and Todd (1997).

A point `(t, r·u)` with `|u| = 1` has the eigenvalues `t ± r`. The axes that go with `u` are
`(1, ±u)/√2`, and then a basis across `u` from a Householder reflection, which is never formed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.constraints.cones.base import Cone, Spectrum, positive_share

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


class SecondOrder(Cone):
    """`|v[1:]| <= v[0]`, for two entries or more."""

    @property
    def degree(self) -> int:
        return 1

    def center(self, like: jax.Array) -> jax.Array:
        return (jnp.arange(self.size) == 0).astype(like.dtype)

    def split(self, v: jax.Array) -> tuple[jax.Array, Spectrum]:
        width, u = _polar(v[1:])
        high, low = v[0] + width, v[0] - width
        nearest = jnp.where(low > 0, v, jnp.maximum(high, 0) / 2 * _joined(1, u))
        return nearest, self._along(u, high > 0, low > 0, positive_share(high, low))

    def turn(self, u: jax.Array, v: jax.Array) -> jax.Array:
        along = _dot(u, v[1:])
        ends = _HALF_ROOT * jnp.stack([v[0] + along, v[0] - along])
        return jnp.concatenate([ends, _reflect(u, v[1:])[1:]])

    def turn_back(self, u: jax.Array, v: jax.Array) -> jax.Array:
        across = _reflect(u, _joined(0, v[2:]))
        return _joined(_HALF_ROOT * (v[0] + v[1]), across + _HALF_ROOT * (v[0] - v[1]) * u)

    @property
    def has_dense_turn(self) -> bool:
        return self.size <= _LARGEST_DENSE

    def turn_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        if self.has_dense_turn:
            return super().turn_pattern()
        index, last = np.arange(self.size), np.full(self.size, self.size)
        rows = np.r_[0, 1, index, index, last]
        return rows, np.r_[1, 0, index, last, index[1:], self.size]

    def turn_entries(self, u: jax.Array) -> jax.Array:
        if self.has_dense_turn:
            return super().turn_entries(u)
        sign, one = jnp.where(u[0] < 0, -1, 1).astype(u.dtype), jnp.ones((), u.dtype)
        corner = _HALF_ROOT * jnp.stack([-sign, one, one, sign])
        column = _HALF_ROOT * jnp.stack([one, -one]), -u[1:] / (1 + jnp.abs(u[0]))
        return jnp.hstack([corner, jnp.ones_like(u[1:]), *column, u.at[0].add(sign), -one])

    def scaling(self, s: jax.Array, z: jax.Array) -> tuple[Spectrum, _Memo]:
        s_root, z_root = _root_determinant(s), _root_determinant(z)
        s, z = s / s_root, z / z_root
        w = (s + _mirror(z)) * jax.lax.rsqrt(2 + 2 * _dot(s, z))
        width, u = _polar(w[1:])
        mean, stretch = s_root / z_root, (w[0] + width) ** 2
        return self._along(u, mean * stretch, mean / stretch, mean), _Memo(s, z, s_root, z_root, w)

    def correction(self, memo: _Memo, ds: jax.Array, dz: jax.Array, mu: jax.Array) -> jax.Array:
        s, z, s_root, z_root, w = memo
        a, b, point = _boost(_mirror(w), ds), _boost(w, dz), _boost(w, z)
        # Divide the Jordan product of the scaled steps by the scaled point.
        product = _joined(_dot(a, b), a[0] * b[1:] + b[0] * a[1:])
        first = _dot(_mirror(point), product)
        divided = _joined(first, (product[1:] - first * point[1:]) / point[0])
        return (_boost(w, divided) - mu * _mirror(z)) / z_root

    def fall(self, memo: _Memo, ds: jax.Array, dz: jax.Array) -> jax.Array:
        def one(point: jax.Array, step: jax.Array) -> jax.Array:
            seen = _boost(_mirror(point), step)
            return _length(seen[1:]) - seen[0]

        return jnp.maximum(one(memo.s, ds) / memo.s_root, one(memo.z, dz) / memo.z_root)

    def _along(
        self, u: jax.Array, first: jax.Array, second: jax.Array, others: jax.Array
    ) -> Spectrum:
        index = jnp.arange(self.size)
        return Spectrum(u, jnp.where(index == 0, first, jnp.where(index == 1, second, others)))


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
    width = _length(v[1:])
    return jnp.sqrt((v[0] - width) * (v[0] + width))


def _boost(w: jax.Array, v: jax.Array) -> jax.Array:
    """The symmetric map of the cone onto itself that takes its center to `w`, of determinant 1."""
    along = _dot(w[1:], v[1:])
    return _joined(w[0] * v[0] + along, v[1:] + (v[0] + along / (1 + w[0])) * w[1:])


def _reflect(u: jax.Array, v: jax.Array) -> jax.Array:
    """The reflection that takes `u` to the first axis or its negative."""
    normal = u + jnp.where(u[0] < 0, -1, 1) * (jnp.arange(len(u)) == 0)
    return v - normal * (_dot(normal, v) / (1 + jnp.abs(u[0])))
