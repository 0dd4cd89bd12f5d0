"""The symmetric system that the derivative of a QP solves.

With `D` the derivative of the slacks' projection, which is 0 for an active row and 1 for another:

    P dx + C'w = top,    (I - D)(C dx - bottom) = tDw
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import cut, epsilon, quotient
from jaxgp.linalg.kkt.base import KKT, Unknowns
from jaxgp.linalg.krylov.gcr import FLOOR_POWER, solve_or_damp
from jaxgp.linalg.krylov.minres import minres
from jaxgp.linalg.matrices import Matrix
from jaxgp.qp import newton
from jaxgp.qp.problem import QP
from jaxgp.qp.scaled import Pair, Scaled, scale
from jaxgp.qp.solvers.interior_point import embedding
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# Problems in a chunk wait for each other, but share each kernel's launch.
_CHUNK = 16


class RowFace(NamedTuple):
    """The system of a problem with only linear rows, in which `t` has no effect."""

    kkt: KKT
    matrices: tuple[Matrix, Matrix]
    active: jax.Array
    t: jax.Array

    @classmethod
    def of(cls, qp: QP, active: jax.Array) -> Self:
        """That with these `active` rows."""
        matrices = control.vary_like((qp.P, qp.general().matrix), active)
        return cls(qp.kkt, matrices, active, jnp.ones(len(active), qp.q.dtype))

    def solve(self, _: jax.Array, top: jax.Array, bottom: jax.Array) -> Unknowns:
        """`dx` and `w`."""
        dx, w = self.kkt.solve_on_face(*self.matrices, self.active, top, bottom)
        return dx, jnp.where(self.active, w, 0)


class SetFace(NamedTuple):
    """The system of a problem with sets. `factors` take its rows to units in which `t` is one."""

    qp: Scaled
    factors: jax.Array
    active: jax.Array
    t: jax.Array

    @classmethod
    def of(cls, qp: QP, active: jax.Array) -> Self:
        """That with these `active` linear rows. A row of zeros has no unit, and is never active."""
        scaled = scale(qp)
        scaled, units = scaled.replace(fixed=jnp.zeros_like(scaled.fixed)), scaled.units
        factors = jnp.concatenate([units.rows] + [1 / units.x] * qp.bounded)
        active, factors = active & (factors > 0), jnp.where(factors > 0, factors, 1)
        return cls(scaled, factors, active, units.objective / factors**2)

    def solve(self, v: jax.Array, top: jax.Array, bottom: jax.Array) -> Unknowns:
        """`dx` and `w`, where the slacks are the projection of `v`."""
        units, width = self.qp.units, _CHUNK if len(top) + len(bottom) <= 64 else 1
        right = Pair(units.objective * units.x * top, self.factors * bottom)
        dx, w = chunked(_solve, width)(self.qp, v, self.active, right)
        return units.x * dx, self.factors * w / units.objective


def _solve(qp: Scaled, v: jax.Array, active: jax.Array, right: Pair) -> Pair:
    """The symmetric system in good units. Each variable's upper bound stands for both."""
    count = len(active)
    fill = lambda vector: jnp.pad(vector, (0, len(qp.d) - count))
    is_free = (~fill(active)).astype(v.dtype)
    method = _by_factors if qp.kkt.is_direct else _by_products
    dx, w = method(qp, fill(v), is_free, Pair(right.x, fill(right.z)))
    return Pair(dx, w[:count])


def _by_factors(qp: Scaled, v: jax.Array, is_free: jax.Array, right: Pair) -> Pair:
    sets, size = qp.within, len(right.x)
    spectra = sets.each(lambda member, own: member.split(own)[1], v)
    axes, slopes = embedding.metric(qp, is_free, spectra)
    slopes = jnp.clip(slopes, 0, 1)
    rest = 1 - slopes
    equations = newton.factor_turned(qp, axes, slopes / rest, epsilon(v) ** FLOOR_POWER)

    def times(unknown: jax.Array) -> jax.Array:
        dx, w = cut(unknown, size)
        rows = rest * sets.turn(axes, qp.times(dx)) - slopes * w
        return jnp.concatenate([qp.times_P(dx) + qp.combine(sets.turn_back(axes, w)), rows])

    def substitute(sides: jax.Array) -> jax.Array:
        top, bottom = cut(sides, size)
        return jnp.concatenate(equations.solve(Pair(top, quotient(bottom, rest))))

    sides = jnp.concatenate([right.x, rest * sets.turn(axes, right.z)])
    dx, w = cut(solve_or_damp(times, substitute, sides), size)
    return Pair(dx, sets.turn_back(axes, w))


def _by_products(qp: Scaled, v: jax.Array, is_free: jax.Array, right: Pair) -> Pair:
    """With `w = (I - D)u` the matrix is symmetric, and `D` is needed only in products."""
    size, in_sets = len(right.x), qp.within.mask(len(v))
    slope = jax.linearize(qp.within.project, v)[1]
    rest = lambda u: u - jnp.where(in_sets, slope(u), is_free * u)

    def times(unknown: jax.Array) -> jax.Array:
        dx, u = cut(unknown, size)
        w = rest(u)
        return jnp.concatenate([qp.times_P(dx) + qp.combine(w), rest(qp.times(dx) - (u - w))])

    dx, u = cut(minres(times, jnp.concatenate([right.x, rest(right.z)])), size)
    return Pair(dx, rest(u))
