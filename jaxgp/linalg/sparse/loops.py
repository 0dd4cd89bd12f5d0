"""How a factorization and a solve go through the chunks of a plan.

A CPU takes one chunk at a time, and no padding. An accelerator waits for the host at each test of
a loop whose limit is an array, so it takes many chunks in a turn, and many turns between tests.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import entry, with_entry
from jaxgp.linalg.sparse.plan import Tiles
from jaxgp.xla import control

T = TypeVar("T")
Parts = dict[str, jax.Array]

# A turn after the last level does nothing, and costs an accelerator about ten waits.
_TURNS_A_TEST = 2


class Stage(NamedTuple):
    """The work on one kind of chunk. Within a level, no chunk depends on another of its kind.

    Attributes:
        compute: The results for a chunk, given the state.
        store: The state with the results for a chunk, or for a vector of chunks.
    """

    compute: Callable[[jax.Array, Any], Parts]
    store: Callable[[Any, jax.Array, Parts], Any]


def with_chunks(table: jax.Array, chunks: jax.Array, parts: jax.Array) -> jax.Array:
    """The table with new entries for a chunk, or for a vector of chunks."""
    return table.at[chunks].set(parts) if chunks.ndim else with_entry(table, chunks, parts)


def through_levels(tiles: Tiles, stages: list[Stage], start: T) -> T:
    """Level by level, apply the stages to the chunks of panels, then of tiles, then of pairs."""
    return control.on_cpu_or(
        lambda: _chunk_by_chunk(tiles, stages, start), lambda: _in_wide_turns(tiles, stages, start)
    )


def through_tiles(
    tiles: Tiles, change: Callable[[jax.Array, T], T], start: T, reverse: bool = False
) -> T:
    """Apply `change` for each chunk of tiles. For one that is padding, it must do nothing."""

    def up_to(count: Any) -> T:
        turn = lambda index, now: change(count - 1 - index if reverse else index, now)
        return control.for_each(0, count, turn, start)

    used = entry(tiles.starts, tiles.levels)[1]
    return control.on_cpu_or(lambda: up_to(used), lambda: up_to(len(tiles.rows) - 1))


def _chunk_by_chunk(tiles: Tiles, stages: list[Stage], start: T) -> T:
    def eliminate(level: jax.Array, now: T) -> T:
        first, end = entry(tiles.starts, level), entry(tiles.starts, level + 1)
        for kind, stage in enumerate(stages):
            apply = lambda chunk, now, s=stage: s.store(now, chunk, s.compute(chunk, now))
            now = control.for_each(first[kind], end[kind], apply, now)
        return now

    return control.for_each(0, tiles.levels, eliminate, start)


def _in_wide_turns(tiles: Tiles, stages: list[Stage], start: T) -> T:
    """Each turn applies every stage, to the chunks of the level that are ready, or to padding."""
    lengths = [len(table) for table in (tiles.nodes, tiles.rows, tiles.left)]

    def turn(_: jax.Array, state: tuple[jax.Array, list[jax.Array], T]) -> Any:
        level, done, now = state
        end, is_ready = entry(tiles.starts, level + 1), level < tiles.levels
        done = list(done)
        for kind, (stage, length) in enumerate(zip(stages, lengths, strict=True)):
            # The root keeps both the turns and the padding few, be the tree flat or tall.
            width, limit = math.isqrt(length) + 1, jnp.where(is_ready, end[kind], done[kind])
            chunks = done[kind] + jnp.arange(width, dtype=jnp.int32)
            chunks = jnp.where(chunks < limit, chunks, length - 1)
            now = stage.store(now, chunks, jax.vmap(stage.compute, (0, None))(chunks, now))
            done[kind] = jnp.minimum(done[kind] + width, limit)
            is_ready &= done[kind] == limit
        return level + is_ready.astype(jnp.int32), done, now

    several = lambda state: control.repeat(_TURNS_A_TEST, turn, state)
    first = jnp.int32(0), [jnp.int32(0)] * len(stages), start
    return control.while_loop(lambda state: state[0] < tiles.levels, several, first)[2]
