"""The one loop that runs every solver."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree, select
from jaxgp.core.progress import ProgressBar
from jaxgp.core.size import require_size
from jaxgp.core.solution import History
from jaxgp.xla import control
from jaxgp.xla.batching import any_in_batch
from jaxgp.xla.kernels import small_parts_together

State = TypeVar("State")


class Run(NamedTuple, Generic[State]):
    """Where the loop ended."""

    state: State
    steps: jax.Array
    history: History | None


class Rounds(NamedTuple):
    """For a method that takes rounds of cheap steps, with costly upkeep after each round.

    A batch then moves in lockstep, so that it does the upkeep together. Steps and upkeep also
    reach problems that wait for the others, and must leave those as they are.

    Attributes:
        ready: Whether a state can take a step before the next upkeep.
        renew: The upkeep.
        halt: Given a state and a flag, stops the state if the flag is set.
    """

    ready: Callable[[Any], jax.Array]
    renew: Callable[..., Any]
    halt: Callable[[Any, jax.Array], Any]


def run(
    step: Callable[[State], State],
    start: State,
    *,
    running: Callable[[State], jax.Array],
    describe: Callable[[State], dict[str, PyTree]],
    max_steps: int,
    history: bool = False,
    progress: bool = False,
    unrolled: bool = False,
    rounds: Rounds | None = None,
    steps_spent: jax.Array | int = 0,
) -> Run[State]:
    """Apply `step` while `running` holds, until the count of steps reaches `max_steps`.

    `describe` gives a state's row of the history, with at least `x`, `value`, `residual` and
    `step_size`. It is called only for `history` and `progress`. With `unrolled`, the loop has a
    fixed length, so that reverse mode can pass through it.
    """
    bar = ProgressBar(max_steps) if progress else None

    def arrive(now: Run[State], state: State, steps: jax.Array) -> Run[State]:
        if bar:
            bar.show(steps, describe(state)["residual"])
        write = lambda column, entry: column.at[steps].set(entry)
        rows = jax.tree.map(write, now.history, History(describe(state))) if history else None
        return Run(state, steps, rows)

    def advance(now: Run[State]) -> Run[State]:
        return arrive(now, step(now.state), now.steps + 1)

    def go_round(now: Run[State]) -> Run[State]:
        assert rounds is not None
        steps_next = lambda now: rounds.ready(now.state) & (now.steps < max_steps)

        def advance_together(now: Run[State]) -> Run[State]:
            state = rounds.halt(now.state, rounds.ready(now.state) & (now.steps >= max_steps))
            return arrive(now, step(state), now.steps + rounds.ready(state))

        now = control.while_loop(lambda now: any_in_batch(steps_next(now)), advance_together, now)
        state = rounds.renew(now.state)
        state = rounds.halt(state, rounds.ready(state) & (now.steps >= max_steps))
        return arrive(now, state, now.steps)

    def fill(entry: Any) -> jax.Array:
        return jnp.broadcast_to(entry, (max_steps + 1, *jnp.shape(entry)))

    rows = None
    if history:
        first = describe(start)
        width = sum(map(jnp.size, jax.tree.leaves(first)))
        require_size("The history", (max_steps + 1, width), "Lower max_steps, or drop history.")
        rows = History(jax.tree.map(fill, first))
    now = Run(start, jnp.asarray(steps_spent, jnp.int32), rows)
    if rounds:
        now = now._replace(state=small_parts_together(start))
        now = control.while_loop(lambda now: any_in_batch(running(now.state)), go_round, now)
    elif unrolled:
        once = lambda _, now: select(running(now.state), advance(now), now)
        now = control.repeat(max_steps, once, now)
    else:
        now = control.while_loop(lambda r: running(r.state) & (r.steps < max_steps), advance, now)
    if bar:
        bar.close(now.steps)
    last = lambda column: column[jnp.minimum(jnp.arange(max_steps + 1), now.steps)]
    return now._replace(history=jax.tree.map(last, now.history))
