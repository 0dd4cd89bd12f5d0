"""The derivatives of `minimize`.

The equation is that of `implicit/conditions.py`. Here `Π` projects `x`, or is the proximal map
of the penalty, and zeroes the multipliers of rows that are off the face. The rule calls the
function that it differentiates, so JAX derives reverse mode and every higher order from it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import cut, epsilon, largest, quotient
from jaxgp.core.module import PyTree
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Multipliers
from jaxgp.core.status import has_point
from jaxgp.implicit.conditions import Conditions
from jaxgp.implicit.failures import moving_part, zero_unless
from jaxgp.implicit.inverses import dense_inverse
from jaxgp.linalg import matrices
from jaxgp.linalg.independent import independent_rows
from jaxgp.linalg.krylov.minres import Operator, minres
from jaxgp.sets.base import with_derivative_of
from jaxgp.sets.joint import joint_prox, row_multipliers
from jaxgp.sets.points import ravel
from jaxgp.smooth.curvature.diagonal import estimated_diagonal
from jaxgp.smooth.face import Face
from jaxgp.smooth.loop import Outcome
from jaxgp.smooth.problem import TALL, Problem
from jaxgp.xla import control

# Up to this many variables, the linear solve is dense. With rows, it is unless they are sparse.
LARGEST_DENSE = 512


class Anchor(NamedTuple):
    """What is held fixed in differentiating.

    `sizes` are those of the entries of `u`, and `unknowns` the entries that the linear solve finds.
    """

    face: Face
    sizes: jax.Array
    unknowns: jax.Array | None
    solved: jax.Array


class Answer(NamedTuple):
    """What a user can differentiate. `u` is the point, followed by the rows' multipliers."""

    u: jax.Array
    value: jax.Array
    aux: PyTree
    multipliers: Multipliers


def _anchor(problem: Problem, outcome: Outcome, face: Face, solved: jax.Array) -> Anchor:
    """Choose units in which the Hessian has entries of about one, and among many rows a basis."""
    problem, (point, _, scale, typical) = lax.stop_gradient((problem, outcome[:4]))
    sizes = problem.pool(jnp.maximum(jnp.abs(point.x), typical))
    energy = largest(scale.slope * sizes)
    sizes *= lax.rsqrt(jnp.where(energy > jnp.finfo(energy.dtype).tiny ** 0.8, energy, 1))
    unknowns = None
    if problem.by_rows:
        norms = matrices.largest(matrices.scaled(problem.jacobian(point.x), 1, sizes), 1)
        if len(norms) > TALL * problem.size and not problem.sparsity:
            rows = quotient(jnp.vstack(problem.jacobians(point.x)) * sizes, norms[:, None])
            free_rows = rows * (face.rows[:, None] & ~(face.at_lower | face.at_upper))
            chosen = independent_rows(free_rows, epsilon(rows) ** 0.5)
            face = face._replace(rows=jnp.zeros_like(face.rows).at[chosen].set(True, mode="drop"))
            unknowns = jnp.concatenate([jnp.arange(problem.size), problem.size + chosen])
        sizes = jnp.concatenate([sizes, quotient(jnp.ones_like(norms), norms)])
    face = face._replace(step=sizes**2) if problem.is_box else face
    return Anchor(face, sizes, unknowns, solved)


def implicit_answer(problem: Problem, outcome: Outcome, face: Face, solved: jax.Array) -> Answer:
    """The end of a run that no derivative passed through, with the implicit one attached."""
    point = outcome.point
    u = jnp.concatenate([point.x, point.multipliers])
    gradient = point.stationarity(lax.stop_gradient(problem))
    return _attach(problem, _anchor(problem, outcome, face, solved), u, point.value, gradient)


def answer_at(
    problem: Problem, face: Face, u: jax.Array, value: jax.Array, gradient: jax.Array
) -> Answer:
    """Add the auxiliary output, and the multipliers as the user's set defines them."""
    x, ineq, eq = _split(problem, u)
    if problem.is_box:
        normal = jnp.where(face.at_lower | face.at_upper, -gradient, 0)
        has_sign = jnp.where(face.at_lower, normal < 0, normal > 0)
        normal = with_derivative_of(normal, jnp.where(has_sign, normal, 0))
    elif problem.is_split:
        terms = problem.terms(problem.penalty)
        joint = joint_prox(terms, x - face.step * gradient, face.step)
        ineq, eq = row_multipliers(terms, joint, face.step)
        normal = -gradient - ineq @ terms.form.G - eq @ terms.form.A
    else:
        y = x - face.step * gradient
        x_near = problem.prox(y, face.step)
        normal = (y - x_near) / face.step
        parts = [b.set.multipliers(b.part(x_near), b.part(normal)) for b in problem.blocks]
        ineq, eq, normal = (ravel(list(own))[0].astype(x.dtype) for own in zip(*parts, strict=True))
    aux = problem.objective(problem.varying(x))[1]
    return Answer(u, value, aux, Multipliers(ineq, eq, normal))


def _split(problem: Problem, u: jax.Array) -> list[jax.Array]:
    ineq, _ = jax.eval_shape(problem.constraints, problem.x0)
    return cut(u, problem.size, problem.size + ineq.size)


def _rows(problem: Problem, face: Face, x: jax.Array) -> jax.Array:
    return jnp.where(face.rows, jnp.concatenate(problem.constraints(x)), 0)


