"""Nonnegative matrices with given row and column sums."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.module import PyTree
from jaxgp.core.settings import own_settings
from jaxgp.core.size import require_dense_size
from jaxgp.core.solution import Multipliers
from jaxgp.sets.base import LinearForm, VectorSet, data_tolerance, nan_if, store_arrays, unit_of
from jaxgp.sets.points import matrix_shape, ravel
from jaxgp.sets.transport_dual import solve_transport


class Transport(VectorSet):
    """The matrices `X >= 0` whose rows add up to `rows` and whose columns add up to `columns`.

    The projection is `max(Y[i, j] - u[i] - v[j], 0)`. Mehrotra's interior-point method (1992)
    finds `u` and `v` to rounding, with one factorization of the size of the shorter side in each
    step. The set is empty unless `rows` and `columns` have the same total. A scalar stands for
    equal sums.

    Examples:
        >>> print(jaxgp.Transport([1, 1], [1, 1]).project([[1.0, 0.0], [0.0, 0.0]]).round(6))
        [[0.75 0.25]
         [0.25 0.75]]
    """

    rows: ArrayLike
    columns: ArrayLike

    def __post_init__(self) -> None:
        store_arrays(self, "rows", "columns")

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a ravelled matrix."""
        return self._solve(y, point)[0].ravel()

    def linear_form(self, x: PyTree) -> LinearForm:
        """An equality for each row, then one for each column, and zero as the lower bound."""
        flat, _ = ravel(x)
        rows, columns = self._sums(flat, x)
        require_dense_size("Transport's linear form", flat.size, rows.size + columns.size)
        identity = lambda sums: jnp.eye(sums.size, dtype=flat.dtype)
        A = [jnp.repeat(identity(rows), columns.size, 1), jnp.tile(identity(columns), rows.size)]
        return LinearForm.free(flat)._replace(
            A=jnp.vstack(A), b=jnp.hstack([rows, columns]), lb=jnp.zeros_like(flat)
        )

    @own_settings
    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """`eq` holds the `u` and `v` with which `x + normal` projects back to `x`."""
        flat_x, (flat, unravel) = ravel(x)[0], ravel(normal)
        stretch = unit_of(flat_x) / unit_of(flat)
        _, u, v = self._solve(flat_x + stretch * flat, x)
        u, v = u / stretch, v / stretch
        return Multipliers(
            flat[:0], jnp.hstack([u, v]), unravel(flat - jnp.add.outer(u, v).ravel())
        )

    def _solve(self, y: jax.Array, point: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
        rows, columns = self._sums(y, point)
        balanced = jnp.abs(rows.sum() - columns.sum()) <= data_tolerance(y, self) * rows.sum()
        finite = jnp.isfinite(y).all() & jnp.isfinite(rows).all()
        valid = balanced & finite & (rows >= 0).all() & (columns >= 0).all()
        y, rows, columns = (jnp.where(valid, array, 0) for array in (y, rows, columns))
        Y = y.reshape(rows.size, columns.size)
        if rows.size >= columns.size:
            return nan_if(~valid, solve_transport(Y, rows, columns))
        X, v, u = solve_transport(Y.T, columns, rows)
        return nan_if(~valid, (X.T, u, v))

    def _sums(self, y: jax.Array, point: PyTree) -> list[jax.Array]:
        shape, sums = matrix_shape("Transport", point), []
        for name, count in zip(("rows", "columns"), shape, strict=True):
            given = jnp.asarray(getattr(self, name), y.dtype)
            if given.shape not in ((), (count,), (count, 1)):
                raise ValueError(
                    f"Transport's {name} has shape {given.shape}, but the point has shape {shape}. "
                    f"Give a sum for each of its {name}. For a batch, use jax.vmap."
                )
            sums.append(jnp.broadcast_to(given.ravel(), count))
        return sums
