"""Dense factorizations, each in the form that suits its size, its platform and its loop.

jaxlib 0.10 can deadlock when two batched LAPACK calls run at once on a CPU. Here a batch reaches
LAPACK one matrix at a time. Like all `chunked` functions, these have no reverse-mode derivative:
call them inside a `custom_jvp` or a `custom_linear_solve`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxgp.linalg import lapack, small
from jaxgp.linalg.batched import householder_qr, jacobi_eigh, jacobi_svd
from jaxgp.xla import control
from jaxgp.xla.batching import one_at_a_time

Result = TypeVar("Result")

# Up to this order, plain loops lose less to LAPACK than a whole solve gains.
LARGEST_IN_LOOPS = 96
# Up to this order, loops over a whole batch beat a library's call for each matrix.
LARGEST_IN_LOCKSTEP = 32


def _by_size(
    by_lapack: Callable[..., Result], by_loops: Any, most: int = LARGEST_IN_LOOPS
) -> Callable[..., Result]:
    forms = one_at_a_time(by_lapack), one_at_a_time(by_lapack, in_loops=by_loops)
    is_small = lambda matrix: 0 < jax.tree.leaves(matrix)[0].shape[1] <= most
    return functools.wraps(by_lapack)(lambda first, *rest: forms[is_small(first)](first, *rest))


def _qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    return control.on_cpu_or(lambda: lapack.qr(matrix), lambda: householder_qr(matrix))


def _svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`U`, the descending `σ` and `V'` of a tall matrix, with zero for entries that are not finite.

    `V` is square and orthogonal. Trust a column of `U` only if its `σ` is more than rounding.
    """
    matrix = _finite(matrix)
    return control.on_cpu_or(lambda: lapack.svd(matrix), lambda: jacobi_svd(matrix))


def _finite(matrix: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


cholesky = _by_size(lapack.cholesky, small.cholesky)
cholesky_solve = _by_size(lapack.cholesky_solve, small.cholesky_solve)
invert_lower = _by_size(lapack.invert_lower, small.invert_lower)
lu = _by_size(lapack.lu, small.lu)
lu_solve = _by_size(lapack.lu_solve, small.lu_solve)
qr = _by_size(_qr, small.qr)
eigh, svd = one_at_a_time(lapack.eigh), one_at_a_time(_svd)
# Rotations take several times as long as LAPACK, so only a step that seldom comes may use them.
seldom_eigh = _by_size(lapack.eigh, jacobi_eigh, LARGEST_IN_LOCKSTEP)
seldom_svd = _by_size(_svd, lambda matrix: jacobi_svd(_finite(matrix)), LARGEST_IN_LOCKSTEP)


def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """The lower `W` with `W'W = matrix⁻¹`. It is finite only if the matrix is positive definite."""
    if len(matrix) <= LARGEST_IN_LOCKSTEP:
        return small.invert_lower(small.cholesky(matrix))
    return invert_lower(cholesky(matrix))


def is_definite(matrix: jax.Array) -> jax.Array:
    """Whether a symmetric matrix is positive definite."""
    factor = small.cholesky if len(matrix) <= LARGEST_IN_LOCKSTEP else cholesky
    return jnp.isfinite(factor(matrix)[-1, -1])
