"""Scaled gradient projection, which under nonlinear constraints is SQP."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.arrays import cut, epsilon, largest
from jaxgp.core.inputs import require_range
from jaxgp.core.module import PyTree, select
from jaxgp.core.status import UNFINISHED, Status, first_status
from jaxgp.smooth.method import Solver, Start, State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.funnel import ESCAPES, Funnel, step_aside
from jaxgp.smooth.rows.linearization import Linearization
from jaxgp.smooth.rows.subproblem import linearly_feasible
from jaxgp.smooth.search.backtracking import Trial
from jaxgp.smooth.solvers.sqp.acceptance import SHORT_STEP, Plan, search
from jaxgp.smooth.solvers.sqp.last_look import last_look
from jaxgp.smooth.solvers.sqp.local_model import LocalModel, Memory
from jaxgp.smooth.solvers.sqp.metric import (
    bfgs_update,
    first_estimate,
    hoist_metric,
    require_metric,
)
from jaxgp.smooth.solvers.sqp.redundancy import redundant_rows

# Each entry of a step is at most the radius times the variable's size.
FIRST_RADIUS, RADIUS_GROWTH, LEAST_RADIUS_SHRINK = 10.0, 4.0, 0.1
# An elastic step is useless if it promises to remove less than this power of epsilon of the
# violation. That is a stationary point if the promise per unit of radius is below the second power.
USELESS_POWER, STATIONARY_POWER = 0.6, 0.2


class ScaledProjection(Solver):
    """Scaled gradient projection (Bertsekas, Nonlinear Programming), and SQP.

    `x̄` minimizes `g'(z - x) + (z - x)'H(z - x)/(2s)` over the set, and `x⁺ = x + α(x̄ - x)` with
    `α` from Armijo's rule. Unless the user gives `H`, `z` also stays in a trust region.

    `Nonlinear` constraints are linearized, `H` models the Hessian of the Lagrangian, and a funnel
    decides between objective and violation. Where the linearized rows have no common point, they
    turn elastic: the step minimizes their squared violation. `INFEASIBLE` then means a stationary
    point of that violation, which three restarts from nearby points did not escape.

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

    def trials(self, problem: Problem, state: State) -> int:
        """With the Hessian, one step shows whether anything is left to gain."""
        return int(self.metric == "hessian")

    def first_point(self, problem: Problem, start: Start) -> Start:
        """The projection onto the linear constraints."""
        return linearly_feasible(problem, start)

    def init(self, problem: Problem, state: State) -> State:
        """Begin with a wide trust region and a wide funnel."""
        rows, sizes = Linearization.at(problem, state.x), problem.sizes(state.x)
        own = Memory(
            radius=jnp.full_like(state.value, FIRST_RADIUS),
            active=rows.is_equality | (state.multipliers != 0),
            pinned=problem.lb == problem.ub,
            elastic=jnp.array(False),
            funnel=Funnel.around(rows),
            estimate=first_estimate(state.gradient, sizes) if self.metric == "bfgs" else None,
        )
        return state._replace(own=own)

    def advance(self, problem: Problem, state: State) -> State:
        """Minimize the model, and search along the step."""
        model = self._model(problem, state)
        plan = _plan(model)
        trial, funnel = search(model, plan)
        ineq, eq = _next_multipliers(model, plan, trial)
        own = plan.own._replace(radius=_next_radius(model, plan, trial), funnel=funnel)
        after = state.at(trial.sample)._replace(
            ineq=ineq, eq=eq, step_size=trial.size, status=_status(model, plan, own), own=own
        )
        return after if own.estimate is None else _with_new_estimate(model, after)

    def row_weights(self, state: State) -> jax.Array:
        """Those of the funnel."""
        return state.own.funnel.weights

    def record(self, problem: Problem, state: State) -> dict[str, PyTree]:
        """The trust radius, the weighted violation, and whether the last step was elastic."""
        violation = state.own.funnel.measure(Linearization.at(problem, state.x).violation())
        return {"radius": state.own.radius, "violation": violation, "elastic": state.own.elastic}

    def _model(self, problem: Problem, state: State) -> LocalModel:
        rows, sizes = Linearization.at(problem, state.x), problem.sizes(state.x)
        metric = jnp.asarray(self.metric(state.x)) if callable(self.metric) else state.own.estimate
        equalities = state.eq.size if state.eq.size > problem.linear.b.size else 0
        redundant = redundant_rows(rows, state.own.funnel.weights, equalities)
        has_radius = not callable(self.metric)
        return LocalModel(problem, state, rows, redundant, sizes, metric, self.step, has_radius)


