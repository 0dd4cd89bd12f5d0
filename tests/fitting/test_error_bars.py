"""Error bars on a face, judged by the plain fit in a basis of that face."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import jaxgp


def covariance_along(basis, A, residuals):
    variance = residuals @ residuals / (len(A) - basis.shape[1])
    return variance * basis @ np.linalg.inv(basis.T @ A.T @ A @ basis) @ basis.T


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_a_barrier_holds_only_the_rows_and_bounds_that_bind(dtype):
    Y = np.random.default_rng(0).normal(1, 0.1, (3, 120)).astype(dtype)

    @jax.jit
    def fit(limit, lb):
        rows = jaxgp.Nonlinear(ineq=lambda x: x**2 - limit**2, within=jaxgp.Box(lb))
        return jaxgp.least_squares(lambda x: x[None] - Y, jnp.zeros(120, dtype), rows)

    for limit, lb in [(10, -np.inf), (1.05, -np.inf), (10, 0.95), (1.05, 0.95)]:
        found, mean = jax.device_get(fit(dtype(limit), dtype(lb))), Y.mean(0)
        x = np.clip(mean, lb, limit)
        variance = np.sum((x - Y) ** 2) / (360 - np.sum(x == mean))
        assert found.success and found.solver == "Barrier"
        assert_allclose(found.standard_errors, (x == mean) * np.sqrt(variance / 3), rtol=1e-3)
        assert ((found.multipliers.ineq > 0) == (mean > limit)).all()


def test_a_parameter_with_no_effect_is_unknown_also_on_its_bound():
    y = np.array([1.0, 2.0, 4.0])
    found = jaxgp.least_squares(lambda x: x[0] - y, jnp.zeros(2), jaxgp.NonNegative())
    assert_allclose(found.standard_errors, [y.std(ddof=1) / 3**0.5, np.inf])


def level_stretches(x):
    return np.diff(np.eye(x.size), axis=0)[np.diff(x) == 0]


def zeros_and(row):
    return lambda x: np.vstack([np.eye(x.size)[x == 0], row(x)])


FACES = {
    "ball": ({"constraint": jaxgp.L2Ball(0.5)}, lambda x: x[None]),
    "l1 ball": ({"constraint": jaxgp.L1Ball(2.9)}, zeros_and(np.sign)),
    "total variation": ({"penalty": jaxgp.TotalVariation(3.0)}, level_stretches),
    "cut ball": (
        {"constraint": jaxgp.Intersection([jaxgp.L2Ball(), jaxgp.Box(0.0)])},
        zeros_and(lambda x: x),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [("ball", "f4"), ("l1 ball", "f4"), ("total variation", "f4"), ("cut ball", "f8")],
)
def test_errors_lie_along_the_face_of_the_point(name, dtype):
    keywords, normals = FACES[name]
    solve = jax.jit(lambda A, b: jaxgp.least_squares(lambda x: A @ x - b, 0 * A[0], **keywords))
    for rng in map(np.random.default_rng, range(10)):
        A = rng.normal(0 if name == "cut ball" else 10, 1, (30, 8))
        b = A[:, :3].sum(1) + 0.3 * rng.normal(size=30)
        found = jax.device_get(solve(A.astype(dtype), b.astype(dtype)))
        basis = scipy.linalg.null_space(np.float64(normals(found.x)))
        expected = covariance_along(basis, A, A @ found.x - b)
        assert found.success
        assert_allclose(found.covariance, expected, atol=3e-3 * expected.max())


@pytest.mark.slow
def test_errors_on_a_curved_face_are_differentiable():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(10, 3)), rng.normal(size=10)

    @jax.jit
    def along(t):
        ball = lambda t: jaxgp.least_squares(lambda x: A @ x - b - t, 0 * A[0], jaxgp.L2Ball(0.1))
        return jax.jvp(lambda t: ball(t).standard_errors, (t,), (1.0,))

    assert_allclose(along(0.0)[1], (along(1e-3)[0] - along(-1e-3)[0]) / 2e-3, rtol=1e-3)


def padded_fit(Y, mask, constraint):
    residuals = lambda x: jnp.where(mask, x[None] - Y, 0)
    return jaxgp.least_squares(residuals, jnp.ones(Y.shape[1]), constraint)


def test_a_large_fit_counts_neither_padding_nor_idle_and_held_parameters():
    Y = np.random.default_rng(0).normal(size=(4, 2001))
    solve = jax.jit(lambda mask, lb: padded_fit(Y, mask, jaxgp.Box(lb)))
    for used, lb in [(2001, -np.inf), (1500, -np.inf), (2001, 0.0)]:
        mask = np.outer(np.arange(4) < 2, np.arange(2001) < used)
        found, data = solve(mask, lb), Y[:2, :used]
        x = np.maximum(data.mean(0), lb)
        assert found.success and found.covariance is None
        assert_allclose(found.variance, np.sum((data - x) ** 2) / (data.size - np.sum(x > lb)))


@pytest.mark.slow
def test_a_large_fit_counts_the_dimension_of_its_face():
    Y = np.random.default_rng(0).normal(size=(2, 2001)) + np.linspace(0, 100, 2001)
    found = padded_fit(Y, True, jaxgp.Monotone())
    x = scipy.optimize.isotonic_regression(Y.mean(0)).x
    assert found.success
    assert_allclose(found.variance, np.sum((Y - x) ** 2) / (Y.size - np.unique(x).size), rtol=0.01)
