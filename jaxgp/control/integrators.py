"""Dynamics from rates."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxgp.core.inputs import require_count
from jaxgp.core.module import PyTree
from jaxgp.sets.points import outline
from jaxgp.xla import control


def runge_kutta(
    rates: Callable[..., PyTree], dt: ArrayLike, substeps: int = 1
) -> Callable[..., PyTree]:
    """The `dynamics` that integrate `dx/dt = rates(x, u, stage, *args)` for the time `dt`.

    It takes `substeps` steps of the classical method of order four, with the control held.

    Examples:
        >>> step = jaxgp.runge_kutta(lambda x, u, stage: u - x, 0.1)
        >>> print(f"{step(0.0, 1.0, 0):.5f}")  # 1 - exp(-0.1)
        0.09516
    """
    if not callable(rates):
        raise TypeError(f"rates must be a function, but is a {type(rates).__name__}.")
    require_count("runge_kutta", "substeps", substeps, at_least=1)

    def dynamics(x: PyTree, *rest: Any) -> PyTree:
        x, h = jax.tree.map(jax.numpy.asarray, x), dt / substeps

        def moved(x: PyTree, share: float, slope: PyTree) -> PyTree:
            if outline(slope) != outline(x):
                raise ValueError(
                    f"rates must return the state's {outline(x)}, but returned {outline(slope)}."
                )
            return jax.tree.map(lambda a, rate: a + (share * h * rate).astype(a.dtype), x, slope)

        def step(x: PyTree) -> PyTree:
            a = rates(x, *rest)
            b = rates(moved(x, 0.5, a), *rest)
            c = rates(moved(x, 0.5, b), *rest)
            d = rates(moved(x, 1.0, c), *rest)
            return moved(x, 1 / 6, jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, a, b, c, d))

        return step(x) if substeps == 1 else control.repeat(substeps, lambda _, x: step(x), x)

    return dynamics
