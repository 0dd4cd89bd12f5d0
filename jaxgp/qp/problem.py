"""A quadratic program in the one form that every QP solver reads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.constraints.rows import Rows
from jaxgp.constraints.within import Within
from jaxgp.core.arrays import cut, quotient
from jaxgp.core.limits import bounds_unless_far, is_past_far, unless_far
from jaxgp.core.module import Module, static
from jaxgp.linalg.kkt.base import KKT
from jaxgp.linalg.kkt.dense import DenseKKT
from jaxgp.linalg.matrices import Matrix, diagonal, finite, has_entries
from jaxgp.linalg.reductions import fold

VECTORS = ("q", "h", "b", "lb", "ub")


class Point(NamedTuple):
    """A point with its multipliers, signed so that `Px + q + G'·ineq + A'·eq + bounds = 0`."""

    x: jax.Array
    ineq: jax.Array
    eq: jax.Array
    bounds: jax.Array


class QP(Module):
    """Minimize `x'Px/2 + q'x` subject to `Gx <= h`, `Ax = b` and `lb <= x <= ub`.

    All arrays have one dtype and their full shape. Either all matrices are dense or none is, and
    `P` is symmetric. `G` and `A` can have no rows, and `h`, `lb` and `ub` can hold infinities.

    Attributes:
        bounded: False when it is known at trace time that every bound is infinite.
        linear: True when it is known at trace time that `P` is zero.
        elastic: Whether the last variables are the slacks of `G`, one for each row.
        kkt: How to solve linear systems in this kind of matrix.
        within: The last rows of `G`, for which `h - Gx` lies in sets instead. It counts `A` first.
    """

    P: Matrix
    q: jax.Array
    G: Matrix
    h: jax.Array
    A: Matrix
    b: jax.Array
    lb: jax.Array
    ub: jax.Array
    bounded: bool = static(default=True)
    linear: bool = static(default=False)
    elastic: bool = static(default=False)
    kkt: KKT = DenseKKT()
    within: Within = Within()

    @property
    def has_entries(self) -> bool:
        """Whether none of the matrices is known only by its products."""
        return all(map(has_entries, (self.P, self.G, self.A)))

    @property
    def is_dense(self) -> bool:
        """Whether the matrices are arrays."""
        return isinstance(self.kkt, DenseKKT)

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

    def cleaned(self) -> "QP":
        """The problem with zero for each number that no problem may hold, lest it reach others."""
        limits = {name: getattr(self, name) for name in ("h", "lb", "ub")}
        return self.replace(
            **{name: finite(getattr(self, name)) for name in "PGA"},
            **{name: jnp.nan_to_num(getattr(self, name), posinf=0, neginf=0) for name in "qb"},
            **{name: jnp.where(jnp.isnan(limit), 0, limit) for name, limit in limits.items()},
        )

    def without_far_limits(self) -> "QP":
        """The problem with infinity for each huge limit that its other data do not come near."""
        sizes = [self.b, jnp.minimum(self.h, 0), jnp.maximum(self.lb, 0), jnp.minimum(self.ub, 0)]
        if self.has_entries and not self.linear:
            sizes.append(quotient(self.q, diagonal(self.P)))
        (size,) = fold(maxima=[[jnp.abs(part) for part in jax.lax.stop_gradient(sizes)]])
        lb, ub = bounds_unless_far(self.lb, self.ub, size)
        h = jnp.where(self._is_in_sets, self.h, unless_far(self.h, size))
        return self.replace(h=h, lb=lb, ub=ub)

    def is_past_far_limit(self, x: jax.Array) -> jax.Array:
        """Whether `x` violates a limit that `without_far_limits` may have left out."""
        rows = self.G @ x, jnp.where(self._is_in_sets, jnp.inf, self.h)
        return is_past_far(rows, *[(x, self.ub), (-x, -self.lb)] * self.bounded)

    @property
    def _is_in_sets(self) -> np.ndarray:
        return np.arange(len(self.h)) >= len(self.h) - self.within.rows

    def general(self) -> Rows:
        """The constraints that are not bounds: the rows of `A`, then those of `G`."""
        return Rows.of(self.G, self.h, self.A, self.b).replace(within=self.within)

    def rows(self) -> Rows:
        """The general rows, and then the bounds, if any."""
        return self.general().with_bounds(self.lb, self.ub) if self.bounded else self.general()

    def weights(self, eq: jax.Array, ineq: jax.Array) -> jax.Array:
        """A weight for each general row: zero for an inequality, if negative or without effect."""
        weights = jnp.concatenate([eq, jnp.maximum(ineq, 0) * jnp.isfinite(self.h)])
        if not self.within:
            return weights
        return jnp.where(self.within.mask(len(weights)), jnp.concatenate([eq, ineq]), weights)

    def stack(self, point: Point) -> jax.Array:
        """One multiplier for each of the `rows`."""
        return jnp.concatenate([point.eq, point.ineq] + [point.bounds] * self.bounded)

    def unstack(self, x: jax.Array, multipliers: jax.Array) -> Point:
        """Make a point from one multiplier for each of the `rows`."""
        eq, ineq, bounds = cut(multipliers, len(self.b), len(self.b) + len(self.h))
        return Point(x, ineq, eq, bounds if self.bounded else jnp.zeros_like(x))

    def onto_bounds(self, point: Point, sides: jax.Array) -> Point:
        """The point, exactly on its upper bound where `sides > 0` and its lower where `< 0`."""
        x = jnp.where(sides < 0, self.lb, jnp.where(sides > 0, self.ub, point.x))
        return point._replace(x=x) if self.bounded else point

    def within_bounds(self, point: Point) -> Point:
        """The point with `x` clipped. An entry that is on its bound keeps its own derivative."""
        x, lb, ub = point.x, self.lb, self.ub
        clipped = jnp.where(x < lb, lb, jnp.where(x > ub, ub, x))
        return point._replace(x=clipped) if self.bounded else point
