"""Runs a solver on the shared driver, under the monitor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp import driver
from jaxgp.core.module import PyTree, select
from jaxgp.core.run_options import Options
from jaxgp.core.solution import History
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.linalg.reductions import fold
from jaxgp.smooth.checks.monitor import Monitor, Watch
from jaxgp.smooth.checks.scale import Scale
from jaxgp.smooth.conflict import conflicting_rows
from jaxgp.smooth.method import MOST_TRIALS, Start, State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.start import first_state, typical_sizes
from jaxgp.xla import control


class Outcome(NamedTuple):
    """Where a run ended, and the sizes that were measured there and at the start.

    Under `Nonlinear`, `conflict` names the rows at fault if the run ended `INFEASIBLE`.
    """

    point: State
    residual: jax.Array
    scale: Scale
    typical: jax.Array
    steps: jax.Array
    memory: PyTree
    history: History | None
    conflict: jax.Array | None


def run(
    problem: Problem, options: Options, start: Start, memory: PyTree, is_surveyed: bool = False
) -> Outcome:
    """Iterate from `start`, and check the answer. A subproblem has its typical sizes already."""
    solver = options.solver
    first = state = _screened(problem, start, first_state(problem, solver, start))
    if not is_surveyed:
        problem = problem.replace(typical=typical_sizes(*lax.stop_gradient((problem, state))))
    state = _resumed(options, solver.init(problem, state), memory)
    fixed, first_value = lax.stop_gradient((problem, state.value))
    monitor = Monitor(fixed, solver, options.max_steps, first_value, options.has_budget)

    watch, history = _iterate(problem, monitor, monitor.begin(state), options)
    watch = watch._replace(status=monitor.confirm(*lax.stop_gradient((watch, state.x))))
    point = watch.state._replace(own=None) if options.unrolled else watch.best.point
    point, residual = (
        point._replace(status=options.reported(watch.status)),
        watch.best.errors.residual,
    )
    steps, memory = _counted_steps(watch, options), solver.memory(watch.state)
    has_conflict = problem.by_rows and problem.is_nonlinear
    conflict = conflicting_rows(problem, solver, first, watch.state) if has_conflict else None
    return Outcome(point, residual, watch.scale, problem.typical, steps, memory, history, conflict)


def _iterate(
    problem: Problem, monitor: Monitor, first: Watch, options: Options
) -> tuple[Watch, History | None]:
    solver, is_running = options.solver, lambda watch: watch.status == RUNNING

    def step(watch: Watch) -> Watch:
        # In a batch, a problem that waits for the others must not keep their inner loops busy.
        waiting = watch.due | ~is_running(watch)
        state = watch.state._replace(
            status=first_status((waiting, Status.STALLED)),
            has_passed=~waiting & monitor.is_on_trial(watch) & (watch.trials == 0),
        )
        return monitor.observe(watch, solver.advance(problem, state))

    def step_and_review(watch: Watch) -> Watch:
        watch = step(watch)
        # A review never changes the solver's state, so reverse mode can pass it by.
        seen = lax.stop_gradient(watch)
        reviewed = control.only_if(watch.due, lambda: monitor.review(seen), seen)
        return reviewed._replace(state=watch.state)

    def describe(watch: Watch) -> dict[str, PyTree]:
        state = watch.state
        shared = {"x": state.x, "value": state.value, "step_size": state.step_size}
        return shared | {"residual": watch.errors.residual} | solver.record(problem, state)

    watch, _, history = driver.run(
        step_and_review if options.unrolled else step,
        monitor.review(first) if options.unrolled else first,
        running=is_running,
        describe=describe,
        max_steps=options.max_steps + (0 if options.unrolled else MOST_TRIALS + 1),
        history=options.history,
        progress=options.progress,
        unrolled=options.unrolled,
        upkeep=driver.Upkeep(lambda watch: watch.due, monitor.review),
    )
    if history:
        rows = jnp.minimum(jnp.arange(options.max_steps + 1), _counted_steps(watch, options))
        history = jax.tree.map(lambda column: column[rows], history)
    return watch, history


def _counted_steps(watch: Watch, options: Options) -> jax.Array:
    """The steps of a trial that beat nothing do not count."""
    is_solved = watch.status == Status.SUCCESS
    return jnp.where(is_solved, watch.best.steps, jnp.minimum(watch.steps, options.max_steps))


def _screened(problem: Problem, start: Start, state: State) -> State:
    """The first state, with the status of a problem that needs no step to tell."""
    G, h, A, b, lb, ub = problem.linear
    is_float = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    # A set may hold a NaN that it never uses, so one counts only if the projection failed.
    numbers = filter(is_float, jax.tree.leaves(problem.blocks))
    nans = lambda *arrays: [jnp.isnan(array).ravel() for array in arrays]
    flaws = nans(h, lb, ub, *(0 * finite for finite in (start.x, G, A, b)))
    gaps = [~(ub - lb >= 0), h == -jnp.inf]
    is_flawed, holds_nan, has_failed, has_gap = (
        most > 0 for most in fold(maxima=[flaws, nans(h, *numbers), nans(state.x), gaps])
    )
    status = first_status(
        (is_flawed | (holds_nan & has_failed), Status.NONFINITE),
        (has_failed | has_gap, Status.INFEASIBLE),
    )
    return state._replace(status=status)


def _resumed(options: Options, state: State, memory: PyTree) -> State:
    """The state with the memory of a warm start, which comes with a flag that it is usable."""
    shapes = lambda tree: jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)
    if memory is None or shapes(memory[1]) != shapes(options.solver.memory(state)):
        return state
    return select(memory[0], options.solver.resume(state, memory[1]), state)
