"""The dual active-set method: the fast path for small dense problems."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import diagonal, entry, epsilon, finite_part, largest
from jaxgp.core.module import select
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.linalg.reductions import fold
from jaxgp.qp.checks.certificates import candidate, without_noise
from jaxgp.qp.checks.residual import noise_floor
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.base import Proposal, QPSolver
from jaxgp.qp.solvers.dual_active_set.tableau import DEPENDENT, Base, Tableau, base_table
from jaxgp.qp.solvers.dual_active_set.whitening import Whitening, whiten
from jaxgp.xla import control
from jaxgp.xla.searches import arg_near_largest

# Rounds with no pivot, before the proximal iteration is left to the rescue.
MAX_IDLE_ROUNDS = 40
# A violation is ignored below this share of the tolerance, beside the largest row.
MARGIN = 1e-4
# An LP's cost is scaled to move x this many times the problem's size, then more each round.
FIRST_PULL, PULL_GROWTH, LAST_PULL = 16.0, 8.0, 1e5


class Factors(NamedTuple):
    """What depends only on the matrices. The base's rows are whitened, and have unit length."""

    whitening: Whitening
    row_scale: jax.Array
    base: Base


class Work(NamedTuple):
    """The problem, its rows, and their limits at the scale of the base's rows."""

    problem: QP
    rows: jax.Array
    factors: Factors
    lower: jax.Array
    upper: jax.Array
    cost_scale: jax.Array
    tol: jax.Array


class Anchor(NamedTuple):
    """The point as of the last round, and the proximal subproblem that it belongs to."""

    x: jax.Array
    multipliers: jax.Array
    center: jax.Array
    pull: jax.Array
    margin: jax.Array
    drift: jax.Array
    idle_rounds: jax.Array


class State(NamedTuple):
    """The working set, and each row's value and multiplier.

    Attributes:
        side: 1 for a working row at its upper limit, -1 at its lower, and 0 for any other row.
        row: The row whose multiplier moves next.
        is_due: Whether the point must be recomputed before the next step.
        is_fresh: Whether no step has been taken since it was.
        spent: Only for elastic rows: see `capped.py`.
    """

    tableau: Tableau
    anchor: Anchor
    working: jax.Array
    side: jax.Array
    values: jax.Array
    multipliers: jax.Array
    row: jax.Array
    is_due: jax.Array
    is_fresh: jax.Array
    step_size: jax.Array
    status: jax.Array
    spent: jax.Array | None = None

    @property
    def is_releasing(self) -> jax.Array:
        """A working row is chosen only to release a multiplier of the wrong sign."""
        return entry(self.working, self.row)


class Move(NamedTuple):
    """A change of the chosen row's multiplier, which goes on until the row `stop` changes sides.

    `column` is the chosen row's in the table: how fast all values and multipliers follow.
    """

    column: jax.Array
    sign: jax.Array
    size: jax.Array
    stop: jax.Array


