"""The change of variables that turns `P`, regularized if it is singular, into the identity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core import control
from jaxgp.core.linalg import epsilon, inverse_cholesky, largest
from jaxgp.qp.convexity import forgiven_shift
from jaxgp.qp.problem import QP


class Whitening(NamedTuple):
    """`W` with `W'W = (P + diag(proximal))⁻¹`. `proximal` is zero if `P` is safely definite."""

    matrix: jax.Array
    proximal: jax.Array
    convex: jax.Array


def whiten(qp: QP) -> Whitening:
    """Factor `P`, and learn on the way whether it is convex."""
    if qp.linear:
        proximal = _column_weights(qp)
        return Whitening(jnp.diag(proximal**-0.5), proximal, jnp.bool_(True))
    diagonal, eps = jnp.diagonal(qp.P), epsilon(qp.P)
    # A pivot that keeps less than this share of its diagonal has lost most of its digits.
    least_pivot = eps**0.6

    def regularization() -> jax.Array:
        weights = _column_weights(qp)
        typical = largest(diagonal / weights)
        # Small enough for the proximal iterations to be few, large enough to keep digits.
        return eps**0.35 * jnp.maximum(diagonal, weights * jnp.where(typical > 0, typical, 1))

    def attempt(state: tuple[jax.Array, Whitening]) -> tuple[jax.Array, Whitening]:
        """Try `P` itself, then test its convexity, then regularize it."""
        stage, last = state
        shift = control.cond(
            stage == 0,
            lambda: jnp.zeros_like(diagonal),
            lambda: jnp.where(stage == 1, forgiven_shift(qp.P), regularization()),
        )
        matrix = inverse_cholesky(qp.P + jnp.diag(shift))
        convex = jnp.where(stage == 2, last.convex, jnp.isfinite(matrix[-1, -1]))
        is_definite = (stage == 0) & jnp.all(least_pivot * diagonal * jnp.diagonal(matrix) ** 2 < 1)
        return jnp.where(is_definite, 3, stage + 1), Whitening(matrix, shift, convex)

    start = jnp.int32(0), Whitening(jnp.zeros_like(qp.P), diagonal, jnp.bool_(False))
    return control.while_loop(lambda state: state[0] < 3, attempt, start)[1]


def _column_weights(qp: QP) -> jax.Array:
    """The squared size of each variable's column, which stands in for its missing curvature."""
    rows = jnp.concatenate([qp.A, qp.G])
    norms = largest(rows, axis=1)
    columns = largest(rows / jnp.where(norms > 0, norms, 1)[:, None], axis=0)
    return jnp.where(columns > epsilon(rows), columns, 1) ** 2
