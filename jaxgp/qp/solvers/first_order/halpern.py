"""The Halpern Peaceman-Rachford iteration (HPR-QP: Chen, Sun, Yuan, Zhang and Zhao, 2025).

It minimizes `x'Px/2 + q'x` with `Ax` in a set `K` and `x` in a set `C`, by products and projections
alone. A Peaceman-Rachford step on the dual takes `z = (x, y, w)` to `z̄`. Halpern's iteration then
reflects through `z̄`, and is drawn back to its anchor `z₀` with a weight that fades:

    z ← (z₀ + (k + 1)(2z̄ - z))/(k + 2)

Restarting from `z̄`, whenever the step has shrunk enough, makes the convergence linear.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.xla import control

Function = Callable[[jax.Array], jax.Array]

# The paper's rules: restart once the merit has fallen to the first share; to the second, if it is
# rising; or when the anchor has served for the third share of all iterations.
_SUFFICIENT, _NECESSARY, _LONGEST_SHARE = 0.2, 0.8, 0.2
# The penalty moves this share of the way, in its logarithm, to the best for the last stretch.
_SMOOTHING = 0.5
# The factors on the penalty among which that best is sought.
_WIDEST_FACTOR, _CANDIDATES = 1e3, 61


class Splitting(NamedTuple):
    """The problem, as the iteration sees it.

    Attributes:
        times_P, times, combine: The products with `P`, `A` and `A'`.
        onto_rows, onto_domain: The projections onto `K` and `C`.
        curvature, stretch: Upper bounds on `‖P‖` and `‖A‖²`. The second is positive.
    """

    q: jax.Array
    times_P: Function
    times: Function
    combine: Function
    onto_rows: Function
    onto_domain: Function
    curvature: jax.Array
    stretch: jax.Array


class Iterate(NamedTuple):
    """The point `x`, the multipliers `y`, and `w`, a copy of `x` for the quadratic term.

    `pull = A'y` and `Px = Pw` travel with them, which saves two products in each iteration.
    """

    x: jax.Array
    y: jax.Array
    w: jax.Array
    pull: jax.Array
    Px: jax.Array


class Halpern(NamedTuple):
    """The state of the iteration.

    Attributes:
        z, anchor: `z` and `z₀`.
        latest: The last `z̄`, which is the estimate of the solution.
        way: `z̄ - z₀` at that time. If there is no solution, it tends to a certificate.
        sigma: The penalty, which weighs primal against dual progress.
        age, total: The iterations since the last restart, and in all.
        first_merit, merit: The length of `z̄ - z` just after that restart, and now.
    """

    z: Iterate
    anchor: Iterate
    latest: Iterate
    way: Iterate
    sigma: jax.Array
    age: jax.Array
    total: jax.Array
    first_merit: jax.Array
    merit: jax.Array


def start(problem: Splitting, x: jax.Array, y: jax.Array) -> Halpern:
    """The state at a point, with multipliers signed so that `Px + q + A'y` is normal to `C`."""
    z = Iterate(x, y, x, problem.combine(y), problem.times_P(x))
    zero, never = jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
    sigma = jax.lax.rsqrt(problem.stretch)
    return Halpern(z, z, z, _difference(z, z), sigma, zero, zero, never, never)


def advance(problem: Splitting, state: Halpern, count: int) -> Halpern:
    """Take `count` iterations, and then restart if that is due."""

    def iterate(index: jax.Array, z: Iterate) -> Iterate:
        weight = 1 / (state.age + index.astype(z.x.dtype) + 2)
        drawn = lambda anchor, new, old: weight * anchor + (1 - weight) * (2 * new - old)
        return jax.tree.map(drawn, state.anchor, peaceman_rachford(problem, state.sigma, z), z)

    z = control.repeat(count, iterate, state.z)
    latest = peaceman_rachford(problem, state.sigma, z)
    way, age, total = _difference(latest, state.anchor), state.age + count, state.total + count
    merit = _merit(problem, state.sigma, _difference(latest, z))
    going_on = state._replace(z=z, latest=latest, way=way, age=age, total=total, merit=merit)

    is_due = (merit <= _SUFFICIENT * state.first_merit) | (age >= _LONGEST_SHARE * total)
    is_due |= (merit <= _NECESSARY * state.first_merit) & (merit > state.merit)
    return control.cond(is_due, lambda: _restarted(problem, going_on), lambda: going_on)


def peaceman_rachford(problem: Splitting, sigma: jax.Array, z: Iterate) -> Iterate:
    """`z̄`: a step in `x`, and then in `w` and `y` by symmetric Gauss-Seidel."""
    x = problem.onto_domain(z.x - sigma * (z.Px + problem.q + z.pull))
    reflected, damping = 2 * x - z.x, 1 + sigma * problem.curvature
    halfway = z.w + (reflected - z.w) / damping
    rows = problem.times(reflected + sigma * (z.Px - problem.times_P(halfway)))
    rows += sigma * problem.stretch * z.y
    y = (rows - problem.onto_rows(rows)) / (sigma * problem.stretch)
    pull = problem.combine(y)
    w = halfway - sigma * (pull - z.pull) / damping
    return Iterate(x, y, w, pull, problem.times_P(w))


def _restarted(problem: Splitting, state: Halpern) -> Halpern:
    """Anchor at `z̄`, with a penalty under which the way from the last anchor is shorter."""
    z, way = state.latest, state.way
    factors = jnp.geomspace(1 / _WIDEST_FACTOR, _WIDEST_FACTOR, _CANDIDATES, dtype=z.x.dtype)
    best = factors[jnp.argmin(_squared_length(problem, state.sigma * factors, way))]
    # A way that is only rounding says nothing. With no solution, the balance runs off to one side.
    has_moved = lambda step, at: step @ step > epsilon(at) ** 2 * (at @ at)
    is_telling, least = has_moved(way.x, z.x) | has_moved(way.y, z.y), epsilon(z.x) ** 2
    sigma = jnp.clip(state.sigma * jnp.where(is_telling, best**_SMOOTHING, 1), least, 1 / least)
    merit = _merit(problem, sigma, _difference(peaceman_rachford(problem, sigma, z), z))
    age = jnp.zeros_like(state.age)
    return state._replace(z=z, anchor=z, sigma=sigma, age=age, first_merit=merit, merit=merit)


def _merit(problem: Splitting, sigma: jax.Array, move: Iterate) -> jax.Array:
    """The length of a move, in the metric in which the step does not expand."""
    coupling = 2 * move.x @ (move.pull + move.Px)
    return jnp.sqrt(jnp.abs(_squared_length(problem, sigma, move) - coupling))


def _squared_length(problem: Splitting, sigma: jax.Array, move: Iterate) -> jax.Array:
    """The terms of the squared merit that depend on the penalty, for one penalty or several."""
    dual = problem.stretch * move.y @ move.y + move.Px @ (
        problem.curvature * move.w + 2 * move.pull
    )
    bent_pull = move.pull @ problem.times_P(move.pull) / (1 + problem.curvature * sigma)
    return sigma * dual + move.x @ move.x / sigma + sigma**2 * bent_pull


def _difference(new: Iterate, old: Iterate) -> Iterate:
    return jax.tree.map(jnp.subtract, new, old)
