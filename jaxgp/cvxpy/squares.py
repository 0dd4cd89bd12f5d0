"""Substituting the variables that CVXPY adds for the arguments of squares.

It writes `sum_squares(Mx + m)` as `t'Wt/2` with the equalities `t = Mx + m`. Put back, each such
term adds `M'WM` to `P` and `M'Wm` to `q`, which is the QP that one would write by hand.
"""

import collections
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxgp.cvxpy.parametric import CONSTANT, DENSE_SHARE, Inputs, Parametric, selection, times
from jaxgp.cvxpy.program import Program

# In a large problem, a square may add this many times the entries that its equalities hold.
MOST_FILL = 4


class Expansion(NamedTuple):
    """A square as a quadratic in `x`. Entries of `P` that share a place add up."""

    places: np.ndarray
    P: Any
    q: Any
    offset: Any


class Square(NamedTuple):
    """`t'Wt/2 + c't` at `t = Mx + m`."""

    M: Parametric
    m: Parametric
    W: Parametric
    c: Parametric
    is_dense: bool

    def expand(self, inputs: Inputs) -> Expansion:
        """Multiply it out. If a number is not finite, `q` is NaN and no derivative is."""
        flags = []

        def finite(array: Any) -> Any:
            if isinstance(array, np.ndarray):
                return array
            flags.append(jnp.isfinite(array).all())
            return jnp.where(jnp.isfinite(array), array, 0)

        # A weight on the whole square multiplies last, so that a batch can share the rest.
        factor, W = self.W.factored()
        scale = 1 if factor is None else finite(inputs.vectors[factor[0]][factor[1]])
        m, c = finite(self.m.values(inputs)), finite(self.c.values(inputs))
        multiply = _dense_products if self.is_dense else _sparse_products
        places, P, Wm, pull_back = multiply(self.M, W, m, lambda *of: finite(_read(inputs, *of)))
        q = pull_back(scale * Wm + c)
        for flag in flags:
            q = jnp.where(flag, q, jnp.nan)
        return Expansion(places, scale * P, q, (m * (scale * Wm / 2 + c)).sum())


def _read(inputs: Inputs, matrix: Parametric, places: np.ndarray | None = None) -> Any:
    return matrix.values(inputs, places)


def _dense_products(M: Parametric, W: Parametric, m: Any, read: Any) -> tuple[Any, ...]:
    (height, size), used = M.shape, np.unique(M.columns)
    matrix = read(M.part(columns=used)).reshape(height, len(used))
    if (W.rows == W.columns).all():
        diagonal = read(W, np.arange(height) * (height + 1))
        WM, Wm = diagonal[:, None] * matrix, diagonal * m
    else:
        weights = read(W).reshape(W.shape)
        WM, Wm = weights @ matrix, weights @ m
    pull_back = lambda v: times(selection(used, size).T, v @ matrix)
    return (used[:, None] * size + used).ravel(), (matrix.T @ WM).ravel(), Wm, pull_back


def _sparse_products(M: Parametric, W: Parametric, m: Any, read: Any) -> tuple[Any, ...]:
    height, size = M.shape
    (rows, columns), (left, right) = np.divmod(M.places(), size), np.divmod(W.places(), height)
    entries, weights = read(M, M.places()), read(W, W.places())
    # Each entry of W meets every pair of entries of M in the two rows that it names.
    in_row = selection(rows, height).T.tocsr()
    middle, first = in_row[left].nonzero()
    pair, second = in_row[right[middle]].nonzero()
    middle, first = middle[pair], first[pair]
    P = _pick(entries, first) * _pick(weights, middle) * _pick(entries, second)
    Wm = times(selection(left, height).T, weights * _pick(m, right))
    pull_back = lambda v: times(selection(columns, size).T, entries * _pick(v, rows))
    return columns[first] * size + columns[second], P, Wm, pull_back


def _pick(vector: Any, indices: np.ndarray) -> Any:
    return times(selection(indices, len(vector)), vector)


class Definition(NamedTuple):
    """Variables, each with the one row that holds it and its coefficient there."""

    columns: np.ndarray
    rows: np.ndarray
    coefficients: np.ndarray


def find_definitions(program: Program) -> list[Definition]:
    """The extra variables that stand only in the objective and in equalities of their own."""
    A, P = program.A, program.P
    defines = (A.rows < program.layout.equalities) & (A.sources == CONSTANT)
    defines &= np.bincount(A.columns, minlength=A.shape[1])[A.columns] == 1
    term = np.full(A.shape[1], -1)
    term[A.columns[defines]] = np.flatnonzero(defines)
    owner = np.full(A.shape[1], -1)
    for k, columns in enumerate(program.extras):
        owner[columns] = k
    crosses = owner[P.rows] != owner[P.columns]
    term[P.rows[crosses]] = term[P.columns[crosses]] = -1

    found, taken = [], np.zeros(A.shape[0], bool)
    for columns in program.extras:
        terms = term[columns]
        if (terms >= 0).all():
            rows = A.rows[terms]
            if not taken[rows].any() and len(np.unique(rows)) == len(rows):
                taken[rows] = True
                found.append(Definition(columns, rows, A.weights[terms]))
    return found


def choose(
    program: Program, definitions: list[Definition], is_small: bool
) -> list[tuple[Definition, bool]]:
    """Those worth substituting, joined where alike, each with whether its `M` is dense."""
    groups = collections.defaultdict(list)
    for definition in definitions:
        others = np.delete(np.arange(program.A.shape[1]), definition.columns)
        M = program.A.part(definition.rows, others)
        W = program.P.part(definition.columns, definition.columns)
        lengths = np.bincount(M.places() // M.shape[1], minlength=M.shape[0])
        left, right = np.divmod(W.places(), W.shape[1])
        products, width = (lengths[left] * lengths[right]).sum(), len(np.unique(M.columns))
        # A factor model's few long rows would fill all of P.
        if is_small or min(products, width**2) <= MOST_FILL * (lengths.sum() + len(left)):
            is_dense = bool(products > max(DENSE_SHARE * len(lengths) * width**2, len(left)))
            # Dense blocks on other columns would make a sparse matrix together.
            span = np.unique(M.columns).tobytes() if is_dense and not is_small else None
            reads = (tuple(np.unique(matrix.sources)) for matrix in (M, W))
            groups[is_dense, span, *reads].append(definition)
    join = lambda group: Definition(*map(np.concatenate, zip(*group, strict=True)))
    return [(join(group), bool(key[0])) for key, group in groups.items()]


def square_of(program: Program, definition: Definition, is_dense: bool, kept: np.ndarray) -> Square:
    """The objective's terms in the defined variables, as a function of the `kept` ones."""
    columns, rows, coefficients = definition
    solved: sp.sparray = selection(rows, program.A.shape[0], -1 / coefficients)
    M, m = program.A.combine(solved).part(columns=kept), program.b.combine(solved)
    return Square(M, m, program.P.part(columns, columns), program.q.part(columns), is_dense)
