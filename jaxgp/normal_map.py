"""Lets any optimizer find a constrained minimum, by Robinson's normal map.

With a scaling `D`, a fixed point of `x = Π(x - Dg)` is no minimum. So the optimizer sees `g + n`,
where `n` estimates the normal that balances the gradient, and its step `u` moves both:

    x⁺ = Π(x + tn + u),    n⁺ = (x + tn + u - x⁺)/t

That rests only where `g + n = 0` with `n` normal to the set, for any `D` and `t > 0`. It is linear
in `g`, so noise does not bias it. Inside the set `n` is zero, and the optimizer runs as it would.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import quotient
from jaxgp.core.inputs import working_dtype
from jaxgp.core.module import PyTree
from jaxgp.core.sealed import holds_numbers
from jaxgp.core.settings import own_settings
from jaxgp.sets.base import Set, declares
from jaxgp.sets.box import Box
from jaxgp.sets.intersection import Intersection
from jaxgp.sets.polyhedron import Polyhedron
from jaxgp.sets.product import Product, joined

# `t` is this many times the optimizer's own rate. Near one, `n` overshoots behind a momentum.
LAG = 3.0
# That rate is `Σu²/Σ|u(g + n)|`, from running means that keep this share at each step.
DECAY = 0.9
# The offset `tn` stays within this share of `|x|`, or it could cross the center of a sphere.
REACH = 0.5

# For each part of the parameters: `normal`, and the two means. It is None for a free part.
Estimate = dict[str, PyTree] | None


def is_entrywise(constraint: Set) -> bool:
    """Whether a set is known to consist of bounds."""
    if not declares(constraint, "self_contained"):
        return False
    if isinstance(constraint, Product | Intersection):
        is_set = lambda node: hasattr(node, "project")
        return all(map(is_entrywise, jax.tree.leaves(constraint.sets, is_set)))
    has_no_rows = isinstance(constraint, Polyhedron) and constraint.G is constraint.A is None
    return has_no_rows or isinstance(constraint, Box)


class NormalMap:
    """The method at the parameters `x`. Entries share `t` where a projection mixes them."""

    def __init__(self, constraint: Set, x: PyTree) -> None:
        self.constraint = constraint
        self.x = jax.tree.map(lambda leaf: leaf if holds_numbers(leaf) else None, x)
        self.parts = [_Part(*pair) for pair in self._split(self.x)]

    @own_settings
    def first(self) -> list[Estimate]:
        """No normal, and no step seen."""
        return [None if part.is_free else part.first() for part in self.parts]

    @own_settings
    def at_once(self, estimates: list[Estimate], gradient: PyTree) -> list[Estimate]:
        """With the normals that a gradient without noise gives: those of projecting `x - tg`."""
        return self._each(_Part.at_once, estimates, gradient)

    @own_settings
    def normal_and_offset(self, estimates: list[Estimate]) -> tuple[PyTree, PyTree]:
        """`n` and `tn`."""
        pairs = [
            (_map(jnp.zeros_like, part.x),) * 2
            if own is None
            else (own["normal"], part.offset(own))
            for part, own in zip(self.parts, estimates, strict=True)
        ]
        normal, offset = (joined(trees, self.x) for trees in zip(*pairs, strict=True))
        return normal, offset

    @own_settings
    def updated(
        self, estimates: list[Estimate], seen: PyTree, step: PyTree, excess: PyTree
    ) -> list[Estimate]:
        """After the `step` from the gradient `seen`, of which the projection took off `excess`."""
        return self._each(_Part.updated, estimates, seen, step, excess)

    def _split(self, tree: PyTree) -> list[tuple[Set, PyTree]]:
        whole = self.constraint
        is_product = isinstance(whole, Product) and declares(whole, "self_contained")
        return whole.parts(tree) if is_product else [(whole, tree)]  # type: ignore[attr-defined]

    def _each(self, method: Callable, estimates: list[Estimate], *trees: PyTree) -> list[Estimate]:
        on_point = lambda tree: _map(lambda _, leaf: leaf, self.x, tree)
        pieces = ([_widened(piece) for _, piece in self._split(on_point(tree))] for tree in trees)
        rows = zip(self.parts, estimates, *pieces, strict=True)
        return [None if own is None else method(part, own, *rest) for part, own, *rest in rows]


class _Part:
    """One set of a product, and its parameters."""

    def __init__(self, constraint: Set, x: PyTree) -> None:
        self.set, self.x, self.is_entrywise = constraint, _widened(x), is_entrywise(constraint)
        self.is_free = type(constraint) is Box and constraint.lb is constraint.ub is None

    def first(self) -> Estimate:
        zeros = lambda: _map(jnp.zeros_like, self.x)
        return {"normal": zeros(), "squares": self._pool(zeros()), "products": self._pool(zeros())}

    def offset(self, estimate: dict[str, PyTree]) -> PyTree:
        return _map(jnp.multiply, self._t(estimate), estimate["normal"])

    def at_once(self, estimate: dict[str, PyTree], gradient: PyTree) -> Estimate:
        t = self._t(estimate | {"normal": gradient})
        y = _map(lambda x, t, g: x - t * g, self.x, t, gradient)
        normal = lambda y, x, t: jnp.where(t > 0, quotient(y - x, t), 0)
        return estimate | {"normal": _map(normal, y, self.set.project(y), t)}

    def updated(
        self, estimate: dict[str, PyTree], seen: PyTree, step: PyTree, excess: PyTree
    ) -> Estimate:
        mean = lambda old, new: (DECAY * old + (1 - DECAY) * new).astype(old.dtype)
        products = self._pool(_map(lambda u, g: jnp.abs(u * g), step, seen))
        squares = self._pool(_map(jnp.square, step))
        t = self._t(estimate)
        # From a point outside the set, most of the excess is the way in, and no force.
        most = _map(jnp.add, self._norm(self.offset(estimate)), self._norm(step))
        share = _map(lambda a, b: jnp.minimum(quotient(a, b), 1), most, self._norm(excess))
        normal = lambda n, e, s, t: jnp.where(t > 0, quotient(s * e, t), n).astype(n.dtype)
        return {
            "normal": _map(normal, estimate["normal"], excess, share, t),
            "squares": _map(mean, estimate["squares"], squares),
            "products": _map(mean, estimate["products"], products),
        }

    def _t(self, estimate: dict[str, PyTree]) -> PyTree:
        def t(squares: jax.Array, products: jax.Array, x: jax.Array, n: jax.Array) -> jax.Array:
            rate, room = (
                LAG * quotient(squares, products),
                jnp.maximum(REACH * x, LAG * squares**0.5),
            )
            return jnp.where(rate * n > room, quotient(room, n), rate)

        norms = map(self._norm, (self.x, estimate["normal"]))
        # The answer does not depend on `t`, and a root has no slope at zero.
        return jax.lax.stop_gradient(_map(t, estimate["squares"], estimate["products"], *norms))

    def _pool(self, tree: PyTree) -> PyTree:
        """For each leaf, the sum over the entries that the projection mixes with it."""
        if self.is_entrywise:
            return tree
        return _map(lambda _: sum(map(jnp.sum, jax.tree.leaves(tree))), tree)

    def _norm(self, tree: PyTree) -> PyTree:
        return _map(jnp.sqrt, self._pool(_map(jnp.square, jax.lax.stop_gradient(tree))))


_map = jax.tree.map


def _widened(tree: PyTree) -> PyTree:
    """Running means need at least float32."""
    return _map(lambda leaf: jnp.asarray(leaf, working_dtype(tree)), tree)
