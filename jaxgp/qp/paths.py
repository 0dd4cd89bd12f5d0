"""Which form the matrices of a QP take: dense, sparse with a factorization, or products alone.

| Matrices | Path |
|---|---|
| All dense, or small, or hardly sparse | Dense |
| Known patterns, whose factor fits the memory limit | `InteriorPoint` on a sparse `LDL'` |
| An `Operator`, a traced pattern, or a larger factor | `PrimalDual`, and MINRES for derivatives |
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.settings import own_settings
from jaxgp.core.size import MAX_ENTRIES, MAX_ORDER, require_dense_size
from jaxgp.linalg.kkt import sparse as sparse_kkt
from jaxgp.linalg.kkt import turned as turned_kkt
from jaxgp.linalg.kkt.base import KKT
from jaxgp.linalg.kkt.iterative import IterativeKKT
from jaxgp.linalg.matrices import Matrix
from jaxgp.linalg.operator import operator_matrix
from jaxgp.linalg.sparse.matrix import sparse_matrix
from jaxgp.linalg.structured import Operator, Sparse, is_structured
from jaxgp.qp.problem import QP
from jaxgp.qp.solvers.base import QPSolver
from jaxgp.qp.solvers.first_order.primal_dual import PrimalDual
from jaxgp.qp.solvers.interior_point.solver import InteriorPoint
from jaxgp.qp.strategy import LARGEST_FOR_PIVOTING

# With few variables, dense rows are the faster up to this many entries.
_SMALL_ENTRIES = 2**19
# Past this share of nonzero entries, a sparse factor is dense anyway.
_DENSE_SHARE = 0.1


@own_settings
def of_one_kind(qp: QP, solver: QPSolver | None, slacks: int = 0) -> tuple[QP, QPSolver | None]:
    """Make the matrices all arrays, or all `Sparse` and `Operator`. Also return the solver.

    `slacks` counts the variables that are still to be added.
    """
    given = {name: getattr(qp, name) for name in "PGA"}
    if not any(map(is_structured, given.values())):
        return qp, solver
    operators = [name for name, matrix in given.items() if isinstance(matrix, Operator)]
    if operators and not isinstance(solver, PrimalDual | None):
        raise ValueError(
            f"solver={type(solver).__name__}() needs the entries of {operators[0]}, which is an "
            "Operator. Use PrimalDual(), or pass the matrix as an array or a Sparse."
        )
    solver = PrimalDual() if operators else solver
    variables, rows = len(qp.q) + slacks, len(qp.h) + len(qp.b)
    if not qp.within.are_cones and solver is None:
        solver = PrimalDual()
    fill = qp.within.dense_turn_entries if qp.within.are_cones else 0
    if _suits_dense(list(given.values()), solver, variables, rows, fill):
        require_dense_size(f"The problem, for {type(solver).__name__},", variables, rows)
        P, G, A = (as_dense(matrix, qp.q.dtype) for matrix in given.values())
        return qp.replace(P=symmetric_part(P), G=G, A=A), solver
    convert = Operator.of if operators else Sparse.of
    return qp.replace(**{k: convert(v) for k, v in given.items() if not is_structured(v)}), solver


@own_settings
def laid_out(qp: QP, solver: QPSolver | None) -> QP:
    """Put `Sparse` and `Operator` into the forms that solvers read, and analyze the pattern."""
    if not is_structured(qp.P):
        return qp
    is_known = all(isinstance(matrix, Sparse) and matrix.pattern for matrix in (qp.P, qp.G, qp.A))
    direct = _analyzed(qp) if is_known else None
    if direct is None and isinstance(solver, InteriorPoint) and qp.within.are_cones:
        raise ValueError(
            "solver=InteriorPoint() cannot factor this problem: a pattern is traced, or the factor "
            f"would take more than {sparse_kkt.MAX_FACTOR_BYTES / 2**30:g} GiB. Use PrimalDual(), "
            "or give Sparse its rows and columns as NumPy arrays."
        )
    matrices = {name: as_matrix(name, getattr(qp, name), qp.q.dtype) for name in "PGA"}
    return qp.replace(**matrices, kkt=direct or IterativeKKT())


def _analyzed(qp: QP) -> KKT | None:
    sets = qp.within
    if not sets:
        return sparse_kkt.analyzed(qp.P, qp.G, qp.A)
    if not sets.are_cones or sets.dense_turn_entries > MAX_ENTRIES // 8:
        return None
    return turned_kkt.analyzed(qp.P, qp.G, qp.A, sets.turn_pattern(len(qp.b)))


def as_matrix(name: str, given: Any, dtype: np.dtype) -> Matrix:
    """`G`, `A` or the symmetric part of `P`, in the form that solvers read."""
    if isinstance(given, Sparse):
        return sparse_matrix(name, given, symmetric=name == "P")
    if isinstance(given, Operator):
        return operator_matrix(given, dtype, symmetric=name == "P")
    return given


def as_dense(given: Any, dtype: np.dtype) -> jax.Array:
    """An array, a `Sparse` or an `Operator` as an array."""
    if isinstance(given, Operator):
        return jax.vmap(given.matvec, out_axes=1)(jnp.eye(given.shape[1], dtype=dtype))
    return given.todense() if isinstance(given, Sparse) else given


def is_small(variables: int, rows: int) -> bool:
    """Whether dense matrices are the faster, however sparse they are."""
    return variables <= LARGEST_FOR_PIVOTING and variables * rows <= _SMALL_ENTRIES


@jax.jit
def symmetric_part(P: jax.Array) -> jax.Array:
    """That of a dense matrix, which is all that a quadratic form sees."""
    return P / 2 + P.T / 2


def _suits_dense(
    given: list[Any], solver: QPSolver | None, variables: int, rows: int, fill: int
) -> bool:
    if is_small(variables, rows) or (solver is not None and solver.dense_only):
        return True
    if isinstance(solver, PrimalDual) or variables + rows > MAX_ORDER:
        return False
    if solver is not None and any(isinstance(m, Sparse) and not m.pattern for m in given):
        return True
    return sum(map(_entries, given)) + fill > _DENSE_SHARE * variables * (variables + rows)


def _entries(matrix: Any) -> int:
    if isinstance(matrix, Sparse):
        return len(matrix.values)
    is_traced = isinstance(matrix, jax.core.Tracer)
    return matrix.size if is_traced else int(np.count_nonzero(np.asarray(matrix)))
