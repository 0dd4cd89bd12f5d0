"""Sets given by linear equations, and the halfspace."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.inputs import shape_remedy, working_dtype
from jaxgp.core.module import PyTree
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Multipliers
from jaxgp.linalg.pseudoinverse import pseudoinverse
from jaxgp.linalg.structured import is_structured
from jaxgp.qp.inputs import keep_matrix
from jaxgp.qp.paths import is_small
from jaxgp.sets.base import (
    ROUNDING_ERRORS,
    LinearForm,
    VectorSet,
    data_tolerance,
    nan_if,
    on_rows,
    scalar,
    store_arrays,
    store_pytrees,
    unit_of,
)
from jaxgp.sets.points import ravel, spread
from jaxgp.sets.polyhedron import Polyhedron


class Affine(VectorSet):
    """The points with `Ax = b`. The projection is `y - A⁺(Ay - b)`, with `A⁺` the pseudoinverse.

    Rows may be dependent and of any scale. Rows that contradict each other give NaN. A large
    sparse `A` or `Operator` is projected onto as a `Polyhedron` is, by a QP.

    Examples:
        >>> print(jaxgp.Affine([[1, 1], [2, 2]], [2, 4]).project([1, 2]).round(6))
        [0.5 1.5]
    """

    A: Any
    b: ArrayLike

    def __post_init__(self) -> None:
        store_arrays(self, "b")
        if is_structured(self.A):
            vars(self)["A"] = keep_matrix("Affine's A", self.A, working_dtype(self.b))
        else:
            store_arrays(self, "A")

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a vector."""
        if self._needs_qp:
            return self._polyhedron.project(y)
        A, b = self._rows(y)
        units = unit_of(A, axis=1)
        A, b = A / units[:, None], b / units
        inverse = pseudoinverse(A)
        x = y - inverse @ (A @ y - b)
        # A second pass removes the rounding that a distant y or nearly dependent rows leave.
        x -= inverse @ (A @ x - b)

        nearest = inverse @ b
        allowed = data_tolerance(y, self) * largest(jnp.abs(A) @ jnp.abs(nearest))
        allowed += ROUNDING_ERRORS * epsilon(y) * largest(y)
        gap = A @ nearest - b
        solvable = largest(gap - A @ (inverse @ gap)) <= allowed
        return nan_if(~solvable | jnp.any((largest(A, axis=1) == 0) & (b != 0)), x)

    def linear_form(self, x: PyTree) -> LinearForm:
        """The equalities."""
        flat, _ = ravel(x)
        A, b = self._rows(flat)
        return LinearForm.free(flat)._replace(A=A, b=b)

    @own_settings
    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """The least-squares solution of `A'·eq = normal`."""
        flat, _ = ravel(normal)
        if self._needs_qp:
            null_space = self._polyhedron.replace(b=0.0)
            return on_rows(normal, eq=null_space.solve_projection(flat).multipliers.eq)
        A, _ = self._rows(flat)
        units = unit_of(A, axis=1)
        return on_rows(normal, eq=flat @ pseudoinverse(A / units[:, None]) / units)

    def row_counts(self, x: PyTree) -> tuple[int, int] | None:
        """No inequality, and the number of equalities."""
        return self._polyhedron.row_counts(x) if is_structured(self.A) else super().row_counts(x)

    @property
    def _needs_qp(self) -> bool:
        return is_structured(self.A) and not is_small(*self.A.shape[::-1])

    @property
    def _polyhedron(self) -> Polyhedron:
        return Polyhedron(A=self.A, b=self.b)

    def _rows(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        if is_structured(self.A):
            form = self._polyhedron.linear_form(y)
            return form.A, form.b
        A, b = jnp.atleast_2d(jnp.asarray(self.A, y.dtype)), jnp.asarray(self.b, y.dtype)
        if A.ndim > 2 or A.shape[1] != y.size:
            raise ValueError(
                f"Affine's A has shape {A.shape}, but the point has shape {y.shape} when ravelled. "
                f"Give A one column for each entry.{shape_remedy(A, y.size)}"
            )
        if b.shape not in ((), (len(A),), (len(A), 1)):
            raise ValueError(
                f"Affine's b has shape {b.shape}, but A has shape {A.shape}. "
                "Give b one entry for each row. For a batch, use jax.vmap."
            )
        return A, jnp.broadcast_to(b.ravel(), len(A))


class _OneRow(VectorSet):
    a: PyTree
    b: ArrayLike

    def __post_init__(self) -> None:
        store_arrays(self, "b")
        store_pytrees(self, "a")

    def _row(self, x: PyTree) -> tuple[jax.Array, jax.Array]:
        owner = type(self).__name__
        if jnp.size(self.b) > 1:
            raise ValueError(
                f"{owner}'s b must be a scalar, but has shape {jnp.shape(self.b)}. For several "
                "rows, use jaxgp.Affine(A, b) or jaxgp.Polyhedron(G, h). For a batch, use jax.vmap."
            )
        a, _ = ravel(spread(f"{owner}'s a", self.a, x))
        return a, scalar(f"{owner}'s b", self.b, a)

    def _multiplier(self, normal: PyTree) -> jax.Array:
        a, _ = self._row(normal)
        return _weight(a, jnp.sum(a * ravel(normal)[0]))


def _weight(a: jax.Array, product: jax.Array) -> jax.Array:
    """`product / a'a`, which is zero for a row of zeros."""
    unit = unit_of(a)
    squared = jnp.sum((a / unit) ** 2)
    return product / unit / jnp.where(squared > 0, squared, 1) / unit


def _onto_plane(y: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    unit = unit_of(a)
    a, b = a / unit, b / unit
    x = y - a * _weight(a, a @ y - b)
    return x - a * _weight(a, a @ x - b)


class Hyperplane(_OneRow):
    """The points with `a'x = b`. The projection is `y - a(a'y - b)/a'a`.

    `a` is a scalar, an array or a pytree prefix of the point.

    Examples:
        >>> print(jaxgp.Hyperplane([1, 1], 2).project([1, 2]))
        [0.5 1.5]
    """

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a vector."""
        a, b = self._row(point)
        return nan_if((jnp.all(a == 0) & (b != 0)) | ~jnp.isfinite(b), _onto_plane(y, a, b))

    def linear_form(self, x: PyTree) -> LinearForm:
        """One equality."""
        a, b = self._row(x)
        return LinearForm.free(a)._replace(A=a[None], b=b[None])

    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """`eq = a'normal / a'a`."""
        return on_rows(normal, eq=self._multiplier(normal))


class Halfspace(_OneRow):
    """The points with `a'x <= b`. The projection is `y - a·max(a'y - b, 0)/a'a`.

    `a` is given as for `Hyperplane`. A `b` of infinity means no limit.

    Examples:
        >>> print(jaxgp.Halfspace([1, 1], 2).project([1, 2]))
        [0.5 1.5]
    """

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a vector."""
        a, b = self._row(point)
        inside = a @ y <= b
        x = jnp.where(inside, y, _onto_plane(y, a, jnp.where(inside | jnp.isinf(b), 0, b)))
        return nan_if((jnp.all(a == 0) & (b < 0)) | ~(b > -jnp.inf), x)

    def linear_form(self, x: PyTree) -> LinearForm:
        """One inequality."""
        a, b = self._row(x)
        return LinearForm.free(a)._replace(G=a[None], h=b[None])

    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """`ineq = a'normal / a'a` on the boundary, and zero inside."""
        (a, b), weight = self._row(x), self._multiplier(normal)
        terms = a * ravel(x)[0]
        tight = b - terms.sum() <= epsilon(a) ** 0.5 * (jnp.abs(terms).sum() + largest(a))
        return on_rows(normal, ineq=jnp.where(tight & (weight > 0), weight, 0))
