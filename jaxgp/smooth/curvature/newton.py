"""The dense Hessian, shifted until it is positive definite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import PyTree
from jaxgp.linalg.dense import one_at_a_time
from jaxgp.smooth.curvature.base import Curvature, Local
from jaxgp.xla import packing
from jaxgp.xla.kernels import without_hoisting
from jaxgp.xla.reductions import fold

# A shift, relative to the diagonal, is first this large, and changes by this factor. One that
# barely makes the matrix definite would give a wild step.
FIRST_SHIFT = 1.0
SHIFT_FACTOR = 4.0
# A shift above this fades over several steps, since the Hessian is then only just definite.
LEAST_KEPT_SHIFT = 1e-2
MOST_FACTORIZATIONS = 60
# How many times a direction is found again without the variables that it pushes through a bound.
MOST_PINNINGS = 2
# Up to this size, elimination across a whole batch beats LAPACK on one matrix at a time.
LARGEST_ELIMINATION = 8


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
        """The shift to try first, and the one to try if that is zero and fails."""
        return jnp.array([0, FIRST_SHIFT], local.gradient.dtype)

    def direction(self, local: Local, memory: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The modified Newton direction."""
        hessian = local.matrix()
        own = hessian.ravel()[:: len(hessian) + 1]
        diagonal = local.floored(jnp.abs(own))
        diagonal = jnp.where(diagonal > 0, diagonal, largest(hessian, axis=0))
        diagonal = jnp.where(diagonal > 0, diagonal, 1)
        free = local.free(diagonal)
        vectors = local.gradient, local.below, local.above, diagonal - jnp.abs(own), diagonal, free
        if own.size <= LARGEST_ELIMINATION:
            found = _on_free(hessian, vectors, memory, local.running)
        else:
            # A batch is sliced for LAPACK, and one stacked array is cheaper to slice than six.
            found = one_at_a_time(_on_free)(hessian, jnp.stack(vectors), memory, local.running)
        smaller = jnp.maximum(found.shift / SHIFT_FACTOR, epsilon(memory))
        first = jnp.where(found.shift > LEAST_KEPT_SHIFT, smaller, 0)
        memory = jnp.where(np.arange(2) == 0, first, jnp.where(found.shift > 0, smaller, memory[1]))
        return jnp.where(free, found.direction, -local.gradient / diagonal), found.free, memory


def _on_free(hessian: jax.Array, vectors: PyTree, shifts: jax.Array, wanted: jax.Array) -> Attempt:
    """Solve on the free variables, shifting the Hessian and pinning variables as needed."""
    gradient, below, above, lift, diagonal, free = vectors
    solve = _eliminate if free.size <= LARGEST_ELIMINATION else _factor_and_solve

    def attempt(last: Attempt) -> Attempt:
        added = jnp.where(last.free, lift + last.shift * diagonal, 1)
        matrix = jnp.where(last.free[:, None] & last.free, hessian, 0)
        matrix += jnp.where(jnp.eye(free.size, dtype=bool), added, 0)
        direction = -solve(matrix, jnp.where(last.free, gradient, 0))
        # Clipping these variables would spoil the step of all the others.
        room = jnp.where(direction < 0, below, above)
        blocked = (room <= 0) & (direction != 0) & (last.pinnings < MOST_PINNINGS)
        flaws, blocks = fold([0 * direction, blocked])
        failed, pins = jnp.isnan(flaws), blocks > 0
        shift = jnp.where(failed, jnp.maximum(SHIFT_FACTOR * last.shift, shifts[1]), last.shift)
        running = (failed | pins) & (last.steps < MOST_FACTORIZATIONS)
        counts = last.pinnings + pins, last.steps + 1
        return Attempt(direction, last.free & ~blocked, shift, *counts, running)

    zero = jnp.int32(0)
    start = Attempt(lift, free.astype(bool), shifts[0], zero, zero, wanted)
    found = packing.while_loop(lambda last: last.running, attempt, start)
    if solve is _eliminate:
        return found
    # The loop mostly runs once, and hoisted masks would be stored and copied for each matrix.
    return found._replace(direction=without_hoisting(found.direction))


def _factor_and_solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), right)


def _eliminate(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Gauss-Jordan elimination. Like Cholesky's method, it gives NaN unless positive definite."""
    table = jnp.column_stack([matrix, right])
    # Written out, because a loop would spend far longer on itself than on the arithmetic.
    for index in range(right.size):
        pivot, column, rest = table[index, 0], table[:, :1], table[:, 1:]
        row = rest[index] / jnp.where(pivot > 0, pivot, jnp.nan)
        table = jnp.where(np.arange(right.size)[:, None] == index, row, rest - column * row)
    return table[:, 0]
