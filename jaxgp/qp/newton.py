"""The regularized optimality equations that the barrier and active-set steps solve:

    (P + ρI) dx +       C' dz = r_x
           C dx - (W + δI) dz = r_z

The diagonal `W >= 0` is the softness of each row: zero holds it tight, and infinity frees it.
`ρ` and `δ` keep the matrix regular when `P` is singular or rows are dependent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, finite_part
from jaxgp.linalg.kkt.base import Factored, Turn
from jaxgp.qp.scaled import Pair, Scaled
from jaxgp.xla import control

# In good units, a row below this many epsilons is zero.
_ROUNDINGS = 16


class Equations(NamedTuple):
    """The factored equations. The bounds are eliminated, with the `weights` `1/(W + δ)`."""

    qp: Scaled
    factored: Factored
    weights: jax.Array

    def solve(self, right: Pair) -> Pair:
        """Solve the regularized equations."""
        qp, rows = self.qp, self.qp.general.shape[0]
        dx, dz = self.factored.solve(
            right.x + qp.bound_part(self.weights * right.z), right.z[:rows]
        )
        if not qp.bounded:
            return Pair(dx, dz)
        on_bounds = self.weights[rows:] * (jnp.concatenate([dx, -dx]) - right.z[rows:])
        return Pair(dx, jnp.concatenate([dz, on_bounds]))

    def refine(self, softness: jax.Array, right: Pair, solves: int) -> tuple[Pair, Pair]:
        """Solve the unregularized equations by proximal steps. Return their sum and the last.

        If the equations have no solution, the last step tends to a null vector that shows why.
        """

        def improve(_: jax.Array, steps: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
            change = self.solve(Pair(*map(jnp.subtract, right, apply(self.qp, softness, steps[0]))))
            return Pair(*map(jnp.add, steps[0], change)), change

        zero = Pair(*map(jnp.zeros_like, right))
        return control.repeat(solves, improve, (zero, zero))


def factor(
    qp: Scaled, softness: jax.Array, balance: jax.Array, regularization: jax.Array | float
) -> Equations:
    """Factor the equations with `ρ = regularization·balance` and `δ = regularization/balance`.

    `balance` is the size of the multipliers over that of `x`.
    """
    dual = softness + regularization / balance
    primal = qp.bound_part(1 / dual, sign=1) + regularization * balance
    factored = qp.kkt.factor(
        None if qp.linear else qp.P,
        qp.general,
        jnp.where(qp.fixed, jnp.inf, primal),
        dual[: qp.general.shape[0]],
        balance=balance,
        equalities=qp.equalities,
    )
    return Equations(qp, factored, 1 / dual)


class Turned(NamedTuple):
    """Equations whose unknowns and sides are along the axes of the sets, where `W` is diagonal."""

    equations: Equations
    axes: list[Any]
    softness: jax.Array
    refinements: int

    def solve(self, right: Pair) -> Pair:
        """Solve the equations, and remove the regularization as far as the refinements do."""
        qp, is_used = self.equations.qp, jnp.isfinite(self.softness)

        def improve(_: jax.Array, step: Pair) -> Pair:
            forces = qp.times_P(step.x) + qp.combine(qp.within.turn_back(self.axes, step.z))
            rows = qp.within.turn(self.axes, qp.times(step.x)) - finite_part(self.softness) * step.z
            change = self.equations.solve(Pair(right.x - forces, (right.z - rows) * is_used))
            return Pair(*map(jnp.add, step, change))

        if not self.refinements:
            return self.equations.solve(Pair(right.x, right.z * is_used))
        return control.repeat(1 + self.refinements, improve, Pair(*map(jnp.zeros_like, right)))


def factor_turned(
    qp: Scaled,
    axes: list[Any],
    softness: jax.Array,
    regularization: jax.Array | float,
    *,
    refined: bool = False,
) -> Turned:
    """`factor`, for a `W` that in the rows of each set is diagonal along its `axes`."""
    sets, count = qp.within, len(qp.units.rows)
    shear = jnp.zeros_like(qp.units.rows) if qp.shear is None else qp.shear
    turn = Turn(
        times=lambda column: sets.turn(axes, qp.sheared(column)),
        entries=lambda: sets.turn_entries(axes, shear, qp.equalities),
    )
    kkt, general, sizes = qp.kkt.turned(qp.general, turn)
    # The skew part of a symmetric matrix is only rounding, and would crowd out real rows.
    sizes = jnp.maximum(sizes, abs(sets.turn(axes, qp.d[:count])))
    is_void = sets.mask(count) & (sizes < _ROUNDINGS * epsilon(sizes))
    is_void = jnp.pad(is_void, (0, len(softness) - count)) & (softness == 0)
    softness, one = jnp.where(is_void, jnp.inf, softness), jnp.ones((), qp.q.dtype)
    equations = factor(qp.replace(kkt=kkt, general=general), softness, one, regularization)
    return Turned(equations._replace(qp=qp), axes, softness, refined * kkt.refinements)


def apply(qp: Scaled, softness: jax.Array, step: Pair) -> Pair:
    """The left side of the unregularized equations."""
    used = jnp.isfinite(softness)
    dx, dz = step.x * ~qp.fixed, step.z * used
    rows = qp.times(dx) - finite_part(softness) * dz
    return Pair((qp.times_P(dx) + qp.combine(dz)) * ~qp.fixed, rows * used)
