"""The convex QP of one step, in which each multiplier lies between two limits:

    minimize  d'Pd/2 + q'd + Σ max(least·r, most·r),  where r = values + Cd

Finite limits make a row elastic, so that the QP has a solution even if the rows conflict. A guess
of the face is mended a few times, which is all that a step near the end needs. If that fails,
Mehrotra's method finds a better guess.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.constraints import mehrotra
from jaxgp.control.problem import Limits
from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import select
from jaxgp.linalg.kkt.base import Unknowns
from jaxgp.linalg.kkt.riccati import Blocks, Riccati, RiccatiKKT, StageRows
from jaxgp.xla import control

# A guess that takes more mends than this is cycling. The barrier takes a dozen steps, as a rule.
MOST_MENDS, MOST_BARRIER_STEPS = 10, 60
# The barrier gives a guess when the smaller of each pair falls below epsilon to each of these.
SEPARATED_POWERS = 0.2, 0.5, 0.8
# The first mends may change more rows than the one before. The rows of a face must hold to this
# power of epsilon.
FREE_MENDS, HOLDING_POWER = 4, 0.3
# A row or a multiplier that is wrong by less than this many epsilons of the step is right.
ROUNDINGS = 16


class Subproblem(NamedTuple):
    """The data, the solver of their systems, and the expected length of `d` in its units."""

    P: Blocks
    q: jax.Array
    C: StageRows
    values: jax.Array
    limits: Limits
    kkt: RiccatiKKT
    reach: jax.Array

    @property
    def unit(self) -> jax.Array:
        """That of each row. Its multiplier has the reciprocal."""
        return jnp.sqrt(self.kkt.compliance)

    @property
    def has_pair(self) -> jax.Array:
        """Which of the lower and the upper limits a barrier has to keep."""
        return jnp.isfinite(jnp.stack(self.limits)) & self.limits.is_there

    def left(self, d: jax.Array, y: jax.Array) -> Unknowns:
        """The gradient of the Lagrangian, and the rows' values."""
        return self.P @ d + self.q + y @ self.C, self.values + self.C @ d


class Guess(NamedTuple):
    """A step and its multipliers, and whether they are known to be the solution."""

    d: jax.Array
    y: jax.Array
    is_solved: jax.Array


class _Interior(NamedTuple):
    """For the lower and the upper limit: `z` is the multiplier's room, and `s` the row's slack.

    On the central path `s·z = μ`, and a row's value is `s[1] - s[0]`.
    """

    d: jax.Array
    y: jax.Array
    s: jax.Array
    z: jax.Array


def solve(qp: Subproblem, y: jax.Array, is_wanted: jax.Array) -> Guess:
    """The solution, from multipliers that tell the face to try first."""
    Attempt = tuple[Guess, _Interior, jax.Array]
    accuracies = jnp.array([jnp.inf, *(epsilon(y) ** power for power in SEPARATED_POWERS)], y.dtype)

    def attempt(now: Attempt) -> Attempt:
        guess, interior, count = now
        interior = _follow_path(
            qp, interior, jnp.where(guess.is_solved, jnp.inf, accuracies[count])
        )
        guess = select(count > 0, _guess_at(qp, interior), guess)
        mended = _mended(qp, guess)
        return select(mended.is_solved, mended, guess), interior, count + 1

    first = Guess(jnp.zeros_like(qp.q), jnp.clip(y, *qp.limits), ~is_wanted)
    goes_on = lambda now: ~now[0].is_solved & (now[2] < len(accuracies))
    return control.while_loop(goes_on, attempt, (first, _first_interior(qp), jnp.int32(0)))[0]


class _Mending(NamedTuple):
    """A point, what is `left` of its equations and the size of that, and the face to hold next."""

    d: jax.Array
    y: jax.Array
    left: Unknowns
    error: jax.Array
    tight: jax.Array
    changes: jax.Array
    refines: jax.Array


