"""The dual active-set method: the fast path for small dense problems."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import arg_near_largest, diagonal, entry, epsilon, finite_part, largest
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.driver import Rounds
from jaxgp.qp.checks.certificates import candidate, without_noise
from jaxgp.qp.checks.residual import noise_floor
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.base import Proposal, QPSolver
from jaxgp.qp.solvers.tableau import DEPENDENT, Base, Pivot, Tableau, base_table, pivot_on
from jaxgp.qp.solvers.whitening import Whitening, whiten
from jaxgp.xla.kernels import fused, small_parts_together, together, transposed
from jaxgp.xla.reductions import fold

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
    """`side` is 1 for a working row at its upper limit, -1 at its lower, and 0 for an equality."""

    tableau: Tableau
    anchor: Anchor
    working: jax.Array
    side: jax.Array
    values: jax.Array
    multipliers: jax.Array
    row: jax.Array
    column: jax.Array
    ready: jax.Array
    moved: jax.Array
    step_size: jax.Array
    status: jax.Array
    # Only for elastic rows: see `capped.py`.
    spent: jax.Array | None = None


class Move(NamedTuple):
    """How far the chosen row's multiplier moves in a step, and the pivot that follows.

    Attributes:
        shift: The change of that multiplier.
        happens: False for a problem that waits, or has met a dead end.
        completes: Whether the chosen row gets all the way. If not, a working row blocks it.
        pivot_row: That row, or the blocker.
        enters: Whether it joins the working set.
        pivots: Whether the working set changes at all.
    """

    shift: jax.Array
    happens: jax.Array
    completes: jax.Array
    pivot_row: jax.Array
    enters: jax.Array
    pivots: jax.Array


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

    rounds: ClassVar[Rounds] = Rounds(
        ready=lambda state: state.ready,
        # The column is read from the row that the scalars choose, so it must wait for them.
        renew=lambda *now: small_parts_together(_renew(*now), "column", "step_size", "moved"),
        halt=lambda state, flag: state._replace(
            status=first_status((flag, Status.MAX_STEPS), otherwise=state.status),
            ready=state.ready & ~flag,
        ),
    )

    def default_max_steps(self, qp: QP) -> int:
        return 50 + 10 * len(qp.q) + 2 * min(len(qp.h), 10 * len(qp.q))

    def prepare(self, qp: QP) -> Factors:
        whitening = whiten(qp)
        rows = qp.general().matrix @ transposed(whitening.matrix)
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
            column=zero,
            ready=no,
            moved=~no,
            step_size=0 * one,
            status=jnp.int32(RUNNING),
        )

    def step(self, work: Work, state: State) -> State:
        releasing, sign, full = aim(work, state)
        move, progress = ratio_test(state, releasing, sign, full)
        return take(work, state._replace(**progress), move, releasing, sign)

    def propose(self, qp: QP, work: Work, state: State) -> Proposal:
        qp, anchor, factors = work.problem, state.anchor, work.factors
        x = anchor.x - _push(factors, state.multipliers - anchor.multipliers)
        kept = jnp.where(state.side * state.multipliers < 0, 0, state.multipliers)
        point = qp.unstack(x, kept * factors.row_scale / (work.cost_scale * anchor.pull))
        point = qp.onto_bounds(point, qp.unstack(x, state.side).bounds)

        own = jnp.arange(len(state.column)) == state.row
        sign = jnp.where(entry(state.values > work.upper, state.row), 1, -1)
        weights = without_noise(sign * jnp.where(state.working, -state.column, own))
        # Only proximal steps between feasible points can show a ray.
        travel = (anchor.x - anchor.center) * (state.status == Status.STALLED)
        units = diagonal(factors.whitening.matrix)
        certificate = candidate(qp, weights * factors.row_scale, travel / units, units)
        return Proposal(point, certificate, is_clean=factors.whitening.is_trusted)

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        return {"step_size": state.step_size, "working_rows": state.working.sum(dtype=jnp.int32)}


@fused
def aim(work: Work, state: State) -> tuple[jax.Array, ...]:
    """Which way the chosen row's multiplier must move, and how far to make the row tight.

    A working row is chosen only for `releasing` a multiplier of the wrong sign.
    """
    excess = state.values - jnp.clip(state.values, work.lower, work.upper)
    releasing, curvature = entry(state.working, state.row), entry(state.column, state.row)
    distance = entry(jnp.where(state.working, state.multipliers, excess), state.row)
    can_move = releasing | (curvature > DEPENDENT * epsilon(curvature))
    sign = jnp.where(releasing, -1, 1) * jnp.sign(distance)
    return releasing, sign, jnp.where(can_move, abs(distance / curvature), jnp.inf)


@fused
def ratio_test(
    state: State, releasing: jax.Array, sign: jax.Array, full: jax.Array
) -> tuple[Move, dict[str, Any]]:
    """Cut the move short where the multiplier of a working row reaches zero."""
    rate = sign * state.side * state.column
    blocks = is_moving(rate) & ~releasing
    # The row that blocks first loses the largest share of its multiplier in a unit step.
    shares = rate / jnp.abs(jnp.maximum(state.side * state.multipliers, 0))
    blocker, share = arg_near_largest(jnp.where(blocks, shares, 0))
    size, completes = jnp.minimum(full, 1 / share), full <= 1 / share
    happens = state.ready & jnp.isfinite(size)
    shift, row = jnp.where(happens, sign * size, 0), jnp.where(completes, state.row, blocker)
    # A dead end proves infeasibility only from values that were just recomputed.
    is_infeasible = state.ready & ~happens & ~state.moved
    return Move(shift, happens, completes, row, completes & ~releasing, happens), dict(
        status=first_status((is_infeasible, Status.INFEASIBLE), otherwise=state.status),
        moved=state.moved | happens,
        step_size=jnp.where(happens, size, state.step_size),
    )


def is_moving(rates: jax.Array) -> jax.Array:
    """Which of these rates of the multipliers are positive by more than rounding."""
    return rates > DEPENDENT * epsilon(rates)


def take(work: Work, state: State, move: Move, releasing: jax.Array, sign: jax.Array) -> State:
    """Make the move, pivot, and read the next row's column."""
    after = state._replace(**_advance(work, state, move, releasing, sign))
    row, wanted, ready = _next_row(work, after, move)
    pivot_column, column = _read_columns(work, state, move, wanted)
    pivot, overlap = _pivot(move, pivot_column, row)
    tableau = state.tableau.apply(pivot)
    # A row that comes straight back has its own entry from the pivot alone.
    comes_back = _flips(state, move) & (jnp.arange(len(column)) == row)
    column -= pivot.weight * overlap * pivot.vector
    column = jnp.where(comes_back, -pivot.weight, column)
    ready &= tableau.has_room()
    return after._replace(tableau=tableau, row=row, column=column, ready=ready)


