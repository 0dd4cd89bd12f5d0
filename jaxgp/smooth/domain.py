"""The sets and penalties of a flat problem, with the proximal map that they have together."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon, largest, quotient, with_part
from jaxgp.core.module import Module, static
from jaxgp.penalties.flat import Part
from jaxgp.sets.base import LinearForm, with_derivative_of
from jaxgp.sets.box import Box, clip
from jaxgp.sets.intersection import UNSPLITTABLE, Overlap
from jaxgp.sets.joint import joint_prox
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.sets.points import ravel
from jaxgp.sets.polyhedron import Polyhedron
from jaxgp.sets.terms import Terms
from jaxgp.sets.transport import Transport
from jaxgp.smooth.blocks import Block
from jaxgp.xla import control

# Splitting leaves an entry up to this many epsilons of the largest one away from its kink.
SNAP_ROUNDING = 32


class Domain(Module):
    """All of a `Problem` but its smooth functions.

    Attributes:
        blocks: The user's sets, each with its entries of `x`.
        penalty: The penalties, each with its entries of `x`.
        x0: The user's start. It gives the size and the dtype.
        typical: The size of each variable, as measured at the start.
        linear: The bounds and, after `with_rows`, the linear rows. `h` can hold infinity.
        by_rows: Whether this is the view of `with_rows`.
    """

    blocks: tuple[Block, ...]
    penalty: tuple[Part, ...]
    x0: jax.Array
    typical: jax.Array
    linear: LinearForm
    by_rows: bool = static()

    def penalty_at(self, x: jax.Array) -> jax.Array:
        """The penalty alone."""
        values = (part.value(self.varying(x)[part.entries]) for part in self.penalty)
        return sum(values, jnp.zeros((), x.dtype))

    def varying(self, x: jax.Array) -> jax.Array:
        """`x`, typed like `x0`. Under `shard_map`, a gradient would else be summed over devices."""
        return control.vary_like(x, self.x0)

    def project(self, y: jax.Array) -> jax.Array:
        """The nearest point of the set or, after `with_rows`, of the bounds."""
        if self.by_rows or self.made_of(Box):
            return clip(y, self.lb, self.ub)
        if self.is_split:
            return self.snap(joint_prox(self.terms(), y, jnp.ones_like(y)).x)
        return ravel([block.set.project(block.part(self.varying(y))) for block in self.blocks])[0]

    def prox(self, y: jax.Array, step: ArrayLike) -> jax.Array:
        """Minimize the penalty plus `Σ (x - y)²/(2·step)` over the set. `step` must be pooled."""
        return self.prox_with_error(y, step)[0]

    def prox_with_error(self, y: jax.Array, step: ArrayLike) -> tuple[jax.Array, jax.Array | None]:
        """`prox` and, if it comes from an iteration, the error that is left in each entry."""
        if not self.is_composite:
            return self.project(y), None
        y, step = self.varying(y), self.varying(jnp.full(y.shape, step, y.dtype))
        if self.is_split:
            joint = joint_prox(self.terms(self.penalty), y, step)
            return self.snap(joint.x), joint.error
        shrunk = self._each_part(y, lambda part, own: part.prox(own, step[part.entries]))
        return self.project(shrunk), None

    def terms(self, penalty: tuple[Part, ...] = ()) -> Terms:
        """The set and some penalties, as splitting reads them."""
        each = [
            b.set.terms if isinstance(b.set, Overlap) else Terms.of(b.set, b.part(self.x0))
            for b in self.blocks
        ]
        terms = Terms.side_by_side(each)
        return terms.replace(parts=(*penalty, *terms.parts))

    def snap(self, x: jax.Array) -> jax.Array:
        """Undo the rounding by which splitting misses a kink of the penalty."""
        if not self.penalty:
            return x
        fixed, form = jax.lax.stop_gradient((x, self.terms().form))
        reach = SNAP_ROUNDING * epsilon(x) * largest(fixed)
        snapped = self._each_part(fixed, lambda part, own: part.snap(own, reach))
        return with_derivative_of(x, clip(snapped, form.lb, form.ub))

    def steepness(self, x: jax.Array, sizes: jax.Array) -> jax.Array:
        """About how fast the penalty changes with one entry, over moves of these sizes."""
        move, here = jnp.where(jnp.arange(x.size) % 2 == 0, sizes, -sizes), self.penalty_at(x)
        changes = jnp.abs(jax.vmap(self.penalty_at)(jnp.stack([x + move, x - move])) - here)
        # A huge weight on an entry that it holds at zero must not count.
        return jnp.fmin(changes.mean() / sizes.sum(), quotient(jnp.abs(here), jnp.abs(x).sum()))

    def _each_part(self, x: jax.Array, change: Callable[[Part, jax.Array], jax.Array]) -> jax.Array:
        for part in self.penalty:
            x = with_part(x, part.entries, change(part, x[part.entries]))
        return x

    def displacement(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """`x - project(x - step)`. On a box, a step far smaller than `x` is not rounded away."""
        return clip(step, x - self.ub, x - self.lb) if self.is_box else x - self.project(x - step)

    def sizes(self, x: jax.Array) -> jax.Array:
        """How far each variable may plausibly move."""
        return jnp.maximum(jnp.abs(x), self.typical)

    def pool(self, values: jax.Array) -> jax.Array:
        """Give all entries that `prox` mixes the largest of their values."""
        if self.is_separable:
            return values
        joins_last = np.zeros(self.size, bool)
        mixing: list[Block | Part] = [b for b in self.blocks if not isinstance(b.set, Box)]
        for one in mixing + [part for part in self.penalty if not part.is_separable]:
            joins_last[one.start + 1 : one.entries.stop] = True
        if self.is_split or joins_last[1:].all():
            return jnp.broadcast_to(values.max(), values.shape)
        groups = np.cumsum(~joins_last) - 1
        return jax.ops.segment_max(values, groups, self.size)[groups]

    def entries_of(self, kind: type | tuple[type, ...]) -> np.ndarray:
        """Which entries of `x` belong to a set of this type."""
        flags = [isinstance(block.set, kind) for block in self.blocks]
        return np.repeat(flags, [block.layout.size for block in self.blocks])

    def made_of(self, *kinds: type) -> bool:
        """Whether each block's set has one of these types."""
        return all(isinstance(block.set, kinds) for block in self.blocks)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.x0.size

    @property
    def lb(self) -> jax.Array:
        """The lower bounds. Before `with_rows`, those of boxes and simplexes only."""
        return self.linear.lb

    @property
    def ub(self) -> jax.Array:
        """The upper bounds. Before `with_rows`, those of boxes only."""
        return self.linear.ub

    @property
    def is_box(self) -> bool:
        """Whether `prox` only clips."""
        return self.is_separable and not self.penalty

    @property
    def is_separable(self) -> bool:
        """Whether `prox` takes each entry alone."""
        is_clip = self.by_rows or self.made_of(Box)
        return is_clip and all(part.is_separable for part in self.penalty)

    @property
    def can_split(self) -> bool:
        """Whether no block is known to be unfit for splitting."""
        return not any(isinstance(block.set, UNSPLITTABLE) for block in self.blocks)

    @property
    def is_composite(self) -> bool:
        """Whether `prox` is more than the projection of each block."""
        return bool(self.penalty) or self.is_split

    @property
    def is_split(self) -> bool:
        """Whether `prox` comes from splitting, since it has no closed form."""
        # With a penalty, the rows of a set whose projection is a solve are cheaper than that.
        kinds = (Overlap, Polyhedron, Transport) if self.penalty else Overlap
        is_costly = any(isinstance(block.set, kinds) for block in self.blocks)
        return self.can_split and (is_costly or self.has_overlap)

    @property
    def has_overlap(self) -> bool:
        """Whether a penalty and a set share entries, so that one map cannot follow the other."""

        def clash(part: Part, block: Block) -> bool:
            if isinstance(box := block.set, Box) and (
                part.is_separable or box.lb is box.ub is None
            ):
                return False
            return part.start < block.entries.stop and block.start < part.entries.stop

        return any(clash(part, block) for part in self.penalty for block in self.blocks)

    @property
    def is_nonlinear(self) -> bool:
        """Whether any block is `Nonlinear`."""
        return any(isinstance(block.set, NonlinearConstraints) for block in self.blocks)

    @property
    def row_count(self) -> int | None:
        """The number of rows that `with_rows` gives, or None if the set has no such form."""
        counts = [block.row_count(self.x0) for block in self.blocks]
        return None if None in counts else sum(filter(None, counts))
