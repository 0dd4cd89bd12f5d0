"""Units that suit an iterate of a cone problem, where those from the data did not suit the answer.

Each row is divided by its terms, and a variable's unit is the most that no row would notice. Parts
of the problem can then still differ hugely in the *weight* that they have in the value. So the
point and the multipliers of each part share its weight evenly, and its gap aims at `weight·mu`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, quotient
from jaxgp.linalg import matrices
from jaxgp.linalg.reductions import fold
from jaxgp.qp.scaled import Pair, Scaled
from jaxgp.qp.units import Units, power_of_two

# An iterate tells sizes only within this power of epsilon of its own units.
_LEAP_POWER = 0.5


class Rescaling(NamedTuple):
    """New units, a weight for each row of `C`, and the largest factor by which any changes."""

    units: Units
    weights: jax.Array
    change: jax.Array


def rescaling(qp: Scaled, at: Pair) -> Rescaling:
    """What suits this point. If its units would overflow, the `change` is one."""
    x, z, matrix = abs(at.x), abs(qp.general_weights(at.z)), abs(qp.general)
    eps, sets, count = epsilon(x), qp.within, len(z)
    limited = lambda factor: jnp.clip(factor, eps**_LEAP_POWER, eps**-_LEAP_POWER)
    inverse = lambda size: quotient(jnp.ones_like(size), size)
    largest = lambda rows, columns, axis: matrices.largest(
        matrices.scaled(matrix, rows, columns), axis
    )

    rows = sets.tilt(limited(inverse(matrix @ x + abs(qp.unsheared(qp.d[:count])))))
    reach = largest(rows, 1, 0)
    columns = jnp.where(qp.fixed, 1, limited(jnp.where(reach > 0, 1 / reach, jnp.maximum(x, 1))))

    forces = abs(qp.q) + z @ matrix + qp.bound_part(abs(at.z), 1)
    forces = columns * (forces if qp.linear else forces + abs(qp.P) @ x) * ~qp.fixed
    heaviest = forces.max(initial=0)
    shares = jnp.where(qp.fixed, 1, jnp.clip(quotient(forces, heaviest), eps, 1))
    # A row weighs what its lightest variable does, and a cone at least what its multipliers do.
    row_shares = inverse(sets.pooled(largest(rows, columns / shares, 1)))
    row_shares = jnp.minimum(jnp.maximum(row_shares, sets.pooled(quotient(z / rows, heaviest))), 1)
    shares = jnp.maximum(shares, largest(rows * row_shares, columns, 0))

    rows = sets.tilt(power_of_two(rows * jnp.sqrt(row_shares)))
    columns, old = power_of_two(columns / jnp.sqrt(shares)), qp.units
    units = Units(old.x * columns, old.rows * rows, old.objective * power_of_two(inverse(heaviest)))
    weights = jnp.concatenate([row_shares] + [shares] * 2 * qp.bounded)
    factors = [rows * qp.present[:count], columns * ~qp.fixed]
    total, change = fold([[*units[:2], weights]], [factors + [inverse(v) for v in factors]])
    return Rescaling(units, weights, jnp.where(jnp.isfinite(total + heaviest), change, 1))
