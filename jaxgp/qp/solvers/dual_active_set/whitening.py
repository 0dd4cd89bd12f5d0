"""The change of variables that turns `P`, regularized if it is singular, into the identity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import diagonal, epsilon, largest
from jaxgp.linalg.dense import inverse_cholesky
from jaxgp.qp.checks.convexity import is_convex
from jaxgp.qp.problem import QP
from jaxgp.qp.units import has_even_units
from jaxgp.xla import control


class Whitening(NamedTuple):
    """`W` with `W'W = (P + diag(proximal))⁻¹`. `proximal` is zero if `P` is safely definite.

    If not, it guesses at the variables' units. That `is_trusted` unless they are lopsided.
    """

    matrix: jax.Array
    proximal: jax.Array
    convex: jax.Array
    is_trusted: jax.Array


def whiten(qp: QP) -> Whitening:
    """Factor `P`, and learn on the way whether it is convex."""
    rows = qp.general().matrix
    if qp.linear:
        proximal = _column_weights(rows)
        return Whitening(
            jnp.diag(proximal**-0.5), proximal, jnp.bool_(True), has_even_units(qp.P, rows)
        )
    eps = epsilon(qp.P)
    # A pivot that keeps less than this share of its diagonal has lost most of its digits.
    least_pivot = eps**0.6

    matrix = inverse_cholesky(qp.P)
    is_definite = jnp.all(least_pivot * diagonal(qp.P) * diagonal(matrix) ** 2 < 1)
    plain = Whitening(matrix, jnp.zeros_like(qp.q), is_definite, is_definite)

    def regularized() -> Whitening:
        curvature, weights = diagonal(qp.P), _column_weights(rows)
        typical = largest(curvature / weights)
        # Small enough for the proximal iterations to be few, large enough to keep digits.
        proximal = eps**0.35 * jnp.maximum(curvature, weights * jnp.where(typical > 0, typical, 1))
        whitener = inverse_cholesky(qp.P + jnp.diag(proximal))
        return Whitening(whitener, proximal, is_convex(qp), has_even_units(qp.P, rows))

    return control.only_if(~is_definite, regularized, plain)


def _column_weights(rows: jax.Array) -> jax.Array:
    """The squared size of each variable's column, which stands in for its missing curvature."""
    norms = largest(rows, axis=1)
    columns = largest(rows / jnp.where(norms > 0, norms, 1)[:, None], axis=0)
    return jnp.where(columns > epsilon(rows), columns, 1) ** 2
