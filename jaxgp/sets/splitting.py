"""Minimizes a quadratic plus a sum of terms: the augmented Lagrangian, by semismooth Newton steps.

With `v = Mx + λ/σ`, the force of the terms is `μ = σ(v - prox(v))`. Newton's method zeroes the
gradient `Hx + c + M'μ`, whose derivative is `H + σM'(I - prox')M`. Then `λ` becomes `μ`, and `σ`
grows if the gap `Mx - prox(v)` fell slowly (Li, Sun and Toh, 2018).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import select
from jaxgp.linalg.definite import solve_if_definite
from jaxgp.linalg.krylov.conjugate_gradients import Operator, conjugate_gradients
from jaxgp.sets.box import is_empty
from jaxgp.sets.terms import Lifted, Member
from jaxgp.xla import control

MOST_STEPS, MOST_TRIALS, MOST_PRODUCTS = 400, 40, 1000
# Conjugate gradients gain three digits in a step.
FORCING = 1e-3
# `σ` soon grows to epsilon to the first power. It magnifies rounding, so it goes further only while
# the gap falls slowly, and never past the second, where `H` would be lost beside it.
USUAL_STIFFNESS_POWER, LAST_STIFFNESS_POWER = -0.1, -0.8
GROWTH, SLOW_FALL = 8.0, 0.2
# The multipliers move once the gradient is below this share of their change.
SETTLED_SHARE = 0.3
# Up to this many last steps at the usual `σ` remove the rounding of a higher one.
POLISHING_STEPS = 6
# An error is rounding below the first number of epsilons, or below the second if it stops falling.
ROUNDING, STUBBORN_ROUNDING = 3, 64
# Sets have no common point if none lies within epsilon to this power times the size of the data.
FAR_POWER = -0.4


class Outcome(NamedTuple):
    """The end of a run.

    Attributes:
        x: The point in the user's units. It is NaN if the sets have no common point.
        forces: The multipliers of `Mx`.
        copies: Each term's own copy of `Mx`, at which its force is an exact subgradient. These
            pairs are the face that the run ended on.
        error: The largest error in the optimality conditions, in multiples of the unit. It is
            infinite if the quadratic curves down.
        gap: How far the copies lie from `Mx`, as a share of what the terms were given.
    """

    x: jax.Array
    forces: jax.Array
    copies: jax.Array
    error: jax.Array
    gap: jax.Array


class _Look(NamedTuple):
    x: jax.Array
    proxes: jax.Array
    forces: jax.Array
    gradient: jax.Array


class _State(NamedTuple):
    look: _Look
    anchor: jax.Array
    stiffness: jax.Array
    last_gap: jax.Array
    error: jax.Array
    steps: jax.Array
    products: jax.Array
    is_empty: jax.Array
    running: jax.Array


def minimize_quadratic(
    lifted: Lifted,
    start: jax.Array,
    gradient: jax.Array,
    hessian: Operator,
    stiffness: float,
    running: jax.Array,
    is_dense: bool,
    most_products: int = MOST_STEPS * MOST_PRODUCTS,
) -> Outcome:
    """Minimize from `start`, where the quadratic has this gradient. All are in `lifted`'s units.

    The first `stiffness` should be near the least curvature, or steps creep along a curved set. If
    `is_dense`, Newton's matrix is built and factored. If not, the run ends after `most_products`.
    """
    eps, form = epsilon(start), lifted.terms.form

    def step(now: _State) -> _State:
        stiffness, x = now.stiffness, now.look.x
        shifted = lambda x: lifted.lift(x) + now.anchor / stiffness
        prox = lambda v: lifted.prox(v, 1 / stiffness)

        def look(x: jax.Array, proxes: jax.Array) -> _Look:
            forces = stiffness * (shifted(x) * lifted.units - proxes) / lifted.units
            return _Look(x, proxes, forces, gradient + hessian(x - start) + lifted.pull(forces))

        proxes, derivative = jax.linearize(prox, shifted(x))
        # A user's map may have no derivative on a kink, and a stiffer matrix is always safe.
        normal = lambda v: v - jnp.nan_to_num(derivative(v)) / lifted.units
        matrix = lambda d: hessian(d) + stiffness * lifted.pull(normal(lifted.lift(d)))
        before = look(x, proxes)
        direction, products = _solve(matrix, -before.gradient, now.running, is_dense)
        along = lambda size: look(x + size * direction, prox(shifted(x + size * direction)))
        after = _line_minimum(along, before, direction, now.running)
        size = largest(jnp.concatenate([after.x, shifted(after.x)]))
        noise = eps * (jnp.maximum(stiffness, 1) * size + largest(gradient))
        new = _updated(lifted, now._replace(look=after), largest(before.gradient), size, noise)
        # Stiffer terms may make up for a quadratic that curves down across them.
        retry = now._replace(
            stiffness=GROWTH * stiffness,
            error=infinity,
            is_empty=now.is_empty | jnp.isnan(proxes).any(),
            running=stiffness < eps**USUAL_STIFFNESS_POWER,
        )
        new = select(jnp.isfinite(direction).all(), new, retry)
        products += now.products
        running = new.running & ~new.is_empty & (products < most_products)
        return new._replace(products=products, running=running)

    zeros, infinity = jnp.zeros_like(lifted.units), jnp.full_like(start[0], jnp.inf)
    sigma = jnp.full_like(infinity, stiffness)
    flags = is_empty(form.lb, form.ub), running
    first = _State(
        _Look(start, zeros, zeros, gradient),
        zeros,
        sigma,
        infinity,
        infinity,
        jnp.int32(0),
        jnp.int32(0),
        *flags,
    )
    end = control.while_loop(lambda now: now.running, step, first)
    x = jnp.where(end.is_empty, jnp.nan, lifted.point(end.look.proxes))
    forces, copies = end.look.forces, end.look.proxes / lifted.units
    size = largest(copies) + largest(forces) / end.stiffness
    gap = quotient(largest(lifted.lift(end.look.x) - copies), size)
    return Outcome(x, forces, copies, end.error, gap)


def balanced_stiffness(x: jax.Array, forces: jax.Array) -> jax.Array:
    """The `σ`, at least one, that loses the fewest digits where the forces dwarf the point.

    A softer one loses `x` in `x + λ/σ`, and a stiffer one loses `H` beside it.
    """
    ratio = jnp.where(largest(x) > 0, largest(forces) / largest(x), 1)
    return jnp.clip(jnp.sqrt(ratio), 1, epsilon(x) ** LAST_STIFFNESS_POWER)


def _updated(
    lifted: Lifted, now: _State, last_slope: jax.Array, size: jax.Array, noise: jax.Array
) -> _State:
    """After a Newton step: move the multipliers if it has settled, and say whether to go on."""
    look, eps = now.look, epsilon(size)
    gaps = lifted.lift(look.x) - look.proxes / lifted.units
    gap, slope = largest(gaps), largest(look.gradient)
    usual = jnp.maximum(eps**USUAL_STIFFNESS_POWER, balanced_stiffness(look.x, look.forces))
    last_round = MOST_STEPS - POLISHING_STEPS
    is_flat = slope <= jnp.where(2 * slope > last_slope, STUBBORN_ROUNDING, ROUNDING) * noise
    has_settled = slope <= SETTLED_SHARE * gap * jnp.minimum(now.stiffness, now.stiffness**0.5)
    has_settled |= is_flat

    # A gap that stiffness cannot close is rounding.
    allowed = jnp.clip(now.stiffness**0.5, ROUNDING, STUBBORN_ROUNDING) * eps * size
    is_close = is_flat & (gap <= allowed) & (now.stiffness >= 1)
    is_slow = (gap > SLOW_FALL * now.last_gap) & (gap > allowed)
    grows = has_settled & (is_slow | (now.stiffness < usual)) & (now.steps < last_round)
    stiffness = jnp.minimum(jnp.where(grows, GROWTH, 1) * now.stiffness, eps**LAST_STIFFNESS_POWER)
    is_solved = is_close & (slope <= ROUNDING * noise) & (now.stiffness <= 2 * usual)
    polishes = is_close & (now.steps < last_round)

    is_apart = jnp.array(False)
    if all(isinstance(part, Member) for part in lifted.terms.parts):
        # The forces are normals, so each common point `p` has `(M'μ)'(x - p) >= μ'·gaps`.
        net = jnp.abs(lifted.pull(look.forces)).sum() + eps * jnp.abs(look.forces).sum()
        is_apart = (look.forces @ gaps > eps**FAR_POWER * size * net) & (gap > eps**0.5 * size)
    return _State(
        look=look,
        anchor=jnp.where(has_settled, look.forces, now.anchor),
        stiffness=jnp.where(polishes, usual, stiffness),
        last_gap=jnp.where(has_settled, gap, now.last_gap),
        error=jnp.maximum(gap, slope),
        steps=jnp.where(polishes, last_round, now.steps + 1),
        products=now.products,
        is_empty=now.is_empty | is_apart,
        running=~is_solved & (now.steps < MOST_STEPS),
    )


def _solve(
    matrix: Operator, right: jax.Array, running: jax.Array, is_dense: bool
) -> tuple[jax.Array, jax.Array]:
    """Newton's direction, which is NaN if the matrix is not definite, and the products taken."""
    if is_dense:
        identity = control.vary_like(jnp.eye(right.size, dtype=right.dtype), right)
        return solve_if_definite(jax.vmap(matrix)(identity), right), jnp.int32(0)
    end = conjugate_gradients(matrix, right, FORCING, MOST_PRODUCTS, running)
    return jnp.where(end.curvature < 0, jnp.nan, end.x + 0 * right), end.steps


