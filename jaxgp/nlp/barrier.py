"""The barrier problem at one point, and Newton's step on it (Wächter and Biegler, 2006, section 2).

Each finite limit of a row's multiplier `y` has a pair: the room `z` between the two, and a slack
`s`. Index 0 is for the lower limit, and 1 for the upper. The step aims at

    ∇f + J'y = 0,    c(x) = s[1] - s[0],    s·z = μ
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.linalg.kkt.base import Factored
from jaxgp.nlp.filter import Direction, Pair, Trial, noise_of
from jaxgp.nlp.model import Limits, Model

# The paper's τmin: a step goes at most this share of the way to the boundary, or 1 - μ.
TO_BOUNDARY = 0.99
# smax: multipliers past this size excuse a larger error in proportion.
LARGE_MULTIPLIER = 100.0
# κΣ: each `z` stays within this factor of `μ/s`.
OFF_CENTER = 1e10
# κd: a slack costs this multiple of `μ`, or the barrier would push a free one out for ever.
SLACK_COST = 1e-4
# A variable lands on its bound once the slack is below epsilon to this power.
ZERO_POWER = 0.75
# In one step, the multiplier of an equality moves by about this much, plus this multiple of itself.
MULTIPLIER_STEP, MULTIPLIER_GROWTH = 1e4, 3.0
# A step is useless if it leaves the linearized rows this share of their violation.
UNREDUCED = 0.9
# An inequality is relaxed by this multiple of `μ`.
LEEWAY = 1e-2
# A row that holds by more than this share of its slack takes that as its slack.
KEPT_SLACK = 0.1


class Interior(NamedTuple):
    """The slacks, the rooms and the multipliers. A pair that takes no part has `s = z = 0`."""

    s: jax.Array
    z: jax.Array
    y: jax.Array


class Objective(NamedTuple):
    """`weight·f(x) + Σ stiffness·(x - center)²/2`, with these limits on the multipliers.

    A row with a `compliance` above zero need not hold, and costs its miss squared over twice that.
    """

    weight: jax.Array
    stiffness: jax.Array
    center: jax.Array
    compliance: jax.Array
    limits: Limits

    @property
    def has_pair(self) -> jax.Array:
        """Which of the lower and the upper limits the barrier has to keep."""
        return jnp.isfinite(jnp.stack(self.limits)) & self.limits.is_there

    @property
    def is_equality(self) -> jax.Array:
        """Which multipliers have no limit."""
        return (self.limits.least == -jnp.inf) & (self.compliance == 0)

    def forces(self, misses: jax.Array) -> jax.Array:
        """The slope of each row's cost in its miss."""
        return jnp.where(self.compliance > 0, misses / self.compliance, 0)

    def value(self, x: jax.Array, cost: jax.Array) -> jax.Array:
        """That at a point with this cost, without the rows."""
        return self.weight * cost + jnp.sum(self.stiffness * (x - self.center) ** 2) / 2


