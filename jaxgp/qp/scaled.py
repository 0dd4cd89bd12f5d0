"""A QP in well-scaled units, with all of its constraints as one list of rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.constraints.within import Within
from jaxgp.core.arrays import finite_part, quotient
from jaxgp.core.module import Module, static
from jaxgp.core.solution import Certificate
from jaxgp.linalg import matrices
from jaxgp.linalg.kkt.base import KKT
from jaxgp.linalg.matrices import Matrix
from jaxgp.qp.checks.certificates import candidate, without_noise
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.units import Units, choose_units


class Pair(NamedTuple):
    """A point `x` of a `Scaled` problem, and one multiplier `z` for each of its rows."""

    x: jax.Array
    z: jax.Array


class Scaled(Module):
    """Minimize `x'Px/2 + q'x` subject to `Cx <= d`, with equality in the first `equalities` rows.

    `C` is `general`, the rows of `A` and `G`, and then `I` and `-I` if there are bounds. A row with
    an infinite side or nothing but zeros is not `present`. Nor are the bounds of a variable that
    is `fixed` by equal bounds: the methods hold it still.

    The units of some cones need each row of `general` to gain `shear` times the next. That is left
    to the products, since it would change the pattern of a sparse matrix. With cones, the
    central path gives each row the gap `weights·mu`.
    """

    P: Matrix
    q: jax.Array
    general: Matrix
    d: jax.Array
    present: jax.Array
    fixed: jax.Array
    units: Units
    kkt: KKT
    within: Within
    equalities: int = static()
    bounded: bool = static()
    linear: bool = static()
    shear: jax.Array | None = None
    weights: Any = None

    @property
    def is_equality(self) -> jax.Array:
        """Which rows are equalities."""
        return jnp.arange(len(self.d)) < self.equalities

    @property
    def has_slack(self) -> jax.Array:
        """Which rows are inequalities that are present."""
        return self.present & ~self.is_equality

    def signed(self, z: jax.Array) -> jax.Array:
        """The multipliers, with zero for each that is negative on a linear inequality."""
        has_any_sign = self.is_equality
        if self.within:
            has_any_sign |= self.within.mask(len(z))
        return jnp.where(has_any_sign, z, jnp.maximum(z, 0))

    def sheared(self, values: jax.Array) -> jax.Array:
        """The values of the first rows of `C`, from those of `general`."""
        return values if self.shear is None else values + self.shear * jnp.roll(values, -1)

    def unsheared(self, values: jax.Array) -> jax.Array:
        """The inverse of `sheared`."""
        return values if self.shear is None else values - self.shear * jnp.roll(values, -1)

    def general_weights(self, z: jax.Array) -> jax.Array:
        """The weights of the rows of `general`, from those of `C`."""
        z = z[: len(self.units.rows)]
        return z if self.shear is None else z + jnp.roll(self.shear * z, 1)

    def times(self, x: jax.Array) -> jax.Array:
        """`Cx`."""
        values = self.sheared(self.general @ x)
        return jnp.concatenate([values, x, -x]) if self.bounded else values

    def bound_part(self, z: jax.Array, sign: int = -1) -> jax.Array:
        """The entries for the upper bounds, plus `sign` times those for the lower."""
        if not self.bounded:
            return jnp.zeros_like(self.q)
        upper, lower = jnp.split(z[len(self.units.rows) :], 2)
        return upper + sign * lower

    def combine(self, z: jax.Array) -> jax.Array:
        """`C'z`."""
        return self.general_weights(z) @ self.general + self.bound_part(z)

    def times_P(self, x: jax.Array) -> jax.Array:
        """`Px`."""
        return jnp.zeros_like(x) if self.linear else self.P @ x

    def stationarity(self, at: Pair) -> jax.Array:
        """`Px + q + C'z`."""
        return self.times_P(at.x) + self.q + self.combine(at.z)

    def multiplier_units(self) -> jax.Array:
        """The factors from each row's multiplier to the user's."""
        bounds = [1 / self.units.x] * 2 if self.bounded else []
        return jnp.concatenate([self.units.rows, *bounds]) / self.units.objective

    def to_point(self, qp: QP, at: Pair) -> Point:
        """The user's point and multipliers."""
        units, p = self.units, self.equalities
        z = self.signed(at.z)
        rows = self.general_weights(z) * units.rows / units.objective
        x, bounds = at.x * units.x, self.bound_part(z)
        if self.bounded:
            x = jnp.clip(x, qp.lb, qp.ub)
            bounds = jnp.where(self.fixed, -self.stationarity(at), bounds)
        return Point(x, rows[p:], rows[:p], bounds / units.x / units.objective)

    def from_point(self, qp: QP, point: Point) -> Pair:
        """The inverse of `to_point`, with `x` moved inside its bounds."""
        units = self.units
        z = quotient(jnp.concatenate([point.eq, point.ineq]), units.rows)
        z = z if self.shear is None else z - jnp.roll(self.shear * z, 1)
        if self.bounded:
            z = jnp.concatenate([z, point.bounds * units.x, -point.bounds * units.x])
        z = self.signed(z) * self.present * units.objective
        return Pair(jnp.clip(point.x, qp.lb, qp.ub) / units.x, z)

    def certificate(self, qp: QP, z: jax.Array, ray: jax.Array) -> Certificate:
        """Candidates for both proofs, from weights of the rows and from a direction."""
        weights = self.general_weights(without_noise(z)) * self.units.rows
        return candidate(qp, weights, ray, self.units.x)


def scale(qp: QP, units: Units | None = None) -> Scaled:
    """Write a problem in the given units, or in those that suit it."""
    units = choose_units(qp) if units is None else units
    fixed = qp.lb == qp.ub if qp.bounded else jnp.zeros(len(qp.q), bool)
    d, present = finite_part(jnp.concatenate([qp.b, qp.h])) * units.rows, units.rows > 0
    if (shear := qp.within.shear(units.rows)) is not None:
        d += shear * jnp.roll(d, -1)
    if qp.bounded:
        limits = jnp.concatenate([jnp.where(fixed, jnp.inf, v) for v in (qp.ub, -qp.lb)])
        d = jnp.concatenate([d, finite_part(limits) / jnp.tile(units.x, 2)])
        present = jnp.concatenate([present, jnp.isfinite(limits)])
    return Scaled(
        P=qp.P if qp.linear else matrices.scaled(qp.P, units.objective * units.x, units.x),
        q=units.objective * units.x * qp.q,
        general=matrices.scaled(qp.general().matrix, units.rows, units.x),
        d=d,
        present=present,
        fixed=fixed,
        units=units,
        kkt=qp.kkt,
        within=qp.within,
        equalities=len(qp.b),
        bounded=qp.bounded,
        linear=qp.linear,
        shear=shear,
    )
