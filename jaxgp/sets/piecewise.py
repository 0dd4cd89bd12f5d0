"""`L1` penalties, bounds, a few rows and a cap on `‖x‖₁`, whose proximal map needs no splitting.

Given the multipliers of the rows and the cap, each entry is alone with two kinks: its center and
zero. So the dual function is piecewise quadratic in a few variables, and Newton's method is exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon, largest, quotient, with_part
from jaxgp.core.module import select
from jaxgp.linalg.definite import solve_if_definite
from jaxgp.sets.balls import L1Ball
from jaxgp.sets.base import LinearForm, scalar
from jaxgp.sets.terms import Member, Terms
from jaxgp.xla import control

# With more rows than this, Newton's method on their multipliers changes its face too often.
MOST_ROWS = 32
MOST_STEPS, MOST_TRIALS = 50, 60
# The rows are met to this many epsilons of their terms, or at the least to epsilon to this power.
ROUNDINGS, ACCURACY_POWER = 4, 0.8
# A ridge of this power of epsilon stands in where no entry of a row is free.
RIDGE_POWER = 0.7


class Nearest(NamedTuple):
    """A proximal point, and the multipliers of the inequalities, the equalities and the cap."""

    x: jax.Array
    weights: jax.Array
    is_solved: jax.Array


class Piecewise(NamedTuple):
    """`Σ weight·|x - center|` on a linear form, with `Σ |x| <= radius` over those `capped`."""

    weight: jax.Array
    center: jax.Array
    capped: jax.Array
    radius: jax.Array
    form: LinearForm

    @classmethod
    def of(cls, terms: Terms) -> "Piecewise | None":
        """The terms in this form, if they have it."""
        form, zeros = terms.form, jnp.zeros_like(terms.form.lb)
        caps = [p for p in terms.parts if isinstance(p, Member) and type(p.set) is L1Ball]
        lassos = [p for p in terms.parts if getattr(p, "is_separable", False)]
        if (
            len(caps) + len(lassos) < len(terms.parts)
            or len(caps) > 1
            or form.h.size + form.b.size > MOST_ROWS
        ):
            return None
        weight, center, capped, radius = zeros, zeros, zeros, jnp.ones((), zeros.dtype)
        for part in lassos:
            weight = with_part(weight, part.entries, part.penalty.weight)
            center = with_part(center, part.entries, part.penalty.center)
        for cap in caps:
            ball: Any = cap.set
            capped = with_part(zeros, cap.entries, zeros[cap.entries] + 1)
            radius = scalar("L1Ball's radius", ball.radius, zeros)
        return cls(weight, center, capped, radius, form)

    @property
    def is_equality(self) -> np.ndarray:
        """Which multipliers may have either sign."""
        return np.repeat([False, True, False], [self.form.h.size, self.form.b.size, 1])

    def rows(self, x: jax.Array) -> jax.Array:
        """The gradients of the rows and, on the orthant of `x`, of the cap."""
        return jnp.vstack([self.form.G, self.form.A, self.capped * jnp.sign(x)])

    def piece(self, x: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The ends of the interval around each entry with no kink. A kink or a bound is its own."""
        low, high = self.form.lb, self.form.ub
        for kink, is_there in (self.center, self.weight > 0), (0, self.capped * weights[-1] > 0):
            low = jnp.where(is_there & (kink <= x), jnp.maximum(low, kink), low)
            high = jnp.where(is_there & (kink >= x), jnp.minimum(high, kink), high)
        is_held = (x == low) | (x == high)
        return jnp.where(is_held, x, low), jnp.where(is_held, x, high)

    def forces(self, at: Nearest, total: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The shares of the penalty, the cap and the bounds in the `total` force on each entry."""
        x, pull = at.x, self.capped * at.weights[-1]
        total -= at.weights[:-1] @ self.rows(x)[:-1]
        at_center = jnp.clip(total - pull * jnp.sign(x), -self.weight, self.weight)
        penalty = jnp.where(x == self.center, at_center, self.weight * jnp.sign(x - self.center))
        cap = jnp.where(x == 0, jnp.clip(total - penalty, -pull, pull), pull * jnp.sign(x))
        is_bound = (x == self.form.lb) | (x == self.form.ub)
        return penalty, cap, jnp.where(is_bound, total - penalty - cap, 0)

    def nearest(self, y: jax.Array, step: jax.Array, weights: jax.Array | None = None) -> Nearest:
        """Minimize the terms plus `Σ (x - y)²/(2·step)`, from a guess of the multipliers."""
        eps, is_equality = epsilon(y), self.is_equality
        limits = jnp.hstack([self.form.h, self.form.b, self.radius])
        Search = tuple[Nearest, jax.Array, jax.Array, jax.Array]

        def look(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            x = self._alone(y - step * (weights[:-1] @ self.rows(y)[:-1]), step, weights[-1])
            return x, jnp.where(limits == jnp.inf, -1, self.rows(x) @ x - limits)

        def improve(now: Search) -> Search:
            (x, weights, _), excess, _, count = now
            rows, (low, high) = self.rows(x), self.piece(x, weights)
            is_used = is_equality | (weights > 0) | (excess > 0)
            matrix = (rows * jnp.where(low < high, step, 0)) @ rows.T
            ridge = eps**RIDGE_POWER * jnp.append(rows[:-1] ** 2 @ step, self.capped @ step)
            direction = _ascent(matrix, ridge, excess, is_used, ~is_equality & (weights == 0))
            room = jnp.where(~is_equality & (direction < 0), -weights / direction, jnp.inf)
            moved = lambda size: jnp.where(room <= size, 0, weights + size * direction)
            slope = lambda size: look(moved(size))[1] @ direction
            weights = moved(_line_maximum(slope, excess @ direction, jnp.minimum(room.min(), 1)))
            x, excess = look(weights)
            return *judged(x, weights, excess), count + 1

        def judged(
            x: jax.Array, weights: jax.Array, excess: jax.Array
        ) -> tuple[Nearest, jax.Array, jax.Array]:
            missed = jnp.where(is_equality | (weights > 0), excess, jnp.maximum(excess, 0))
            error = largest(quotient(missed, jnp.abs(self.rows(x)) @ jnp.abs(x) + jnp.abs(limits)))
            is_solved = (error <= eps**ACCURACY_POWER) & (self.form.lb <= self.form.ub).all()
            return Nearest(x, weights, is_solved & jnp.isfinite(x.sum())), excess, error

        def goes_on(now: Search) -> jax.Array:
            return (now[2] > ROUNDINGS * eps) & (now[3] < MOST_STEPS)

        def step_once(now: Search) -> Search:
            """One more step is all that a point within the accuracy gets."""
            at, excess, error, count = improve(now)
            return at, excess, error, jnp.where(now[0].is_solved, MOST_STEPS, count)

        weights = jnp.zeros_like(limits) if weights is None else weights
        x, excess = look(weights)
        return control.while_loop(goes_on, step_once, (*judged(x, weights, excess), jnp.int32(0)))[
            0
        ]

    def _alone(self, y: jax.Array, step: jax.Array, pull: jax.Array) -> jax.Array:
        """The proximal map of each entry, with the cap as a second penalty of this weight."""
        own, other = step * self.weight, step * self.capped * pull
        between = jnp.where(self.center < 0, own - other, other - own)
        first, second = jnp.minimum(self.center, 0), jnp.maximum(self.center, 0)
        inner = jnp.minimum(y - between, jnp.maximum(second, y - own - other))
        x = jnp.minimum(y + own + other, jnp.maximum(first, inner))
        return jnp.clip(x, self.form.lb, self.form.ub)


def _ascent(
    matrix: jax.Array, ridge: jax.Array, excess: jax.Array, is_used: jax.Array, is_zero: jax.Array
) -> jax.Array:
    """Newton's direction, without the multipliers at zero that it would make negative."""
    Attempt = tuple[jax.Array, jax.Array, jax.Array]

    def attempt(last: Attempt) -> Attempt:
        is_used = last[1]
        diagonal = jnp.diag(jnp.where(is_used & (ridge > 0), ridge, 1))
        system = jnp.where(is_used[:, None] & is_used, matrix, 0) + diagonal
        direction = solve_if_definite(system, jnp.where(is_used, excess, 0))
        leaves = is_zero & (direction < 0)
        return direction, is_used & ~leaves, leaves.any()

    return control.while_loop(lambda last: last[2], attempt, (excess, is_used, jnp.array(True)))[0]


def _line_maximum(slope: Any, first: jax.Array, longest: jax.Array) -> jax.Array:
    """The `longest` step if a concave function still rises there, or else one near its maximum."""
    Search = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

    def halve(search: Search) -> Search:
        size, low, high, count = search
        found = slope(size)
        is_short = found >= -first / 100
        low, high = select(is_short, (size, high), (low, size))
        ends = is_short & ((found <= first / 10) | (size == longest))
        return (
            jnp.where(low > 0, (low + high) / 2, high / 8),
            low,
            high,
            jnp.where(ends, MOST_TRIALS, count + 1),
        )

    start = longest, 0 * longest, longest, jnp.int32(0)
    return control.while_loop(lambda search: search[3] < MOST_TRIALS, halve, start)[1]
