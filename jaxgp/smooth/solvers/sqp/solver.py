"""Scaled gradient projection, which under nonlinear constraints is SQP."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.arrays import cut, epsilon, largest
from jaxgp.core.inputs import require_range
from jaxgp.core.module import PyTree, select
from jaxgp.core.status import Status, first_status
from jaxgp.nlp.filter import Filter
from jaxgp.smooth.curvature.hessian import lagrangian_hessian
from jaxgp.smooth.method import Solver, Start, State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.linearization import Linearization
from jaxgp.smooth.rows.subproblem import Step, linearly_feasible
from jaxgp.smooth.solvers.barrier import solver as barrier
from jaxgp.smooth.solvers.sqp import search
from jaxgp.smooth.solvers.sqp.last_look import last_look
from jaxgp.smooth.solvers.sqp.local_model import Face, LocalModel
from jaxgp.smooth.solvers.sqp.metric import (
    bfgs_update,
    first_estimate,
    hoist_metric,
    require_metric,
)
from jaxgp.xla import control

# Each entry of a step is at most the radius times the variable's size.
FIRST_RADIUS, RADIUS_GROWTH, LEAST_RADIUS_SHRINK = 10.0, 4.0, 0.1
# At an infeasible point, a shorter step than this means that the linearized rows mislead.
SHORT_STEP = 1e-3


class Fallback(NamedTuple):
    """Under nonlinear rows: the filter of the QP steps, and the method that can take over."""

    filter: Filter
    barrier: barrier.Own
    has_taken_over: jax.Array


class Memory(NamedTuple):
    """The trust radius, the face of the last step, and the BFGS model if any."""

    radius: jax.Array
    face: Face
    estimate: Any
    fallback: Fallback | None


class ScaledProjection(Solver):
    """Scaled gradient projection (Bertsekas, Nonlinear Programming), and SQP.

    `x̄` minimizes `g'(z - x) + (z - x)'H(z - x)/(2s)` over the set, and `x⁺ = x + α(x̄ - x)` with
    `α` from Armijo's rule. Unless the user gives `H`, `z` also stays in a trust region.

    `Nonlinear` constraints are linearized, `H` models the Hessian of the Lagrangian, and the filter
    of `Barrier` decides between objective and violation. If the linearized rows have no common
    point, or mislead, `Barrier` takes over for the rest of the run.

    Attributes:
        metric: `"hessian"` for the Hessian made positive definite, `"bfgs"` for a quasi-Newton
            model, or `H` itself: a positive definite matrix or its diagonal, on the ravelled
            point, or a function of `x` that returns one. The Hessian comes from differences of
            the gradient if the functions have no second derivative, or are long.
        step: The factor `s`.

    Examples:
        >>> disc = jaxgp.Nonlinear(ineq=lambda x: x @ x - 2)
        >>> solution = jaxgp.minimize(jnp.sum, jnp.zeros(2), disc, solver=jaxgp.ScaledProjection())
        >>> print(solution.x.round(6), solution.multipliers.ineq.round(6))
        [-1. -1.] [0.5]
    """

    uses_rows: ClassVar[bool] = True
    scope: ClassVar[str] = "a box, a polyhedral set or Nonlinear"

    metric: str | Callable[[PyTree], ArrayLike] | ArrayLike = "hessian"
    step: ArrayLike = 1.0

    def __post_init__(self) -> None:
        require_metric("ScaledProjection", self.metric)
        require_range("ScaledProjection", "step", self.step, above=0)

    def hoisted(self, x0: PyTree) -> Self:
        """The solver, with the numbers of the user's metric as leaves."""
        return self.replace(metric=hoist_metric("ScaledProjection", self.metric, x0))

    def trials(self, problem: Problem, state: State) -> jax.Array | int:
        """With the Hessian, one step shows whether anything is left to gain."""
        if not problem.is_nonlinear:
            return int(self.metric == "hessian")
        later = barrier.Barrier().trials(problem, _as_barrier(state))
        return jnp.where(state.own.fallback.has_taken_over, later, int(self.metric == "hessian"))

    def patience(self, problem: Problem) -> int:
        """That of the method that may end the run."""
        last = barrier.Barrier() if problem.is_nonlinear else super()
        return last.patience(problem)

    def first_point(self, problem: Problem, start: Start) -> Start:
        """The projection onto the linear constraints."""
        return linearly_feasible(problem, start)

    def init(self, problem: Problem, state: State) -> State:
        """Begin with a wide trust region."""
        rows, sizes = Linearization.at(problem, state.x), problem.sizes(state.x)
        face = Face(rows.is_equality | (state.multipliers != 0), problem.lb == problem.ub)
        estimate = first_estimate(state.gradient, sizes) if self.metric == "bfgs" else None
        own = Memory(jnp.full_like(state.value, FIRST_RADIUS), face, estimate, None)
        if problem.is_nonlinear:
            later = barrier.Barrier().init(problem, state).own
            violation = jnp.abs(rows.violation()) @ later.units.rows[: len(rows.values)]
            own = own._replace(fallback=Fallback(Filter.first(violation), later, jnp.array(False)))
        return state._replace(own=own)

    def advance(self, problem: Problem, state: State) -> State:
        """Minimize the model and search along the step, unless `Barrier` has taken over."""
        after = self._qp_step(problem, state)
        if not problem.is_nonlinear:
            return after

        def barrier_step() -> State:
            end = barrier.Barrier().advance(problem, _as_barrier(state))
            fallback = state.own.fallback._replace(barrier=end.own)
            return end._replace(own=state.own._replace(fallback=fallback))

        return control.only_if(state.own.fallback.has_taken_over, barrier_step, after)

    def row_weights(self, state: State) -> jax.Array:
        """The rows' units."""
        return barrier.Barrier().row_weights(_as_barrier(state))

    def record(self, problem: Problem, state: State) -> dict[str, PyTree]:
        """The trust radius, the weighted violation, and whether the next step only lowers that."""
        rows, fallback = Linearization.at(problem, state.x), state.own.fallback
        weights = self.row_weights(state) if fallback else 1 / jnp.maximum(rows.size, 1)
        return {
            "radius": state.own.radius,
            "violation": jnp.linalg.norm(weights * rows.violation()),
            "elastic": fallback.barrier.memory.is_restoring if fallback else jnp.array(False),
        }

    def _model(self, problem: Problem, state: State) -> tuple[LocalModel, search.Solve]:
        own, radius = state.own, state.own.radius
        if callable(self.metric):
            metric, radius = jnp.asarray(self.metric(state.x)), jnp.full_like(radius, jnp.inf)
        elif self.metric == "bfgs":
            metric = own.estimate
        else:
            metric = lagrangian_hessian(problem, state.x, jnp.array(True), state.multipliers)
        model, is_exact = LocalModel.at(problem, state, metric, radius), self.metric == "hessian"
        model = (model.convex(own.face) if is_exact else model).over(self.step)

        def solve(values: jax.Array) -> Step:
            step = model.minimize(values)
            d = jnp.where(step.solved, step.direction, 0)
            return step._replace(direction=last_look(model, metric, d) if is_exact else d)

        return model, solve

    def _qp_step(self, problem: Problem, state: State) -> State:
        own, (model, solve) = state.own, self._model(problem, state)
        if own.fallback:
            barred, later, has_ended = own.fallback
            wanted = state.running & ~has_ended
            found, barred = search.by_filter(model, solve, later.units, barred, wanted)
            own = own._replace(fallback=own.fallback._replace(filter=barred))
        else:
            found = search.by_armijo(model, solve)
        step, old = found.step, state.multipliers
        share = jnp.where(found.size > 0, found.size, 1)
        new = jnp.where(step.solved, old + share * (step.multipliers - old), old)
        ineq, eq = cut(new, state.ineq.size)
        after = state.at(found.sample)._replace(ineq=ineq, eq=eq, step_size=found.size)

        own = own._replace(radius=_next_radius(model, own.radius, found), face=model.face(step))
        if own.estimate is not None:
            change = after.stationarity(problem) - state.gradient - new @ model.rows.jacobian
            own = own._replace(estimate=bfgs_update(own.estimate, after.x - state.x, change))
        status = first_status((own.radius < epsilon(share) ** 2, Status.STALLED))
        after = after._replace(status=status, own=own)
        return _handed_over(model, found, after) if own.fallback else after


def _as_barrier(state: State) -> State:
    return state._replace(own=state.own.fallback.barrier)


def _next_radius(model: LocalModel, radius: jax.Array, found: search.Found) -> jax.Array:
    length = largest(found.step.direction / model.sizes)
    grown = jnp.maximum(radius, RADIUS_GROWTH * length)
    shrunk = jnp.maximum(found.size * length, LEAST_RADIUS_SHRINK * radius)
    return jnp.where(found.size == 1, grown, shrunk)


def _handed_over(model: LocalModel, found: search.Found, after: State) -> State:
    """The state or, if its step was poor, that from which `Barrier` goes on."""
    own, units = after.own, after.own.fallback.barrier.units
    violation = largest(model.rows.violation() * units.rows[: len(model.rows.size)])
    is_misled = (violation > epsilon(violation) ** 0.5) & (found.size < SHORT_STEP)
    is_poor = (~found.step.solved | is_misled) & ~model.state.has_passed
    start = barrier.started(
        model.problem, after._replace(ineq=0 * after.ineq, eq=0 * after.eq), units
    )
    fallback = own.fallback._replace(barrier=start.own, has_taken_over=jnp.array(True))
    return select(is_poor, start._replace(own=own._replace(fallback=fallback)), after)