def _line_minimum(
    along: Callable[[jax.Array], _Look], start: _Look, direction: jax.Array, running: jax.Array
) -> _Look:
    """The full step, or else one near the minimum of the convex function along it."""
    first_slope = start.gradient @ direction
    Search = tuple[_Look, jax.Array, jax.Array, jax.Array, jax.Array, jax.Array]

    def halve(search: Search) -> Search:
        best, size, low, high, count, _ = search
        look = along(size)
        slope = look.gradient @ direction
        # Rounding can hide the sign of a slope that a good step leaves.
        is_flat = (slope >= first_slope / 10) & (slope <= -first_slope / 100)
        is_flat |= (count == 0) & (largest(look.gradient) < largest(start.gradient) / 10)
        is_short = is_flat | (slope <= 0)
        low, high = jnp.where(is_short, size, low), jnp.where(is_short, high, size)
        ends = is_flat | (low == 1) | (high < low * 1.001) | (count >= MOST_TRIALS)
        following = jnp.where(low > 0, (low + high) / 2, high / 4)
        return select(is_short, look, best), following, low, high, count + 1, ~ends

    one = jnp.ones_like(first_slope)
    first: Search = start, one, 0 * one, one, jnp.int32(0), running & (first_slope < 0)
    return control.while_loop(lambda search: search[5], halve, first)[0]
