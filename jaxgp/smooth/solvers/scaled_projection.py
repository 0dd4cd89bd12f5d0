"""Scaled gradient projection, which under nonlinear constraints is SQP."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.arrays import cut, epsilon, largest
from jaxgp.core.inputs import require_range
from jaxgp.core.module import PyTree, select
from jaxgp.core.status import Status, first_status
from jaxgp.smooth.checks.scale import multipliers, stationarity
from jaxgp.smooth.method import Solver, Start, State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.funnel import ESCAPES, Funnel, step_aside
from jaxgp.smooth.rows.local_model import LocalModel, Memory
from jaxgp.smooth.rows.metric import bfgs_update, first_estimate, hoist_metric, require_metric
from jaxgp.smooth.rows.redundancy import redundant_rows
from jaxgp.smooth.rows.subproblem import Rows, least_change, linearly_feasible, move
from jaxgp.smooth.search.backtracking import Trial, backtrack, linear_noise

# Armijo's rule: the share of the predicted gain that a step must earn, and the factor per trial.
DECREASE, SHRINK = 1e-4, 0.5
# Each entry of a step is at most the radius times the variable's size.
FIRST_RADIUS, RADIUS_GROWTH, LEAST_RADIUS_SHRINK = 10.0, 4.0, 0.1
# At an infeasible point, a shorter step than this means that the linearized rows mislead.
SHORT_STEP = 1e-3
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

    def init(self, problem: Problem, start: Start) -> State:
        """Project the start onto the linear constraints."""
        x = linearly_feasible(problem, start.x)
        if problem.is_nonlinear:
            # A start such as zero often sits on a kink, such as that of a norm.
            beside = problem.project(x + step_aside(problem, x, jnp.int32(0)))
            x = jnp.where(_has_finite_rows(problem, x, start), x, beside)
        state, rows = start.state(problem.sample(x)), Rows.at(problem, x)
        sizes = problem.sizes(x)
        is_bfgs = isinstance(self.metric, str) and self.metric == "bfgs"
        own = Memory(
            radius=jnp.asarray(FIRST_RADIUS, x.dtype),
            active=rows.is_equality | (multipliers(state) != 0),
            pinned=problem.lb == problem.ub,
            elastic=jnp.array(False),
            funnel=Funnel.around(rows, sizes),
            estimate=first_estimate(state.gradient, sizes) if is_bfgs else None,
        )
        return state._replace(own=own)

    def advance(self, problem: Problem, state: State) -> State:
        """Minimize the model, and search along the step."""
        own, x, eps = state.own, state.x, epsilon(state.x)
        rows, sizes = Rows.at(problem, x), problem.sizes(x)
        metric = jnp.asarray(self.metric(x)) if callable(self.metric) else own.estimate
        equalities = state.eq.size if state.eq.size > problem.linear.b.size else 0
        redundant = redundant_rows(rows, own.funnel.weights, sizes, equalities)
        has_radius = not callable(self.metric)
        model = LocalModel(problem, state, rows, redundant, sizes, metric, self.step, has_radius)
        step, elastic = model.minimize()
        direction = jnp.where(step.solved, step.direction, 0)
        room = jnp.where(step.bounds > 0, problem.ub - x, x - problem.lb)
        is_violated, is_held = own.funnel.is_violated(rows), rows.is_equality & ~redundant
        own = own._replace(
            active=(step.solved & (step.multipliers != 0)) | (is_held & ~elastic),
            pinned=step.solved & (step.bounds != 0) & (room <= own.radius * sizes),
            elastic=elastic,
            funnel=own.funnel._replace(was_feasible=own.funnel.was_feasible | ~is_violated),
        )

        promise = jnp.where(elastic, own.funnel.share_removed(rows, direction), 1)
        is_useless = ~(promise > eps**USELESS_POWER)
        escaping = is_useless & is_violated & (own.funnel.escapes < len(ESCAPES))
        if problem.is_nonlinear:
            direction = jnp.where(escaping, step_aside(problem, x, own.funnel.escapes), direction)
        searches = state.running & (escaping | (step.solved & ~is_useless))
        noise = linear_noise(state.sample) + rows.worth_of_rounding(step.multipliers)
        trial, funnel = _search(model, own, direction, promise, noise, escaping, searches)

        old, share = multipliers(state), jnp.where(trial.accepted, trial.size, 1)
        new = jnp.where(step.solved & ~elastic, old + share * (step.multipliers - old), old)
        # Multipliers from rows that could not be followed would spoil the next Hessian.
        new = jnp.where(is_violated & (elastic | (trial.size < SHORT_STEP)), 0, new)
        ineq, eq = cut(new, state.ineq.size)
        radius = _next_radius(own.radius, trial.size, largest(direction / sizes))
        own = own._replace(radius=jnp.where(escaping, FIRST_RADIUS, radius), funnel=funnel)

        gives_up = is_useless & ~escaping
        is_stationary = step.solved & (promise <= eps**STATIONARY_POWER * state.own.radius)
        # The elastic model squares the violation, so it cannot tell a smaller one from zero.
        is_clear = funnel.measure(rows.violation()) > eps**0.5
        status = first_status(
            (gives_up & is_stationary & is_clear & ~funnel.was_feasible, Status.INFEASIBLE),
            (gives_up | (own.radius < eps**2), Status.STALLED),
        )
        after = State(*trial.sample, ineq, eq, trial.size, status, own)
        if own.estimate is None:
            return after
        change = stationarity(problem, after) - (state.gradient + new @ rows.jacobian)
        estimate = select(elastic, own.estimate, bfgs_update(own.estimate, trial.move, change))
        return after._replace(own=own._replace(estimate=estimate))

    def record(self, problem: Problem, state: State) -> dict[str, PyTree]:
        """The trust radius, the weighted violation, and whether the last step was elastic."""
        violation = state.own.funnel.measure(Rows.at(problem, state.x).violation())
        return {"radius": state.own.radius, "violation": violation, "elastic": state.own.elastic}


def _search(
    model: LocalModel,
    own: Memory,
    direction: jax.Array,
    promise: jax.Array,
    noise: jax.Array,
    escaping: jax.Array,
    running: jax.Array,
) -> tuple[Trial, Funnel]:
    """Backtrack until the violation falls, or the objective does within the funnel."""
    problem, state, rows, funnel = model.problem, model.state, model.rows, own.funnel
    violation, slope = funnel.measure(rows.violation()), jnp.minimum(state.gradient @ direction, 0)

    def lowers_value(trial: Trial) -> jax.Array:
        return state.gradient @ trial.move + trial.excess <= DECREASE * trial.size * slope + noise

    def accepts(trial: Trial) -> jax.Array:
        reached = model.violation_at(trial.sample.x)
        lowers_violation = reached < (1 - DECREASE * trial.size * promise) * violation
        if not problem.is_nonlinear:
            return lowers_value(trial) | lowers_violation
        is_within = lowers_value(trial) & (reached <= funnel.width) & ~own.elastic
        is_smooth = _has_finite_rows(problem, trial.sample.x, state) & jnp.isfinite(reached)
        return is_smooth & (lowers_violation | is_within | escaping)

    bend = _bend(model, own, direction) if problem.is_nonlinear else 0
    arc = lambda size: move(problem, state.x, size * direction + size**2 * bend)
    trial = backtrack(problem, state.sample, arc, accepts, 1.0, SHRINK, running)
    if not problem.is_nonlinear:
        return trial, funnel
    reached = model.violation_at(trial.sample.x)
    misled = ~own.elastic & (trial.size < SHORT_STEP) & funnel.is_violated(rows)
    funnel = select(lowers_value(trial), funnel, funnel.narrowed(reached))
    funnel = select(misled, funnel.closed(reached), funnel)
    funnel = select(escaping, funnel.opened(reached), funnel)
    return trial, funnel._replace(escapes=funnel.escapes + escaping)


def _has_finite_rows(problem: Problem, x: jax.Array, like: Start | State) -> jax.Array:
    """Whether the rows' gradients are finite, at the cost of one of them."""
    ones = jax.tree.map(jnp.ones_like, (like.ineq, like.eq))
    return jnp.isfinite(problem.row_force(x, *ones)).all()


def _bend(model: LocalModel, own: Memory, direction: jax.Array) -> jax.Array:
    """The second-order correction, without which curved rows cut good steps (Maratos, 1978)."""
    problem, sizes = model.problem, model.sizes
    misses = jnp.hstack(problem.constraints(move(problem, model.state.x, direction)))
    bend = least_change(model.rows.jacobian, own.active, jnp.where(own.pinned, 0, sizes), misses)
    is_small = jnp.all(jnp.abs(bend) <= largest(direction / sizes) * sizes)
    return jnp.where(is_small & ~own.elastic, bend, 0)


def _next_radius(radius: jax.Array, size: jax.Array, length: jax.Array) -> jax.Array:
    shrunk = jnp.maximum(size * length, LEAST_RADIUS_SHRINK * radius)
    return jnp.where(size == 1, jnp.maximum(radius, RADIUS_GROWTH * length), shrunk)
