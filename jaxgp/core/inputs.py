"""Checks and conversions for what users pass. Each error names the argument and the remedy."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.frames import is_frame, without_pandas
from jaxgp.core.labels import is_pandas
from jaxgp.core.module import Module, PyTree

USE_VMAP = " For a batch, use jax.vmap."
TRY_TRANSPOSE = " Each constraint is a row: try the transpose."


def as_array(name: str, value: Any) -> Any:
    """Return real numbers as a JAX or NumPy array. Python numbers do not fix the dtype."""
    value = without_pandas(name, value) if is_frame(value) else value
    if isinstance(value, Module) or callable(value):
        raise TypeError(
            f"{name} must hold real numbers, but is a {type(value).__name__}. "
            "Check the order of the arguments."
        )
    if hasattr(value, "toarray"):
        value = value.toarray()
    elif hasattr(value, "todense"):
        value = value.todense()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise TypeError(f"{name} has masked entries. Fill them first, with {name}.filled(...).")
    if not isinstance(value, jax.Array):
        has_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        try:
            value = jnp.asarray(value) if has_jax else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} is not a rectangular array of numbers. Give each row the same length."
            ) from error
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} is complex. Pass real numbers: make the real and imaginary parts variables."
        )
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        if value.ndim and any(entry is None for entry in value.flat):
            raise TypeError(f"{name} holds None. For an entry with no limit, write -inf or inf.")
        raise TypeError(f"{name} must hold real numbers, but has dtype {value.dtype}.")
    return value


def is_typed_float(leaf: Any) -> bool:
    """Whether `leaf` has a float dtype of its own, which a Python number has not."""
    is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    return is_float and not getattr(leaf, "weak_type", False)


def working_dtype(*inputs: PyTree) -> np.dtype:
    """The widest float dtype among the arrays, at least float32; with none, JAX's default."""
    leaves = [a.to_numpy() if is_pandas(a) else a for a in jax.tree.leaves(inputs, is_pandas)]
    floats = [leaf.dtype for leaf in leaves if is_typed_float(leaf)]
    is_single = floats and all(dtype.itemsize <= 4 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float32 if is_single else np.float64)


def shape_remedy(matrix: Any, columns: int) -> str:
    """What to try when a matrix does not have so many columns, if its shape tells."""
    if matrix.ndim > 2:
        return USE_VMAP
    is_transposed = matrix.ndim == 2 and len(matrix) == columns
    return TRY_TRANSPOSE if is_transposed else ""


def require_range(
    owner: str,
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
) -> None:
    """Refuse a setting outside its range. A traced value cannot be read, and passes."""
    if isinstance(value, jax.core.Tracer):
        return
    number = np.asarray(as_array(f"{owner}'s {name}", value))
    if not np.all((number > above) & (number >= at_least) & (number < below) & (number <= at_most)):
        limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
        wanted = " and ".join(f"{k} {v:g}" for k, v in limits.items() if math.isfinite(v))
        raise ValueError(f"{owner}'s {name} must be a finite number {wanted}, but is {value}.")


def require_count(owner: str, name: str, value: Any, *, at_least: int = 0) -> None:
    """Refuse a count that is not a Python or NumPy integer, or is too small."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        is_traced = isinstance(value, jax.core.Tracer)
        remedy = "Under jit, close over it or mark it static" if is_traced else "Wrap it in int()"
        raise TypeError(f"{owner}'s {name} must be a Python int, but is {value!r}. {remedy}.")
    require_range(owner, name, value, at_least=at_least)
