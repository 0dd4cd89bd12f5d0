"""What a method for QPs provides."""

from typing import Any, ClassVar, NamedTuple

import jax

from jaxgp.core.module import Module, PyTree
from jaxgp.core.solution import Certificate
from jaxgp.driver import Rounds
from jaxgp.qp.checks.convexity import is_convex
from jaxgp.qp.problem import QP, Point


class Answer(NamedTuple):
    """What a solver claims. The shared check decides the status from it."""

    point: Point
    certificate: Certificate


class QPSolver(Module):
    """A method for QPs: `init` and `step`, and the way to read its state.

    `work` is whatever stays fixed during the loop. A state is a pytree with an int32 `status`,
    which is `RUNNING` until the method has no more to do.
    """

    # Whether the method needs P = 0.
    linear_only: ClassVar[bool] = False
    # Whether reverse mode can pass through `prepare`, `init`, `step` and `point`.
    unrollable: ClassVar[bool] = False

    def default_max_steps(self, qp: QP) -> int:
        """The step limit when the user gives none."""
        raise NotImplementedError

    def prepare(self, qp: QP) -> PyTree:
        """Do the work that reads only `P`, `G` and `A`, so that a batch can share it."""
        return None

    def is_convex(self, qp: QP, prepared: PyTree) -> jax.Array:
        """Whether `P` is positive semidefinite. A method that factors it may know already."""
        return is_convex(qp)

    def rounds(self, work: Any) -> Rounds | None:
        """The upkeep between rounds of steps, for a method that has any."""
        return None

    def init(
        self, qp: QP, prepared: PyTree, start: Point | None, tol: jax.Array
    ) -> tuple[Any, Any]:
        """Return `work` and the first state. `start` is finite, but may be infeasible."""
        raise NotImplementedError

    def step(self, work: Any, state: Any) -> Any:
        """Take one iteration."""
        raise NotImplementedError

    def point(self, work: Any, state: Any) -> Point:
        """The iterate, in the user's variables."""
        raise NotImplementedError

    def record(self, work: Any, state: Any) -> dict[str, jax.Array]:
        """The method's own columns of the history, `step_size` among them."""
        raise NotImplementedError

    def finish(self, work: Any, state: Any) -> Answer:
        """The best point reached, and a candidate certificate, which is zero if there is none."""
        raise NotImplementedError
