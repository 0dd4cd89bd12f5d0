"""`Solver`: jaxgp as a solver of CVXPY."""

import functools
import time
from typing import Any

import cvxpy as cp
import jax
import numpy as np

from jaxgp.core.status import Status
from jaxgp.cvxpy import padding
from jaxgp.cvxpy.internals import Answer, Interface, Numbers
from jaxgp.qp.api import solve_lp, solve_qp
from jaxgp.qp.solvers.base import QPSolver

_STATUSES = {
    Status.SUCCESS: cp.OPTIMAL,
    Status.MAX_STEPS: cp.USER_LIMIT,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}
# A solve that stalls within this residual is still as accurate as first-order solvers aim to be.
_NEARLY_SOLVED = 1e-5


class Solver(Interface):
    """Solve a CVXPY problem with jaxgp: `problem.solve(solver=Solver())`.

    It works in float64 whatever JAX's setting is, and fills in the dual values, or a certificate
    for an infeasible problem. Small problems are padded to a few sizes, each compiled once.

    Args:
        solver: One of jaxgp's methods for QPs.
        **options: `tol`, `max_steps` and `progress`, which `problem.solve` takes too.

    Examples:
        >>> import cvxpy as cp
        >>> x = cp.Variable(2)
        >>> problem = cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [x >= 0, cp.sum(x) <= 3])
        >>> print(round(problem.solve(solver=Solver()), 6), problem.status)
        6.0 optimal
    """

    def __init__(self, solver: QPSolver | None = None, **options: Any) -> None:
        super().__init__()
        self.options = {"solver": solver, **options}

    # CVXPY repeats its reductions unless the solver equals that of the last call.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self.options == other.options

    def __hash__(self) -> int:
        return hash(Solver)

    def answer(self, numbers: Numbers, verbose: bool, options: dict[str, Any]) -> Answer:
        """Solve the cone program that CVXPY has made."""
        began = time.perf_counter()
        P, q, constraints, to_duals = padding.arguments(numbers)
        solve = solve_lp if P is None else functools.partial(solve_qp, P)
        with jax.enable_x64(True):
            solution = jax.device_get(solve(q, **constraints, **self.options | options))
        if verbose:
            print(
                f"{solution.message}\nSteps: {solution.steps}. Residual: {solution.residual:.1e}."
            )
        status = _STATUSES.get(Status(int(solution.status)), cp.SOLVER_ERROR)
        if solution.status == Status.STALLED and solution.residual <= _NEARLY_SOLVED:
            status = cp.OPTIMAL_INACCURATE
        weights = solution.certificate if status == cp.INFEASIBLE else solution.multipliers
        conic = []
        if "within" in constraints:
            conic = (
                solution.set_certificate if status == cp.INFEASIBLE else solution.set_multipliers
            )
        duals = to_duals @ np.concatenate([weights.ineq, weights.eq, *map(np.ravel, conic)])
        return Answer(
            status=status,
            x=np.array(solution.x[: len(numbers.q)]),
            duals=None if status == cp.UNBOUNDED else duals,
            value=float(solution.value),
            steps=int(solution.steps),
            seconds=time.perf_counter() - began,
            details=solution,
        )