def _mended(qp: Subproblem, guess: Guess) -> Guess:
    """Solve on the face; release rows whose multipliers pass a limit, and hold violated ones."""
    (least, most), eps, size = qp.limits, epsilon(guess.y), qp.kkt.size

    def improve(factored: Riccati, now: _Mending) -> _Mending:
        dd, dy = factored.solve(-now.left[0], -now.left[1])
        d, y = now.d + dd, now.y + dy
        (forces, values), length = qp.left(d, y), size(d, y)
        error = size(forces / qp.kkt.stiffness, jnp.where(now.tight, values, 0) / qp.kkt.compliance)
        noise = ROUNDINGS * eps * length
        leaves = jnp.maximum(least - y, y - most) * qp.unit > noise
        enters = (jnp.abs(values) > noise * qp.unit) & jnp.where(values > 0, y < most, y > least)
        changes = jnp.where(now.tight, leaves, enters).sum(dtype=jnp.int32)
        refines = (changes == 0) & (error > noise) & (error < now.error / 2)
        tight = jnp.where(now.tight, ~leaves, enters)
        return _Mending(d, y, (forces, values), error, tight, changes, refines)

    def mend(last: tuple[_Mending, jax.Array]) -> tuple[_Mending, jax.Array]:
        (before, count), y = last, jnp.clip(last[0].y, least, most)
        factored = qp.kkt.on_face(qp.P, qp.C, before.tight)
        start = before._replace(
            y=y, left=qp.left(before.d, y), error=unknown, refines=jnp.array(True)
        )
        now = control.while_loop(
            lambda now: now.refines, functools.partial(improve, factored), start
        )
        is_cycling = (now.changes >= before.changes) & (count >= FREE_MENDS)
        return now, jnp.where(is_cycling | ~holds(now), MOST_MENDS, count + 1)

    # A face whose rows conflict has no solution, which shows in what is left of them.
    holds = lambda now: now.error <= eps**HOLDING_POWER * qp.reach
    unknown, changes = jnp.full_like(qp.reach, jnp.inf), (~guess.is_solved).astype(jnp.int32)
    first = _Mending(
        *guess[:2], guess[:2], unknown, qp.limits.are_around(guess.y), changes, guess.is_solved
    )
    goes_on = lambda last: (last[0].changes > 0) & (last[1] < MOST_MENDS)
    end = control.while_loop(goes_on, mend, (first, jnp.int32(0)))[0]
    return Guess(end.d, jnp.clip(end.y, least, most), (end.changes == 0) & holds(end))


def _first_interior(qp: Subproblem) -> _Interior:
    least, most = qp.limits
    y = jnp.where(least == 0, jnp.minimum(most / 2, qp.reach / qp.unit), 0)
    z = jnp.where(qp.has_pair, jnp.stack([y - least, most - y]), 0)
    s = jnp.maximum(jnp.stack([-qp.values, 0 * y]), quotient(qp.reach**2, z))
    return _Interior(jnp.zeros_like(qp.q), y, jnp.where(qp.has_pair, s, 1), z)


def _follow_path(qp: Subproblem, start: _Interior, accuracy: jax.Array) -> _Interior:
    """Take Mehrotra's steps until the smaller of each pair is within `accuracy`, in its unit."""
    has_pair, is_there = qp.has_pair, qp.limits.is_there
    Path = tuple[_Interior, jax.Array, jax.Array]

    def step(now: Path) -> Path:
        at, count, _ = now
        inverse, (forces, values) = quotient(has_pair, at.z), qp.left(at.d, at.y)
        softness = jnp.where(is_there, (at.s * inverse).sum(0), jnp.inf)
        factored = qp.kkt.factor(qp.P, qp.C, 0.0, softness)
        mu = quotient(jnp.sum(at.s * at.z), has_pair.sum(dtype=at.s.dtype))

        def aim(turn: jax.Array, last: _Interior) -> _Interior:
            """The predictor follows no step at all, and the corrector follows the predictor."""
            sigma, trust = mehrotra.corrector(at.s, at.z, last.s, last.z)
            products = jnp.where(turn > 0, sigma * mu - trust * last.s * last.z, 0)
            pulls = products * inverse
            dd, dy = factored.solve(-forces, pulls[1] - pulls[0] - values)
            dz = jnp.stack([dy, -dy]) * has_pair
            return _Interior(dd, dy, pulls - at.s * (at.z + dz) * inverse, dz)

        change = control.repeat(2, aim, jax.tree.map(jnp.zeros_like, at))
        size = jnp.minimum(*mehrotra.step_sizes(at.s, at.z, change.s, change.z))
        new = _Interior(*(old + size * move for old, move in zip(at, change, strict=True)))
        overlap = largest(jnp.minimum(new.s / qp.unit, new.z * qp.unit))
        error = jnp.maximum(overlap, (1 - size) * qp.kkt.size(change.d, 0 * at.y)) / qp.reach
        return select(jnp.isfinite(error), new, at), count + 1, error

    goes_on = lambda now: (now[2] > accuracy) & (now[1] < MOST_BARRIER_STEPS)
    return control.while_loop(
        goes_on, step, (start, jnp.int32(0), jnp.full_like(accuracy, jnp.inf))
    )[0]


def _guess_at(qp: Subproblem, at: _Interior) -> Guess:
    """Of a slack and its multiplier's room, the smaller is on its way to zero."""
    at_least, at_most = qp.has_pair & (at.z * qp.unit < at.s / qp.unit)
    y = jnp.where(at_least, qp.limits.least, jnp.where(at_most, qp.limits.most, at.y))
    return Guess(at.d, y, jnp.array(False))
