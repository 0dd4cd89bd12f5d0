"""The options of a solve, as the one value that travels from the entry point to the check."""

from typing import Any

from jaxgp.core.derivatives import Derivative, Unrolled
from jaxgp.core.module import Module, static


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
    hopeful: bool = static(default=False)

    @property
    def keywords(self) -> dict[str, Any]:
        """The options as an entry point takes them."""
        return {name: value for name, value in vars(self).items() if name != "hopeful"}

    @property
    def unrolled(self) -> bool:
        """Whether derivatives pass through the steps."""
        return isinstance(self.derivative, Unrolled)
