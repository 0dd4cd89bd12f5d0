"""The dual active-set method for elastic rows, with no slack variables.

The penalty `w·max(g'x - h, 0)` only caps the row's multiplier at `w`. A row at its cap is *spent*:
it adds `w·g` to the cost, and turns into `g'x >= h`, whose multiplier lies between `-w` and zero.
So a row that is about to reach its cap is turned over, and reaches zero as any other would.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import entry
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.driver import Rounds
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers import dual_active_set as hard
from jaxgp.qp.solvers.base import Proposal
from jaxgp.qp.solvers.dual_active_set import DualActiveSet, Factors, State


class Work(NamedTuple):
    """That of the problem with hard rows, and each row's weight, which is infinite for the rest."""

    plain: hard.Work
    weights: jax.Array

    def caps(self, state: State) -> jax.Array:
        """The weights at the scale of the state's multipliers."""
        return (
            self.weights / self.plain.factors.row_scale * self.plain.cost_scale * state.anchor.pull
        )

    def overfull(self, state: State) -> jax.Array:
        """The working rows whose multipliers are past their caps, as a warm start can ask."""
        return state.side * state.multipliers > self.caps(state) + state.anchor.margin

    def seen_from(self, state: State) -> hard.Work:
        """The problem with the spent rows turned over."""
        work, spent = self.plain, state.spent
        assert spent is not None
        return work._replace(
            problem=work.problem.replace(
                q=work.problem.q + jnp.where(spent, self.weights, 0) @ work.rows
            ),
            lower=jnp.where(spent, work.upper, work.lower),
            upper=jnp.where(spent, jnp.inf, work.upper),
        )

    def turn(self, state: State, rows: jax.Array) -> State:
        """Turn these rows over, or back. The point stays where it is."""
        assert state.spent is not None
        shift = jnp.where(rows, jnp.where(state.spent, 1, -1) * self.caps(state), 0)
        return state._replace(
            spent=state.spent ^ rows,
            side=jnp.where(rows, -state.side, state.side),
            multipliers=state.multipliers + shift,
            anchor=state.anchor._replace(multipliers=state.anchor.multipliers + shift),
        )


def _renew(work: Work, state: State) -> State:
    """Turn the overfull rows over, which leaves them to be released."""
    state = work.turn(state, work.overfull(state) & (state.status == RUNNING))
    after = DualActiveSet.rounds.renew(work.seen_from(state), state)
    waits = (
        work.overfull(after).any() & (state.status == RUNNING) & (after.status != Status.STALLED)
    )
    status = first_status((waits, RUNNING), otherwise=after.status)
    return after._replace(status=status, ready=after.ready & ~waits)


class CappedActiveSet(DualActiveSet):
    """`DualActiveSet`, as it runs on a problem whose last variables are the slacks of `G`."""

    rounds: ClassVar[Rounds] = DualActiveSet.rounds._replace(renew=_renew)

    def prepare(self, qp: QP) -> Factors:
        return super().prepare(_without_slacks(qp))

    def init(  # type: ignore[override]
        self, qp: QP, prepared: Factors, start: Point | None, tol: jax.Array
    ) -> tuple[Work, State]:
        plain = _without_slacks(qp)
        size, spent = len(plain.q), jnp.zeros(len(qp.h), bool)
        by_row = lambda values, fill: jnp.pad(values, (len(qp.b), size), constant_values=fill)
        if start is not None:
            spent = (start.x[size:] > 0) & (start.bounds[size:] == 0) & (start.ineq > 0)
            start = Point(start.x[:size], start.ineq * ~spent, start.eq, start.bounds[:size])
        work, state = super().init(plain, prepared, start, tol)
        spent = by_row(spent & jnp.isfinite(qp.h), False)
        return Work(work, by_row(qp.q[size:], jnp.inf)), state._replace(spent=spent)

    def step(self, work: Work, state: State) -> State:  # type: ignore[override]
        releasing, sign, full = hard.aim(work.seen_from(state), state)
        rooms = work.caps(state) - jnp.abs(state.multipliers)
        room = jnp.where(releasing, jnp.inf, jnp.maximum(entry(rooms, state.row), 0))
        test = lambda state: hard.ratio_test(state, releasing, sign, jnp.minimum(full, room))

        move, _ = test(state)
        size = jnp.where(move.happens, jnp.abs(move.shift), jnp.inf)
        rates = -sign * state.side * state.column
        fills = hard.is_moving(rates) & (size * rates > rooms)
        state = work.turn(state, fills & state.ready & ~releasing)

        move, progress = test(state)
        is_full = move.happens & move.completes & (room < full)
        own = is_full & (jnp.arange(len(rooms)) == state.row)
        state = work.turn(state, own)
        state = state._replace(multipliers=jnp.where(own, -move.shift, state.multipliers))
        move = move._replace(pivots=move.happens & ~is_full)
        after = hard.take(work.seen_from(state), state._replace(**progress), move, releasing, sign)
        return after._replace(ready=after.ready & ~(releasing & work.overfull(after).any()))

    def propose(self, qp: QP, work: Work, state: State) -> Proposal:  # type: ignore[override]
        assert state.spent is not None
        proposal = super().propose(qp, work.seen_from(state), state)
        (x, ineq, eq, bounds), claim, G = proposal.point, proposal.certificate, work.plain.problem.G
        spent, weights = (v[len(qp.b) : -len(x)] for v in (state.spent, work.weights))
        slacks = jnp.where(spent, jnp.maximum(G @ x - qp.h, 0), 0)
        holding = jnp.where(spent, ineq, ineq - weights)
        ineq = jnp.where(spent, ineq + weights, ineq)
        along = jnp.maximum(G @ claim.direction, 0) * jnp.isfinite(qp.h)
        claim = claim._replace(bounds=0 * qp.q, direction=jnp.append(claim.direction, along))
        point = Point(jnp.append(x, slacks), ineq, eq, jnp.append(bounds, holding))
        return proposal._replace(point=point, certificate=claim)


def _without_slacks(qp: QP) -> QP:
    size = len(qp.q) - len(qp.h)
    matrices = {"P": qp.P[:size, :size], "G": qp.G[:, :size], "A": qp.A[:, :size]}
    return qp.replace(**matrices, q=qp.q[:size], lb=qp.lb[:size], ub=qp.ub[:size])
