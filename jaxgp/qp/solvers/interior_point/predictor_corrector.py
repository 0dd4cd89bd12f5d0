"""Mehrotra's predictor-corrector step, on a scaled QP with slacks `s = d - Cx`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.constraints import mehrotra
from jaxgp.core.arrays import epsilon, quotient
from jaxgp.core.module import select
from jaxgp.linalg.reductions import fold
from jaxgp.qp import newton
from jaxgp.qp.checks.residual import ROUNDINGS
from jaxgp.qp.scaled import Pair, Scaled
from jaxgp.xla import control

# The predictor, the corrector, and two refinements of it.
_SOLVES = 4
# Far from the solution, which is past this power of epsilon, the refinements change nothing.
_ROUGH_SOLVES, _FAR_POWER = 2, 0.375
# Mehrotra's start moves slacks and multipliers inside by this times the most negative one,
_OVERSHOOT = 1.5
# and at least this far.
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

    @property
    def is_far(self) -> jax.Array:
        """Whether the iterate is so far from a solution that a rough step will do."""
        return self.overall > epsilon(self.mu) ** _FAR_POWER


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
    equations = newton.factor(qp, jnp.where(used, s * inverse, jnp.inf), balance, regularization)

    def slack(at: Pair, products: jax.Array) -> jax.Array:
        return (products - s * (at.z - z)) * inverse

    def corrector(ds: jax.Array, dz: jax.Array) -> _Aim:
        sigma, trust = mehrotra.corrector(s, z * is_soft, ds, dz)
        is_above = sigma * errors.mu > least_mu
        # Errors that fell faster than mu would drive the multipliers of pinned rows to infinity.
        return _Aim(
            jnp.where(is_above, sigma * errors.mu - trust * ds * dz, least_mu), sigma * is_above
        )

    def reached(index: jax.Array, at: Pair) -> Pair:
        """`Px + q + C'z` and `Cx`."""
        multiplied = lambda: Pair(qp.stationarity(at), qp.times(at.x))
        # The start has been measured, and a rough step trusts its predictor to meet the equations.
        measured = Pair(errors.left.x, errors.left.z + qp.d - s * is_soft)
        trusted = Pair(jnp.zeros_like(x), qp.d - slack(at, affine.products))
        return control.cond(is_rough, lambda: select(index == 0, measured, trusted), multiplied)

    def improve(index: jax.Array, carry: tuple[Pair, _Aim]) -> tuple[Pair, _Aim]:
        at, aim = carry
        predicted = (slack(at, aim.products) - s) * is_soft, (at.z - z) * is_soft
        aim = select((index == 1) & ~is_affine, corrector(*predicted), aim)
        stationarity, values = reached(index, at)
        forces = aim.share * errors.left.x - stationarity
        rows = aim.share * errors.left.z + qp.d - values - slack(at, aim.products)
        change = equations.solve(Pair(forces, rows * used))
        return Pair(at.x + change.x, at.z + change.z), aim

    affine = _Aim(jnp.zeros_like(s), jnp.zeros_like(errors.mu))
    start, is_rough = (Pair(x, z * used), affine), errors.is_far & ~is_polish
    at, aim = control.for_each(0, jnp.where(is_rough, _ROUGH_SOLVES, _SOLVES), improve, start)
    return Iterate(*at, jnp.where(is_soft, slack(at, aim.products), 1))


def advance(
    qp: Scaled, iterate: Iterate, target: Iterate, errors: Errors, is_first: jax.Array
) -> tuple[Iterate, jax.Array]:
    """Go toward `target` as far as keeps `s` and `z` positive. Also return the step size.

    The first step goes all the way and is then shifted inside, which gives Mehrotra's start.
    """
    (x, z, s), (dx, dz, ds) = iterate, map(jnp.subtract, target, iterate)
    soft = qp.has_slack
    primal, dual = mehrotra.step_sizes(s, z * soft, ds * soft, dz * soft)
    curving, s_below, z_below = fold(
        maxima=[abs(qp.times_P(dx)), -target.s, -target.z * qp.has_slack]
    )
    size = jnp.minimum(primal, dual)
    # Unequal steps add their difference times P·dx to the dual error.
    is_harmless = jnp.abs(primal - dual) * curving <= (dual - size / 2) * errors.dual
    primal, dual = (
        jnp.where(is_first, 1, jnp.where(is_harmless, own, size)) for own in (primal, dual)
    )
    s_shift, z_shift = (jnp.maximum(_OVERSHOOT * v, _LEAST_SHIFT) for v in (s_below, z_below))
    x, z, s = x + primal * dx, z + dual * dz, s + primal * ds
    shifts = is_first & qp.has_slack
    s = jnp.where(shifts, jnp.maximum(s, 0) + s_shift, s)
    z = jnp.where(shifts, jnp.maximum(z, 0) + z_shift * jnp.minimum(1, _DISTANT * s_shift / s), z)
    return Iterate(x, z, s), jnp.minimum(primal, dual)
