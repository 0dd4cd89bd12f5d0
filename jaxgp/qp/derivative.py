"""The derivative of a QP's solution, from its optimality conditions on the active rows `C`:

[ P  C' ] [ dx ]     [ dP x + dq + dC' λ ]
[ C  0  ] [ dλ ] = - [ dC x - d(limit)   ]
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import largest
from jaxgp.core.module import PyTree, select
from jaxgp.core.settings import own_settings
from jaxgp.qp.central_path import central_point
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.saddle import solve_saddle
from jaxgp.xla import control


class Face(NamedTuple):
    """Which of the problem's rows hold the solution, and which of them at their lower limit."""

    active: jax.Array
    at_lower: jax.Array


@jax.custom_jvp
def attach(
    qp: QP, strength: jax.Array | None, point: Point, solved: jax.Array
) -> tuple[Point, jax.Array]:
    """A solution that no derivative passed through, and its value, as functions of the data."""
    return point, qp.objective(point.x)


@attach.defjvp
@own_settings
def _attach_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    qp, strength, _, solved = primals
    # Calling `attach` again is what gives this rule its own derivative.
    point, value = attach(*primals)
    change = linearize(qp, tangents[0], point, solved)
    if strength is not None:
        change = smooth((qp, strength), tangents[:2], solved, exact=change)
    return (point, value), control.vary_like(change, point)


def active_face(qp: QP, point: Point) -> Face:
    """A row is active if its multiplier outweighs its slack, each beside its own scale.

    So a tight row with a zero multiplier is inactive, and the derivative there is one-sided.
    """
    rows, (lower, upper) = qp.rows(), qp.limits()
    multipliers = qp.stack(point.eq, point.ineq, point.bounds)
    at_lower = multipliers < 0
    slack = jnp.abs(rows @ point.x - jnp.where(at_lower, lower, upper))
    gradient_size = largest(qp.q) + largest(qp.P @ point.x)
    force = jnp.abs(multipliers) * largest(rows, axis=1) ** 2 * jnp.maximum(largest(point.x), 1)
    return Face((force > slack * gradient_size) | (lower == upper), at_lower)


def linearize(qp: QP, change: QP, point: Point, solved: jax.Array) -> tuple[Point, jax.Array]:
    """The tangents of the point and of the value for a `change` of the data; zero if unsolved."""
    face = active_face(*lax.stop_gradient((qp, point)))
    active = face.active & solved
    # Masks keep the NaN of a failed problem out of every product, also when transposed.
    point = jax.tree.map(lambda leaf: jnp.where(solved, leaf, 0), point)
    P, rows = (jnp.where(jnp.isfinite(matrix), matrix, 0) for matrix in (qp.P, qp.rows()))
    x, multipliers = point.x, jnp.where(active, qp.stack(point.eq, point.ineq, point.bounds), 0)

    row_change = jnp.concatenate([change.A, change.G])
    general = len(row_change)
    limit_change = jnp.where(
        face.at_lower,
        qp.stack(change.b, change.h, change.lb),
        qp.stack(change.b, change.h, change.ub),
    )
    moved = jnp.pad(row_change @ x, (0, len(rows) - general)) - limit_change
    moved = jnp.where(active, moved, 0)
    bend = jnp.where(solved, change.P @ x, 0)
    slope = jnp.where(solved, change.q, 0)
    turn = jnp.where(solved, multipliers[:general] @ row_change, 0)

    def conditions(unknown: jax.Array) -> jax.Array:
        dx, weights = unknown[: len(x)], jnp.where(active, unknown[len(x) :], 0)
        return jnp.concatenate([P @ dx + weights @ rows, jnp.where(active, rows @ dx, 0)])

    def solve(_: object, right: jax.Array) -> jax.Array:
        answer = solve_saddle(P, rows, active, *jnp.split(right, [len(x)]))
        return control.vary_like(jnp.where(solved, jnp.concatenate(answer), 0), right)

    right = control.vary_like(-jnp.concatenate([bend + slope + turn, moved]), (P, rows))
    unknown = lax.custom_linear_solve(conditions, right, solve, symmetric=True)
    dx, weights = jnp.split(unknown, [len(x)])
    tangent = qp.unstack(jnp.where(solved, dx, 0), jnp.where(active, weights, 0))
    # By the envelope theorem, the value moves as the Lagrangian does at a fixed point.
    return tangent, x @ (bend / 2 + slope) + multipliers @ moved


def smooth(
    primals: tuple[QP, jax.Array], tangents: PyTree, solved: jax.Array, exact: PyTree
) -> tuple[Point, jax.Array]:
    """The tangents of the central-path point and of the objective there.

    A problem with no interior or no bounded center has no such point, and keeps the `exact` ones.
    """

    def center(qp: QP, strength: jax.Array) -> PyTree:
        point, found = central_point(qp, strength)
        finite = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), qp)
        return (point, finite.objective(point.x)), found

    _, smoothed, found = jax.jvp(center, primals, tuple(tangents), has_aux=True)
    return select(solved & found, smoothed, exact)
