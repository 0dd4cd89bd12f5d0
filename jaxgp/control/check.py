"""The residual of `minimize`, with a scale that the stages' derivatives give without probing."""

import jax
import jax.numpy as jnp

from jaxgp.control.problem import Local
from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.linalg.kkt.riccati import RiccatiKKT
from jaxgp.nlp.model import Units
from jaxgp.smooth.checks.residual import Errors, with_rows
from jaxgp.smooth.checks.scale import (
    DEFAULT_TOL,
    LARGEST_CANCELLATION,
    ROUNDING_ERRORS,
    STALLED_ROUNDING_POWER,
    Scale,
)

# A conflict must hold, to first order, this many times the variables' sizes away.
CONFLICT_RADIUS = 100.0
# Beyond this many times its range over the plan, the size of a variable is an offset.
PLAIN_OFFSET = 1e3


def errors(
    local: Local, y: jax.Array, kkt: RiccatiKKT, least: jax.Array, noise: jax.Array
) -> Errors:
    """How far the point and the multipliers `y` are from optimal.

    `least` is a length, in the units of `kkt`, whose rounding counts as zero, and `noise` is the
    rounding that each row has shown.
    """
    scale, left = _scale(local, y, kkt, least, noise), jnp.abs(local.gradient + y @ local.rows)
    rooms = y - local.limits.least, local.limits.most - y
    return with_rows((left / scale.slope, left), local.values, rooms, scale)


def rounding(local: Local, noise: jax.Array) -> jax.Array:
    """That of each row: from its terms, and from the `noise` that it has shown."""
    return ROUNDING_ERRORS * epsilon(noise) * abs(local.rows).times(jnp.abs(local.x), 1) + noise


def rounding_shown(before: Local, after: Local) -> jax.Array:
    """The change of each row over a step that its slopes at the two ends cannot explain.

    A function with large terms inside, such as thrust less weight, is no more exact near zero than
    elsewhere. Only a little is excused, so that a jump does not pass for rounding.
    """
    step = after.x - before.x
    first, second = before.rows @ step, after.rows @ step
    unexplained = jnp.abs(after.values - before.values - first) - jnp.abs(second - first)
    most = epsilon(step) ** STALLED_ROUNDING_POWER
    is_rounding = after.limits.is_there & (unexplained > 0) & (unexplained < most)
    return largest(jnp.where(is_rounding, unexplained, 0), 0)


def is_conflict(local: Local, y: jax.Array, units: Units, rounded: jax.Array) -> jax.Array:
    """Whether the sum of the rows with the weights `y` stays above zero. That is Farkas's proof."""
    effects = largest(local.rows.dynamics.blocks, 0) * local.rows.parts(units.rows[None])[0].T
    sizes = jnp.maximum(units.x, jnp.ptp(local.x, axis=0))
    # A control with little effect may have to go far, unless its bounds are nearer.
    room = -sum(local.rows.parts(jnp.where(local.limits.is_there, local.values, -jnp.inf))[2:])
    sizes = jnp.maximum(sizes, quotient(effects.any(0), largest(effects, 0)))
    mended = jnp.sum(jnp.abs(y @ local.rows) * jnp.minimum(CONFLICT_RADIUS * sizes, room))
    return jnp.sum(y * local.values) > mended + jnp.sum(jnp.abs(y) * rounded)


def _scale(
    local: Local, y: jax.Array, kkt: RiccatiKKT, least: jax.Array, noise: jax.Array
) -> Scale:
    """A row is judged by its own stage. An offset, and an earlier stage, excuse only rounding."""
    share, root = ROUNDING_ERRORS * epsilon(y) / DEFAULT_TOL[y.dtype], kkt.stiffness**0.5
    size, rows = jnp.abs(local.x), abs(local.rows)
    is_state = jnp.arange(len(root)) >= len(root) - rows.states
    moved = jnp.abs(local.x - jnp.where(is_state, local.x[0], 0))
    least = jnp.maximum(least, jnp.finfo(y.dtype).tiny ** 0.25)
    extent = jnp.maximum(jax.lax.cummax(largest(size * root, 1)), least)[:, None]
    length = jnp.maximum(jnp.minimum(size, PLAIN_OFFSET * largest(moved, 0)), share * extent / root)
    row = rows.times(length, minus=1) + ROUNDING_ERRORS * noise / DEFAULT_TOL[y.dtype]
    row = jnp.maximum(row, share * extent * kkt.compliance**0.5)

    own = jnp.abs(local.gradient) + abs(local.hessian) @ (largest(length, 0) + 0 * size)
    forces, pull = rows.combine(jnp.abs(y), minus=1), jnp.maximum(largest(own / root), least)
    slope = own + jnp.minimum(
        forces, LARGEST_CANCELLATION * len(y) * jnp.maximum(pull, extent[-1]) * root
    )
    slope = jnp.maximum(slope, share * jnp.maximum(largest(slope / root), pull) * root)
    return Scale(length, slope, row, rows.times(1 / slope, minus=1))
