"""MINRES (Paige and Saunders, 1975): least squares with a symmetric operator, in a few vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.xla import control

Operator = Callable[[jax.Array], jax.Array]

# The iteration aims at a residual of epsilon to this power, relative to the right side.
TARGET_POWER = 0.8
# A residual that the operator shrinks to epsilon to this power may lie in its null space.
NULL_POWER = 0.4
# The part of a vector that is in the range is known only so many times less accurately.
RANGE_SLACK = 10
# The true residual, measured at the end, may be this many times what the iteration aimed at.
DRIFT = 100
LOOSEST_POWER = 0.25
MOST_ITERATIONS = 20_000


class Iteration(NamedTuple):
    """The last two Lanczos vectors and search directions, and the last Givens rotation."""

    x: jax.Array
    basis: tuple[jax.Array, jax.Array]
    directions: tuple[jax.Array, jax.Array]
    coupling: jax.Array
    rotation: tuple[jax.Array, jax.Array]
    upper: tuple[jax.Array, jax.Array]
    residual: jax.Array
    norm: jax.Array
    running: jax.Array
    steps: jax.Array


def minres(operator: Operator, right: jax.Array) -> jax.Array:
    """A minimizer of `|operator(x) - right|`, or NaN if none was found. It may be singular.

    If a first solve seems to meet a null space, a second finds the part of `right` that is in the
    range, as the solution of `operator(part) = operator(right)`, and a third solves for that part.
    """

    def stage(carry: tuple) -> tuple:
        index, side, _ = carry
        slack = jnp.where(index == 2, RANGE_SLACK, 1).astype(right.dtype)
        x, is_solved, seems_singular = _solve(operator, side, index == 0, slack)
        goes_on = jnp.where(index == 0, ~is_solved & seems_singular, is_solved & (index == 1))
        side = jnp.where(index == 0, operator(side), x)
        return jnp.where(goes_on, index + 1, 3), side, jnp.where(is_solved, x, jnp.nan)

    return control.while_loop(lambda carry: carry[0] < 3, stage, (jnp.int32(0), right, right))[2]


def _solve(
    operator: Operator, right: jax.Array, may_be_singular: jax.Array, slack: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The iterate, whether its true residual is small, and whether it stopped early."""
    eps, length = epsilon(right), jnp.linalg.norm
    nonzero = lambda number: jnp.where(number == 0, 1, number)
    # In two stages, because the square of a tiny entry underflows.
    unit = largest(right) * length(right / nonzero(largest(right)))
    right, target = right / nonzero(unit), slack * eps**TARGET_POWER

    def iterate(now: Iteration) -> Iteration:
        (old, vector), (cosine, sine) = now.basis, now.rotation
        image = operator(vector) - now.coupling * old
        diagonal = vector @ image
        image -= diagonal * vector
        coupling = length(image)
        norm = jnp.maximum(now.norm, jnp.hypot(diagonal, coupling))
        near = cosine * now.upper[1] + sine * diagonal
        pivot = sine * now.upper[1] - cosine * diagonal
        upper = sine * coupling, -cosine * coupling
        is_least = may_be_singular & (jnp.hypot(pivot, upper[1]) <= eps**NULL_POWER * norm)
        radius = nonzero(jnp.hypot(pivot, coupling))
        cosine, sine = pivot / radius, coupling / radius
        direction = (vector - now.upper[0] * now.directions[0] - near * now.directions[1]) / radius
        x = now.x + jnp.where(is_least, 0, cosine * now.residual) * direction
        residual = sine * now.residual
        running = ~is_least & (residual > target) & (now.steps < MOST_ITERATIONS)
        basis, directions = (vector, image / nonzero(coupling)), (now.directions[1], direction)
        rest = coupling, (cosine, sine), upper, residual, norm, running, now.steps + 1
        return Iteration(x, basis, directions, *rest)

    none, zero, one = jnp.zeros_like(right), jnp.zeros_like(unit), jnp.ones_like(unit)
    scalars = zero, (-one, zero), (zero, zero), one, zero, unit > 0, jnp.int32(0)
    start = Iteration(none, (none, right), (none, none), *scalars)
    end = control.while_loop(lambda now: now.running, iterate, start)

    rounding = eps * end.norm * length(end.x)
    # Rounding excuses an error only while some digits of the answer are left.
    allowed = jnp.minimum(DRIFT * (target + rounding), eps**LOOSEST_POWER)
    return unit * end.x, length(right - operator(end.x)) <= allowed, end.steps <= MOST_ITERATIONS
