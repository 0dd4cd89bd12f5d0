"""Constraints given by functions. Projecting onto them is a solve: see `smooth/nonlinear.py`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.inputs import as_array
from jaxgp.core.module import PyTree
from jaxgp.core.sealed import unseal
from jaxgp.core.settings import full_precision
from jaxgp.sets.base import LinearForm, Set, set_remedy, tolerance
from jaxgp.sets.points import as_point, ravel
from jaxgp.xla.sharding import replicated


class NonlinearConstraints(Set):
    """`eq(x) = 0` and `ineq(x) <= 0` inside a polyhedral set: all of `Nonlinear` but `project`."""

    eq: Callable[[PyTree], PyTree] | None = None
    ineq: Callable[[PyTree], PyTree] | None = None
    within: Set | None = None

    def __post_init__(self) -> None:
        for name in ("eq", "ineq"):
            function = getattr(self, name)
            if function is not None and not callable(function):
                raise TypeError(
                    f"Nonlinear's {name} must be a function of x, but is a "
                    f"{type(function).__name__}. Return several constraints from one function."
                )
        if not isinstance(self.within, Set | None):
            raise TypeError(
                f"Nonlinear's within must be a set, but is a {type(self.within).__name__}. "
                + set_remedy(self.within)
            )

    @full_precision
    def values(self, x: PyTree) -> tuple[jax.Array, jax.Array]:
        """`ineq(x)` and `eq(x)` as vectors of the point's dtype. A missing one is empty."""
        dtype = ravel(x)[0].dtype

        def evaluate(name: str, function: Callable[[PyTree], PyTree] | None) -> jax.Array:
            outputs = [] if function is None else jax.tree.leaves(function(unseal(x)))
            arrays = [as_array(f"The output of Nonlinear's {name}", leaf) for leaf in outputs]
            if function is not None and not arrays:
                raise TypeError(f"Nonlinear's {name} returned nothing. Return the constraints.")
            if any(array.dtype == bool for array in arrays):
                raise TypeError(
                    f"Nonlinear's {name} returned booleans. Return c(x), not a comparison with it."
                )
            pieces = [jnp.asarray(array, dtype).ravel() for array in replicated(arrays)]
            return jnp.concatenate([jnp.zeros(0, dtype), *pieces])

        return evaluate("ineq", self.ineq), evaluate("eq", self.eq)

    def within_form(self, x: PyTree) -> LinearForm:
        """The rows and bounds of `within`."""
        if self.within is None:
            return LinearForm.free(ravel(x)[0])
        form = self.within.linear_form(unseal(x))
        if form is None:
            raise TypeError(
                "Nonlinear's within must be a box or a polyhedral set, but is a "
                f"{type(self.within).__name__}. Write that constraint as part of eq or ineq. "
                "A cone or another convex set may stand there only if both are affine."
            )
        return form

    def contains(self, x: PyTree, tol: ArrayLike | None = None) -> jax.Array:
        """Whether `ineq(x) <= tol`, `|eq(x)| <= tol`, and `within` contains `x`."""
        x = as_point("x", x)
        ineq, eq = self.values(x)
        allowed = tolerance(tol, eq)
        holds = jnp.all(ineq <= allowed) & jnp.all(jnp.abs(eq) <= allowed)
        return holds if self.within is None else holds & self.within.contains(unseal(x), tol)
