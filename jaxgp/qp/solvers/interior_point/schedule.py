"""When the interior-point method polishes, changes its regularization, or starts again."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.qp.solvers.interior_point.predictor_corrector import Errors, least_regularization

# Guesses of the active set in a row, before the barrier steps go on.
# After a warm start, a guess that changes fewer rows than any before it does not count.
_POLISH_ROUNDS = 3
# The first polish is due at this power of epsilon, and each later one at a fraction of the last.
_POLISH_POWER = 0.45
_POLISH_AGAIN = 1 / 30
# A polish has no barrier to keep rounding from moving it along a face, so it is regularized more.
_POLISH_DAMPING_POWER = -0.2
# An error counts as progress below this share of the least so far.
_PROGRESS = 0.9
# From too small a start, steps stay this short while x grows this many times past it.
_SHORT_STEP = 0.2
_OUTGROWN = 100
# A step this short may be one along a certificate, even if the error has just crept down.
_JAMMED_STEP = 1e-2
# Equations that lag this far behind the barrier are held back by the regularization.
_LAG = 1e3
# The factor by which the regularization changes.
_NOTCH = 10


class Schedule(NamedTuple):
    """How the search for a minimum is going.

    Attributes:
        is_fresh: Whether the iterate is a start, from which no barrier step has been taken.
        room: The length of `x` that the last start allowed for.
        rounds: The guesses of the active set that are left to try now.
        fewest_changes: The fewest rows in which a guess has differed from the one before.
        due: The error at which the next polish begins.
        regularization: That of the barrier steps.
        least_error: The least error, by norms, of a barrier iterate.
        is_closer: Whether the last step lowered that error.
    """

    is_fresh: jax.Array
    room: jax.Array
    rounds: jax.Array
    fewest_changes: jax.Array
    due: jax.Array
    regularization: jax.Array
    least_error: jax.Array
    is_closer: jax.Array

    @classmethod
    def first(cls, like: jax.Array, *, is_warm: bool = False) -> Self:
        """The schedule at the start. A warm start begins by polishing."""
        number = lambda value: jnp.asarray(value, like.dtype)
        return cls(
            is_fresh=jnp.bool_(True),
            room=number(1),
            rounds=jnp.int32(_POLISH_ROUNDS * is_warm),
            fewest_changes=number(jnp.inf),
            due=number(epsilon(like) ** _POLISH_POWER),
            regularization=number(least_regularization(like)),
            least_error=number(jnp.inf),
            is_closer=jnp.bool_(False),
        )

    @property
    def is_polish(self) -> jax.Array:
        """Whether this step solves on a guess of the active set."""
        return self.rounds > 0

    @property
    def damping(self) -> jax.Array:
        """The regularization of this step."""
        factor = epsilon(self.due) ** _POLISH_DAMPING_POWER
        return jnp.where(self.is_polish, factor * self.regularization, self.regularization)

    def is_on_its_way(self, errors: Errors, size: jax.Array) -> jax.Array:
        """Whether the error is falling, as it does not with no solution, and no polish is near."""
        is_early = errors.overall > epsilon(self.due) ** _POLISH_POWER
        return self.is_closer & is_early & (size > _JAMMED_STEP)

    def before_step(self, errors: Errors) -> Self:
        """Begin a polish if one is due."""
        is_due = ~self.is_fresh & (errors.overall < self.due)
        return self._replace(
            rounds=jnp.where(is_due, _POLISH_ROUNDS, self.rounds),
            due=jnp.where(is_due, errors.overall * _POLISH_AGAIN, self.due),
        )

    def after_step(
        self, errors: Errors, size: jax.Array, is_finite: jax.Array, changes: jax.Array
    ) -> tuple[Self, jax.Array]:
        """The schedule for the next step, and whether that needs a start with more `room`."""
        eps, has_moved = epsilon(size), is_finite & ~self.is_polish
        is_cramped = has_moved & (size < _SHORT_STEP) & (errors.primal_size > _OUTGROWN)
        # An unbounded problem would outgrow every start.
        is_cramped &= self.room == 1
        is_lagging = errors.infeasibility > _LAG * jnp.maximum(errors.centrality, eps)
        is_lagging &= has_moved & (size > _SHORT_STEP) & (self.regularization > eps)
        eased = jnp.where(is_lagging, self.regularization / _NOTCH, self.regularization)
        is_closer = (errors.overall < _PROGRESS * self.least_error) & (errors.overall > eps**1.5)
        is_settling = self.is_fresh & (changes < _PROGRESS * self.fewest_changes)
        least_error = jnp.where(is_closer, errors.overall, self.least_error)
        return self._replace(
            is_fresh=jnp.where(has_moved, is_cramped, self.is_fresh),
            room=jnp.where(is_cramped, _OUTGROWN * errors.primal_size, self.room),
            rounds=jnp.where(self.is_polish & (changes > 0), self.rounds - ~is_settling, 0),
            fewest_changes=jnp.where(is_settling, changes, self.fewest_changes),
            regularization=jnp.where(is_finite, eased, _NOTCH * self.regularization),
            least_error=jnp.where(is_cramped, jnp.inf, least_error),
            is_closer=is_closer,
        ), is_cramped
