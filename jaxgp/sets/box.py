"""Bounds on each entry."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree
from jaxgp.core.sealed import unseal
from jaxgp.sets.base import LinearForm, Set, nan_if, store_pytrees
from jaxgp.sets.points import as_point, ravel, spread
from jaxgp.xla.sharding import in_any_layout


class Box(Set):
    """The points with `lb <= x <= ub`. The projection is `min(max(y, lb), ub)`.

    Attributes:
        lb: A scalar, an array, or a pytree prefix of the point. `None`, infinity and a key that a
            dictionary leaves out mean no bound.
        ub: Likewise. It may equal `lb`, which fixes the entry.

    Examples:
        >>> jaxgp.Box(0, 1).project({"w": [2, -1], "b": 5})
        {'b': Array(1., dtype=float64), 'w': Array([1., 0.], dtype=float64)}
    """

    lb: PyTree = None
    ub: PyTree = None
    convex = self_contained = True

    def __post_init__(self) -> None:
        store_pytrees(self, "lb", "ub")

    def bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """`lb` and `ub` with the structure, shapes and dtypes of `x`."""
        return spread_bounds("Box", self.lb, self.ub, as_point("x", x))

    def project(self, y: PyTree) -> PyTree:
        """The nearest point of the box, shaped like `y`. It is NaN when the box is empty."""
        return unseal(in_any_layout(_project, self, as_point("y", y)))

    def linear_form(self, x: PyTree) -> LinearForm:
        """The bounds, and no rows."""
        lb, ub = (ravel(bound)[0] for bound in self.bounds(x))
        return LinearForm.free(lb)._replace(lb=lb, ub=ub)


class NonNegative(Box):
    """The points with `x >= 0`. The projection is `max(y, 0)`.

    Examples:
        >>> print(jaxgp.NonNegative().project([-1.0, 2.0]))
        [0. 2.]
    """

    lb: PyTree = dataclasses.field(default=0.0, init=False, repr=False, metadata={"static": True})
    ub: PyTree = dataclasses.field(default=None, init=False, repr=False, metadata={"static": True})


def spread_bounds(owner: str, lb: PyTree, ub: PyTree, x: PyTree) -> tuple[PyTree, PyTree]:
    """Bounds as users give them, broadcast to the point `x`."""
    if ub is None and isinstance(x, jax.Array) and x.ndim == 1 and _is_pairs(lb):
        raise ValueError(
            f"{owner}'s lb is a list of pairs, but the point has shape {x.shape}. Pass all the "
            "lower bounds as lb and all the upper as ub: lb, ub = zip(*pairs)."
        )
    return spread(f"{owner}'s lb", lb, x, -jnp.inf), spread(f"{owner}'s ub", ub, x, jnp.inf)


def _is_pairs(bound: PyTree) -> bool:
    is_pair = lambda entry: isinstance(entry, list | tuple) and len(entry) == 2
    return isinstance(bound, list | tuple) and len(bound) > 0 and all(map(is_pair, bound))


def clip(y: jax.Array, lb: jax.Array, ub: jax.Array) -> jax.Array:
    """Clip so that an entry on a bound follows the bound, where `jnp.clip` halves derivatives."""
    return jnp.where(y <= lb, lb, jnp.where(y >= ub, ub, y))


def is_empty(lb: jax.Array, ub: jax.Array) -> jax.Array:
    """Whether no finite point lies within the bounds."""
    return ~jnp.all((lb <= ub) & (lb < jnp.inf) & (ub > -jnp.inf))


def _project(box: Box, y: PyTree) -> PyTree:
    return _clip_tree(y, *box.bounds(y))


@jax.jit
def _clip_tree(y: PyTree, lb: PyTree, ub: PyTree) -> PyTree:
    empty = jnp.any(jnp.array(jax.tree.leaves(jax.tree.map(is_empty, lb, ub))))
    return nan_if(empty, jax.tree.map(clip, y, lb, ub))
