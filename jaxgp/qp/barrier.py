"""Mehrotra's predictor-corrector step, on a scaled QP with slacks `s = d - Cx`."""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core import control
from jaxgp.core.linalg import epsilon
from jaxgp.qp import newton
from jaxgp.qp.reductions import fold
from jaxgp.qp.residual import ROUNDINGS, quotient
from jaxgp.qp.scaled import Pair, Scaled

K = lambda name, default: float(os.environ.get(name, default))
# The predictor, the corrector, and two refinements of it.
_SOLVES = int(K("SOLVES", 4))
# How much of the way to the boundary a step goes.
_STEP_FRACTION = K("FRAC", 0.995)
# A predictor shorter than this makes the second-order term too large to use in full.
_TRUSTED_STEP = K("TRUST", 0.1)
# The least that the first step moves slacks and multipliers off their boundary.
_LEAST_SHIFT = K("LEAST", 1e-2)
# A slack this many shifts long gets a smaller multiplier, or its product would dwarf all others.
_DISTANT = K("FAR", 10)


class Iterate(NamedTuple):
    """A point, its multipliers and its positive slacks. A row with no slack has `s = 1`."""

    x: jax.Array
    z: jax.Array
    s: jax.Array


class Errors(NamedTuple):
    """The mean of `s·z`, the sizes of `x` and `z`, and the errors in the equations."""

    mu: jax.Array
    primal_size: jax.Array
    dual_size: jax.Array
    primal: jax.Array
    dual: jax.Array
    rows: jax.Array
    forces: jax.Array

    @property
    def infeasibility(self) -> jax.Array:
        """The larger relative error of the equations."""
        return jnp.maximum(self.primal / self.primal_size, self.dual / self.dual_size)


def least_regularization(like: jax.Array) -> float:
    """Less than this lets rounding move the solution along null vectors."""
    return K("REG", 1e-12) if like.dtype.itemsize == 8 else K("REG32", 1e-6)


def centered(qp: Scaled, at: Pair, margin: float) -> Iterate:
    """Push slacks up to `margin`, and multipliers up to where their product is `margin²`."""
    s = jnp.where(qp.has_slack, jnp.maximum(qp.d - qp.times(at.x), margin), 1)
    return Iterate(at.x, jnp.where(qp.has_slack, jnp.maximum(at.z, margin**2 / s), at.z), s)


def measure(qp: Scaled, iterate: Iterate) -> Errors:
    """How far an iterate is from optimal, by norms."""
    x, z, s = iterate
    s, least = s * qp.has_slack, epsilon(s) ** 0.5
    # Rounding in a distant row's own slack is no error.
    missed = jnp.abs(qp.times(x) + s - qp.d) * qp.present - ROUNDINGS * epsilon(s) * s
    unbalanced = jnp.abs(qp.stationarity(Pair(x, z))) * ~qp.fixed
    gap, count, primal, dual, length, force = fold(
        [s * z, qp.has_slack], [missed, unbalanced, jnp.abs(x), [jnp.abs(qp.q), jnp.abs(z)]]
    )
    mu, dual_size = quotient(gap, count), jnp.maximum(jnp.maximum(force, dual), least)
    primal_size = jnp.maximum(jnp.maximum(length, primal), jnp.clip(mu / dual_size, least, 1))
    return Errors(
        mu,
        primal_size,
        dual_size,
        primal,
        dual,
        qp.times(x) + s - qp.d,
        qp.stationarity(Pair(x, z)),
    )


def newton_target(
    qp: Scaled,
    iterate: Iterate,
    errors: Errors,
    regularization: jax.Array | float,
    *,
    least_mu: jax.Array | float = 0.0,
    is_affine: jax.Array,
    active: jax.Array | None = None,
    is_polish: jax.Array | bool = False,
) -> Iterate:
    """Where a full Newton step lands.

    It aims at `s·z = max(σ·mu, least_mu)`, with Mehrotra's `σ` and second-order term, or at zero
    if `is_affine`. With `is_polish` it holds the `active` rows tight and frees the others.
    """
    x, z, s = iterate
    is_polish = jnp.asarray(is_polish)
    is_soft = qp.has_slack & ~is_polish
    used = qp.present if active is None else qp.present & (qp.is_equality | active | ~is_polish)
    inverse = jnp.where(is_soft, 1 / z, 0)
    balance = errors.dual_size / errors.primal_size
    factored = newton.factor(qp, jnp.where(used, s * inverse, jnp.inf), balance, regularization)

    def slack(at: Pair, products: jax.Array) -> jax.Array:
        return (products - s * (at.z - z)) * inverse

    def improve(index: jax.Array, carry: tuple[Pair, jax.Array]) -> tuple[Pair, jax.Array]:
        at, products, share = carry
        ds, dz = (slack(at, products) - s) * is_soft, (at.z - z) * is_soft
        gap, by_s, by_z, by_both, *blocks = fold(
            [s * z * is_soft, ds * z, s * dz, ds * dz], [-ds / s, -dz * inverse]
        )
        primal, dual = (1 / jnp.maximum(block, 1) for block in blocks)
        reached = gap + primal * by_s + dual * by_z + primal * dual * by_both
        mu = errors.mu * jnp.clip(quotient(reached, gap), 0, 1) ** 3
        trust = jnp.minimum(1, jnp.minimum(primal, dual) / _TRUSTED_STEP)
        corrected = jnp.where(mu > least_mu, mu - trust * ds * dz, least_mu)
        products = jnp.where((index == 1) & ~is_affine, corrected, products)

        share = jnp.where(
            (index == 1) & ~is_affine & ~is_polish, K("ETA", 1) * quotient(mu, errors.mu), share
        )
        missed = (qp.d - qp.times(at.x) - slack(at, products) + share * errors.rows) * used
        change = newton.solve(
            qp, factored, Pair(share * errors.forces - qp.stationarity(at), missed)
        )
        return Pair(at.x + change.x, at.z + change.z), products, share

    at, products, _ = control.repeat(
        _SOLVES, improve, (Pair(x, z * used), jnp.zeros_like(s), jnp.zeros_like(errors.mu))
    )
    return Iterate(*at, jnp.where(is_soft, slack(at, products), 1))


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
    x, z, s = x + primal * dx, z + dual * dz, s + primal * ds

    s_shift, z_shift = (jnp.maximum(1.5 * below, _LEAST_SHIFT) for below in (s_below, z_below))
    shifts = is_first & qp.has_slack
    s = jnp.where(shifts, jnp.maximum(s, 0) + s_shift, s)
    z = jnp.where(shifts, jnp.maximum(z, 0) + z_shift * jnp.minimum(1, _DISTANT * s_shift / s), z)
    return Iterate(x, z, s), jnp.minimum(primal, dual)
