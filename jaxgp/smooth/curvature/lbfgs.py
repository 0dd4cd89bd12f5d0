"""The limited-memory BFGS model, which needs no second derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import entry, epsilon, largest
from jaxgp.core.module import select, static
from jaxgp.smooth.curvature.base import Curvature, Local
from jaxgp.smooth.method import MOST_TRIALS
from jaxgp.xla import control

# After a move along which the objective does not curve up, the next is this many times as long.
FLAT_GROWTH = 4.0


class Memory(NamedTuple):
    """A ring of the last moves and gradient changes, how many it has seen, and the diagonal."""

    moves: jax.Array
    turns: jax.Array
    steps: jax.Array
    diagonal: jax.Array


class LimitedBFGS(Curvature):
    """`D` is the BFGS inverse from the last pairs, restricted to the free variables.

    The recursion is Nocedal's (1980). It starts from the diagonal of Gilbert and Lemaréchal
    (1989), which learns the variables' units.
    """

    pairs: int = static()

    def init(self, local: Local) -> Memory:
        """No pairs, and a diagonal whose step moves no variable by more than its length."""
        ring = jnp.zeros((self.pairs, local.gradient.size), local.gradient.dtype)
        steepest = largest(local.gradient * local.length)
        return Memory(
            ring, ring, jnp.int32(0), jnp.where(steepest > 0, steepest, 1) / local.length**2
        )

    def trials(self, memory: Memory) -> int:
        """Enough for new pairs to find a direction that the old ones missed."""
        return MOST_TRIALS

    def direction(self, local: Local, memory: Memory) -> tuple[jax.Array, jax.Array, Memory]:
        """The quasi-Newton direction, by the two-loop recursion."""
        free = local.free(memory.diagonal)

        def pair(age: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            index = (memory.steps - 1 - age) % self.pairs
            move = jnp.where(free, entry(memory.moves, index), 0)
            turn = jnp.where(free, local.reduce(entry(memory.turns, index)), 0)
            usable = (age < memory.steps) & _curves_up(move, turn)
            return move, turn, jnp.where(usable, 1 / (move @ turn), 0)

        def remove(vector: jax.Array, age: jax.Array) -> tuple[jax.Array, jax.Array]:
            move, turn, weight = pair(age)
            share = weight * (move @ vector)
            return vector - share * turn, share

        def restore(vector: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            move, turn, weight = pair(row[0])
            return vector + (row[1] - weight * (turn @ vector)) * move, None

        ages = jnp.arange(self.pairs, dtype=jnp.int32)
        vector, shares = control.scan(remove, -local.gradient, ages)
        vector, _ = control.scan(restore, vector / memory.diagonal, (ages[::-1], shares[::-1]))
        return vector, free, memory

    def learn(self, memory: Memory, move: jax.Array, turn: jax.Array) -> tuple[Memory, jax.Array]:
        """Add the pair, or forget all of them if it shows no positive curvature."""
        moved = jnp.where(move != 0, turn, 0)
        curvature = move @ turn
        diagonal = memory.diagonal * (moved @ (moved / memory.diagonal)) / curvature
        share = diagonal * move * move / (move @ (diagonal * move))
        diagonal = diagonal * jnp.maximum(1 - share, epsilon(move)) + moved * (moved / curvature)
        usable = _curves_up(move, turn) & jnp.all(jnp.isfinite(diagonal) & (diagonal > 0))
        forgotten = jnp.int32(0), memory.diagonal / FLAT_GROWTH
        index = memory.steps % self.pairs
        rings = memory.moves.at[index].set(move), memory.turns.at[index].set(turn)
        learned = Memory(*rings, *select(usable, (memory.steps + 1, diagonal), forgotten))
        return learned, jnp.any(move != 0) | (memory.steps > 0)


def _curves_up(move: jax.Array, turn: jax.Array) -> jax.Array:
    least = jnp.finfo(move.dtype).tiny / epsilon(move)
    return move @ turn > epsilon(move) ** 0.5 * (jnp.abs(move) @ jnp.abs(turn)) + least
