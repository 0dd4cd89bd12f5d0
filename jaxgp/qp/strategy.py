"""Which solvers a QP gets, and how a batch passes through them."""

import functools

import jax
import jax.numpy as jnp

from jaxgp.core.module import PyTree, select
from jaxgp.core.run_options import Options
from jaxgp.core.solution import History
from jaxgp.core.status import RUNNING, UNFINISHED, Status, first_status
from jaxgp.qp.attempt import Outcome, Prepared, attempt, prepare
from jaxgp.qp.checks.certificates import check_certificate
from jaxgp.qp.checks.residual import is_far_out
from jaxgp.qp.checks.screen import screen
from jaxgp.qp.problem import QP, VECTORS, Point
from jaxgp.qp.solvers.base import QPSolver
from jaxgp.qp.solvers.dual_active_set.solver import DualActiveSet
from jaxgp.qp.solvers.dual_active_set.tableau import SPARE
from jaxgp.qp.solvers.first_order.primal_dual import PrimalDual
from jaxgp.qp.solvers.interior_point.solver import InteriorPoint
from jaxgp.qp.units import has_even_units
from jaxgp.xla.batching import chunked, seldom

# Past this many variables, pivots are too many to beat a few dozen factorizations.
LARGEST_FOR_PIVOTING = 200
# With more numbers than this in a chunk's pivot lists, XLA splits each small step over threads.
CHUNK_ENTRIES = 2**15
# A wider chunk waits longer for its slowest problem than it gains from vector instructions.
MAX_CHUNK = 16


def default_solvers(qp: QP) -> list[QPSolver]:
    """The default method, followed by the one that rescues what it leaves undecided."""
    if not qp.kkt.is_direct or not qp.within.are_cones:
        return [PrimalDual()]
    if len(qp.q) - qp.elastic * len(qp.h) > LARGEST_FOR_PIVOTING or not qp.is_dense or qp.within:
        return [InteriorPoint()]
    return [DualActiveSet(), InteriorPoint()]


def chunk_width(qp: QP) -> int:
    """How many problems of this size a CPU should take at a time."""
    rows = len(qp.h) + len(qp.b) + qp.bounded * len(qp.q)
    entries = (len(qp.q) + SPARE) * max(rows, len(qp.q))
    return min(MAX_CHUNK, 2 ** (max(1, CHUNK_ENTRIES // entries).bit_length() - 1))


def solve_checked(qp: QP, start: Point | None, options: Options, rescue: Options | None) -> Outcome:
    """Try the first solver on every problem, then look again at those left undecided."""
    try_one = functools.partial(first_try, rescue is not None)
    first = chunked(try_one, chunk_width(qp), lambda both: (prepare(*both), both[1]))
    vectors = {name: getattr(qp, name) for name in VECTORS}
    outcome = first((options.solver, qp.matrices()), vectors, start, options)
    if not options.solver.ends_by_itself:
        return outcome
    is_open = _is_undecided(outcome)
    if options.has_budget:
        is_open &= outcome.steps < options.budget
    if options.hopeful:
        status = first_status((is_open, UNFINISHED), otherwise=outcome.status)
        return outcome._replace(status=status)
    if rescue and outcome.history:
        # Both solvers write these columns, and the second goes on where the first ended.
        extend = lambda column: column[jnp.minimum(jnp.arange(rescue.max_steps + 1), outcome.steps)]
        outcome = outcome._replace(history=jax.tree.map(extend, _common(outcome.history)))
    return seldom(is_open, _look_again, outcome, qp, options.tol, rescue)


def first_try(
    wary: bool, shared: tuple[Prepared, QP], vectors: PyTree, start: Point | None, options: Options
) -> Outcome:
    """Screen the problem that has these `vectors`, and run the solver if it passes.

    If `wary`, a solution that lies far out stays undecided, for the rescue to confirm.
    """
    (factors, convex), qp = shared[0], shared[1].replace(**vectors)
    outcome = attempt(qp, factors, start, options, screen(qp, convex))
    if not wary:
        return outcome
    doubted = (outcome.status == Status.SUCCESS) & is_far_out(qp, outcome.point.x)
    return outcome._replace(
        status=first_status((doubted, Status.STALLED), otherwise=outcome.status)
    )


def _is_undecided(outcome: Outcome) -> jax.Array:
    return (outcome.status == Status.MAX_STEPS) | (outcome.status == Status.STALLED)


def _look_again(outcome: Outcome, qp: QP, tol: jax.Array, rescue: Options | None) -> Outcome:
    proof = check_certificate(qp, outcome.point.x, outcome.certificate, tol)
    status = first_status((proof.status != RUNNING, proof.status), otherwise=outcome.status)
    outcome = outcome._replace(certificate=proof.certificate, status=status)
    outcome = _rescue(qp, outcome, rescue) if rescue else outcome
    # A point that its solver doubted stands, if it passes and nothing better has turned up.
    stands = _is_undecided(outcome) & (outcome.residual <= tol)
    status = first_status((stands, Status.SUCCESS), otherwise=outcome.status)
    return outcome._replace(status=status)


def _rescue(qp: QP, first: Outcome, options: Options) -> Outcome:
    is_wanted = _is_undecided(first) & (first.steps < options.max_steps)
    refusal = jnp.where(is_wanted, RUNNING, first.status)
    # A far point that passes lacks only evidence that the set is not empty, which q would hide.
    confirms = (first.residual <= options.tol) & has_even_units(qp.P, qp.general().matrix)
    qp = qp.replace(q=qp.q * ~confirms)
    second = attempt(qp, options.solver.prepare(qp), None, options, refusal, first.steps)
    if first.history and second.history:
        is_early = jnp.arange(options.max_steps + 1) <= first.steps
        join = lambda early, late: jnp.where(is_early, early.T, late.T).T
        second = second._replace(history=jax.tree.map(join, first.history, _common(second.history)))
    was_better = _is_undecided(second) & (first.residual < second.residual)
    point, residual = select(was_better, *((each.point, each.residual) for each in (first, second)))
    counts = is_wanted & (~confirms | (second.status == Status.INFEASIBLE))
    return select(counts, second._replace(point=point, residual=residual), first)


def _common(history: History) -> History:
    return History(
        {name: history.columns[name] for name in ("x", "value", "residual", "step_size")}
    )
