"""The dual active-set method: the fast path for small dense problems."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import arg_near_largest, diagonal, entry, epsilon, largest
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.driver import Rounds
from jaxgp.qp.checks.certificates import ray_certificate, without_noise
from jaxgp.qp.checks.residual import finite_part, noise_floor
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.base import Answer, QPSolver
from jaxgp.qp.solvers.tableau import DEPENDENT, Base, Tableau, base_table, pivot_on
from jaxgp.qp.solvers.whitening import Whitening, whiten
from jaxgp.xla.kernels import together, transposed
from jaxgp.xla.reductions import fold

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
    qp: QP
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
        lower, upper = (limit * prepared.row_scale for limit in qp.limits())
        cost_scale = _cost_scale(qp, prepared, lower, upper)
        work = Work(qp, qp.rows(), prepared, lower, upper, cost_scale, tol)
        tableau, working = Tableau.on(prepared.base), prepared.base.working
        zero = jnp.zeros_like(lower)
        x, side, no = jnp.zeros_like(qp.q), zero, jnp.bool_(False)
        if start is not None:
            x, guess = start.x, qp.stack(0 * start.eq, start.ineq, start.bounds)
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

    def rounds(self, work: Work) -> Rounds:
        def halt(state: State, flag: jax.Array) -> State:
            status = first_status((flag, Status.MAX_STEPS), otherwise=state.status)
            return state._replace(status=status, ready=state.ready & ~flag)

        def begin(state: State, flag: jax.Array) -> State:
            # Apart, its many constants would each be a task, and wake a thread for every chunk.
            return _stored(halt(state, flag))

        return Rounds(lambda state: state.ready, functools.partial(_renew, work), halt, begin)

    def step(self, work: Work, state: State) -> State:
        row, column, working, side = state.row, state.column, state.working, state.side
        index = jnp.arange(len(column))
        own, dependent = index == row, DEPENDENT * epsilon(column)

        # A working row is chosen only to release a multiplier of the wrong sign.
        excess = state.values - jnp.clip(state.values, work.lower, work.upper)
        releasing, curvature = entry(working, row), entry(column, row)
        distance = entry(jnp.where(working, state.multipliers, excess), row)
        sign = jnp.where(releasing, -1, 1) * jnp.sign(distance)
        full = jnp.where(releasing | (curvature > dependent), abs(distance / curvature), jnp.inf)
        releasing, sign, full = together((releasing, sign, full))
        rate = sign * side * column
        blocks = (rate > dependent) & ~releasing
        # The row that blocks first loses the largest share of its multiplier in a unit step.
        shares = rate / jnp.abs(jnp.maximum(side * state.multipliers, 0))
        blocker, share = arg_near_largest(jnp.where(blocks, shares, 0))

        size = jnp.minimum(full, 1 / share)
        moves, completes = state.ready & jnp.isfinite(size), full <= 1 / share
        shift = jnp.where(moves, sign * size, 0)
        pivot_row, enters = jnp.where(completes, row, blocker), completes & ~releasing
        # A dead end proves infeasibility only from values that were just recomputed.
        is_infeasible = state.ready & ~moves & ~state.moved
        status = first_status((is_infeasible, Status.INFEASIBLE), otherwise=state.status)
        moved, size = state.moved | moves, jnp.where(moves, size, state.step_size)
        moves, completes, shift, pivot_row, enters, status, moved, size = together(
            (moves, completes, shift, pivot_row, enters, status, moved, size)
        )
        flips = moves & (index == pivot_row)
        values = state.values - shift * jnp.where(working, own & releasing, column)
        multipliers = state.multipliers - shift * jnp.where(working, column, -1.0 * own)
        side = jnp.where(flips, enters * sign * (work.lower < work.upper), side)
        multipliers = jnp.where(flips & working, 0, multipliers)
        vectors: dict[str, Any] = together(
            dict(working=working ^ flips, side=side, values=values, multipliers=multipliers)
        )
        after = state._replace(**vectors, moved=moved, step_size=size, status=status)

        # One read of the table serves both outcomes: the next row's column, or the blocker's.
        next_row, is_open = _choose(work, after)
        next_row = jnp.where(moves & completes, next_row, row)
        next_row, wanted, ready = together(
            (next_row, jnp.where(completes, next_row, blocker), moves & (is_open | ~completes))
        )
        fetched = state.tableau.column(work.factors.base, working, wanted)
        pivot_column, next_column = together(
            (jnp.where(completes, column, fetched), jnp.where(moves & completes, fetched, column))
        )
        pivot = pivot_on(pivot_row, pivot_column, enters, moves)
        weight, overlap = together((pivot.weight, entry(pivot.vector, next_row)))
        # A row that comes straight back has its own entry from the pivot alone.
        comes_back = flips & (index == next_row)
        tableau = state.tableau.apply(pivot._replace(weight=weight))
        return after._replace(
            tableau=tableau,
            row=next_row,
            column=jnp.where(comes_back, -weight, next_column - weight * overlap * pivot.vector),
            ready=ready & tableau.has_room(),
        )

    def point(self, work: Work, state: State) -> Point:
        anchor, factors = state.anchor, work.factors
        x = anchor.x - _move(factors, state.multipliers - anchor.multipliers)
        kept = jnp.where(state.side * state.multipliers < 0, 0, state.multipliers)
        return work.qp.unstack(x, kept * factors.row_scale / (work.cost_scale * anchor.pull))

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        return {"step_size": state.step_size, "working_rows": state.working.sum(dtype=jnp.int32)}

    def finish(self, work: Work, state: State) -> Answer:
        own = jnp.arange(len(state.column)) == state.row
        sign = jnp.where(entry(state.values > work.upper, state.row), 1, -1)
        weights = without_noise(sign * jnp.where(state.working, -state.column, own))
        _, ineq, eq, _ = work.qp.unstack(state.anchor.x, weights * work.factors.row_scale)
        # Only proximal steps between feasible points can show a ray.
        travel = (state.anchor.x - state.anchor.center) * (state.status == Status.STALLED)
        units = diagonal(work.factors.whitening.matrix)
        certificate = ray_certificate(work.qp, travel / units, units)._replace(ineq=ineq, eq=eq)
        return Answer(self.point(work, state), certificate)


def _move(factors: Factors, multipliers: jax.Array) -> jax.Array:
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
    wrong_sign = -state.side * state.multipliers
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
    state = jax.tree.map(keep, _refresh(work, renewed), ended)
    # The column is read from the row that the scalars choose, so it must wait for them. The others
    # are known early, and more copies at the end of a round would wake a thread.
    return _stored(state, "column", "step_size", "moved")


def _stored(state: State, *left_out: str) -> State:
    """The state, with `together` applied to all but its table and the fields `left_out`."""
    fields = {k: v for k, v in state._asdict().items() if k not in ("tableau", *left_out)}
    return state._replace(**together(fields))


def _refresh(work: Work, state: State) -> State:
    """Recompute the point from the data: one step of iterative refinement on the working set."""
    qp, factors, anchor, working = work.qp, work.factors, state.anchor, state.working
    whitener, proximal, _ = factors.whitening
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
    adjustment = _move(factors, correction)
    x, multipliers = x - adjustment, multipliers + correction
    values, multipliers = together((values, multipliers))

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
