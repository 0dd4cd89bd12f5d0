"""Mehrotra's predictor-corrector step, on a scaled QP with slacks `s = d - Cx`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import select
from jaxgp.qp import newton
from jaxgp.qp.checks.residual import ROUNDINGS, quotient
from jaxgp.qp.scaled import Pair, Scaled
from jaxgp.xla import control
from jaxgp.xla.kernels import together, without_hoisting
from jaxgp.xla.reductions import fold

# The predictor, the corrector, and two refinements of it.
_SOLVES = 4
# How much of the way to the boundary a step goes.
_STEP_FRACTION = 0.995
# A predictor shorter than this makes the second-order term too large to use in full.
_TRUSTED_STEP = 0.1
# The least that the first step moves slacks and multipliers off their boundary.
_LEAST_SHIFT = 1e-2
# A slack this many shifts long gets a smaller multiplier, or its product would dwarf all others.
_DISTANT = 10


class Iterate(NamedTuple):
    """A point, its multipliers and its positive slacks. A row with no slack has `s = 1`."""

    x: jax.Array
    z: jax.Array
    s: jax.Array


class Errors(NamedTuple):
    """The mean of `s·z`, the sizes of `x` and `z`, and the errors in the equations.

    `primal` and `dual` are the largest entries of what is `left` in the rows and in stationarity.
    """

    mu: jax.Array
    primal_size: jax.Array
    dual_size: jax.Array
    primal: jax.Array
    dual: jax.Array
    left: Pair

    @property
    def infeasibility(self) -> jax.Array:
        """The larger relative error of the equations."""
        return jnp.maximum(self.primal / self.primal_size, self.dual / self.dual_size)

    @property
    def centrality(self) -> jax.Array:
        """The relative size of `mu`."""
        return self.mu / self.primal_size / self.dual_size

    @property
    def overall(self) -> jax.Array:
        """The largest relative error."""
        return jnp.maximum(self.infeasibility, self.centrality)


class _Aim(NamedTuple):
    """What a step aims at: each `s·z`, and the share of the equations' errors to leave."""

    products: jax.Array
    share: jax.Array


def least_regularization(like: jax.Array) -> float:
    """Less than this lets rounding move the solution along null vectors."""
    return 1e-12 if like.dtype.itemsize == 8 else 1e-6


def centered(qp: Scaled, at: Pair, margin: float) -> Iterate:
    """Push slacks up to `margin`, and multipliers up to where their product is `margin²`."""
    s = jnp.where(qp.has_slack, jnp.maximum(qp.d - qp.times(at.x), margin), 1)
    return Iterate(at.x, jnp.where(qp.has_slack, jnp.maximum(at.z, margin**2 / s), at.z), s)


def widened(qp: Scaled, cold: Iterate, room: jax.Array) -> Iterate:
    """The cold start for a solution that is `room` times as long as expected."""
    s = jnp.where(qp.has_slack, jnp.maximum(cold.s, room), 1)
    return Iterate(cold.x, qp.has_slack * room / s, s)


def measure(qp: Scaled, iterate: Iterate) -> Errors:
    """How far an iterate is from optimal, by norms."""
    x, z, s = iterate
    s, least = s * qp.has_slack, epsilon(s) ** 0.5
    left = Pair(qp.stationarity(Pair(x, z)), qp.times(x) + s - qp.d)
    # Rounding in a distant row's own slack is no error.
    missed = jnp.abs(left.z) * qp.present - ROUNDINGS * epsilon(s) * s
    unbalanced = jnp.abs(left.x) * ~qp.fixed
    gap, count, primal, dual, length, force = fold(
        [s * z, qp.has_slack], [missed, unbalanced, jnp.abs(x), [jnp.abs(qp.q), jnp.abs(z)]]
    )
    mu, dual_size = quotient(gap, count), jnp.maximum(jnp.maximum(force, dual), least)
    primal_size = jnp.maximum(jnp.maximum(length, primal), jnp.clip(mu / dual_size, least, 1))
    return Errors(mu, primal_size, dual_size, primal, dual, left)


