"""Sequential quadratic programming on the states and the controls of all stages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.control import subproblem
from jaxgp.control.problem import Limits, Local, Problem, present
from jaxgp.control.subproblem import Subproblem
from jaxgp.control.units import reach
from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import Module, select, static
from jaxgp.linalg.kkt.riccati import Blocks, RiccatiKKT
from jaxgp.smooth.solvers.sqp.acceptance import DECREASE
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# Tight rows are made this stiff, in their units, before the exact Hessian is given up.
STIFF = 1e3
# After that the Hessian of the cost alone is shifted, from the first of these by the factor.
FIRST_SHIFT, SHIFT_GROWTH, MOST_SHIFTS = 1e-3, 4.0, 16
# The merit weighs each row by this multiple of its multiplier.
MARGIN = 1.5
# The search cuts a step by this factor, at most this many times.
SHRINK, MOST_CUTS = 0.5, 30
# The merit cannot judge a step below this many roots of epsilon of the variables' sizes.
UNRESOLVED = 10.0

_solve = chunked(subproblem.solve, 1)


class Model(NamedTuple):
    """A step's QP, and whether the exact Hessian was positive definite on the face."""

    qp: Subproblem
    is_exact: jax.Array


class Step(NamedTuple):
    """Where a step led, its share of the QP's, and the QP's values of the rows."""

    x: jax.Array
    y: jax.Array
    size: jax.Array
    values: jax.Array


class MultipleShooting(Module):
    """The method of `optimal_control`: SQP with the states as variables (Bock and Plitt, 1984).

    Each step solves a QP by Riccati recursions, starting from the active set of the last, and then
    searches along its solution with an exact penalty. So `budget=1` is the real-time iteration of
    Diehl, Bock and Schlöder (2005). The curvature of the dynamics and the rows is computed anew only
    when convergence is slow, and left out where it would make the QP nonconvex.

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
    limits: Limits,
    kkt: RiccatiKKT,
    damping: jax.Array,
) -> Model:
    """The QP with the first of several Hessians that is definite along the dynamics.

    The exact one comes first. Making the tight rows stiff then hides the negative curvature that
    they hold, and changes no step that keeps them tight.
    """
    dtype, states = y.dtype, local.rows.states
    is_tight = (limits.least < y) & (y < limits.most) & (jnp.arange(y.shape[1]) >= states)
    unit = jnp.diag(kkt.stiffness)

    def model(turn: jax.Array) -> tuple[Blocks, jax.Array]:
        growth = SHIFT_GROWTH ** (turn - 3).astype(dtype)
        shift = damping + jnp.where(turn > 2, FIRST_SHIFT * growth, 0)
        hessian = local.hessian.blocks + jnp.where(turn < 2, curvature, 0) + shift * unit
        return Blocks(hessian), jnp.where(is_tight & (turn == 1), STIFF / kkt.compliance, 0)

    def attempt(last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        P, weights = model(last[0] + 1)
        return last[0] + 1, kkt.factor(P, local.rows, 0.0, 1 / weights).is_definite

    goes_on = lambda last: ~last[1] & (last[0] < MOST_SHIFTS)
    turn = control.while_loop(goes_on, attempt, (jnp.int32(-1), jnp.array(False)))[0]
    P, weights = model(turn)
    q = local.gradient + (weights * local.values) @ local.rows
    P = Blocks(P.blocks + local.rows.squared(weights))
    return Model(Subproblem(P, q, local.rows, local.values, limits, kkt, reach(kkt, local)), turn < 2)


def advance(
    problem: Problem,
    local: Local,
    qp: Subproblem,
    y: jax.Array,
    weight: jax.Array,
    is_trusted: jax.Array,
    is_wanted: jax.Array,
) -> Step:
    """Solve the QP, and backtrack until the cost times `weight`, plus the penalties, falls.

    A step that `is_trusted` is taken whole if it is too short for that to tell.
    """
    d, new, _ = _solve(qp, y, is_wanted)
    reached = present(qp.values + qp.C @ d, qp.limits)
    merit = _penalty(local, qp, new, d, reached)
    before = merit.penalties(local.values).sum()
    slope = jnp.vdot(local.gradient, d) + merit.penalties(reached).sum() - before
    sizes = jnp.maximum(largest(local.x, 0), 1)
    is_unresolved = is_trusted & (largest(d / sizes) <= UNRESOLVED * epsilon(d) ** 0.5)
    landed = _landed(problem, local, qp, d, new)

    def point(size: jax.Array) -> jax.Array:
        return jnp.where(size == 1, landed, local.x + size * (landed - local.x))

    def attempt(last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        size = SHRINK * last[0]
        x = point(size)
        values = present(problem.values(x), local.limits)
        rise = weight * (problem.cost(x) - local.cost)
        change = rise + merit.penalties(values).sum() - before
        is_good = (change <= DECREASE * size * jnp.minimum(slope, 0)) | is_unresolved
        return size, is_good & jnp.isfinite(change)

    goes_on = lambda last: ~last[1] & (last[0] > SHRINK**MOST_CUTS) & is_wanted
    first = jnp.array(1 / SHRINK, d.dtype), jnp.array(False)
    size, is_accepted = control.while_loop(goes_on, attempt, first)
    x, new = select(is_accepted, (point(size), new), (local.x, y))
    return Step(x, new, jnp.where(is_accepted, size, 0), reached)


def _penalty(
    local: Local, qp: Subproblem, y: jax.Array, d: jax.Array, reached: jax.Array
) -> Limits:
    """Weights on the rows' violations, for which the step is a descent."""
    weights = MARGIN * jnp.abs(y)
    weights = jnp.where(local.limits.most < jnp.inf, jnp.inf, weights)
    return Limits(jnp.maximum(qp.limits.least, -weights), jnp.minimum(qp.limits.most, weights))


def _landed(
    problem: Problem, local: Local, qp: Subproblem, d: jax.Array, y: jax.Array
) -> jax.Array:
    """The end of the whole step: exactly on the bounds that hold it, and within those it keeps."""
    (*_, on_lower, on_upper), x = qp.C.parts(qp.is_between(y)), local.x + d
    *_, below, above = qp.C.parts(y >= qp.limits.most)
    x = jnp.where(on_lower | ((x < problem.lb) & ~below), problem.lb, x)
    x = jnp.where(on_upper | ((x > problem.ub) & ~above), problem.ub, x)
    return problem.with_fixed_entries(x)
