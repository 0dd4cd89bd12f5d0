"""The backtracking loop of every line search, made to survive the rounding of the objective."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import select
from jaxgp.linalg.reductions import fold
from jaxgp.smooth.problem import Problem, Sample
from jaxgp.xla import control

# Two values of the objective that differ by this many epsilons may differ only by rounding.
VALUE_ROUNDING_ERRORS = 64
# The objective is trusted to this many epsilons of its linear terms.
LINEAR_ROUNDING_ERRORS = 16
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
        slope: `g'move`.
        square: `|move|²`.
        excess: `f(x + move) - f(x) - g'move`, which stays accurate where values are rounded.
        accepted: Whether it passed the search's test.
    """

    sample: Sample
    size: jax.Array
    move: jax.Array
    slope: jax.Array
    square: jax.Array
    excess: jax.Array
    accepted: jax.Array


def value_noise(value: jax.Array) -> jax.Array:
    """How much of a change in this value rounding can explain."""
    return VALUE_ROUNDING_ERRORS * epsilon(value) * jnp.abs(value)


def linear_noise(point: Sample) -> jax.Array:
    """How much of a change in the value the rounding of `x` can explain."""
    return LINEAR_ROUNDING_ERRORS * epsilon(point.x) * (jnp.abs(point.gradient) @ jnp.abs(point.x))


def composite_slope(problem: Problem, base: Sample, move: jax.Array, bound: ArrayLike) -> jax.Array:
    """`g'move` plus the change of the penalty or, where rounding hides that, its `bound`."""
    slope, terms = base.gradient @ move, jnp.abs(base.gradient) @ jnp.abs(base.x)
    if problem.penalty:
        penalty = problem.penalty_at(base.x)
        slope += problem.penalty_at(base.x + move) - penalty
        terms += jnp.abs(penalty)
    noise = VALUE_ROUNDING_ERRORS * epsilon(slope) * terms
    noise = noise + problem.value_error(base) if problem.is_split else noise
    return jnp.where(jnp.abs(slope) <= noise, bound, slope)


def compare(base: Sample, new: Sample, size: jax.Array, problem: Problem | None = None) -> Trial:
    """The move from `base` to `new`. It counts as accepted if `new` is finite.

    Give the `problem` if it may have a penalty, which is no part of `slope` and `excess`.
    """
    move = new.x - base.x
    step, turn, x, gradient = lax.stop_gradient(
        (move, new.gradient - base.gradient, base.x, base.gradient)
    )
    beyond_tiny = jnp.abs(turn * step) - epsilon(x) ** TINY_MOVE_POWER * jnp.abs(turn * x)
    slope, bend, square, beyond = fold([gradient * step, turn * step, step * step, beyond_tiny])
    change = new.value - base.value
    # Where values cannot tell, the trapezoid rule gives the change from the gradients.
    is_rounding = (beyond < 0) | (jnp.abs(change) <= value_noise(base.value))
    if problem is not None and problem.penalty:
        penalty = problem.penalty_at(base.x)
        change -= problem.penalty_at(new.x) - penalty
        is_rounding = (beyond < 0) | (
            jnp.abs(change) <= value_noise(abs(base.value) + abs(penalty))
        )
    excess = jnp.where(is_rounding, bend / 2, change - slope)
    return Trial(new, size, move, slope, square, excess, jnp.isfinite(new.value + 0 * bend))


def excess(base: Sample, new: Sample) -> jax.Array:
    """`f(new) - f(base) - g'(new - base)`, accurate also where the values are rounded."""
    return compare(base, new, new.value).excess


def backtrack(
    problem: Problem,
    base: Sample,
    point_at: Callable[[jax.Array], jax.Array],
    accepts: Callable[[Trial], ArrayLike],
    first: ArrayLike,
    shrink: ArrayLike | Callable[[Trial], jax.Array],
    running: jax.Array,
) -> Trial:
    """The first of the steps `first·shrink^m` that has a finite objective and passes `accepts`.

    If none does, or `running` is false, the result stays at `base` and is not `accepted`. Unless
    the problem is unrolled, `shrink` can be a function of the failed trial.
    """
    dtype = base.x.dtype
    first = jnp.asarray(first, dtype)

    def attempt(size: jax.Array) -> Trial:
        trial = compare(base, problem.sample(point_at(size)), size, problem)
        return trial._replace(accepted=trial.accepted & accepts(trial))

    def again(carry: tuple[Trial, jax.Array, jax.Array]) -> tuple[Trial, jax.Array, jax.Array]:
        _, size, count = carry
        trial = attempt(size)
        shorter = size * jnp.asarray(shrink(trial) if callable(shrink) else shrink, dtype)
        return lax.stop_gradient((trial._replace(move=stay.move[:0]), shorter, count + 1))

    def searching(carry: tuple[Trial, jax.Array, jax.Array]) -> jax.Array:
        trial, size, count = carry
        return running & ~trial.accepted & (size > shortest) & (count < MOST_TRIALS)

    shortest = lax.stop_gradient(first) * epsilon(first) ** SHORTEST_STEP_POWER
    zero = jnp.zeros((), dtype)
    stay = Trial(base, zero, jnp.zeros_like(base.x), zero, zero, zero, jnp.array(False))
    start = lax.stop_gradient((stay._replace(move=stay.move[:0]), first, jnp.int32(0)))
    trial, _, count = control.while_loop(searching, again, start)
    if problem.unrolled and not callable(shrink):
        # Reverse mode cannot pass the loop, so repeat the trial that it chose.
        size = first * jnp.asarray(shrink, dtype) ** jnp.maximum(count - 1, 0)
        trial = attempt(jnp.where(trial.accepted, size, 0))._replace(accepted=trial.accepted)
    return select(trial.accepted, trial._replace(move=trial.sample.x - base.x), stay)
