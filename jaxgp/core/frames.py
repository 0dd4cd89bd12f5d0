"""pandas' `Series` and `DataFrame` as data. pandas is never imported here."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxgp.core.module import PyTree

Result = TypeVar("Result")


def is_pandas(leaf: Any) -> bool:
    """Whether `leaf` is a `Series` or a `DataFrame`."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame)


def without_pandas(tree: PyTree) -> PyTree:
    """The tree, with a NumPy array for each `Series` and `DataFrame`."""
    return jax.tree.map(lambda leaf: leaf.to_numpy() if is_pandas(leaf) else leaf, tree)


def call_with_data(function: Callable[..., Result], given: tuple, args: tuple) -> Result:
    """`function(*given, *args)`, with pandas in `args` in the first form that the function takes.

    That is as it is, as arrays, or with a dictionary of columns for each `DataFrame`.
    """
    if not any(map(is_pandas, jax.tree.leaves(args))):
        return function(*given, *args)
    by_name = lambda leaf: dict(leaf.items()) if is_pandas(leaf) and leaf.ndim == 2 else leaf
    errors = []
    for form in args, without_pandas(args), without_pandas(jax.tree.map(by_name, args)):
        try:
            return function(*given, *form)
        except Exception as error:  # pandas has errors of its own.
            errors.append(error)
    raise errors[1]
