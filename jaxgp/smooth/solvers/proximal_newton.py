"""The proximal Newton method, for penalties and for intersections."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import PyTree
from jaxgp.core.status import Status, first_status
from jaxgp.smooth.curvature.last_look import look_beyond
from jaxgp.smooth.method import Solver, State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.search.backtracking import Trial, backtrack, composite_slope
from jaxgp.smooth.search.proximal import model_minimum
from jaxgp.xla import control

# The first damping is so small that a quadratic takes one step, and a second to polish.
FIRST_DAMPING = 1e-6
# After a failed trial the damping is at least this. At one, a step moves x by about its size.
RETRY_DAMPING = 1e-2
# The damping falls by the first factor after a step, and grows by the second after a failed trial.
RELIEF, GROWTH = 10.0, 8.0
# The share of the predicted fall that a step must reach.
DECREASE = 1e-4


class ProximalNewton(Solver):
    """The proximal Newton method (Lee, Sun and Saunders, 2014), with damping in place of a search.

    Each step minimizes `g'd + d'(H + λD)d/2` plus the penalty over the set, so every iterate has
    exact zeros. `λ` grows until the objective falls. The model is minimized by proximal gradient
    steps or, where those are slow or sets overlap, by an augmented Lagrangian method. Past 512
    variables it uses only products with `H`. The history has `damping`.

    Examples:
        >>> loss = lambda x: jnp.sum((x - jnp.array([2.0, 0.2])) ** 2)
        >>> solver, penalty = jaxgp.ProximalNewton(), jaxgp.L1(1.0)
        >>> print(jaxgp.minimize(loss, jnp.ones(2), penalty=penalty, solver=solver).x.round(6))
        [1.5 0. ]
    """

    takes_penalty: ClassVar[bool] = True
    scope: ClassVar[str] = "a convex set, and second derivatives of fun"

    @classmethod
    def handles(cls, problem: Problem) -> bool:
        """Convex sets, if forward mode passes through the gradient and the proximal maps."""
        return problem.can_split and problem.has_hessian

    def trials(self, problem: Problem, state: State) -> int:
        """One step shows whether anything is left to gain."""
        return 1

    def patience(self, problem: Problem) -> int:
        """Each step is a whole solve, and would only be repeated."""
        return 6

    def init(self, problem: Problem, state: State) -> State:
        """Begin with almost no damping."""
        return state._replace(own=jnp.full_like(state.value, FIRST_DAMPING))

    def advance(self, problem: Problem, state: State) -> State:
        """Take one step."""
        if not problem.penalty:
            beyond = lambda: look_beyond(problem, state.sample, state.has_passed)
            state = state.at(control.only_if(state.has_passed, beyond, state.sample))
        sizes, product = problem.sizes(state.x), jax.linearize(problem.gradient, state.x)[1]
        # A variable with an infinite curvature is left to the damping.
        times = lambda v: jnp.nan_to_num(product(problem.varying(v)), posinf=0, neginf=0)
        energy = largest(state.gradient * sizes) + jnp.abs(problem.penalty_at(state.x)) / sizes.size
        metric = jnp.where(energy > 0, energy, 1) / sizes**2
        retry = jnp.maximum(state.own, RETRY_DAMPING / GROWTH)
        damping_at = lambda size: jnp.where(size == 1, state.own, retry / size)
        point_at = lambda size: model_minimum(problem, state, times, damping_at(size) * metric)

        def falls_enough(trial: Trial) -> jax.Array:
            bend = trial.move @ (trial.sample.gradient - state.gradient)
            slope = composite_slope(problem, state.sample, trial.move, -jnp.abs(bend))
            return slope + trial.excess <= DECREASE * jnp.minimum(slope, 0)

        trial = backtrack(
            problem, state.sample, point_at, falls_enough, 1.0, 1 / GROWTH, state.running
        )
        damping = jnp.maximum(damping_at(trial.size) / RELIEF, epsilon(energy))
        return state.at(trial.sample)._replace(
            step_size=trial.size,
            status=first_status((jnp.all(trial.move == 0), Status.STALLED)),
            own=jnp.where(trial.accepted, damping, state.own),
        )

    def record(self, problem: Problem, state: State) -> dict[str, PyTree]:
        """The damping."""
        return {"damping": state.own}
