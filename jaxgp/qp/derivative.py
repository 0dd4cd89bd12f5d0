"""The derivative of a QP's solution, from its optimality conditions on the active rows `C`:

[ P  C' ] [ dx ]     [ dP x + dq + dC' λ ]
[ C  0  ] [ dλ ] = - [ dC x - d(limit)   ]
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core import control
from jaxgp.core.linalg import largest
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.saddle import solve_saddle


class Face(NamedTuple):
    """Which of the problem's rows hold the solution, and which of them at their lower limit."""

    active: jax.Array
    at_lower: jax.Array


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

    def conditions(unknown: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        dx, weights = unknown[0], jnp.where(active, unknown[1], 0)
        return P @ dx + weights @ rows, jnp.where(active, rows @ dx, 0)

    def solve(_: object, right: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        answer = solve_saddle(P, rows, active, *right)
        return control.vary_like(jax.tree.map(lambda v: jnp.where(solved, v, 0), answer), right)

    right = control.vary_like((-(bend + slope + turn), -moved), (P, rows))
    dx, weights = lax.custom_linear_solve(conditions, right, solve, symmetric=True)
    tangent = qp.unstack(jnp.where(solved, dx, 0), jnp.where(active, weights, 0))
    # By the envelope theorem, the value moves as the Lagrangian does at a fixed point.
    return tangent, x @ (bend / 2 + slope) + multipliers @ moved
