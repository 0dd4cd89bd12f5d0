"""The derivatives of `minimize`.

With `u` the point and the rows' multipliers, and `∇L` the gradient of the Lagrangian in `u`, a
solution satisfies `u = Π(u - t∇L(u, θ), θ)`. `Π` projects `x`, and zeroes the multipliers of rows
that are not active. With a penalty, it is the proximal map. The rule below linearizes that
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
from jaxgp.sets.joint import joint_prox, row_multipliers
from jaxgp.sets.points import ravel
from jaxgp.smooth.checks.residual import active_rows
from jaxgp.smooth.curvature.diagonal import estimated_diagonal
from jaxgp.smooth.loop import Outcome
from jaxgp.smooth.problem import TALL, Problem
from jaxgp.tracing.closures import Traced
from jaxgp.xla import control
from jaxgp.xla.internals import varying_axes

# Up to this many variables, the linear solve is dense. With rows, it always is.
LARGEST_DENSE = 512


class Anchor(NamedTuple):
    """What is held fixed in differentiating: the step, the active bounds and the active rows.

    `sizes` are those of the entries of `u`, and `unknowns` the entries that the linear solve finds.
    """

    step: jax.Array
    sizes: jax.Array
    at_lower: jax.Array
    at_upper: jax.Array
    active: jax.Array
    unknowns: jax.Array | None
    solved: jax.Array


class Answer(NamedTuple):
    """What a user can differentiate. `u` is the point, followed by the rows' multipliers."""

    u: jax.Array
    value: jax.Array
    aux: PyTree
    multipliers: Multipliers


def anchor_of(problem: Problem, outcome: Outcome) -> Anchor:
    """Read the active constraints off the end of a run."""
    problem, (point, _, scale, typical) = lax.stop_gradient((problem, outcome[:4]))
    step = scale.step(problem)
    move = step * point.stationarity(problem)
    at_lower = move >= point.x - problem.lb
    at_upper = ~at_lower & (move <= point.x - problem.ub)
    # In these units, the Hessian has entries of about one.
    sizes = problem.pool(jnp.maximum(jnp.abs(point.x), typical))
    energy = largest(scale.slope * sizes)
    sizes *= lax.rsqrt(jnp.where(energy > jnp.finfo(energy.dtype).tiny ** 0.8, energy, 1))
    active, unknowns = jnp.zeros(0, bool), None
    if problem.by_rows:
        rows = matrices.scaled(problem.jacobian(point.x), 1, sizes)
        active, norms = active_rows(problem, point, scale), matrices.largest(rows, 1)
        if len(norms) > TALL * problem.size:
            rows = jnp.vstack(problem.jacobians(point.x)) * sizes
            free_rows = quotient(rows, norms[:, None]) * (active[:, None] & ~(at_lower | at_upper))
            chosen = independent_rows(free_rows, epsilon(rows) ** 0.5)
            active = jnp.zeros_like(active).at[chosen].set(True, mode="drop")
            unknowns = jnp.concatenate([jnp.arange(problem.size), problem.size + chosen])
        sizes = jnp.concatenate([sizes, quotient(jnp.ones_like(norms), norms)])
    step, solved = sizes**2 if problem.is_box else step, point.status == Status.SUCCESS
    return Anchor(step, sizes, at_lower, at_upper, active, unknowns, solved)


def implicit_answer(problem: Problem, outcome: Outcome) -> Answer:
    """The end of a run that no derivative passed through, with the implicit one attached."""
    point = outcome.point
    u = jnp.concatenate([point.x, point.multipliers])
    gradient = point.stationarity(lax.stop_gradient(problem))
    return _attach(problem, anchor_of(problem, outcome), u, point.value, gradient)


def answer_at(
    problem: Problem, anchor: Anchor, u: jax.Array, value: jax.Array, gradient: jax.Array
) -> Answer:
    """Add the auxiliary output, and the multipliers as the user's set defines them."""
    x, ineq, eq = _split(problem, u)
    if problem.is_box:
        normal = jnp.where(anchor.at_lower | anchor.at_upper, -gradient, 0)
    elif problem.is_split:
        terms = problem.terms(problem.penalty)
        joint = joint_prox(terms, x - anchor.step * gradient, anchor.step)
        ineq, eq = row_multipliers(terms, joint, anchor.step)
        normal = -gradient - ineq @ terms.form.G - eq @ terms.form.A
    else:
        y = x - anchor.step * gradient
        x_near = problem.prox(y, anchor.step)
        normal = (y - x_near) / anchor.step
        parts = [b.set.multipliers(b.part(x_near), b.part(normal)) for b in problem.blocks]
        ineq, eq, normal = (ravel(list(own))[0].astype(x.dtype) for own in zip(*parts, strict=True))
    aux = problem.objective(problem.varying(x))[1]
    return Answer(u, value, aux, Multipliers(ineq, eq, normal))


