"""Calls a user's function on its data, so that neither changes its meaning."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxgp.core.frames import open_to_jax
from jaxgp.core.labels import is_pandas
from jaxgp.core.rounding import is_rounding, looks_rounded, lost_spreads

Result = TypeVar("Result")


def call_with_data(function: Callable[..., Result], given: tuple, args: tuple = ()) -> Result:
    """`function(*given, *args)`, for traced `given` and the user's own `args`."""
    names = []

    def opened(path: Any, leaf: Any) -> Any:
        if not is_pandas(leaf):
            return leaf
        names.append("args" + jax.tree_util.keystr(path))
        return open_to_jax(names[-1], leaf)

    if any(map(is_pandas, jax.tree.leaves(args, is_pandas))):
        args = jax.tree.map_with_path(opened, args, is_leaf=is_pandas)
    try:
        result = function(*given, *args)
    except Exception as error:
        if names:
            error.add_note(
                f"pandas data ({', '.join(names)}) stay pandas in your function. They work in "
                "arithmetic and in jax.numpy. Elsewhere, as for an index, use their to_numpy()."
            )
        raise
    if is_rounding():
        _require_spreads(function, given, args)
    return result


def _require_spreads(function: Callable[..., Any], given: tuple, args: tuple) -> None:
    named = {"args": args}
    if inspect.isfunction(function):
        # A cell is empty until its variable is assigned.
        with contextlib.suppress(ValueError):
            closure = inspect.getclosurevars(function)
            named |= {**closure.nonlocals, **closure.globals}
    fault = next((fault for item in named.items() for fault in lost_spreads(*item)), None)
    if fault is None:
        return
    # The function may center its data in NumPy, so only what reaches JAX counts.
    constants = jax.make_jaxpr(lambda: function(*given, *args))().consts
    if any(looks_rounded(array) for array in constants if not isinstance(array, jax.core.Tracer)):
        raise fault
