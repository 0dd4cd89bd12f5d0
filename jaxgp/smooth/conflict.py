"""The `certificate` of a nonlinear `INFEASIBLE`: the rows that stay violated."""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import cut, epsilon, largest
from jaxgp.core.solution import Certificate
from jaxgp.smooth.method import Solver, State
from jaxgp.smooth.problem import Problem

# A minimum of the squared violation pins each row down only to about the root of epsilon. One whose
# violation is below epsilon to this power of the largest was just on its way to zero.
SETTLING_POWER = 0.25


def conflicting_rows(problem: Problem, solver: Solver, first: State, last: State) -> jax.Array:
    """Each row's violation at the last point or, with no first one, what `first_point` found."""
    ineq, eq = problem.constraints(last.x)
    violations = jnp.concatenate([jnp.maximum(ineq, 0), eq])
    shares = jnp.abs(violations) * solver.row_weights(last)
    stays = shares > epsilon(shares) ** SETTLING_POWER * largest(shares)
    return jnp.where(jnp.isnan(first.x).any(), first.multipliers, jnp.where(stays, violations, 0))


def certificate(problem: Problem, rows: jax.Array, is_infeasible: jax.Array) -> Certificate:
    """As for a QP, a limit that nothing can meet is named alone, with the weight one."""
    _, h, _, _, lb, ub = problem.linear
    count = jax.eval_shape(problem.constraints, problem.x0)[0].size
    impossible = jnp.pad(h == -jnp.inf, (count - h.size, rows.size - count))
    crossed = ~(ub - lb >= 0)
    rows = jnp.where(impossible.any() | crossed.any(), impossible, rows)
    ineq, eq = cut(jnp.where(is_infeasible, rows, 0), count)
    return Certificate(ineq, eq, (is_infeasible & crossed).astype(lb.dtype), jnp.zeros_like(lb))
