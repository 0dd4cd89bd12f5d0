"""A sum of convex terms that share variables, each simple when taken alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.linalg import block_diag

from jaxgp.core.arrays import cut, quotient
from jaxgp.core.module import Module, PyTree, static
from jaxgp.sets.base import LinearForm, Set, unit_of
from jaxgp.sets.box import clip
from jaxgp.sets.points import Layout, ravel

# A linear set joins the rows if they have at most this many entries. Past that, it is projected on.
MOST_ROW_ENTRIES = 2**22


class Member(Module):
    """A set on the entries `start:start + layout.size`. Its proximal map is the projection."""

    set: Set
    start: int = static()
    layout: Layout = static()

    @property
    def entries(self) -> slice:
        """Where the set lies in the flat point."""
        return slice(self.start, self.start + self.layout.size)

    def prox(self, y: jax.Array, step: jax.Array) -> jax.Array:
        """Project the set's own entries."""
        return ravel(self.set.project(self.layout.unravel(y)))[0]


class Terms(Module):
    """Rows and bounds on a flat point, and `parts`: sets or penalties with `entries` and `prox`."""

    parts: tuple[Any, ...]
    form: LinearForm

    @staticmethod
    def of(constraint: Set, point: PyTree) -> "Terms":
        """One set whose closures are hoisted: as rows and bounds if it has them."""
        flat, counts = ravel(point)[0], constraint.row_counts(point)
        if counts is not None and sum(counts) * flat.size <= MOST_ROW_ENTRIES:
            form: Any = constraint.linear_form(point)
            return Terms((), form)
        return Terms((Member(constraint, 0, Layout.of(point)),), LinearForm.free(flat))

    @staticmethod
    def together(each: list["Terms"]) -> "Terms":
        """The sum of terms on the same entries."""
        G, h, A, b, lb, ub = zip(*(one.form for one in each), strict=True)
        # Where two bounds tie, `max` would halve the derivative of each.
        tightest = lambda bounds, pick: jnp.take_along_axis(bounds, pick(bounds, 0)[None], 0)[0]
        bounds = tightest(jnp.stack(lb), jnp.argmax), tightest(jnp.stack(ub), jnp.argmin)
        form = LinearForm._make([*map(jnp.concatenate, (G, h, A, b)), *bounds])
        return Terms(tuple(part for one in each for part in one.parts), form)

    @staticmethod
    def side_by_side(each: list["Terms"]) -> "Terms":
        """The sum of terms on consecutive stretches of the point."""
        starts = np.cumsum([0] + [one.form.lb.size for one in each[:-1]]).tolist()
        pairs = zip(each, starts, strict=True)
        parts = [part.replace(start=part.start + at) for one, at in pairs for part in one.parts]
        stack = lambda *blocks: block_diag(*blocks) if blocks[0].ndim == 2 else jnp.hstack(blocks)
        return Terms(tuple(parts), jax.tree.map(stack, *(one.form for one in each)))


class Lifted(NamedTuple):
    """The terms as one separable function of `Mx`, with `x` in multiples of `unit`.

    `Mx` has a copy of the entries for each part, another for the bounds, and then the rows, each
    divided by its length. `units` takes it back to the user's units.
    """

    terms: Terms
    unit: jax.Array
    rows: jax.Array
    units: jax.Array

    @classmethod
    def of(cls, terms: Terms, unit: jax.Array) -> "Lifted":
        """Scale the terms. Entries that a part mixes must have equal units."""
        rows = jnp.vstack([terms.form.G, terms.form.A]) * unit
        top = unit_of(rows, axis=1)
        lengths = top * jnp.linalg.norm(stop_gradient(rows) / top[:, None], axis=1)
        lengths = jnp.where(lengths > 0, lengths, 1)
        units = jnp.concatenate([*(unit[part.entries] for part in terms.parts), unit, lengths])
        return cls(terms, unit, quotient(rows, lengths[:, None]), units)

    def lift(self, x: jax.Array) -> jax.Array:
        """`Mx`."""
        return jnp.concatenate([*(x[part.entries] for part in self.terms.parts), x, self.rows @ x])

    def pull(self, forces: jax.Array) -> jax.Array:
        """`M'·forces`."""
        *copies, total, on_rows = self.pieces(forces)
        for part, copy in zip(self.terms.parts, copies, strict=True):
            total += jnp.pad(copy, (part.entries.start, total.size - part.entries.stop))
        return total + on_rows @ self.rows

    def prox(self, v: jax.Array, step: jax.Array | float) -> jax.Array:
        """The proximal map of every term, in the user's units."""
        (_, h, _, b, lb, ub), parts = self.terms.form, self.terms.parts
        *copies, x, values = self.pieces(v * self.units)
        steps = [step * self.unit[part.entries] ** 2 for part in parts]
        copies = [part.prox(y, t) for part, y, t in zip(parts, copies, steps, strict=True)]
        below = cut(values, h.size)[0]
        return jnp.concatenate([*copies, clip(x, lb, ub), jnp.where(below >= h, h, below), b])

    def point(self, proxes: jax.Array) -> jax.Array:
        """One point from copies that agree to rounding, with their exact zeros and bounds."""
        *copies, bounded, _ = self.pieces(proxes)
        x, lb, ub = bounded, self.terms.form.lb, self.terms.form.ub
        for part, copy in zip(self.terms.parts[::-1], copies[::-1], strict=True):
            x = x.at[part.entries].set(copy)
        return jnp.where((bounded == lb) | (bounded == ub), bounded, clip(x, lb, ub))

    def pieces(self, v: jax.Array) -> list[jax.Array]:
        """The copy of each part, that of the bounds, and the rows."""
        sizes = [part.layout.size for part in self.terms.parts]
        return cut(v, *np.cumsum([*sizes, self.unit.size]))
