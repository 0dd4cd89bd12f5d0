"""Which solvers a QP gets, and how a batch passes through them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import cut
from jaxgp.core.module import PyTree, select
from jaxgp.core.solution import Certificate, History
from jaxgp.core.status import Status
from jaxgp.qp.checks.certificates import no_certificate
from jaxgp.qp.problem import QP, VECTORS, Point
from jaxgp.qp.runner import (
    Outcome,
    Prepared,
    Settings,
    attempt,
    check_certificate,
    is_open,
    prepare,
)
from jaxgp.qp.solvers.base import QPSolver
from jaxgp.qp.solvers.dual_active_set import DualActiveSet
from jaxgp.qp.solvers.interior_point import InteriorPoint
from jaxgp.qp.solvers.tableau import SPARE
from jaxgp.xla import control
from jaxgp.xla.batching import any_in_batch, chunked
from jaxgp.xla.kernels import together, without_hoisting
from jaxgp.xla.reductions import fold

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


class Packed(NamedTuple):
    """An `Outcome` as one vector, since each array that a loop carries costs kernels to compile."""

    numbers: jax.Array
    history: History | None

    @classmethod
    def of(cls, outcome: Outcome) -> "Packed":
        scalars = [outcome.status, outcome.residual, outcome.steps]
        scalars = [scalar.astype(outcome.residual.dtype)[None] for scalar in scalars]
        parts = together([*outcome.point, *outcome.certificate, *scalars])
        return cls(jnp.concatenate(parts), outcome.history)

    def unpack(self, qp: QP) -> Outcome:
        sizes = [len(part) for part in (*qp.origin(), *no_certificate(qp))]
        *parts, (status, residual, steps) = cut(self.numbers, *np.cumsum(sizes))
        status, steps = status.astype(jnp.int32), steps.astype(jnp.int32)
        point, certificate = Point(*parts[:4]), Certificate(*parts[4:])
        return Outcome(point, certificate, status, residual, steps, self.history)


def solve_checked(
    qp: QP, start: Point | None, settings: Settings, rescue: Settings | None
) -> Outcome:
    """Try the first solver on every problem, then look again at those left undecided."""
    first = chunked(_first_try, chunk_width(qp), lambda shared: (prepare(*shared), shared[1]))
    vectors = {name: getattr(qp, name) for name in VECTORS}
    packed = first((settings.solver, qp.matrices()), vectors, start, settings)
    outcome = packed.unpack(qp)
    if rescue and outcome.history:
        # Both solvers write these columns, and the second goes on where the first ended.
        extend = lambda column: column[jnp.minimum(jnp.arange(rescue.max_steps + 1), outcome.steps)]
        packed = packed._replace(history=jax.tree.map(extend, _common(outcome.history)))
    look_again = lambda packed: chunked(_look_again, 1)(qp, packed, settings.tol, rescue)
    undecided = any_in_batch(is_open(outcome.status))
    return control.only_if(undecided, look_again, control.vary_like(packed)).unpack(qp)


def _first_try(
    shared: tuple[Prepared, QP], vectors: PyTree, start: Point | None, settings: Settings
) -> Packed:
    prepared, qp = shared[0], shared[1].replace(**vectors)
    outcome = attempt(prepared, qp, start, settings)
    claim = select(is_open(outcome.status), outcome.certificate, no_certificate(qp))
    return Packed.of(outcome._replace(certificate=claim))


def _look_again(qp: QP, packed: Packed, tol: jax.Array, rescue: Settings | None) -> Packed:
    def decide(packed: Packed) -> Packed:
        outcome = check_certificate(qp, packed.unpack(qp), tol)
        if rescue:
            is_wanted = is_open(outcome.status) & (outcome.steps < rescue.max_steps)
            second = check_certificate(qp, _rescue(qp, outcome, rescue, is_wanted), tol)
            outcome = select(is_wanted, second, outcome)
        return Packed.of(outcome)

    return without_hoisting(control.only_if(is_open(packed.unpack(qp).status), decide, packed))


def _rescue(qp: QP, first: Outcome, settings: Settings, is_wanted: jax.Array) -> Outcome:
    spent = jnp.where(is_wanted, first.steps, settings.max_steps)
    second = attempt(prepare(settings.solver, qp), qp, None, settings, spent)
    if first.history and second.history:
        is_early = jnp.arange(settings.max_steps + 1) <= first.steps
        join = lambda early, late: jnp.where(is_early, early.T, late.T).T
        second = second._replace(history=jax.tree.map(join, first.history, _common(second.history)))
    # A certificate needs its own point; with none, the better point is kept.
    claims = fold([[jnp.abs(part) for part in second.certificate]])[0] > 0
    keep = (second.status != Status.SUCCESS) & ~claims & (first.residual < second.residual)
    point, residual = select(keep, (first.point, first.residual), (second.point, second.residual))
    return second._replace(point=point, residual=residual)


def _common(history: History) -> History:
    return History(
        {name: history.columns[name] for name in ("x", "value", "residual", "step_size")}
    )
