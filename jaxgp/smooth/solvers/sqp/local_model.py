"""The quadratic model that scaled projection minimizes in each step, and its elastic form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.status import RUNNING, UNFINISHED
from jaxgp.smooth.curvature.hessian import lagrangian_hessian
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.funnel import Funnel
from jaxgp.smooth.rows.linearization import Linearization
from jaxgp.smooth.rows.subproblem import Step, move, solve_model
from jaxgp.smooth.solvers.sqp.convexify import convexify
from jaxgp.xla import control

# With no curvature, a step would be the radius over epsilon to this power.
DAMPING_POWER = 0.375
# If that QP cannot be solved, the step would be the radius over this.
FIRM_DAMPING = 1.0
# Multipliers beyond the gradient over epsilon to this power mean nearly inconsistent rows,
# unless the step does leave only this power of epsilon of the violation.
MULTIPLIER_POWER, REPAIRED_POWER = 0.5, 0.5
# Rows were wrongly left out as redundant if the step leaves more than this share of the violation.
LEFT_SHARE = 0.9


class Memory(NamedTuple):
    """The trust radius, the rows and bounds that the last step held, and the BFGS model if any."""

    radius: jax.Array
    active: jax.Array
    pinned: jax.Array
    elastic: jax.Array
    funnel: Funnel
    estimate: Any


class Attempt(NamedTuple):
    """A step with its Hessian, and the subproblem's form: its own, or the one to try `again`."""

    step: Step
    hessian: jax.Array
    elastic: jax.Array
    firm: jax.Array
    again: jax.Array


class LocalModel(NamedTuple):
    """The problem as seen from `state.x`. With no `metric`, it takes the Lagrangian's Hessian."""

    problem: Problem
    state: State
    rows: Linearization
    redundant: jax.Array
    sizes: jax.Array
    metric: jax.Array | None
    factor: ArrayLike
    has_radius: bool

    def minimize(self) -> Attempt:
        """Try the plain subproblem and, where that fails, a firmer or an elastic one."""
        state, rows, no = self.state, self.rows, jnp.array(False)
        if not self.problem.is_nonlinear:
            return Attempt(*self._solve(no, no), no, no, no)
        funnel = state.own.funnel
        violation, is_violated = funnel.measure(rows.violation()), funnel.is_violated(rows)
        rounding = epsilon(violation) ** 0.75
        most_force = largest(state.gradient * self.sizes) / epsilon(state.x) ** MULTIPLIER_POWER

        def attempt(last: Attempt) -> Attempt:
            step, hessian = self._solve(last.elastic, last.firm)
            force = largest(step.multipliers * rows.size)
            reached = self.violation_at(move(self.problem, state.x, step.direction))
            repairs = reached <= epsilon(violation) ** REPAIRED_POWER * violation + rounding
            is_wild = (force > most_force) & (most_force > 0) & is_violated
            left = funnel.measure(rows.violation(rows.values + rows.jacobian @ step.direction))
            is_contradicted = self.redundant.any() & (left > LEFT_SHARE * violation + rounding)
            # A nearly flat model can defeat the QP's solver, though the rows have a common point.
            firms = ~last.elastic & ~last.firm & ~step.solved & ~step.infeasible
            has_failed = ~step.solved | (is_wild & ~repairs) | is_contradicted
            yields = ~last.elastic & ~firms & has_failed & (violation > 0)
            # Even where the step is kept, wild multipliers would spoil the next Hessian.
            tame = jnp.where(is_wild & ~last.elastic, 0, step.multipliers)
            step = step._replace(multipliers=tame)
            again = (firms | yields) & (step.status != UNFINISHED)
            return Attempt(step, hessian, last.elastic | yields, firms, again)

        blank = Step(state.x, state.multipliers, state.x, no, jnp.int32(RUNNING))
        start = Attempt(blank, jnp.diag(state.x), violation > funnel.width, no, state.running)
        return control.while_loop(lambda last: last.again, attempt, start)

    def violation_at(self, x: jax.Array) -> jax.Array:
        """The violation of the true rows, as the funnel measures it."""
        values = jnp.hstack(self.problem.constraints(x))
        return self.state.own.funnel.measure(self.rows.violation(values))

    def _solve(self, elastic: jax.Array, firm: jax.Array) -> tuple[Step, jax.Array]:
        """Minimize the objective's model or, if `elastic`, that of the squared violation."""
        problem, state, rows = self.problem, self.state, self.rows
        own, x, jacobian, violations = state.own, state.x, rows.jacobian, rows.violation()
        springs = jnp.where(elastic & (violations != 0), own.funnel.weights**2, 0)
        gradient = jnp.where(elastic, (springs * violations) @ jacobian, state.gradient)
        if self.metric is None:
            weights = jnp.where(elastic, springs * violations, state.multipliers)
            metric = lagrangian_hessian(problem, x, ~elastic, weights)
        else:
            metric = jnp.where(elastic, 0, self.metric)
        hessian = metric
        if problem.is_nonlinear:
            metric += jacobian.T * springs @ jacobian

        reach = jnp.where(elastic | self.has_radius, own.radius * self.sizes, jnp.inf)
        share = jnp.where(firm, FIRM_DAMPING, epsilon(x) ** DAMPING_POWER)
        metric += jnp.diag(share * self._forces(gradient) / reach)
        factor = jnp.where(elastic, 1, self.factor)
        if self.metric is None:
            active = own.active & (rows.is_linear | ~elastic) & ~self.redundant
            metric, stiffness = convexify(metric, jacobian, active, own.pinned, self.sizes)
            # Centred where the rows hold, the stiffness leaves their multipliers as they were.
            gradient += (stiffness * violations) @ jacobian / factor

        # An elastic step frees the nonlinear rows, and only keeps the linear from getting worse.
        lower, upper = rows.limits()
        leeway = jnp.where(rows.is_linear, 0, jnp.inf)
        lower = jnp.where(elastic | self.redundant, jnp.minimum(lower, -leeway), lower)
        upper = jnp.where(elastic | self.redundant, jnp.maximum(upper, leeway), upper)
        limits = jnp.maximum(problem.lb - x, -reach), jnp.minimum(problem.ub - x, reach)
        model = metric / factor, gradient, jacobian, (lower, upper), limits
        return solve_model(problem, *model, state.ineq.size), hessian

    def _forces(self, gradient: jax.Array) -> jax.Array:
        """The force on each variable, from the objective and through the rows."""
        jacobian, sizes, eps = self.rows.jacobian, self.sizes, epsilon(gradient)
        force = largest(gradient * sizes)
        force = jnp.where(force > 0, force, 1)
        shares = largest(quotient(jacobian, self.rows.size[:, None]), axis=0)
        own = jnp.abs(gradient) + force * shares
        return jnp.maximum(own, eps * force / sizes)
