"""The sparse KKT systems whose rows are `[TG 0]`, for a `T` whose values change at each step.

`T` is sparse but for terms of rank one. Each of those gets a variable and an equality of its own:

    [ S   w ] [ G  0 ]
    [ r' -1 ] [ 0  1 ]     stands for (S + wr')G.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.module import static
from jaxgp.linalg.kkt import sparse as sparse_kkt
from jaxgp.linalg.kkt.base import KKT, Factored, Turn, Unknowns
from jaxgp.linalg.kkt.sparse import SparseKKT
from jaxgp.linalg.matrices import Matrix
from jaxgp.linalg.sparse.matrix import CACHED_PATTERNS, Layout, SparseMatrix, arranged, lay_out
from jaxgp.linalg.sparse.segments import NOWHERE, ranks, take
from jaxgp.linalg.stacked import Stacked, blocks_of
from jaxgp.linalg.structured import Pattern, Shape, Sparse
from jaxgp.xla.constants import on_device, opaque

# The bytes that one product of two entries takes in the tables, and while they are built.
_BYTES_PER_PRODUCT = 64


class TurnedKKT(KKT):
    """`SparseKKT`, planned for the pattern of the product.

    Attributes:
        factors: For each term of the product, its entry of `T` and its place in `G.row_values`.
        extra: The number of terms of rank one.
        values: The entries of the left matrix, once they are known.
    """

    inner: SparseKKT
    layout: Layout
    factors: tuple[Any, Any]
    extra: int = static()
    values: jax.Array | None = None

    def turned(self, C: Matrix, turn: Turn) -> tuple[KKT, Matrix, jax.Array]:
        return self.replace(values=turn.entries()), C, jnp.full(C.shape[0], jnp.inf, C.dtype)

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
        assert self.values is not None
        (*above, G), extra, width = blocks_of(C), self.extra, len(primal) + self.extra
        entries = jnp.append(G.row_values, jnp.ones(1, G.dtype))
        products = take(self.values, self.factors[0]) * take(entries, self.factors[1])
        blocks = [_widened(A, A.shape[0], width) for A in above]
        blocks.append(arranged(self.layout, products, (G.shape[0] + extra, width)))
        # The diagonals must be positive, and the Krylov method removes what these add.
        least = float(jnp.finfo(G.dtype).eps)
        primal, dual = (jnp.pad(v, (0, extra), constant_values=least) for v in (primal, dual))
        P = None if P is None else _widened(P, width, width)
        factored = self.inner.factor(
            P, Stacked(tuple(blocks)), primal, dual, balance=balance, equalities=equalities
        )
        return _Narrowed(factored, extra)

    def is_definite(self, P: Matrix, shift: jax.Array) -> jax.Array:
        return self.inner.is_definite(P, shift)


class _Narrowed(NamedTuple):
    factored: Factored
    extra: int

    def solve(self, top: jax.Array, bottom: jax.Array) -> Unknowns:
        x, z = self.factored.solve(*(jnp.pad(side, (0, self.extra)) for side in (top, bottom)))
        return x[: len(top)], z[: len(bottom)]


def _widened(matrix: SparseMatrix, rows: int, columns: int) -> SparseMatrix:
    return matrix.replace(shape=(rows, columns))


def analyzed(P: Sparse, G: Sparse, A: Sparse, left: Pattern) -> TurnedKKT | None:
    """The solver for these patterns, or None if it would be too large."""
    patterns = tuple((matrix.pattern, matrix.shape) for matrix in (P, A, G))
    return opaque(_analyze(patterns, left, sparse_kkt.MAX_FACTOR_BYTES))


@functools.lru_cache(CACHED_PATTERNS)
def _analyze(
    patterns: tuple[tuple[Pattern, Shape], ...], left: Pattern, most_bytes: int
) -> TurnedKKT | None:
    pattern, (height, width) = patterns[2]
    laid, extra = lay_out("G", pattern, (height, width), False).by_row, left.rows.max() + 1 - height
    # The entries of the right matrix, row after row. Its ones follow the values of G.
    (places,), new = np.nonzero(laid.entries.ravel() != NOWHERE), np.arange(extra)
    rows = np.append(np.broadcast_to(laid.rows, laid.columns.shape).ravel()[places], height + new)
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=height + extra)
    columns = np.append(laid.columns.ravel()[places], width + new)[order]
    places = np.append(places, np.full(extra, laid.entries.size))[order]

    met = counts[left.columns]
    if met.sum() * _BYTES_PER_PRODUCT > most_bytes:
        return None
    first = np.repeat(np.arange(len(met)), met)
    second = (np.cumsum(counts) - counts)[left.columns[first]] + ranks(met)
    product = Pattern(left.rows[first], columns[second]), (int(height + extra), int(width + extra))
    inner = sparse_kkt.analyze((*patterns[:2], product), most_bytes)
    if inner is None:
        return None
    layout = lay_out("G", *product, False)
    room = 0, layout.places.shape[1] - len(first)
    fill = lambda indices: np.pad(indices.astype(np.int32), room, constant_values=NOWHERE)
    factors = fill(first), fill(places[second])
    return TurnedKKT(inner, on_device(layout), on_device(factors), int(extra))