class DualActiveSet(QPSolver):
    """The dual active-set method of Goldfarb and Idnani (1983), on a pivot table.

    It starts at the unconstrained minimum, and raises the multiplier of the most violated row
    until that row is tight, dropping each working row whose multiplier reaches zero first. So it
    needs no feasible start, and a row that can be raised for ever proves the problem infeasible.
    A step adds or drops one row. For a singular `P` it minimizes `f(x) + ρ|x - x_k|²/2` in turn,
    as DAQP does (Arnström, Bemporad and Axehill, 2022).

    Examples:
        >>> solver = jaxgp.DualActiveSet()
        >>> solution = jaxgp.solve_qp(jnp.eye(2), [-1.0, -2.0], [1.0, 1.0], 2.0, solver=solver)
        >>> print(solution.x.round(6), solution.steps)
        [0.5 1.5] 1
    """

    ends_by_itself: ClassVar[bool] = True

    def default_max_steps(self, qp: QP) -> int:
        return 50 + 10 * len(qp.q) + 2 * min(len(qp.h), 10 * len(qp.q))

    def prepare(self, qp: QP) -> Factors:
        whitening = whiten(qp)
        rows = qp.general().matrix @ whitening.matrix.T
        if qp.bounded or not len(rows):
            rows = jnp.concatenate([rows, whitening.matrix.T])
        norms = jnp.linalg.norm(rows, axis=1)
        row_scale = 1 / jnp.where(norms > 0, norms, 1)
        rows = rows * row_scale[:, None]
        return Factors(whitening, row_scale, base_table(rows, len(qp.b)))

    def is_convex(self, qp: QP, prepared: Factors) -> jax.Array:
        return prepared.whitening.convex

    def init(
        self, qp: QP, prepared: Factors, start: Point | None, tol: jax.Array
    ) -> tuple[Work, State]:
        # The table needs at least one row, and open bounds will do.
        qp = qp.replace(bounded=qp.bounded or not len(qp.h) + len(qp.b))
        rows = qp.rows()
        lower, upper = rows.lower * prepared.row_scale, rows.upper * prepared.row_scale
        cost_scale = _cost_scale(qp, prepared, lower, upper)
        work = Work(qp, rows.matrix, prepared, lower, upper, cost_scale, tol)
        tableau, working = Tableau.on(prepared.base), prepared.base.working
        zero = jnp.zeros_like(lower)
        x, side, no = jnp.zeros_like(qp.q), zero, jnp.bool_(False)
        if start is not None:
            x, guess = start.x, qp.stack(start._replace(eq=0 * start.eq))
            was_tight = (guess != 0) & jnp.isfinite(jnp.where(guess > 0, upper, lower))
            working, side = working | was_tight, jnp.sign(guess) * was_tight * (lower < upper)
        one, count = jnp.ones_like(tol), jnp.int32(0)
        # The first round has no steps: its upkeep finds the point for this working set.
        return work, State(
            tableau=tableau,
            anchor=Anchor(x, zero, x, one, one, jnp.inf * one, count),
            working=working,
            side=side,
            values=zero,
            multipliers=zero,
            row=count,
            is_due=~no,
            is_fresh=no,
            step_size=0 * one,
            status=jnp.int32(RUNNING),
        )

    def step(self, work: Work, state: State) -> State:
        move = ratio_test(state, aim(work, state))
        take = lambda: carry_on(work, exchange(work, advance(state, move), move), move)
        return control.cond(jnp.isfinite(move.size), take, lambda: at_dead_end(state))

    def renew(self, work: Work, state: State) -> State:
        """Make room in the table, and shed the rounding."""
        is_stale = (state.anchor.drift == jnp.inf) | ~state.tableau.has_room()
        tableau, working = state.tableau.rebuild(work.factors.base, state.working, is_stale)
        side, multipliers = (
            v * (working | ~state.working) for v in (state.side, state.multipliers)
        )
        state = state._replace(tableau=tableau, working=working, side=side, multipliers=multipliers)
        return _refresh(work, state)

    def propose(self, qp: QP, work: Work, state: State) -> Proposal:
        qp, anchor, factors = work.problem, state.anchor, work.factors
        x = anchor.x - _push(factors, state.multipliers - anchor.multipliers)
        kept = jnp.where(state.side * state.multipliers < 0, 0, state.multipliers)
        point = qp.unstack(x, kept * factors.row_scale / (work.cost_scale * anchor.pull))
        point = qp.onto_bounds(point, qp.unstack(x, state.side).bounds)

        column = state.tableau.column(factors.base, state.working, state.row)
        sign = jnp.where(entry(state.values > work.upper, state.row), 1, -1)
        weights = without_noise(sign * jnp.where(state.working, -column, _is_row(state, state.row)))
        # Only proximal steps between feasible points can show a ray.
        travel = (anchor.x - anchor.center) * (state.status == Status.STALLED)
        units = diagonal(factors.whitening.matrix)
        certificate = candidate(qp, weights * factors.row_scale, travel / units, units)
        return Proposal(point, certificate, is_clean=factors.whitening.is_trusted)

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        return {"step_size": state.step_size, "working_rows": state.working.sum(dtype=jnp.int32)}


