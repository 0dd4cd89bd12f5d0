"""The keywords that all entry points share."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax.numpy as jnp

from jaxgp.core.derivatives import Derivative
from jaxgp.core.inputs import require_count, require_range
from jaxgp.core.run_options import Options
from jaxgp.core.solution import Solution

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# What to write in place of the keywords of SciPy, JAXopt, qpax and qpsolvers.
_SHARED_REMEDIES = {
    "method": "Leave it out, or pass an instance of one of jaxgp's methods as solver=.",
    "options": "Pass max_steps=, tol= and progress= as keywords.",
    "maxiter max_iter": "Pass max_steps=.",
    "solver_tol ftol gtol xtol eps_abs eps_rel": "Pass tol=.",
    "verbose disp callback": "Pass progress=True for a bar, or history=True for every iterate.",
}


def explain_keywords(
    remedies: dict[str, str],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function answer an unknown keyword with what to write instead.

    Each key of `remedies` lists, between spaces, the keywords that its value answers.
    """
    known = {
        key: text for keys, text in (_SHARED_REMEDIES | remedies).items() for key in keys.split()
    }

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        accepted = inspect.signature(function).parameters

        @functools.wraps(function)
        def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            for name in kwargs:
                if name not in accepted:
                    remedy = known.get(name) or _suggest(name, list(accepted))
                    raise TypeError(f"{function.__name__} has no keyword {name!r}. {remedy}")
            return function(*args, **kwargs)

        return checked

    return decorate


def _suggest(name: str, accepted: list[str]) -> str:
    close = difflib.get_close_matches(name, accepted, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(accepted)}."


def check_options(caller: str, options: Options, warm_start: Any = None) -> None:
    """Refuse a keyword of the wrong type or range. `None` always stands for the default."""
    tol, derivative = options.tol, options.derivative
    for name, value in (("solver", options.solver), ("derivative", derivative)):
        if isinstance(value, type):
            raise TypeError(f"{name} is a class. Pass an instance: {name}={value.__name__}().")
    if tol is not None:
        require_range(caller, "tol", tol, at_least=0)
        if jnp.ndim(tol) != 0:
            raise ValueError(f"tol must be a scalar, but has shape {jnp.shape(tol)}.")
    for name, count in (("max_steps", options.max_steps), ("budget", options.budget)):
        if count is not None:
            require_count(caller, name, count)
    if options.has_budget and options.max_steps is not None:
        raise ValueError("budget stands in place of max_steps. Pass only one of them.")
    if not isinstance(derivative, Derivative | None):
        raise TypeError(
            "derivative must be jaxgp.Implicit(), jaxgp.Smoothed(strength) or jaxgp.Unrolled(), "
            f"but is {derivative!r}."
        )
    if not isinstance(warm_start, Solution | None):
        raise TypeError(
            "warm_start must be an earlier Solution. To start from a point, pass it as x0."
        )