class BarrierProblem(NamedTuple):
    """The problem for one `μ`, which is in the objective's unit, at the point of `model`."""

    model: Model
    objective: Objective
    mu: jax.Array
    at: Interior
    factored: Factored | None = None

    @property
    def product(self) -> jax.Array:
        """What each `s·z` is to be."""
        return self.mu * self.model.units.objective

    @property
    def unit(self) -> jax.Array:
        """That of each multiplier."""
        return self.model.units.objective * self.model.units.rows

    @property
    def is_tight(self) -> jax.Array:
        """Of a slack and its room, the smaller is on its way to zero."""
        return self.at.s * self.model.units.rows * self.unit < self.at.z

    @property
    def leeway(self) -> jax.Array:
        """How far an inequality is relaxed, so that the rows have an interior."""
        limits, model = self.objective.limits, self.model
        is_hard = (limits.most == jnp.inf) & (self.objective.compliance == 0)
        is_relaxed = is_hard & (limits.least == 0) & model.is_general
        return jnp.where(is_relaxed, LEEWAY * self.mu / model.units.rows, 0)

    def prices(self) -> jax.Array:
        """The cost of each slack."""
        least, most = self.objective.limits
        lower = jnp.where(most == jnp.inf, SLACK_COST * self.mu * self.unit, -least)
        return jnp.where(self.objective.has_pair, jnp.stack([lower, most]), 0)

    def gradient(self) -> jax.Array:
        """That of the objective."""
        own, model = self.objective, self.model
        return own.weight * model.gradient + own.stiffness * (model.x - own.center)

    def centered(self, values: jax.Array, slacks: jax.Array, rooms: jax.Array) -> Interior:
        """A start for these rows. An inequality gets the slack and the room that are given.

        An elastic row starts on the central path, and an equality's multiplier at zero.
        """
        (least, most), has_pair = self.objective.limits, self.objective.has_pair
        middle = 2 * self.product / (most - least)
        smaller = (middle + middle**2 / (jnp.hypot(values, middle) + jnp.abs(values))) / 2
        s = smaller + jnp.maximum(jnp.stack([-values, values]), 0)
        s, z = (jnp.where(has_pair[1], *of) for of in ((s, slacks), (self.product / s, rooms)))
        s, z = jnp.where(has_pair, s, 0), jnp.where(has_pair, z, 0)
        return Interior(s, z, jnp.where(has_pair[0], z[0] - self.prices()[0], 0))

    def misses(self, values: jax.Array, s: jax.Array) -> jax.Array:
        """`c(x) - s[1] + s[0]`, where that is more than rounding."""
        misses = self.objective.limits.present(values) - self.leeway - s[1] + s[0]
        return jnp.where(jnp.abs(misses) <= self.model.rounding, 0, misses)

    def worst_miss(self, values: jax.Array) -> jax.Array:
        """The largest of the `misses` for the present slacks, in the rows' units."""
        return largest(self.model.units.rows * self.misses(values, self.at.s))

    def pair(self, x: jax.Array, cost: jax.Array, values: jax.Array, s: jax.Array) -> Pair:
        """The violation and the barrier function."""
        units, has_pair = self.model.units, self.objective.has_pair
        barrier = self.prices() * s - self.product * jnp.log(jnp.where(has_pair, s * units.rows, 1))
        misses, compliance = self.misses(values, s), self.objective.compliance
        violation = jnp.sum(jnp.where(compliance > 0, 0, units.rows * jnp.abs(misses)))
        rows = jnp.sum(barrier.sum(0) + self.objective.forces(misses) * misses / 2)
        return Pair(violation, (self.objective.value(x, cost) + rows) / units.objective)

    def errors(self) -> tuple[jax.Array, jax.Array]:
        """How far the gradients are from balance, and `Eμ`: how far the problem is from solved."""
        (s, z, y), model, units = self.at, self.model, self.model.units
        size = quotient(jnp.sum(jnp.abs(y) / self.unit), jnp.sum(y != 0)) / LARGE_MULTIPLIER
        worth = units.objective * jnp.maximum(size, 1)
        forces = largest((self.gradient() + y @ model.jacobian) * units.x) / worth
        centering = largest(jnp.where(self.objective.has_pair, s * z - self.product, 0)) / worth
        misses = units.rows * (self.misses(model.values, s) - self.objective.compliance * y)
        return forces, jnp.maximum(largest(misses), jnp.maximum(forces, centering))

    def with_factor(
        self, shifts: jax.Array, wanted: jax.Array
    ) -> tuple["BarrierProblem", jax.Array]:
        """Factor Newton's system, with the first of the `shifts` that gives the right inertia."""
        (s, z, y), own = self.at, self.objective
        dual = jnp.where(own.limits.is_there, quotient(s, z).sum(0), jnp.inf)
        may_repeat = own.is_equality & self.model.is_general
        dual += jnp.where(may_repeat, self._dual_shift(), own.compliance)
        factored, shift = self.model.factor(own.weight, y, (own.stiffness, dual), shifts, wanted)
        return self._replace(factored=factored), shift

    def here(self) -> Trial:
        """The point itself."""
        point = self.model.x, self.model.cost, self.model.values
        return Trial(*point, self.pair(*point, self.at.s))

    def noise(self) -> jax.Array:
        """The rounding of the barrier function."""
        return noise_of(self.here(), self.gradient() / self.model.units.objective)

    def direction(self, values: jax.Array, wanted: jax.Array) -> Direction:
        """Newton's step for `x`, with that for the `Interior`."""
        model, own, s = self.model, self.objective, self.at.s
        misses = self.misses(values, s)
        dx, change, step = self._newton_step(misses, wanted)
        slopes = jnp.where(own.has_pair, self.prices() - quotient(self.product, s), 0) * step.s
        slopes = slopes.sum(0) + own.forces(misses) * (change + step.s[0] - step.s[1])
        slope = (jnp.sum(self.gradient() * dx) + slopes.sum()) / model.units.objective

        hard = lambda misses: largest(jnp.where(own.compliance > 0, 0, model.units.rows * misses))
        root = epsilon(dx) ** 0.5
        left = hard(own.limits.present(misses + change + step.s[0] - step.s[1]))
        is_tiny = largest(dx / jnp.maximum(jnp.abs(model.x), model.units.x)) <= root
        is_violated = hard(misses) > root
        # Where the linearized rows conflict, restoration has to take over.
        conflicts = is_violated & (left > jnp.maximum(UNREDUCED * hard(misses), root**0.5))
        longest = jnp.where(conflicts & (own.weight > 0), 0, self._to_boundary(s, step.s))
        return Direction(longest, slope, change, is_tiny & ~is_violated, (dx, step))

    def trial(self, direction: Direction, size: jax.Array) -> Trial:
        """The point after this share of the step."""
        (dx, change), model = direction.own, self.model
        s = self.at.s + size * change.s
        has_landed = self.is_tight[0] & (s[0] * model.units.rows < epsilon(s) ** ZERO_POWER)
        x = model.inside(model.x + size * dx, has_landed)
        cost, values = model.evaluate(x)
        return Trial(x, cost, values, self.pair(x, cost, values, self.reset(s, values)))

    def moved(self, direction: Direction, size: jax.Array, values: jax.Array) -> Interior:
        """Multipliers of equalities move as far as the point, and others as far as they can."""
        (s, z, y), (ds, dz, dy), has_pair = self.at, direction.own[1], self.objective.has_pair
        s, z = self.reset(s + size * ds, values), z + self._to_boundary(z, dz) * dz
        central = jnp.where(has_pair, quotient(self.product, s), 0)
        z = jnp.where(has_pair[1], z, jnp.clip(z, central / OFF_CENTER, central * OFF_CENTER))
        return Interior(s, z, jnp.where(has_pair[0], z[0] - self.prices()[0], y + size * dy))

    def on_face(self) -> jax.Array:
        """The multipliers, each at its limit if that is where it is heading."""
        (least, most), is_off = self.objective.limits, self.objective.has_pair & ~self.is_tight
        return jnp.where(is_off[1], most, jnp.where(is_off[0], least, self.at.y))

    def reset(self, s: jax.Array, values: jax.Array) -> jax.Array:
        """Slacks that suit the rows' true values (Byrd, Hribar and Nocedal, 1999).

        A row that holds with room to spare gets that room, and a compliant one its best slack.
        """
        compliance, room = self.objective.compliance, s[1] + self.leeway - values
        product, shifted = self.product * compliance, values + compliance * self.prices()[0]
        larger = (jnp.hypot(shifted, 2 * jnp.sqrt(product)) + jnp.abs(shifted)) / 2
        best = jnp.where(shifted < 0, larger, product / larger)
        raised = jnp.where((room > KEPT_SLACK * s[0]) & (self.misses(values, s) != 0), room, s[0])
        slacks = jnp.where(compliance > 0, best, raised)
        return s.at[0].set(jnp.where(self.objective.has_pair[0], slacks, 0))

    def _newton_step(
        self, misses: jax.Array, wanted: jax.Array
    ) -> tuple[jax.Array, jax.Array, Interior]:
        """The change of `x`, of the linearized rows, and of the `Interior`."""
        assert self.factored
        (s, z, y), model, own = self.at, self.model, self.objective
        signs = jnp.reshape(jnp.array([1, -1]), (2,) + (1,) * y.ndim)
        pulls = jnp.where(own.has_pair, quotient(self.product, z) - s, 0)
        top = -(self.gradient() + y @ model.jacobian)
        bottom = pulls[1] - pulls[0] + own.compliance * y - misses
        dx, dy = self.factored.solve(top * wanted, bottom * wanted)
        change, ds = model.jacobian @ dx, pulls - signs * quotient(s, z) * dy
        # To keep its digits, the larger of a slack and its room comes from the linear equation.
        is_loose = own.has_pair & ~self.is_tight & (own.compliance == 0)
        is_loose &= jnp.stack([s[0] >= s[1], s[0] < s[1]])
        ds = jnp.where(is_loose, ds[::-1] - signs * (misses + change), ds)
        by_product = jnp.where(is_loose, signs * quotient(self.product - z * (s + ds), s), 0)
        dy = jnp.where(is_loose.any(0), by_product.sum(0), own.limits.present(dy))
        return dx, change, Interior(ds, jnp.where(own.has_pair, signs * dy, 0), dy)

    def _dual_shift(self) -> jax.Array:
        """δc, which keeps multipliers bounded where linearized rows conflict (Wright, 1998)."""
        allowed = MULTIPLIER_STEP + MULTIPLIER_GROWTH * largest(self.at.y / self.unit)
        return self.worst_miss(self.model.values) / (allowed * self.model.units.rows * self.unit)

    def _to_boundary(self, now: jax.Array, change: jax.Array) -> jax.Array:
        share = jnp.clip(1 - self.mu, TO_BOUNDARY, 1 - epsilon(now) ** 0.5)
        return jnp.minimum(share / largest(jnp.minimum(quotient(change, now), 0)), 1)
