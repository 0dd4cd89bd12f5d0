"""The KKT systems of matrices that cannot be factored."""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.linalg import matrices
from jaxgp.linalg.kkt.base import KKT, Factored, Unknowns
from jaxgp.linalg.kkt.systems import Face, System
from jaxgp.linalg.krylov.lanczos import lanczos
from jaxgp.linalg.krylov.minres import minres
from jaxgp.linalg.matrices import Matrix


class IterativeKKT(KKT):
    """MINRES, which takes only products. Where it fails to converge, the answer is NaN."""

    is_direct: ClassVar[bool] = False

    def factor(
        self,
        P: Matrix | None,
        C: Matrix,
        primal: jax.Array,
        dual: jax.Array,
        *,
        balance: jax.Array,
        equalities: int,
    ) -> Factored:
        return _Unfactored(System.of(P, C, primal, dual, balance))

    def solve_on_face(
        self, P: Matrix, C: Matrix, active: jax.Array, top: jax.Array, bottom: jax.Array
    ) -> Unknowns:
        face = Face.of(matrices.for_iterating(P), C, active)
        return face.solve(functools.partial(minres, face.system.times), top, bottom)

    def is_definite(self, P: Matrix, shift: jax.Array) -> jax.Array:
        """False only if negative curvature was found. A slight one can escape the search."""
        scale = jax.lax.rsqrt(matrices.largest(P, 1) + shift)
        shifted = lambda v: scale * (P @ (scale * v) + shift * scale * v)
        values, _ = lanczos(shifted, shift)
        return ~(values[0] < -(epsilon(shift) ** 0.5) * jnp.abs(values[-1]))


class _Unfactored(NamedTuple):
    system: System

    def solve(self, top: jax.Array, bottom: jax.Array) -> Unknowns:
        return self.system.solve(functools.partial(minres, self.system.times), top, bottom)
