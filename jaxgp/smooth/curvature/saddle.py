"""The way off a saddle or a maximum: a feasible direction along which the Hessian is negative."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.linalg.krylov.conjugate_gradients import Operator, conjugate_gradients
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.xla import control

# From a random right side, this many products find all but very weak negative curvature.
MOST_PRODUCTS = 50
# Trying every face is NP-hard, so the search holds the constraints in its way only this often.
MOST_FACES = 4


def downward_direction(
    hessian: Operator,
    tangent: Callable[[jax.Array], Operator],
    approach: Operator,
    held: jax.Array,
    gradient: jax.Array,
    wanted: jax.Array,
) -> jax.Array:
    """A direction with `d'Hd < 0` that no constraint blocks, or zero if none is found.

    Args:
        hessian: The product with the Hessian, in units that give it entries of at most about one.
        tangent: Gives the projection onto the directions that keep some constraints tight.
        approach: How fast a direction would violate each constraint that is tight.
        held: The constraints that stay tight, since they have a multiplier.
        gradient: It picks the sign of a direction that is free both ways.
        wanted: Whether to search at all.
    """
    least = epsilon(gradient) ** 0.5
    Search = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

    def on_face(search: Search) -> Search:
        _, held, count, _ = search
        along = tangent(held)
        # The shift keeps a flat direction, or its rounding, from ending the search.
        product = lambda v: along(hessian(along(v))) + least * v
        end = conjugate_gradients(
            product, along(pattern(gradient, count)), least, MOST_PRODUCTS, wanted
        )
        direction = along(end.search) * jax.lax.rsqrt(end.search @ end.search)
        direction = jnp.where(
            end.is_curved, 0, jnp.where(gradient @ direction > 0, -1, 1) * direction
        )
        ahead, behind = (jnp.where(held, 0, approach(d)) for d in (direction, -direction))
        turns = behind.sum() < ahead.sum()
        blocked = jnp.where(turns, behind, ahead) > least
        direction = jnp.where(blocked.any(), 0, jnp.where(turns, -direction, direction))
        return direction, held | blocked, count + 1, blocked.any() & (count + 1 < MOST_FACES)

    start: Search = jnp.zeros_like(gradient), held, jnp.int32(0), wanted
    return control.while_loop(lambda search: search[3], on_face, start)[0]
