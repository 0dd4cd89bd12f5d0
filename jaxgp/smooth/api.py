"""`minimize`."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxgp.core.derivatives import Derivative
from jaxgp.core.labels import in_one_order
from jaxgp.core.module import PyTree
from jaxgp.core.options import explain_keywords
from jaxgp.core.run_options import Options
from jaxgp.core.settings import full_precision
from jaxgp.core.solution import Solution
from jaxgp.smooth.inputs import REMEDIES, as_value, flat_function, read_request
from jaxgp.smooth.method import Solver
from jaxgp.smooth.solve import launch, solve


@in_one_order
@full_precision
@explain_keywords(REMEDIES)
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    constraint: Any = None,
    *,
    penalty: Any = None,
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
) -> Solution:
    """Find a local minimum of `fun(x, *args)` over a set: a point with `x = Π(x - ∇f(x))`.

    `SUCCESS` proves that the point is stationary and feasible to within `tol`, whatever the units.
    With a default solver, further steps also found no point that is lower by more than rounding.
    Where `fun` has second derivatives, those include Newton's and, unless there is a penalty, a
    search for negative curvature.
    It does not prove a global minimum, or a local one where only higher derivatives could tell.

    The solve can be compiled, mapped and differentiated in `args`, in values that `fun` closes
    over, and in the numbers of the set and the penalty. A numerical failure is a status, with a
    zero derivative.

    Args:
        fun: A smooth function that JAX can differentiate, with a scalar output.
        x0: The start: an array or a pytree of arrays. It may be infeasible. It sets the dtype.
            Leaves that are not numbers, such as functions, are carried through unchanged.
        constraint: A set, any object with a Euclidean `project(y)`, or None for no constraint.
        penalty: A `Penalty`, such as `L1(0.1)`, that is added to `fun`, or a pytree of them with
            None for none. The solution then satisfies `x = prox(x - ∇f(x))`.
        args: Further arguments of `fun`, of any type.
        has_aux: Whether `fun` returns `(value, aux)`.
        solver: The method. The default suits the set and the size.
        tol: The bound on the relative residual: by default 1e-8 in float64 and 1e-5 in float32.
        max_steps: The limit on iterations. The default suits the solver.
        budget: In place of `max_steps`: return the last iterate, with its derivative.
        derivative: `Implicit()`, the default, or `Unrolled()`.
        warm_start: An earlier solution to start from. If that solve left no point, `x0` is used.
        history: Whether to keep every iterate.
        progress: Whether to show a progress bar.

    Examples:
        >>> def nearest(target):
        ...     loss = lambda x: jnp.sum((x - target) ** 2)
        ...     return jaxgp.minimize(loss, jnp.zeros(2), jaxgp.Box(0.0, 1.0)).x
        >>> print(nearest(jnp.array([2.0, 0.5])).round(6))
        [1.  0.5]
        >>> print(jax.grad(lambda target: nearest(target).sum())(jnp.array([0.2, 0.5])).round(6))
        [1. 1.]
    """
    objective_at = lambda point: flat_function(fun, point, args, has_aux, as_value)
    options = Options(solver, tol, max_steps, derivative, history, progress, budget)
    problem = objective_at, x0, constraint, penalty, args
    return launch(solve, read_request("minimize", *problem, options, warm_start))
