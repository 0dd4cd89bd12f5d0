"""A linear function as the solvers see it. The sizes of its entries are estimated by probing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import Module, static
from jaxgp.core.settings import own_settings
from jaxgp.linalg import matrices
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.linalg.structured import Operator, Shape
from jaxgp.tracing.closures import Traced, hoist
from jaxgp.tracing.program import is_float
from jaxgp.xla import control
from jaxgp.xla.control import any_in_batch

# Probes for a bound that every check takes, and for an estimate that is taken a few times. With
# 16, the worst of a million estimates is off by a factor of about four.
_FEW_PROBES, _MANY_PROBES = 6, 16
# A product and its transpose that differ by this many epsilons of their terms are the same.
_ROUNDINGS = 64


class OperatorMatrix(Module):
    """`diag(rows) @ M @ diag(columns)`, where `M` is a function's matrix, or its symmetric part.

    `is_skew` tells whether those two differ, once that has been tried.
    """

    function: Callable[[jax.Array], jax.Array]
    rows: jax.Array
    columns: jax.Array
    shape: Shape = static()
    symmetric: bool = static()
    is_skew: jax.Array | None = None

    @property
    def dtype(self) -> np.dtype:
        """That of the vectors."""
        return self.rows.dtype

    def __matmul__(self, x: jax.Array) -> jax.Array:
        x = self.columns * x
        return self.rows * (self._symmetric_part(x) if self.symmetric else self.function(x))

    def __rmatmul__(self, weights: jax.Array) -> jax.Array:
        apply = self._symmetric_part if self.symmetric else self._transposed
        return self.columns * apply(self.rows * weights)

    def __abs__(self) -> "Magnitudes":
        return Magnitudes(self)

    def _transposed(self, weights: jax.Array) -> jax.Array:
        origin, weights = control.vary_like((jnp.zeros(self.shape[1], self.dtype), weights), self)
        return jax.vjp(self.function, origin)[1](weights)[0]

    def _symmetric_part(self, x: jax.Array) -> jax.Array:
        mean = lambda: self.function(x) / 2 + self._transposed(x) / 2
        if self.is_skew is None:
            return mean()
        return control.cond(self.is_skew, mean, lambda: self.function(x))


class Magnitudes(Module):
    """Lower bounds on the products of `|M|` with vectors `v >= 0`, from `|M|v >= |M(s·v)|`.

    That holds for any `s` in `[-1, 1]`. The checks divide by these products, so a lower bound only
    makes them stricter.
    """

    matrix: OperatorMatrix

    @property
    def shape(self) -> Shape:
        """The numbers of rows and columns."""
        return self.matrix.shape

    def __matmul__(self, sizes: jax.Array) -> jax.Array:
        return _bound(self.matrix.__matmul__, sizes, self.matrix.shape[0])

    def __rmatmul__(self, sizes: jax.Array) -> jax.Array:
        return _bound(self.matrix.__rmatmul__, sizes, self.matrix.shape[1])


class _Checked(Module):
    """A linear function, with what it closed over as leaves.

    `factor` is one, or NaN if a traced constant term, which no error could report, is not zero.
    """

    function: Traced
    factor: jax.Array
    dtype: np.dtype = static()

    def __call__(self, x: jax.Array) -> jax.Array:
        image = self.function(control.vary_like(x.astype(self.dtype), self.factor))
        return (self.factor * image).astype(x.dtype)


def checked(name: str, given: Operator, dtype: np.dtype) -> Operator:
    """Trace the user's function, and check that it is linear and has the stated shape."""
    if isinstance(given.matvec, _Checked):
        return given
    rows, columns = given.shape

    def matvec(x: jax.Array) -> jax.Array:
        try:
            image = given.matvec(x)
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"{name} is an Operator of shape {given.shape}, but its matvec fails on a traced "
                f"vector of shape ({columns},): {error}"
            ) from error
        if not isinstance(image, jax.Array | np.ndarray) or image.shape != (rows,):
            found = (
                f"shape {image.shape}" if hasattr(image, "shape") else f"a {type(image).__name__}"
            )
            raise ValueError(
                f"{name} is an Operator of shape {given.shape}, so its matvec must return a vector "
                f"of shape ({rows},), but it returns {found}."
            )
        if jnp.iscomplexobj(image):
            raise TypeError(f"{name}'s matvec returns complex numbers. Return their real part.")
        return jnp.asarray(image).astype(dtype)

    zero: Any = np.zeros(columns, dtype)
    # Under shard_map, a traced function takes only vectors that vary as its example did.
    if axes := jax.sharding.get_abstract_mesh().manual_axes:
        zero = jax.lax.pcast(jnp.asarray(zero), tuple(axes), to="varying")
    function = hoist(matvec, zero)
    if not axes and not _is_linear(function, zero):
        raise ValueError(
            f"{name} is an Operator whose matvec is not linear. It must keep sums and multiples, "
            "and give zero for zero: move a constant term into q, h or b."
        )
    factor = _nan_if_shifted(jax.lax.stop_gradient(function), zero)
    return Operator(_Checked(function, factor, dtype), given.shape)


def operator_matrix(given: Operator, dtype: np.dtype, *, symmetric: bool) -> OperatorMatrix:
    """The matrix of an operator that has been `checked`, or its symmetric part."""
    one = jnp.ones((), dtype)
    return OperatorMatrix(given.matvec, one, one, given.shape, symmetric)


