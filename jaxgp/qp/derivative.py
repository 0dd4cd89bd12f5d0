"""The derivative of a QP's solution, from its optimality conditions on the active rows `C`:

[ P  C' ] [ dx ]     [ dP x + dq + dC' λ ]
[ C  0  ] [ dλ ] = - [ dC x - d(limit)   ]
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import cut
from jaxgp.core.module import PyTree, select
from jaxgp.core.settings import own_settings
from jaxgp.qp.central_path import central_point
from jaxgp.qp.face import face_of
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.set_derivative import linearize_within
from jaxgp.xla import control


@jax.custom_jvp
def attach(
    qp: QP, strength: jax.Array | None, point: Point, solved: jax.Array, on_face: jax.Array
) -> tuple[Point, jax.Array]:
    """A solution that no derivative passed through, and its value, as functions of the data."""
    return point, qp.objective(point.x)


@attach.defjvp
@own_settings
def _attach_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    qp, strength, _, solved, on_face = primals
    # Calling `attach` again is what gives this rule its own derivative.
    point, value = attach(*primals)
    face = face_of(*lax.stop_gradient((qp, point)), on_face)
    change = linearize(qp, tangents[0], point, solved, face & solved)
    if strength is not None:
        change = smooth((qp, strength), tangents[:2], solved, exact=change)
    return (point, value), control.vary_like(change, point)


def linearize(
    qp: QP, change: QP, point: Point, solved: jax.Array, active: jax.Array
) -> tuple[Point, jax.Array]:
    """The tangents of the point and of the value for a `change` of the data; zero if unsolved."""
    if qp.within:
        return linearize_within(qp, change, point, solved, active)
    # Masks keep the NaN of a failed problem out of every product, also when transposed.
    x, multipliers = jnp.where(solved, point.x, 0), jnp.where(active, qp.stack(point), 0)
    clean = qp.cleaned()
    P, general, C = control.vary_like((clean.P, clean.general().matrix, clean.rows().matrix), x)

    def terms(qp: QP) -> tuple[jax.Array, ...]:
        # An operator need not be linear in its numbers, so a NaN among them would pass the masks.
        qp = qp if qp.has_entries else qp.cleaned()
        rows = qp.rows()
        misses = rows.matrix @ x - jnp.where(multipliers < 0, rows.lower, rows.upper)
        forces = qp.P @ x, qp.q, multipliers @ rows.matrix
        return *(jnp.where(solved, force, 0) for force in forces), jnp.where(active, misses, 0)

    def conditions(unknown: jax.Array) -> jax.Array:
        dx, weights = unknown[: len(x)], jnp.where(active, unknown[len(x) :], 0)
        return jnp.concatenate([P @ dx + weights @ C, jnp.where(active, C @ dx, 0)])

    def solve(_: object, right: jax.Array) -> jax.Array:
        answer = qp.kkt.solve_on_face(P, general, active, *cut(right, len(x)))
        return control.vary_like(jnp.where(solved, jnp.concatenate(answer), 0), right)

    _, (bend, slope, turn, moved) = jax.jvp(terms, (qp,), (change,))
    right = control.vary_like(-jnp.concatenate([bend + slope + turn, moved]), (P, C))
    dx, weights = cut(lax.custom_linear_solve(conditions, right, solve, symmetric=True), len(x))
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
        return (point, qp.cleaned().objective(point.x)), found

    _, smoothed, found = jax.jvp(center, primals, tuple(tangents), has_aux=True)
    return select(solved & found, smoothed, exact)
