"""A quadratic program in the one form that every QP solver reads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import cut
from jaxgp.core.module import Module, static

VECTORS = ("q", "h", "b", "lb", "ub")


class Point(NamedTuple):
    """A point with its multipliers, signed so that `Px + q + G'·ineq + A'·eq + bounds = 0`."""

    x: jax.Array
    ineq: jax.Array
    eq: jax.Array
    bounds: jax.Array


class General(NamedTuple):
    """The constraints that are not bounds, as one block: the rows of `A`, then those of `G`."""

    matrix: jax.Array
    side: jax.Array
    is_equality: np.ndarray

    def weights(self, eq: jax.Array, ineq: jax.Array) -> jax.Array:
        """One weight for each row. That of an inequality is zero if negative or without effect."""
        weights = jnp.concatenate([eq, ineq])
        kept = jnp.maximum(weights, 0) * jnp.isfinite(self.side)
        return jnp.where(self.is_equality, weights, kept)

    def excess(self, difference: jax.Array) -> jax.Array:
        """How much of each row's difference from its side is a violation."""
        return jnp.where(self.is_equality, jnp.abs(difference), jnp.maximum(difference, 0))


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

    def matrices(self) -> "QP":
        """The problem with its vectors zeroed: the part that a batch often shares."""
        blank = lambda name: jnp.zeros(getattr(self, name).shape, self.q.dtype)
        return self.replace(**{name: blank(name) for name in VECTORS})

    def general(self) -> General:
        """The rows of `A` and `G` with their sides."""
        side = jnp.concatenate([self.b, self.h])
        return General(jnp.concatenate([self.A, self.G]), side, np.arange(len(side)) < len(self.b))

    def rows(self) -> jax.Array:
        """Every constraint as a row: those of `A`, of `G`, and then the bounds, if any."""
        identity = [jnp.eye(len(self.q), dtype=self.q.dtype)] if self.bounded else []
        return jnp.concatenate([self.A, self.G, *identity])

    def stack(self, eq: jax.Array, ineq: jax.Array, bounds: jax.Array) -> jax.Array:
        """Join one entry for each of the `rows`."""
        return jnp.concatenate([eq, ineq, bounds] if self.bounded else [eq, ineq])

    def limits(self) -> tuple[jax.Array, jax.Array]:
        """The least and the greatest value that each of the `rows` may take."""
        open_below = jnp.full_like(self.h, -jnp.inf)
        return self.stack(self.b, open_below, self.lb), self.stack(self.b, self.h, self.ub)

    def unstack(self, x: jax.Array, multipliers: jax.Array) -> Point:
        """Make a point from one multiplier for each of the `rows`."""
        eq, ineq, bounds = cut(multipliers, len(self.b), len(self.b) + len(self.h))
        return Point(x, ineq, eq, bounds if self.bounded else jnp.zeros_like(x))
