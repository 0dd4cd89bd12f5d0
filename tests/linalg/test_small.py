import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxgp.core.settings import own_settings
from jaxgp.linalg import lapack, small
from jaxgp.linalg.batched import jacobi_eigh

pytestmark = pytest.mark.parametrize("size", [1, 5, 24])
seeds = given(seed=st.integers(0, 2**32 - 1))


@jax.jit
@own_settings
def by_cholesky(matrix, right):
    factor = small.cholesky(matrix)
    return factor, small.invert_lower(factor), small.cholesky_solve(factor, right)


@jax.jit
@own_settings
def by_lu(matrix, right):
    """Either form must read the factors of the other."""
    return [a.lu_solve(b.lu(matrix), right) for a, b in ((small, lapack), (lapack, small))]


qr, eigh = (own_settings(jax.jit(function)) for function in (small.qr, jacobi_eigh))


@seeds
def test_cholesky_matches_numpy_and_is_nan_unless_definite(size, seed):
    root, right = np.random.default_rng(seed).normal(size=(2, size, 2 * size + 2))
    matrix, wanted = root @ root.T, np.linalg.cholesky(root @ root.T)
    expected = wanted, np.linalg.inv(wanted), np.linalg.solve(matrix, right)
    for found, true in zip(by_cholesky(matrix, right), expected, strict=True):
        np.testing.assert_allclose(found, true, atol=1e-10 * abs(true).max())
    indefinite = matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(size)
    assert np.isnan(by_cholesky(indefinite, right)[0]).all()


@seeds
def test_lu_pivots_past_zeros_on_the_diagonal(size, seed):
    rng = np.random.default_rng(seed)
    matrix, x = (
        rng.normal(size=(size, size)) * (1 - np.eye(size) * (size > 1)),
        rng.normal(size=size),
    )
    for found in by_lu(matrix, matrix @ x):
        np.testing.assert_allclose(found, x, atol=1e-13 * np.linalg.cond(matrix))


@seeds
def test_qr_takes_columns_in_any_units_and_a_zero_one(size, seed):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-200, 200, size)
    plain = rng.normal(size=(2 * size, size)) * (np.arange(size) != 2)
    basis, triangle = map(np.asarray, qr(plain * units))
    np.testing.assert_allclose(basis.T @ basis, np.eye(size), atol=1e-13)
    np.testing.assert_allclose(basis @ (triangle / units), plain, atol=1e-13)
    assert not np.tril(triangle, -1).any()


@seeds
def test_rotations_find_eigenvalues_of_either_sign(size, seed):
    half = np.random.default_rng(seed).normal(size=(size, size))
    values, vectors = map(np.asarray, eigh(half + half.T))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(half + half.T), atol=1e-11)
    np.testing.assert_allclose(vectors * values[None] @ vectors.T, half + half.T, atol=1e-11)