def aim(work: Work, state: State) -> Move:
    """The move that makes the chosen row tight, or that takes its multiplier back to zero."""
    column = state.tableau.column(work.factors.base, state.working, state.row)
    excess = state.values - jnp.clip(state.values, work.lower, work.upper)
    distance = entry(jnp.where(state.working, -state.multipliers, excess), state.row)
    curvature = entry(column, state.row)
    size = jnp.where(
        state.is_releasing | is_positive(curvature), abs(distance / curvature), jnp.inf
    )
    return Move(column, jnp.sign(distance), size, state.row)


def ratio_test(state: State, move: Move) -> Move:
    """Cut the move short where the multiplier of a working row reaches zero."""
    rates = move.sign * state.side * move.column
    # The row that blocks first loses the largest share of its multiplier in a unit step.
    shares = rates / jnp.abs(jnp.maximum(state.side * state.multipliers, 0))
    blocker, share = arg_near_largest(
        jnp.where(is_positive(rates) & ~state.is_releasing, shares, 0)
    )
    stop = jnp.where(move.size <= 1 / share, move.stop, blocker)
    return move._replace(size=jnp.minimum(move.size, 1 / share), stop=stop)


def is_positive(entries: jax.Array) -> jax.Array:
    """Which entries of the table are positive by more than rounding."""
    return entries > DEPENDENT * epsilon(entries)


def advance(state: State, move: Move) -> State:
    """Make the move. The other working rows stay tight."""
    shift, own = move.sign * move.size, _is_row(state, state.row)
    return state._replace(
        values=state.values - shift * jnp.where(state.working, own, move.column),
        multipliers=state.multipliers - shift * jnp.where(state.working, move.column, -1.0 * own),
        step_size=move.size,
        is_fresh=jnp.bool_(False),
    )


def exchange(work: Work, state: State, move: Move) -> State:
    """Add the row that stopped the move to the working set, or drop it."""
    other = lambda: state.tableau.column(work.factors.base, state.working, move.stop)
    column = control.cond(move.stop == state.row, lambda: move.column, other)
    flips, enters = _is_row(state, move.stop), ~entry(state.working, move.stop)
    return state._replace(
        tableau=state.tableau.pivot(move.stop, column, enters),
        working=state.working ^ flips,
        side=jnp.where(flips, enters * move.sign * (work.lower < work.upper), state.side),
        multipliers=jnp.where(flips & state.working, 0, state.multipliers),
    )


def carry_on(work: Work, state: State, move: Move) -> State:
    """Keep to the chosen row if another blocked it, and otherwise choose the next."""
    is_blocked = move.stop != state.row
    row, is_open = select(is_blocked, (state.row, is_blocked), _choose(work, state))
    return state._replace(row=row, is_due=~is_open | ~state.tableau.has_room())


def at_dead_end(state: State) -> State:
    """A multiplier that can rise for ever proves infeasibility, but only from fresh values."""
    status = first_status((state.is_fresh, Status.INFEASIBLE))
    return state._replace(status=status, is_due=jnp.bool_(True))


def _is_row(state: State, row: jax.Array) -> jax.Array:
    return jnp.arange(len(state.working)) == row


def _push(factors: Factors, multipliers: jax.Array) -> jax.Array:
    """How far back these multipliers push `x`."""
    return (multipliers @ factors.base.rows) @ factors.whitening.matrix


def _cost_scale(qp: QP, factors: Factors, lower: jax.Array, upper: jax.Array) -> jax.Array:
    if not qp.linear:
        return jnp.ones((), qp.q.dtype)
    size = largest(finite_part(jnp.stack([lower, upper])))
    cost = largest(factors.whitening.matrix @ qp.q)
    return FIRST_PULL * jnp.where(size > 0, size, 1) / jnp.where(cost > 0, cost, 1)