def _is_linear(function: Traced, zero: np.ndarray) -> bool:
    with jax.ensure_compile_time_eval():
        tried = lambda size: _faults(jax.tree.map(lambda v: _stand_in(v, size), function), zero)
        is_curved, is_shifted = tried(1)
        # A traced term may well be zero.
        return not (is_curved or (is_shifted and tried(0)[1]))


def _stand_in(number: Any, size: int) -> Any:
    """A traced value cannot be read, so it is tried with numbers up to this size in its place."""
    if not isinstance(number, jax.core.Tracer):
        return number
    if jnp.issubdtype(number.dtype, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(0, dtype=number.dtype), number.shape)
    drawn = size * np.random.default_rng(0).uniform(0.5, 1, number.shape)
    return np.asarray(drawn if is_float(number) else np.ceil(drawn), number.dtype)


@jax.jit
@own_settings
def _faults(function: Traced, zero: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether a function is clearly curved, and whether it moves zero. NaN data are neither."""
    u, v = pattern(zero, 1), pattern(zero, 2)
    # A long vector shows a function that is linear only up to some limit, such as a clip.
    far = -(2.0**20)
    images = jax.lax.map(function, jnp.stack([zero, u, v, u + v, far * u]))
    first, second, both, long = images[1:] - images[0]
    # The function may well compute in single precision.
    allowed = np.finfo(np.float32).eps ** 0.5 * largest(images[:3])
    defect = jnp.maximum(largest(both - first - second), largest(long / far - first))
    leaves_domain = ~jnp.isnan(images[0]).any() & jnp.isnan(images).any()
    return (defect > allowed) | leaves_domain, jnp.any(jnp.abs(images[0]) > 0)


@jax.jit
@own_settings
def _nan_if_shifted(function: Traced, zero: jax.Array) -> jax.Array:
    return jnp.where(jnp.any(jnp.abs(function(zero)) > 0), jnp.nan, 1).astype(zero.dtype)


def _bound(apply: Callable[[jax.Array], jax.Array], sizes: jax.Array, length: int) -> jax.Array:
    def widen(index: jax.Array, bound: jax.Array) -> jax.Array:
        # The first probe is exact for a matrix with no negative entry.
        signs = jnp.where(index == 0, 1, pattern(sizes, index))
        return jnp.maximum(bound, jnp.abs(apply(signs * sizes)))

    return control.repeat(_FEW_PROBES, widen, jnp.zeros(length, sizes.dtype))


@matrices.has_entries.register(OperatorMatrix)
def _has_entries(matrix: OperatorMatrix) -> bool:
    return False


@matrices.for_iterating.register(OperatorMatrix)
def _for_iterating(matrix: OperatorMatrix) -> OperatorMatrix:
    """Most functions are symmetric already, and then half of each product can be saved."""
    plain, vector = (
        matrix.replace(symmetric=False),
        pattern(jnp.zeros(matrix.shape[0], matrix.dtype), 0),
    )
    rounding = _ROUNDINGS * epsilon(vector) * matrices.norms(plain)
    is_skew = jnp.any(jnp.abs(plain @ vector - vector @ plain) > rounding)
    return matrix.replace(is_skew=any_in_batch(is_skew))


@matrices.scaled.register(OperatorMatrix)
def _scaled(matrix: OperatorMatrix, rows: Any = 1, columns: Any = 1) -> OperatorMatrix:
    return matrix.replace(rows=matrix.rows * rows, columns=matrix.columns * columns)


@matrices.finite.register(OperatorMatrix)
def _finite(matrix: OperatorMatrix) -> OperatorMatrix:
    # A sound function may hold an infinity, so only the numbers of a broken one are replaced.
    is_sound = jnp.isfinite(jax.lax.stop_gradient(matrix) @ jnp.ones(matrix.shape[1], matrix.dtype))
    mend = lambda number: jnp.where(is_sound.all(), number, 1) if is_float(number) else number
    return matrix.replace(function=jax.tree.map(mend, matrix.function))


@matrices.largest.register(OperatorMatrix)
def _largest(matrix: OperatorMatrix, axis: int) -> jax.Array:
    """The 2-norm of each row or column stands in for its largest entry."""
    apply = matrix.__matmul__ if axis else matrix.__rmatmul__
    like = jnp.zeros(matrix.shape[axis], matrix.dtype)
    add = lambda index, total: jnp.hypot(total, apply(pattern(like, index)))
    zero = jnp.zeros(matrix.shape[1 - axis], matrix.dtype)
    return control.repeat(_MANY_PROBES, add, zero) / _MANY_PROBES**0.5


@matrices.norms.register(OperatorMatrix)
def _norms(matrix: OperatorMatrix) -> jax.Array:
    return abs(matrix) @ jnp.ones(matrix.shape[1], matrix.dtype)


@matrices.diagonal.register(OperatorMatrix)
def _diagonal(matrix: OperatorMatrix) -> jax.Array:
    """Hutchinson's estimate, without its sign, since only a semidefinite matrix is solved."""

    def add(index: jax.Array, total: jax.Array) -> jax.Array:
        signs = jnp.sign(pattern(total, index))
        return total + signs * (matrix @ signs)

    zero = jnp.zeros(matrix.shape[0], matrix.dtype)
    return jnp.abs(control.repeat(_FEW_PROBES, add, zero)) / _FEW_PROBES


@matrices.touching.register(OperatorMatrix)
def _touching(matrix: OperatorMatrix, weights: jax.Array) -> jax.Array:
    return jnp.full(matrix.shape[1], jnp.abs(weights).sum())
