"""The momenta of `ProjectedGradient`."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.inputs import require_range
from jaxgp.core.module import Module, static


class HeavyBall(Module):
    """Polyak's momentum (1964): `x⁺ = Π(x - αg + β(x - x⁻))`.

    With a rule that searches, the rule sets `α` without the momentum, which is then kept only if
    it lowers `f`.

    Examples:
        >>> solver = jaxgp.ProjectedGradient(jaxgp.Constant(0.25), jaxgp.HeavyBall(0.25))
        >>> print(jaxgp.minimize(lambda x: x**2, 1.0, solver=solver, max_steps=2).x)
        0.125
    """

    beta: ArrayLike = 0.9

    def __post_init__(self) -> None:
        require_range("HeavyBall", "beta", self.beta, at_least=0, below=1)


class Nesterov(Module):
    """Nesterov's momentum (1983): `y = x + β_k(x - x⁻)`, then `x⁺ = Π(y - α∇f(y))`.

    Here `β_0 = 0` and `β_k = (k - 1)/(k + 2)`. For convex `f`, with `α = 1/L` and no restart,
    `f(x_k) - f* <= 2L|x_0 - x*|²/(k + 1)²`. The objective is called at `y`, which can lie outside
    the set. The Armijo rules and `Spectral` project `y`, and drop a step that raises `f`.

    Attributes:
        restart: Set `k` back to zero when `(y - x⁺)'(x⁺ - x) > 0` (O'Donoghue and Candès, 2015).

    Examples:
        >>> solver = jaxgp.ProjectedGradient(jaxgp.Constant(0.25), jaxgp.Nesterov())
        >>> print(jaxgp.minimize(lambda x: x**2, 1.0, solver=solver, max_steps=3).x)
        0.09375
    """

    restart: bool = static(default=True)

    def weight(self, age: jax.Array) -> jax.Array:
        """`β_k`, where `k` is the number of steps since the last restart."""
        return jnp.maximum(age - 1, 0) / (age + 2)