def _choose(work: Work, state: State) -> tuple[jax.Array, jax.Array]:
    """The row to work on next, and whether there is one."""
    violation = jnp.maximum(state.values - work.upper, work.lower - state.values)
    # The multipliers' rounding grows with the pull. Taken for a wrong sign, it would release a
    # degenerate row that comes straight back, for ever.
    wrong_sign = -state.side * state.multipliers / state.anchor.pull
    need = jnp.where(state.working, wrong_sign, violation)
    # The multipliers must have the right signs before any row is added.
    priority = jnp.where(state.working, need / epsilon(need), need)
    row, best = arg_near_largest(jnp.where(need > state.anchor.margin, priority, 0))
    return row, best > 0


def _refresh(work: Work, state: State) -> State:
    """Recompute the point from the data: one step of iterative refinement on the working set."""
    qp, factors, anchor, working = work.problem, work.factors, state.anchor, state.working
    whitener, proximal, *_ = factors.whitening
    eps, matrix = epsilon(qp.q), work.rows

    # A round with nothing to do means that the proximal subproblem is solved.
    recenter = state.is_fresh & (state.status == RUNNING)
    center = jnp.where(recenter, anchor.x, anchor.center)
    growth = jnp.where(recenter & qp.linear & (anchor.pull < LAST_PULL), PULL_GROWTH, 1)
    pull, multipliers = anchor.pull * growth, state.multipliers * growth
    cost = work.cost_scale * pull * qp.q
    curving = jnp.zeros_like(cost) if qp.linear else qp.P @ anchor.x
    force = (multipliers * factors.row_scale) @ matrix
    gradient = curving + cost + force + proximal * (anchor.x - center)
    x = anchor.x - (whitener @ gradient) @ whitener

    values = (matrix @ x) * factors.row_scale
    target = jnp.where(state.side < 0, work.lower, work.upper)
    miss = jnp.where(working, target - values, 0)
    response = state.tableau.respond(factors.base, miss)
    correction = jnp.where(working, response, 0)
    values = jnp.where(working, target, values + response)
    adjustment = _push(factors, correction)
    x, multipliers = x - adjustment, multipliers + correction

    margins = jnp.maximum(work.tol * MARGIN, 4 * eps) * abs(values) + eps * abs(multipliers) / pull
    forces = jnp.abs(curving) + jnp.abs(cost)
    total, margin, moved_by, length, force = fold(
        [[x, multipliers]], [margins, jnp.abs(adjustment), jnp.abs(x), forces]
    )
    # Refinement has done its work when it moves x too little to matter, or stops gaining.
    drift = moved_by / jnp.maximum(length, jnp.finfo(x.dtype).tiny)
    is_sharp = (drift <= work.tol) | (state.is_fresh & (drift >= anchor.drift / 2))
    allowed = work.tol / 16 * (forces + noise_floor(force)) + 4 * eps * proximal * abs(x)
    is_centered = jnp.all(proximal * jnp.abs(x - center) <= allowed)

    idle_rounds, was_refreshed = anchor.idle_rounds + state.is_fresh, anchor.drift < jnp.inf
    anchor = Anchor(x, multipliers, center, pull, margin, drift, idle_rounds)
    state = state._replace(anchor=anchor, values=values, multipliers=multipliers)
    row, is_open = _choose(work, state)
    # A row whose multiplier is on its way up must go on first.
    rising, risen = arg_near_largest(jnp.where(working, 0, jnp.abs(multipliers)))
    row, is_open = jnp.where(risen > 0, rising, row), is_open | (risen > 0)
    has_ended = state.status != RUNNING
    status = first_status(
        (has_ended, state.status),
        (~jnp.isfinite(total), Status.STALLED),
        (~is_open & is_sharp & is_centered & was_refreshed, Status.SUCCESS),
        (idle_rounds >= MAX_IDLE_ROUNDS, Status.STALLED),
    )
    row = jnp.where(has_ended, state.row, row)
    return state._replace(row=row, is_due=~is_open, is_fresh=jnp.bool_(True), status=status)