def _gradient(problem: Problem, face: Face, u: jax.Array) -> jax.Array:
    x, ineq, eq = _split(problem, u)
    return jnp.concatenate([problem.lagrangian_gradient(x, ineq, eq), _rows(problem, face, x)])


def _project(problem: Problem, face: Face, y: jax.Array) -> jax.Array:
    if not problem.is_box:
        return problem.prox(y, face.step)
    x, weights = cut(y, problem.size)
    x = jnp.where(face.at_lower, problem.lb, jnp.where(face.at_upper, problem.ub, x))
    return jnp.concatenate([x, jnp.where(face.rows, weights, 0)])


@jax.custom_jvp
def _attach(
    problem: Problem, anchor: Anchor, u: jax.Array, value: jax.Array, gradient: jax.Array
) -> Answer:
    return answer_at(problem, anchor.face, u, value, gradient)


@own_settings
def _implicit_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Answer, Answer]:
    problem, anchor, *_ = primals
    answer = _attach(*primals)
    theta, dtheta, rebuild = moving_part(problem, tangents[0], anchor.solved)
    problem, face, u, linearize = rebuild(theta), anchor.face, answer.u, problem.linearize
    aligned = (lambda gradient: gradient) if problem.is_box else face.aligned
    gradient = lambda u, theta: aligned(_gradient(rebuild(theta), face, u))
    project = lambda y, theta: _project(rebuild(theta), face, y)
    try:
        conditions = Conditions.linearized(
            gradient, project, face.step, u, theta, dtheta, linearize
        )
    except (ValueError, NotImplementedError) as error:
        if not any(word in str(error).lower() for word in ("jvp", "differentiat")):
            raise
        raise TypeError(
            "Differentiating minimize needs the second derivatives of fun and of Nonlinear, and "
            "the derivative of project and prox. Write them with JAX operations or "
            "jax.custom_jvp, or wrap the solve's inputs in jax.lax.stop_gradient."
        ) from error

    if problem.sparsity:
        du = conditions.solve(_by_sparse_kkt(lax.stop_gradient(problem), anchor, u))
    elif problem.by_rows or problem.size <= LARGEST_DENSE:
        inverse = dense_inverse(conditions.reduced, anchor.sizes, problem.pool, anchor.unknowns)
        du = conditions.solve_by(inverse)
    else:
        du = conditions.solve_by(
            _matrix_free_inverse(conditions.reduced, anchor.sizes, problem.pool)
        )

    def report(pair: tuple[PyTree, jax.Array]) -> Answer:
        # By the envelope theorem the value needs no solve, so a singular Hessian cannot spoil it.
        moved, (x, weights) = rebuild(pair[0]), cut(u, problem.size)
        # On a penalty's kink only the move of the point tells which slope counts.
        x = pair[1] if problem.penalty else x
        lagrangian = moved.value(x) + weights @ _rows(moved, face, x)
        slope = moved.lagrangian_gradient(*_split(moved, pair[1]))
        return answer_at(moved, face, pair[1], lagrangian, aligned(slope))

    change = linearize(report, (theta, u))[1]((dtheta, du))
    size = problem.size
    if not problem.penalty:
        carried = _gradient(problem, face, u)[:size] @ conditions.dprojection[:size]
        change = change._replace(value=change.value + carried)
    return answer, zero_unless(anchor.solved, change)


_attach.defjvp(_implicit_rule, symbolic_zeros=True)


def _by_sparse_kkt(problem: Problem, anchor: Anchor, u: jax.Array) -> Operator:
    """The solve on the face, by the factorization that `Barrier` steps with."""
    face, (x, ineq, eq) = anchor.face, _split(problem, lax.stop_gradient(u))
    hessian = problem.sparse_hessian(lambda x: problem.lagrangian_gradient(x, ineq, eq), x)
    P, C = map(matrices.finite, (hessian, problem.jacobian(x)))
    active = jnp.concatenate([face.rows, face.at_lower | face.at_upper]) & anchor.solved

    def on_face(right: jax.Array) -> jax.Array:
        top, bottom = cut(jnp.where(anchor.solved, right, 0), problem.size)
        bottom = jnp.pad(bottom, (0, problem.size))
        dx, weights = problem.kkt.solve_on_face(P, C, active, top, bottom)
        return jnp.concatenate([dx, weights[: len(face.rows)]])

    return on_face


def _matrix_free_inverse(operator: Operator, sizes: jax.Array, pool: Operator) -> Operator:
    """`M⁺` by MINRES, in memory proportional to the size. It is NaN if that does not converge."""
    product = lambda v: lax.stop_gradient(operator(control.vary_like(v, sizes)))
    scale = lax.rsqrt(estimated_diagonal(product, sizes, pool))
    return lambda b: scale * minres(lambda v: scale * operator(scale * v), scale * b)


def unrolled(solve: Callable[[PyTree], Any], inputs: PyTree) -> Any:
    """The solution and its face, differentiated as written. A run with no point gives zero."""
    wrapped = jax.custom_jvp(solve)

    @own_settings
    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Any, Any]:
        usable = has_point(solve(lax.stop_gradient(primals[0]))[0].status)
        theta, dtheta, rebuild = moving_part(primals[0], tangents[0], usable)
        found, change = jax.jvp(lambda theta: solve(rebuild(theta)), (theta,), (dtheta,))
        return found, zero_unless(usable, change)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(inputs)
