"""What a set provides."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxgp.constraints.cones.base import Cone, ConvexSet
from jaxgp.constraints.rows import LinearForm
from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.frames import without_pandas
from jaxgp.core.inputs import as_array, require_range, working_dtype
from jaxgp.core.labels import in_one_order
from jaxgp.core.module import Module, PyTree, static
from jaxgp.core.sealed import seal, unseal
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Multipliers
from jaxgp.sets.points import as_point, ravel
from jaxgp.tracing.closures import hoist
from jaxgp.xla.sharding import in_any_layout

# A projection rounds each entry by about this many epsilons of the largest one.
ROUNDING_ERRORS = 16

INTERSECT = "For several constraints on the same entries, use an Intersection or one Nonlinear."


class Set(Module):
    """A closed set, known by its Euclidean projection `Π(y) = argmin |x - y|` over `x` in the set.

    To add a set, subclass this and write `project`. A subclass is a frozen dataclass and a pytree,
    so the numbers in its annotated fields can be traced, batched and differentiated.

    A set may declare more: `convex = True`, and its rows and bounds through `linear_form`. A
    subclass that overrides `project` is another set, and inherits neither.

    Examples:
        >>> class AtMost(jaxgp.Set):
        ...     limit: float
        ...     def project(self, y):
        ...         return jnp.minimum(y, self.limit)
        >>> print(AtMost(1.0).contains(jnp.array([0.5, 2.0])))
        False
    """

    convex: ClassVar[bool] = False
    # Whether `project` reads only the set's fields, so that it need not be traced on each call.
    self_contained: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in {"project", "solve_projection", "contains"}.intersection(vars(cls)):
            setattr(cls, name, in_one_order(vars(cls)[name]))

    def project(self, y: PyTree) -> PyTree:
        """The nearest point of the set, shaped like `y`. It is NaN when the set is empty."""
        raise NotImplementedError(f"{type(self).__name__} must define project(self, y).")

    @in_one_order
    def contains(self, x: PyTree, tol: ArrayLike | None = None) -> jax.Array:
        """Whether projecting moves no entry of `x` by more than `tol·max(1, |entry|)`.

        The default `tol` is the square root of the dtype's epsilon.
        """
        x = as_point("x", x)
        flat, nearest = ravel(x)[0], ravel(self.project(unseal(x)))[0]
        allowed = tolerance(tol, flat) * jnp.maximum(1, jnp.abs(flat))
        if tol is None:
            allowed += ROUNDING_ERRORS * epsilon(flat) * largest(flat)
        return jnp.all(jnp.abs(flat - nearest) <= allowed)

    def linear_form(self, x: PyTree) -> LinearForm | None:
        """The set as dense rows and bounds on points like `x`, or None if it has no such form.

        To give your own set one, return `jaxgp.Polyhedron(G, h, A, b, lb, ub).linear_form(x)`.
        """
        return None

    def row_counts(self, x: PyTree) -> tuple[int, int] | None:
        """The numbers of inequalities and equalities in `linear_form`, without building it."""
        form = jax.eval_shape(lambda: self.linear_form(unseal(x)))
        return None if form is None else (form.h.size, form.b.size)

    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """Split a vector of the normal cone at `x` as `G'·ineq + A'·eq + bounds`.

        At a solution that vector is `-∇f`. A set with no rows puts all of it in `bounds`.
        """
        none = jnp.zeros(0, ravel(normal)[0].dtype)
        return Multipliers(none, none, normal)

    def cone(self, name: str, count: int, size: int, dtype: np.dtype) -> Cone | None:
        """So many of this cone as the interior-point method reads them, if it has a barrier."""
        return None

    def in_rows(self, name: str, count: int, size: int, dtype: np.dtype) -> ConvexSet:
        """The set as the entry `name` of `within` needs it, for `count` vectors of this size."""
        parts = jax.tree.leaves(vars(self), is_leaf=lambda node: isinstance(node, Set))
        for part in (self, *parts):
            if isinstance(part, VectorSet) and not part.convex:
                raise ValueError(
                    f"{name} needs a convex set, which {type(part).__name__} is not. "
                    "For a local minimum over it, call jaxgp.minimize."
                )
        if declares(self, "cone") and (cone := self.cone(name, count, size, dtype)):
            return cone

        def project(y: jax.Array) -> jax.Array:
            if jnp.shape(nearest := self.project(y)) != y.shape:
                raise ValueError(
                    f"The set of {name} projects a vector of shape {y.shape} to one of shape "
                    f"{jnp.shape(nearest)}. Give F one row for each entry of the set's points."
                )
            return jnp.asarray(nearest, dtype)

        return ConvexSet(hoist(project, np.zeros(size, dtype)), size)


def declares(constraint: Any, name: str) -> bool:
    """Whether a set's attribute holds for its `project`, which no later subclass overrides."""
    for kind in type(constraint).__mro__:
        if name in vars(kind):
            return kind is not Set and isinstance(constraint, Set) and bool(vars(kind)[name])
        if "project" in vars(kind):
            break
    return False


