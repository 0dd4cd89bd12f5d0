"""The KKT systems of dense matrices."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import cut, diagonal, epsilon, largest
from jaxgp.core.size import require_size
from jaxgp.linalg import dense, matrices
from jaxgp.linalg.kkt.base import KKT, Factored, Turn, Unknowns
from jaxgp.linalg.kkt.saddle import TALL, solve_saddle
from jaxgp.xla import control
from jaxgp.xla.whole import is_whole

# Up to this order, eliminating rows saves too little to pay for its code.
_SMALL_ORDER = 128
# Past this order, even tight inequalities are eliminated to save time, at some cost in accuracy.
_LARGE_ORDER = 3000
# The relative error that the normal equations may leave in a step.
_NORMAL_ERROR = 1e-5


class DenseKKT(KKT):
    """LU with row pivoting, of an order that does not grow with the number of rows."""

    refinements: ClassVar[int] = 0

    def factor(
        self,
        P: jax.Array | None,
        C: jax.Array,
        primal: jax.Array,
        dual: jax.Array,
        *,
        balance: jax.Array,
        equalities: int,
    ) -> Factored:
        p, n = equalities, len(primal)
        if p <= max(TALL * n, _SMALL_ORDER):
            return _factor(P, C, primal, dual, balance, p)
        least = jnp.minimum(dual[:p].min(), 1 / balance)
        shares = jnp.sqrt(least / dual[:p])
        basis, triangle = dense.qr(shares[:, None] * C[:p])
        C, dual = jnp.vstack([triangle, C[p:]]), jnp.concatenate([jnp.full(n, least), dual[p:]])
        return _Compressed(_factor(P, C, primal, dual, balance, n), basis, shares, least)

    def solve_on_face(
        self, P: jax.Array, C: jax.Array, active: jax.Array, top: jax.Array, bottom: jax.Array
    ) -> Unknowns:
        if len(active) > len(C):
            C = matrices.stack(C, matrices.identity(C, len(P)))
        return solve_saddle(P, C, active, top, bottom)

    def turned(self, C: jax.Array, turn: Turn) -> tuple[KKT, jax.Array, jax.Array]:
        rows = jax.vmap(turn.times, 1, 1)(C)
        is_small = sum(C.shape) <= dense.LARGEST_IN_LOOPS
        return NormalKKT() if is_small else self, rows, largest(rows, axis=1)

    def softening(self, curvatures: jax.Array) -> float:
        return 1.0

    def is_definite(self, P: jax.Array, shift: jax.Array) -> jax.Array:
        return dense.is_definite(P + jnp.diag(shift))


class NormalKKT(DenseKKT):
    """In a whole loop, the normal equations `P + C'WC` while they keep enough digits, and then LU.

    An equality's weight is huge from the start, so a problem that has one gets only LU.
    """

    def factor(
        self,
        P: jax.Array | None,
        C: jax.Array,
        primal: jax.Array,
        dual: jax.Array,
        *,
        balance: jax.Array,
        equalities: int,
    ) -> Factored:
        by_lu = lambda: _factor(P, C, primal, dual, balance, equalities)
        if equalities:
            return by_lu()
        blank = lambda of: jax.tree.map(jnp.zeros_like, jax.eval_shape(of))
        by_normal = lambda: _normal(P, C, primal, 1 / dual)
        normal = control.cond(is_whole(), by_normal, lambda: blank(by_normal))
        factors = lambda: by_lu()[:2]
        factored, scale = control.cond(normal.is_accurate, lambda: blank(factors), factors)
        return _Either(normal, _Reduced(factored, scale, C, slice(None), dual))


class _Normal(NamedTuple):
    """`W` with `W'W = (P + diag(primal) + C'·diag(weights)·C)⁻¹`."""

    whitener: jax.Array
    weights: jax.Array
    is_accurate: jax.Array


def _normal(P: jax.Array | None, C: jax.Array, primal: jax.Array, weights: jax.Array) -> _Normal:
    matrix = lax.dot_general(weights[:, None] * C, C, (((0,), (0,)), ((), ())))
    matrix = matrix if P is None else matrix + P
    scale, identity = lax.rsqrt(diagonal(matrix) + primal), jnp.eye(len(primal), dtype=bool)
    whitener = dense.inverse_cholesky(jnp.where(identity, 1, scale[:, None] * matrix * scale))
    growth = jnp.maximum(jnp.sum(diagonal(whitener) ** 2), weights.max(initial=0))
    return _Normal(whitener * scale, weights, growth * epsilon(growth) < _NORMAL_ERROR)


class _Either(NamedTuple):
    normal: _Normal
    reduced: "_Reduced"

    def solve(self, top: jax.Array, bottom: jax.Array) -> Unknowns:
        (whitener, weights, is_accurate), C = self.normal, self.reduced.C

        def by_normal() -> Unknowns:
            x = (whitener @ (top + (weights * bottom) @ C)) @ whitener
            return x, weights * (C @ x - bottom)

        return control.cond(is_accurate, by_normal, lambda: self.reduced.solve(top, bottom))


class _Reduced(NamedTuple):
    """The scaled factors with the rows that were `kept`, and the weights of those eliminated."""

    factors: tuple[jax.Array, jax.Array]
    scale: jax.Array
    C: jax.Array
    kept: jax.Array | slice
    weights: jax.Array

    def solve(self, top: jax.Array, bottom: jax.Array) -> Unknowns:
        factors, scale, C, kept, weights = self
        keeps_all = len(scale) == len(top) + len(bottom)
        top = top if keeps_all else top + (weights * bottom) @ C
        right = scale * jnp.concatenate([top, bottom[kept]])
        x, z = cut(scale * dense.lu_solve(factors, right), len(top))
        return x, z if keeps_all else (weights * (C @ x - bottom)).at[kept].set(z)


class _Compressed(NamedTuple):
    """Many equalities, weighted to one `dual` entry and replaced by the `R` of their `QR`."""

    reduced: _Reduced
    basis: jax.Array
    shares: jax.Array
    dual: jax.Array

    def solve(self, top: jax.Array, bottom: jax.Array) -> Unknowns:
        sides, others = cut(bottom, len(self.shares))
        reachable = (self.shares * sides) @ self.basis
        x, z = self.reduced.solve(top, jnp.concatenate([reachable, others]))
        missed = self.basis @ reachable - self.shares * sides
        spread = self.shares * (self.basis @ z[: len(x)] + missed / self.dual)
        return x, jnp.concatenate([spread, z[len(x) :]])


def _factor(
    P: jax.Array | None,
    C: jax.Array,
    primal: jax.Array,
    dual: jax.Array,
    balance: jax.Array,
    p: int,
) -> _Reduced:
    # Eliminating a tight row would bury P under a huge weight, so the p equalities and up to n of
    # the tightest other rows stay.
    rows, n = C.shape
    count = rows if n + rows <= _SMALL_ORDER else min(rows, p + n, max(p, _LARGE_ORDER - n))
    require_size("The KKT matrix", (n + count, n + count))
    kept: jax.Array | slice = slice(count)
    if p < count < rows:
        kept = lax.top_k((-dual).at[:p].set(1), count)[1]
    weights = (1 / dual).at[kept].set(0)
    corner = jnp.zeros((n, n), C.dtype) if P is None else P
    if count < rows:
        corner += (C[p:].T * weights[p:]) @ C[p:]
    matrix = jnp.block([[corner, C[kept].T], [C[kept], jnp.zeros((count, count), C.dtype)]])

    # Row pivoting needs comparable rows, so no diagonal entry is left above one.
    pivots = jnp.concatenate([diagonal(corner) + primal, dual[kept]])
    is_primal = jnp.arange(n + count) < n
    natural = jnp.where(is_primal, balance, 1 / balance)
    scale = lax.rsqrt(jnp.maximum(pivots, natural))
    pivots = jnp.minimum(pivots / natural, 1) * jnp.where(is_primal, 1, -1)
    matrix = jnp.where(jnp.eye(n + count, dtype=bool), pivots, scale[:, None] * matrix * scale)
    return _Reduced(dense.lu(matrix), scale, C, kept, weights)
