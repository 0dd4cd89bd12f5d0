"""`solve_qp` and `solve_lp`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.derivatives import Derivative, Smoothed
from jaxgp.core.inputs import require_range, working_dtype
from jaxgp.core.labels import in_one_order
from jaxgp.core.options import check_options, explain_keywords
from jaxgp.core.run_options import Options
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Solution
from jaxgp.linalg.structured import is_structured
from jaxgp.qp.elastic import soften, without_slacks
from jaxgp.qp.inputs import read_problem, read_vector
from jaxgp.qp.paths import laid_out, of_one_kind
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solve import require_qp_solver, solve_problem
from jaxgp.qp.solvers.base import QPSolver
from jaxgp.qp.within import by_entries, read_entries, start_in_rows, with_sets
from jaxgp.xla.on_demand import on_demand

_NO_SETS = (
    "Pass the constraints as G, h, A, b, lb and ub. For a set, call jaxgp.minimize, "
    "or pass within=[(set, F, g)]."
)
_REMEDIES = {
    "A_ub b_ub": "Pass G= and h=, for Gx <= h. Unlike in linprog, x >= 0 needs lb=0.",
    "A_eq b_eq": "Pass A= and b=, for Ax = b. Unlike in linprog, x >= 0 needs lb=0.",
    "bounds": "Pass the lower bounds as lb= and the upper bounds as ub=.",
    "constraint constraints": _NO_SETS,
    "initvals": "Pass x0=, or an earlier Solution as warm_start=.",
    "target_kappa": "Pass derivative=jaxgp.Smoothed(strength).",
    "integrality": "All variables are continuous.",
}


@explain_keywords(_REMEDIES)
def solve_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    within: Any = None,
    x0: Any = None,
    elastic: Any = None,
    solver: QPSolver | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    budget: int | None = None,
    derivative: Derivative | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimize `x'Px/2 + q'x` subject to `Gx <= h`, `Ax = b` and `lb <= x <= ub`.

    Arrays can be JAX or NumPy arrays or nested lists. Each matrix can also be a `scipy.sparse`
    matrix, a `BCOO`, a `BCSR`, a `Sparse` or an `Operator`. With dense ones only, the limit is
    15,000 variables. A limit of 1e20 or more stands for infinity, unless the data come near it.

    Args:
        P: A positive semidefinite matrix. Only its symmetric part counts.
        q: The linear cost.
        G: The rows of the inequalities, or one row as a vector.
        h: Their right sides.
        A: The rows of the equalities, or one row as a vector.
        b: Their right sides.
        lb: Lower bounds: a vector or a scalar.
        ub: Upper bounds.
        within: A list of `(set, F, g)`, each of which asks that `F @ x + g` lie in a convex set,
            such as a cone. With `g` of shape `(count, rows)`, an entry states `count` sets.
        x0: A point to start from, which may be infeasible.
        elastic: A weight `w`, or one for each row, that replaces `Gx <= h` by the penalty
            `Σ w·max(Gx - h, 0)`. The value then includes the penalty.
        solver: The method. The default is `DualActiveSet` up to 200 variables, with
            `InteriorPoint` for what that leaves undecided and for larger problems, and
            `PrimalDual` for an `Operator` and for sparse matrices that cannot be factored.
        tol: The bound on the relative residual. The default is 1e-9, or 1e-5 in float32.
        max_steps: The limit on iterations. The default depends on the solver and the size.
        budget: In place of `max_steps`: return the last iterate, with its derivative.
        derivative: `Implicit()`, which is the default, `Smoothed(strength)` or `Unrolled()`.
        warm_start: An earlier solution of a problem with the same shapes. It overrides `x0`.
        history: Whether to keep every iterate.
        progress: Whether to show a bar. This adds a host callback.

    Returns:
        A `Solution`. A numerical failure is its status, and never an exception.

    Examples:
        >>> solution = jaxgp.solve_qp(jnp.eye(2), [-1.0, -2.0], G=[1.0, 1.0], h=2.0)
        >>> print(solution.x.round(6), solution.multipliers.ineq.round(6), solution.success)
        [0.5 1.5] [0.5] True
    """
    if P is None:
        raise TypeError("P is None. For a linear objective, call jaxgp.solve_lp(c, ...).")
    options = Options(solver, tol, max_steps, derivative, history, progress, budget)
    return _solve("solve_qp", (P, q, G, h, A, b, lb, ub), within, x0, elastic, warm_start, options)


