"""The compiled part of `optimal_control`: find the start, run, and build the `Plan`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgp.control import derivative, loop
from jaxgp.control.plan import Plan
from jaxgp.control.problem import Problem, joined
from jaxgp.core.arrays import cut, epsilon, largest
from jaxgp.core.limits import bounds_unless_far, is_past_far
from jaxgp.core.module import PyTree
from jaxgp.core.run_options import Options
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Certificate, History, Multipliers
from jaxgp.core.status import Status, has_point
from jaxgp.xla import control
from jaxgp.xla.batching import in_lockstep


class Guess(NamedTuple):
    """The flat controls, and any states 1 to `N` or earlier plan that the user gave."""

    controls: jax.Array
    states: jax.Array | None
    earlier: tuple[jax.Array, jax.Array, Multipliers] | None


@jax.jit
@own_settings
def solve_plan(problem: Problem, guess: Guess, options: Options) -> Plan:
    """Solve a program whose input has been checked, and whose closures have been hoisted."""
    given, problem = problem, _without_far_bounds(problem, guess)
    end = in_lockstep(_run, 1)(*lax.stop_gradient((problem, guess, options)))
    is_past = (end.status == Status.SUCCESS) & is_past_far((end.x, given.ub), (-end.x, -given.lb))
    end = end._replace(status=jnp.where(is_past, int(Status.STALLED), end.status))
    solved = options.has_derivative(end.status)
    answer = derivative.attach(problem, end.kkt, solved, derivative.Answer(end.x, end.y, end.value))
    gains = derivative.gains(problem, answer, end.kkt, not options.solver.gauss_newton)
    or_nan = lambda leaf: jnp.where(has_point(end.status), leaf, jnp.nan)
    (x, y, value), gains, residual = jax.tree.map(or_nan, (answer, gains, end.residual))
    conflict = _multipliers(problem, end.conflict)
    return Plan(
        x=_trajectory(problem, x),
        value=value,
        status=end.status,
        steps=end.steps,
        residual=residual,
        multipliers=_multipliers(problem, y),
        history=end.history
        and History(end.history.columns | {"x": _trajectory(problem, end.history.x)}),
        certificate=Certificate(*conflict, direction=jnp.zeros(0, x.dtype)),
        solver=type(options.solver).__name__,
        nonlinear=not problem.is_affine,
        gains=gains,
    )


def _without_far_bounds(problem: Problem, guess: Guess) -> Problem:
    sizes = map(largest, jax.tree.leaves((problem.x0, guess.controls, guess.states)))
    lb, ub = bounds_unless_far(problem.lb, problem.ub, jnp.max(jnp.stack([*sizes])))
    return problem.replace(lb=lb, ub=ub)


def _run(problem: Problem, guess: Guess, options: Options) -> loop.Outcome:
    x, y = _start(problem, guess)
    return loop.run(problem, options, *control.vary_like((x, y), problem))


def _start(problem: Problem, guess: Guess) -> tuple[jax.Array, jax.Array]:
    count = problem.control.size
    controls = jnp.clip(guess.controls, problem.lb[:-1, :count], problem.ub[:-1, :count])
    states = guess.states
    if states is None:
        # Only after a failure is the guess beside a warm start used, so it is not worth a rollout.
        states = _held(problem, controls) if guess.earlier else _rollout(problem, controls)
    x = joined(controls, states)
    y = jnp.zeros_like(problem.values(x))
    if guess.earlier is None:
        return problem.inside(x), y
    controls, states, (ineq, eq, bounds) = guess.earlier
    warm, signed, first = joined(controls, states), joined(*bounds), problem.counts[0]
    general = jnp.pad(ineq[:, :first], ((1, 0), (0, 0))), jnp.pad(ineq[:, first:], ((0, 1), (0, 0)))
    costates, final = cut(eq, problem.state.size)
    earlier = jnp.hstack(
        [costates, *general, final, jnp.maximum(-signed, 0), jnp.maximum(signed, 0)]
    )
    # A failed solve leaves NaN, and a loop of warm starts must recover from it.
    is_usable = jnp.isfinite(warm).all() & jnp.isfinite(earlier).all()
    return problem.inside(jnp.where(is_usable, warm, x)), jnp.where(is_usable, earlier, y)


def _held(problem: Problem, controls: jax.Array) -> jax.Array:
    return jnp.broadcast_to(problem.x0, (len(controls), problem.state.size))


def _rollout(problem: Problem, controls: jax.Array) -> jax.Array:
    """The states that the controls give, each moved into its bounds; or `x0`, if they blow up."""

    def step(state: jax.Array, given: PyTree) -> tuple[jax.Array, jax.Array]:
        stage, u, lb, ub = given
        reached = problem.functions.dynamics(
            stage, control.vary_like(jnp.append(u, state), problem)
        )
        return (jnp.clip(reached, lb, ub),) * 2

    bounds = (bound[1:, problem.control.size :] for bound in (problem.lb, problem.ub))
    states = control.scan(step, problem.x0, (problem.stages, controls, *bounds))[1]
    first = jnp.maximum(largest(jnp.append(problem.x0, states[0])), 1)
    is_tame = largest(states) <= first / epsilon(states) ** 0.5
    return jnp.where(is_tame, states, _held(problem, controls))


def _trajectory(problem: Problem, x: jax.Array) -> dict[str, PyTree]:
    controls, states = cut(x, problem.control.size)
    return {
        "states": problem.state.unravel(states),
        "controls": problem.control.unravel(controls[..., :-1, :]),
    }


def _multipliers(problem: Problem, y: jax.Array) -> Multipliers:
    ends = np.cumsum([problem.state.size, *problem.counts, problem.lb.shape[1]])
    costates, on_states, on_steps, final, lower, upper = cut(y, *ends)
    ineq, eq = jnp.hstack([on_states[1:], on_steps[:-1]]), jnp.hstack([costates, final])
    return Multipliers(ineq, eq, _trajectory(problem, upper - lower))
