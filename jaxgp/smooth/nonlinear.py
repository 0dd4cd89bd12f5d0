"""The set given by functions. Its projection is a solve, so it sits above `minimize`."""

import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import PyTree
from jaxgp.core.sealed import unseal
from jaxgp.sets.base import nan_if
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.sets.points import as_point, ravel
from jaxgp.smooth.api import minimize


class Nonlinear(NonlinearConstraints):
    """The points with `eq(x) = 0` and `ineq(x) <= 0`, inside a box or a polyhedral set.

    Solutions are differentiable in whatever the functions close over. Among the multipliers, the
    rows of the functions come first and those of `within` after them.

    Attributes:
        eq: A smooth function of `x` that returns an array or a pytree of arrays.
        ineq: Likewise. SciPy has the opposite sign.
        within: A `Box`, a `Polyhedron` or another polyhedral set. By default, `minimize` calls no
            function outside its bounds. If `eq` and `ineq` are affine, it can be any convex set,
            such as a cone, and the whole is solved as an `Intersection`.

    Examples:
        >>> disc = jaxgp.Nonlinear(ineq=lambda x: x @ x - 1)
        >>> print(disc.project([3.0, 4.0]).round(6))
        [0.6 0.8]
    """

    def project(self, y: PyTree) -> PyTree:
        """Minimize `|x - y|²/2` from `y`: the nearest point if the set is convex, else locally so.

        It is NaN if the solve ends far from an answer.
        """
        y = as_point("y", y)
        flat, unravel = ravel(y)
        solution = minimize(lambda x: jnp.sum((ravel(x)[0] - flat) ** 2) / 2, y, self)
        is_close = solution.residual <= epsilon(flat) ** (1 / 3)
        return unseal(unravel(nan_if(~is_close, ravel(solution.x)[0])))
