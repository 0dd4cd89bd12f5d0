"""The options of a solve, as the one value that travels from the entry point to the check."""

from typing import Any

import jax

from jaxgp.core.derivatives import Derivative, Unrolled
from jaxgp.core.module import Module, static
from jaxgp.core.status import Status, first_status, has_point


class Options(Module):
    """The keywords that every solve takes. `None` stands for a default that is yet to be chosen.

    It is a pytree: the tolerance and the numbers in the solver and the derivative are traced.
    `hopeful` is no keyword: it leaves out the rescue, for `xla/on_demand.py`.
    """

    solver: Any = None
    tol: Any = None
    max_steps: Any = static(default=None)
    derivative: Derivative | None = None
    history: bool = static(default=False)
    progress: bool = static(default=False)
    budget: Any = static(default=None)
    hopeful: bool = static(default=False)

    @property
    def keywords(self) -> dict[str, Any]:
        """The options as an entry point takes them."""
        return {name: value for name, value in vars(self).items() if name != "hopeful"}

    @property
    def unrolled(self) -> bool:
        """Whether derivatives pass through the steps."""
        return isinstance(self.derivative, Unrolled)

    @property
    def has_budget(self) -> bool:
        """Whether the last iterate is the answer, converged or not."""
        return self.budget is not None

    def step_limit(self, default: int) -> int:
        """The `budget` or `max_steps`, whichever was given."""
        return int(next(n for n in (self.budget, self.max_steps, default) if n is not None))

    def reported(self, status: jax.Array) -> jax.Array:
        """The status for the user. Under a budget, any point that fails the check is one kind."""
        stalled = status == Status.STALLED
        return (
            first_status((stalled, Status.MAX_STEPS), otherwise=status)
            if self.has_budget
            else status
        )

    def has_derivative(self, status: jax.Array) -> jax.Array:
        """Whether a solve that ended so has its implicit derivative, and not zero."""
        return has_point(status) if self.has_budget else status == Status.SUCCESS
