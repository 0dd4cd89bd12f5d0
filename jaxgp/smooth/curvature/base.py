"""What a model of the curvature provides to `TwoMetric`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.module import Module, PyTree

Operator = Callable[[jax.Array], jax.Array]

# The largest ε of the ε-active set, as a share of a variable's length.
WIDEST_MARGIN = 1e-3
# Where the objective is flat, a step moves a variable by up to this many times its length.
REACH = 100.0


class Local(NamedTuple):
    """The problem near one iterate, in variables that have only bounds.

    Attributes:
        gradient: The gradient in those variables.
        below: The distance down to the lower bound.
        above: The distance up to the upper bound.
        length: The size of each variable.
        reduce: Takes a gradient in `x` to those variables.
        hessian: Builds the product with the Hessian in those variables.
        matrix: Builds that Hessian itself. What is not finite in it is zero.
        tol: The bound on the residual.
        running: Whether the result will be used.
    """

    gradient: jax.Array
    below: jax.Array
    above: jax.Array
    length: jax.Array
    reduce: Operator
    hessian: Callable[[], Operator]
    matrix: Callable[[], jax.Array]
    tol: jax.Array
    running: jax.Array

    def floored(self, diagonal: jax.Array) -> jax.Array:
        """A diagonal curvature, raised where its step would go beyond reach."""
        return jnp.maximum(diagonal, jnp.abs(self.gradient) / (REACH * self.length))

    def free(self, diagonal: jax.Array) -> jax.Array:
        """The variables outside the ε-active set.

        A variable is in that set if its gradient pushes it to a bound within ε. Its ε is its own
        diagonal Newton step, up to a margin, so ε shrinks with the residual and has no unit.
        """
        room = jnp.where(self.gradient > 0, self.below, self.above)
        margin = jnp.minimum(WIDEST_MARGIN * self.length, jnp.abs(self.gradient) / diagonal)
        return room > margin


class Curvature(Module):
    """A way to scale the gradient. It may carry `memory` from one iteration to the next."""

    def init(self, local: Local) -> PyTree:
        """The first memory."""
        raise NotImplementedError

    def direction(self, local: Local, memory: PyTree) -> tuple[jax.Array, jax.Array, PyTree]:
        """`-Dg`, the variables on which `D` is not diagonal, and the next memory."""
        raise NotImplementedError

    def learn(self, memory: PyTree, move: jax.Array, turn: jax.Array) -> tuple[PyTree, jax.Array]:
        """Take in a move and the gradient's change. Say whether the next direction can differ."""
        return memory, jnp.any(move != 0)
