"""The largest cube inside a polyhedron."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.inputs import working_dtype
from jaxgp.core.module import PyTree
from jaxgp.qp.api import solve_lp
from jaxgp.sets.box import Box
from jaxgp.sets.polyhedron import Polyhedron


class ChebyshevBox(NamedTuple):
    """What `chebyshev_box` returns.

    Attributes:
        box: The cube, from `center - radius` to `center + radius`.
        center: Its center, which need not be unique.
        radius: Half of its side; zero if the polyhedron has no interior.
        status: `INFEASIBLE` for an empty polyhedron, and `UNBOUNDED` if it holds every cube.

    Examples:
        >>> print(jaxgp.chebyshev_box(jaxgp.Polyhedron(lb=[0, 0], ub=[4, 2])).radius.round(6))
        1.0
    """

    box: Box
    center: jax.Array
    radius: jax.Array
    status: jax.Array


def chebyshev_box(polyhedron: Polyhedron) -> ChebyshevBox:
    """The largest cube inside a polyhedron: `max R` with `g'c + R|g|₁ <= h` for each row.

    Clipping to that cube is a cheap stand-in for the projection, and is always feasible.

    Examples:
        >>> polygon = jaxgp.Polyhedron(G=[[1, 1], [1, 5]], h=[2, 5], lb=0)
        >>> cube = jaxgp.chebyshev_box(polygon)
        >>> print((12 * cube.center).round(6), (12 * cube.radius).round(6))
        [5. 5.] 5.0
    """
    if not isinstance(polyhedron, Polyhedron):
        raise TypeError(
            f"polyhedron must be a jaxgp.Polyhedron, but is a {type(polyhedron).__name__}. "
            "Build one with jaxgp.Polyhedron(G, h, lb=..., ub=...)."
        )
    size = _count_variables(polyhedron)
    G, h, A, b, lb, ub = polyhedron.linear_form(jnp.zeros(size, working_dtype(polyhedron)))
    identity = jnp.eye(size, dtype=G.dtype)
    for given, rows, side in ((polyhedron.lb, -identity, -lb), (polyhedron.ub, identity, ub)):
        if given is not None:
            G, h = jnp.vstack([G, rows]), jnp.concatenate([h, side])

    only_radius = jnp.zeros(size + 1, G.dtype).at[-1].set(1)
    # No cube fits in a hyperplane.
    longest = jnp.where(jnp.any(A != 0), 0, jnp.inf)
    solution = solve_lp(
        -only_radius,
        jnp.column_stack([G, (jnp.sign(G) * G).sum(1)]),
        h,
        jnp.pad(A, ((0, 0), (0, 1))),
        b,
        jnp.where(only_radius == 1, 0, -jnp.inf),
        jnp.where(only_radius == 1, longest, jnp.inf),
    )
    center, radius = solution.x[:-1], solution.x[-1]
    return ChebyshevBox(Box(center - radius, center + radius), center, radius, solution.status)


def _count_variables(polyhedron: Polyhedron) -> int:
    rows = [np.shape(m) for m in (polyhedron.G, polyhedron.A) if m is not None]
    sizes = [shape[-1] if shape else 1 for shape in rows if shape != (0,)]
    bounds = [b for b in (polyhedron.lb, polyhedron.ub) if b is not None]
    if not sizes and not bounds:
        raise ValueError("polyhedron has no constraint, so its dimension is not known.")
    return sizes[0] if sizes else max(_length(bound) for bound in bounds)


def _length(bound: PyTree) -> int:
    # A list may hold None, and tracers that NumPy cannot read.
    return len(bound) if isinstance(bound, list | tuple) else np.size(bound)
