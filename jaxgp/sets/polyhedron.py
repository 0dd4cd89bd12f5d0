"""Any mix of linear constraints."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import largest
from jaxgp.core.derivatives import Derivative
from jaxgp.core.inputs import working_dtype
from jaxgp.core.module import PyTree
from jaxgp.core.options import check_options
from jaxgp.core.run_options import Options
from jaxgp.core.sealed import unseal
from jaxgp.core.settings import own_settings
from jaxgp.core.size import require_dense_size
from jaxgp.core.solution import Multipliers, Solution
from jaxgp.core.status import has_point
from jaxgp.linalg.structured import Sparse, is_structured
from jaxgp.qp.face import distance_to_face
from jaxgp.qp.inputs import keep_matrix, read_array, read_constraints, require_pair
from jaxgp.qp.paths import as_dense, as_matrix, laid_out, of_one_kind
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solve import require_qp_solver, solve_problem
from jaxgp.qp.solvers.base import QPSolver
from jaxgp.sets.base import LinearForm, Set, nan_if, store_pytrees, tolerance
from jaxgp.sets.box import spread_bounds
from jaxgp.sets.points import as_point, ravel
from jaxgp.xla.on_demand import on_demand
from jaxgp.xla.sharding import replicated

# A float32 projection may be off by this share of its size: the root of the solver's tolerance.
LARGEST_DOUBT = 3e-3


class Polyhedron(Set):
    """The points with `Gx <= h`, `Ax = b` and `lb <= x <= ub`.

    The projection of `y` is the QP with `P = I` and `q = -y`. For a pytree, the columns of `G` and
    `A` follow the ravelled leaves. They can be any kind of matrix that `solve_qp` takes.

    Attributes:
        G: The rows of the inequalities, or one row as a vector.
        h: Their right sides.
        A: The rows of the equalities, or one row as a vector.
        b: Their right sides.
        lb: Lower bounds, as for a `Box`.
        ub: Upper bounds.
        solver: The QP method that projects, such as `ActiveSet()` or `ADMM()`.
        derivative: How to differentiate the projection, such as `Smoothed(strength)`.

    Examples:
        >>> print(jaxgp.Polyhedron(G=[1.0, 1.0], h=2.0, lb=0.0).project([1.0, 2.0]).round(6))
        [0.5 1.5]
    """

    G: Any = None
    h: Any = None
    A: Any = None
    b: Any = None
    lb: PyTree = None
    ub: PyTree = None
    solver: QPSolver | None = None
    derivative: Derivative | None = None
    convex = self_contained = True

    def __post_init__(self) -> None:
        store_pytrees(self, "lb", "ub")
        require_pair("Gh", self.G, self.h)
        require_pair("Ab", self.A, self.b)
        for name in "hbGA":
            if not isinstance(value := getattr(self, name), int | float | None):
                keep = functools.partial(keep_matrix, dtype=working_dtype(self.h, self.b))
                vars(self)[name] = (keep if name in "GA" else read_array)(name, value)

    def project(
        self, y: PyTree, *, solver: QPSolver | None = None, derivative: Derivative | None = None
    ) -> PyTree:
        """The nearest point of the set, shaped like `y`.

        It is NaN when the set is empty, or the solver does not reach `SUCCESS`. `solve_projection`
        tells which. In float32 it is also NaN where nearly parallel rows leave the point uncertain.
        """
        solution = self.solve_projection(y, solver=solver, derivative=derivative)
        return unseal(nan_if(~solution.success | self._is_uncertain(y, solution), solution.x))

    @own_settings
    def _is_uncertain(self, y: PyTree, solution: Solution) -> jax.Array | bool:
        if solution.value.dtype.itemsize == 8:
            return False
        qp, (ineq, eq, bounds) = (
            self._nearest_to(replicated(as_point("y", y))),
            solution.multipliers,
        )
        qp, _ = of_one_kind(qp, None)
        if not isinstance(qp.P, jax.Array):
            return False
        point = Point(ravel(solution.x)[0], ineq, eq, ravel(bounds)[0])
        return distance_to_face(qp, point) > LARGEST_DOUBT * largest(jnp.hstack([qp.q, point.x]))

    @own_settings
    def solve_projection(
        self, y: PyTree, *, solver: QPSolver | None = None, derivative: Derivative | None = None
    ) -> Solution:
        """The projection as a `Solution`, with its status and multipliers."""
        solver, derivative = solver or self.solver, derivative or self.derivative
        options = Options(solver, derivative=derivative)
        check_options("project", options)
        require_qp_solver(solver)
        y = replicated(as_point("y", y))
        flat, unravel = ravel(y)
        qp, solver = of_one_kind(self._nearest_to(y), solver)
        solution = on_demand(solve_problem, laid_out(qp, solver), options)
        multipliers = solution.multipliers._replace(bounds=unravel(solution.multipliers.bounds))
        found = has_point(solution.status)
        value = nan_if(~found, jnp.sum(jnp.where(found, solution.x - flat, 0) ** 2) / 2)
        return solution.replace(x=unravel(solution.x), value=value, multipliers=multipliers)

    @own_settings
    def contains(self, x: PyTree, tol: Any = None) -> jax.Array:
        """Whether each constraint holds to `tol`, relative to its terms or to one if larger."""
        x = as_point("x", x)
        flat, (G, h, A, b, lb, ub) = ravel(x)[0], self._blocks(x)
        G, A = as_matrix("G", G, flat.dtype), as_matrix("A", A, flat.dtype)
        allowed = tolerance(tol, flat) * jnp.maximum(1, jnp.abs(flat))
        return (
            jnp.all(G @ flat - h <= abs(G) @ allowed)
            & jnp.all(jnp.abs(A @ flat - b) <= abs(A) @ allowed)
            & jnp.all((lb - allowed <= flat) & (flat <= ub + allowed) & jnp.isfinite(flat))
        )

    def linear_form(self, x: PyTree) -> LinearForm:
        """The constraints as arrays, with their full shapes."""
        G, h, A, b, lb, ub = self._blocks(as_point("x", x))
        require_dense_size("The point in a Polyhedron", len(lb), max(len(h), len(b)))
        G, A = (jnp.asarray(as_dense(matrix, lb.dtype)) for matrix in (G, A))
        return LinearForm(G, h, A, b, lb, ub)

    def row_counts(self, x: PyTree) -> tuple[int, int]:
        """The numbers of inequalities and equalities."""
        h, b = jax.eval_shape(lambda: self._blocks(as_point("x", x))[1:4:2])
        return h.size, b.size

    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """Those of projecting `x + normal`, which leads back to `x`."""
        return self.solve_projection(jax.tree.map(jnp.add, x, normal)).multipliers

    def _blocks(self, x: PyTree) -> tuple[Any, ...]:
        """`G, h, A, b, lb, ub` with their full shapes, and each matrix of its own kind."""
        flat = ravel(x)[0]
        bounds = (ravel(bound)[0] for bound in spread_bounds("Polyhedron", self.lb, self.ub, x))
        source, rows = f"the point has shape {flat.shape}", (self.G, self.h, self.A, self.b)
        return read_constraints(flat.dtype, flat.size, source, *rows, *bounds)

    def _nearest_to(self, y: PyTree) -> QP:
        flat = ravel(y)[0]
        bounded = self.lb is not None or self.ub is not None
        if is_structured(self.G) or is_structured(self.A):
            index = np.arange(flat.size)
            identity = Sparse(np.ones(flat.size, flat.dtype), index, index, (flat.size, flat.size))
            return QP(identity, -flat, *self._blocks(y)).replace(bounded=bounded)
        form = self.linear_form(y)
        return QP(jnp.eye(flat.size, dtype=flat.dtype), -flat, *form, bounded=bounded)
