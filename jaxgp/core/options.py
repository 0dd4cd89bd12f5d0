"""The keywords that `minimize`, `solve_qp` and `solve_lp` share."""

from typing import Any

import jax.numpy as jnp

from jaxgp.core.derivatives import Derivative
from jaxgp.core.inputs import require_count, require_range
from jaxgp.core.solution import Solution


def check_options(
    caller: str,
    *,
    solver: Any,
    derivative: Any,
    tol: Any = None,
    max_steps: Any = None,
    warm_start: Any = None,
) -> None:
    """Refuse a keyword of the wrong type or range. `None` always stands for the default."""
    for name, value in (("solver", solver), ("derivative", derivative)):
        if isinstance(value, type):
            raise TypeError(f"{name} is a class. Pass an instance: {name}={value.__name__}().")
    if tol is not None:
        require_range(caller, "tol", tol, at_least=0)
        if jnp.ndim(tol) != 0:
            raise ValueError(f"tol must be a scalar, but has shape {jnp.shape(tol)}.")
    if max_steps is not None:
        require_count(caller, "max_steps", max_steps)
    if not isinstance(derivative, Derivative | None):
        raise TypeError(
            "derivative must be jaxgp.Implicit(), jaxgp.Smoothed(strength) or jaxgp.Unrolled(), "
            f"but is {derivative!r}."
        )
    if not isinstance(warm_start, Solution | None):
        raise TypeError(
            f"warm_start must be an earlier Solution, but is a {type(warm_start).__name__}. "
            "To start from a point, pass it as x0."
        )
