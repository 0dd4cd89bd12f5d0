"""The quadratic model that scaled projection minimizes in each step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.linearization import Linearization
from jaxgp.smooth.rows.subproblem import Step, solve_subproblem
from jaxgp.smooth.solvers.sqp.convexify import convexify

# With no curvature, a step would be the radius over epsilon to this power.
DAMPING_POWER = 0.375


class Face(NamedTuple):
    """The rows and the bounds that a step holds."""

    active: jax.Array
    pinned: jax.Array


class LocalModel(NamedTuple):
    """`g'd + d'·metric·d/2` over the linearized rows, with each entry of `d` within its `reach`.

    `metric` includes `J'·diag(stiffness)·J`.
    """

    problem: Problem
    state: State
    rows: Linearization
    sizes: jax.Array
    reach: jax.Array
    metric: jax.Array
    stiffness: jax.Array

    @classmethod
    def at(
        cls, problem: Problem, state: State, metric: jax.Array, radius: jax.Array
    ) -> "LocalModel":
        """The model with this `metric`, damped a little."""
        rows, sizes, eps = (
            Linearization.at(problem, state.x),
            problem.sizes(state.x),
            epsilon(radius),
        )
        force = largest(state.gradient * sizes)
        force = jnp.where(force > 0, force, 1)
        # Each variable feels the objective itself, and through the rows.
        shares = largest(quotient(rows.jacobian, rows.size[:, None]), axis=0)
        forces = jnp.maximum(jnp.abs(state.gradient) + force * shares, eps * force / sizes)
        metric += jnp.diag(eps**DAMPING_POWER * forces / (radius * sizes))
        return cls(problem, state, rows, sizes, radius * sizes, metric, jnp.zeros_like(rows.size))

    def convex(self, face: Face) -> "LocalModel":
        """The model made definite, with no change to a step that keeps to the `face`."""
        metric, stiffness = convexify(self.metric, self.rows.jacobian, *face, self.sizes)
        return self._replace(metric=metric, stiffness=stiffness)

    def over(self, factor: ArrayLike) -> "LocalModel":
        """The model with its curvature divided by this."""
        return self._replace(metric=self.metric / factor, stiffness=self.stiffness / factor)

    def minimize(self, values: jax.Array) -> Step:
        """The step, if the rows had these values."""
        problem, x, rows = self.problem, self.state.x, self.rows._replace(values=values)
        # Centred where the rows hold, the stiffness leaves their multipliers as they were.
        gradient = self.state.gradient + (self.stiffness * rows.violation()) @ rows.jacobian
        limits = jnp.maximum(problem.lb - x, -self.reach), jnp.minimum(problem.ub - x, self.reach)
        model = self.metric, gradient, rows.jacobian, rows.limits(), limits
        # Linearized rows are often nearly dependent.
        return solve_subproblem(*model, self.state.ineq.size, rescue=problem.is_nonlinear)

    def face(self, step: Step) -> Face:
        """That of a step."""
        problem, x = self.problem, self.state.x
        room = jnp.where(step.bounds > 0, problem.ub - x, x - problem.lb)
        active = self.rows.is_equality | (step.solved & (step.multipliers != 0))
        return Face(active, step.solved & (step.bounds != 0) & (room <= self.reach))
