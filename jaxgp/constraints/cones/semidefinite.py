"""The cone of semidefinite matrices, with the scaling of Nesterov and Todd (1997).

A point is a whole ravelled matrix. Along the axes of a basis `U`, the upper triangle holds the
symmetric part of `U'MU`. The lower triangle holds the skew part of `M`, which the cone keeps at
zero as an equality would.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.constraints.cones.base import Cone, Spectrum, positive_share
from jaxgp.core.arrays import diagonal, quotient
from jaxgp.linalg import dense


class _Memo(NamedTuple):
    """`R`, its inverse, and the diagonal matrix `R'ZR = R⁻¹SR⁻ᵀ`."""

    factor: jax.Array
    inverse: jax.Array
    point: jax.Array


class Semidefinite(Cone):
    """The symmetric matrices with no negative eigenvalue."""

    @property
    def degree(self) -> int:
        return math.isqrt(self.size)

    @property
    def sides(self) -> np.ndarray:
        return np.arange(self.degree) * (self.degree + 1)

    def spread(self, logs: jax.Array) -> jax.Array:
        return (logs[:, None] + logs).ravel() / 2

    def violation(self, s: jax.Array, sizes: jax.Array) -> jax.Array:
        S, whole, sizes = self._matrix(s), s.reshape(self.degree, -1), self._matrix(sizes)
        roots = jnp.sqrt(diagonal(sizes))
        means = jnp.outer(roots, roots)
        # A side that has no size is zero, and then its whole row must be.
        must_vanish = jnp.where(means > 0, whole - S, whole)
        least = dense.eigh(_finite(S / means))[0].min()
        return jnp.maximum(-least, quotient(abs(must_vanish), sizes).max())

    def from_dual(self, z: jax.Array) -> jax.Array:
        return self._matrix(z).ravel()

    def center(self, like: jax.Array) -> jax.Array:
        return jnp.eye(self.degree, dtype=like.dtype).ravel()

    def split(self, v: jax.Array) -> tuple[jax.Array, Spectrum]:
        values, basis = dense.eigh(_finite(self._matrix(v)))
        nearest = _symmetric(basis * jnp.maximum(values, 0) @ basis.T)
        shares = jnp.triu(positive_share(values[:, None], values))
        return nearest.ravel(), Spectrum(basis, shares.ravel())

    def turn(self, basis: jax.Array, v: jax.Array) -> jax.Array:
        whole = v.reshape(basis.shape)
        parts = jnp.triu(basis.T @ _symmetric(whole) @ basis) + jnp.tril(whole - whole.T) / 2
        return (parts * self._weights(v)).ravel()

    def turn_back(self, basis: jax.Array, v: jax.Array) -> jax.Array:
        parts = v.reshape(basis.shape) * self._weights(v)
        skew = jnp.tril(parts, -1) / 2
        return (_symmetric(basis @ jnp.triu(parts) @ basis.T) + (skew - skew.T)).ravel()

    def scaling(self, s: jax.Array, z: jax.Array) -> tuple[Spectrum, _Memo]:
        basis, sizes, memo = _scale(self._matrix(s), self._matrix(z))
        return Spectrum(basis, jnp.triu(jnp.outer(sizes, sizes) ** 2).ravel()), memo

    def correction(self, memo: _Memo, ds: jax.Array, dz: jax.Array, mu: jax.Array) -> jax.Array:
        (factor, _, point), (a, b) = memo, self._scaled(memo, ds, dz)
        divided = 2 * _symmetric(a @ b) / (point[:, None] + point) - jnp.diag(mu / point)
        return _symmetric(factor @ divided @ factor.T).ravel()

    def fall(self, memo: _Memo, ds: jax.Array, dz: jax.Array) -> jax.Array:
        roots = jnp.sqrt(memo.point)
        steps = jnp.stack(self._scaled(memo, ds, dz)) / jnp.outer(roots, roots)
        return -jax.vmap(dense.eigh)(_finite(steps))[0].min()

    def _scaled(self, memo: _Memo, ds: jax.Array, dz: jax.Array) -> list[jax.Array]:
        factor, inverse, _ = memo
        return [inverse @ self._matrix(ds) @ inverse.T, factor.T @ self._matrix(dz) @ factor]

    def _matrix(self, v: jax.Array) -> jax.Array:
        return _symmetric(v.reshape(self.degree, self.degree))

    def _weights(self, like: jax.Array) -> np.ndarray:
        """An entry off the diagonal stands for two."""
        return np.sqrt(2 - np.eye(self.degree)).astype(like.dtype)


def _scale(S: jax.Array, Z: jax.Array) -> tuple[jax.Array, jax.Array, _Memo]:
    """The left singular vectors and the singular values of `R` (Todd, Toh and Tütüncü, 1998)."""
    primal, dual = dense.cholesky(S), dense.cholesky(Z)
    left, point, right = dense.svd(dual.T @ primal)
    factor, inverse = primal @ right.T / jnp.sqrt(point), (dual @ left / jnp.sqrt(point)).T
    basis, sizes, _ = dense.svd(factor)
    return basis, sizes, _Memo(factor, inverse, point)


def _symmetric(matrix: jax.Array) -> jax.Array:
    return (matrix + matrix.T) / 2


def _finite(matrix: jax.Array) -> jax.Array:
    # LAPACK may never return from an infinity.
    return jnp.where(jnp.isfinite(matrix), matrix, 0)
