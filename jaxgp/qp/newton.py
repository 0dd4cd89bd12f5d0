"""The regularized optimality equations that the barrier and active-set steps solve:

    (P + ρI) dx +       C' dz = r_x
           C dx - (W + δI) dz = r_z

The diagonal `W >= 0` is the softness of each row: zero holds it tight, and infinity frees it.
`ρ` and `δ` keep the matrix regular when `P` is singular or rows are dependent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import diagonal
from jaxgp.linalg import dense
from jaxgp.qp.checks.residual import finite_part
from jaxgp.qp.scaled import Pair, Scaled
from jaxgp.xla import control
from jaxgp.xla.kernels import together

# Up to this order, eliminating rows saves too little to pay for its code.
_SMALL_ORDER = 128
# Past this order, even tight inequalities are eliminated to save time, at some cost in accuracy.
_LARGE_ORDER = 3000


class Factored(NamedTuple):
    """The LU factors, the general rows kept in them, and the weights of all other rows."""

    factors: tuple[jax.Array, jax.Array]
    scale: jax.Array
    kept: jax.Array | slice
    weights: jax.Array


def factor(
    qp: Scaled, softness: jax.Array, balance: jax.Array, regularization: jax.Array | float
) -> Factored:
    """Factor the equations with `ρ = regularization·balance` and `δ = regularization/balance`.

    `balance` is the size of the multipliers over that of `x`. Eliminating a tight row would bury
    `P` under a huge weight, so the equalities and up to `n` of the tightest others stay.
    """
    (rows, n), p = qp.general.shape, qp.equalities
    count = rows if n + rows <= _SMALL_ORDER else min(rows, p + n, max(p, _LARGE_ORDER - n))
    rho, delta, inverse = together(
        (regularization * balance, regularization / balance, 1 / balance)
    )
    softness = softness + delta
    corner = jnp.zeros_like(qp.P) if qp.linear else qp.P
    kept: jax.Array | slice = slice(count)
    if p < count < rows:
        kept = jax.lax.top_k(jnp.where(qp.is_equality, 1, -softness)[:rows], count)[1]
    weights = (1 / softness).at[kept].set(0)
    if count < rows:
        corner += (qp.general[p:].T * weights[p:rows]) @ qp.general[p:]
    block = qp.general[kept]
    matrix = jnp.block([[corner, block.T], [block, jnp.zeros((count, count), block.dtype)]])

    primal = diagonal(corner) + qp.bound_part(weights, sign=1) + rho
    pivots = jnp.concatenate([jnp.where(qp.fixed, jnp.inf, primal), softness[kept]])
    # Row pivoting needs comparable rows, so no diagonal entry is left above one.
    is_primal = jnp.arange(n + count) < n
    natural = jnp.where(is_primal, balance, inverse)
    scale = jax.lax.rsqrt(jnp.maximum(pivots, natural))
    pivots = jnp.minimum(pivots / natural, 1) * jnp.where(is_primal, 1, -1)
    scale, pivots = together((scale, pivots))
    matrix = jnp.where(jnp.eye(n + count, dtype=bool), pivots, scale[:, None] * matrix * scale)
    return Factored(dense.lu(matrix), scale, kept, weights)


def solve(qp: Scaled, factored: Factored, right: Pair) -> Pair:
    """Solve the equations once. Callers refine the result against the unregularized ones."""
    factors, scale, kept, weights = factored
    rows, n = qp.general.shape
    keeps_all = len(scale) == n + rows
    force = qp.bound_part(weights * right.z) if keeps_all else qp.combine(weights * right.z)
    step = scale * dense.lu_solve(
        factors, scale * jnp.concatenate([right.x + force, right.z[kept]])
    )
    dx, dz = step[:n], step[n:]
    if not keeps_all:
        return Pair(dx, (weights * (qp.times(dx) - right.z)).at[kept].set(dz))
    if qp.bounded:
        dz = jnp.concatenate([dz, weights[rows:] * (jnp.concatenate([dx, -dx]) - right.z[rows:])])
    return Pair(dx, dz)


def apply(qp: Scaled, softness: jax.Array, step: Pair) -> Pair:
    """The left side of the unregularized equations."""
    used = jnp.isfinite(softness)
    dx, dz = step.x * ~qp.fixed, step.z * used
    rows = qp.times(dx) - finite_part(softness) * dz
    return Pair((qp.bend(dx) + qp.combine(dz)) * ~qp.fixed, rows * used)


def refine(
    qp: Scaled, factored: Factored, softness: jax.Array, right: Pair, solves: int
) -> tuple[Pair, Pair]:
    """Solve the unregularized equations by proximal steps. Return the sum and the last of them.

    If the equations have no solution, the last step tends to a null vector that shows why.
    """

    def improve(_: jax.Array, steps: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
        left = Pair(*map(jnp.subtract, right, apply(qp, softness, steps[0])))
        change = solve(qp, factored, left)
        return Pair(*map(jnp.add, steps[0], change)), change

    zero = Pair(*map(jnp.zeros_like, right))
    return control.repeat(solves, improve, (zero, zero))
