"""Manifold suboptimization."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import PyTree
from jaxgp.linalg.dense import cholesky, cholesky_solve
from jaxgp.smooth.curvature.hessian import lagrangian_hessian
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.working_rows import WorkingRows
from jaxgp.smooth.solvers.sqp.convexify import convexify
from jaxgp.smooth.solvers.sqp.metric import (
    bfgs_update,
    first_estimate,
    hoist_metric,
    require_metric,
)
from jaxgp.smooth.solvers.working_set.base import WorkingSetSolver


class Manifold(WorkingSetSolver):
    """Manifold suboptimization (Bertsekas, Nonlinear Programming): the scaled form of `Rosen`.

    The direction minimizes `g'd + d'Hd/2` subject to `Md = 0`. The working set, the release rule
    and the exact line search are Rosen's. On a quadratic, one step reaches a face's minimum.

    Attributes:
        metric: As for `ScaledProjection`: `"hessian"`, `"bfgs"`, a matrix or a function of `x`.

    Examples:
        >>> loss = lambda x: x[0] ** 2 + 2 * x[1] ** 2 + 2 * x[2] ** 2
        >>> solution = jaxgp.minimize(loss, jnp.ones(3), jaxgp.Simplex(), solver=jaxgp.Manifold())
        >>> print(solution.x.round(6), solution.steps)
        [0.5  0.25 0.25] 1
    """

    metric: str | Callable[[PyTree], ArrayLike] | ArrayLike = "hessian"

    def __post_init__(self) -> None:
        require_metric("Manifold", self.metric)

    def hoisted(self, x0: PyTree) -> Self:
        """The solver, with the numbers of the user's metric as leaves."""
        return self.replace(metric=hoist_metric("Manifold", self.metric, x0))

    def model(self, problem: Problem, state: State, before: State | None) -> jax.Array:
        """The matrix `H`, which need not be definite."""
        if callable(self.metric):
            return jnp.asarray(self.metric(state.x))
        if self.metric != "bfgs":
            return lagrangian_hessian(problem, state.x, jnp.array(True), state.multipliers)
        if before is None:
            return first_estimate(state.gradient, problem.sizes(state.x))
        change = state.stationarity(problem) - state.at(before.sample).stationarity(problem)
        return bfgs_update(before.own.model, state.x - before.x, change)

    def direction(self, problem: Problem, state: State, face: WorkingRows, model: Any) -> jax.Array:
        """`-(ZHZ)⁺g`, with `Z` the projection onto the face and `ZHZ` made definite on it."""
        Z, tangent = face.projection, face.tangent(state.gradient)
        reduced, identity = Z @ model @ Z, jnp.eye(len(Z), dtype=Z.dtype)
        # With no curvature the step stays finite, and the line search sets its length.
        least = epsilon(Z) ** 0.5 * largest(tangent) / largest(problem.sizes(state.x))
        least = jnp.maximum(least, jnp.finfo(Z.dtype).tiny ** 0.5)
        whole = reduced + largest(reduced) * (identity - Z) + least * identity
        nothing = jnp.zeros(len(Z), bool)
        definite, _ = convexify(whole, whole[:0], nothing[:0], nothing, jnp.ones_like(tangent))
        return -face.tangent(cholesky_solve(cholesky(definite), tangent))
