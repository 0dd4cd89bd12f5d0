"""`Nonlinear` within a curved set, which is an `Intersection` if its functions are affine."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree
from jaxgp.core.sealed import unseal
from jaxgp.sets.intersection import Intersection
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.sets.points import ravel
from jaxgp.sets.polyhedron import Polyhedron


def as_intersection(constraint: Any, point: PyTree) -> Any:
    """The equal `Intersection` of such a set. Any other set is returned as it is."""
    if not isinstance(constraint, NonlinearConstraints) or constraint.within is None:
        return constraint
    if constraint.within.row_counts(unseal(point)) is not None:
        return constraint
    flat, unravel = ravel(point)
    values, origin = lambda x: constraint.values(unravel(x)), jnp.zeros_like(flat)
    if not _is_affine(values, origin):
        return constraint
    (G, A), (ineq, eq) = jax.jacfwd(values)(origin), values(origin)
    return Intersection([Polyhedron(G, -ineq, A, -eq), constraint.within])


def _is_affine(function: Callable[[jax.Array], PyTree], x: jax.Array) -> bool:
    """Whether the program for the derivative never reads the point, which `vmap` can tell."""
    slope = lambda at: jax.jvp(function, (at,), (x,))[1]
    try:
        jax.eval_shape(jax.vmap(slope, out_axes=None), jnp.stack([x, x]))
    except ValueError:
        return False
    return True
