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
from jaxgp.linalg.reductions import fold
from jaxgp.qp import newton
from jaxgp.qp.scaled import Pair, Scaled
from jaxgp.xla import control

# How much of the way to the boundary a step goes.
_FRACTION = 0.99
# A predictor shorter than this makes the second-order term too large to use in full.
_TRUSTED_STEP = 0.2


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


class Steps(NamedTuple):
    """The predictor, the step to take, and the share of it that stays inside the cones."""

    affine: Iterate
    last: Iterate
    size: jax.Array


def is_linear(qp: Scaled) -> jax.Array:
    """Which rows are inequalities with a slack of their own."""
    return qp.has_slack & ~qp.within.mask(len(qp.d))


def degree(qp: Scaled) -> jax.Array:
    """The gap over `mu`, on the central path."""
    share = lambda cone, own: jnp.full_like(own, cone.degree / cone.size)
    return (qp.weights * qp.within.over(is_linear(qp).astype(qp.d.dtype), share, qp.d)).sum() + 1


def centered(qp: Scaled) -> Iterate:
    """A point with `mu = 1` on the central path, whose slacks are as long as distant sides."""
    x = jnp.zeros_like(qp.q)
    unit = qp.within.over(is_linear(qp).astype(x.dtype), lambda cone, own: cone.center(own), qp.d)
    length, one = jnp.maximum(qp.within.pooled(qp.d), jnp.sqrt(qp.weights)), jnp.ones((), x.dtype)
    return Iterate(x, unit * qp.weights / length, unit * length, one, one)


def measure(qp: Scaled, at: Iterate) -> Errors:
    """How far an iterate is from solving the embedding, and the problem."""
    x, z, s, tau, kappa = at
    forces = (qp.times_P(x) + qp.combine(z) + tau * qp.q) * ~qp.fixed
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


class _Aim(NamedTuple):
    """A step removes this `share` of the errors, with `τ·dκ + κ·dτ = -τκ - extra` and this `c`."""

    share: jax.Array
    c: jax.Array
    extra: jax.Array


def newton_steps(
    qp: Scaled,
    at: Iterate,
    errors: Errors,
    metric: Metric,
    memos: list[Any],
    regularization: jax.Array | float,
    is_polish: jax.Array,
) -> Steps:
    """Mehrotra's predictor and corrector. A polish is one step, with `c = 0` and `θ = 0`."""
    (x, z, s, tau, kappa), (left, gap, *_), sets = at, errors, qp.within
    equations = newton.factor_turned(qp, *metric, regularization, refined=True)
    turn, back = (functools.partial(way, metric.axes) for way in (sets.turn, sets.turn_back))
    Px, grows = qp.times_P(x), tau >= kappa

    # The last equation weighs a step by `prices`. In terms of the rest, most of that cancels.
    prices = select(grows, Pair(left.x, -left.z), Pair(tau * qp.q + 2 * Px, tau * qp.d))
    prices = Pair(prices.x, turn(prices.z))
    curvature, linear = x @ Px, tau * (qp.q @ x + qp.d @ z)
    level = jnp.where(grows, gap, tau * kappa + curvature + linear)
    slope = jnp.where(grows, gap, tau * kappa + curvature)
    for_growth = select(grows, Pair(-left.x, 2 * s - left.z), Pair(-tau * qp.q, tau * qp.d))
    for_growth = select(is_polish, Pair(-left.x, -left.z), for_growth)

    def solve(right: Pair) -> tuple[Iterate, jax.Array]:
        """The step for these sides, and its price."""
        dx, dz = equations.solve(Pair(right.x, turn(right.z)))
        ds = -back(finite_part(metric.softness) * dz)
        return Iterate(dx, back(dz), ds, 0 * tau, 0 * tau), prices.x @ dx + prices.z @ dz

    def completed(aim: _Aim, rest: Any, per_growth: Any) -> Iterate:
        need = rest[1] + aim.share * level - grows * (z * aim.c).sum() - tau * kappa - aim.extra
        theta = need / (slope - per_growth[1])
        step = jax.tree.map(lambda a, b, v: a + theta * (b + grows * v), rest[0], per_growth[0], at)
        ds, dkappa = step.s - aim.c - 2 * grows * theta * s, -kappa * (1 + theta) - aim.extra / tau
        return step._replace(s=ds, tau=theta * tau, kappa=dkappa)

    def corrector(affine: Iterate, size: jax.Array) -> _Aim:
        sigma = (1 - size) ** 3
        mu = sigma * gap / degree(qp)
        trust, aims = jnp.minimum(size / _TRUSTED_STEP, 1) ** 2, qp.weights * mu
        correction = jnp.where(is_linear(qp), (trust * affine.s * affine.z - aims) / z, 0)
        aim = lambda cone, memo, ds, dz, own: cone.correction(memo, ds, dz, own[0])
        correction = sets.over(correction, aim, memos, trust * affine.s, affine.z, aims)
        return _Aim(1 - sigma, s + correction, trust * affine.tau * affine.kappa - mu)

    def stage(index: jax.Array, carry: tuple[Any, Steps]) -> tuple[Any, Steps]:
        """Find the step for each unit of `θ`, then the predictor, then the corrector."""
        per_growth, steps = carry
        plain = _Aim(jnp.ones_like(tau), s, 0 * tau)
        aim = control.cond(index == 2, lambda: corrector(steps.last, steps.size), lambda: plain)
        right = Pair(-aim.share * left.x, aim.c - aim.share * left.z)
        found = solve(select(index == 0, for_growth, right))

        def go_on() -> tuple[Any, Steps]:
            step = completed(aim, found, per_growth)
            return per_growth, Steps(steps.last, step, _step_size(qp, at, memos, step))

        return control.cond(index == 0, lambda: (found, steps), go_on)

    def if_needed(index: jax.Array, carry: tuple[Any, Steps]) -> tuple[Any, Steps]:
        return control.only_if((index == 0) | ~is_polish, lambda: stage(index, carry), carry)

    # As a loop, the solve compiles once.
    zero = jax.tree.map(jnp.zeros_like, at)
    (first, _), steps = control.repeat(3, if_needed, ((zero, 0 * tau), Steps(zero, zero, 0 * tau)))
    return select(is_polish, Steps(first, first, jnp.ones_like(tau)), steps)


def _step_size(qp: Scaled, at: Iterate, memos: list[Any], step: Iterate) -> jax.Array:
    """The step, up to one, that goes most of the way to the nearest boundary."""
    cones = qp.within.each(lambda cone, *own: cone.fall(*own), memos, step.s, step.z)
    rows = jnp.where(is_linear(qp), jnp.maximum(-step.s / at.s, -step.z / at.z), 0)
    falls = jnp.hstack([rows, *cones, -step.tau / at.tau, -step.kappa / at.kappa])
    return _FRACTION / falls.max(initial=_FRACTION)
