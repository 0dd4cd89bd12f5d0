"""Rows whose slacks `h - Gx` must lie in convex sets, where other rows' need only be positive.

With `G = -F` and `h = g` the slack is `Fx + g`. Its multiplier `z` points into the set, so for a
cone it lies in the dual cone.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.constraints.cones.base import Cone, ConvexSet
from jaxgp.core.arrays import cut
from jaxgp.core.module import Module, static
from jaxgp.linalg.structured import Pattern


class Block(Module):
    """A stack of like sets. `shape` is that of the user's `g`.

    In second-order cones, `partners` tells the user's row that was rotated with the first of each.
    """

    member: ConvexSet
    shape: tuple[int, ...] = static()
    partners: Any = None

    @property
    def cone(self) -> Cone:
        """The member, where it is known to be a cone."""
        assert isinstance(self.member, Cone)
        return self.member

    @property
    def count(self) -> int:
        """The number of sets."""
        return self.shape[0] if len(self.shape) == 2 else 1

    @property
    def rows(self) -> int:
        """The number of rows of them all."""
        return self.count * self.member.size


class Within(Module):
    """The blocks that take up the rows from `start` on. It is false if there are none.

    A vector here has an entry for each row, of any kind. A list has an item for each block.
    """

    blocks: tuple[Block, ...] = ()
    start: int = static(default=0)

    def __bool__(self) -> bool:
        return bool(self.blocks)

    @property
    def rows(self) -> int:
        """The number of rows in the sets."""
        return sum(block.rows for block in self.blocks)

    @property
    def are_cones(self) -> bool:
        """Whether each set has a barrier."""
        return all(isinstance(block.member, Cone) for block in self.blocks)

    @property
    def has_cones(self) -> bool:
        """Whether any set has one."""
        return any(isinstance(block.member, Cone) for block in self.blocks)

    def mask(self, length: int) -> np.ndarray:
        """Which of so many rows are in the sets."""
        return (np.arange(length) >= self.start) & (np.arange(length) < self.start + self.rows)

    def parts(self, vector: jax.Array) -> list[jax.Array]:
        """The rows of each block, with a leading axis over its members."""
        ends = self.start + np.cumsum([0, *(block.rows for block in self.blocks)])
        pairs = zip(self.blocks, ends, strict=False)
        return [vector[at : at + b.rows].reshape(b.count, b.member.size) for b, at in pairs]

    def spliced(self, vector: jax.Array, parts: list[jax.Array]) -> jax.Array:
        """The vector with these parts in the rows of the sets."""
        if not self:
            return vector
        before, _, after = cut(vector, self.start, self.start + self.rows)
        return jnp.concatenate([before, *(part.ravel() for part in parts), after])

    def each(self, function: Callable[..., Any], *given: jax.Array | list[Any]) -> list[Any]:
        """`function(member, ...)` for each member, on its share of each vector or list."""
        lists = [item if isinstance(item, list) else self.parts(item) for item in given]
        results = []
        for block, *own in zip(self.blocks, *lists, strict=True):
            axes = (0 if block.member.has_own_numbers else None, *[0] * len(own))
            results.append(jax.vmap(function, axes)(block.member, *own))
        return results

    def over(self, others: jax.Array, function: Callable[..., Any], *given: Any) -> jax.Array:
        """`each` in the rows of the sets, and the entries of `others` in the rest."""
        return self.spliced(others, self.each(function, *given))

    def pooled(self, vector: jax.Array, reduce: Callable[..., jax.Array] = jnp.max) -> jax.Array:
        """The vector with one number in all the rows of each set."""
        return self.over(vector, lambda _, own: jnp.full_like(own, reduce(own)), vector)

    def mingled(self, sizes: jax.Array) -> jax.Array:
        """The size whose rounding reaches each row, when a set's violation is measured."""
        return self.over(sizes, lambda member, own: member.mingled(own), sizes)

    def tilt(self, factors: jax.Array) -> jax.Array:
        """The factors that keep each cone, with the given ones on its sides."""
        spread = lambda cone, own: jnp.power(2, cone.spread(jnp.log2(own[cone.sides])))
        return self.over(factors, spread, factors)

    def shear(self, factors: jax.Array) -> jax.Array | None:
        """The multiple of the next row that each one gains in such a tilt, if any can."""
        if not self.are_cones or not any(block.cone.shears for block in self.blocks):
            return None
        return self.over(jnp.zeros_like(factors), lambda cone, own: cone.shear(own), factors)

    def turn(self, axes: list[Any], vector: jax.Array) -> jax.Array:
        """The vector along the axes of each set."""
        return self.over(vector, lambda member, *own: member.turn(*own), axes, vector)

    def turn_back(self, axes: list[Any], vector: jax.Array) -> jax.Array:
        """The inverse of `turn`."""
        return self.over(vector, lambda member, *own: member.turn_back(*own), axes, vector)

    def turn_pattern(self, above: int) -> Pattern:
        """The pattern of `turn` on the rows after the first `above`, as `TurnedKKT` reads it."""
        at = self.start - above
        positions, extra = [np.tile(np.arange(at), (2, 1))], at + self.rows
        for block in self.blocks:
            cone, members = block.cone, np.arange(block.count)[:, None]
            own = np.array(cone.turn_pattern())[:, None]
            shifted = np.where(own < cone.size, at + cone.size * members + own, extra + members)
            positions.append(shifted.reshape(2, -1))
            at, extra = at + block.rows, extra + block.count * (not cone.has_dense_turn)
        return Pattern(*np.hstack(positions))

    def turn_entries(self, axes: list[Any], shear: jax.Array, above: int) -> jax.Array:
        """The values for that pattern."""
        found = self.each(lambda cone, *own: cone.turn_entries(*own), axes, shear)
        parts = [part.ravel() for part in found]
        return jnp.concatenate([jnp.ones(self.start - above, parts[0].dtype), *parts])

    @property
    def dense_turn_entries(self) -> int:
        """How many entries of `turn` are in full blocks."""
        return sum(b.rows * b.member.size for b in self.blocks if b.cone.has_dense_turn)

    def project(self, slacks: jax.Array) -> jax.Array:
        """The slacks, with those of each set moved into it."""
        return self.over(slacks, lambda member, own: member.project(own), slacks)

    def support(
        self, z: jax.Array, sides: jax.Array, slacks: jax.Array, *, far: bool = False
    ) -> tuple[jax.Array, jax.Array]:
        """Weights near `z`, and limits, such that the sets imply `weights'(Gx - limits) <= 0`.

        So each set gives way to a half-space that touches it, near the `slacks` unless `far`.
        """
        if not self:
            return z, sides
        found = self.each(lambda member, *own: member.support(*own, far=far), z, slacks)
        weights, points = map(list, zip(*found, strict=True))
        return self.spliced(z, weights), sides - self.spliced(jnp.zeros_like(z), points)
