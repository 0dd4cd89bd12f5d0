"""What a model of the curvature provides to `TwoMetric`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import Module, PyTree
from jaxgp.linalg.krylov.conjugate_gradients import Operator
from jaxgp.smooth.curvature.saddle import downward_direction
from jaxgp.xla import control

# The largest ε of the ε-active set, as a share of a variable's length.
WIDEST_MARGIN = 1e-3
# Where the objective is flat, a step moves a variable by up to this many times its length.
REACH = 100.0


def is_free(room: jax.Array, length: jax.Array, alone: jax.Array) -> jax.Array:
    """Whether a variable has more than ε of `room` downhill, and so is outside the ε-active set.

    Its ε is the Newton step that it would take `alone`, up to a margin. So ε shrinks with the
    residual, and has no unit.
    """
    return room > jnp.minimum(WIDEST_MARGIN * length, jnp.abs(alone))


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
        has_passed: Whether the point has just passed the check.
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
    has_passed: jax.Array

    def floored(self, diagonal: jax.Array) -> jax.Array:
        """A diagonal curvature, raised where its step would go beyond reach."""
        return jnp.maximum(diagonal, jnp.abs(self.gradient) / (REACH * self.length))

    def free(self, diagonal: jax.Array) -> jax.Array:
        """The variables outside the ε-active set."""
        room = jnp.where(self.gradient > 0, self.below, self.above)
        return is_free(room, self.length, self.gradient / diagonal)

    def held(self, diagonal: jax.Array) -> jax.Array:
        """The variables that cannot move, or that more than rounding presses against a bound."""
        least = epsilon(diagonal) ** 0.5 * self.length
        room = jnp.where(self.gradient > 0, self.below, self.above)
        is_pressed = (room <= least) & (jnp.abs(self.gradient) > diagonal * least)
        return is_pressed | (self.below + self.above <= 0)

    def off_saddle(
        self, direction: jax.Array, hessian: Operator, diagonal: jax.Array, wanted: jax.Array
    ) -> jax.Array:
        """If `wanted`, a direction of negative curvature. With none, the `direction` given."""
        search = lambda: self._downward(direction, hessian, diagonal, wanted)
        return control.only_if(wanted, search, direction)

    def _downward(
        self, direction: jax.Array, hessian: Operator, diagonal: jax.Array, wanted: jax.Array
    ) -> jax.Array:
        unit, least = jax.lax.rsqrt(diagonal), epsilon(diagonal) ** 0.5 * self.length
        downward = unit * downward_direction(
            hessian=lambda v: unit * hessian(unit * v),
            tangent=lambda held: lambda v: jnp.where(held, 0, v),
            approach=lambda d: jnp.abs(d) * (jnp.where(d < 0, self.below, self.above) <= least),
            held=self.held(diagonal),
            gradient=unit * self.gradient,
            wanted=wanted,
        )
        reach = largest(downward / self.length)
        return jnp.where(reach > 0, quotient(downward, reach), direction)


class Curvature(Module):
    """A way to scale the gradient. It may carry `memory` from one iteration to the next."""

    def init(self, local: Local) -> PyTree:
        """The first memory."""
        raise NotImplementedError

    def direction(self, local: Local, memory: PyTree) -> tuple[jax.Array, jax.Array, PyTree]:
        """`-Dg`, the variables on which `D` is not diagonal, and the next memory."""
        raise NotImplementedError

    def trials(self, memory: PyTree) -> jax.Array | int:
        """How many steps must fail to beat a point that has passed the check."""
        raise NotImplementedError

    def learn(self, memory: PyTree, move: jax.Array, turn: jax.Array) -> tuple[PyTree, jax.Array]:
        """Take in a move and the gradient's change. Say whether the next direction can differ."""
        return memory, jnp.any(move != 0)
