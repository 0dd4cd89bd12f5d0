"""The derivative of a QP's solution, by `implicit/conditions.py`.

Only the multipliers `z` are projected. An active row keeps its own, and any other gets zero. For
rows in sets, with the slacks `s = d - Cx`, the equation is `s = Π(s - tz)`, for any `t > 0`.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import cut
from jaxgp.core.module import PyTree, select
from jaxgp.core.settings import own_settings
from jaxgp.implicit.conditions import Conditions
from jaxgp.implicit.failures import cut_off_unless
from jaxgp.qp.central_path import central_point
from jaxgp.qp.face import face_of
from jaxgp.qp.face_solves import RowFace, SetFace
from jaxgp.qp.problem import QP, Point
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
    # Masks keep the NaN of a failed problem out of every product, also when transposed.
    hide = lambda array: jnp.where(solved, array, 0)
    clean, size, in_sets = qp.cleaned(), len(qp.q), qp.within.mask(len(active))
    solver = (SetFace if qp.within else RowFace).of(lax.stop_gradient(clean), active & ~in_sets)
    is_held, t = (solver.active | in_sets) & solved, solver.t
    x, z = hide(point.x), jnp.where(is_held, qp.stack(point), 0)

    def gradient(u: jax.Array, qp: QP) -> jax.Array:
        (x, weights), rows = cut(u, size), qp.rows()
        limits = jnp.where(solver.active & (z < 0), rows.lower, rows.upper)
        forces = hide(qp.P @ x + qp.q + jnp.where(is_held, weights, 0) @ rows.matrix)
        return jnp.concatenate([forces, jnp.where(is_held, rows.matrix @ x - limits, 0)])

    def project(u: jax.Array, qp: QP) -> jax.Array:
        x, weights = cut(u, size)
        if qp.within:
            sets = cut_off_unless(solved, qp.within)
            weights += jnp.where(in_sets, sets.project(hide(-t * weights)), 0) / t
        return jnp.concatenate([x, jnp.where(is_held, weights, 0)])

    u = control.vary_like(jnp.concatenate([x, z]), clean)
    step = control.vary_like(jnp.concatenate([jnp.ones_like(x), -1 / t]), u)
    _, change = jax.jvp(QP.cleaned, (qp,), (change,))
    conditions = Conditions.linearized(gradient, project, step, u, clean, change)
    slacks = lax.stop_gradient(-gradient(u, clean)[size:] - t * z)

    def on_face(right: jax.Array) -> jax.Array:
        answer = solver.solve(slacks, *cut(hide(right), size))
        return control.vary_like(hide(jnp.concatenate(answer)), right)

    dx, dz = cut(conditions.solve(on_face), size)
    # By the envelope theorem, the value moves as the Lagrangian does at a fixed point.
    direct = hide(jax.jvp(lambda qp: qp.objective(x), (clean,), (change,))[1])
    return qp.unstack(hide(dx), jnp.where(is_held, dz, 0)), direct - z @ conditions.right[size:]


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
