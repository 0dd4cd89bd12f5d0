"""The points that several convex sets share."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree
from jaxgp.core.sealed import unseal
from jaxgp.core.settings import full_precision, own_settings
from jaxgp.core.solution import Multipliers
from jaxgp.sets.balls import Sphere
from jaxgp.sets.base import LinearForm, Set, VectorSet, declares, nan_if, set_remedy, unit_of
from jaxgp.sets.box import Box
from jaxgp.sets.hoisted import hoisted
from jaxgp.sets.joint import joint_prox, row_multipliers
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.sets.points import as_point, ravel
from jaxgp.sets.polyhedron import Polyhedron
from jaxgp.sets.product import Product
from jaxgp.sets.terms import Terms

# Splitting needs convex sets with a direct projection. A user's own set is taken to be one.
UNSPLITTABLE = Sphere, NonlinearConstraints


class Intersection(Set):
    """The points that lie in all of these convex sets.

    Linear sets merge into one `Polyhedron`. With any other, an augmented Lagrangian method finds
    the projection from those of the sets, and checks it. It is NaN if the sets have no common
    point, or the check fails. Among the multipliers, the rows come in the order of the sets.

    Attributes:
        sets: A list of sets, or of objects with a `project(y)` that JAX can differentiate.

    Examples:
        >>> cut_ball = jaxgp.Intersection([jaxgp.L2Ball(), jaxgp.Box(ub=[0.6, 1.2])])
        >>> print(cut_ball.project([3.0, 3.0]).round(6))
        [0.6 0.8]
    """

    sets: Sequence[Any]
    convex = self_contained = True

    def __post_init__(self) -> None:
        if not isinstance(self.sets, list | tuple) or not self.sets:
            raise TypeError(
                f"Intersection takes a list of sets, such as [jaxgp.L2Ball(), jaxgp.Box(0, 1)], "
                f"but got {self.sets!r}."
            )
        for one in self.sets:
            if isinstance(one, type) or not callable(getattr(one, "project", None)):
                raise TypeError(f"Intersection's sets hold {one!r}. {set_remedy(one)}")
            _require_convex(one)
        vars(self)["sets"] = tuple(self.sets)

    def merged(self, x: PyTree) -> Set:
        """The simplest equal set on points like `x`, with its closures hoisted."""
        x = as_point("x", x)
        if len(self.sets) == 1 and not isinstance(self.sets[0], Product | Intersection):
            return hoisted(self.sets[0], x)
        terms, unravel = _terms(self, x), ravel(x)[1]
        if terms.parts:
            return Overlap(terms)
        G, h, A, b, lb, ub = terms.form
        bounds = unravel(lb), unravel(ub)
        return Polyhedron(G, h, A, b, *bounds) if h.size + b.size else Box(*bounds)

    @full_precision
    def project(self, y: PyTree) -> PyTree:
        """The nearest point of the set, shaped like `y`, or NaN if none was found."""
        return self.merged(y).project(y)

    def contains(self, x: PyTree, tol: jax.typing.ArrayLike | None = None) -> jax.Array:
        """Whether each set contains `x`."""
        as_set = lambda one: one if isinstance(one, Set) else hoisted(one, as_point("x", x))
        return jnp.all(jnp.array([as_set(one).contains(x, tol) for one in self.sets]))

    def linear_form(self, x: PyTree) -> LinearForm | None:
        """All rows and the tightest bounds, if every set is linear."""
        terms = _terms(self, as_point("x", x))
        return None if terms.parts else terms.form

    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """Those of the linear sets' rows. The rest of `normal` is in `bounds`."""
        return self.merged(x).multipliers(x, normal)


class Overlap(VectorSet):
    """An intersection that is no polyhedron."""

    terms: Terms

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a vector."""
        joint = joint_prox(self.terms, y, jnp.ones_like(y))
        return nan_if(~joint.solved, joint.x)

    @own_settings
    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """Those of projecting `x + step·normal`, which leads back to `x`."""
        flat_x, (flat, unravel), form = ravel(x)[0], ravel(normal), self.terms.form
        step = jnp.full_like(flat, unit_of(flat_x) / unit_of(flat))
        joint = joint_prox(self.terms, flat_x + step * flat, step)
        ineq, eq = row_multipliers(self.terms, joint, step)
        return Multipliers(ineq, eq, unravel(flat - ineq @ form.G - eq @ form.A))


def _terms(constraint: Any, x: PyTree) -> Terms:
    _require_convex(constraint)
    if isinstance(constraint, Intersection) and declares(constraint, "self_contained"):
        return Terms.together([_terms(one, x) for one in constraint.sets])
    if isinstance(constraint, Product) and declares(constraint, "self_contained"):
        parts = constraint.parts(unseal(x))
        return Terms.side_by_side([_terms(one, as_point("x", part)) for one, part in parts])
    return Terms.of(hoisted(constraint, x), x)


def _require_convex(constraint: Any) -> None:
    if isinstance(constraint, UNSPLITTABLE):
        raise ValueError(
            f"Intersection needs convex sets, and a {type(constraint).__name__} need not be one. "
            "Write the curved constraints as one jaxgp.Nonlinear(eq, ineq, within=linear_set)."
        )
