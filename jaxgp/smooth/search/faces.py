"""A quadratic model with `Piecewise` terms, minimized face by face (Moré and Toraldo, 1991).

A proximal step from the present point picks a face, on which each entry is held or has a constant
slope. Conjugate gradients minimize on it, and the result is brought back into that face.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import select
from jaxgp.linalg.dense import inverse_cholesky
from jaxgp.linalg.krylov.conjugate_gradients import Operator, conjugate_gradients
from jaxgp.sets.piecewise import RIDGE_POWER, Nearest, Piecewise
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# A model that needs more than these is ill conditioned, and is left to splitting.
MOST_FACES, MOST_PRODUCTS = 30, 200
# A step that does not lower the model is shortened by this factor, at most so often.
SHRINK, MOST_CUTS = 0.25, 6
# The model is solved once its residual has shrunk by epsilon to this power.
FORCING_POWER = 0.45
# A move of this many epsilons is rounding.
ROUNDINGS = 16

_nearest = chunked(Piecewise.nearest, 8)


class _Search(NamedTuple):
    x: jax.Array
    gradient: jax.Array
    weights: jax.Array
    step: jax.Array
    target: jax.Array
    faces: jax.Array
    is_open: jax.Array


def minimize_by_faces(
    terms: Piecewise, x: jax.Array, gradient: jax.Array, hessian: Operator, running: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The minimum from a feasible `x` with this gradient, and whether it was missed."""
    eps, ones = epsilon(x), jnp.ones_like(x)

    def visit(now: _Search) -> _Search:
        at = _nearest(terms, now.x - now.step * now.gradient, now.step * ones, now.weights)
        move = at.x - now.x
        turn, length = hessian(move), largest(move)
        target = jnp.where(now.faces == 0, eps**FORCING_POWER * length / now.step, now.target)
        is_solved = at.is_solved & (
            length <= jnp.maximum(target * now.step, ROUNDINGS * eps * largest(now.x))
        )
        # A step below one over the curvature lowers the model.
        bend = quotient(move @ turn, move @ move)
        descends = at.is_solved & (now.step * bend <= 1)
        onward = lambda: _along_face(terms, at, now.gradient + turn, hessian, descends & ~is_solved)
        x, gradient = control.only_if(descends & ~is_solved, onward, (now.x, now.gradient))
        faces = jnp.where(
            at.is_solved & (bend >= 0) & jnp.isfinite(x.sum()), now.faces + 1, MOST_FACES
        )
        step = jnp.where(descends, now.step, 1 / (2 * bend))
        return _Search(x, gradient, at.weights, step, target, faces, ~is_solved)

    probe = jnp.where(gradient.any(), quotient(gradient, largest(gradient)), 1)
    step, weights = (
        jnp.abs(probe @ probe / (probe @ hessian(probe))),
        jnp.zeros(len(terms.is_equality), x.dtype),
    )
    first = _Search(x, gradient, weights, step, 0 * step, jnp.int32(0), running)
    end = control.while_loop(lambda now: now.is_open & (now.faces < MOST_FACES), visit, first)
    return end.x, end.is_open


def _along_face(
    terms: Piecewise, at: Nearest, gradient: jax.Array, hessian: Operator, running: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A point of the face of `at` that is no higher, with its gradient."""
    (x, weights, _), eps = at, epsilon(gradient)
    low, high = terms.piece(x, weights)
    slope = gradient + terms.weight * jnp.sign(x - terms.center)
    rows = jnp.where((terms.is_equality | (weights > 0))[:, None] & (low < high), terms.rows(x), 0)
    rows = quotient(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))
    ridge = jnp.where(rows.any(axis=1), eps**RIDGE_POWER, 1).astype(x.dtype)
    normals = inverse_cholesky(rows @ rows.T + jnp.diag(ridge)) @ rows
    across = lambda v: (normals @ v) @ normals
    tangent = lambda v: jnp.where(low < high, v - across(v), 0)
    # The large normal part of the slope would drown the rest in rounding.
    right = -tangent(tangent(slope + weights @ terms.rows(x)))
    end = conjugate_gradients(
        lambda v: tangent(hessian(tangent(v))),
        right,
        eps**FORCING_POWER / 2,
        MOST_PRODUCTS,
        running,
    )
    closure = terms._replace(weight=0 * x, form=terms.form._replace(lb=low, ub=high))
    Trial = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

    def attempt(last: Trial) -> Trial:
        found = _nearest(closure, x + last[2] * tangent(end.x), jnp.ones_like(x), 0 * weights)
        move = found.x - x
        turn, values = hessian(move), terms.rows(x) @ move
        rise = (slope + turn / 2) @ move + jnp.where(
            terms.is_equality | (jnp.abs(values) <= eps**0.8 * largest(x)), weights, 0
        ) @ values
        is_lower = found.is_solved & (rise <= 0)
        return (
            *select(is_lower, (found.x, gradient + turn), (x, gradient)),
            SHRINK * last[2],
            is_lower,
        )

    goes_on = lambda last: running & ~last[3] & (last[2] > SHRINK**MOST_CUTS)
    first = x, gradient, jnp.ones((), x.dtype), jnp.array(False)
    x, gradient, *_ = control.while_loop(goes_on, attempt, first)
    return jnp.where(end.curvature < 0, jnp.nan, x), gradient