def _plan(model: LocalModel) -> Plan:
    """Solve the subproblem. At a stationary point that is no minimum, find another direction."""
    problem, x, rows, own = model.problem, model.state.x, model.rows, model.state.own
    step, hessian, elastic, _, _ = model.minimize()
    direction = jnp.where(step.solved, step.direction, 0)
    room = jnp.where(step.bounds > 0, problem.ub - x, x - problem.lb)
    is_violated, is_held = own.funnel.is_violated(rows), rows.is_equality & ~model.redundant
    own = own._replace(
        active=(step.solved & (step.multipliers != 0)) | (is_held & ~elastic),
        pinned=step.solved & (step.bounds != 0) & (room <= own.radius * model.sizes),
        elastic=elastic,
        funnel=own.funnel._replace(was_feasible=own.funnel.was_feasible | ~is_violated),
    )

    promise = jnp.where(elastic, own.funnel.share_removed(rows, direction), 1)
    is_useless = ~(promise > epsilon(x) ** USELESS_POWER)
    is_escape = is_useless & is_violated & (own.funnel.escapes < len(ESCAPES))
    if model.metric is None:
        direction = jnp.where(elastic, direction, last_look(model, hessian, direction))
    if problem.is_nonlinear:
        direction = jnp.where(is_escape, step_aside(problem, x, own.funnel.escapes), direction)
    return Plan(step, direction, own, promise, is_useless, is_escape)


def _next_multipliers(model: LocalModel, plan: Plan, trial: Trial) -> list[jax.Array]:
    old, share = model.state.multipliers, jnp.where(trial.accepted, trial.size, 1)
    step, elastic = plan.step, plan.own.elastic
    new = jnp.where(step.solved & ~elastic, old + share * (step.multipliers - old), old)
    # Multipliers from rows that could not be followed would spoil the next Hessian.
    is_misled = plan.own.funnel.is_violated(model.rows) & (elastic | (trial.size < SHORT_STEP))
    return cut(jnp.where(is_misled, 0, new), model.state.ineq.size)


def _next_radius(model: LocalModel, plan: Plan, trial: Trial) -> jax.Array:
    radius, length = plan.own.radius, largest(plan.direction / model.sizes)
    grown = jnp.maximum(radius, RADIUS_GROWTH * length)
    shrunk = jnp.maximum(trial.size * length, LEAST_RADIUS_SHRINK * radius)
    return jnp.where(plan.is_escape, FIRST_RADIUS, jnp.where(trial.size == 1, grown, shrunk))


def _status(model: LocalModel, plan: Plan, own: Memory) -> jax.Array:
    eps, gives_up = epsilon(own.radius), plan.is_useless & ~plan.is_escape
    is_stationary = plan.step.solved & (plan.promise <= eps**STATIONARY_POWER * plan.own.radius)
    # The elastic model squares the violation, so it cannot tell a smaller one from zero.
    is_clear = own.funnel.measure(model.rows.violation()) > eps**0.5
    return first_status(
        (plan.step.status == UNFINISHED, UNFINISHED),
        (gives_up & is_stationary & is_clear & ~own.funnel.was_feasible, Status.INFEASIBLE),
        (gives_up | (own.radius < eps**2), Status.STALLED),
    )


def _with_new_estimate(model: LocalModel, after: State) -> State:
    before, own = model.state, after.own
    change = after.stationarity(model.problem) - before.gradient
    change -= after.multipliers @ model.rows.jacobian
    estimate = select(
        own.elastic, own.estimate, bfgs_update(own.estimate, after.x - before.x, change)
    )
    return after._replace(own=own._replace(estimate=estimate))
