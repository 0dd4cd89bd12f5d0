"""The dense Hessian, shifted until it is positive definite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import diagonal as diagonal_of
from jaxgp.core.arrays import epsilon, largest
from jaxgp.linalg.definite import repeated_solves, solve_if_definite
from jaxgp.smooth.curvature.base import Curvature, Local
from jaxgp.xla import control

# A shift, relative to the diagonal, is first this large, and changes by this factor. One that
# barely makes the matrix definite would give a wild step.
FIRST_SHIFT = 1.0
SHIFT_FACTOR = 4.0
# A shift above this fades over several steps, since the Hessian is then only just definite.
LEAST_KEPT_SHIFT = 1e-2
# Over this many steps a shift fades by a factor of 1e5, which is near float32's precision.
SHIFTED_TRIALS = 8
# So many fourfold shifts pass any ratio of curvatures that float64 can hold.
MOST_FACTORIZATIONS = 60
# How many times a direction is found again without the variables that it pushes through a bound.
MOST_PINNINGS = 2


class Attempt(NamedTuple):
    """One factorization, and what to try next."""

    direction: jax.Array
    free: jax.Array
    shift: jax.Array
    pinnings: jax.Array
    steps: jax.Array
    running: jax.Array


class Newton(Curvature):
    """`D = (H + μ|diag H|)⁻¹` on the free variables. Where `H` is definite, `μ` fades to zero."""

    def init(self, local: Local) -> jax.Array:
        """Three shifts: the last, the one to try first, and the one to try if zero fails."""
        return jnp.array([0, 0, FIRST_SHIFT], local.gradient.dtype)

    def direction(self, local: Local, memory: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The modified Newton direction."""
        hessian = local.matrix()
        diagonal, lift, free, held = _diagonal_part(local, hessian)
        start = Attempt(lift, free, memory[1], jnp.int32(0), jnp.int32(0), local.running)
        model = local.gradient, hessian, diagonal, lift, (local.below, local.above)
        found = repeated_solves(_on_free, free.size)(start, memory[2], *model)
        smaller = jnp.maximum(found.shift / SHIFT_FACTOR, epsilon(lift))
        first = jnp.where(found.shift > LEAST_KEPT_SHIFT, smaller, 0)
        memory = jnp.stack([found.shift, first, jnp.where(found.shift > 0, smaller, memory[2])])
        direction = jnp.where(free, found.direction, -local.gradient / diagonal)
        # A factorization of the true Hessian on all that can move rules out negative curvature.
        is_covered = held | (found.free & (lift == 0))
        in_doubt = local.has_passed & ((found.shift > 0) | ~is_covered.all())
        direction = local.off_saddle(direction, lambda v: hessian @ v, diagonal, in_doubt)
        return direction, found.free, memory

    def trials(self, memory: jax.Array) -> jax.Array:
        """A shifted step is short, and says little until the shift has faded."""
        return jnp.where(memory[0] > 0, SHIFTED_TRIALS, 1)

    def learn(
        self, memory: jax.Array, move: jax.Array, turn: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """With a smaller shift, the next step may be longer."""
        return memory, jnp.any(move != 0) | (memory[0] > 0)


def _diagonal_part(local: Local, hessian: jax.Array) -> tuple[jax.Array, ...]:
    """A positive diagonal, how far it lies above the Hessian's own, and who is free or held."""
    own = jnp.abs(diagonal_of(hessian))
    diagonal, coupling = local.floored(own), largest(hessian * local.length, axis=1) / local.length
    diagonal = jnp.where(diagonal > 0, diagonal, jnp.where(coupling > 0, coupling, 1))
    return diagonal, diagonal - own, local.free(diagonal), local.held(diagonal)


def _on_free(
    start: Attempt,
    least_shift: jax.Array,
    gradient: jax.Array,
    hessian: jax.Array,
    diagonal: jax.Array,
    lift: jax.Array,
    room: tuple[jax.Array, jax.Array],
) -> Attempt:
    """Solve on the free variables, shifting the Hessian and pinning variables as needed."""

    def attempt(last: Attempt) -> Attempt:
        added = jnp.where(last.free, lift + last.shift * diagonal, 1)
        matrix = jnp.where(last.free[:, None] & last.free, hessian, 0)
        matrix += jnp.where(jnp.eye(added.size, dtype=bool), added, 0)
        direction = -solve_if_definite(matrix, jnp.where(last.free, gradient, 0))
        # Clipping these variables would spoil the step of all the others.
        is_stuck = (jnp.where(direction < 0, *room) <= 0) & (abs(direction) > 0)
        blocked = is_stuck & (last.pinnings < MOST_PINNINGS)
        failed, pins = ~jnp.isfinite(direction).all(), blocked.any()
        larger = jnp.maximum(SHIFT_FACTOR * last.shift, least_shift)
        return Attempt(
            direction=direction,
            free=last.free & ~blocked,
            shift=jnp.where(failed, larger, last.shift),
            pinnings=last.pinnings + pins,
            steps=last.steps + 1,
            running=(failed | pins) & (last.steps < MOST_FACTORIZATIONS),
        )

    return control.while_loop(lambda last: last.running, attempt, start)
