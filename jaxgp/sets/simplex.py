"""The simplex."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.module import PyTree
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Multipliers
from jaxgp.sets.base import LinearForm, VectorSet, nan_if, scalar, store_arrays
from jaxgp.sets.points import ravel
from jaxgp.xla import control
from jaxgp.xla.batching import in_lockstep

# A CPU takes this many points of a batch at a time, so that they stay in its cache.
CHUNK = 8


class Simplex(VectorSet):
    """The points with `x >= 0` whose entries, over all axes and leaves, add up to `total`.

    The projection is `max(y - θ, 0)`. Michelot's method (1986) finds the threshold `θ` with no
    sort. To project each row of a matrix, use `jax.vmap`.

    Examples:
        >>> print(jaxgp.Simplex().project([1.0, 0.5, -1.0]))
        [0.75 0.25 0.  ]
    """

    total: ArrayLike = 1.0

    def __post_init__(self) -> None:
        store_arrays(self, "total")

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a vector."""
        return project_onto_simplex(y, scalar("Simplex's total", self.total, y))

    def linear_form(self, x: PyTree) -> LinearForm:
        """One equality, and zero as the lower bound."""
        flat, _ = ravel(x)
        total = scalar("Simplex's total", self.total, flat)
        return LinearForm.free(flat)._replace(
            A=jnp.ones_like(flat)[None], b=total[None], lb=jnp.zeros_like(flat)
        )

    @own_settings
    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """The sum's multiplier is the common value of `normal` on the positive entries."""
        flat, unravel = ravel(normal)
        weights = jax.lax.stop_gradient(jnp.maximum(ravel(x)[0], 0))
        weights = jnp.where(jnp.any(weights > 0), weights, flat == flat.max(initial=-jnp.inf))
        level = jnp.sum(weights * flat) / jnp.maximum(weights.sum(), jnp.finfo(flat.dtype).tiny)
        return Multipliers(flat[:0], level[None], unravel(flat - level))


def _threshold(y: jax.Array, total: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The largest entry, and `θ` measured from it, so that a large offset costs no accuracy."""
    top = jnp.max(y, initial=-jnp.inf)

    shifted = y - top
    count_above = lambda threshold: jnp.sum(shifted >= threshold, dtype=y.dtype)

    def raise_threshold(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        threshold, count, _ = state
        threshold = (jnp.where(shifted >= threshold, shifted, 0).sum() - total) / count
        return threshold, count_above(threshold), count

    # Each round but the last drops an entry, which bounds the loop.
    dropping = lambda state: state[1] < state[2]
    start: tuple[jax.Array, ...] = (-total, count_above(-total), jnp.full_like(total, jnp.inf))
    return top, control.while_loop(dropping, raise_threshold, start)[0]


simplex_threshold = in_lockstep(_threshold, CHUNK)


@jax.custom_jvp
def project_onto_simplex(y: jax.Array, total: jax.Array) -> jax.Array:
    """Project the vector `y` onto the simplex with the given sum."""
    top, threshold = simplex_threshold(y, total)
    return nan_if(total < 0, jnp.maximum(y - top - threshold, 0))


@project_onto_simplex.defjvp
@own_settings
def _simplex_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (y, total), (dy, dtotal) = primals, tangents
    x = project_onto_simplex(y, total)
    # From a total of zero, the largest entries grow first.
    growing = (x > 0) | ((total == 0) & (y == jnp.max(y, initial=-jnp.inf)))
    dy = jnp.where(x > 0, dy, 0)
    shift = (dy.sum() - dtotal) / jnp.maximum(growing.sum(dtype=y.dtype), 1)
    return x, jnp.where(growing, dy - shift, 0)
