"""The quadratic program over the linearized constraints."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import cut, epsilon, largest
from jaxgp.core.run_options import Options
from jaxgp.core.status import UNFINISHED, Status, first_status, has_point
from jaxgp.linalg.dense import cholesky, cholesky_solve
from jaxgp.qp.checks.residual import default_tolerance
from jaxgp.qp.problem import QP
from jaxgp.qp.solve import solve_problem
from jaxgp.qp.solvers.dual_active_set.solver import DualActiveSet
from jaxgp.smooth.method import Start
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.linearization import ROW_ROUNDING


class Step(NamedTuple):
    """The answer to a subproblem."""

    direction: jax.Array
    multipliers: jax.Array
    bounds: jax.Array
    solved: jax.Array
    status: jax.Array

    @property
    def infeasible(self) -> jax.Array:
        """Whether the rows have no common point."""
        return self.status == Status.INFEASIBLE


def solve_subproblem(
    metric: jax.Array,
    gradient: jax.Array,
    jacobian: jax.Array,
    row_limits: tuple[jax.Array, jax.Array],
    limits: tuple[jax.Array, jax.Array],
    inequalities: int,
    *,
    rescue: bool = False,
    proves: bool = False,
) -> Step:
    """Minimize `g'd + d'Hd/2` with `jacobian·d` and `d` within their limits.

    The first `inequalities` rows have no lower limit. With `rescue`, the interior-point method
    takes over where pivoting fails, at a cost in compile time. If it `proves`, the step has the
    weights of the certificate in place of the rows' multipliers.
    """
    lower, upper = row_limits
    G = jnp.vstack([jacobian, -jacobian[inequalities:]])
    h = jnp.concatenate([upper, -lower[inequalities:]])
    solver = None if rescue else DualActiveSet()
    solution = solve_problem(QP(metric, gradient, G, h, G[:0], h[:0], *limits), Options(solver))
    weights = solution.multipliers.ineq
    if proves:
        assert solution.certificate
        weights = solution.certificate.ineq
    above, below = cut(weights, len(jacobian))
    return Step(
        solution.x,
        above - jnp.pad(below, (inequalities, 0)),
        solution.multipliers.bounds,
        has_point(solution.status) & (solution.residual <= default_tolerance(h.dtype) ** (1 / 3)),
        solution.status,
    )


def solve_model(problem: Problem, *model: Any) -> Step:
    """`solve_subproblem` for a step. Linearized rows are often nearly dependent or at odds."""
    step = solve_subproblem(*model, rescue=problem.is_nonlinear and not problem.hopeful)
    is_undecided = has_point(step.status) & (step.status != Status.SUCCESS)
    lacks_rescue = is_undecided & (problem.is_nonlinear and problem.hopeful)
    return step._replace(status=first_status((lacks_rescue, UNFINISHED), otherwise=step.status))


def move(problem: Problem, x: jax.Array, direction: jax.Array) -> jax.Array:
    """`x + direction`. An entry that reaches a bound lands on it exactly."""
    near = ROW_ROUNDING * epsilon(x) * jnp.abs(direction)
    x = jnp.where(direction >= problem.ub - x - near, problem.ub, x + direction)
    return problem.project(jnp.where(x <= problem.lb + near, problem.lb, x))


def linearly_feasible(problem: Problem, start: Start) -> Start:
    """The projection onto the linear rows and the bounds, in the form of `Solver.first_point`."""
    (G, h, A, b, lb, ub), x = problem.linear, start.x
    if not h.size + b.size:
        return start._replace(x=problem.project(x))
    # Zero rows in place of the nonlinear ones keep the shapes of the other subproblems.
    more_ineq, more_eq = (rows.size for rows in jax.eval_shape(problem.nonlinear, x))
    pad = lambda rows, count: jnp.concatenate([jnp.zeros((count, *rows.shape[1:]), x.dtype), rows])
    jacobian = jnp.vstack([pad(G, more_ineq), pad(A, more_eq)])
    sides = jnp.concatenate([pad(h, more_ineq), pad(b, more_eq)])
    inequalities = more_ineq + h.size

    room = sides - jacobian @ x
    terms = jnp.abs(jacobian) @ jnp.abs(x) + jnp.where(jnp.isinf(sides), 0, jnp.abs(sides))
    noise = ROW_ROUNDING * epsilon(x) * terms
    step = solve_subproblem(
        jnp.eye(x.size, dtype=x.dtype),
        jnp.zeros_like(x),
        jacobian,
        (room - noise, room + noise),
        (lb - x, ub - x),
        inequalities,
        proves=problem.is_nonlinear,
    )
    nearest = move(problem, x, jnp.where(jnp.isfinite(step.direction), step.direction, 0))
    return start._replace(x=nearest).unless_empty(step.infeasible, step.multipliers)


def least_change(
    jacobian: jax.Array, active: jax.Array, sizes: jax.Array, misses: jax.Array
) -> jax.Array:
    """The shortest `d`, measured in `sizes`, with `jacobian·d = -misses` on the active rows."""
    norms = largest(jacobian * sizes, axis=1)
    weights = jnp.where(active & (norms > 0), 1 / norms, 0)
    rows = weights[:, None] * jacobian * sizes
    damping = epsilon(rows) ** (2 / 3) * jnp.eye(sizes.size, dtype=rows.dtype)
    right = jnp.where(active, weights * misses, 0) @ rows
    return -sizes * cholesky_solve(cholesky(rows.T @ rows + damping), right)
