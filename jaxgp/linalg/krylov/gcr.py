"""Generalized conjugate residuals (Eisenstat, Elman and Schultz, 1983), for a good preconditioner.

Each step adds one preconditioned residual to a basis, and takes the best point in its span. That
corrects a few wrong pivots in as many steps, where plain refinement would barely move.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import entry, epsilon, largest, quotient, with_entry
from jaxgp.xla import control

Function = Callable[[jax.Array], jax.Array]
# A direction, and its image under the operator.
Pair = tuple[jax.Array, jax.Array]

# The floor under a pivot, as a power of epsilon. Two pivots at their floors leave a rounding error
# of epsilon over the floor, which must stay below the floor.
FLOOR_POWER = 0.45
# The accuracy of a final answer, as a power of epsilon.
_FINAL_POWER = 0.8
# Near the solution of a degenerate LP, many pivots lie on their floors, and ten steps are too few.
_MOST_STEPS = 30
# The image of a null direction is within this many epsilons of that of any other.
_NULL_ROUNDINGS = 4


class _Search(NamedTuple):
    x: jax.Array
    residual: jax.Array
    directions: jax.Array
    images: jax.Array
    steps: jax.Array


def gcr(
    operator: Function,
    preconditioner: Function,
    right: jax.Array,
    tolerance: float,
    damping: jax.Array | None = None,
) -> tuple[jax.Array, jax.Array]:
    """Minimize `|operator(x) - right|² + |damping·x|²`. Also tell whether the residual is small."""
    target = tolerance**2 * (right @ right)

    def inner(first: Pair, second: Pair) -> jax.Array:
        plain = first[1] @ second[1]
        return plain if damping is None else plain + damping**2 * (first[0] @ second[0])

    def step(now: _Search) -> _Search:
        def orthogonalize(index: jax.Array, new: Pair) -> Pair:
            old = entry(now.directions, index), entry(now.images, index)
            overlap = inner(old, new)
            return new[0] - overlap * old[0], new[1] - overlap * old[1]

        def against_all(new: Pair) -> Pair:
            overlaps = inner((now.directions, now.images), new)
            return new[0] - overlaps @ now.directions, new[1] - overlaps @ now.images

        direction = preconditioner(now.residual)
        raw = direction, operator(direction)
        # An accelerator would wait at each turn of the loop. Two passes at once are as accurate.
        new = control.on_cpu_or(
            lambda: control.for_each(0, now.steps, orthogonalize, raw),
            lambda: against_all(against_all(raw)),
        )
        direction, image = (quotient(part, jnp.sqrt(inner(new, new))) for part in new)
        size = inner((direction, image), (-now.x, now.residual))
        return _Search(
            now.x + size * direction,
            now.residual - size * image,
            with_entry(now.directions, now.steps, direction),
            with_entry(now.images, now.steps, image),
            now.steps + 1,
        )

    blank = jnp.zeros((_MOST_STEPS, len(right)), right.dtype)
    start = _Search(jnp.zeros_like(right), right, blank, blank, jnp.int32(0))
    running = lambda now: (now.residual @ now.residual > target) & (now.steps < _MOST_STEPS)
    end = control.while_loop(running, step, start)
    return end.x, end.residual @ end.residual <= target


def solve_or_damp(
    operator: Function, preconditioner: Function, right: jax.Array, probe: jax.Array | None = None
) -> jax.Array:
    """A system with no solution is solved again with damping, which drops its null directions.

    It drops those that are only weak too. So a `probe` is then recovered from its own image, twice.
    If the part that is lost, on the probe's own entries, is no null direction, the answer is NaN.
    """
    eps, turns = epsilon(right), 2 if probe is None else 4
    Attempt = tuple[jax.Array, jax.Array, jax.Array]

    def attempt(now: Attempt) -> Attempt:
        turn, x, lost = now
        damping = jnp.where(turn == 0, 0, eps**FLOOR_POWER).astype(right.dtype)
        side = right if probe is None else jnp.where(turn < 2, right, operator(lost))
        found, is_solved = gcr(operator, preconditioner, side, eps**_FINAL_POWER, damping)
        if probe is not None:
            lost = jnp.where((turn < 2) | (probe == 0), lost, lost - found)
        # The residual that the steps carry along drifts from the true one as `found` grows.
        is_done = is_solved & (turn == 0) & (largest(side - operator(found)) <= largest(side))
        return jnp.where(is_done, turns + 1, turn + 1), jnp.where(turn < 2, found, x), lost

    start = jnp.int32(0), right, right[:0] if probe is None else probe
    turn, x, lost = control.while_loop(lambda now: now[0] < turns, attempt, start)
    if probe is None:
        return x
    leftover, terms = jnp.abs(jax.vmap(operator)(jnp.stack([lost, probe]))).max(1)
    is_null = leftover <= _NULL_ROUNDINGS * eps * terms * jnp.maximum(largest(lost), 1)
    return jnp.where((turn > turns) | is_null, x, jnp.nan)
