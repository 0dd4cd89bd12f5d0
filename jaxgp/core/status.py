"""How a solve can end, and what to tell the user about it."""

import enum

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array to compare with these.

    After `MAX_STEPS` and `STALLED`, `x` is the best point reached. After the other failures it
    is NaN.

    Attributes:
        SUCCESS: The point is stationary and feasible to within the tolerance. With a default solver
            of `minimize`, further steps also found no point that is lower by more than rounding.
        MAX_STEPS: The step limit came first.
        STALLED: The method can make no more progress.
        INFEASIBLE: No point satisfies the constraints. Under `Nonlinear`, none nearby does.
        UNBOUNDED: The objective falls without limit.
        NONCONVEX: A QP's `P` has a negative eigenvalue.
        NONFINITE: The data, or the objective at the start, holds NaN or infinity.

    Examples:
        >>> solution = jaxgp.solve_lp([-1.0], lb=0.0)
        >>> bool(solution.status == jaxgp.Status.UNBOUNDED)
        True
    """

    SUCCESS = 0
    MAX_STEPS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NONCONVEX = 5
    NONFINITE = 6


# The status of a solver's state until it ends. It never reaches a Solution.
RUNNING = -1
# That of a hopeful solve which needs its rescue. It never reaches a user: see `xla/on_demand.py`.
UNFINISHED = 7


def first_status(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike = RUNNING) -> jax.Array:
    """Return the status of the first `(condition, status)` pair that holds, as an int32."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, jnp.asarray(outcome, jnp.int32), status)
    return status


def has_point(status: jax.Array) -> jax.Array:
    """Whether a solve that ended so returns a point, and not NaN."""
    return status <= Status.STALLED


_EXPLANATIONS = {
    Status.SUCCESS: "The optimality residual is within the tolerance.",
    Status.MAX_STEPS: (
        "The step limit came before the tolerance; x is the best point reached. "
        "Raise max_steps, pass this solution as warm_start, or loosen tol."
    ),
    Status.STALLED: (
        "The solver can make no more progress; x is the best point reached. Check that the problem "
        "is smooth, or loosen tol. If the residual is within tol, x lies on a plateau or in a flat "
        "valley: try another start, or add bounds."
    ),
    Status.INFEASIBLE: (
        "No point satisfies the constraints. Check their signs (Gx <= h, lb <= ub). For a QP or "
        "an LP, solution.certificate weights the rows that conflict, and elastic= softens them."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit on the feasible set. Check its sign, or add bounds. "
        "For a QP or an LP, solution.certificate.direction is a ray along which it falls."
    ),
    Status.NONCONVEX: (
        "P has a negative eigenvalue, so this is not a convex QP. "
        "For a local minimum, use jaxgp.minimize over a jaxgp.Polyhedron."
    ),
    Status.NONFINITE: (
        "The data, the objective or its gradient holds a NaN or an infinity. "
        "Check the inputs, and that the objective is finite at the start."
    ),
}
_LOCALLY_INFEASIBLE = (
    "The solver reached a local minimum of the constraint violation, where the constraints do not "
    "hold. solution.certificate is nonzero at the rows that stay violated. A feasible point may "
    "exist elsewhere: try another x0, and check that ineq means <= 0."
)
_TRY_PENALTY = (
    " The objective uses abs, max, a root or a norm, and a minimum on its kink cannot pass the "
    "check. Move that term to penalty=, such as jaxgp.L1(weight) or jaxgp.GroupL2(weight)."
)
_TRY_X64 = (
    " This solve ran in float32, which may be too coarse: set "
    'jax.config.update("jax_enable_x64", True) and pass float64 inputs.'
)


def explain(
    status: Status, *, single_precision: bool, nonlinear: bool, kinked: bool = False
) -> str:
    """Say what a status means and what to try."""
    is_local = nonlinear and status == Status.INFEASIBLE
    text = _LOCALLY_INFEASIBLE if is_local else _EXPLANATIONS[status]
    if kinked and status in (Status.MAX_STEPS, Status.STALLED, Status.NONFINITE):
        text += _TRY_PENALTY
    return text + _TRY_X64 if single_precision and status != Status.SUCCESS else text
