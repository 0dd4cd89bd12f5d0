"""The choices for `derivative=`."""

from jax.typing import ArrayLike

from jaxgp.core.inputs import require_range
from jaxgp.core.module import Module


class Implicit(Module):
    """Differentiate the optimality conditions at the solution. This is the default.

    If `F(x, θ) = 0` defines the solution, then `dx = -(∂F/∂x)⁻¹ (∂F/∂θ) dθ`. It works in forward
    and reverse mode and to any order, and its cost does not depend on the number of steps.

    Examples:
        >>> x = lambda q: jaxgp.solve_qp([[2.0]], q, derivative=jaxgp.Implicit()).x[0]
        >>> jax.grad(x)(jnp.ones(1)).round(6)
        Array([-0.5], dtype=float64)
    """


class Smoothed(Module):
    """Keep the exact solution of a QP or an LP, and take its derivative on the central path.

    The derivative is that of the point where each slack times its multiplier is `strength`: the
    minimum of `f(x) - strength·Σ log(slack)`. An LP's solution is piecewise constant in `c`, so
    this is how to train through one.

    Examples:
        >>> x = lambda c: jaxgp.solve_lp(c, lb=0.0, derivative=jaxgp.Smoothed(0.1)).x[0]
        >>> jax.grad(x)(jnp.ones(1)).round(6)
        Array([-0.1], dtype=float64)
    """

    strength: ArrayLike

    def __post_init__(self) -> None:
        require_range("Smoothed", "strength", self.strength, above=0)


class Unrolled(Module):
    """Differentiate through `max_steps` iterations, also in the start and the solver's numbers.

    The derivative is that of the point returned, converged or not. Memory grows with `max_steps`.

    Examples:
        >>> def end(size):
        ...     solver = jaxgp.ProjectedGradient(jaxgp.Constant(size))
        ...     return jaxgp.minimize(
        ...         lambda x: x**2 / 2, 1.0, solver=solver, max_steps=2, derivative=jaxgp.Unrolled()
        ...     ).x
        >>> print(jax.grad(end)(0.5))  # x = (1 - size)²
        -1.0
    """


Derivative = Implicit | Smoothed | Unrolled
