"""Least squares, judged by SciPy and by closed forms."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgp
from benchmarks import workloads
from benchmarks.reliability import nist
from jaxgp import Box, Status

T = np.linspace(0, 4, 30)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(t, height, rate, offset, xp=np):
    return height * xp.exp(-rate * t) + offset


def curve(seed, outliers=0):
    rng = np.random.default_rng(seed)
    y = decay(T, *rng.uniform([1, 0.8, -1], [3, 2, 1])) + 0.05 * rng.normal(size=T.size)
    return y + 2.0 * (np.arange(T.size) % 10 == 5) * outliers


@functools.partial(jax.jit, static_argnames="loss")
def fit_decay(y, ub=9.0, mask=True, units=1.0, x0=None, loss="linear"):
    def residuals(p):
        return {"curve": jnp.where(mask, decay(T, *(p / units), jnp) - y, 0)}

    bounds = Box(-9 * units, jnp.array([9, ub, 9]) * units)
    x0 = jnp.ones(3) * units if x0 is None else x0
    return jaxgp.least_squares(residuals, x0, bounds, loss=loss, scale=0.2)


def fit(y, ub=9.0, length=T.size, units=(1.0, 1.0, 1.0), **options):
    mask = np.arange(T.size) < length
    return jax.device_get(fit_decay(y, ub, mask, np.array(units), **options))


@given(
    st.integers(0, 999), st.integers(12, 30), st.tuples(*[st.sampled_from([1e-12, 1.0, 1e12])] * 3)
)
def test_agrees_with_curve_fit_in_any_units_and_under_a_mask(seed, length, units):
    y = curve(seed)
    found = fit(y, length=length, units=units)
    x, covariance = scipy.optimize.curve_fit(decay, T[:length], y[:length], np.ones(3), **TIGHT)
    assert found.success and found.solver == "LevenbergMarquardt"
    assert_allclose(found.x / units, x, atol=1e-6)
    assert_allclose(found.covariance / np.outer(units, units), covariance, rtol=1e-3, atol=1e-8)
    assert_allclose(found.standard_errors**2, np.diag(found.covariance))
    assert_allclose(found.variance, 2 * found.value / (length - 3))


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_a_robust_loss_agrees_with_curve_fit(loss):
    for y in (curve(seed, outliers=1) for seed in range(5)):
        found = fit(y, x0=fit(y).x, loss=loss)
        options = {"method": "trf", "loss": loss, "f_scale": 0.2, "max_nfev": 9999, **TIGHT}
        x, covariance = scipy.optimize.curve_fit(decay, T, y, found.x * 1.01, **options)
        assert (
            found.success
            and np.abs(found.x - fit(y - 2.0 * (np.arange(30) % 10 == 5)).x).max() < 0.2
        )
        assert_allclose(found.x, x, atol=1e-6)
        assert_allclose(found.covariance, covariance, rtol=1e-3, atol=1e-8)


def test_a_parameter_on_its_bound_has_no_error():
    y = curve(0)
    found = fit(y, ub=0.5)
    x, covariance = scipy.optimize.curve_fit(lambda t, a, c: decay(t, a, 0.5, c), T, y)
    assert found.success and found.x[1] == 0.5 and found.multipliers.bounds[1] > 0
    assert_allclose(found.x[::2], x, rtol=1e-6)
    assert_allclose(found.standard_errors, np.insert(np.diag(covariance) ** 0.5, 1, 0), rtol=1e-5)


def test_nan_in_the_data_is_a_status():
    found = fit(np.where(T == 0, np.nan, curve(0)))
    assert found.status == Status.NONFINITE and np.isnan(found.standard_errors).all()


@jax.jit
def fit_linear(A, b):
    return jaxgp.least_squares(lambda x: A @ x - b, jnp.zeros(A.shape[1], A.dtype))


def test_parameters_that_the_data_do_not_determine_have_infinite_errors():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(10, 4)), rng.normal(size=10)
    A[:, 1], A[:, 3] = 3 * A[:, 0], 0
    found, reduced = fit_linear(A, b), A[:, ::2]
    variance = np.linalg.lstsq(reduced, b)[1][0] / 8
    assert found.success and np.isinf(found.standard_errors).tolist() == [True, True, False, True]
    assert_allclose(found.variance, variance)
    assert_allclose(
        found.standard_errors[2] ** 2, variance * np.linalg.inv(reduced.T @ reduced)[1, 1]
    )
    wide = fit_linear(A.T[::2], b[:2])
    assert wide.success and wide.value < 1e-25 and np.isinf(wide.standard_errors).all()


def test_float32_keeps_the_accuracy_of_qr():
    A = np.float32(np.vander(np.linspace(0, 1, 60), 7))
    b = np.float32(A @ np.ones(7))
    found = fit_linear(A, b)
    assert found.success and found.standard_errors.dtype == np.float32
    error = np.abs(np.asarray(found.x) - np.linalg.lstsq(np.float64(A), b)[0]).max()
    assert error < np.linalg.cond(A) * np.finfo(np.float32).eps


def test_a_saddle_is_left():
    found = jaxgp.least_squares(lambda x: x[0] * x[1] - 1, jnp.zeros(2))
    assert found.success and found.value < 1e-20


@pytest.mark.slow
def test_the_point_and_its_errors_are_differentiable_and_a_failure_adds_nothing():
    def total(shift, ys):
        fits = jax.vmap(
            lambda y: jaxgp.least_squares(lambda p: decay(T, *p, jnp) + shift * T - y, jnp.ones(3))
        )(ys)
        return jnp.where(fits.success, (fits.x + fits.standard_errors).sum(1), 0).sum()

    both, ys = jax.jit(jax.value_and_grad(total)), np.array([curve(0), T * np.nan])
    difference = (both(1e-4, ys)[0] - both(-1e-4, ys)[0]) / 2e-4
    assert_allclose(both(0.0, ys)[1], difference, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [jaxgp.Simplex(), jaxgp.Hyperplane(1.0, 1.0)], ids=type)
def test_errors_on_a_face_are_those_of_the_reduced_fit(constraint):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20, 3))
    b = A @ [0.2, 0.3, 0.5] + 0.01 * rng.normal(size=20)
    found = jaxgp.least_squares(lambda x: A @ x - b, jnp.zeros(3), constraint)
    basis = np.array([[1.0, 0], [0, 1], [-1, -1]])
    z, (squares,), *_ = np.linalg.lstsq(A @ basis, b - A[:, 2])
    inverse = np.linalg.inv(basis.T @ A.T @ A @ basis)
    assert found.success
    assert_allclose(found.x, basis @ z + [0, 0, 1], atol=1e-8)
    assert_allclose(found.covariance, squares / 18 * basis @ inverse @ basis.T, rtol=1e-5)


@pytest.mark.slow
def test_a_fit_over_a_ball_meets_the_optimality_conditions():
    y = curve(0)
    residuals = lambda p: decay(T, *p, jnp) - y
    found = jaxgp.least_squares(residuals, jnp.ones(3), jaxgp.L2Ball())
    gradient = np.asarray(residuals(found.x) @ jax.jacfwd(residuals)(found.x))
    assert found.success and found.solver == "LevenbergMarquardt"
    assert_allclose(found.x, -gradient / np.linalg.norm(gradient), atol=1e-6)
    assert_allclose(found.covariance @ found.x, 0, atol=1e-6)


def test_a_large_fit_is_matrix_free():
    target = 1 + np.sin(np.arange(20_000) / 50) / 2

    def solve(target):
        # The mean fills the Jacobian, which would else be factored.
        residuals = lambda x: (x**2 - target**2, jnp.diff(x - target) + jnp.mean(x - target))
        return jaxgp.least_squares(residuals, jnp.ones_like(target), Box(0, 2))

    compiled = jax.jit(solve).lower(target).compile()
    found = compiled(target)
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * target.nbytes
    assert found.success and found.covariance is None
    assert_allclose(found.x, target, atol=1e-9)


@pytest.mark.slow
def test_peaks_reach_minima_as_low_as_scipy_does():
    data = workloads.peak_fits(1, batch=100)
    t, x0, bounds = data["t"], data["x0"], (data["lb"], data["ub"])

    def residuals(x, y, xp=np):
        return x[0] * xp.exp(-(((t - x[1]) / x[2]) ** 2) / 2) + decay(t, x[3], x[4], 0, xp) - y

    one = lambda y: jaxgp.least_squares(residuals, x0, Box(*bounds), args=(y, jnp)).value
    values = np.asarray(jax.jit(jax.vmap(one))(data["y"]))
    peer = [
        scipy.optimize.least_squares(residuals, x0, bounds=bounds, args=(y,)) for y in data["y"]
    ]
    assert np.all(values <= 1.01 * np.array([result.cost for result in peer]))


@pytest.mark.slow
@pytest.mark.skipif("JAXGP_PROBLEMS" not in os.environ, reason="needs the public problems")
@pytest.mark.parametrize("name", ["Hahn1", "MGH10"])
def test_nist_is_solved_from_both_starts(name):
    fits, in_x, in_errors = nist.fit(next(path for path in nist.files() if path.stem == name))
    assert fits.success.all() and in_x.min() >= 6 and in_errors.min() >= 4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"loss": "l1"}, "loss must be.*soft_l1"),
        ({"scale": 0.0}, "scale"),
        ({"f_scale": 1.0}, "Pass scale="),
        ({"fun": lambda x: ()}, "no residuals"),
        ({"fun": lambda x: x * 1j}, "complex"),
        ({"solver": jaxgp.ADMM()}, "solver must be"),
    ],
)
def test_bad_input_is_refused_by_name(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxgp.least_squares(**{"fun": jnp.sin, "x0": jnp.ones(3)} | change)


def test_minimize_refuses_a_solver_that_needs_residuals():
    with pytest.raises(ValueError, match="least_squares"):
        jaxgp.minimize(jnp.sum, jnp.ones(3), solver=jaxgp.LevenbergMarquardt())
