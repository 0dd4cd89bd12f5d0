"""The backtracking loop of every line search, made to survive the rounding of the objective."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxgp.core import control
from jaxgp.core.linalg import epsilon
from jaxgp.core.module import select
from jaxgp.smooth.problem import Problem, Sample

# Two values of the objective that differ by this many epsilons may differ only by rounding.
VALUE_ROUNDING_ERRORS = 64
# Over a relative move below epsilon to this power, gradients measure a change better than values.
TINY_MOVE_POWER = 1 / 3
# A search gives up after this many trials, or when the step has shrunk by epsilon to this power.
MOST_TRIALS = 1000
SHORTEST_STEP_POWER = 4


class Trial(NamedTuple):
    """A candidate for the next iterate.

    Attributes:
        sample: The point, with its value and gradient.
        size: The step that gave it.
        move: The point minus the base of the search.
        excess: `f(x + move) - f(x) - g'move`, which stays accurate where values are rounded.
        accepted: Whether it passed the search's test.
    """

    sample: Sample
    size: jax.Array
    move: jax.Array
    excess: jax.Array
    accepted: jax.Array


def value_noise(value: jax.Array) -> jax.Array:
    """How much of a change in this value rounding can explain."""
    return VALUE_ROUNDING_ERRORS * epsilon(value) * jnp.abs(value)


def excess(base: Sample, new: Sample) -> jax.Array:
    """`f(new) - f(base) - g'(new - base)`, by the trapezoid rule where values cannot tell."""
    move, turn, change = new.x - base.x, new.gradient - base.gradient, new.value - base.value
    tiny = epsilon(move) ** TINY_MOVE_POWER
    is_tiny = jnp.abs(turn) @ (jnp.abs(move) - tiny * jnp.abs(base.x)) < 0
    is_rounding = is_tiny | (jnp.abs(change) <= value_noise(base.value))
    return jnp.where(is_rounding, turn @ move / 2, change - base.gradient @ move)


def backtrack(
    problem: Problem,
    base: Sample,
    point_at: Callable[[jax.Array], jax.Array],
    accepts: Callable[[Trial], ArrayLike],
    first: ArrayLike,
    shrink: ArrayLike,
    running: jax.Array,
) -> Trial:
    """The first of the steps `first·shrink^m` that has a finite objective and passes `accepts`.

    If none does, or `running` is false, the result stays at `base` and is not `accepted`.
    """
    dtype = base.x.dtype
    first, shrink = jnp.asarray(first, dtype), jnp.asarray(shrink, dtype)

    def attempt(size: jax.Array) -> Trial:
        new = problem.sample(point_at(size))
        trial = Trial(new, size, new.x - base.x, excess(base, new), new.is_finite)
        return trial._replace(accepted=trial.accepted & accepts(trial))

    def again(carry: tuple[Trial, jax.Array, jax.Array]) -> tuple[Trial, jax.Array, jax.Array]:
        _, size, count = carry
        return lax.stop_gradient((attempt(size), size * shrink, count + 1))

    def searching(carry: tuple[Trial, jax.Array, jax.Array]) -> jax.Array:
        trial, size, count = carry
        has_room = (size > shortest) & (count < MOST_TRIALS)
        return running & ~trial.accepted & has_room

    shortest = lax.stop_gradient(first) * epsilon(first) ** SHORTEST_STEP_POWER
    zero = jnp.zeros((), dtype)
    stay = Trial(base, zero, jnp.zeros_like(base.x), zero, jnp.array(False))
    start = lax.stop_gradient((stay, first, jnp.int32(0)))
    trial, _, count = control.while_loop(searching, again, start)
    if problem.unrolled:
        # Reverse mode cannot pass the loop, so repeat the trial that it chose.
        size = jnp.where(trial.accepted, first * shrink ** jnp.maximum(count - 1, 0), 0)
        trial = attempt(size)._replace(accepted=trial.accepted)
    return select(trial.accepted, trial, stay)
