"""The moves that keep a point on its face."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import epsilon, largest
from jaxgp.linalg.dense import cholesky, cholesky_solve
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.smooth.face import Face
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.working_rows import WorkingRows
from jaxgp.xla import control

# Each pass squares the distance of a nearly idempotent matrix from a projector.
PURIFYING_PASSES = 3
# With this many probes, a dimension `d` is known to about `√d/3`, and so is its complement.
TRACE_PROBES = 16


def free_entries(problem: Problem, x: jax.Array, face: Face) -> jax.Array:
    """The entries that no bound or kink holds, where `prox` takes each entry alone."""
    if problem.is_box:
        # A bound with no force on it holds nothing, as under a parameter that has no effect.
        return (face.normal == 0) & (problem.lb < problem.ub)
    return _slope_of_prox(problem, x, face, 1.0)(jnp.ones_like(x)) > 0


def tangent_projector(problem: Problem, x: jax.Array, face: Face, units: jax.Array) -> jax.Array:
    """The orthogonal projector onto the face, for variables in pooled `units`."""
    if problem.by_rows:
        is_free = free_entries(problem, x, face)
        rows = jnp.where(is_free, jnp.vstack(problem.jacobians(x)) * units, 0)
        projector = WorkingRows.of(rows, face.rows).projection * is_free
    else:
        y = x - face.step * face.aligned(problem.gradient(x))
        projector = _onto_range(jax.jacfwd(problem.prox)(y, face.step))
    is_held = largest(projector, axis=1) < epsilon(x) ** 0.5
    return jnp.where(is_held[:, None], 0, projector)


def dimension(problem: Problem, x: jax.Array, face: Face, counts: jax.Array) -> jax.Array:
    """That of the face, in the entries that `counts` flags, and with no matrix.

    Rows are taken to be independent. Where `prox` mixes entries, it is Hutchinson's estimate (1989)
    of the projector's trace.
    """
    if problem.is_separable:
        free = jnp.sum(free_entries(problem, x, face) & counts, dtype=x.dtype)
        return jnp.maximum(free - face.rows.sum(dtype=x.dtype), 0)
    # Over so short a step, the face's curvature hardly shrinks a move along it.
    project = _slope_of_prox(problem, x, face, epsilon(x) ** (1 / 3))

    def add_probe(seed: jax.Array, total: jax.Array) -> jax.Array:
        signs = jnp.where(counts, jnp.sign(pattern(x, seed)), 0)
        return total + signs @ project(signs) / TRACE_PROBES

    return jnp.round(control.repeat(TRACE_PROBES, add_probe, jnp.zeros((), x.dtype)))


def _slope_of_prox(
    problem: Problem, x: jax.Array, face: Face, share: float
) -> Callable[[jax.Array], jax.Array]:
    (problem, x), step = lax.stop_gradient((problem, x)), share * face.step
    slope = problem.linearize(lambda y: problem.prox(y, step), x + step * face.normal)[1]
    return lambda move: slope(problem.varying(move))


def _onto_range(slope: jax.Array) -> jax.Array:
    """The projector onto the range of a proximal map's derivative, which curvature shrinks.

    `D(D + τI)⁻¹` takes each eigenvalue close to zero or one, and McWeeny's passes (1960) finish.
    """
    slope = (slope + slope.T) / 2
    shifted = slope + epsilon(slope) ** 0.5 * jnp.eye(len(slope), dtype=slope.dtype)
    factor = cholesky(lax.stop_gradient(shifted))
    solve = lambda _, right: cholesky_solve(factor, right)
    projector = lax.custom_linear_solve(lambda X: shifted @ X, slope, solve, symmetric=True)
    for _ in range(PURIFYING_PASSES):
        square = projector @ projector
        projector = 3 * square - 2 * square @ projector
    return projector
