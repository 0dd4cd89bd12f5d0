"""The dual active-set method for elastic rows, with no slack variables.

The penalty `w·max(g'x - h, 0)` only caps the row's multiplier at `w`. A row at its cap is *spent*:
it adds `w·g` to the cost, and turns into `g'x >= h`, whose multiplier lies between `-w` and zero.
So a row that is about to reach its cap is turned over, and reaches zero as any other would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import entry
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.base import Proposal
from jaxgp.qp.solvers.dual_active_set import solver as hard
from jaxgp.qp.solvers.dual_active_set.solver import DualActiveSet, Factors, State
from jaxgp.xla import control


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


class CappedActiveSet(DualActiveSet):
    """`DualActiveSet`, as it runs on a problem whose last variables are the slacks of `G`."""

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
        move, rooms = (
            hard.aim(work.seen_from(state), state),
            work.caps(state) - abs(state.multipliers),
        )
        room = jnp.where(state.is_releasing, jnp.inf, jnp.maximum(entry(rooms, state.row), 0))
        move, is_capped = move._replace(size=jnp.minimum(move.size, room)), room < move.size

        rates = -move.sign * state.side * move.column
        fills = hard.is_positive(rates) & (hard.ratio_test(state, move).size * rates > rooms)
        state = work.turn(state, fills & ~state.is_releasing)
        move = hard.ratio_test(state, move)

        def spend(moved: State) -> State:
            own = jnp.arange(len(rooms)) == state.row
            return work.turn(moved, own)._replace(multipliers=jnp.where(own, 0, moved.multipliers))

        def take() -> State:
            moved = hard.advance(state, move)
            exchange = lambda: hard.exchange(work.seen_from(state), moved, move)
            after = control.cond(
                is_capped & (move.stop == state.row), lambda: spend(moved), exchange
            )
            after = hard.carry_on(work.seen_from(after), after, move)
            is_overfull = state.is_releasing & work.overfull(after).any()
            return after._replace(is_due=after.is_due | is_overfull)

        return control.cond(jnp.isfinite(move.size), take, lambda: hard.at_dead_end(state))

    def renew(self, work: Work, state: State) -> State:  # type: ignore[override]
        """Turn the overfull rows over, which leaves them to be released."""
        is_running = state.status == RUNNING
        state = work.turn(state, work.overfull(state) & is_running)
        after = super().renew(work.seen_from(state), state)
        waits = work.overfull(after).any() & is_running & (after.status != Status.STALLED)
        status = first_status((waits, RUNNING), otherwise=after.status)
        return after._replace(status=status, is_due=after.is_due | waits)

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
