"""Taking a program's rows back to the form in which a user would pass them to `solve_qp`.

Each step is a constant matrix that mixes rows, so its transpose recovers the duals.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxgp.cvxpy.parametric import CONSTANT, Parametric, selection
from jaxgp.cvxpy.program import Program
from jaxgp.sets.cones import SecondOrderCone


class Caps(NamedTuple):
    """Extra variables set to their limits: `mixture` clears `columns` by adding `rows`."""

    columns: np.ndarray
    rows: np.ndarray
    mixture: sp.sparray


def find_caps(program: Program) -> Caps:
    """Undo `f(x) <= t <= limit`, which CVXPY makes of `norm(x) <= limit` or `abs(x) <= limit`.

    If `t` has no cost, one inequality caps it, and every other row gains as it grows, then it may
    as well equal the cap. The same holds with the signs reversed.
    """
    A, (equalities, inequalities, _) = program.A, program.layout
    height, size = A.shape
    is_inequality = (np.arange(height) >= equalities) & (
        np.arange(height) < equalities + inequalities
    )
    is_extra = np.zeros(size, bool)
    for columns in program.extras:
        is_extra[columns] = True
    count = lambda chosen, where, length: np.bincount(where[chosen], minlength=length)
    per_column = lambda chosen: count(chosen, A.columns, size)

    gains = _gains(program)
    is_free = is_extra & (per_column(gains == 0) == 0)
    is_free[np.concatenate([program.q.rows, program.P.rows, program.P.columns])] = False
    may_cap = (is_inequality & (count(is_extra[A.columns], A.rows, height) == 1))[A.rows]
    # A long cap copied into many rows would fill the matrix.
    is_short = np.bincount(A.rows, minlength=height)[A.rows] <= 2
    may_cap &= is_short | (np.bincount(A.columns, minlength=size)[A.columns] <= 3)
    cap = np.full(size, -1)
    for sign in (1, -1):
        is_alone = is_free & (per_column(gains == sign) == 1)
        terms = np.flatnonzero(may_cap & (gains == sign) & is_alone[A.columns])
        cap[A.columns[terms]] = terms

    terms = np.flatnonzero(cap[A.columns] >= 0)
    caps = cap[A.columns[terms]]
    added = -A.weights[terms] / A.weights[caps], (A.rows[terms], A.rows[caps])
    mixture = sp.eye_array(height) + sp.csr_array(added, (height, height))
    return Caps(np.flatnonzero(cap >= 0), A.rows[cap[cap >= 0]], sp.csr_array(mixture))


def _gains(program: Program) -> np.ndarray:
    """For each term of `A`, the way in which its variable can move for ever without harm, or 0."""
    A, (equalities, inequalities, stacks) = program.A, program.layout
    slopes, heads = np.zeros(A.shape[0]), np.full(A.shape[0], -1)
    slopes[equalities : equalities + inequalities] = 1
    for stack in stacks:
        slopes[stack.rows] = stack.slopes
        if isinstance(stack.cone, SecondOrderCone):
            heads[stack.rows] = stack.rows[:, :1]
    rises, head = A.weights * slopes[A.rows], heads[A.rows]
    # A square below t is |(1 - t, 2x)| <= 1 + t: the column of t as a whole lies in the cone.
    terms = np.flatnonzero(head >= 0)
    group = np.unique(head[terms] * A.shape[1] + A.columns[terms], return_inverse=True)[1]
    total = lambda values: np.bincount(group, values[terms])[group]
    is_inside = total(rises) ** 2 >= total(A.weights**2 * (head != A.rows))
    rises[terms] = total(rises) * is_inside
    return np.sign(rises) * (A.sources == CONSTANT)


def find_bounds(A: Parametric, rows: np.ndarray, sign: int) -> sp.csr_array:
    """Pick, among these inequalities, a lower bound for each variable, or with `-1` an upper one.

    Row `j` of the result reads `sign · x[j] + limit >= 0` from them, or is empty.
    """
    is_single = np.isin(A.rows, rows) & (np.bincount(A.rows, minlength=A.shape[0])[A.rows] == 1)
    terms = np.flatnonzero(is_single & (A.sources == CONSTANT) & (sign * A.weights > 0))
    columns, first = np.unique(A.columns[terms], return_index=True)
    reader = selection(A.rows[terms[first]], A.shape[0], sign / A.weights[terms[first]])
    return sp.csr_array(selection(columns, A.shape[1]).T @ reader)
