"""Sequential quadratic programming on the states and the controls of all stages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.control import subproblem
from jaxgp.control.course import Course
from jaxgp.control.problem import Kind, Local, Problem
from jaxgp.control.subproblem import Subproblem
from jaxgp.control.units import reach
from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import Module, select, static
from jaxgp.linalg.kkt.riccati import Blocks, RiccatiKKT
from jaxgp.nlp.filter import Direction, Filter, Pair, Trial, noise_of, search
from jaxgp.nlp.model import Limits, Units
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# The Hessians to try, in turn.
EXACT, STIFFENED, COST_ALONE, SHIFTED = range(4)
# Tight rows get a stiffness of epsilon to this power before the exact Hessian is given up.
STIFF_POWER = -0.55
# After that the Hessian of the cost alone is shifted, from the first of these by the factor.
FIRST_SHIFT, SHIFT_GROWTH, MOST_SHIFTS = 1e-3, 4.0, 16
# The cap on a multiplier, in its unit, which leaves a QP a solution when its rows conflict.
CAP = 1e3
# A step is poor if the QP leaves this share of the violation, or if it is cut below this share.
UNREDUCED, CUT_SHORT = 0.9, 0.02
# The filter cannot judge a step below this many roots of epsilon of the variables' sizes.
UNRESOLVED = 10.0
# One below epsilon to this power is rounding, and is always taken for its multipliers.
ROUNDING_POWER = 0.75

_solve = chunked(subproblem.solve, 1)


class MultipleShooting(Module):
    """The method of `optimal_control`: SQP with the states as variables (Bock and Plitt, 1984).

    Each step solves a QP by Riccati recursions, starting from the active set of the last, and then
    searches along its solution with a filter. So `budget=1` is the real-time iteration of
    Diehl, Bock and Schlöder (2005). The curvature of the dynamics and the rows is left out where it
    would make the QP nonconvex.

    If such steps run into trouble, the method of `Barrier` starts again from the guess, on the same
    recursions. The history has `elastic`, for its steps that lower only the violation.

    Attributes:
        gauss_newton: Never compute that curvature. This compiles faster and takes more steps.

    Examples:
        >>> solver = jaxgp.MultipleShooting(gauss_newton=True)
        >>> step, cost = lambda x, u, k: x + jnp.sin(u), lambda x, u, k: x**2 + u**2
        >>> print(jaxgp.optimal_control(step, cost, 1.0, jnp.zeros(5), solver=solver).success)
        True
    """

    gauss_newton: bool = static(default=False)


def convex_model(
    problem: Problem,
    local: Local,
    curvature: jax.Array,
    y: jax.Array,
    kkt: RiccatiKKT,
    passes: jax.Array,
    course: Course,
) -> tuple[Subproblem, jax.Array]:
    """The QP with the first Hessian that is definite along the dynamics, and whether it is exact.

    The exact one comes first. Once the face has settled, making its rows stiff hides the negative
    curvature that they hold, and changes no step that keeps them tight. Next comes the Hessian of
    the cost alone, and last that with growing shifts.
    """
    states = local.rows.states
    is_tight = local.limits.are_around(y) & (jnp.arange(y.shape[1]) >= states)
    stiff, damping = epsilon(y) ** STIFF_POWER, jnp.where(passes, epsilon(y) ** 0.5, 0 * local.cost)

    def model(turn: jax.Array) -> tuple[Blocks, jax.Array]:
        growth = SHIFT_GROWTH ** (turn - SHIFTED).astype(y.dtype)
        shift = (damping + jnp.where(turn >= SHIFTED, FIRST_SHIFT * growth, 0)) * kkt.stiffness
        hessian = local.hessian.blocks + jnp.where(turn <= STIFFENED, curvature, 0)
        weights = jnp.where(is_tight & (turn == STIFFENED), stiff / kkt.compliance, 0)
        return Blocks(hessian + jnp.diag(shift)), weights

    def attempt(last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        turn = jnp.where(
            (last[0] == EXACT) & ~(passes | course.keeps_face), COST_ALONE, last[0] + 1
        )
        P, weights = model(turn)
        return turn, kkt.factor(P, local.rows, 0.0, 1 / weights, equalities=states).is_definite

    goes_on = lambda last: ~last[1] & (last[0] < SHIFTED + MOST_SHIFTS)
    turn = control.while_loop(goes_on, attempt, (jnp.int32(EXACT - 1), ~(passes | course.by_qp)))[0]
    (P, weights), (least, most), length = model(turn), local.limits, reach(kkt, local)
    # The dynamics and the controls' bounds can always be met.
    is_met = np.isin(problem.kinds(), [Kind.DYNAMICS, Kind.CONTROL_BOUND])
    caps = jnp.where(is_met, jnp.inf, CAP * length / kkt.compliance**0.5)
    limits = Limits(jnp.maximum(least, -caps), jnp.where(most == jnp.inf, caps, most))
    data = Blocks(P.blocks + local.rows.squared(weights)), local.gradient, local.rows, local.values
    return Subproblem(*data, limits, kkt, length, weights), turn <= STIFFENED


def units_of(qp: Subproblem) -> Units:
    """Those in which the move that this QP asks for is about one."""
    return Units(qp.reach**2, qp.reach / qp.kkt.stiffness**0.5, 1 / (qp.reach * qp.unit))


class QPModel(NamedTuple):
    """What gives the filter its QP steps. One that `is_trusted` needs no test if it is short."""

    problem: Problem
    local: Local
    qp: Subproblem
    units: Units
    rounding: jax.Array
    y: jax.Array
    is_trusted: jax.Array

    def pair(self, cost: jax.Array, values: jax.Array) -> Pair:
        """The violation, where it is more than rounding, and the value."""
        violations, elastic = self.local.limits.violations(values), self.local.limits.finite()
        violation = jnp.sum(self.units.rows * jnp.where(violations <= self.rounding, 0, violations))
        return Pair(violation, (cost + elastic.penalties(values).sum()) / self.units.objective)

    def here(self) -> Trial:
        """The point itself."""
        x, cost, values = self.local.x, self.local.cost, self.local.values
        return Trial(x, cost, values, self.pair(cost, values))

    def noise(self) -> jax.Array:
        """The rounding of the value."""
        return noise_of(self.here(), self.local.gradient / self.units.objective)

    def direction(self, values: jax.Array, wanted: jax.Array) -> Direction:
        """The solution of the QP, with the end of the step and its multipliers."""
        local, qp = self.local, self.qp.with_values(values)
        d, y, _ = _solve(qp, self.y, wanted)
        change, fall = local.limits.present(qp.C @ d), jnp.sum(local.gradient * d)
        slope = self.pair(fall, values + change).objective - self.pair(0 * fall, values).objective
        eps, sizes = epsilon(d), jnp.maximum(jnp.ptp(local.x, axis=0), 1)
        unresolved = jnp.where(self.is_trusted, UNRESOLVED * eps**0.5, eps**ROUNDING_POWER)
        is_tiny = largest(d / (unresolved * sizes + UNRESOLVED * eps * jnp.abs(local.x))) <= 1
        return Direction(jnp.ones_like(slope), slope, change, is_tiny, (self._landed(d, y), y))

    def trial(self, direction: Direction, size: jax.Array) -> Trial:
        """The point after this share of the step."""
        start, end = self.local.x, direction.own[0]
        x = jnp.where(size == 1, end, start + size * (end - start))
        cost, values = self.problem.cost(x), self.local.limits.present(self.problem.values(x))
        return Trial(x, cost, values, self.pair(cost, values))

    def _landed(self, d: jax.Array, y: jax.Array) -> jax.Array:
        """The end of the whole step: on the bounds that hold it, and within those that it keeps."""
        problem, qp, x = self.problem, self.qp, self.local.x + d
        *_, on_lower, on_upper = qp.C.parts(qp.limits.are_around(y))
        *_, below, above = qp.C.parts(y >= qp.limits.most)
        x = jnp.where(on_lower | ((x < problem.lb) & ~below), problem.lb, x)
        x = jnp.where(on_upper | ((x > problem.ub) & ~above), problem.ub, x)
        return problem.with_fixed_entries(x)


class Step(NamedTuple):
    """Where a step led, its share of the QP's, and what it showed."""

    x: jax.Array
    y: jax.Array
    size: jax.Array
    filter: Filter
    keeps_face: jax.Array
    is_poor: jax.Array


def advance(model: QPModel, barred: Filter, is_first: jax.Array, wanted: jax.Array) -> Step:
    """Solve the QP, and search along its solution."""
    here, limits, y = model.here(), model.qp.limits, model.y
    step = search(model, select(is_first, Filter.first(here.pair.violation), barred), wanted)
    new = step.direction.own[1]
    is_unmet = ((model.local.limits.most == jnp.inf) & (jnp.abs(new) >= limits.most)).any()
    left = model.pair(here.cost, here.values + step.direction.change).violation
    is_poor = (is_unmet & (left > UNREDUCED * here.pair.violation)) | (step.size < CUT_SHORT)
    # The costates move as far as the point. The other multipliers tell the face, and move in full.
    new = jnp.where(limits.least == -jnp.inf, y + step.size * (new - y), new)
    new = select(step.is_accepted, new, y)
    keeps_face = (limits.are_around(y) == limits.are_around(new)).all()
    return Step(step.trial.x, new, step.size, step.filter, keeps_face, is_poor)
