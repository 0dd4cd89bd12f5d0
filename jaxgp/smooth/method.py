"""What a method for `minimize` provides."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import cut, epsilon
from jaxgp.core.module import Module, PyTree
from jaxgp.core.status import RUNNING
from jaxgp.penalties.flat import OwnPenalty
from jaxgp.smooth.problem import Problem, Sample

# No method takes more steps than this to try to beat a point that has passed the check.
MOST_TRIALS = 10


class State(NamedTuple):
    """An iterate.

    Attributes:
        x: The flat point. It lies within the bounds, and lands exactly on those that hold it.
        value: The objective at `x`.
        gradient: The objective's gradient at `x`.
        ineq: The multipliers of the inequalities at `x`. Empty unless the method `uses_rows`. They
            are exactly zero off the method's face, which is how it hands that face over.
        eq: Those of the equalities. The check finds those of the bounds itself.
        step_size: The length of the step that led here, as the method measures it.
        status: `RUNNING`, or why the method cannot go on: `STALLED`, `INFEASIBLE` or `UNBOUNDED`.
            Only the shared check gives `SUCCESS`.
        has_passed: Whether `x` has just passed the check, so that this step is to look hard for
            a lower point, as along negative curvature.
        own: Whatever else the method carries.
    """

    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    ineq: jax.Array
    eq: jax.Array
    step_size: jax.Array
    status: jax.Array
    has_passed: jax.Array
    own: PyTree = None

    @property
    def sample(self) -> Sample:
        """The point, with its value and gradient."""
        return Sample(self.x, self.value, self.gradient)

    @property
    def running(self) -> jax.Array:
        """False once this problem has ended. A batch still steps it, so inner loops should stop."""
        return self.status == RUNNING

    @property
    def multipliers(self) -> jax.Array:
        """The multipliers of all rows, inequalities first."""
        return jnp.concatenate([self.ineq, self.eq])

    def stationarity(self, problem: Problem) -> jax.Array:
        """The gradient of the Lagrangian, without the bounds."""
        if not problem.by_rows:
            return self.gradient
        return self.gradient + problem.row_force(self.x, self.ineq, self.eq)

    def at(self, sample: Sample) -> "State":
        """The state, moved to another point."""
        return self._replace(**sample._asdict())


class Start(NamedTuple):
    """Where to begin: `x0` with zero multipliers, or a warm start. `x` may be infeasible."""

    x: jax.Array
    ineq: jax.Array
    eq: jax.Array

    @classmethod
    def cold(cls, problem: Problem, x: jax.Array) -> "Start":
        """`x` with zero multipliers."""
        rows = jax.eval_shape(problem.constraints, x)
        return cls(x, *(jnp.zeros(block.shape, x.dtype) for block in rows))

    def unless_empty(self, is_empty: jax.Array, conflict: jax.Array) -> "Start":
        """This start or, for an empty set, NaN with these weights of the rows."""
        ineq, eq = cut(jnp.where(is_empty, conflict, jnp.hstack(self[1:])), self.ineq.size)
        return Start(jnp.where(is_empty, jnp.nan, self.x), ineq, eq)

    def state(self, sample: Sample) -> State:
        """A first state at `sample`."""
        size = jnp.zeros((), self.x.dtype)
        return State(*sample, self.ineq, self.eq, size, jnp.int32(RUNNING), jnp.array(False))


class Solver(Module):
    """A method for `minimize`: its settings, `init` and `advance`.

    Stopping, the best point, the history, batching and derivatives are written once, elsewhere.
    """

    # Whether the method reads `problem.with_rows()`, and keeps multipliers.
    uses_rows: ClassVar[bool] = False
    # Whether reverse mode can pass through `init` and `advance`.
    unrollable: ClassVar[bool] = False
    # Whether the method steps by `problem.prox`, and so minimizes a penalty too.
    takes_penalty: ClassVar[bool] = False
    # The sets that `handles` accepts, in words.
    scope: ClassVar[str] = "any set"

    @classmethod
    def handles(cls, problem: Problem) -> bool:
        """Whether the method applies to the problem's set."""
        return not cls.uses_rows or problem.row_count is not None

    def hoisted(self, x0: PyTree) -> Self:
        """The solver, with any function among its settings passed through `closures.hoist`."""
        return self

    def default_max_steps(self, problem: Problem) -> int:
        """The step limit when the user gives none."""
        return 1000

    def patience(self, problem: Problem) -> int:
        """How many short steps in a row may improve nothing before the run has stalled."""
        return 20

    def fixed_length(self) -> bool:
        """Whether an unrolled run should go on after it has converged."""
        return False

    def trials(self, problem: Problem, state: State) -> jax.Array | int:
        """How many steps must fail to beat a point that has passed the check."""
        return 0

    def doubts(self, problem: Problem, state: State) -> jax.Array | None:
        """Whether ill conditioning hides a lower point, for a method whose trial can tell."""
        return None

    def first_point(self, problem: Problem, start: Start) -> Start:
        """Where to begin, given a start that may be infeasible.

        A point of NaN says that the set is empty, and then the multipliers name the rows at fault.
        """
        x = problem.project(start.x)
        if any(isinstance(part.penalty, OwnPenalty) for part in problem.penalty):
            # A user's penalty may be infinite there, and a tiny step enters its domain.
            x = jnp.where(jnp.isfinite(problem.penalty_at(x)), x, problem.prox(x, epsilon(x)))
        return start._replace(x=x)

    def init(self, problem: Problem, state: State) -> State:
        """The state at the first point, with what the method carries."""
        raise NotImplementedError

    def advance(self, problem: Problem, state: State) -> State:
        """Take one iteration."""
        raise NotImplementedError

    def row_weights(self, state: State) -> jax.Array | float:
        """The factors that cancel the rows' units, in the violation that the method lowers."""
        return 1.0

    def record(self, problem: Problem, state: State) -> dict[str, PyTree]:
        """The method's own columns of the history."""
        return {}

    def memory(self, state: State) -> PyTree:
        """What a warm start should keep besides the point and the multipliers."""
        return None

    def resume(self, state: State, memory: PyTree) -> State:
        """A first state, with the `memory` of an earlier solve put back."""
        return state

    def own_residual(self, problem: Problem, state: State) -> jax.Array | None:
        """A residual that replaces the shared one, for a method that defines its own."""
        return None
