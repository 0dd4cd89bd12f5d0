"""What a method for QPs provides."""

from typing import Any, ClassVar, NamedTuple

import jax

from jaxgp.core.module import Module, PyTree
from jaxgp.core.solution import Certificate
from jaxgp.qp.checks.convexity import is_convex
from jaxgp.qp.problem import QP, Point


class Proposal(NamedTuple):
    """What a method has to show, in the user's variables. The shared checks decide the status.

    Attributes:
        point: The iterate.
        certificate: Weights of the rows and a direction, which may or may not prove anything.
        is_clean: Whether the method may end here, or hopes for a better point.
        has_progressed: Whether the last step gained, by the method's own measure.
        is_stuck: Whether no further step can be taken.
        is_passing: Whether the method is on its way, so that checks can be saved; or None.
    """

    point: Point
    certificate: Certificate
    is_clean: Any = True
    has_progressed: Any = True
    is_stuck: Any = False
    is_passing: jax.Array | None = None


class QPSolver(Module):
    """A method for QPs: `init` and `step`, and the way to read its state.

    `work` is a named tuple of whatever stays fixed during the loop. Its `problem` has the cost `q`.
    """

    # Whether the method needs P = 0.
    linear_only: ClassVar[bool] = False
    # Whether it needs its matrices as arrays.
    dense_only: ClassVar[bool] = True
    # Whether reverse mode can pass through `prepare`, `init`, `step` and `propose`.
    unrollable: ClassVar[bool] = False
    # Whether `init` searches for a feasible start, which may already decide the problem.
    seeks_start: ClassVar[bool] = False
    # Whether its steps cost so much less than a check that it is checked only at its end. Its
    # state then has a `status`, and says when `renew` `is_due`.
    ends_by_itself: ClassVar[bool] = False

    def suited_to(self, qp: QP) -> "QPSolver":
        """The method in the form that takes this problem. Few take one with `within`."""
        if qp.within:
            raise ValueError(
                f"solver={type(self).__name__}() takes only linear constraints. With within, use "
                "InteriorPoint() or PrimalDual(), or pass no solver."
            )
        return self

    def default_max_steps(self, qp: QP) -> int:
        """The step limit when the user gives none."""
        raise NotImplementedError

    def prepare(self, qp: QP) -> PyTree:
        """Do the work that reads only `P`, `G` and `A`, so that a batch can share it."""
        return None

    def is_convex(self, qp: QP, prepared: PyTree) -> jax.Array:
        """Whether `P` is positive semidefinite. A method that factors it may know already."""
        return is_convex(qp)

    def init(
        self, qp: QP, prepared: PyTree, start: Point | None, tol: jax.Array
    ) -> tuple[Any, Any]:
        """Return `work` and the first state. `start` is finite, but may be infeasible."""
        raise NotImplementedError

    def step(self, work: Any, state: Any) -> Any:
        """Take one iteration."""
        raise NotImplementedError

    def renew(self, work: Any, state: Any) -> Any:
        """The upkeep between rounds of steps, for a method that `ends_by_itself`."""
        raise NotImplementedError

    def propose(self, qp: QP, work: Any, state: Any) -> Proposal:
        """Read a state."""
        raise NotImplementedError

    def aim(self, tol: jax.Array) -> jax.Array:
        """The residual that ends a run at once. Up to `tol`, it tries a few more steps."""
        return tol

    def ends_on_face(self, is_clean: jax.Array) -> jax.Array | bool:
        """Whether the answer's multipliers mark a face, by being exactly zero off it."""
        return True

    def record(self, work: Any, state: Any) -> dict[str, jax.Array]:
        """The method's own columns of the history, `step_size` among them."""
        raise NotImplementedError
