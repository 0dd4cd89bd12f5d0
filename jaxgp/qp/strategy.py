"""Which solvers a QP gets, and how a batch passes through them."""

import jax
import jax.numpy as jnp

from jaxgp.core import control
from jaxgp.core.batching import any_in_batch, chunked
from jaxgp.core.module import select
from jaxgp.core.solution import History
from jaxgp.core.status import Status
from jaxgp.qp.certificates import no_certificate
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.runner import Outcome, Settings, attempt, check_certificate, is_open, prepare
from jaxgp.qp.solvers.base import QPSolver
from jaxgp.qp.solvers.dual_active_set import DualActiveSet
from jaxgp.qp.solvers.interior_point import InteriorPoint
from jaxgp.qp.solvers.tableau import SPARE

# Past this many variables, pivots are too many to beat a few dozen factorizations.
LARGEST_FOR_PIVOTING = 200
# With more numbers than this in a chunk's pivot lists, XLA splits each small step over threads.
CHUNK_ENTRIES = 2**15
MAX_CHUNK = 16


def default_solvers(qp: QP) -> list[QPSolver]:
    """The default method, followed by the one that rescues what it leaves undecided."""
    if len(qp.q) > LARGEST_FOR_PIVOTING:
        return [InteriorPoint()]
    return [DualActiveSet(), InteriorPoint()]


def chunk_width(qp: QP) -> int:
    """How many problems of this size a CPU should take at a time."""
    rows = len(qp.h) + len(qp.b) + qp.bounded * len(qp.q)
    entries = (len(qp.q) + SPARE) * max(rows, len(qp.q))
    return min(MAX_CHUNK, 2 ** (max(1, CHUNK_ENTRIES // entries).bit_length() - 1))


def solve_checked(
    qp: QP, start: Point | None, settings: Settings, rescue: Settings | None
) -> Outcome:
    """Try the first solver on every problem, then look again at those left undecided."""
    first = chunked(attempt, chunk_width(qp), lambda shared: prepare(*shared))
    outcome = first((settings.solver, qp.matrices()), qp, start, settings)
    if rescue and outcome.history:
        # Both solvers write these columns, and the second goes on where the first ended.
        extend = lambda column: column[jnp.minimum(jnp.arange(rescue.max_steps + 1), outcome.steps)]
        outcome = outcome._replace(history=jax.tree.map(extend, _common(outcome.history)))
    undecided = is_open(outcome.status)
    certificate = select(undecided, outcome.certificate, no_certificate(qp))
    look_again = lambda outcome: chunked(_look_again, 1)(qp, outcome, settings.tol, rescue)
    outcome = control.vary_like(outcome._replace(certificate=certificate))
    return control.only_if(any_in_batch(undecided), look_again, outcome)


def _look_again(qp: QP, outcome: Outcome, tol: jax.Array, rescue: Settings | None) -> Outcome:
    if rescue is None:
        return check_certificate(qp, outcome, tol)

    def turn(state: tuple[jax.Array, Outcome]) -> tuple[jax.Array, Outcome]:
        """Check the first solver's certificate; on the second turn, run the rescue before."""
        count, outcome = state
        wanted = (count == 1) & (outcome.steps < rescue.max_steps)
        outcome = control.cond(wanted, lambda: _rescue(qp, outcome, rescue), lambda: outcome)
        return count + 1, check_certificate(qp, outcome, tol)

    undecided = lambda state: (state[0] < 2) & is_open(state[1].status)
    return control.while_loop(undecided, turn, (jnp.int32(0), outcome))[1]


def _rescue(qp: QP, first: Outcome, settings: Settings) -> Outcome:
    prepared = prepare(settings.solver, qp)._replace(finite=jnp.bool_(True), convex=jnp.bool_(True))
    second = attempt(prepared, qp, None, settings, first.steps)
    if first.history and second.history:
        is_early = jnp.arange(settings.max_steps + 1) <= first.steps
        join = lambda early, late: jnp.where(is_early, early.T, late.T).T
        second = second._replace(history=jax.tree.map(join, first.history, _common(second.history)))
    # A certificate needs its own point; with none, the better point is kept.
    claims = jnp.concatenate(second.certificate).any()
    keep = (second.status != Status.SUCCESS) & ~claims & (first.residual < second.residual)
    point, residual = select(keep, (first.point, first.residual), (second.point, second.residual))
    return second._replace(point=point, residual=residual)


def _common(history: History) -> History:
    return History(
        {name: history.columns[name] for name in ("x", "value", "residual", "step_size")}
    )
