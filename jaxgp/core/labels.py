"""The labels of pandas data. JAX pairs entries by position, so within a call they must agree.

pandas is never imported here.
"""

import contextvars
import functools
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# The name of an argument, and the labels along one of its axes.
Axis = tuple[str, Any]

_met = contextvars.ContextVar[list[Axis] | None]("met", default=None)


def is_pandas(leaf: Any) -> bool:
    """Whether `leaf` is a `Series` or a `DataFrame`."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame)


def in_one_order(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compare the labels that `function` drops, and those that its arguments were built from."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        token = _met.set([])
        try:
            for given in (*args, *kwargs.values()):
                _meet(_kept_by(given))
            return function(*args, **kwargs)
        finally:
            _met.reset(token)

    return wrapped


def keeping_labels(init: Callable[..., None]) -> Callable[..., None]:
    """Let an object remember the labels that its constructor drops, and those of its parts."""

    @in_one_order
    @functools.wraps(init)
    def wrapped(self: Any, *args: Any, **kwargs: Any) -> None:
        init(self, *args, **kwargs)
        if met := _met.get():
            vars(self)["_labels"] = met

    return wrapped


def values_of(name: str, data: Any) -> np.ndarray:
    """The entries of a `Series` or a `DataFrame`, in their order, with NaN for a missing one."""
    _meet((name, labels) for labels in data.axes)
    array, own = data.to_numpy(), data.dtypes if data.ndim == 2 else [data.dtype]
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in own]
    if array.dtype != object or not all(dtype.kind in "biuf" for dtype in dtypes):
        return array
    if np.any(data.isna()):
        return data.to_numpy(np.result_type(np.float32, *dtypes), na_value=np.nan)
    return array.astype(np.result_type(*dtypes))


def require_order(name: str, labels: Sequence[Any]) -> None:
    """Refuse labels of which an axis of the same length has any in another place."""
    for other, known in _met.get() or ():
        given = sys.modules["pandas"].Index(labels, tupleize_cols=False)
        if len(known) == len(given) and not known.equals(given) and given.isin(known).any():
            first = next(i for i in range(len(known)) if not known[i:][:1].equals(given[i:][:1]))
            shown = [_excerpt(each, first) for each in (known, given)]
            raise ValueError(
                f"{other} has the labels {shown[0]}, but {name} has {shown[1]}. JAX pairs entries "
                "by position. Put them in one order, as with reindex, or pass to_numpy() if the "
                "labels do not matter."
            )


def _meet(axes: Iterable[Axis]) -> None:
    for name, labels in axes:
        met = _met.get()
        if met is not None and not any(labels.equals(known) for _, known in met):
            require_order(name, labels)
            met.append((name, labels))


def _kept_by(value: Any) -> list[Axis]:
    """The labels of a set or a penalty, or of those in a short list or dictionary."""
    parts = [*value.values()] if isinstance(value, dict) else value
    parts = parts if isinstance(parts, list | tuple) and len(parts) <= 64 else [value]
    return [axis for part in parts for axis in getattr(part, "__dict__", {}).get("_labels", ())]


def _excerpt(labels: Any, first: int, count: int = 6) -> str:
    """Some labels, around the `first` that differs."""
    start = max(0, first - count // 2)
    shown = list(map(repr, labels[start : start + count].tolist()))
    return f"[{', '.join(['...'] * (start > 0) + shown + ['...'] * (start + count < len(labels)))}]"
