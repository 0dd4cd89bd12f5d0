import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxgp.core import arrays
from jaxgp.core.settings import own_settings
from jaxgp.linalg import dense as linalg
from jaxgp.xla import searches

factor = own_settings(
    jax.jit(jax.vmap(lambda M: (linalg.inverse_cholesky(M), linalg.is_definite(M))))
)
arg_largest = jax.jit(searches.arg_largest)
arg_near_largest = jax.jit(searches.arg_near_largest)


@pytest.mark.parametrize("size", [1, 7, linalg.LARGEST_IN_LOCKSTEP, linalg.LARGEST_IN_LOCKSTEP + 1])
@given(seed=st.integers(0, 2**32 - 1))
def test_the_inverse_factor_matches_numpy_in_any_units(size, seed):
    rng = np.random.default_rng(seed)
    root, units = rng.normal(size=(size, 2 * size + 2)), 10 ** rng.uniform(-8, 8, size)
    definite = root @ root.T
    indefinite = definite - 1.01 * np.linalg.eigvalsh(definite)[0] * np.eye(size)
    whiteners, verdicts = factor(np.array([definite, indefinite]) * np.outer(units, units))
    wanted = np.linalg.inv(np.linalg.cholesky(definite))
    np.testing.assert_allclose(np.asarray(whiteners[0]) * units, wanted, atol=1e-12)
    assert verdicts.tolist() == [True, False] and not np.isfinite(whiteners[1]).all()


@pytest.mark.parametrize("size", [1, 33, 97, 128, 129])
@given(seed=st.integers(0, 2**32 - 1))
def test_arg_largest_finds_the_first_maximum(size, seed):
    scores = np.random.default_rng(seed).integers(0, size, size).astype(float)
    assert jax.device_get(arg_largest(scores)) == (scores.argmax(), scores.max())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1, 33, 128, 129])
@given(seed=st.integers(0, 2**32 - 1))
def test_arg_near_largest_loses_only_the_last_bits(dtype, size, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, np.inf, *10 ** rng.uniform(-30, 30, size)], size).astype(dtype)
    index, found = arg_near_largest(sizes)
    np.testing.assert_allclose([sizes[index], found], sizes.max(), rtol=128 * np.finfo(dtype).eps)
    assert int(index) <= sizes.argmax()


@pytest.mark.parametrize("index", [np.int32(1), np.int32([2, 0])])
def test_with_entry_takes_a_shared_index_or_one_each(index):
    array, items = np.zeros((3, 4)), np.arange(1.0, 9).reshape(2, 4)
    found = jax.vmap(arrays.with_entry, (None, 0 if index.ndim else None, 0))(array, index, items)
    wanted = np.zeros((2, 3, 4))
    wanted[[0, 1], index] = items
    np.testing.assert_array_equal(found, wanted)
