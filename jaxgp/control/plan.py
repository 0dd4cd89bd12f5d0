"""What `optimal_control` returns."""

from typing import Self

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree
from jaxgp.core.solution import Multipliers, Solution


class Plan(Solution):
    """A `Solution` over `N` steps, whose `x` is a dictionary of the `states` and the `controls`.

    `multipliers.ineq` has a row for each step, with those of `state_ineq` and then those of `ineq`.
    `multipliers.eq` has a row for each state, with its costate and then, for `final_eq`, entries
    that are zero before the last row. The first costate is the derivative of the value in `x0`.

    Attributes:
        gains: `∂u[k]/∂x[k]` for each step, over the flattened control and state, with the active
            constraints held. They have no derivative, and under `jit` cost nothing unless used.

    Examples:
        >>> step, cost = lambda x, u, k: x + u, lambda x, u, k: x**2 + u**2
        >>> plan = jaxgp.optimal_control(step, cost, 1.0, jnp.zeros(2))
        >>> print(plan.states.round(6), plan.gains[0].round(6), plan.shifted().states[0].round(6))
        [1.  0.5 0.5] [[-0.5]] 0.5
    """

    gains: jax.Array | None = None

    @property
    def states(self) -> PyTree:
        """The `N + 1` states, from `x0` on."""
        return self.x["states"]

    @property
    def controls(self) -> PyTree:
        """The `N` controls."""
        return self.x["controls"]

    def shifted(self) -> Self:
        """The plan one step on, to pass as the next `warm_start`.

        The last control and multipliers are repeated, and the last state goes on as it was moving.
        """
        axis = jnp.ndim(self.status)

        def later(array: jax.Array, growth: float = 0.0) -> jax.Array:
            rows = jnp.moveaxis(array, axis, 0)
            last = rows[-1:] + growth * (rows[-1:] - rows[-2:-1]) if growth else rows[-1:]
            return jnp.moveaxis(jnp.concatenate([rows[1:], last]), 0, axis)

        states = jax.tree.map(lambda leaf: later(leaf, growth=1.0), self.states)
        controls, multipliers, gains = jax.tree.map(
            later, (self.controls, self.multipliers, self.gains)
        )
        x = {"states": states, "controls": controls}
        return self.replace(x=x, multipliers=Multipliers(*multipliers), gains=gains)

    __repr__ = Solution.__repr__
