"""A quadratic program in the one form that every QP solver reads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.module import Module, static


class Point(NamedTuple):
    """A point with its multipliers, signed so that `Px + q + G'·ineq + A'·eq + bounds = 0`."""

    x: jax.Array
    ineq: jax.Array
    eq: jax.Array
    bounds: jax.Array


class QP(Module):
    """Minimize `x'Px/2 + q'x` subject to `Gx <= h`, `Ax = b` and `lb <= x <= ub`.

    All arrays have one dtype and their full shape, and `P` is symmetric. `G` and `A` can have no
    rows, and `h`, `lb` and `ub` can hold infinities.

    Attributes:
        bounded: False when it is known at trace time that every bound is infinite.
        linear: True when it is known at trace time that `P` is zero.
    """

    P: jax.Array
    q: jax.Array
    G: jax.Array
    h: jax.Array
    A: jax.Array
    b: jax.Array
    lb: jax.Array
    ub: jax.Array
    bounded: bool = static(default=True)
    linear: bool = static(default=False)

    def objective(self, x: jax.Array) -> jax.Array:
        """The value at `x`."""
        return self.q @ x if self.linear else (self.P @ x / 2 + self.q) @ x

    def origin(self) -> Point:
        """The point with every entry and multiplier zero."""
        return Point(*map(jnp.zeros_like, (self.q, self.h, self.b, self.q)))
