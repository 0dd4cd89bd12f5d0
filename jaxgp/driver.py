"""The one loop that runs every solver."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree, select
from jaxgp.core.progress import ProgressBar
from jaxgp.core.size import require_size
from jaxgp.core.solution import History
from jaxgp.xla import control

State = TypeVar("State")


class Run(NamedTuple, Generic[State]):
    """Where the loop ended."""

    state: State
    steps: jax.Array
    history: History | None


class Upkeep(NamedTuple, Generic[State]):
    """Costly work, such as a check, that follows each round of cheap steps.

    In a batch on an accelerator, a problem that `is_due` waits, so that all do the work together.
    """

    is_due: Callable[[State], jax.Array]
    do: Callable[[State], State]


@functools.partial(jax.named_call, name="steps")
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
    upkeep: Upkeep[State] | None = None,
    steps_spent: jax.Array | int = 0,
) -> Run[State]:
    """Apply `step` while `running` holds, until the count of steps reaches `max_steps`.

    `describe` gives a state's row of the history, with at least `x`, `value`, `residual` and
    `step_size`. It is called only for `history` and `progress`. With `unrolled`, the loop has a
    fixed length and no `upkeep`, so that reverse mode can pass through it.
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

    can_step = lambda now: running(now.state) & (now.steps < max_steps)

    def go_round(upkeep: Upkeep[State], now: Run[State]) -> Run[State]:
        goes_on = lambda now: can_step(now) & ~upkeep.is_due(now.state)
        now = control.while_loop(goes_on, advance, now)
        return arrive(now, upkeep.do(now.state), now.steps)

    def fill(entry: Any) -> jax.Array:
        return jnp.broadcast_to(entry, (max_steps + 1, *jnp.shape(entry)))

    rows = None
    if history:
        first = describe(start)
        width = sum(map(jnp.size, jax.tree.leaves(first)))
        require_size("The history", (max_steps + 1, width), "Lower max_steps, or drop history.")
        rows = History(jax.tree.map(fill, first))
    now = Run(start, jnp.asarray(steps_spent, jnp.int32), rows)
    if unrolled:
        once = lambda _, now: select(running(now.state), advance(now), now)
        now = control.repeat(max_steps, once, now)
    elif upkeep:
        goes_on = lambda now: can_step(now) | (running(now.state) & upkeep.is_due(now.state))
        now = control.while_loop(goes_on, functools.partial(go_round, upkeep), now)
    else:
        now = control.while_loop(can_step, advance, now)
    if bar:
        bar.close(now.steps)
    last = lambda column: column[jnp.minimum(jnp.arange(max_steps + 1), now.steps)]
    return now._replace(history=jax.tree.map(last, now.history))
