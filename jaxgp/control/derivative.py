"""The derivative of a plan, by `implicit/conditions.py` and one more Riccati recursion.

Only the multipliers are projected: a tight row keeps its own, and any other is at its limit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.control.problem import Problem
from jaxgp.core.settings import own_settings
from jaxgp.implicit.conditions import Conditions
from jaxgp.implicit.failures import moving_part, zero_unless
from jaxgp.linalg.kkt.riccati import Blocks, RiccatiKKT, StageRows
from jaxgp.tracing.closures import linearizer
from jaxgp.xla import control
from jaxgp.xla.batching import chunked, in_lockstep


class Answer(NamedTuple):
    """What a user can differentiate: the point, the multipliers and the value."""

    x: jax.Array
    y: jax.Array
    value: jax.Array


class Face(NamedTuple):
    """The system on the face of an answer."""

    P: Blocks
    C: StageRows
    tight: jax.Array


def face_at(problem: Problem, answer: Answer, is_curved: bool = True) -> Face:
    """The Hessian of the Lagrangian, the rows, and which of them hold the point."""
    local = problem.at(answer.x)
    hessian = local.hessian.blocks
    if is_curved and not problem.is_affine:
        hessian += problem.curvature(answer.x, answer.y)
    return Face(Blocks(hessian), local.rows, local.limits.are_around(answer.y))


def gains(problem: Problem, answer: Answer, kkt: RiccatiKKT, is_curved: bool) -> jax.Array:
    """The derivative of each stage's controls in its state. No derivative passes through it."""

    def compute(problem: Problem, answer: Answer, kkt: RiccatiKKT) -> jax.Array:
        return kkt.on_face(*face_at(problem, answer, is_curved)).gains()[:-1]

    return in_lockstep(compute, 1)(*lax.stop_gradient((problem, answer, kkt)))


@jax.custom_jvp
def attach(problem: Problem, kkt: RiccatiKKT, solved: jax.Array, answer: Answer) -> Answer:
    """The end of a run that no derivative passed through, as a function of the problem."""
    return answer


@own_settings
def _implicit_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Answer, Answer]:
    # Calling `attach` again is what gives this rule its own derivative.
    (problem, kkt, solved, _), answer = primals, attach(*primals)
    face = chunked(face_at, 1)(*lax.stop_gradient((problem, answer)))
    theta, dtheta, rebuild = moving_part(problem, tangents[0], solved)
    is_loose, size = ~face.tight & (lax.stop_gradient(answer.y) > 0), answer.x.shape[1]
    split = lambda u: (u[:, :size], u[:, size:])

    def lagrangian(u: jax.Array, theta: Any) -> jax.Array:
        (x, y), moved = split(u), rebuild(theta)
        y = jnp.where(is_loose, jnp.where(moved.elastic < jnp.inf, moved.elastic, y), y)
        return moved.cost(x) + jnp.sum(y * jnp.where(face.tight | is_loose, moved.values(x), 0))

    def project(u: jax.Array, theta: Any) -> jax.Array:
        x, y = split(u)
        return jnp.hstack(
            [x, jnp.where(face.tight, y, jnp.where(is_loose, rebuild(theta).elastic, 0))]
        )

    def on_face(right: jax.Array) -> jax.Array:
        found = _solve_on_face(kkt, face, *split(zero_unless(solved, right)))
        return control.vary_like(zero_unless(solved, jnp.hstack(found)), right)

    u = control.vary_like(jnp.hstack(answer[:2]), problem)
    step = jnp.ones_like(u)
    conditions = Conditions.linearized(
        jax.grad(lagrangian), project, step, u, theta, dtheta, linearizer(problem)
    )
    # By the envelope theorem, the value moves as the Lagrangian does at a fixed point.
    dvalue = linearizer(problem)(lambda theta: lagrangian(u, theta), theta)[1](dtheta)
    return answer, zero_unless(solved, Answer(*split(conditions.solve(on_face)), dvalue))


attach.defjvp(_implicit_rule, symbolic_zeros=True)
_solve_on_face = chunked(lambda kkt, face, *sides: kkt.solve_on_face(*face, *sides), 1)
