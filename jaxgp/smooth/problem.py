"""The flat problem that every solver of `minimize` reads."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import PyTree, static
from jaxgp.core.size import require_dense_size, require_size
from jaxgp.linalg.kkt import sparse as sparse_kkt
from jaxgp.linalg.kkt.base import KKT
from jaxgp.linalg.matrices import Matrix
from jaxgp.linalg.sparse.coloring import Coloring
from jaxgp.linalg.sparse.matrix import sparse_matrix
from jaxgp.linalg.structured import Sparse
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.sets.points import Layout, ravel
from jaxgp.smooth.blocks import Block, given_form
from jaxgp.smooth.domain import SNAP_ROUNDING, Domain
from jaxgp.tracing.closures import functions_in, linearizer

# With more rows than this for each variable, no array may have a side for each row twice.
TALL = 3
_NO_FORWARD_MODE = "Write its functions with jax.custom_jvp in place of jax.custom_vjp."
# A pytree that maps the flat point to the value and the auxiliary output.
Objective = Any


class Sample(NamedTuple):
    """The objective and its gradient at a point."""

    x: jax.Array
    value: jax.Array
    gradient: jax.Array

    @property
    def is_finite(self) -> jax.Array:
        """Whether the value and the gradient are finite."""
        return jnp.isfinite(self.value) & jnp.all(jnp.isfinite(self.gradient))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sparsity:
    """The patterns of the rows' Jacobian and of the Lagrangian's Hessian."""

    jacobian: Coloring
    hessian: Coloring


class Problem(Domain):
    """Minimize `value(x)` over a flat `x` with `x = project(x)`, `ineq(x) <= 0` and `eq(x) = 0`.

    A solver gets one of two views. By default the whole set is behind `project`, and there are no
    rows. After `with_rows`, `project` only clips to the bounds, and the rest is in `constraints`.

    Attributes:
        objective: Maps `x` to the value and the auxiliary output.
        tol: The bound on the residual.
        layout: How `x` becomes the user's pytree.
        unrolled: Whether reverse mode will pass through the solver.
        hopeful: Whether subproblems go without their rescue, as in `Options`.
        sparsity: The patterns, if the solver is to use them.
    """

    objective: Objective
    tol: jax.Array
    layout: Layout = static()
    unrolled: bool = static(default=False)
    hopeful: bool = static(default=False)
    sparsity: Sparsity | None = static(default=None)

    def value(self, x: jax.Array) -> jax.Array:
        """The objective, with the penalty."""
        return self._smooth(x) + self.penalty_at(x) if self.penalty else self._smooth(x)

    def _smooth(self, x: jax.Array) -> jax.Array:
        return self.objective(self.varying(x))[0]

    def gradient(self, x: jax.Array) -> jax.Array:
        """The objective's gradient, without the penalty."""
        return jax.grad(self._smooth)(self.varying(x))

    def sample(self, x: jax.Array) -> Sample:
        """The objective and its gradient."""
        value, gradient = jax.value_and_grad(self._smooth)(self.varying(x))
        return Sample(x, value + self.penalty_at(x) if self.penalty else value, gradient)

    def linearize(self, function: Callable, point: PyTree) -> tuple[Any, Callable[[Any], Any]]:
        """`jax.linearize`, in a mode that the user's functions allow."""
        return linearizer(self)(function, point)

    def value_error(self, point: Sample) -> jax.Array:
        """How far splitting may move the value, since it rounds each entry by the largest."""
        slopes = jnp.abs(point.gradient).sum() * largest(point.x) + abs(self.penalty_at(point.x))
        return SNAP_ROUNDING * epsilon(slopes) * slopes

    def with_rows(self, dense: bool = True) -> "Problem":
        """The view by rows and bounds, of a set whose `row_count` is not None."""
        if dense and not self.sparsity:
            require_dense_size("constraint", self.size, self.row_count or 0)
        form = given_form(self.blocks, self.x0, by_rows=True)
        return self.replace(linear=form.without_far_limits(self.x0), by_rows=True)

    def with_bounds_only(self) -> "Problem":
        """The view of `with_rows`, without building the linear rows."""
        return self.replace(by_rows=True)

    # These two are called from a dozen places, and under `jit` they are traced only once.
    @jax.jit
    def nonlinear(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The values of the `Nonlinear` inequalities and equalities."""
        pairs = [
            block.set.values(block.part(self.varying(x)))
            for block in self.blocks
            if self.by_rows and isinstance(block.set, NonlinearConstraints)
        ]
        ineq, eq = zip((x[:0], x[:0]), *pairs, strict=True)
        return jnp.concatenate(ineq), jnp.concatenate(eq)

    def constraints(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`ineq(x)` and `eq(x)`. In each, the nonlinear rows come first and then the linear."""
        (ineq, eq), (G, h, A, b, _, _) = self.nonlinear(x), self.linear
        return jnp.concatenate([ineq, G @ x - h]), jnp.concatenate([eq, A @ x - b])

    def jacobians(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The gradients of `constraints`, one to a row."""
        if not self.is_nonlinear:
            return self.linear.G, self.linear.A
        # Each mode starts from an identity matrix, which for many rows would dwarf the result.
        rows = sum(block.size for block in jax.eval_shape(self.nonlinear, x))
        is_tall = rows > TALL * self.size and not self.reverse_only
        if not is_tall:
            require_size("The Jacobian of Nonlinear", (rows, rows), _NO_FORWARD_MODE)
        ineq, eq = (jax.jacfwd if is_tall else jax.jacrev)(self.nonlinear)(self.varying(x))
        return jnp.vstack([ineq, self.linear.G]), jnp.vstack([eq, self.linear.A])

    def jacobian(self, x: jax.Array) -> Matrix:
        """Both `jacobians` as one matrix, which is sparse if the patterns are known."""
        if self.sparsity is None:
            return jnp.vstack(self.jacobians(x))
        x = self.varying(x)
        times = jax.linearize(lambda x: jnp.hstack(self.constraints(x)), x)[1]
        transposed = lambda weights: jax.linear_transpose(times, x)(weights)[0]
        return sparse_matrix("A", self.sparsity.jacobian.entries(times, transposed, x))

    def sparse_hessian(self, gradient: Callable[[jax.Array], jax.Array], x: jax.Array) -> Matrix:
        """The derivative of a Lagrangian's `gradient`, for a problem whose patterns are known."""
        assert self.sparsity
        times = jax.linearize(gradient, x)[1]
        return sparse_matrix("P", self.sparsity.hessian.entries(times, times, x), symmetric=True)

    @property
    def kkt(self) -> KKT:
        """The solver for those patterns."""
        assert self.sparsity
        parts = self.sparsity.jacobian, self.sparsity.hessian
        rows, hessian = (part.holding(np.zeros(len(part.places))) for part in parts)
        kkt = sparse_kkt.analyzed(hessian, Sparse(np.zeros(0), [], [], (0, self.size)), rows)
        if kkt is None:
            raise ValueError(
                f"This problem's factor would take more than {sparse_kkt.MAX_FACTOR_BYTES >> 30} "
                "GiB. Write its functions so that each term depends on fewer variables."
            )
        return kkt.replace(is_convex=False)

    @jax.jit
    def row_force(self, x: jax.Array, ineq: jax.Array, eq: jax.Array) -> jax.Array:
        """The rows' part of the Lagrangian's gradient: `∇ineq(x)'·ineq + ∇eq(x)'·eq`."""
        _, pull_back = jax.vjp(self.constraints, self.varying(x))
        return pull_back((self.varying(ineq), self.varying(eq)))[0]

    def has_finite_rows(self, x: jax.Array) -> jax.Array:
        """Whether the rows' gradients are finite, at the cost of one of them."""
        if not (self.by_rows and self.is_nonlinear):
            return jnp.array(True)
        ones = (jnp.ones(rows.shape, x.dtype) for rows in jax.eval_shape(self.constraints, x))
        return jnp.isfinite(self.row_force(x, *ones)).all()

    def lagrangian_gradient(self, x: jax.Array, ineq: jax.Array, eq: jax.Array) -> jax.Array:
        """The gradient of the objective plus each row times its multiplier."""
        return self.gradient(x) + self.row_force(x, ineq, eq) if self.by_rows else self.gradient(x)

    @property
    def reverse_only(self) -> bool:
        """Whether a `custom_vjp` bars forward mode from a user's function."""
        return any(function.program.reverse_only for function in functions_in(self))

    @property
    def has_kinks(self) -> bool:
        """Whether the objective uses an operation such as `abs`, `max` or a norm."""
        return any(function.program.has_kinks for function in functions_in(self.objective))

    @property
    def length(self) -> int:
        """The number of operations in the user's functions."""
        return sum(function.program.length for function in functions_in(self))

    @property
    def has_hessian(self) -> bool:
        """Whether forward mode can pass through the gradients of the objective and the rows."""
        if not any(function.program.has_custom_rules for function in functions_in(self)):
            return True
        total = lambda x: self._smooth(x) + jnp.hstack(self.with_bounds_only().nonlinear(x)).sum()
        try:
            jax.eval_shape(lambda x: jax.jvp(jax.grad(total), (x,), (x,)), self.x0)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return not self.reverse_only


def flat_problem(
    objective: Objective, blocks: tuple[Block, ...], x0: PyTree, tol: jax.Array
) -> Problem:
    """The view by projection."""
    flat = ravel(x0)[0]
    linear = given_form(blocks, flat, by_rows=False).without_far_limits(flat)
    domain = Domain(blocks, (), flat, jnp.ones_like(flat), linear, by_rows=False)
    return Problem(**vars(domain), objective=objective, tol=tol, layout=Layout.of(x0))
