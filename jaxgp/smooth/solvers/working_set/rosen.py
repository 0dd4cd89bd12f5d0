"""Rosen's gradient projection."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.working_rows import WorkingRows
from jaxgp.smooth.solvers.working_set.base import WorkingSetSolver


class Rosen(WorkingSetSolver):
    """Rosen's gradient projection (1960, 1961): steepest descent along the tight rows `M`.

    1. `d = -(I - M'(MM')⁻¹M)g`.
    2. If `d = 0`, let `λ = -(MM')⁻¹Mg`, release the inequality with the most negative `λ`, and go
       to 1. Here `d` counts as zero once it is a thousandth of that row's pull.
    3. Minimize `f(x + td)` exactly, up to the `t_max` at which another row blocks and joins `M`.

    An infeasible start is projected first, and Bland's rule prevents cycling. Under `Nonlinear`
    constraints, Newton steps `x ← x - M'(MM')⁻¹c(x)` return each trial point to the face. With
    `history=True`, `jaxgp.trace` shows all of these quantities.

    Examples:
        >>> loss = lambda x: x[0] ** 2 + x[1] ** 2 - 2 * x[0] - x[1]
        >>> polygon = jaxgp.Polyhedron([[4, 6], [0, 1]], [7, 1], lb=0)
        >>> solution = jaxgp.minimize(loss, [0.25, 1.0], polygon, solver=jaxgp.Rosen())
        >>> print(solution.x.round(6), solution.steps)
        [1.  0.5] 1
    """

    def direction(self, problem: Problem, state: State, face: WorkingRows, model: Any) -> jax.Array:
        """The projected gradient, reversed."""
        return -face.tangent(state.gradient)

    def first_trial(self, state: State) -> jax.Array:
        """The last step, since the direction has the gradient's unit."""
        return jnp.where(state.step_size > 0, state.step_size, 1)

    def default_max_steps(self, problem: Problem) -> int:
        """Steepest descent converges only linearly."""
        return 4000 + super().default_max_steps(problem)