class VectorSet(Set):
    """A set that takes all the entries of a pytree as one vector."""

    convex = self_contained = True

    def project(self, y: PyTree) -> PyTree:
        """The nearest point of the set, shaped like `y`. It is NaN when the set is empty."""
        return unseal(in_any_layout(_project_entries, self, as_point("y", y)))

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project `y`, the ravelled `point`."""
        raise NotImplementedError


class Projection(Module):
    """The projection onto a `VectorSet`, as a function of the ravelled points of one shape."""

    constraint: VectorSet
    shape: tuple[int, ...] = static()

    def __call__(self, y: jax.Array) -> jax.Array:
        return _project_entries(self.constraint, y.reshape(self.shape)).ravel()


@jax.jit
@own_settings
def _project_entries(constraint: VectorSet, point: PyTree) -> PyTree:
    flat, unravel = ravel(point)
    return unravel(constraint.project_vector(flat, point))


def on_rows(
    normal: PyTree, ineq: jax.Array | None = None, eq: jax.Array | None = None
) -> Multipliers:
    """The multipliers of a set that has rows and no bounds."""
    none = ravel(normal)[0][:0]
    ineq, eq = (none if block is None else jnp.ravel(block) for block in (ineq, eq))
    return Multipliers(ineq, eq, jax.tree.map(jnp.zeros_like, seal(normal)))


def set_remedy(given: Any) -> str:
    """What to write in place of something that was passed as a set, and is none."""
    if isinstance(given, type):
        return f"Pass an instance: {given.__name__}()."
    leaves = jax.tree.leaves(given, is_leaf=lambda node: isinstance(node, Set))
    if any(isinstance(leaf, Set) for leaf in leaves):
        return f"For a set on each part, use jaxgp.Product. {INTERSECT}"
    if any(map(callable, leaves)) or hasattr(given, "fun"):
        return "For functions, use jaxgp.Nonlinear(eq, ineq), whose inequalities are ineq(x) <= 0."
    if hasattr(given, "A"):
        return "For linear constraints, use jaxgp.Polyhedron(G, h, A, b, lb, ub)."
    return "For bounds, use jaxgp.Box(lb, ub): all the lower bounds, then all the upper."


def tolerance(tol: ArrayLike | None, like: jax.Array) -> ArrayLike:
    """The tolerance of `contains`."""
    if tol is None:
        return epsilon(like) ** 0.5
    require_range("contains", "tol", tol, at_least=0)
    return jnp.asarray(tol, like.dtype)


def nan_if(empty: ArrayLike, x: PyTree) -> PyTree:
    """The projection onto a set that may be empty, where it is NaN with a zero derivative."""
    return jax.tree.map(lambda leaf: jnp.where(empty, jnp.nan, leaf), seal(x))


def store_arrays(constraint: Set, *names: str) -> None:
    """In `__post_init__`, turn lists and sparse matrices into arrays, and refuse non-numbers."""
    for name in names:
        value = getattr(constraint, name)
        if value is None:
            raise TypeError(f"{type(constraint).__name__}'s {name} is None. Pass numbers.")
        if not isinstance(value, int | float):
            vars(constraint)[name] = as_array(f"{type(constraint).__name__}'s {name}", value)


def store_pytrees(constraint: Set, *names: str) -> None:
    """In `__post_init__`, leave only numbers as leaves of fields that are shaped like the point."""
    for name in names:
        tree = without_pandas(f"{type(constraint).__name__}'s {name}", getattr(constraint, name))
        if jax.tree.leaves(sealed := seal(tree)):
            vars(constraint)[name] = sealed


def scalar(name: str, value: Any, like: jax.Array) -> jax.Array:
    """Return one of a set's numbers as a scalar with the dtype of `like`."""
    array = jnp.asarray(as_array(name, value), like.dtype)
    if array.size != 1:
        raise ValueError(
            f"{name} must be a scalar, but has shape {array.shape}. For a batch, use jax.vmap."
        )
    return array.reshape(())


def unit_of(array: jax.Array, axis: int | None = None) -> jax.Array:
    """A constant to divide by so that squares neither overflow nor vanish. It is 1 for zeros."""
    size = jax.lax.stop_gradient(largest(array, axis))
    return jnp.where(size > 0, size, 1)


def with_derivative_of(formula: jax.Array, value: jax.Array) -> jax.Array:
    """Return `value`, differentiated as `formula`, which equals it but for rounding."""
    return jax.lax.stop_gradient(value) + (formula - jax.lax.stop_gradient(formula))


def data_tolerance(like: jax.Array, constraint: Set) -> float:
    """The relative amount by which rounding may have made a set's own numbers disagree."""
    coarsest = max(epsilon(like), float(jnp.finfo(working_dtype(constraint)).eps))
    # Sums of many terms disagree by far more than one epsilon, yet less than a user would notice.
    return coarsest ** (2 / 3)
