"""The dense, sparse and Riccati forms of `KKT` solve the same systems, as NumPy does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

from jaxgp import Sparse
from jaxgp.core.settings import own_settings
from jaxgp.linalg.kkt import sparse
from jaxgp.linalg.kkt.dense import DenseKKT
from jaxgp.linalg.kkt.riccati import Blocks, RiccatiKKT, StageRows
from jaxgp.linalg.sparse.matrix import sparse_matrix

STAGES, STATES, SIZE, GENERAL = 4, 2, 3, 1
ROWS = STATES + GENERAL + 2 * SIZE
SHIFTS = np.r_[0, 3.0 ** np.arange(-3, 6)]


def system(seed):
    """An indefinite problem by stages, and its matrices written out."""
    rng = np.random.default_rng(seed)
    P, F, G = (rng.normal(size=(STAGES, rows, SIZE)) for rows in (SIZE, STATES, GENERAL))
    P, F[-1] = P + P.swapaxes(1, 2), 0
    C = StageRows(Blocks(F), Blocks(G))
    written = jax.jacfwd(C.times)(np.zeros((STAGES, SIZE))).reshape(STAGES * ROWS, -1)
    dual = rng.uniform(0.1, 10, (STAGES, ROWS))
    # A Riccati recursion takes the first state as given.
    dual[0, :STATES] = 1e-12
    sides = rng.normal(size=(STAGES, SIZE)), rng.normal(size=(STAGES, ROWS))
    return (Blocks(P), C), (scipy.linalg.block_diag(*P), np.array(written)), dual, sides


def as_sparse(P, C):
    P, C = (Sparse(M.data, M.row, M.col, M.shape) for M in map(scipy.sparse.coo_array, (P, C)))
    kkt = sparse.analyzed(P, Sparse(np.zeros(0), [], [], (0, C.shape[1])), C)
    return kkt, sparse_matrix("P", P, symmetric=True), sparse_matrix("A", C)


@pytest.mark.parametrize("form", ["dense", "sparse", "riccati"])
@own_settings
def test_each_form_finds_the_first_shift_that_gives_a_minimum(form):
    for seed in range(3):
        staged, (P, C), dual, sides = system(seed)
        least = np.linalg.eigvalsh(P + C.T / dual.ravel() @ C)[0]
        wanted = SHIFTS[np.argmax(-least < SHIFTS)]
        matrix = np.block([[P + wanted * np.eye(len(P)), C.T], [C, -np.diag(dual.ravel())]])
        solution = np.linalg.solve(matrix, np.append(*sides))

        if form == "riccati":
            kkt, *matrices = RiccatiKKT(jnp.ones(SIZE), jnp.ones(ROWS)), *staged
        else:
            kkt, *matrices = (DenseKKT(), P, C) if form == "dense" else as_sparse(P, C)
            dual, sides = dual.ravel(), [side.ravel() for side in sides]
        diagonals = jnp.zeros_like(sides[0]), jnp.array(dual)
        factored, shift = kkt.factor_shifted(*matrices, diagonals, jnp.array(SHIFTS), True)
        assert shift == wanted > 0
        assert_allclose(np.append(*factored.solve(*map(jnp.array, sides))), solution, atol=1e-6)