def _flips(state: State, move: Move) -> jax.Array:
    return move.pivots & (jnp.arange(len(state.column)) == move.pivot_row)


@fused
def _advance(
    work: Work, state: State, move: Move, releasing: jax.Array, sign: jax.Array
) -> dict[str, Any]:
    """The working set, and the rows' values and multipliers, after the move."""
    working, column, flips = state.working, state.column, _flips(state, move)
    own = jnp.arange(len(column)) == state.row
    multipliers = state.multipliers - move.shift * jnp.where(working, column, -1.0 * own)
    return dict(
        working=working ^ flips,
        side=jnp.where(flips, move.enters * sign * (work.lower < work.upper), state.side),
        values=state.values - move.shift * jnp.where(working, own & releasing, column),
        multipliers=jnp.where(flips & working, 0, multipliers),
    )


@fused
def _next_row(work: Work, state: State, move: Move) -> tuple[jax.Array, ...]:
    """The row to work on next, the row whose column is still missing, and whether to go on."""
    chosen, is_open = _choose(work, state)
    row = jnp.where(move.happens & move.completes, chosen, state.row)
    missing = jnp.where(move.completes, row, move.pivot_row)
    return row, missing, move.happens & (is_open | ~move.completes)


@fused
def _read_columns(work: Work, state: State, move: Move, row: jax.Array) -> tuple[jax.Array, ...]:
    """The pivot's column and the next row's. One is known, so one read of the table serves."""
    known, fetched = state.column, state.tableau.column(work.factors.base, state.working, row)
    is_new_row = move.happens & move.completes
    return jnp.where(move.completes, known, fetched), jnp.where(is_new_row, fetched, known)


