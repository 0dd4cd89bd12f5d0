"""The dense Hessian, shifted until it is positive definite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core import control
from jaxgp.core.linalg import entry, epsilon, largest, one_at_a_time
from jaxgp.smooth.curvature.base import Curvature, Local

# A shift, relative to the diagonal, is first this large, and changes by this factor.
FIRST_SHIFT = 1e-2
SHIFT_FACTOR = 8.0
MOST_FACTORIZATIONS = 60
# How many times a direction is found again without the variables that it pushes through a bound.
MOST_PINNINGS = 2
# Up to this size, elimination across a whole batch beats LAPACK on one matrix at a time.
LARGEST_ELIMINATION = 12


class Attempt(NamedTuple):
    """One factorization, and what to try next."""

    direction: jax.Array
    free: jax.Array
    shift: jax.Array
    pinnings: jax.Array
    count: jax.Array
    running: jax.Array


class Newton(Curvature):
    """`D = (H + μ|diag H|)⁻¹` on the free variables, with `μ = 0` if `H` is positive definite."""

    def init(self, local: Local) -> jax.Array:
        """The shift to try when zero fails."""
        return jnp.asarray(FIRST_SHIFT, local.gradient.dtype)

    def direction(self, local: Local, memory: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The modified Newton direction."""
        identity = jnp.eye(local.gradient.size, dtype=local.gradient.dtype)
        hessian = jax.vmap(local.hessian())(control.vary_like(identity, local.gradient))
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
        own = jnp.sum(hessian * identity, axis=0)
        diagonal = local.floored(jnp.abs(own))
        diagonal = jnp.where(diagonal > 0, diagonal, largest(hessian, axis=0))
        diagonal = jnp.where(diagonal > 0, diagonal, 1)
        free = local.free(diagonal)
        arrays = local._replace(reduce=None, hessian=None)  # type: ignore[arg-type]
        solve = _on_free if own.size <= LARGEST_ELIMINATION else one_at_a_time(_on_free)
        found = solve(arrays, hessian, diagonal - jnp.abs(own), diagonal, free, memory)
        least = epsilon(memory) * SHIFT_FACTOR
        memory = jnp.where(found.shift > 0, jnp.maximum(found.shift / SHIFT_FACTOR, least), memory)
        return jnp.where(free, found.direction, -local.gradient / diagonal), found.free, memory


def _on_free(
    local: Local,
    hessian: jax.Array,
    lift: jax.Array,
    diagonal: jax.Array,
    free: jax.Array,
    first_shift: jax.Array,
) -> Attempt:
    solve = _eliminate if free.size <= LARGEST_ELIMINATION else _factor_and_solve

    def attempt(last: Attempt) -> Attempt:
        added = jnp.where(last.free, lift + last.shift * diagonal, 1)
        matrix = jnp.where(last.free[:, None] & last.free, hessian, 0)
        matrix += jnp.where(jnp.eye(free.size, dtype=bool), added, 0)
        direction = solve(matrix, jnp.where(last.free, -local.gradient, 0))
        # Clipping these variables would spoil the step of all the others.
        blocked = local.blocked(direction) & (last.pinnings < MOST_PINNINGS)
        failed, pins = ~jnp.isfinite(direction).all(), blocked.any()
        shift = jnp.where(failed, jnp.maximum(SHIFT_FACTOR * last.shift, first_shift), last.shift)
        running = (failed | pins) & (last.count < MOST_FACTORIZATIONS)
        counts = last.pinnings + pins, last.count + 1
        return Attempt(direction, last.free & ~blocked, shift, *counts, running)

    zero = jnp.int32(0)
    start = Attempt(jnp.zeros_like(lift), free, 0 * first_shift, zero, zero, local.running)
    return control.while_loop(lambda last: last.running, attempt, start)


def _factor_and_solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), right)


def _eliminate(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Gauss-Jordan elimination. Like Cholesky's method, it gives NaN unless positive definite."""

    def pivot(index: jax.Array, table: jax.Array) -> jax.Array:
        row, column = entry(table, index), entry(table, index, axis=1)
        row /= jnp.where(entry(row, index) > 0, entry(row, index), jnp.nan)
        is_pivot = jnp.arange(right.size)[:, None] == index
        return jnp.where(is_pivot, row, table - column[:, None] * row)

    return control.repeat(right.size, pivot, jnp.column_stack([matrix, right]))[:, -1]
