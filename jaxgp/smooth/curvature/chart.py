"""The variables in which boxes and simplexes have only bounds."""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import entry, with_part
from jaxgp.core.module import PyTree
from jaxgp.sets.box import clip
from jaxgp.sets.simplex import Simplex
from jaxgp.smooth.curvature.base import Local
from jaxgp.smooth.curvature.hessian import lagrangian_hessian
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem
from jaxgp.xla.searches import arg_largest


class Chart:
    """Variables that have only bounds: all of `x` but the largest coordinate of each simplex."""

    def __init__(self, problem: Problem, x: jax.Array) -> None:
        self.problem, self.x = problem, x
        self.simplexes = [block for block in problem.blocks if isinstance(block.set, Simplex)]
        self.pivots = [arg_largest(x[block.entries])[0] for block in self.simplexes]

    def local(self, state: State) -> Local:
        """The problem at the iterate. A pivot appears as a variable with no room to move."""
        problem, x = self.problem, state.x

        def hessian() -> PyTree:
            product = jax.linearize(problem.gradient, x)[1]
            return lambda v: self.reduce(product(problem.varying(self.expand(v))))

        def matrix() -> jax.Array:
            full = lagrangian_hessian(problem.with_bounds_only(), x, jnp.array(True), x[:0])
            return (
                jax.vmap(self.reduce)(jax.vmap(self.reduce, out_axes=1)(full))
                if self.pivots
                else full
            )

        flags = problem.tol, state.running, state.has_passed
        return Local(*self._vectors(state.gradient), self.reduce, hessian, matrix, *flags)

    def _vectors(self, gradient: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        problem, x = self.problem, self.x
        length = problem.sizes(x)
        totals = self._each(x, lambda part, pivot: jnp.full_like(part, part.sum()))
        length = jnp.where(problem.entries_of(Simplex), totals, length) if self.pivots else length
        no_room = lambda part, pivot: _put(part, pivot, 0)
        below, above = (self._each(side, no_room) for side in (x - problem.lb, problem.ub - x))
        return self.reduce(gradient), below, above, length

    def reduce(self, gradient: jax.Array) -> jax.Array:
        """The gradient in these variables."""
        return self._each(gradient, lambda part, pivot: part - entry(part, pivot))

    def expand(self, move: jax.Array) -> jax.Array:
        """The move of `x`, in which each pivot makes up for the others."""
        balance = lambda part, pivot: _put(part, pivot, -_put(part, pivot, 0).sum())
        return self._each(move, balance)

    def moved(self, step: jax.Array) -> jax.Array:
        """`x + step`, clipped. Where a pivot cannot make up for the others, those shrink."""
        y = clip(self.x + step, self.problem.lb, self.problem.ub)
        for block, pivot in zip(self.simplexes, self.pivots, strict=True):
            # The moves are summed, not the entries, whose rounding would all land on the pivot.
            old, new = self.x[block.entries], y[block.entries]
            moves = jnp.maximum(step[block.entries], -old)
            gained, spare = _put(moves, pivot, 0).sum(), entry(old, pivot)
            new = jnp.where(gained > spare, new * (old.sum() / (old.sum() + gained - spare)), new)
            y = with_part(y, block.entries, _put(new, pivot, jnp.maximum(spare - gained, 0)))
        return y

    def _each(self, vector: jax.Array, change: PyTree) -> jax.Array:
        for block, pivot in zip(self.simplexes, self.pivots, strict=True):
            vector = with_part(vector, block.entries, change(vector[block.entries], pivot))
        return vector


def _put(vector: jax.Array, index: jax.Array, value: jax.typing.ArrayLike) -> jax.Array:
    return jnp.where(jnp.arange(vector.size) == index, value, vector)
