"""A set for each part of a pytree."""

import itertools

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxgp.core.module import PyTree
from jaxgp.core.sealed import seal, unseal
from jaxgp.core.solution import Multipliers
from jaxgp.sets.base import INTERSECT, LinearForm, Set, declares
from jaxgp.sets.box import Box
from jaxgp.sets.points import as_point, children, outline, ravel


class Product(Set):
    """The Cartesian product: each part of `x` lies in its own set, and is projected alone.

    Attributes:
        sets: A pytree prefix of the point whose leaves are sets. `None` leaves a part free. A list
            of sets also matches an array, one set for each row.

    Examples:
        >>> both = jaxgp.Product({"weights": jaxgp.Simplex(), "bias": None})
        >>> both.project({"weights": [1.0, 1.0], "bias": -3.0})
        {'bias': Array(-3., dtype=float64), 'weights': Array([0.5, 0.5], dtype=float64)}
    """

    sets: PyTree
    self_contained = True

    def __post_init__(self) -> None:
        for leaf in jax.tree.leaves(self.sets, is_leaf=lambda node: isinstance(node, Set)):
            if not isinstance(leaf, Set):
                raise TypeError(
                    f"Product's sets must hold sets or None, but holds {leaf!r}. "
                    "Pass instances, such as jaxgp.Simplex()."
                )

    def parts(self, x: PyTree) -> list[tuple[Set, PyTree]]:
        """Each set with its part of `x`, in ravelled order. A free part gets `Box()`."""
        return [(own, unseal(part)) for own, part in _pair(self.sets, as_point("x", x))]

    def project(self, y: PyTree) -> PyTree:
        """The nearest point, shaped like `y`. A part whose set is empty is NaN."""
        y = as_point("y", y)
        return unseal(joined([own.project(part) for own, part in self.parts(y)], y))

    def contains(self, x: PyTree, tol: jax.typing.ArrayLike | None = None) -> jax.Array:
        """Whether each set contains its part."""
        return jnp.all(jnp.array([own.contains(part, tol) for own, part in self.parts(x)]))

    def linear_form(self, x: PyTree) -> LinearForm | None:
        """The parts' rows as diagonal blocks, if every part has a linear form."""
        if any(own.row_counts(part) is None for own, part in self.parts(x)):
            return None
        forms: list[PyTree] = [own.linear_form(part) for own, part in self.parts(x)]
        stack = lambda *blocks: block_diag(*blocks) if blocks[0].ndim == 2 else jnp.hstack(blocks)
        return jax.tree.map(stack, *forms)

    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """The parts' multipliers, in ravelled order."""
        pairs = zip(self.parts(x), self.parts(normal), strict=True)
        ineq, eq, bounds = zip(*(own.multipliers(a, b) for (own, a), (_, b) in pairs), strict=True)
        return Multipliers(jnp.concatenate(ineq), jnp.concatenate(eq), joined(bounds, normal))


def _pair(sets: PyTree, x: PyTree) -> list[tuple[Set, PyTree]]:
    if not jax.tree.leaves(x):
        return []
    if isinstance(sets, Product) and declares(sets, "self_contained"):
        return _pair(sets.sets, x)
    if isinstance(sets, Set | None):
        return [(Box() if sets is None else sets, x)]
    own, structure = children(sets)
    is_array = isinstance(x, jax.Array) and x.ndim > 0
    is_sequence = isinstance(sets, list | tuple) and (is_array or isinstance(x, list | tuple))
    parts, wanted = (list(x), structure) if is_sequence else children(x)
    if structure != wanted or len(own) != len(parts):
        is_set = lambda node: isinstance(node, Set)
        kinds = jax.tree.map(lambda one: type(one).__name__, sets, is_leaf=is_set)
        raise ValueError(
            f"Product's sets have the structure {kinds}, but the point (x0) has {outline(x)}. "
            f"Give a set, or None, for each part. {INTERSECT}"
        )
    return list(itertools.chain.from_iterable(map(_pair, own, parts)))


def joined(parts: PyTree, like: PyTree) -> PyTree:
    """Undo `Product.parts` for the point `like`."""
    leaves, structure = jax.tree.flatten(seal(like))
    pieces = jax.tree.leaves(seal(parts))
    if [jnp.shape(piece) for piece in pieces] == [jnp.shape(leaf) for leaf in leaves]:
        return jax.tree.unflatten(structure, pieces)
    return ravel(like)[1](ravel(pieces)[0])
