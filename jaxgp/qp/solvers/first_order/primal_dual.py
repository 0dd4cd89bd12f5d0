"""The primal-dual method that only multiplies and projects."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.constraints.within import Within
from jaxgp.core.arrays import largest, quotient
from jaxgp.core.module import Module, PyTree
from jaxgp.linalg import matrices
from jaxgp.linalg.equilibration import balance
from jaxgp.linalg.krylov.lanczos import lanczos
from jaxgp.linalg.matrices import Matrix
from jaxgp.qp.checks.certificates import candidate, without_noise
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.base import Proposal, QPSolver
from jaxgp.qp.solvers.first_order import halpern
from jaxgp.qp.solvers.first_order.halpern import Halpern, Splitting
from jaxgp.qp.units import Units, choose_units, shared_by_sets

# A check costs some tens of products, and on a GPU it also waits for the host.
_ITERATIONS = 100
_MAX_STEPS = 2_000
# Lanczos's estimate of a norm is a little low, and the method needs one that is not.
_SAFETY = 1.05


class Conditioned(Module):
    """Minimize `x'Px/2 + q'x` with `lower <= Cx <= upper` and `lb <= x <= ub`, in good units.

    In the rows of `within`, `upper - Cx` lies in the sets, enlarged by the rows' `factors`.
    """

    P: Matrix | None
    q: jax.Array
    C: Matrix
    lower: jax.Array
    upper: jax.Array
    lb: jax.Array
    ub: jax.Array
    within: Within
    factors: jax.Array

    def times_P(self, x: jax.Array) -> jax.Array:
        """`Px`."""
        return jnp.zeros_like(x) if self.P is None else self.P @ x

    def onto_rows(self, values: jax.Array) -> jax.Array:
        """The nearest values that the rows may take."""
        nearest = jnp.clip(values, self.lower, self.upper)
        if not self.within:
            return nearest
        # Taking the move, and not its end, leaves a point inside a set exactly where it is.
        move = lambda member, v, s, factor: v - factor * (member.project(s / factor) - s / factor)
        return self.within.over(nearest, move, values, self.upper - values, self.factors)


class Work(NamedTuple):
    """The problem, its units, and the bounds on `‖P‖` and `‖C‖²`."""

    problem: Conditioned
    units: Units
    curvature: jax.Array
    stretch: jax.Array

    def splitting(self) -> Splitting:
        """The problem as products and projections."""
        problem = self.problem
        return Splitting(
            problem.q,
            problem.times_P,
            lambda x: problem.C @ x,
            lambda y: y @ problem.C,
            problem.onto_rows,
            lambda x: jnp.clip(x, problem.lb, problem.ub),
            self.curvature,
            self.stretch,
        )


class PrimalDual(QPSolver):
    """The restarted Halpern Peaceman-Rachford method, for problems that cannot be factored.

    It takes only products with the matrices, and projections, so it needs the memory of a few dozen
    vectors and suits an accelerator. It is the default for an `Operator`, for a pattern that is
    traced, and for a factor past the memory limit. Convergence is linear, at a rate that depends
    on the problem's condition, so a `tol` such as 1e-6 can save most of the time.

    One step is 100 iterations, each with two products with `P` and two with the rows. The
    history's `step_size` is the penalty `σ` of Chen, Sun, Yuan, Zhang and Zhao (2025).

    Examples:
        >>> solution = jaxgp.solve_lp(
        ...     [-1.0, -2.0], [[1.0, 1.0]], [1.0], lb=0.0, solver=jaxgp.PrimalDual()
        ... )
        >>> print(solution.x.round(6), solution.multipliers.ineq.round(6))
        [0. 1.] [2.]
    """

    dense_only: ClassVar[bool] = False

    def suited_to(self, qp: QP) -> QPSolver:
        return self

    def default_max_steps(self, qp: QP) -> int:
        return _MAX_STEPS

    def init(
        self, qp: QP, prepared: PyTree, start: Point | None, tol: jax.Array
    ) -> tuple[Work, Halpern]:
        qp = qp.replace(P=matrices.for_iterating(qp.P))
        units, rows = _conditioning_units(qp), qp.general()
        limit = lambda side: jnp.where(units.rows > 0, side * units.rows, 0)
        problem = Conditioned(
            None if qp.linear else matrices.scaled(qp.P, units.objective * units.x, units.x),
            units.objective * units.x * qp.q,
            matrices.scaled(rows.matrix, units.rows, units.x),
            limit(rows.lower),
            limit(rows.upper),
            qp.lb / units.x,
            qp.ub / units.x,
            qp.within,
            units.rows,
        )
        norm = lambda operator: _SAFETY * lanczos(operator, qp.q)[0][-1]
        curvature = jnp.zeros_like(tol) if qp.linear else norm(problem.times_P)
        stretch = norm(lambda x: (problem.C @ x) @ problem.C)
        work = Work(problem, units, curvature, jnp.where(stretch > 0, stretch, 1))
        point = qp.within_bounds(qp.origin() if start is None else start)
        y = quotient(qp.weights(point.eq, point.ineq), units.rows) * (units.rows > 0)
        return work, halpern.start(work.splitting(), point.x / units.x, y * units.objective)

    def step(self, work: Work, state: Halpern) -> Halpern:
        return halpern.advance(work.splitting(), state, _ITERATIONS)

    def propose(self, qp: QP, work: Work, state: Halpern) -> Proposal:
        problem, units, (x, y, _, pull, _) = work.problem, work.units, state.latest
        # A bound takes up the force that presses the point against it.
        force = -(problem.times_P(x) + problem.q + pull)
        is_held = x == jnp.where(force > 0, problem.ub, problem.lb)
        point = qp.unstack(x * units.x, y * units.rows / units.objective)
        point = point._replace(bounds=jnp.where(is_held, force, 0) / (units.x * units.objective))
        sides = (x == problem.ub).astype(x.dtype) - (x == problem.lb).astype(x.dtype)
        point = qp.onto_bounds(point, sides)
        claim = candidate(qp, without_noise(state.way.y) * units.rows, state.way.x, units.x)
        return Proposal(point, claim, is_stuck=~jnp.isfinite(largest(x) + largest(y)))

    def record(self, work: Work, state: Halpern) -> dict[str, jax.Array]:
        return {"step_size": state.sigma}


def _conditioning_units(qp: QP) -> Units:
    """The usual units, changed so that the 1-norms are even too (Pock and Chambolle, 2011)."""
    units, C = choose_units(qp), qp.general().matrix
    if not qp.has_entries:
        return units
    columns, rows, _ = balance(qp.P, C, units.x, units.rows)
    rows = shared_by_sets(qp, rows)
    C = abs(matrices.scaled(C, rows, columns))
    curvature = matrices.norms(matrices.scaled(qp.P, units.objective * columns, columns))
    # Rounding these to powers of two would cost a third more iterations.
    even = lambda factor, sums: factor * jax.lax.rsqrt(jnp.where(sums > 0, sums, 1))
    return units._replace(
        x=even(columns, jnp.ones_like(rows) @ C + curvature),
        rows=shared_by_sets(qp, even(rows, matrices.norms(C))),
    )