@explain_keywords(_REMEDIES)
def solve_lp(
    c: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    within: Any = None,
    x0: Any = None,
    elastic: Any = None,
    solver: QPSolver | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    budget: int | None = None,
    derivative: Derivative | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimize `c'x` subject to `Gx <= h`, `Ax = b` and `lb <= x <= ub`.

    The other arguments are those of `solve_qp`, and `solver` can also be `AffineScaling()`.
    Variables are free unless bounded: there is no implied `x >= 0`. The solution is piecewise
    constant in `c`, so to train through it, pass `derivative=Smoothed(strength)`.

    Examples:
        >>> solution = jaxgp.solve_lp([-1.0, -2.0], G=[1.0, 1.0], h=3.0, lb=0.0, ub=2.0)
        >>> print(solution.x.round(6), solution.value.round(6))
        [1. 2.] -5.0
    """
    options = Options(solver, tol, max_steps, derivative, history, progress, budget)
    return _solve(
        "solve_lp", (None, c, G, h, A, b, lb, ub), within, x0, elastic, warm_start, options
    )


@in_one_order
@own_settings
def _solve(
    caller: str,
    data: Any,
    within: Any,
    x0: Any,
    elastic: Any,
    warm_start: Solution | None,
    options: Options,
) -> Solution:
    check_options(caller, options, warm_start)
    require_qp_solver(options.solver)
    if any(callable(getattr(part, "project", None)) for part in data):
        raise TypeError(f"A QP or an LP takes arrays, but was given a set. {_NO_SETS}")
    entries = read_entries(within)
    if entries and isinstance(options.derivative, Smoothed):
        raise ValueError(
            "derivative=Smoothed() takes only linear constraints. With within, use Implicit()."
        )
    is_dense = not any(is_structured(entry.F) for entry in entries)
    qp = with_sets(read_problem(working_dtype(data, entries), *data, is_dense=is_dense), entries)
    start, rows = _read_start(qp, x0, warm_start), len(qp.h) - qp.within.rows
    qp, solver = of_one_kind(qp, options.solver, slacks=0 if elastic is None else rows)
    options = options.replace(solver=solver)
    solve = lambda qp, start: by_entries(
        on_demand(solve_problem, laid_out(qp, solver), options, start), qp.within
    )
    if elastic is None:
        return solve(qp, start)
    if isinstance(elastic, bool):
        raise TypeError("elastic is the weight of the penalty. Pass a number, such as 100.0.")
    require_range("the penalty", "weight elastic", elastic, at_least=0)
    weight = read_vector("elastic", elastic, qp.q.dtype, rows, f"G has shape {(rows, len(qp.q))}")
    return without_slacks(solve(*soften(qp, weight, start)), len(qp.q))


def _read_start(qp: QP, x0: Any, warm_start: Solution | None) -> Point | None:
    """The point to start from, if the user gave one."""
    if warm_start is not None:
        given = jax.tree.leaves(
            (warm_start.x, start_in_rows(qp, warm_start), *warm_start.multipliers[1:])
        )
        found, wanted = [jnp.shape(v) for v in given], [v.shape for v in (qp.q, qp.h, qp.b, qp.q)]
        if found != wanted:
            raise ValueError(
                f"warm_start has x and multipliers of shapes {found}, but this problem needs "
                f"{wanted}. Pass a solution of a problem with the same shapes, or use x0."
            )
        return Point(*given)
    if x0 is None:
        return None
    x = read_vector("x0", x0, qp.q.dtype, len(qp.q), f"there are {len(qp.q)} variables")
    return qp.origin()._replace(x=jnp.broadcast_to(x, qp.q.shape))
