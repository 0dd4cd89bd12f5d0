"""The JAX settings under which the library's own code is traced."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Trace `function` with exact matrix products, where a GPU would use TF32."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def own_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`full_precision`, with NumPy's broadcasting and the usual promotion of masks to numbers.

    A user's stricter rules are meant for the user's code, so this never wraps a call of it.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return full_precision(wrapped)
