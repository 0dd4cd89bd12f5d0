"""The user's set, cut into the parts of a product, each on its own stretch of the flat point."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxgp.core.module import Module, PyTree, static
from jaxgp.sets.base import LinearForm, Set, declares, set_remedy
from jaxgp.sets.box import Box
from jaxgp.sets.hoisted import OwnSet, hoisted
from jaxgp.sets.intersection import Intersection, Overlap
from jaxgp.sets.linear_functions import as_intersection
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.sets.points import Layout, ravel
from jaxgp.sets.product import Product
from jaxgp.sets.simplex import Simplex


class Block(Module):
    """One set, and the entries `start:start + layout.size` that it constrains."""

    set: Set
    start: int = static()
    layout: Layout = static()

    @property
    def name(self) -> str:
        """What the user calls the set."""
        if isinstance(self.set, Overlap):
            return Intersection.__name__
        return self.set.name if isinstance(self.set, OwnSet) else type(self.set).__name__

    @property
    def is_convex(self) -> bool:
        """Whether the set declares that it is convex."""
        return self.set.is_convex if isinstance(self.set, OwnSet) else self.set.convex

    @property
    def entries(self) -> slice:
        """Where the block lies in the flat point."""
        return slice(self.start, self.start + self.layout.size)

    def part(self, x: jax.Array) -> PyTree:
        """The block's entries of `x`, as its set expects them."""
        return self.layout.unravel(x[self.entries])

    def linear_form(self, x: jax.Array) -> LinearForm | None:
        """The linear rows and the bounds, or None for a set that has no such form."""
        if isinstance(self.set, NonlinearConstraints):
            return self.set.within_form(self.part(x))
        return self.set.linear_form(self.part(x))

    def row_count(self, x: jax.Array) -> int | None:
        """The number of rows, linear or not, or None for a set known only by its projection."""
        if not isinstance(self.set, NonlinearConstraints):
            counts = self.set.row_counts(self.part(x))
            return None if counts is None else sum(counts)
        rows = self.set
        values, form = jax.eval_shape(lambda p: (rows.values(p), rows.within_form(p)), self.part(x))
        return sum(array.size for array in (*values, form.h, form.b))


def given_form(blocks: tuple[Block, ...], x: jax.Array, *, by_rows: bool) -> LinearForm:
    """The linear rows and the bounds of all blocks, or else the bounds of boxes and simplexes."""
    if by_rows:
        stack = lambda *parts: block_diag(*parts) if parts[0].ndim == 2 else jnp.hstack(parts)
        return jax.tree.map(stack, *(block.linear_form(x) for block in blocks))

    def bounds(block: Block) -> tuple[jax.Array, jax.Array]:
        if isinstance(block.set, Box):
            lb, ub = block.set.bounds(block.part(x))
            return ravel(lb)[0], ravel(ub)[0]
        infinity = jnp.full(block.layout.size, jnp.inf, x.dtype)
        return jnp.zeros_like(infinity) if isinstance(block.set, Simplex) else -infinity, infinity

    lb, ub = map(jnp.concatenate, zip(*map(bounds, blocks), strict=True))
    return LinearForm.free(x)._replace(lb=lb, ub=ub)


def split(constraint: Any, point: PyTree) -> tuple[Block, ...]:
    """Cut the `constraint` of `minimize` into blocks whose closures are hoisted."""
    if constraint is None:
        constraint = Box()
    if isinstance(constraint, type):
        raise TypeError(f"constraint is a class. Pass an instance: {constraint.__name__}().")
    if not callable(getattr(constraint, "project", None)):
        raise TypeError(
            "constraint must be a set or have a project method, but is a "
            f"{type(constraint).__name__}. {set_remedy(constraint)}"
        )
    is_product = isinstance(constraint, Product) and declares(constraint, "self_contained")
    parts = constraint.parts(point) if is_product else [(constraint, point)]
    blocks, start = [], 0
    for own, part in parts:
        if size := Layout.of(part).size:
            own = as_intersection(own, part)
            merges = isinstance(own, Intersection) and declares(own, "self_contained")
            one = own.merged(part) if merges else hoisted(own, part)
            blocks.append(Block(one, start, Layout.of(part)))
            start += size
    return tuple(blocks)
