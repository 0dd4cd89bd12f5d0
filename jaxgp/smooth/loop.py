"""Runs a solver on the shared driver, under the judge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp import driver
from jaxgp.core.module import PyTree, select
from jaxgp.core.solution import History
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.smooth.checks.monitor import Judge, Watch, judged_part
from jaxgp.smooth.checks.scale import Scale
from jaxgp.smooth.method import Solver, Start, State
from jaxgp.smooth.problem import Problem
from jaxgp.xla import control, packing
from jaxgp.xla.batching import any_in_batch
from jaxgp.xla.reductions import fold


class Options(NamedTuple):
    """What the user asked of the loop."""

    max_steps: int
    history: bool
    progress: bool


class Outcome(NamedTuple):
    """Where a run ended. `point` is the best one unless the run succeeded."""

    point: State
    residual: jax.Array
    scale: Scale
    steps: jax.Array
    memory: PyTree
    history: History | None


def run(
    problem: Problem, solver: Solver, start: Start, memory: PyTree, options: Options
) -> Outcome:
    """Iterate from `start`, and check the answer."""
    state = _first_state(problem, solver, start, memory)
    judge = Judge(lax.stop_gradient(problem), solver, options.max_steps, judged_part(state))

    def step(watch: Watch) -> Watch:
        # In a batch, a problem that waits for the others must not keep their inner loops busy.
        waiting = watch.due | (watch.status != RUNNING)
        state = watch.state._replace(status=first_status((waiting, Status.STALLED)))
        return judge.observe(watch, solver.advance(problem, state))

    def describe(watch: Watch) -> dict[str, PyTree]:
        state = watch.state
        shared = {"x": state.x, "value": state.value, "step_size": state.step_size}
        return shared | {"residual": watch.errors.residual} | solver.record(problem, state)

    def step_and_review(watch: Watch) -> Watch:
        watch = step(watch)
        if problem.unrolled:
            return judge.review_if_due(watch)
        return control.only_if(watch.due, judge.review, watch)

    running = lambda watch: watch.status == RUNNING
    watch, history = judge.begin(state), None
    if options.history or options.progress or problem.unrolled:
        settings: PyTree = options._asdict() | {"unrolled": problem.unrolled}
        watch, _, history = driver.run(
            step_and_review, judge.review(watch), running=running, describe=describe, **settings
        )
    else:
        # With no rows to write, a batch steps until all are due, and is reviewed together.
        packer = packing.Packer(watch)
        pack, unpack = packer.pack, packer.unpack
        ready = lambda packed: ~unpack(packed).due & running(unpack(packed))
        steps = lambda packed: control.while_loop(ready, lambda p: pack(step(unpack(p))), packed)
        end = driver.run(
            lambda packed: pack(judge.review(unpack(steps(packed)))),
            pack(watch),
            running=lambda packed: any_in_batch(running(unpack(packed))),
            describe=lambda packed: describe(unpack(packed)),
            max_steps=options.max_steps + 1,
        )
        watch = unpack(end.state)
    point = watch.state._replace(own=None) if problem.unrolled else watch.best
    point, residual = point._replace(status=watch.status), watch.best_errors.residual
    return Outcome(point, residual, watch.scale, watch.steps, solver.memory(watch.state), history)


def _first_state(problem: Problem, solver: Solver, start: Start, memory: PyTree) -> State:
    state = solver.init(problem, start)
    shapes = lambda tree: jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)
    if memory is not None and shapes(memory[1]) == shapes(solver.memory(state)):
        state = select(memory[0], solver.resume(state, memory[1]), state)

    is_float = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    numbers = filter(is_float, jax.tree.leaves((problem.blocks, problem.linear)))
    finite = (start.x, problem.linear.G, problem.linear.A, problem.linear.b)
    flaws = [jnp.isnan(a).ravel() for a in numbers] + [~jnp.isfinite(a).ravel() for a in finite]
    gaps = [~(problem.ub - problem.lb >= 0), jnp.isnan(state.x), problem.linear.h == -jnp.inf]
    is_flawed, has_no_point = fold(maxima=[flaws, gaps])
    status = first_status(
        (is_flawed, Status.NONFINITE),
        (has_no_point, Status.INFEASIBLE),
        otherwise=state.status,
    )
    return state._replace(status=status)
