"""The objective `½ Σ scale²·ρ(r²/scale²)` of a vector of residuals `r`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgp.core.module import Module, PyTree, static
from jaxgp.linalg.sparse.coloring import Coloring
from jaxgp.tracing.closures import Traced
from jaxgp.tracing.singular import call_past_singularities

# Each `ρ` is written so that it keeps its digits near zero, and its derivatives stay finite there.
LOSSES: dict[str, Callable[[jax.Array], jax.Array]] = {
    "linear": lambda z: z,
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "soft_l1": lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class SumOfLosses(Module):
    """An objective for `minimize`, which also shows its residuals and their Jacobian's pattern."""

    function: Traced
    scale: jax.Array
    loss: str = static()
    pattern: Coloring | None = static(default=None)

    def __call__(self, x: jax.Array) -> tuple[jax.Array, PyTree]:
        residuals, aux = call_past_singularities(self.function, x)
        return self.total(residuals), aux

    def residuals(self, x: jax.Array) -> jax.Array:
        """The user's residuals, as one vector."""
        return call_past_singularities(self.function, x)[0]

    def total(self, residuals: jax.Array) -> jax.Array:
        """The objective."""
        if self.loss == "linear":
            return jnp.sum(residuals**2) / 2
        return self.scale**2 * jnp.sum(LOSSES[self.loss]((residuals / self.scale) ** 2)) / 2

    def weights(self, residuals: jax.Array, least_share: jax.Array | float) -> jax.Array:
        """The root of each residual's curvature `ρ' + 2zρ''`, kept above a share of `ρ'`."""
        if self.loss == "linear":
            return jnp.ones_like(residuals)
        squares, slope = (
            (residuals / self.scale) ** 2,
            jax.grad(lambda z: LOSSES[self.loss](z).sum()),
        )
        first, change = jax.jvp(slope, (squares,), (2 * squares,))
        return jnp.sqrt(jnp.maximum(first + change, least_share * first))
