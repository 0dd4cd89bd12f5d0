"""Sequential quadratic programming on the states and the controls of all stages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.control import subproblem
from jaxgp.control.problem import Limits, Local, Problem, present
from jaxgp.control.subproblem import Subproblem
from jaxgp.control.units import reach
from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import Module, select, static
from jaxgp.linalg.kkt.riccati import Blocks, RiccatiKKT
from jaxgp.smooth.rows.funnel import Funnel
from jaxgp.smooth.solvers.sqp.acceptance import DECREASE
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# The Hessians to try, in turn.
EXACT, STIFFENED, COST_ALONE, SHIFTED = range(4)
# Tight rows get a stiffness of epsilon to this power before the exact Hessian is given up.
STIFF_POWER = -0.55
# After that the Hessian of the cost alone is shifted, from the first of these by the factor.
FIRST_SHIFT, SHIFT_GROWTH, MOST_SHIFTS = 1e-3, 4.0, 16
# The merit weighs each row by this multiple of its multiplier.
MARGIN = 1.5
# The search cuts a step by this factor, at most this many times.
SHRINK, MOST_CUTS = 0.5, 30
# The merit cannot judge a step below this many roots of epsilon of the variables' sizes.
UNRESOLVED = 10.0
# One below epsilon to this power is rounding, and is always taken for its multipliers.
ROUNDING_POWER = 0.75


# Only the Lagrangian has to fall if the rows miss their model by less than this share of the step.
MISSED = 0.3

_solve = chunked(subproblem.solve, 1)


class Step(NamedTuple):
    """Where a step led, its share of the QP's, the QP's values of the rows, and the next funnel."""

    x: jax.Array
    y: jax.Array
    size: jax.Array
    values: jax.Array
    funnel: Funnel


class MultipleShooting(Module):
    """The method of `optimal_control`: SQP with the states as variables (Bock and Plitt, 1984).

    Each step solves a QP by Riccati recursions, starting from the active set of the last, and then
    searches along its solution with an exact penalty. So `budget=1` is the real-time iteration of
    Diehl, Bock and Schlöder (2005). The curvature of the dynamics and the rows is left out where it
    would make the QP nonconvex. The history has `elastic`, for steps that lower only the violation.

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
    local: Local,
    curvature: jax.Array,
    y: jax.Array,
    kkt: RiccatiKKT,
    damping: jax.Array,
    is_settled: jax.Array,
) -> tuple[Subproblem, jax.Array]:
    """The QP with the first Hessian that is definite along the dynamics, and whether it is exact.

    The exact one comes first. Once the face `is_settled`, making its rows stiff hides the negative
    curvature that they hold, and changes no step that keeps them tight. Next comes the Hessian of
    the cost alone, and last that with growing shifts.
    """
    is_tight = local.limits.are_around(y) & (jnp.arange(y.shape[1]) >= local.rows.states)

    stiff = epsilon(y) ** STIFF_POWER

    def model(turn: jax.Array) -> tuple[Blocks, jax.Array]:
        growth = SHIFT_GROWTH ** (turn - SHIFTED).astype(y.dtype)
        shift = (damping + jnp.where(turn >= SHIFTED, FIRST_SHIFT * growth, 0)) * kkt.stiffness
        hessian = (
            local.hessian.blocks + jnp.where(turn <= STIFFENED, curvature, 0) + jnp.diag(shift)
        )
        return Blocks(hessian), jnp.where(is_tight & (turn == STIFFENED), stiff / kkt.compliance, 0)

    def attempt(last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        turn = jnp.where((last[0] == EXACT) & ~is_settled, COST_ALONE, last[0] + 1)
        P, weights = model(turn)
        return turn, kkt.factor(P, local.rows, 0.0, 1 / weights).is_definite

    goes_on = lambda last: ~last[1] & (last[0] < SHIFTED + MOST_SHIFTS)
    turn = control.while_loop(goes_on, attempt, (jnp.int32(EXACT - 1), jnp.array(False)))[0]
    P, weights = model(turn)
    q = local.gradient + (weights * local.values) @ local.rows
    P = Blocks(P.blocks + local.rows.squared(weights))
    qp = Subproblem(P, q, local.rows, local.values, local.limits, kkt, reach(kkt, local))
    return qp, turn <= STIFFENED


def advance(
    problem: Problem,
    local: Local,
    qp: Subproblem,
    y: jax.Array,
    weight: jax.Array,
    funnel: Funnel,
    is_trusted: jax.Array,
    is_wanted: jax.Array,
) -> Step:
    """Solve the QP, and backtrack until the cost times `weight`, plus penalties on the rows, falls.

    A step that `is_trusted` is taken whole if it is too short for that to tell.
    """
    d, new, _ = _solve(qp, y, is_wanted)
    reached, landed = present(qp.values + qp.C @ d, qp.limits), _landed(problem, local, qp, d, new)
    weights = jnp.where(local.limits.most < jnp.inf, jnp.inf, MARGIN * jnp.abs(new))
    merit = Limits(jnp.maximum(qp.limits.least, -weights), jnp.minimum(qp.limits.most, weights))
    added = lambda values: jnp.sum(merit.penalties(values) - merit.penalties(local.values))
    violations = lambda values: local.limits.violations(values) / qp.unit
    measure = lambda values: funnel.measure(local.limits.violations(values))
    allowed = jnp.maximum(funnel.width, measure(local.values) + 2 * measure(reached))
    slope = jnp.minimum(jnp.sum(local.gradient * d) + added(reached), 0)
    bend, length = jnp.abs(jnp.sum(d * (qp.P @ d))), qp.kkt.size(d, 0 * y)
    unresolved = jnp.where(is_trusted, UNRESOLVED * epsilon(d) ** 0.5, epsilon(d) ** ROUNDING_POWER)
    is_short = largest(d / jnp.maximum(largest(local.x, 0), 1)) <= unresolved

    def point(size: jax.Array) -> jax.Array:
        return jnp.where(size == 1, landed, local.x + size * (landed - local.x))

    def attempt(last: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        size = SHRINK * last[0]
        values = present(problem.values(point(size)), local.limits)
        rise = weight * (problem.cost(point(size)) - local.cost)
        lowers_merit = rise + added(values) <= DECREASE * size * slope
        # Along a curved surface a good step can raise the merit (Maratos, 1978), but not this one.
        lowers_lagrangian = rise + jnp.sum(new * (values - local.values)) <= -DECREASE * size * bend
        missed = jnp.max(violations(values) - (1 - size) * violations(local.values))
        is_good = lowers_merit | (lowers_lagrangian & (missed <= MISSED * size * length))
        violation = measure(values)
        is_good &= violation <= allowed
        return (
            size,
            (is_good | is_short) & jnp.isfinite(rise + missed),
            rise,
            violation,
        )

    goes_on = lambda last: ~last[1] & (last[0] > SHRINK**MOST_CUTS) & is_wanted
    first: tuple[jax.Array, ...] = jnp.array(1 / SHRINK, d.dtype), jnp.array(False), slope, slope
    size, is_accepted, rise, violation = control.while_loop(goes_on, attempt, first)
    # The costates move as far as the point. The other multipliers tell the face, and move in full.
    new = jnp.where(qp.limits.least == -jnp.inf, y + size * (new - y), new)
    narrowed = select(rise > 0, funnel.narrowed((funnel.width + violation) / 2), funnel)
    x, new, funnel = select(is_accepted, (point(size), new, narrowed), (local.x, y, funnel))
    return Step(x, new, jnp.where(is_accepted, size, 0), reached, funnel)


def _landed(
    problem: Problem, local: Local, qp: Subproblem, d: jax.Array, y: jax.Array
) -> jax.Array:
    """The end of the whole step: exactly on the bounds that hold it, and within those it keeps."""
    (*_, on_lower, on_upper), x = qp.C.parts(qp.limits.are_around(y)), local.x + d
    *_, below, above = qp.C.parts(y >= qp.limits.most)
    x = jnp.where(on_lower | ((x < problem.lb) & ~below), problem.lb, x)
    x = jnp.where(on_upper | ((x > problem.ub) & ~above), problem.ub, x)
    return problem.with_fixed_entries(x)
