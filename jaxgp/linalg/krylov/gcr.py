"""Generalized conjugate residuals (Eisenstat, Elman and Schultz, 1983), for a good preconditioner.

Each step adds one preconditioned residual to a basis, and takes the best point in its span. That
corrects a few wrong pivots in as many steps, where plain refinement would barely move.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import entry, epsilon, quotient, with_entry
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


def solve_or_damp(operator: Function, preconditioner: Function, right: jax.Array) -> jax.Array:
    """A system with no solution is solved again with damping, which drops its null directions."""
    eps = epsilon(right)

    def attempt(now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        damping = jnp.where(now[0] == 0, 0, eps**FLOOR_POWER).astype(right.dtype)
        x, is_solved = gcr(operator, preconditioner, right, eps**_FINAL_POWER, damping)
        return jnp.where(is_solved, 2, now[0] + 1), x

    return control.while_loop(lambda now: now[0] < 2, attempt, (jnp.int32(0), right))[1]
