"""`least_squares` and `maximum_likelihood`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxgp.core.derivatives import Derivative
from jaxgp.core.inputs import as_array, require_range
from jaxgp.core.labels import in_one_order
from jaxgp.core.module import PyTree
from jaxgp.core.options import explain_keywords
from jaxgp.core.run_options import Options
from jaxgp.core.settings import full_precision
from jaxgp.core.solution import Solution
from jaxgp.fitting.losses import LOSSES, SumOfLosses
from jaxgp.fitting.result import Fit
from jaxgp.fitting.solve import solve_fit, solve_likelihood
from jaxgp.fitting.sparse_jacobian import with_pattern
from jaxgp.sets.base import scalar
from jaxgp.sets.points import ravel
from jaxgp.smooth.inputs import REMEDIES, as_value, flat_function, read_request
from jaxgp.smooth.method import Solver
from jaxgp.smooth.solve import launch
from jaxgp.xla.sharding import replicated

_REMEDIES = REMEDIES | {
    "f_scale": "Pass scale=.",
    "x_scale": "Leave it out: the method does not depend on units.",
    "max_nfev maxfev": "Pass max_steps=.",
    "sigma weights": "Divide each residual by its standard deviation inside fun.",
}


@in_one_order
@full_precision
@explain_keywords(_REMEDIES)
def least_squares(
    fun: Callable[..., PyTree],
    x0: PyTree,
    constraint: Any = None,
    *,
    penalty: Any = None,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    loss: str = "linear",
    scale: ArrayLike = 1.0,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    budget: int | None = None,
    derivative: Derivative | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
) -> Fit:
    """Minimize `½ Σ scale²·ρ(r²/scale²)` over a set, where `r = fun(x, *args)` are residuals.

    The other arguments, the check and the derivatives are those of `minimize`.

    Args:
        fun: A smooth function that returns an array of residuals, or any pytree of them.
        loss: `ρ`, as in SciPy: `"linear"`, `"huber"`, `"soft_l1"`, `"cauchy"` or `"arctan"`.
        scale: The size of a residual from which on the loss treats it as an outlier.
        solver: The default is `LevenbergMarquardt()`, or `ScaledProjection()` under `Nonlinear`
            and on small polyhedral sets. Every solver of `minimize` works too.

    Returns:
        A `Fit`: a `Solution` with error bars, which under `jit` cost nothing unless they are used.

    Examples:
        >>> t, y = jnp.arange(4.0), jnp.array([2.0, 1.1, 0.4, 0.3])
        >>> residuals = lambda p: p["height"] * jnp.exp(-p["rate"] * t) - y
        >>> fit = jaxgp.least_squares(residuals, {"height": 1.0, "rate": 1.0}, jaxgp.NonNegative())
        >>> print(f"{fit.x['rate']:.2f} ± {fit.standard_errors['rate']:.2f}")
        0.68 ± 0.07
    """
    if not (isinstance(loss, str) and loss in LOSSES):
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, but is {loss!r}.")
    require_range("least_squares", "scale", scale, above=0)

    def objective_at(point: PyTree) -> SumOfLosses:
        residuals = flat_function(fun, point, args, has_aux, _as_residuals)
        return SumOfLosses(residuals, scalar("scale", scale, ravel(point)[0]), loss)

    options = Options(solver, tol, max_steps, derivative, history, progress, budget)
    problem = objective_at, x0, constraint, penalty, args
    request = read_request("least_squares", *problem, options, warm_start)
    return launch(solve_fit, with_pattern(request))


@in_one_order
@full_precision
@explain_keywords(REMEDIES)
def maximum_likelihood(
    fun: Callable[..., Any],
    x0: PyTree,
    constraint: Any = None,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    budget: int | None = None,
    derivative: Derivative | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
) -> Fit:
    """Minimize the negative log-likelihood `fun(x, *args)`, summed over the data, and not averaged.

    The arguments are those of `minimize`. The covariance is the inverse Hessian on the active face.
    It is infinite for parameters along which that is flat, and NaN if it curves down.

    Examples:
        >>> counts = jnp.array([2.0, 4.0, 3.0])
        >>> poisson = lambda rate: jnp.sum(rate - counts * jnp.log(rate))
        >>> fit = jaxgp.maximum_likelihood(poisson, 1.0, jaxgp.Box(1e-9))
        >>> print(fit.x.round(6), fit.standard_errors.round(6))
        3.0 1.0
    """
    objective_at = lambda point: flat_function(fun, point, args, has_aux, as_value)
    options = Options(solver, tol, max_steps, derivative, history, progress, budget)
    problem = objective_at, x0, constraint, None, args
    return launch(
        solve_likelihood, read_request("maximum_likelihood", *problem, options, warm_start)
    )


def _as_residuals(output: PyTree) -> jax.Array:
    arrays = [as_array("The output of fun", leaf) for leaf in jax.tree.leaves(output)]
    if not sum(array.size for array in arrays):
        raise ValueError("fun returned no residuals. Return an array, or a pytree of arrays.")
    return ravel(replicated(arrays))[0]
