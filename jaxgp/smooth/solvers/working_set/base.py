"""What Rosen's method and manifold suboptimization share: all but the direction on a face."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import cut, epsilon, largest
from jaxgp.core.module import PyTree, select
from jaxgp.core.status import Status, first_status
from jaxgp.smooth.method import Solver, Start, State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.linearization import Linearization
from jaxgp.smooth.rows.working_rows import (
    WorkingRows,
    all_rows,
    longest_step,
    onto_bounds,
    return_to_face,
)
from jaxgp.smooth.search.exact import Probe, line_minimum
from jaxgp.smooth.solvers.working_set.feasible_start import feasible_start
from jaxgp.xla import control

# The projected gradient counts as zero when it is this share of the multiplier to be released.
NEGLIGIBLE_SHARE = 1e-3
# A multiplier is negative when it is below minus this many epsilons of the gradient.
MULTIPLIER_ROUNDING = 64


class Plan(NamedTuple):
    """What the method decided at a point. `multipliers` are those before any release."""

    working: jax.Array
    released: jax.Array
    multipliers: jax.Array
    direction: jax.Array
    longest: jax.Array
    blocking: jax.Array
    model: Any


class WorkingSetSolver(Solver):
    """Moves along a face until a row blocks, and leaves the face when a multiplier is negative."""

    uses_rows: ClassVar[bool] = True
    scope: ClassVar[str] = "a box, a polyhedral set or Nonlinear"

    def direction(self, problem: Problem, state: State, face: WorkingRows, model: Any) -> jax.Array:
        """A direction of descent with `Md = 0`."""
        raise NotImplementedError

    def model(self, problem: Problem, state: State, before: State | None) -> Any:
        """What `direction` needs to know of the curvature."""
        return None

    def first_trial(self, state: State) -> jax.Array:
        """The step with which the line search begins."""
        return jnp.ones_like(state.step_size)

    def default_max_steps(self, problem: Problem) -> int:
        """Each row may have to join and leave, besides the steps along faces."""
        return 1000 + 10 * (problem.size + (problem.row_count or 0))

    def patience(self, problem: Problem) -> int:
        """At a degenerate vertex, many steps have no length."""
        return 50 + 4 * (problem.size + (problem.row_count or 0))

    def first_point(self, problem: Problem, start: Start) -> Start:
        """The projection of the start."""
        return feasible_start(problem, start)

    def init(self, problem: Problem, state: State) -> State:
        """Work with the rows that are tight at the start."""
        rows = all_rows(problem, state.x)
        return self._plan(problem, state, rows, rows.tight, None)

    def advance(self, problem: Problem, state: State) -> State:
        """Minimize along the direction, add a row that blocks, and plan the next step."""
        plan = state.own
        end = self._search(problem, state)
        working = plan.working | (plan.blocking & (end.size == plan.longest))
        rows = all_rows(problem, end.sample.x)
        if problem.is_nonlinear:
            working = plan.working | (rows.tight & (working | (end.size > 0)))
            working |= rows.tight & ~plan.released & (end.size == 0) & (plan.longest > 0)
        is_stuck = (end.size == 0) & jnp.all(working == plan.working)
        status = first_status((is_stuck, Status.STALLED), otherwise=state.status)
        moved = state.at(end.sample)._replace(step_size=end.size, status=status)
        return self._plan(problem, moved, rows, working, state)

    def record(self, problem: Problem, state: State) -> dict[str, PyTree]:
        """The rows are the inequalities, the equalities, the lower bounds and the upper bounds."""
        plan, rows = state.own, all_rows(problem, state.x)
        face = WorkingRows.of(rows.jacobian, plan.working)
        return {
            "gradient": state.gradient,
            "slacks": -rows.values,
            "is_equality": rows.is_equality,
            "tight": rows.tight,
            "multipliers": plan.multipliers,
            "released": plan.released,
            "working": plan.working,
            "M": face.matrix,
            "projection": face.projection,
            "direction": plan.direction,
            "max_step": plan.longest,
        }

    def _plan(
        self,
        problem: Problem,
        state: State,
        rows: Linearization,
        start: jax.Array,
        before: State | None,
    ) -> State:
        gradient, eps = state.gradient, epsilon(state.x)
        # After a step of no length, releasing the first row (Bland, 1977) rules out a cycle.
        is_degenerate = (state.step_size == 0) & (before is not None)
        negligible = jnp.where(is_degenerate, eps**0.5, NEGLIGIBLE_SHARE)

        def release(carry: tuple) -> tuple:
            working, _, shown, _ = carry
            face = WorkingRows.of(rows.jacobian, working)
            multipliers = face.multipliers(gradient)
            pulls = jnp.where(rows.is_equality, 0, -multipliers * rows.norms)
            holds_back = pulls > MULTIPLIER_ROUNDING * eps * largest(gradient)
            holds_back &= largest(face.tangent(gradient)) <= negligible * pulls
            most_negative = jnp.where(holds_back, multipliers, 0).argmin()
            row = jnp.where(is_degenerate, holds_back.argmax(), most_negative)
            shown = jnp.where(jnp.all(working == start), multipliers, shown)
            leaves = holds_back & (jnp.arange(working.size) == row)
            return working & ~leaves, face, shown, leaves.any()

        blank = WorkingRows(rows.jacobian, rows.jacobian.T)
        first = start, blank, jnp.zeros_like(rows.values), jnp.array(True)
        working, face, shown, _ = control.while_loop(lambda carry: carry[-1], release, first)
        ineq, eq = cut(face.multipliers(gradient)[: -2 * gradient.size], state.ineq.size)
        state = state._replace(ineq=ineq, eq=eq)
        model = self.model(problem, state, before)
        direction = self.direction(problem, state, face, model)
        longest, blocking = longest_step(rows, working, direction)
        plan = Plan(working, start & ~working, shown, direction, longest, blocking, model)
        return state._replace(own=plan)

    def _search(self, problem: Problem, state: State) -> Probe:
        x, plan, direction = state.x, state.own, state.own.direction
        rows = all_rows(problem, x)
        face = WorkingRows.of(rows.jacobian, plan.working)
        fall = -face.tangent(state.gradient) @ direction
        # Rounding would else carry x off the face, step by step.
        origin = x - face.inverse @ jnp.where(plan.working, rows.values, 0)

        def on_line(size: jax.Array) -> Probe:
            working = plan.working | (plan.blocking & (size == plan.longest))
            sample = problem.sample(onto_bounds(problem, origin + size * direction, working))
            return Probe(size, sample, face.tangent(sample.gradient) @ direction / fall)

        def on_curve(size: jax.Array) -> Probe:
            y, there, face = return_to_face(problem, x + size * direction, plan.working, searches)
            sample = problem.sample(onto_bounds(problem, select(jnp.isnan(y), x, y), plan.working))
            slope = face.tangent(sample.gradient) @ direction / fall
            # Each other row is scaled to rise from -1 too, so the first zero of all is the answer.
            spans = jnp.abs(rows.values) + size * jnp.abs(rows.jacobian @ direction) + rows.margin
            is_open = ~plan.working & jnp.isfinite(rows.values) & (spans > 0)
            nearness = jnp.where(is_open, (there.values - rows.margin / 4) / spans, -jnp.inf)
            slope = jnp.maximum(slope, nearness.max())
            return Probe(size, sample, jnp.where(jnp.isnan(y).any(), jnp.nan, slope))

        searches = state.running & (fall > 0) & (plan.longest > 0)
        first = jnp.minimum(self.first_trial(state), plan.longest)
        if problem.is_nonlinear:
            return line_minimum(on_curve, state.sample, direction, first, jnp.inf * first, searches)
        return line_minimum(on_line, state.sample, direction, first, plan.longest, searches)
