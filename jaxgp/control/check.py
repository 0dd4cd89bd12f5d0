"""The residual of `minimize`, with a scale that the stages' derivatives give without probing."""

import jax
import jax.numpy as jnp

from jaxgp.control.problem import Local
from jaxgp.core.arrays import epsilon, largest
from jaxgp.linalg.kkt.riccati import RiccatiKKT
from jaxgp.smooth.checks.residual import Errors, with_rows
from jaxgp.smooth.checks.scale import (
    DEFAULT_TOL,
    LARGEST_CANCELLATION,
    ROUNDING_ERRORS,
    STALLED_ROUNDING_POWER,
    Scale,
)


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


def _scale(
    local: Local, y: jax.Array, kkt: RiccatiKKT, least: jax.Array, noise: jax.Array
) -> Scale:
    """A variable's length is its largest over the horizon, so that one may decay to zero."""
    share, root = ROUNDING_ERRORS * epsilon(y) / DEFAULT_TOL[y.dtype], kkt.stiffness**0.5
    size, rows = largest(local.x, 0), abs(local.rows)
    extent = jnp.maximum(jnp.maximum(largest(size * root), least), jnp.finfo(y.dtype).tiny ** 0.25)
    blur = ROUNDING_ERRORS * noise / DEFAULT_TOL[y.dtype]
    length = jnp.broadcast_to(jnp.maximum(size, share * extent / root), local.x.shape)

    own = jnp.abs(local.gradient) + abs(local.hessian) @ length
    forces, extent = rows.combine(jnp.abs(y), minus=1), jnp.maximum(largest(own / root), extent)
    slope = own + jnp.minimum(forces, LARGEST_CANCELLATION * len(y) * extent * root)
    slope = jnp.maximum(slope, share * jnp.maximum(largest(slope / root), extent) * root)
    row = jnp.maximum(rows.times(length, minus=1) + blur, share * extent * kkt.compliance**0.5)
    return Scale(length, slope, row, rows.times(1 / slope, minus=1))
