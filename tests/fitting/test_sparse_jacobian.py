"""Fits whose Jacobian is found to be sparse, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxgp
from benchmarks import workloads
from jaxgp.core.settings import own_settings
from jaxgp.linalg.kkt.sparse import analyzed
from jaxgp.linalg.sparse.matrix import sparse_matrix


@pytest.mark.parametrize("rows_first", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_diagonal_of_the_inverse_is_that_of_numpy(rows_first):
    J = scipy.sparse.random_array((90, 120), density=0.04, rng=np.random.default_rng(0))
    rows, none = jaxgp.Sparse(J.data, *J.coords, J.shape), (np.zeros(0), [], [])
    kkt = analyzed(jaxgp.Sparse(*none, (120, 120)), rows, jaxgp.Sparse(*none, (0, 120)), rows_first)
    invert = jax.jit(
        own_settings(lambda kkt, J: kkt.inverse_diagonal(J, jnp.full(120, 0.1), jnp.ones(90)))
    )
    wanted = np.linalg.inv((J.T @ J).toarray() + 0.1 * np.eye(120)).diagonal()
    np.testing.assert_allclose(invert(kkt, sparse_matrix("G", rows)), wanted, rtol=1e-10)


@pytest.mark.slow
def test_a_long_chain_has_the_errors_of_its_dense_jacobian():
    """Each level is seen alone and against its neighbor. One is held, and one is never seen."""
    size, rng = 2100, np.random.default_rng(0)
    seen, gaps = 2 + 0.1 * rng.normal(size=size), 0.1 * rng.normal(size=size - 1)
    residuals = lambda x, xp: xp.concatenate([xp.exp(x[:-1]) - seen, xp.diff(x[:-1]) - gaps])
    ub = np.where(np.arange(size + 1) == 5, 0.0, np.inf)
    fit = jaxgp.least_squares(residuals, np.zeros(size + 1), jaxgp.Box(ub=ub), args=(jnp,))
    x, free = np.asarray(fit.x), np.arange(size) != 5
    J = np.vstack([np.diag(np.exp(x[:-1])), np.diff(np.eye(size), axis=0)])[:, free]
    left = residuals(x, np)
    assert fit.success and fit.steps < 15 and np.abs(left @ J).max() < 1e-7
    wanted = np.sqrt(left @ left / size * np.linalg.inv(J.T @ J).diagonal())
    np.testing.assert_allclose(fit.standard_errors[:-1][free], wanted, rtol=1e-7)
    assert fit.standard_errors[5] == 0 and fit.standard_errors[-1] == np.inf
    assert fit.covariance is None


@pytest.mark.slow
def test_a_bundle_adjustment_reaches_scipys_cost_and_knows_only_its_focal_lengths():
    data = workloads.bundle_adjustment(1, cameras=12, points=700)
    fit = jaxgp.least_squares(data["residuals"], data["x0"], args=(jnp,))
    options = {"jac_sparsity": data["pattern"], "x_scale": "jac", "args": (np,)}
    peer = scipy.optimize.least_squares(data["residuals"], data["x0"], **options)
    assert fit.success and fit.steps < 11 and fit.value <= peer.cost
    assert fit.variance == pytest.approx(2 * fit.value / (5600 - len(peer.x) + 7))
    assert np.flatnonzero(np.isfinite(fit.standard_errors)).tolist() == list(range(6, 84, 7))
