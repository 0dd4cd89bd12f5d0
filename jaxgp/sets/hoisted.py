"""Users' own sets and functions, traced so that what they close over can be differentiated."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxgp.core.calls import call_with_data
from jaxgp.core.module import Module, PyTree, static
from jaxgp.core.sealed import seal, unseal
from jaxgp.core.size import MAX_ORDER
from jaxgp.sets.base import LinearForm, Set, declares
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.sets.points import Layout, outline, ravel
from jaxgp.tracing.closures import Traced, hoist, hoist_differentiable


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


def hoisted(constraint: Any, point: PyTree) -> Set:
    """A set that is equal on points like this one, and whose leaves are all of its numbers."""
    flat, layout = ravel(point)[0], Layout.of(point)
    on_flat = lambda function: lambda x: call_with_data(function, (unseal(layout.unravel(x)),))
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
