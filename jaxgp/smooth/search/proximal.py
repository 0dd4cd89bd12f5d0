"""A proximal Newton step: a quadratic model, minimized with the penalty and the set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import diagonal, epsilon, largest, quotient
from jaxgp.linalg.krylov.conjugate_gradients import Operator
from jaxgp.linalg.reductions import total
from jaxgp.sets.piecewise import Piecewise
from jaxgp.sets.splitting import minimize_quadratic
from jaxgp.sets.terms import Lifted
from jaxgp.smooth.curvature.diagonal import estimated_diagonal, first_diagonal
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.search.faces import minimize_by_faces
from jaxgp.xla import control

# Up to this many variables, splitting factors the model, so its condition costs no time.
LARGEST_DENSE = 512
# A model that needs more gradient steps than this is ill conditioned, and is left to splitting.
MOST_GRADIENT_STEPS = 400
# Splitting takes about this many products at most, so that `max_steps` bounds the time.
MOST_PRODUCTS = 4000
# Gradient steps end when their residual has shrunk by epsilon to this power.
FORCING_POWER = 1 / 3
# Or when it is within the first share of the tolerance, and the second of what it was.
TOL_SHARE, LOOSEST_FORCING = 0.03, 0.3
# Splitting starts this soft beside the largest curvature, since the least may be far smaller.
FIRST_STIFFNESS = 1e-4
# The penalty starts up to this many times too strong, and that fades by the second factor a step.
LARGEST_BOOST, FADE = 50.0, 0.75
# A step along which the model is flat is followed by one this many times as long.
FLAT_GROWTH = 10.0


def model_minimum(problem: Problem, state: State, times: Operator, damping: jax.Array) -> jax.Array:
    """Minimize `g'd + d'(H + diag(damping))d/2` plus the penalty over the set.

    `times` multiplies by `H`. The result is `x + d`, or NaN if the model is not convex.
    """
    hessian = lambda v: times(problem.varying(v)) + damping * v
    if not problem.is_split:
        end, is_open = _by_gradient_steps(problem, state, hessian)
        return control.only_if(
            is_open, lambda: _by_splitting(problem, state, hessian, is_open), end
        )
    split = lambda running: problem.snap(_by_splitting(problem, state, hessian, running))
    if (terms := Piecewise.of(problem.terms(problem.penalty))) is None:
        return split(state.running)
    end, is_open = minimize_by_faces(terms, state.x, state.gradient, hessian, state.running)
    return control.only_if(is_open, lambda: split(is_open), end)


class _Descent(NamedTuple):
    x: jax.Array
    gradient: jax.Array
    size: jax.Array
    target: jax.Array
    boost: jax.Array
    running: jax.Array


def _by_gradient_steps(
    problem: Problem, state: State, hessian: Operator
) -> tuple[jax.Array, jax.Array]:
    """Gradient steps of Barzilai and Borwein's two lengths in turn, and if they ran out."""
    eps, sizes = epsilon(state.x), problem.pool(problem.sizes(state.x))
    stiffness = first_diagonal(sizes / sizes.max())
    metric = 1 / stiffness
    steepest = jnp.sqrt(state.gradient @ (metric * state.gradient))
    enough = TOL_SHARE * problem.tol * jnp.minimum(steepest, 1)
    extent = jnp.sqrt(state.x @ (state.x / metric))

    def descend(carry: tuple[jax.Array, _Descent]) -> tuple[jax.Array, _Descent]:
        count, now = carry
        step = now.size * metric
        x = problem.prox(now.x - step * now.gradient, now.boost * step)
        move = x - now.x
        turn = hessian(move)
        on_face = jnp.where(move == 0, 0, metric * turn)
        length, bend, twist = (
            total(move * move * stiffness),
            total(move * turn),
            total(on_face * turn),
        )
        size = jnp.where(count % 2 == 1, length / bend, bend / twist)
        residual = jnp.sqrt(length) / now.size
        target = jnp.clip(enough, eps**FORCING_POWER * residual, LOOSEST_FORCING * residual)
        target = jnp.where(count == 0, target, now.target)
        is_open = (now.boost > 1) | (residual > target) & (jnp.sqrt(length) > eps * extent)
        running, boost = is_open & (bend >= 0), jnp.maximum(FADE * now.boost, 1)
        size = jnp.where(bend > 0, size, jnp.where(bend < 0, jnp.nan, FLAT_GROWTH * now.size))
        size = jnp.where(length != 0, size, now.size)
        return count + 1, _Descent(x, now.gradient + turn, size, target, boost, running)

    # Cauchy's step along the gradient or, where that is zero, along the sizes.
    probe = jnp.where(steepest > 0, metric * quotient(state.gradient, steepest), sizes)
    size = jnp.abs(probe @ (probe / metric) / (probe @ hessian(probe)))
    boost = _first_boost(problem, state, size * metric)
    first = jnp.int32(0), _Descent(state.x, state.gradient, size, enough, boost, state.running)
    goes_on = lambda carry: carry[1].running & (carry[0] < MOST_GRADIENT_STEPS)
    _, end = control.while_loop(goes_on, descend, first)
    # A model that curves down over all variables may still be convex on the final face.
    return end.x, end.running | (state.running & ~jnp.isfinite(end.size))


def _first_boost(problem: Problem, state: State, step: jax.Array) -> jax.Array:
    """A factor on the penalty that keeps early steps sparse, as in SpaRSA."""
    y = state.x - step * state.gradient
    x = problem.prox(y, step)
    boost = largest(x - state.x) / (2 * largest(x - y))
    return jnp.where(jnp.isfinite(boost), jnp.clip(boost, 1, LARGEST_BOOST), 1)


def _by_splitting(
    problem: Problem, state: State, hessian: Operator, running: jax.Array
) -> jax.Array:
    x, sizes = state.x, problem.pool(problem.sizes(state.x))
    if x.size <= LARGEST_DENSE:
        matrix = jax.vmap(hessian)(problem.varying(jnp.eye(x.size, dtype=x.dtype)))
        curvature, hessian = jnp.abs(diagonal(matrix)), lambda v: matrix @ v
    else:
        curvature = estimated_diagonal(hessian, sizes, problem.pool)
    slopes = jnp.abs(state.gradient) + problem.steepness(x, sizes)
    unit = jax.lax.rsqrt(problem.pool(curvature + slopes / sizes * problem.is_split))
    unit = jnp.where(jnp.isfinite(unit), unit, largest(sizes))
    lifted = Lifted.of(problem.terms(problem.penalty), unit)
    product = lambda v: unit * hessian(unit * v)
    model = x / unit, unit * state.gradient, product
    end = minimize_quadratic(
        lifted, *model, FIRST_STIFFNESS, running, x.size <= LARGEST_DENSE, MOST_PRODUCTS
    )
    return jnp.where(jnp.isfinite(end.error), end.x, jnp.nan)
