"""Newton's step on the homogeneous embedding of a cone problem (Goulart and Chen, 2024):

    Px + C'z + qτ = 0      Cx + s = dτ      κ + q'x + d'z + x'Px/τ = 0

With `s` and `z` in their cones and `τ, κ >= 0`, it always has a solution. If `τ > 0`, dividing by
`τ` solves the problem, and if `κ > 0`, then `z` or `x` proves that there is no solution.

While `τ >= κ`, a step is written as the growth `θ = dτ/τ` of the whole iterate, plus a rest. The
right sides for that rest vanish at a solution, so nothing cancels in the equation for `θ`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.constraints.cones.base import Spectrum
from jaxgp.core.arrays import finite_part, quotient
from jaxgp.core.module import select
from jaxgp.qp import newton
from jaxgp.qp.scaled import Pair, Scaled
from jaxgp.xla.reductions import fold

# How much of the way to the boundary a step goes.
_FRACTION = 0.99


class Iterate(NamedTuple):
    """A point of the embedding, or a step. A row with no slack has `s = 0`."""

    x: jax.Array
    z: jax.Array
    s: jax.Array
    tau: jax.Array
    kappa: jax.Array


class Errors(NamedTuple):
    """What is `left` in the two linear equations, `s'z + τκ`, and relative sizes of both."""

    left: Pair
    gap: jax.Array
    infeasibility: jax.Array
    centrality: jax.Array

    @property
    def overall(self) -> jax.Array:
        """The largest relative error of the point that the iterate stands for."""
        return jnp.maximum(self.infeasibility, self.centrality)


class Metric(NamedTuple):
    """The matrix `H` in `ds + H·dz = -c`: the axes of each cone, and the softness along them."""

    axes: list[Any]
    softness: jax.Array


def is_linear(qp: Scaled) -> jax.Array:
    """Which rows are inequalities with a slack of their own."""
    return qp.has_slack & ~qp.within.mask(len(qp.d))


def degree(qp: Scaled) -> jax.Array:
    """The gap over `mu`, on the central path."""
    cones = sum(block.count * block.cone.degree for block in qp.within.blocks)
    return is_linear(qp).sum(dtype=qp.d.dtype) + cones + 1


def centered(qp: Scaled, x: jax.Array) -> Iterate:
    """A point with `mu = 1` on the central path, whose slacks are as long as distant sides."""
    unit = qp.within.over(is_linear(qp).astype(x.dtype), lambda cone, own: cone.center(own), qp.d)
    length, one = jnp.maximum(qp.within.pooled(qp.d), 1), jnp.ones((), x.dtype)
    return Iterate(x, unit / length, unit * length, one, one)


def measure(qp: Scaled, at: Iterate) -> Errors:
    """How far an iterate is from solving the embedding, and the problem."""
    x, z, s, tau, kappa = at
    forces = (qp.bend(x) + qp.combine(z) + tau * qp.q) * ~qp.fixed
    rows = (qp.times(x) + s - tau * qp.d) * qp.present
    gap, dual, primal, length, force = fold(
        [s * z], [abs(forces), abs(rows) / jnp.maximum(abs(qp.d), 1), abs(x), abs(z)]
    )
    length, force, gap = jnp.maximum(length, tau), jnp.maximum(force, tau), gap + tau * kappa
    infeasibility = jnp.maximum(primal / length, dual / force)
    return Errors(Pair(forces, rows), gap, infeasibility, gap / degree(qp) / length / force)


def scaling(qp: Scaled, at: Iterate) -> tuple[Metric, list[Any]]:
    """The metric at an interior point, and the memos of the cones."""
    found = qp.within.each(lambda cone, s, z: cone.scaling(s, z), at.s, at.z)
    linear = jnp.where(qp.present, quotient(at.s, at.z), jnp.inf)
    return metric(qp, linear, [spectrum for spectrum, _ in found]), [memo for _, memo in found]


def metric(qp: Scaled, linear: jax.Array, spectra: list[Spectrum]) -> Metric:
    """Join the softness of the linear rows and the spectra of the cones."""
    values = qp.within.spliced(linear, [spectrum.values for spectrum in spectra])
    return Metric([spectrum.axes for spectrum in spectra], values)


def newton_steps(
    qp: Scaled,
    at: Iterate,
    errors: Errors,
    metric: Metric,
    memos: list[Any],
    regularization: jax.Array | float,
    is_polish: jax.Array,
) -> tuple[Iterate, Iterate]:
    """Mehrotra's predictor and corrector. For a polish, the first has `c = 0` and `θ = 0`."""
    (x, z, s, tau, kappa), (left, gap, *_), sets = at, errors, qp.within
    equations = newton.factor_turned(qp, *metric, regularization)
    turn, back = (functools.partial(way, metric.axes) for way in (sets.turn, sets.turn_back))
    rows, bent, grows = turn(left.z), qp.bend(x), tau >= kappa

    # The last equation weighs a step by `prices`. In terms of the rest, most of that cancels.
    pull = Pair(tau * qp.q, turn(tau * qp.d))
    prices = select(grows, Pair(left.x, -rows), Pair(pull.x + 2 * bent, pull.z))
    cost = lambda step: fold([[prices.x * step.x, prices.z * step.z]])[0]
    per_growth = equations.solve(
        select(grows, Pair(-left.x, 2 * turn(s) - rows), Pair(-pull.x, pull.z))
    )
    curvature, linear = fold([x * bent, [tau * qp.q * x, tau * qp.d * z]])
    level = jnp.where(grows, gap, tau * kappa + curvature + linear)
    slope = jnp.where(grows, gap, tau * kappa + curvature) - cost(per_growth)

    def step_for(share: jax.Array | float, c: jax.Array, extra: jax.Array | float) -> Iterate:
        """The step that removes this `share` of the errors, with `τ·dκ + κ·dτ = -τκ - extra`."""
        rest = equations.solve(Pair(-share * left.x, turn(c) - share * rows))
        need = cost(rest) + share * level - grows * (z * c).sum() - tau * kappa - extra
        theta = jnp.where(is_polish, 0, need / slope)
        dx, dz = (own + theta * other for own, other in zip(rest, per_growth, strict=True))
        ds, growth = -c - back(finite_part(metric.softness) * dz), grows * theta
        dkappa = -kappa * (1 + theta) - extra / tau
        return Iterate(dx + growth * x, back(dz) + growth * z, ds - growth * s, theta * tau, dkappa)

    affine = step_for(1.0, s * ~is_polish, 0.0)
    sigma = (1 - step_size(qp, at, memos, affine, 1)) ** 3
    mu = sigma * gap / degree(qp)
    aim = lambda cone, *own: cone.correction(*own, mu)
    correction = jnp.where(is_linear(qp), (affine.s * affine.z - mu) / z, 0)
    correction = sets.over(correction, aim, memos, affine.s, affine.z)
    return affine, step_for(1 - sigma, s + correction, affine.tau * affine.kappa - mu)


def step_size(
    qp: Scaled, at: Iterate, memos: list[Any], step: Iterate, fraction: float = _FRACTION
) -> jax.Array:
    """The step, up to one, that goes this `fraction` of the way to the nearest boundary."""
    cones = qp.within.each(lambda cone, *own: cone.fall(*own), memos, step.s, step.z)
    rows = jnp.where(is_linear(qp), jnp.maximum(-step.s / at.s, -step.z / at.z), 0)
    (fall,) = fold(maxima=[[rows, *cones]])
    fall = jnp.maximum(fall, jnp.maximum(-step.tau / at.tau, -step.kappa / at.kappa))
    return fraction / jnp.maximum(fall, fraction)
