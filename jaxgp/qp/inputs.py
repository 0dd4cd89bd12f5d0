"""From the arrays that a user passes to a `QP`."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxgp.core.inputs import TRY_TRANSPOSE, USE_VMAP, as_array, shape_remedy
from jaxgp.core.size import require_dense_size, require_size
from jaxgp.linalg.operator import checked
from jaxgp.linalg.structured import Operator, Sparse, as_structured, is_structured
from jaxgp.qp.paths import symmetric_part
from jaxgp.qp.problem import QP
from jaxgp.xla.sharding import replicated

# The calls between a user's line and a warning about its input.
_DEPTH = 9


def read_array(name: str, value: Any) -> Any:
    """`as_array`, with the size checked first, since a sparse matrix is about to be filled in."""
    shape: Any = getattr(value, "shape", ())
    if len(shape) == 2 and shape[1] > 1:
        require_size(name, shape)
    return replicated(as_array(name, value))


def keep_matrix(name: str, value: Any, dtype: np.dtype) -> Any:
    """A matrix of any kind as a pytree, for a set to hold. An `Operator` is traced in `dtype`."""
    if not is_structured(value):
        return read_array(name, value)
    matrix = as_structured(name, value, may_be_batched=True)
    return checked(name, matrix, dtype) if isinstance(matrix, Operator) else matrix


def _cast(array: Any, dtype: np.dtype) -> Any:
    if isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type:
        # Under jit, a cast would trace a known matrix, and so hide its zeros.
        return array
    # A bound such as 1e300 means infinity, and becomes it in float32.
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def read_vector(
    name: str, value: Any, dtype: np.dtype, size: int | None = None, source: str = ""
) -> Any:
    """Read a vector, a column or a scalar. `source` says what gives it its `size`."""
    array = _cast(read_array(name, value), dtype)
    is_vector = array.ndim <= 1 or array.shape[1:] == (1,)
    if not is_vector or (size is not None and array.ndim > 0 and array.size != size):
        wanted = "a vector" if size is None else f"a vector of shape ({size},), since {source}"
        hint = "" if is_vector else USE_VMAP
        raise ValueError(f"{name} has shape {array.shape}, but must be {wanted}.{hint}")
    return array if array.ndim == 0 and size is not None else array.reshape(-1)


def read_matrix(name: str, value: Any, dtype: np.dtype, columns: int, source: str) -> Any:
    """Read a matrix of any kind, or a single row given as a vector."""
    if is_structured(value):
        return _read_structured(name, as_structured(name, value), dtype, columns, source)
    array = _cast(read_array(name, value), dtype)
    if array.ndim <= 1 and array.size in (0, columns):
        return array.reshape(array.size // columns, columns)
    if array.ndim != 2 or array.shape[1] != columns:
        hint = "" if name == "P" and array.ndim == 2 else shape_remedy(array, columns)
        raise ValueError(
            f"{name} has shape {array.shape}, but must be a matrix with {columns} columns, "
            f"since {source}.{hint}"
        )
    return array


def _read_structured(
    name: str, matrix: Sparse | Operator, dtype: np.dtype, columns: int, source: str
) -> Sparse | Operator:
    if matrix.shape[1] != columns:
        is_transposed = name != "P" and matrix.shape[0] == columns
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must be a matrix with {columns} columns, "
            f"since {source}.{TRY_TRANSPOSE if is_transposed else ''}"
        )
    if isinstance(matrix, Operator):
        return checked(name, matrix, dtype)
    return matrix.with_values(_cast(matrix.values, dtype))


def require_pair(names: str, matrix: Any, side: Any) -> None:
    """Refuse a matrix without its right side, or the reverse. `names` is "Gh" or "Ab"."""
    if (matrix is None) != (side is None):
        given, missing = (names[0], names[1]) if side is None else (names[1], names[0])
        raise ValueError(f"{given} was given without {missing}. Pass both or neither.")


def read_constraints(
    dtype: np.dtype, size: int, source: str, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any
) -> tuple[jax.Array, ...]:
    """Return `G, h, A, b, lb, ub` with their full shapes, for `size` variables."""
    blocks = []
    for names, matrix, side in (("Gh", G, h), ("Ab", A, b)):
        require_pair(names, matrix, side)
        matrix = read_matrix(names[0], [] if matrix is None else matrix, dtype, size, source)
        rows = f"{names[0]} has shape {matrix.shape}"
        side = read_vector(names[1], [] if side is None else side, dtype, matrix.shape[0], rows)
        blocks += [matrix, side]
    for name, bound, missing in (("lb", lb, -math.inf), ("ub", ub, math.inf)):
        blocks.append(read_vector(name, missing if bound is None else bound, dtype, size, source))
    G, h, A, b, lb, ub = blocks
    h, b, lb, ub = _fill_out(h, b, lb, ub, counts=(G.shape[0], A.shape[0], size))
    return G, h, A, b, lb, ub


@functools.partial(jax.jit, static_argnames="counts")
def _fill_out(h: Any, b: Any, lb: Any, ub: Any, counts: tuple[int, ...]) -> tuple[jax.Array, ...]:
    return tuple(map(jnp.broadcast_to, (h, b, lb, ub), (*counts, counts[-1])))


def _warn_if_triangular(P: Any) -> None:
    """Some solvers take one triangle for the whole matrix. A traced `P` cannot be read."""
    values = P.values if isinstance(P, Sparse) and P.pattern else P
    is_traced = isinstance(values, jax.core.Tracer | Sparse | Operator)
    if is_traced or not getattr(values, "is_fully_addressable", True):
        return
    if isinstance(P, Sparse):
        offsets = (P.columns - P.rows)[jax.device_get(values) != 0]
        below, above = (offsets < 0).any(), (offsets > 0).any()
    else:
        below, above = scipy.linalg.bandwidth(jax.device_get(values))
    if bool(below) != bool(above):
        warnings.warn(
            f"P holds only its {'upper' if above else 'lower'} triangle. jaxgp uses (P + P.T) / 2, "
            "which halves the entries off the diagonal. If it stands for a symmetric matrix, as "
            "in OSQP, pass P + P.T less the diagonal of P. If not, pass (P + P.T) / 2.",
            stacklevel=_DEPTH,
        )


def read_problem(dtype: np.dtype, P: Any, q: Any, *constraints: Any, is_dense: bool = True) -> QP:
    """Check and convert `P, q, G, h, A, b, lb, ub`. `P` is None for an LP, whose `q` is `c`.

    `is_dense` is False if a matrix that is still to be added is not.
    """
    name = "c" if P is None else "q"
    q = read_vector(name, q, dtype)
    size, source = len(q), f"{name} has shape {q.shape}"
    if size == 0:
        raise ValueError(f"{name} is empty. A problem needs at least one variable.")
    is_dense &= not any(map(is_structured, (P, *constraints[:4:2])))
    if is_dense:
        require_dense_size(name, size)
    if P is not None:
        given = P if is_structured(P) else read_array("P", P)
        P = read_matrix("P", given, dtype, size, source)
        if P.shape[0] != size:
            raise ValueError(
                f"P has shape {given.shape}, but must have shape {(size, size)}, since {source}. "
                "For a diagonal, pass jnp.diag of it."
            )
        _warn_if_triangular(P)
    G, h, A, b, lb, ub = read_constraints(dtype, size, source, *constraints)
    if is_dense:
        hessian = jnp.zeros((size, size), dtype) if P is None else symmetric_part(P)
    else:
        hessian = Sparse(np.zeros(0, dtype), [], [], (size, size)) if P is None else P
    bounded = any(bound is not None for bound in constraints[-2:])
    return QP(hessian, jnp.asarray(q), G, h, A, b, lb, ub, bounded=bounded, linear=P is None)
