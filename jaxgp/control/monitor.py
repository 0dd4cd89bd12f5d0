"""What a run has shown so far: its best point, and whether it still gets anywhere."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.control import check
from jaxgp.control.course import Course
from jaxgp.control.problem import Local, Problem
from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import select
from jaxgp.core.run_options import Options
from jaxgp.core.status import RUNNING, UNFINISHED, Status, first_status
from jaxgp.linalg.kkt.riccati import RiccatiKKT
from jaxgp.nlp.model import Units
from jaxgp.smooth.checks.residual import Errors
from jaxgp.smooth.checks.scale import DEFAULT_TOL
from jaxgp.xla import control

# A run has stalled after so many steps in a row that neither move nor lower the residual.
PATIENCE = 8
# What a step has shown of the rounding counts this much less at each later one, as it may be wrong.
FADE = 0.3
# A control has run off once it has grown by epsilon to this power.
RUN_OFF_POWER = -1.25
# QP steps that have not come near in this many give way to the barrier.
MOST_QP_STEPS = 30


class Verdict(NamedTuple):
    """The next step `restarts` the run if it is over for this method, or if it `escapes`."""

    status: jax.Array
    restarts: jax.Array
    escapes: jax.Array


class Best(NamedTuple):
    """The point with the least violation or, of those that are feasible, the least value."""

    x: jax.Array
    y: jax.Array
    value: jax.Array
    residual: jax.Array
    violation: jax.Array


class Progress(NamedTuple):
    """The errors of the latest point, and what the earlier ones have shown.

    Attributes:
        least: The least residual since the point last moved, and `idle` the steps since then.
        noise: The rounding of each row.
        first_value: That at the start of the attempt.
        was_feasible: Whether a point of the attempt was.
    """

    errors: Errors
    least: jax.Array
    idle: jax.Array
    noise: jax.Array
    first_value: jax.Array
    was_feasible: jax.Array
    best: Best

    @classmethod
    def first(cls, x: jax.Array, y: jax.Array) -> "Progress":
        """Before any point was seen."""
        unknown = jnp.array(jnp.inf, x.dtype)
        best, errors = Best(x, y, *[unknown] * 3), Errors(*[unknown] * 3)
        return cls(errors, unknown, jnp.int32(0), y[0], unknown, jnp.array(False), best)

    def after(
        self, last: Local, local: Local, y: jax.Array, kkt: RiccatiKKT, course: Course
    ) -> "Progress":
        """With the point that follows the `last`."""
        is_first, eps, tol = course.steps == 0, epsilon(y), DEFAULT_TOL[y.dtype]
        noise = jnp.maximum(FADE * self.noise, check.rounding_shown(last, local))
        noise = jnp.where(is_first, 0, noise)
        # A plan that is exactly zero is known only to the rounding of the guess.
        errors = check.errors(local, y, kkt, eps * kkt.size(course.origin[:2], 0 * y), noise)
        moves = (local.x - last.x) / jnp.maximum(jnp.ptp(local.x, axis=0), 1)
        has_moved = is_first | (largest(moves) > eps**0.5)

        point = Best(local.x, y, local.value, errors.residual, jnp.maximum(errors.violation, tol))
        is_cheaper = (point.violation == self.best.violation) & (point.value <= self.best.value)
        is_better = (point.violation < self.best.violation) | is_cheaper
        return Progress(
            errors=errors,
            least=jnp.where(has_moved, errors.residual, jnp.minimum(self.least, errors.residual)),
            idle=jnp.where(has_moved | (errors.residual < self.least), 0, self.idle + 1),
            noise=noise,
            first_value=jnp.where(is_first, local.value, self.first_value),
            was_feasible=(self.was_feasible & (course.has_cost | ~is_first))
            | (errors.violation <= tol),
            best=select(is_better & jnp.isfinite(point.value + point.residual), point, self.best),
        )

    def verdict(
        self,
        problem: Problem,
        options: Options,
        local: Local,
        units: Units,
        course: Course,
        passes: jax.Array,
        is_minimum: jax.Array,
        is_last: jax.Array,
    ) -> Verdict:
        """What follows a point that `passes` the check, or not."""
        residual, memory, is_idle = self.errors.residual, course.memory, self.idle >= PATIENCE
        is_finite, is_far = jnp.isfinite(residual + local.cost), ~(residual <= options.tol**0.5)
        is_stuck = ~course.by_qp & (course.is_blocked | is_idle) & memory.is_restoring
        # For affine rows Farkas's proof holds at any point, and for others only at a minimum.
        may_conflict = (memory.is_restoring if problem.is_affine else is_stuck) & ~self.was_feasible
        rounding = check.rounding(local, self.noise)
        is_proven = lambda: check.is_conflict(local, memory.now.at.y, units, rounding)
        is_conflict = control.only_if(may_conflict, is_proven, jnp.array(False))

        is_saddle = passes & ~is_minimum & (course.escapes == 0)
        is_trapped = (is_stuck | (~course.by_qp & is_idle & is_far)) & (not problem.is_affine)
        escapes = (is_saddle | is_trapped) & course.can_escape
        is_lost = course.is_blocked | (self.idle >= PATIENCE // 2) | (course.steps >= MOST_QP_STEPS)
        gives_way = course.by_qp & (
            (is_lost & is_far) | ~is_finite | (is_idle & ~self.was_feasible)
        )
        gives_way |= course.has_cost & self._has_run_off(problem, local, course.origin)
        restarts = (escapes | (gives_way & ~passes)) & ~is_last
        is_spent = is_idle | ~is_finite | (is_stuck & (memory.now.mu < epsilon(residual)))
        status = first_status(
            (problem.has_empty_bounds, Status.INFEASIBLE),
            (~course.has_cost & self.was_feasible, Status.UNBOUNDED),
            (restarts & ~escapes & options.hopeful, UNFINISHED),
            (restarts, RUNNING),
            (passes, Status.SUCCESS),
            (is_conflict, Status.INFEASIBLE),
            (~jnp.isfinite(self.best.residual), Status.NONFINITE),
            (is_last, Status.MAX_STEPS),
            (is_spent, Status.STALLED),
        )
        return Verdict(status, restarts, escapes)

    def _has_run_off(self, problem: Problem, local: Local, origin: jax.Array) -> jax.Array:
        """Whether the value falls as a control with no bound in its way grows past all measure."""
        growth, count = epsilon(origin) ** RUN_OFF_POWER, problem.control.size
        is_free = jnp.isinf(jnp.where(local.x > 0, problem.ub, problem.lb))
        is_far = is_free & (jnp.abs(local.x) > growth * problem.sizes(origin))
        return is_far[:, :count].any() & (local.value < -jnp.abs(self.first_value))
