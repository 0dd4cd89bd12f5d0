"""The derivatives of `minimize`.

With `u` the point and the rows' multipliers, and `∇L` the gradient of the Lagrangian in `u`, a
solution satisfies `u = Π(u - t∇L(u, θ), θ)`. `Π` projects `x`, and zeroes the multipliers of rows
that are off the face. With a penalty, it is the proximal map. The rule below linearizes that
equation. It calls the function that it differentiates, so JAX derives reverse mode and every
higher order from it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxgp.core.arrays import cut, epsilon, largest, quotient
from jaxgp.core.module import PyTree
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Multipliers
from jaxgp.core.status import Status, has_point
from jaxgp.linalg import matrices
from jaxgp.linalg.conditions import Conditions, dense_inverse
from jaxgp.linalg.independent import independent_rows
from jaxgp.linalg.minres import Operator, minres
from jaxgp.sets.base import with_derivative_of
from jaxgp.sets.joint import joint_prox, row_multipliers
from jaxgp.sets.points import ravel
from jaxgp.smooth.curvature.diagonal import estimated_diagonal
from jaxgp.smooth.face import Face
from jaxgp.smooth.loop import Outcome
from jaxgp.smooth.problem import TALL, Problem
from jaxgp.tracing.closures import Traced
from jaxgp.xla import control
from jaxgp.xla.internals import varying_axes

# Up to this many variables, the linear solve is dense. With rows, it always is.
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


def _anchor(problem: Problem, outcome: Outcome, face: Face) -> Anchor:
    """Choose units in which the Hessian has entries of about one, and among many rows a basis."""
    problem, (point, _, scale, typical) = lax.stop_gradient((problem, outcome[:4]))
    sizes = problem.pool(jnp.maximum(jnp.abs(point.x), typical))
    energy = largest(scale.slope * sizes)
    sizes *= lax.rsqrt(jnp.where(energy > jnp.finfo(energy.dtype).tiny ** 0.8, energy, 1))
    unknowns = None
    if problem.by_rows:
        norms = matrices.largest(matrices.scaled(problem.jacobian(point.x), 1, sizes), 1)
        if len(norms) > TALL * problem.size:
            rows = quotient(jnp.vstack(problem.jacobians(point.x)) * sizes, norms[:, None])
            free_rows = rows * (face.rows[:, None] & ~(face.at_lower | face.at_upper))
            chosen = independent_rows(free_rows, epsilon(rows) ** 0.5)
            face = face._replace(rows=jnp.zeros_like(face.rows).at[chosen].set(True, mode="drop"))
            unknowns = jnp.concatenate([jnp.arange(problem.size), problem.size + chosen])
        sizes = jnp.concatenate([sizes, quotient(jnp.ones_like(norms), norms)])
    face = face._replace(step=sizes**2) if problem.is_box else face
    return Anchor(face, sizes, unknowns, point.status == Status.SUCCESS)


def implicit_answer(problem: Problem, outcome: Outcome, face: Face) -> Answer:
    """The end of a run that no derivative passed through, with the implicit one attached."""
    point = outcome.point
    u = jnp.concatenate([point.x, point.multipliers])
    gradient = point.stationarity(lax.stop_gradient(problem))
    return _attach(problem, _anchor(problem, outcome, face), u, point.value, gradient)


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
    theta, dtheta, rebuild = _moving(problem, tangents[0], anchor.solved)
    problem, face, u, linearize = rebuild(theta), anchor.face, answer.u, problem.linearize
    aligned = (lambda gradient: gradient) if problem.is_box else face.aligned
    try:
        gradient, hessian = linearize(functools.partial(_gradient, problem, face), u)
        dgradient = linearize(lambda theta: _gradient(rebuild(theta), face, u), theta)[1](dtheta)
        y = u - face.step * aligned(gradient)
        _, projector = linearize(functools.partial(_project, problem, face), y)
        dset = linearize(lambda theta: _project(rebuild(theta), face, y), theta)[1](dtheta)
    except (ValueError, NotImplementedError) as error:
        if not any(word in str(error).lower() for word in ("jvp", "differentiat")):
            raise
        raise TypeError(
            "Differentiating minimize needs the second derivatives of fun and of Nonlinear, and "
            "the derivative of project and prox. Write them with JAX operations or "
            "jax.custom_jvp, or wrap the solve's inputs in jax.lax.stop_gradient."
        ) from error

    conditions = Conditions(hessian, projector, face.step)
    if problem.by_rows or problem.size <= LARGEST_DENSE:
        inverse = dense_inverse(conditions.reduced, anchor.sizes, problem.pool, anchor.unknowns)
    else:
        inverse = _matrix_free_inverse(conditions.reduced, anchor.sizes, problem.pool)
    du = conditions.solve(dset / face.step - projector(dgradient), inverse)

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
        change = change._replace(value=change.value + gradient[:size] @ dset[:size])
    return answer, _zero_unless(anchor.solved, change)


_attach.defjvp(_implicit_rule, symbolic_zeros=True)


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
        theta, dtheta, rebuild = _moving(primals[0], tangents[0], usable)
        found, change = jax.jvp(lambda theta: solve(rebuild(theta)), (theta,), (dtheta,))
        return found, _zero_unless(usable, change)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(inputs)


def _moving(
    tree: PyTree, tangent: PyTree, solved: jax.Array
) -> tuple[list[jax.Array], list[jax.Array], Callable[[list[jax.Array]], PyTree]]:
    """The leaves that have a tangent, those tangents, and the way back to the tree.

    A failed problem is cut off here, at its inputs. In reverse mode that comes after its NaN has
    met a zero cotangent, and before the batch is summed into a shared parameter.
    """
    leaves, structure = jax.tree.flatten(tree)
    changes = jax.tree.leaves(tangent)
    moves = lambda change: not isinstance(change, SymbolicZero) and _is_float(change)
    moving = [index for index, change in enumerate(changes) if moves(change)]

    def rebuild(theta: list[jax.Array]) -> PyTree:
        new = dict(zip(moving, theta, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    flags, held = _flags(tree, solved), jax.tree.leaves(cut_off_unless(solved, tree))
    return [held[i] for i in moving], [_zero_unless(flags[i], changes[i]) for i in moving], rebuild


def cut_off_unless(solved: jax.Array, tree: PyTree) -> PyTree:
    """The tree, through which no derivative passes if the problem is not `solved`."""
    leaves, structure = jax.tree.flatten(tree)
    is_float = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    hold = lambda flag, a: jnp.where(flag, a, lax.stop_gradient(a)) if is_float(a) else a
    return jax.tree.unflatten(structure, list(map(hold, _flags(tree, solved), leaves)))


def _flags(tree: PyTree, solved: jax.Array) -> list[Any]:
    """`solved` for each leaf. Under `shard_map`, a function's replicated number must stay so."""
    is_traced = lambda node: isinstance(node, Traced)
    return [
        True if is_traced(node) and not varying_axes(solved) <= varying_axes(leaf) else solved
        for node in jax.tree.leaves(tree, is_leaf=is_traced)
        for leaf in jax.tree.leaves(node)
    ]


def _zero_unless(flag: jax.typing.ArrayLike, tangent: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.where(flag, a, 0) if _is_float(a) else a, tangent)


def _is_float(array: Any) -> bool:
    return array.dtype != jax.dtypes.float0
