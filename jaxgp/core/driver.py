"""The one loop that runs every solver."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxgp.core import control
from jaxgp.core.module import PyTree, select
from jaxgp.core.progress import ProgressBar
from jaxgp.core.solution import History

State = TypeVar("State")


class Run(NamedTuple, Generic[State]):
    """Where the loop ended."""

    state: State
    steps: jax.Array
    history: History | None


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
) -> Run[State]:
    """Apply `step` while `running` holds, at most `max_steps` times.

    `describe` gives a state's row of the history, with at least `x`, `value`, `residual` and
    `step_size`. It is called only for `history` and `progress`. With `unrolled`, the loop has a
    fixed length, so that reverse mode can pass through it.
    """
    bar = ProgressBar(max_steps) if progress else None

    def advance(now: Run[State]) -> Run[State]:
        state, steps = step(now.state), now.steps + 1
        if bar:
            bar.show(steps, describe(state)["residual"])
        write = lambda column, entry: column.at[steps].set(entry)
        rows = jax.tree.map(write, now.history, History(describe(state))) if history else None
        return Run(state, steps, rows)

    def fill(entry: Any) -> jax.Array:
        return jnp.broadcast_to(entry, (max_steps + 1, *jnp.shape(entry)))

    rows = History(jax.tree.map(fill, describe(start))) if history else None
    now = Run(start, jnp.int32(0), rows)
    if unrolled:
        once = lambda _, now: select(running(now.state), advance(now), now)
        now = control.repeat(max_steps, once, now)
    else:
        now = control.while_loop(lambda r: running(r.state) & (r.steps < max_steps), advance, now)
    if bar:
        bar.close(now.steps)
    last = lambda column: column[jnp.minimum(jnp.arange(max_steps + 1), now.steps)]
    return now._replace(history=jax.tree.map(last, now.history))
