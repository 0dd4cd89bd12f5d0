"""Conjugate gradients (Hestenes and Stiefel, 1952), which stop where the operator curves down."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon
from jaxgp.xla import control

Operator = Callable[[jax.Array], jax.Array]

# The caller's own test costs about as much as an iteration.
ITERATIONS_BETWEEN_LOOKS = 8


class Iteration(NamedTuple):
    """The iterate, its residual with that one's squared length, and the next direction.

    If the operator did not curve up along `search`, then `curvature` is that along it, or else one.
    """

    x: jax.Array
    residual: jax.Array
    square: jax.Array
    search: jax.Array
    curvature: jax.Array
    steps: jax.Array
    running: jax.Array

    @property
    def is_curved(self) -> jax.Array:
        """Whether the operator curved up along every direction."""
        return self.curvature == 1


def conjugate_gradients(
    product: Operator,
    right: jax.Array,
    forcing: ArrayLike,
    most_steps: int,
    running: jax.Array,
    is_enough: Callable[[Iteration], jax.Array] | None = None,
) -> Iteration:
    """Solve `product(x) = right`, until the residual has shrunk by `forcing` or `is_enough`."""
    square = right @ right

    def iterate(now: Iteration) -> Iteration:
        image = product(now.search)
        curvature = now.search @ image
        is_curved = curvature > epsilon(square) * now.square
        size = jnp.where(is_curved, now.square / curvature, 0)
        residual = now.residual - size * image
        new = residual @ residual
        return Iteration(
            x=now.x + size * now.search,
            residual=residual,
            square=new,
            search=jnp.where(is_curved, residual + new / now.square * now.search, now.search),
            curvature=jnp.where(is_curved, 1, jnp.fmin(curvature, 0)),
            steps=now.steps + 1,
            running=is_curved & (new > forcing**2 * square) & (now.steps < most_steps),
        )

    def iterate_then_look(now: Iteration) -> Iteration:
        assert is_enough is not None
        end = now.steps + ITERATIONS_BETWEEN_LOOKS
        now = control.while_loop(lambda now: now.running & (now.steps < end), iterate, now)
        return now._replace(running=now.running & ~is_enough(now))

    one, runs = jnp.ones_like(square), running & (square > 0)
    start = Iteration(jnp.zeros_like(right), right, square, right, one, jnp.int32(0), runs)
    body = iterate if is_enough is None else iterate_then_look
    return control.while_loop(lambda now: now.running, body, start)
