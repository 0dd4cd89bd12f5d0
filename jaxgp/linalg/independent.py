"""A choice of rows that span all the others."""

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import entry, epsilon
from jaxgp.xla import control
from jaxgp.xla.searches import arg_largest


def independent_rows(
    rows: jax.Array, least: jax.Array | float, preferred: jax.Array | bool = False
) -> jax.Array:
    """The indices of the rows that Gram-Schmidt takes, longest first, padded with `len(rows)`.

    A row within the distance `least` of the span so far is dependent. `preferred` rows go first.
    """

    def take(left: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        lengths = jnp.linalg.norm(left, axis=1)
        merits = jnp.where(preferred, lengths / epsilon(rows), lengths)
        row, merit = arg_largest(jnp.where(lengths > least, merits, 0))
        direction = jnp.where(merit > 0, entry(left, row) / entry(lengths, row), 0)
        return left - jnp.outer(left @ direction, direction), jnp.where(merit > 0, row, len(rows))

    return control.scan(take, rows, length=min(rows.shape))[1]
