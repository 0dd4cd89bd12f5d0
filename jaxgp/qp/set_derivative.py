"""The derivative of a solution whose rows lie in sets, from `s = Π(s - tz)` for any `t > 0`.

With `D` the projection's derivative there, which for a linear row is 0 if it is active and else 1:

    [ P          C' ] [ dx ]     [ dP x + dq + dC' z          ]
    [ (I - D)C  -tD ] [ dz ] = - [ (I - D)(dC x - dh) + ∂Π/∂θ ]
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import cut, epsilon, quotient
from jaxgp.linalg.gcr import FLOOR_POWER, solve_or_damp
from jaxgp.linalg.iterative_kkt import IterativeKKT
from jaxgp.linalg.minres import minres
from jaxgp.qp import embedding, newton
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.scaled import Pair, Scaled, scale
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# Problems in a chunk wait for each other, but share each kernel's launch.
_CHUNK = 16


def linearize_within(
    qp: QP, change: QP, point: Point, solved: jax.Array, active: jax.Array
) -> tuple[Point, jax.Array]:
    """`linearize`, given which of the linear rows are `active`."""
    hide = lambda array: jnp.where(solved, array, 0)
    x, z, clean = hide(point.x), hide(qp.stack(point)), qp.cleaned()
    in_sets = qp.within.mask(len(z))
    active = active & ~in_sets
    z = jnp.where(active | in_sets, z, 0)
    scaled = scale(lax.stop_gradient(clean))
    scaled = scaled.replace(fixed=jnp.zeros_like(scaled.fixed))
    # A row's factor in those units, in which t is one. A row of zeros has none, and is not active.
    factors = jnp.concatenate([scaled.units.rows] + [1 / scaled.units.x] * qp.bounded)
    active, factors = active & (factors > 0), jnp.where(factors > 0, factors, 1)
    t = scaled.units.objective / factors**2

    def slacks(qp: QP) -> jax.Array:
        rows = qp.rows()
        limits = jnp.where(active & (z < 0), rows.lower, rows.upper)
        return jnp.where((active | in_sets) & solved, limits - rows.matrix @ x, 0)

    def project(within: Any, v: jax.Array) -> jax.Array:
        # The masks keep the NaN of a failed problem out of every product, also when transposed.
        within = jax.tree.map(lambda n: jnp.where(solved, n, lax.stop_gradient(n)), within)
        return hide(within.project(hide(jnp.where(active, 0, v))))

    def terms(qp: QP) -> tuple[jax.Array, ...]:
        qp = qp if qp.has_entries else qp.cleaned()
        forces, s = (qp.P @ x, qp.q, z @ qp.rows().matrix), slacks(qp)
        return *map(hide, forces), project(qp.within, s - t * z) - s

    P, C = control.vary_like((clean.P, clean.rows().matrix), x)
    v = slacks(clean) - t * z
    slope = jax.linearize(lambda v: project(qp.within, v), v)[1]

    def conditions(unknown: jax.Array) -> jax.Array:
        dx, dz = cut(unknown, len(x))
        return jnp.concatenate([P @ dx + dz @ C, C @ dx - slope(C @ dx + t * dz)])

    width = _CHUNK if len(x) + len(z) <= 64 and not qp.kkt.is_sparse else 1
    face = lax.stop_gradient((scaled, v, active))

    def on_face(top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Solve `P dx + C'w = top` and `(I - D)(C dx - bottom) = tDw`, which is symmetric."""
        units = scaled.units
        right = Pair(units.objective * units.x * top, factors * bottom)
        dx, w = chunked(_solve, width)(*face, right)
        return units.x * dx, factors * w / units.objective

    def finish(parts: list[jax.Array], right: jax.Array) -> jax.Array:
        return control.vary_like(hide(jnp.concatenate(parts)), right)

    def solve(_: object, right: jax.Array) -> jax.Array:
        top, bottom = cut(hide(right), len(x))
        dx, w = on_face(top + (bottom / t) @ C, bottom)
        return finish([dx, w - bottom / t], right)

    def solve_transposed(_: object, right: jax.Array) -> jax.Array:
        top, bottom = cut(hide(right), len(x))
        dx, w = on_face(top, bottom)
        return finish([dx, w + (C @ dx - bottom) / t], right)

    _, (bend, tilt, turn, moved) = jax.jvp(terms, (qp,), (change,))
    right = control.vary_like(-jnp.concatenate([bend + tilt + turn, moved]), (P, C))
    dx, dz = cut(lax.custom_linear_solve(conditions, right, solve, solve_transposed), len(x))
    tangent = qp.unstack(hide(dx), hide(jnp.where(active | in_sets, dz, 0)))
    # By the envelope theorem, the value moves as the Lagrangian does at a fixed point.
    return tangent, x @ (bend / 2 + tilt) + z @ moved


def _solve(qp: Scaled, v: jax.Array, active: jax.Array, right: Pair) -> Pair:
    """The symmetric system in good units. Each variable's upper bound stands for both."""
    count = len(active)
    fill = lambda vector: jnp.pad(vector, (0, len(qp.d) - count))
    is_free = (~fill(active)).astype(v.dtype)
    method = _by_products if isinstance(qp.kkt, IterativeKKT) else _by_factors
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
        return jnp.concatenate([qp.bend(dx) + qp.combine(sets.turn_back(axes, w)), rows])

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
        return jnp.concatenate([qp.bend(dx) + qp.combine(w), rest(qp.times(dx) - (u - w))])

    dx, u = cut(minres(times, jnp.concatenate([right.x, rest(right.z)])), size)
    return Pair(dx, rest(u))
