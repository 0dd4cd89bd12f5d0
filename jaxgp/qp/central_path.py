"""The point of a QP's central path where each slack times its multiplier is `mu`.

Its derivative solves the barrier's own Newton equations, with `W = s/z`:

    P dx + C' dz = -(dP x + dq + dC' z)
    C dx -  W dz = dd - dC x - dmu/z
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import epsilon, finite_part, quotient
from jaxgp.core.module import PyTree, select
from jaxgp.core.settings import own_settings
from jaxgp.linalg import matrices
from jaxgp.linalg.reductions import fold
from jaxgp.qp import newton
from jaxgp.qp.checks.residual import excused_by_rounding
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.scaled import Pair, Scaled, scale
from jaxgp.qp.solvers.interior_point import predictor_corrector as barrier
from jaxgp.qp.solvers.interior_point.predictor_corrector import Iterate
from jaxgp.qp.units import choose_units
from jaxgp.xla import control

# A center takes a few dozen steps at most, so by now there is none.
_MAX_STEPS = 100
# Enough to remove the regularization, and the yielding of the equalities, to rounding.
_REFINEMENTS = 6
# The last step may move x by this share of its size. Where there is no center, x keeps doubling.
_SETTLED = 0.1
# Equalities yield by this power of epsilon, so that dependent ones can be moved one at a time.
_YIELD_POWER = 0.6


@own_settings
def central_point(qp: QP, strength: jax.Array) -> tuple[Point, jax.Array]:
    """The minimum of `f(x) - strength·Σ log(slack)`, and whether it was found.

    It is differentiable in the data and in `strength`, in both modes and to any order. When it is
    not found, the point is finite and its derivative is zero. A fixed variable moves with the mean
    of its bounds.
    """
    numbers = qp.q, qp.b, *map(matrices.norms, (qp.P, qp.G, qp.A))
    is_finite, qp = jnp.isfinite(jnp.concatenate(numbers)).all(), qp.cleaned()
    still = lax.stop_gradient(qp)
    units = choose_units(still)
    # A row of zeros with room to spare has a multiplier here, and so a derivative.
    room = jnp.concatenate([0 * still.b, finite_part(still.h)])
    is_idle = (units.rows == 0) & (room > excused_by_rounding(room))
    scaled = scale(qp, units._replace(rows=jnp.where(is_idle, quotient(is_idle, room), units.rows)))
    anchor = jnp.where(scaled.fixed, finite_part(qp.lb) + finite_part(qp.ub), 0) / (2 * units.x)

    start = scaled.from_point(still, still.origin())
    center, found = _center(scaled, anchor, strength * units.objective, start)
    point = scaled.to_point(qp, Pair(center.x, center.z))._replace(x=center.x * units.x)
    found = is_finite & (lax.stop_gradient(found) > 0)
    return select(found, point, qp.origin()), found


class _Search(NamedTuple):
    iterate: Iterate
    steps: jax.Array
    found: jax.Array
    failed: jax.Array


@jax.custom_jvp
def _center(qp: Scaled, anchor: jax.Array, mu: jax.Array, start: Pair) -> tuple[Iterate, jax.Array]:
    return _follow_path(qp, mu, start)


@jax.jit
def _follow_path(qp: Scaled, mu: jax.Array, start: Pair) -> tuple[Iterate, jax.Array]:
    """The center, or a harmless stand-in, and a number that is one if it was found."""

    def step(search: _Search) -> _Search:
        old, is_first = search.iterate, search.steps == 0
        errors = barrier.measure(qp, old)
        target = barrier.newton_target(
            qp, old, errors, barrier.least_regularization(mu), is_first, least_mu=mu
        )
        new, _ = barrier.advance(qp, old, target, errors, is_first)
        total, off_center, moved = fold(
            [new], [jnp.abs(old.s * old.z / mu - 1) * qp.has_slack, jnp.abs(new.x - old.x)]
        )
        # Newton's method squares the error, so this step ends at rounding.
        is_near = jnp.maximum(off_center, errors.infeasibility) <= epsilon(mu) ** 0.5
        found = is_near & ~is_first & (moved <= _SETTLED * errors.primal_size)
        return _Search(new, search.steps + 1, found, ~jnp.isfinite(total))

    cold = barrier.centered(qp, start, 1.0)
    end = control.while_loop(
        lambda search: ~search.found & ~search.failed & (search.steps < _MAX_STEPS),
        step,
        _Search(cold, jnp.int32(0), jnp.bool_(False), jnp.bool_(False)),
    )
    found = end.found & ~end.failed
    return select(found, end.iterate, cold), found.astype(mu.dtype)


@_center.defjvp
@own_settings
def _center_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    (qp, _, mu, _), (change, shift, dmu, _) = primals, tangents
    (x, z, s), found = center = _center(*primals)
    inverse = jnp.where(qp.has_slack, 1 / jnp.where(qp.has_slack, z, 1), 0)
    softness = jnp.where(qp.present, s * inverse, jnp.inf)
    still, iterate, soft = lax.stop_gradient((qp, center[0], softness))
    errors = barrier.measure(still, iterate)
    balance = errors.dual_size / errors.primal_size
    yielding = soft + qp.is_equality * epsilon(mu) ** _YIELD_POWER / balance
    factored = newton.factor(still, yielding, balance, barrier.least_regularization(mu))
    unpack = lambda vector: Pair(vector[: len(x)], vector[len(x) :])

    def equations(step: jax.Array) -> jax.Array:
        return jnp.concatenate(newton.apply(qp, softness, unpack(step)))

    def solve(_: object, right: jax.Array) -> jax.Array:
        step, _ = factored.refine(soft, unpack(right), _REFINEMENTS)
        return jnp.where(found > 0, jnp.concatenate(step), 0)

    conditions = lambda qp, x: (qp.stationarity(Pair(x, z)), qp.times(x) - qp.d)
    _, (force, moved) = jax.jvp(conditions, (qp, x), (change, shift))
    right = jnp.concatenate([-force * ~qp.fixed, (-moved - dmu * inverse) * qp.present])
    right = control.vary_like(right, (yielding, x))
    dx, dz = unpack(lax.custom_linear_solve(equations, right, solve, symmetric=True))
    return center, (Iterate(dx + shift, dz, (dmu - s * dz) * inverse), jnp.zeros_like(found))