def _pivot(move: Move, column: jax.Array, row: jax.Array) -> tuple[Pivot, jax.Array]:
    pivot = pivot_on(move.pivot_row, column, move.enters, move.pivots)
    weight, overlap = together((pivot.weight, entry(pivot.vector, row)))
    return pivot._replace(weight=weight), overlap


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


def _renew(work: Work, state: State) -> State:
    """End a round: make room in the table, and shed the rounding."""
    is_running, is_first = state.status == RUNNING, state.anchor.drift == jnp.inf
    stale = is_running & (is_first | ~state.tableau.has_room())
    tableau, working = state.tableau.rebuild(work.factors.base, state.working, stale)
    kept = working | ~state.working
    renewed = state._replace(
        tableau=tableau,
        working=working,
        side=state.side * kept,
        multipliers=state.multipliers * kept,
    )
    # A problem that has ended reads the table no more, so it need not keep its own.
    ended = state._replace(tableau=tableau)
    keep = lambda new, old: new if new is old else jnp.where(is_running, new, old)
    return jax.tree.map(keep, _refresh(work, renewed), ended)


def _refresh(work: Work, state: State) -> State:
    """Recompute the point from the data: one step of iterative refinement on the working set."""
    qp, factors, anchor, working = work.problem, work.factors, state.anchor, state.working
    whitener, proximal, *_ = factors.whitening
    eps, matrix = epsilon(qp.q), work.rows

    # A round with nothing to do means that the proximal subproblem is solved.
    recenter = ~state.moved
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
    x, (values, multipliers) = x - adjustment, together((values, multipliers + correction))

    margins = jnp.maximum(work.tol * MARGIN, 4 * eps) * abs(values) + eps * abs(multipliers) / pull
    forces = jnp.abs(curving) + jnp.abs(cost)
    total, margin, moved_by, length, force = fold(
        [[x, multipliers]], [margins, jnp.abs(adjustment), jnp.abs(x), forces]
    )
    # Refinement has done its work when it moves x too little to matter, or stops gaining.
    drift = moved_by / jnp.maximum(length, jnp.finfo(x.dtype).tiny)
    is_sharp = (drift <= work.tol) | (~state.moved & (drift >= anchor.drift / 2))
    allowed = work.tol / 16 * (forces + noise_floor(force)) + 4 * eps * proximal * abs(x)
    is_centered = jnp.all(proximal * jnp.abs(x - center) <= allowed)

    idle_rounds, was_refreshed = anchor.idle_rounds + ~state.moved, anchor.drift < jnp.inf
    anchor = Anchor(x, multipliers, center, pull, margin, drift, idle_rounds)
    state = state._replace(anchor=anchor, values=values, multipliers=multipliers)
    row, is_open = _choose(work, state)
    # A row whose multiplier is on its way up must go on first.
    rising, risen = arg_near_largest(jnp.where(working, 0, jnp.abs(multipliers)))
    row, is_open = jnp.where(risen > 0, rising, row), is_open | (risen > 0)
    status = first_status(
        (~jnp.isfinite(total), Status.STALLED),
        (~is_open & is_sharp & is_centered & was_refreshed, Status.SUCCESS),
        (idle_rounds >= MAX_IDLE_ROUNDS, Status.STALLED),
    )
    return state._replace(
        row=row,
        column=state.tableau.column(factors.base, working, row),
        ready=is_open & (status == RUNNING),
        moved=jnp.bool_(False),
        status=status,
    )