def _split(problem: Problem, u: jax.Array) -> list[jax.Array]:
    ineq, _ = jax.eval_shape(problem.constraints, problem.x0)
    return cut(u, problem.size, problem.size + ineq.size)


def _rows(problem: Problem, anchor: Anchor, x: jax.Array) -> jax.Array:
    return jnp.where(anchor.active, jnp.concatenate(problem.constraints(x)), 0)


def _gradient(problem: Problem, anchor: Anchor, u: jax.Array) -> jax.Array:
    x, ineq, eq = _split(problem, u)
    return jnp.concatenate([problem.lagrangian_gradient(x, ineq, eq), _rows(problem, anchor, x)])


def _project(problem: Problem, anchor: Anchor, y: jax.Array) -> jax.Array:
    if not problem.is_box:
        return problem.prox(y, anchor.step)
    x, weights = cut(y, problem.size)
    x = jnp.where(anchor.at_lower, problem.lb, jnp.where(anchor.at_upper, problem.ub, x))
    return jnp.concatenate([x, jnp.where(anchor.active, weights, 0)])


_attach = jax.custom_jvp(answer_at)


@own_settings
def _implicit_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Answer, Answer]:
    problem, anchor, *_ = primals
    answer = _attach(*primals)
    theta, dtheta, rebuild = _moving(problem, tangents[0], anchor.solved)
    problem, u, linearize = rebuild(theta), answer.u, problem.linearize
    try:
        gradient, hessian = linearize(functools.partial(_gradient, problem, anchor), u)
        dgradient = linearize(lambda theta: _gradient(rebuild(theta), anchor, u), theta)[1](dtheta)
        y = u - anchor.step * gradient
        _, projector = linearize(functools.partial(_project, problem, anchor), y)
        dset = linearize(lambda theta: _project(rebuild(theta), anchor, y), theta)[1](dtheta)
    except (ValueError, NotImplementedError) as error:
        if not any(word in str(error).lower() for word in ("jvp", "differentiat")):
            raise
        raise TypeError(
            "Differentiating minimize needs the second derivatives of fun and of Nonlinear, and "
            "the derivative of project and prox. Write them with JAX operations or "
            "jax.custom_jvp, or wrap the solve's inputs in jax.lax.stop_gradient."
        ) from error

    conditions = Conditions(hessian, projector, anchor.step)
    if problem.by_rows or problem.size <= LARGEST_DENSE:
        inverse = dense_inverse(conditions.reduced, anchor.sizes, problem.pool, anchor.unknowns)
    else:
        inverse = _matrix_free_inverse(conditions.reduced, anchor.sizes, problem.pool)
    du = conditions.solve(dset / anchor.step - projector(dgradient), inverse)

    def report(pair: tuple[PyTree, jax.Array]) -> Answer:
        # By the envelope theorem the value needs no solve, so a singular Hessian cannot spoil it.
        moved, (x, weights) = rebuild(pair[0]), cut(u, problem.size)
        # On a penalty's kink only the move of the point tells which slope counts.
        x = pair[1] if problem.penalty else x
        lagrangian = moved.value(x) + weights @ _rows(moved, anchor, x)
        slope = moved.lagrangian_gradient(*_split(moved, pair[1]))
        return answer_at(moved, anchor, pair[1], lagrangian, slope)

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
    """`solve(inputs)`, differentiated as written, except that a run with no point gives zero."""
    wrapped = jax.custom_jvp(solve)

    @own_settings
    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Any, Any]:
        usable = has_point(solve(lax.stop_gradient(primals[0])).status)
        theta, dtheta, rebuild = _moving(primals[0], tangents[0], usable)
        solution, change = jax.jvp(lambda theta: solve(rebuild(theta)), (theta,), (dtheta,))
        return solution, _zero_unless(usable, change)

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