def newton_target(
    qp: Scaled,
    iterate: Iterate,
    errors: Errors,
    regularization: jax.Array | float,
    is_affine: jax.Array,
    *,
    least_mu: jax.Array | float = 0.0,
    polish: tuple[jax.Array, jax.Array] | None = None,
) -> Iterate:
    """Where a full Newton step lands.

    It aims at `s·z = max(σ·mu, least_mu)`, with Mehrotra's `σ` and second-order term, or at zero
    if `is_affine`. `polish` is a flag and a mask: if the flag is set, the step holds the masked
    rows tight and frees the others.
    """
    x, z, s = iterate
    is_polish, active = polish or (jnp.bool_(False), qp.present)
    is_soft, used = qp.has_slack & ~is_polish, qp.present & (qp.is_equality | active | ~is_polish)
    inverse = jnp.where(is_soft, 1 / z, 0)
    balance = errors.dual_size / errors.primal_size
    is_soft, used, inverse, softness, held = together(
        (is_soft, used, inverse, jnp.where(used, s * inverse, jnp.inf), z * used)
    )
    factored = newton.factor(qp, softness, balance, regularization)

    def slack(at: Pair, products: jax.Array) -> jax.Array:
        return (products - s * (at.z - z)) * inverse

    def corrector(ds: jax.Array, dz: jax.Array) -> _Aim:
        gap, by_s, by_z, by_both, *blocks = fold(
            [s * z * is_soft, ds * z, s * dz, ds * dz], [-ds / s, -dz * inverse]
        )
        primal, dual = (1 / jnp.maximum(block, 1) for block in blocks)
        reached = gap + primal * by_s + dual * by_z + primal * dual * by_both
        sigma = jnp.clip(quotient(reached, gap), 0, 1) ** 3
        trust = jnp.minimum(1, jnp.minimum(primal, dual) / _TRUSTED_STEP)
        sigma, trust = together((sigma, trust))
        is_above = sigma * errors.mu > least_mu
        # Errors that fell faster than mu would drive the multipliers of pinned rows to infinity.
        return _Aim(
            jnp.where(is_above, sigma * errors.mu - trust * ds * dz, least_mu), sigma * is_above
        )

    def improve(index: jax.Array, carry: tuple[Pair, _Aim]) -> tuple[Pair, _Aim]:
        at, aim = carry
        predicted = (slack(at, aim.products) - s) * is_soft, (at.z - z) * is_soft
        aim = select((index == 1) & ~is_affine, corrector(*predicted), aim)
        forces = aim.share * errors.left.x - qp.stationarity(at)
        rows = aim.share * errors.left.z + qp.d - qp.times(at.x) - slack(at, aim.products)
        change = newton.solve(qp, factored, Pair(forces, rows * used))
        return Pair(at.x + change.x, at.z + change.z), aim

    affine = _Aim(jnp.zeros_like(s), jnp.zeros_like(errors.mu))
    at, aim = without_hoisting(control.repeat(_SOLVES, improve, (Pair(x, held), affine)))
    return Iterate(*at, jnp.where(is_soft, slack(at, aim.products), 1))


def advance(
    qp: Scaled, iterate: Iterate, target: Iterate, errors: Errors, is_first: jax.Array
) -> tuple[Iterate, jax.Array]:
    """Go toward `target` as far as keeps `s` and `z` positive. Also return the step size.

    The first step goes all the way and is then shifted inside, which gives Mehrotra's start.
    """
    (x, z, s), (dx, dz, ds) = iterate, map(jnp.subtract, target, iterate)
    ratios = [jnp.where(qp.has_slack, -change / value, 0) for value, change in ((s, ds), (z, dz))]
    *blocks, bend, s_below, z_below = fold(
        maxima=[*ratios, jnp.abs(qp.bend(dx)), -target.s, -target.z * qp.has_slack]
    )
    primal, dual = (_STEP_FRACTION / jnp.maximum(block, _STEP_FRACTION) for block in blocks)
    size = jnp.minimum(primal, dual)
    # Unequal steps add their difference times P·dx to the dual error.
    is_harmless = jnp.abs(primal - dual) * bend <= (dual - size / 2) * errors.dual
    primal, dual = (
        jnp.where(is_first, 1, jnp.where(is_harmless, own, size)) for own in (primal, dual)
    )
    s_shift, z_shift = (jnp.maximum(1.5 * below, _LEAST_SHIFT) for below in (s_below, z_below))
    primal, dual = together((primal, dual))
    x, z, s = x + primal * dx, z + dual * dz, s + primal * ds
    shifts = is_first & qp.has_slack
    s = jnp.where(shifts, jnp.maximum(s, 0) + s_shift, s)
    z = jnp.where(shifts, jnp.maximum(z, 0) + z_shift * jnp.minimum(1, _DISTANT * s_shift / s), z)
    return Iterate(x, z, s), jnp.minimum(primal, dual)
