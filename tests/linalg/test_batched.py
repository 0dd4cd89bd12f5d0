"""The decompositions that an accelerator takes, judged by NumPy's."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxgp.core.settings import own_settings
from jaxgp.linalg.batched import householder_qr, jacobi_svd
from jaxgp.linalg.pseudoinverse import pseudoinverse
from tests.full_width import accelerator_paths

svd, qr = (own_settings(jax.jit(decompose)) for decompose in (jacobi_svd, householder_qr))
seeds = st.integers(0, 2**32 - 1)


def of_rank(rng, shape, rank):
    return rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (64, 5), (40, 40)])
@given(seed=seeds)
def test_the_svd_of_any_rank_in_any_units(dtype, shape, seed):
    rng, rounding = np.random.default_rng(seed), 32 * np.finfo(dtype).eps
    matrix = of_rank(rng, shape, rng.integers(shape[1] + 1)) * 10 ** rng.uniform(-3, 3, shape[1])
    matrix = (matrix * 10 ** rng.uniform(-25, 25)).astype(dtype).astype(float)
    left, values, right = (np.asarray(part, float) for part in svd(matrix.astype(dtype)))
    wanted = np.linalg.svdvals(matrix)
    assert_allclose(values, wanted, atol=rounding * wanted[0], rtol=0)
    assert_allclose(left * values @ right, matrix, atol=rounding * wanted[0], rtol=0)
    for basis in right, left.T[values > rounding * wanted[0]]:
        assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=rounding)


@given(seed=seeds)
def test_the_qr_of_any_rank(seed):
    rng = np.random.default_rng(seed)
    matrix = of_rank(rng, (30, 6), rng.integers(7))
    basis, triangle = map(np.asarray, qr(matrix))
    assert_allclose(basis @ np.triu(triangle), matrix, atol=1e-13)
    assert_allclose(basis.T @ basis, np.eye(6), atol=1e-14)


@pytest.mark.parametrize("shape", [(50, 7), (7, 50)])
def test_the_pseudoinverse_finds_the_rank_of_each_matrix_in_a_batch(shape):
    rng = np.random.default_rng(0)
    matrices = np.array([of_rank(rng, shape, rank) for rank in range(8)])
    wanted = np.linalg.pinv(matrices, rtol=1e-10)
    matrices[0, 0, 0] = np.inf
    with accelerator_paths():
        assert "svd[" not in str(jax.make_jaxpr(jax.vmap(pseudoinverse))(matrices))
        assert_allclose(jax.jit(jax.vmap(pseudoinverse))(matrices), wanted, atol=1e-11)
