"""The KKT systems of sparse matrices whose patterns are known."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon, quotient
from jaxgp.core.module import static
from jaxgp.linalg import matrices
from jaxgp.linalg.kkt.base import KKT, Factored, Unknowns
from jaxgp.linalg.kkt.systems import Face, System
from jaxgp.linalg.krylov import lanczos
from jaxgp.linalg.krylov.gcr import FLOOR_POWER, gcr, solve_or_damp
from jaxgp.linalg.matrices import Matrix
from jaxgp.linalg.sparse import ldl
from jaxgp.linalg.sparse.inverse import inverse_diagonal
from jaxgp.linalg.sparse.matrix import CACHED_PATTERNS, lay_out
from jaxgp.linalg.sparse.plan import Plan, make_plan
from jaxgp.linalg.sparse.segments import NOWHERE
from jaxgp.linalg.stacked import blocks_of
from jaxgp.linalg.structured import Pattern, Shape, Sparse
from jaxgp.xla import control
from jaxgp.xla.batching import chunked
from jaxgp.xla.constants import on_device, opaque

# The limit on a plan and its factor together, in bytes.
MAX_FACTOR_BYTES = 2**31
# The factors on a node's cost as a leaf. A row that goes before its variables buries their
# curvature under the inverse of its own pivot, which for an equality is next to nothing.
_VARIABLE, _INEQUALITY, _EQUALITY = 1.0, 2.0, np.inf
# Pivots this many times their floors leave an error below that which a Newton step allows.
_CLEAR = 100
# The accuracy of a Newton step, which is refined, as a power of epsilon.
_STEP_POWER = 0.3


class SparseKKT(KKT):
    """`LDL'` in a fixed order, with a floor under each pivot, corrected by a Krylov method."""

    plan: Plan
    has_diagonal_P: bool = static()
    is_convex: bool = static(default=True)

    def factor(
        self,
        P: Matrix | None,
        C: Matrix,
        primal: jax.Array,
        dual: jax.Array,
        *,
        balance: jax.Array,
        equalities: int,
    ) -> Factored:
        return _factor(self.plan, System.of(P, C, primal, dual, balance), balance)

    def factor_shifted(
        self, P: Matrix, C: Matrix, diagonals: Unknowns, shifts: jax.Array, wanted: jax.Array
    ) -> tuple[Factored, jax.Array]:
        (primal, dual), one = diagonals, jnp.ones((), shifts.dtype)
        system = lambda turn: System.of(P, C, primal + shifts[turn], dual, one)
        Attempt = tuple[ldl.Factor, jax.Array, jax.Array]

        def attempt(last: Attempt) -> Attempt:
            factor = _factor(self.plan, system(last[2] + 1), one, any_sign=True).factor
            # By Sylvester's law of inertia, a minimum has as many negative pivots as rows.
            negatives = (factor.leaf_pivots < 0).sum() + (factor.pivots < 0).sum()
            return factor, (negatives != C.shape[0]) | ~(factor.margin > 0), last[2] + 1

        before: Any = None, wanted, jnp.int32(-1)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, before)[0])
        goes_on = lambda last: last[1] & (last[2] + 1 < len(shifts))
        factor, _, turn = control.while_loop(goes_on, attempt, (blank, *before[1:]))
        return _Factored(self.plan, system(turn), factor), shifts[jnp.maximum(turn, 0)]

    def solve_on_face(
        self, P: Matrix, C: Matrix, active: jax.Array, top: jax.Array, bottom: jax.Array
    ) -> Unknowns:
        return chunked(_solve_face, 1, _factor_face)((self, P, C, active), top, bottom)

    def inverse_diagonal(self, C: Matrix, primal: jax.Array, dual: jax.Array) -> jax.Array:
        """That of `(diag(primal) + C'·diag(dual)⁻¹·C)⁻¹`, with no floors under the pivots."""
        diagonal, entries = jnp.append(primal, -dual), C.row_values.ravel()
        entries = jnp.pad(entries, (len(self.plan.links) - len(entries), 0))
        factor = ldl.factor(self.plan, entries, diagonal, diagonal / 2)
        return inverse_diagonal(self.plan, factor)[: len(primal)]

    def is_definite(self, P: Matrix, shift: jax.Array) -> jax.Array:
        diagonal = matrices.diagonal(P) + shift
        if self.has_diagonal_P:
            return jnp.all(diagonal > 0)
        # The rows take part in the plan, but with no entries they change nothing.
        diagonal = jnp.pad(diagonal, (0, len(self.plan.slots) - len(shift)), constant_values=1)
        entries = jnp.pad(P.row_values.ravel(), (0, len(self.plan.links) - P.row_values.size))
        floors = jnp.full_like(diagonal, jnp.finfo(shift.dtype).tiny)
        return ldl.factor(self.plan, entries, diagonal, floors).margin > 0


def analyzed(P: Sparse, G: Sparse, A: Sparse, rows_first: bool = False) -> SparseKKT | None:
    """The solver for the patterns of these matrices, or None if its factor would be too large.

    `rows_first` suits rows of `G` whose pivots are never small, as in least squares.
    """
    patterns = tuple((matrix.pattern, matrix.shape) for matrix in (P, A, G))
    return opaque(analyze(patterns, MAX_FACTOR_BYTES, rows_first))


@functools.lru_cache(CACHED_PATTERNS)
def analyze(
    patterns: tuple[tuple[Pattern, Shape], ...], most_bytes: int, rows_first: bool = False
) -> SparseKKT | None:
    """The entries are listed as they lie in the `row_values` of `P`, `A` and `G`.

    `G` may have more columns than the others, which are then zero in those.
    """
    counts, ends = [], []
    for name, (pattern, shape) in zip("PAG", patterns, strict=True):
        counts.append(patterns[2][1][1] if name == "P" else shape[0])
        if shape[0]:
            layout = lay_out(name, pattern, shape, name == "P").by_row
            rows = layout.rows.astype(np.int64) + sum(counts[:-1])
            is_wanted = (layout.entries != NOWHERE) & (rows > layout.columns)
            ends.append([np.where(is_wanted, end, 0).ravel() for end in (rows, layout.columns)])
    reluctance = np.repeat([np.inf if rows_first else _VARIABLE, _EQUALITY, _INEQUALITY], counts)
    rows, columns = np.hstack(ends)
    plan = make_plan(rows, columns, reluctance, most_bytes)
    return plan and SparseKKT(on_device(plan), has_diagonal_P=not ends[0][0].any())


class _Factored(NamedTuple):
    plan: Plan
    system: System
    factor: ldl.Factor

    def substitute(self, right: jax.Array) -> jax.Array:
        """Solve the scaled system, but for what the floors have changed in it."""
        unscaled = lambda vector: quotient(vector, self.system.scale)
        return unscaled(ldl.solve(self.plan, self.factor, unscaled(right)))

    def solve(self, top: jax.Array, bottom: jax.Array) -> Unknowns:
        def method(right: jax.Array) -> jax.Array:
            tolerance = epsilon(right) ** _STEP_POWER
            # With all pivots well clear of their floors, a substitution is taken as exact.
            is_exact = self.factor.margin > _CLEAR
            # A batch takes both branches, and a right side of zero leaves this one no work.
            wanted = jnp.where(is_exact, 0, right)
            corrected = lambda: gcr(self.system.times, self.substitute, wanted, tolerance)[0]
            return control.cond(is_exact, lambda: self.substitute(right), corrected)

        return self.system.solve(method, top, bottom)


def _factor(plan: Plan, system: System, balance: jax.Array, any_sign: bool = False) -> _Factored:
    P, C, diagonal, _ = system
    blocks = blocks_of(C) if P is None else (P, *blocks_of(C))
    parts = [block.row_values.ravel() for block in blocks if block.shape[0]]
    entries = jnp.concatenate([diagonal[:0], *parts])
    # The plan has room for P first, also where that is zero.
    entries = jnp.pad(entries, (len(plan.links) - len(entries), 0))
    if P is not None:
        diagonal += jnp.pad(matrices.diagonal(P), (0, C.shape[0]))
    is_primal = jnp.arange(len(diagonal)) < C.shape[1]
    floors = epsilon(diagonal) ** FLOOR_POWER * jnp.where(is_primal, balance, -1 / balance)
    return _Factored(plan, system, ldl.factor(plan, entries, diagonal, floors, any_sign))


def _factor_face(problem: tuple[SparseKKT, Matrix, Matrix, jax.Array]) -> tuple[Face, _Factored]:
    kkt, P, C, active = problem
    face = Face.of(P, C, active)
    return face, _factor(kkt.plan, face.system, jnp.ones_like(face.weight), not kkt.is_convex)


def _solve_face(prepared: tuple[Face, _Factored], top: jax.Array, bottom: jax.Array) -> Unknowns:
    face, factored = prepared
    probe = jnp.pad(lanczos.pattern(top, 0), (0, len(face.rows))) * face.system.scale
    method = functools.partial(solve_or_damp, face.system.times, factored.substitute, probe=probe)
    return face.solve(method, top, bottom)
