"""The flat problem that every solver of `minimize` reads."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import Module, PyTree, static
from jaxgp.core.size import require_dense_size, require_size
from jaxgp.linalg.matrices import Matrix
from jaxgp.linalg.sparse.coloring import Coloring
from jaxgp.linalg.sparse.matrix import sparse_matrix
from jaxgp.penalties.flat import Part
from jaxgp.sets.base import LinearForm, with_derivative_of
from jaxgp.sets.box import Box, clip
from jaxgp.sets.intersection import UNSPLITTABLE, Overlap
from jaxgp.sets.joint import joint_prox
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.sets.points import Layout, ravel
from jaxgp.sets.polyhedron import Polyhedron
from jaxgp.sets.simplex import Simplex
from jaxgp.sets.terms import Terms
from jaxgp.sets.transport import Transport
from jaxgp.smooth.blocks import Block
from jaxgp.tracing.closures import functions_in
from jaxgp.xla import control

# With more rows than this for each variable, no array may have a side for each row twice.
TALL = 3
# Splitting leaves an entry up to this many epsilons of the largest one away from its kink.
SNAP_ROUNDING = 32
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


class Problem(Module):
    """Minimize `value(x)` over a flat `x` with `x = project(x)`, `ineq(x) <= 0` and `eq(x) = 0`.

    A solver gets one of two views. By default the whole set is behind `project`, and there are no
    rows. After `with_rows`, `project` only clips to the bounds, and the rest is in `constraints`.

    Attributes:
        objective: Maps `x` to the value and the auxiliary output.
        blocks: The user's sets, each with its entries of `x`.
        x0: The user's start. It gives the size and the dtype.
        typical: The size of each variable, as measured at the start.
        tol: The bound on the residual.
        linear: The bounds and, after `with_rows`, the linear rows. `h` can hold infinity.
        layout: How `x` becomes the user's pytree.
        penalty: The penalties, each with its entries of `x`. They count in `value` only.
        by_rows: Whether this is the view of `with_rows`.
        unrolled: Whether reverse mode will pass through the solver.
        hopeful: Whether subproblems go without their rescue, as in `Options`.
        sparsity: The patterns, if the solver is to use them.
    """

    objective: Objective
    blocks: tuple[Block, ...]
    x0: jax.Array
    typical: jax.Array
    tol: jax.Array
    linear: LinearForm
    layout: Layout = static()
    penalty: tuple[Part, ...] = ()
    by_rows: bool = static(default=False)
    unrolled: bool = static(default=False)
    hopeful: bool = static(default=False)
    sparsity: Sparsity | None = static(default=None)

    def value(self, x: jax.Array) -> jax.Array:
        """The objective, with the penalty."""
        return self._smooth(x) + self.penalty_at(x) if self.penalty else self._smooth(x)

    def _smooth(self, x: jax.Array) -> jax.Array:
        return self.objective(self.varying(x))[0]

    def penalty_at(self, x: jax.Array) -> jax.Array:
        """The penalty alone."""
        values = (part.value(self.varying(x)[part.entries]) for part in self.penalty)
        return sum(values, jnp.zeros((), x.dtype))

    def gradient(self, x: jax.Array) -> jax.Array:
        """The objective's gradient, without the penalty."""
        return jax.grad(self._smooth)(self.varying(x))

    def sample(self, x: jax.Array) -> Sample:
        """The objective and its gradient."""
        value, gradient = jax.value_and_grad(self._smooth)(self.varying(x))
        return Sample(x, value + self.penalty_at(x) if self.penalty else value, gradient)

    def linearize(self, function: Callable, point: PyTree) -> tuple[Any, Callable[[Any], Any]]:
        """`jax.linearize` or, under a `custom_vjp`, the transpose of the transpose."""
        if not self.reverse_only:
            return jax.linearize(function, point)
        output, pull_back = jax.vjp(function, point)
        is_inexact = lambda a: jnp.issubdtype(a.dtype, jnp.inexact)
        zero = lambda a: (
            jnp.zeros_like(a) if is_inexact(a) else np.zeros(a.shape, jax.dtypes.float0)
        )
        _, push = jax.vjp(pull_back, jax.tree.map(zero, output))
        return output, lambda tangent: push((tangent,))[0]

    def varying(self, x: jax.Array) -> jax.Array:
        """`x`, typed like `x0`. Under `shard_map`, a gradient would else be summed over devices."""
        return control.vary_like(x, self.x0)

    def project(self, y: jax.Array) -> jax.Array:
        """The nearest point of the set or, after `with_rows`, of the bounds."""
        if self.by_rows or self.made_of(Box):
            return clip(y, self.lb, self.ub)
        if self.is_split:
            return self.snap(joint_prox(self.terms(), y, jnp.ones_like(y)).x)
        return ravel([block.set.project(block.part(self.varying(y))) for block in self.blocks])[0]

    def prox(self, y: jax.Array, step: ArrayLike) -> jax.Array:
        """Minimize the penalty plus `Σ (x - y)²/(2·step)` over the set. `step` must be pooled."""
        return self.prox_with_error(y, step)[0]

    def prox_with_error(self, y: jax.Array, step: ArrayLike) -> tuple[jax.Array, jax.Array | None]:
        """`prox` and, if it comes from an iteration, the error that is left in each entry."""
        if not self.is_composite:
            return self.project(y), None
        y, step = self.varying(y), self.varying(jnp.full(y.shape, step, y.dtype))
        if self.is_split:
            joint = joint_prox(self.terms(self.penalty), y, step)
            return self.snap(joint.x), joint.error
        shrunk = self._each_part(y, lambda part, own: part.prox(own, step[part.entries]))
        return self.project(shrunk), None

    def terms(self, penalty: tuple[Part, ...] = ()) -> Terms:
        """The set and some penalties, as splitting reads them."""
        each = [
            b.set.terms if isinstance(b.set, Overlap) else Terms.of(b.set, b.part(self.x0))
            for b in self.blocks
        ]
        terms = Terms.side_by_side(each)
        return terms.replace(parts=(*penalty, *terms.parts))

    def snap(self, x: jax.Array) -> jax.Array:
        """Undo the rounding by which splitting misses a kink of the penalty."""
        if not self.penalty:
            return x
        fixed, form = jax.lax.stop_gradient((x, self.terms().form))
        reach = SNAP_ROUNDING * epsilon(x) * largest(fixed)
        snapped = self._each_part(fixed, lambda part, own: part.snap(own, reach))
        return with_derivative_of(x, clip(snapped, form.lb, form.ub))

    def value_error(self, point: Sample) -> jax.Array:
        """How far splitting may move the value, since it rounds each entry by the largest."""
        slopes = jnp.abs(point.gradient).sum() * largest(point.x) + abs(self.penalty_at(point.x))
        return SNAP_ROUNDING * epsilon(slopes) * slopes

    def steepness(self, x: jax.Array, sizes: jax.Array) -> jax.Array:
        """About how fast the penalty changes with one entry, over moves of these sizes."""
        move, here = jnp.where(jnp.arange(x.size) % 2 == 0, sizes, -sizes), self.penalty_at(x)
        changes = jnp.abs(jax.vmap(self.penalty_at)(jnp.stack([x + move, x - move])) - here)
        # A huge weight on an entry that it holds at zero must not count.
        return jnp.fmin(changes.mean() / sizes.sum(), quotient(jnp.abs(here), jnp.abs(x).sum()))

    def _each_part(self, x: jax.Array, change: Callable[[Part, jax.Array], jax.Array]) -> jax.Array:
        for part in self.penalty:
            own = change(part, x[part.entries])
            x = own if own.size == x.size else x.at[part.entries].set(own)
        return x

    def displacement(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """`x - project(x - step)`. On a box, a step far smaller than `x` is not rounded away."""
        return clip(step, x - self.ub, x - self.lb) if self.is_box else x - self.project(x - step)

    def sizes(self, x: jax.Array) -> jax.Array:
        """How far each variable may plausibly move."""
        return jnp.maximum(jnp.abs(x), self.typical)

    def with_rows(self, dense: bool = True) -> "Problem":
        """The view by rows and bounds, of a set whose `row_count` is not None."""
        if dense and not self.sparsity:
            require_dense_size("constraint", self.size, self.row_count or 0)
        forms = [block.linear_form(self.x0) for block in self.blocks]
        stack = lambda *parts: block_diag(*parts) if parts[0].ndim == 2 else jnp.hstack(parts)
        return self.replace(linear=jax.tree.map(stack, *forms), by_rows=True)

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

    def pool(self, values: jax.Array) -> jax.Array:
        """Give all entries that `prox` mixes the largest of their values."""
        if self.is_separable:
            return values
        joins_last = np.zeros(self.size, bool)
        mixing: list[Block | Part] = [b for b in self.blocks if not isinstance(b.set, Box)]
        for one in mixing + [part for part in self.penalty if not part.is_separable]:
            joins_last[one.start + 1 : one.entries.stop] = True
        if self.is_split or joins_last[1:].all():
            return jnp.broadcast_to(values.max(), values.shape)
        groups = np.cumsum(~joins_last) - 1
        return jax.ops.segment_max(values, groups, self.size)[groups]

    def entries_of(self, kind: type | tuple[type, ...]) -> np.ndarray:
        """Which entries of `x` belong to a set of this type."""
        flags = [isinstance(block.set, kind) for block in self.blocks]
        return np.repeat(flags, [block.layout.size for block in self.blocks])

    def made_of(self, *kinds: type) -> bool:
        """Whether each block's set has one of these types."""
        return all(isinstance(block.set, kinds) for block in self.blocks)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.x0.size

    @property
    def lb(self) -> jax.Array:
        """The lower bounds. Before `with_rows`, those of boxes and simplexes only."""
        return self.linear.lb

    @property
    def ub(self) -> jax.Array:
        """The upper bounds. Before `with_rows`, those of boxes only."""
        return self.linear.ub

    @property
    def is_box(self) -> bool:
        """Whether `prox` only clips."""
        return self.is_separable and not self.penalty

    @property
    def is_separable(self) -> bool:
        """Whether `prox` takes each entry alone."""
        is_clip = self.by_rows or self.made_of(Box)
        return is_clip and all(part.is_separable for part in self.penalty)

    @property
    def can_split(self) -> bool:
        """Whether no block is known to be unfit for splitting."""
        return not any(isinstance(block.set, UNSPLITTABLE) for block in self.blocks)

    @property
    def is_composite(self) -> bool:
        """Whether `prox` is more than the projection of each block."""
        return bool(self.penalty) or self.is_split

    @property
    def is_split(self) -> bool:
        """Whether `prox` comes from splitting, since it has no closed form."""
        # With a penalty, the rows of a set whose projection is a solve are cheaper than that.
        kinds = (Overlap, Polyhedron, Transport) if self.penalty else Overlap
        is_costly = any(isinstance(block.set, kinds) for block in self.blocks)
        return self.can_split and (is_costly or self.has_overlap)

    @property
    def has_overlap(self) -> bool:
        """Whether a penalty and a set share entries, so that one map cannot follow the other."""

        def clash(part: Part, block: Block) -> bool:
            if isinstance(box := block.set, Box) and (
                part.is_separable or box.lb is box.ub is None
            ):
                return False
            return part.start < block.entries.stop and block.start < part.entries.stop

        return any(clash(part, block) for part in self.penalty for block in self.blocks)

    @property
    def is_nonlinear(self) -> bool:
        """Whether any block is `Nonlinear`."""
        return any(isinstance(block.set, NonlinearConstraints) for block in self.blocks)

    @property
    def row_count(self) -> int | None:
        """The number of rows that `with_rows` gives, or None if the set has no such form."""
        counts = [block.row_count(self.x0) for block in self.blocks]
        return None if None in counts else sum(filter(None, counts))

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

    def bounds(block: Block) -> tuple[jax.Array, jax.Array]:
        if isinstance(block.set, Box):
            lb, ub = block.set.bounds(block.part(flat))
            return ravel(lb)[0], ravel(ub)[0]
        infinity = jnp.full(block.layout.size, jnp.inf, flat.dtype)
        return jnp.zeros_like(infinity) if isinstance(block.set, Simplex) else -infinity, infinity

    lb, ub = map(jnp.concatenate, zip(*map(bounds, blocks), strict=True))
    linear = LinearForm.free(flat)._replace(lb=lb, ub=ub)
    return Problem(objective, blocks, flat, jnp.ones_like(flat), tol, linear, Layout.of(x0))
