"""A sparse Jacobian: its pattern, found at the door, and `J'J` by a sparse factorization."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon
from jaxgp.linalg import matrices
from jaxgp.linalg.kkt import sparse as sparse_kkt
from jaxgp.linalg.sparse.coloring import Coloring
from jaxgp.linalg.sparse.matrix import sparse_matrix
from jaxgp.linalg.structured import Sparse
from jaxgp.sets.points import Layout, ravel
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.solve import Request
from jaxgp.smooth.sparsity import by_structure
from jaxgp.tracing.sparsity import dependence

# Up to this many variables, a dense factorization is faster than finding out.
LARGEST_DENSE = 200
# A Jacobian is sparse if the products that give it are at most this share of its columns.
SPARSE_SHARE = 0.1
# With this power of epsilon on its unit diagonal, `J'J` can be inverted whatever its rank.
RIDGE_POWER = 0.7


def with_pattern(request: Request) -> Request:
    """The request, with the pattern of its Jacobian if that is large and sparse."""
    size = Layout.of(request.x0).size
    if size <= LARGEST_DENSE or request.objective.function.program.reverse_only:
        return request
    pattern = _pattern((request.objective.function, request.x0))
    return request._replace(objective=request.objective.replace(pattern=pattern))


@by_structure
def _pattern(rebuild: Callable, kinds: list) -> Coloring | None:
    x = jax.eval_shape(lambda leaves: ravel(rebuild(leaves)[1])[0], kinds)
    table = dependence(lambda x, leaves: rebuild(leaves)[0](x)[0], x, kinds)
    if table is None or not 0 < table.nnz <= SPARSE_SHARE * x.size * table.shape[0]:
        return None
    pattern = Coloring.of(table)
    is_sparse = pattern.products <= SPARSE_SHARE * x.size
    return pattern if is_sparse and _kkt_for(pattern) else None


def _kkt_for(pattern: Coloring) -> Any:
    size, none = pattern.shape[1], (np.zeros(0), np.zeros(0, int), np.zeros(0, int))
    jacobian = pattern.holding(np.zeros(len(pattern.places)))
    return sparse_kkt.analyzed(
        Sparse(*none, (size, size)), jacobian, Sparse(*none, (0, size)), rows_first=True
    )


def linear_reach(problem: Problem, x: jax.Array) -> jax.Array:
    """How far each variable moves before its column of `J` changes by its own size."""
    objective, x = problem.objective, problem.varying(x)
    slope = lambda seed, at=x: jax.jvp(objective.residuals, (at,), (seed,))[1]
    bend = lambda seed: jax.jvp(lambda at: slope(seed, at), (x,), (seed,))[1]
    # Columns of one color share no row, so a product shows each one's own second derivative.
    entries = lambda along: objective.pattern.entries(along, lambda _: 0 * x, x)
    norms = lambda along: matrices.largest(sparse_matrix("G", entries(along)), 0)
    return jnp.nan_to_num(norms(slope) / norms(bend))


class Factorable:
    """`J'J` at one point, as the KKT system with the damping and `-I` on its diagonals."""

    def __init__(self, problem: Problem, x: jax.Array, least_share: jax.Array | float) -> None:
        objective, x = problem.objective, problem.varying(x)
        self.residuals, forward = jax.linearize(objective.residuals, x)
        backward = lambda change: jax.linear_transpose(forward, x)(change)[0]
        self.weights = objective.weights(self.residuals, least_share)
        jacobian = sparse_matrix("G", objective.pattern.entries(forward, backward, x))
        self.jacobian, self.kkt = (
            matrices.scaled(jacobian, self.weights, 1),
            _kkt_for(objective.pattern),
        )
        squares = matrices.entrywise(self.jacobian, lambda entry, *_: entry**2)
        self.diagonal = jnp.ones_like(self.residuals) @ squares

    def pull_back(self, change: jax.Array) -> jax.Array:
        """`J'` times a change of the residuals."""
        return (self.weights * change) @ self.jacobian

    def times(self, vector: jax.Array) -> jax.Array:
        """`J'J·vector`."""
        return (self.jacobian @ vector) @ self.jacobian

    def solve(
        self, right: jax.Array, damping: jax.Array, free: jax.Array, _: jax.Array
    ) -> jax.Array:
        """`(J'J + diag(damping))⁻¹·right` on the free variables."""
        unit, ones = (
            jnp.where(free, jax.lax.rsqrt(self.diagonal + damping), 0),
            jnp.ones_like(self.residuals),
        )
        scaled, primal = (
            matrices.scaled(self.jacobian, 1, unit),
            jnp.where(free, damping * unit**2, 1),
        )
        factored = self.kkt.factor(None, scaled, primal, ones, balance=ones[0], equalities=0)
        return unit * factored.solve(unit * right, 0 * ones)[0]

    def spreads(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The diagonal of `(J'J)⁻¹` on the free variables, and the rank.

        An entry that follows the ridge is not determined by the data, and is infinite.
        """
        is_used = free & (self.diagonal > 0)
        unit, ridge = (
            jnp.where(is_used, jax.lax.rsqrt(self.diagonal), 0),
            epsilon(self.diagonal) ** RIDGE_POWER,
        )
        scaled = matrices.scaled(self.jacobian, 1, unit)
        invert = lambda ridge: self.kkt.inverse_diagonal(
            scaled, ridge + ~is_used, 1 + 0 * self.residuals
        )
        first, second = jax.lax.map(invert, jnp.array([ridge, 2 * ridge], unit.dtype))
        is_unknown = free & ((first > 1.1 * second) | ~is_used)
        rank = jnp.sum(jnp.where(is_used, 1 - 2 * ridge * (first - second), 0))
        return jnp.where(is_unknown, jnp.inf, unit**2 * (2 * first - second)), jnp.round(rank)
