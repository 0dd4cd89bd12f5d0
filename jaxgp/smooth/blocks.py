"""The user's set, cut into the parts of a product, each on its own stretch of the flat point."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import cut
from jaxgp.core.module import Module, PyTree, static
from jaxgp.core.sealed import seal, unseal
from jaxgp.core.size import MAX_ORDER
from jaxgp.sets.base import LinearForm, Set, declares, set_remedy
from jaxgp.sets.box import Box
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.sets.points import outline, ravel
from jaxgp.sets.product import Product
from jaxgp.tracing.closures import Traced, hoist, hoist_differentiable


class Layout(NamedTuple):
    """How a flat vector becomes a pytree."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, point: PyTree) -> "Layout":
        """The layout of `point`."""
        leaves, structure = jax.tree.flatten(seal(point))
        return cls(structure, tuple(map(jnp.shape, leaves)))

    @property
    def size(self) -> int:
        """The number of entries."""
        return sum(map(math.prod, self.shapes))

    def unravel(self, flat: jax.Array) -> PyTree:
        """The pytree whose entries are the last axis of `flat`."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pairs = zip(cut(flat, *ends[:-1]), self.shapes, strict=True)
        return self.structure.unflatten([a.reshape(flat.shape[:-1] + shape) for a, shape in pairs])


class OwnSet(Set):
    """A user's set, with its `project` and any `linear_form` traced on the flat point."""

    projection: Traced
    form: Traced | None
    name: str
    is_convex: bool = static()

    def project(self, y: PyTree) -> PyTree:
        """The user's projection."""
        return self.projection(ravel(y)[0])

    def linear_form(self, x: PyTree) -> LinearForm | None:
        """The user's rows and bounds."""
        return None if self.form is None else self.form(ravel(x)[0])


class OnPoint(Module):
    """A traced function of the flat point, as a function of the pytree."""

    function: Traced

    def __call__(self, x: PyTree) -> PyTree:
        return self.function(ravel(x)[0])


class Block(Module):
    """One set, and the entries `start:start + layout.size` that it constrains."""

    set: Set
    start: int = static()
    layout: Layout = static()

    @property
    def name(self) -> str:
        """What the user calls the set."""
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
            blocks.append(Block(_hoisted(own, part), start, Layout.of(part)))
            start += size
    return tuple(blocks)


def _hoisted(constraint: Any, point: PyTree) -> Set:
    flat, layout = ravel(point)[0], Layout.of(point)
    on_flat = lambda function: lambda x: function(unseal(layout.unravel(x)))
    if isinstance(constraint, NonlinearConstraints):
        rows = {name: getattr(constraint, name) for name in ("ineq", "eq")}
        on_point = lambda function: OnPoint(hoist_differentiable(on_flat(function), flat))
        return constraint.replace(**{k: on_point(v) for k, v in rows.items() if v is not None})
    if declares(constraint, "self_contained"):
        return constraint

    def project(y: PyTree) -> PyTree:
        nearest = constraint.project(y)
        if Layout.of(nearest) != layout:
            raise ValueError(
                f"constraint.project returned {outline(nearest)} for the point {outline(point)}. "
                "Return a point with the structure and shapes of the one given."
            )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, flat.dtype), seal(nearest))

    def linear_form(x: PyTree) -> LinearForm | None:
        form = constraint.linear_form(x)
        if not isinstance(form, LinearForm | None):
            raise TypeError(
                f"constraint.linear_form returned a {type(form).__name__}. "
                "Return jaxgp.Polyhedron(G, h, A, b, lb, ub).linear_form(x), or None."
            )
        return jax.tree.map(lambda block: jnp.asarray(block, flat.dtype), form)

    # No solver could use the rows of a point past the dense limit.
    has_form = declares(constraint, "linear_form") and flat.size <= MAX_ORDER
    form = hoist(on_flat(linear_form), flat) if has_form else None
    is_convex = declares(constraint, "convex") or bool(form and form.program.outputs.num_leaves)
    return OwnSet(hoist(on_flat(project), flat), form, type(constraint).__name__, is_convex)
