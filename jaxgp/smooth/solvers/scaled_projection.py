"""Scaled gradient projection, which under nonlinear constraints is SQP."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core import control
from jaxgp.core.inputs import require_range
from jaxgp.core.linalg import epsilon, largest
from jaxgp.core.module import PyTree, select
from jaxgp.core.status import Status, first_status
from jaxgp.smooth.convexify import convexify
from jaxgp.smooth.funnel import ESCAPES, Funnel, is_violated
from jaxgp.smooth.metric import (
    bfgs_update,
    first_estimate,
    hoist_metric,
    lagrangian_hessian,
    require_metric,
)
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.scale import multipliers
from jaxgp.smooth.search import Trial, backtrack
from jaxgp.smooth.solvers.base import Solver, Start, State
from jaxgp.smooth.subproblem import (
    Rows,
    Step,
    least_change,
    linearly_feasible,
    move,
    solve_subproblem,
    variable_sizes,
)

# Armijo's rule: the share of the predicted gain that a step must earn, and the factor between trials.
DECREASE, SHRINK = 1e-4, 0.5
# Each entry of a step is at most the radius times the variable's size.
FIRST_RADIUS, RADIUS_GROWTH, LEAST_RADIUS_SHRINK = 10.0, 4.0, 0.1
# At an infeasible point, a shorter step than this means that the linearized rows mislead.
SHORT_STEP = 1e-3
# With no curvature, a step would be the radius over epsilon to this power.
DAMPING_POWER = 0.375
# Multipliers beyond epsilon to minus this power, times the gradient, mean nearly inconsistent rows.
MULTIPLIER_POWER = 0.5
# The violation is stationary when a step promises to remove less than this power of epsilon of it.
STATIONARY_POWER = 0.6
# The objective is trusted to this many epsilons of its linear terms.
VALUE_ROUNDING = 16


class Own(NamedTuple):
    """The trust radius, the rows and bounds that the last subproblem held, and the models."""

    radius: jax.Array
    active: jax.Array
    pinned: jax.Array
    restoring: jax.Array
    funnel: Funnel
    estimate: Any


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
            point, or a function of `x` that returns one. The default is `"hessian"` if the
            functions have second derivatives, and else `"bfgs"`.
        step: The factor `s`.

    Examples:
        >>> disc = jaxgp.Nonlinear(ineq=lambda x: x @ x - 2)
        >>> solution = jaxgp.minimize(jnp.sum, jnp.zeros(2), disc, solver=jaxgp.ScaledProjection())
        >>> print(solution.x.round(6), solution.multipliers.ineq.round(6))
        [-1. -1.] [0.5]
    """

    uses_rows: ClassVar[bool] = True
    scope: ClassVar[str] = "a box, a polyhedral set or Nonlinear"

    metric: str | Callable[[PyTree], ArrayLike] | ArrayLike | None = None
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
        state, rows = start.state(problem.sample(x)), Rows.at(problem, x)
        sizes = variable_sizes(problem, x)
        own = Own(
            radius=jnp.asarray(FIRST_RADIUS, x.dtype),
            active=rows.is_equality | (multipliers(state) != 0),
            pinned=problem.lb == problem.ub,
            restoring=jnp.array(False),
            funnel=Funnel.around(rows, sizes),
            estimate=first_estimate(state.gradient, sizes) if self._is_bfgs(problem) else None,
        )
        return state._replace(own=own)

    def advance(self, problem: Problem, state: State) -> State:
        """Solve the subproblem, and search along its answer."""
        own, x, rows = state.own, state.x, Rows.at(problem, state.x)
        funnel, sizes = own.funnel, variable_sizes(problem, x)
        violation = funnel.measure(rows.violation())
        step, restoring = self._direction(problem, state, rows, violation)
        direction = jnp.where(step.solved, step.direction, 0)
        active = step.solved & (step.multipliers != 0) | (rows.is_equality & ~restoring)
        room = jnp.where(step.bounds > 0, problem.ub - x, x - problem.lb)
        pinned = step.solved & (step.bounds != 0) & (room <= own.radius * sizes)

        # The share of the violation that the step removes, to first order.
        pull = (funnel.weights**2 * rows.violation()) @ rows.jacobian
        promise = jnp.where(restoring, -pull @ direction / violation**2, 1)
        stationary = restoring & ~(promise > epsilon(x) ** STATIONARY_POWER)
        escaping = stationary & is_violated(violation) & (funnel.escapes < len(ESCAPES))
        bend = jnp.zeros_like(x)
        if problem.is_nonlinear:
            away = funnel.escape(sizes)
            away = jnp.where(problem.project(x + away) == x, -away, away)
            direction = jnp.where(escaping, away, direction)
            misses = jnp.concatenate(problem.constraints(move(problem, x, direction)))
            bend = least_change(rows.jacobian, active, jnp.where(pinned, 0, sizes), misses)
            is_small = largest(bend / sizes) <= largest(direction / sizes)
            bend = jnp.where(is_small & ~restoring, bend, 0)

        slope = jnp.minimum(state.gradient @ direction, 0)
        noise = VALUE_ROUNDING * epsilon(x) * (jnp.abs(state.gradient) @ jnp.abs(x))
        violation_at = lambda y: funnel.measure(
            rows.violation(jnp.concatenate(problem.constraints(y)))
        )

        def lowers_value(trial: Trial) -> jax.Array:
            change = state.gradient @ trial.move + trial.excess
            return change <= DECREASE * trial.size * slope + noise

        def accepts(trial: Trial) -> jax.Array:
            reached = violation_at(trial.sample.x)
            lowers_violation = reached < (1 - DECREASE * trial.size * promise) * violation
            lowers = lowers_violation | (
                lowers_value(trial) & (reached <= funnel.width) & ~restoring
            )
            ones = jax.tree.map(jnp.ones_like, (state.ineq, state.eq))
            is_smooth = jnp.isfinite(problem.row_force(trial.sample.x, *ones).sum() + reached)
            return is_smooth & (lowers | escaping)

        arc = lambda size: move(problem, x, size * direction + size**2 * bend)
        searches = state.running & (escaping | step.solved & ~stationary)
        trial = backtrack(problem, state.sample, arc, accepts, 1.0, SHRINK, searches)

        reached, length = violation_at(trial.sample.x), largest(direction / sizes)
        radius = jnp.where(
            trial.size == 1,
            jnp.maximum(own.radius, RADIUS_GROWTH * length),
            jnp.maximum(trial.size, LEAST_RADIUS_SHRINK)
            * jnp.where(length > 0, length, own.radius),
        )
        funnel = select(lowers_value(trial), funnel, funnel.narrowed(reached))
        misled = ~restoring & (trial.size < SHORT_STEP) & is_violated(reached)
        funnel = select(misled, funnel.closed(reached), funnel)
        funnel = select(escaping, funnel.opened(reached), funnel)._replace(
            least=jnp.minimum(funnel.least, violation), escapes=funnel.escapes + escaping
        )
        is_short = restoring | misled
        share = jnp.where(trial.accepted, trial.size, 1)
        old = multipliers(state)
        new = jnp.where(step.solved, old + share * (step.multipliers - old), old)
        ineq, eq = jnp.split(jnp.where(is_short, 0, new), [state.ineq.size])

        estimate = own.estimate
        if estimate is not None:
            before = state.gradient + jnp.concatenate([ineq, eq]) @ rows.jacobian
            after = trial.sample.gradient + problem.row_force(trial.sample.x, ineq, eq)
            estimate = select(is_short, estimate, bfgs_update(estimate, trial.move, after - before))
        gives_up = stationary & ~escaping
        status = first_status(
            (gives_up & step.solved & is_violated(funnel.least), Status.INFEASIBLE),
            (gives_up | (radius < epsilon(x) ** 2), Status.STALLED),
        )
        radius = jnp.where(escaping, FIRST_RADIUS, radius)
        own = Own(radius, active, pinned, restoring, funnel, estimate)
        return State(*trial.sample, ineq, eq, trial.size, status, own)

    def record(self, problem: Problem, state: State) -> dict[str, PyTree]:
        """The trust radius, the weighted violation, and whether the last step was elastic."""
        violation = state.own.funnel.measure(Rows.at(problem, state.x).violation())
        return {"radius": state.own.radius, "violation": violation, "elastic": state.own.restoring}

    def _is_bfgs(self, problem: Problem) -> bool:
        return self.metric == "bfgs" or (self.metric is None and not problem.has_hessian)

    def _direction(
        self, problem: Problem, state: State, rows: Rows, violation: jax.Array
    ) -> tuple[Step, jax.Array]:
        """The subproblem's answer, and whether it had to be the elastic one."""
        if not problem.is_nonlinear:
            return self._subproblem(problem, state, rows, jnp.array(False)), jnp.array(False)
        sizes = variable_sizes(problem, state.x)
        most_force = largest(state.gradient * sizes) / epsilon(sizes) ** MULTIPLIER_POWER

        def attempt(carry: tuple[Step, jax.Array, jax.Array]) -> tuple[Step, jax.Array, jax.Array]:
            _, restoring, _ = carry
            step = self._subproblem(problem, state, rows, restoring)
            force = largest(step.multipliers * (jnp.abs(rows.jacobian) @ sizes))
            is_wild = (force > most_force) & (most_force > 0) & is_violated(violation)
            again = ~restoring & (~step.solved | is_wild) & (violation > 0)
            return step, restoring | again, again

        no = jnp.array(False)
        blank = Step(state.x, multipliers(state), state.x, no, no)
        start = blank, violation > state.own.funnel.width, state.running
        return control.while_loop(lambda carry: carry[2], attempt, start)[:2]

    def _subproblem(self, problem: Problem, state: State, rows: Rows, restoring: jax.Array) -> Step:
        own, x, jacobian = state.own, state.x, rows.jacobian
        sizes, violations = variable_sizes(problem, x), rows.violation()
        stiffness = jnp.where(restoring & (violations != 0), own.funnel.weights**2, 0)
        gradient = jnp.where(restoring, (stiffness * violations) @ jacobian, state.gradient)
        weights = jnp.where(restoring, stiffness * violations, multipliers(state))

        is_users = callable(self.metric)
        if is_users:
            metric = jnp.where(restoring, 0, self.metric(x))
        elif own.estimate is not None:
            metric = jnp.where(restoring, 0, own.estimate)
        else:
            metric = lagrangian_hessian(problem, x, ~restoring, weights)
        metric += jacobian.T * stiffness @ jacobian
        is_trusted = ~restoring & is_users
        reach = jnp.where(is_trusted, jnp.inf, own.radius * sizes)
        metric += jnp.diag(_damping(gradient, jacobian, sizes) / reach)
        active = own.active & (rows.is_linear | ~restoring)
        if own.estimate is None and not is_users:
            metric, holding = convexify(metric, jacobian, active, own.pinned)
            # Centred where the rows hold, the stiffness leaves their multipliers as they were.
            gradient += (holding * violations) @ jacobian / self.step

        lower, upper = rows.limits()
        lower = jnp.where(
            restoring, jnp.where(rows.is_linear, jnp.minimum(lower, 0), -jnp.inf), lower
        )
        upper = jnp.where(
            restoring, jnp.where(rows.is_linear, jnp.maximum(upper, 0), jnp.inf), upper
        )
        limits = jnp.maximum(problem.lb - x, -reach), jnp.minimum(problem.ub - x, reach)
        return solve_subproblem(
            metric / self.step, gradient, jacobian, (lower, upper), limits, state.ineq.size
        )


def _damping(gradient: jax.Array, jacobian: jax.Array, sizes: jax.Array) -> jax.Array:
    """A small share of the force on each variable, from the objective and through the rows."""
    force = largest(gradient * sizes)
    force = jnp.where(force > 0, force, 1)
    changes = jnp.abs(jacobian) @ sizes
    shares = largest(jacobian / jnp.where(changes > 0, changes, 1)[:, None], axis=0)
    own = jnp.abs(gradient) + force * shares
    return epsilon(sizes) ** DAMPING_POWER * jnp.where(own > 0, own, epsilon(sizes) * force / sizes)
