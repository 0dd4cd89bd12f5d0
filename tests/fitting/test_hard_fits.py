"""Fits that can end on a plateau, in a valley or at a NaN, judged by SciPy and by closed forms."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxgp
from benchmarks.reliability import everyday_fits
from benchmarks.reliability.everyday_fits import MODELS
from jaxgp import Box, Status

TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
# All curves have this many points, so that each model compiles once.
POINTS = 40


@functools.partial(jax.jit, static_argnums=0)
def _fit(name, start, t, y, weights, lb):
    residuals = lambda x: weights * (MODELS[name].formula(jnp, t, *x) - y)
    return jaxgp.least_squares(residuals, start, Box(lb))


def fit(name, start, t, y, lb=-np.inf):
    """A shorter curve is padded with copies of its points, which get no weight."""
    t, y, weights = np.resize(t, POINTS), np.resize(y, POINTS), 1.0 * (np.arange(POINTS) < len(t))
    start = np.array(start, float)
    return jax.device_get(_fit(name, start, t, y, weights, np.full_like(start, lb)))


def curve(name, t, *truth):
    return MODELS[name].formula(np, t, *truth)


def noise(seed, size=POINTS):
    return np.random.default_rng(seed).normal(size=size)


def test_a_first_step_stays_near_the_start():
    t = np.linspace(1, 20, 12)
    found = fit("Hill", np.ones(3), t, curve("Hill", t, 100, 2, 10))
    assert found.success
    assert_allclose(found.x, [100, 2, 10], rtol=1e-6)


def test_a_plateau_is_no_minimum():
    t = np.linspace(30, 90, 37)
    flat = (1, 1, 1), (5.9e14, 2.5e13, 14.2), (1, 100, 1), (-5, 40, 0)
    sloped = (1, 0.1, 1), (-50, 0.01, 0), (-1, 0.2, 1), (-10, 0.1, 5), (-200, 0.03, 0)
    for start in flat + sloped:
        found = fit("Exponential", start, t, curve("Exponential", t, -80, 0.05, 20))
        is_stalled = start in flat and found.status == Status.STALLED
        assert is_stalled or (found.success and found.value < 1e-20)


def test_a_rate_that_fits_only_the_first_point_is_no_minimum():
    t = np.linspace(0, 50, POINTS)
    found = fit("Exponential", (1, 1e3, 1), t, curve("Exponential", t, 5, 0.1, 1))
    assert found.status == Status.STALLED and np.isfinite(found.x).all()


@pytest.mark.parametrize("seed", [0, 9, 15, 16, 25])
def test_a_valley_with_no_end_is_no_minimum(seed):
    # With a positive rate the model cannot bend this way, so it tends to a line.
    t = np.linspace(0, 1, POINTS)
    found = fit("Exponential", (1, 1, 1), t, 3 - t - 0.2 * t**2 + 0.01 * noise(seed))
    assert found.status in (Status.STALLED, Status.MAX_STEPS) and found.x[0] > 1e3


def test_a_rate_whose_height_is_held_at_zero_is_open_at_a_true_minimum():
    t = np.linspace(0, 4, POINTS)
    y = curve("Exponential", t, -1, 1, 3) + 0.01 * noise(0)
    found = fit("Exponential", np.ones(3), t, y, lb=(0, 0.1, 0))
    assert found.success and found.x[0] == 0 and np.isinf(found.standard_errors[1])
    assert_allclose(found.x[2], y.mean())


def test_an_exact_fit_needs_no_effect_of_each_parameter():
    found = fit("Exponential", (1, 100, 1), np.linspace(30, 90, 37), np.full(37, 0.3))
    assert found.success and np.isinf(found.standard_errors).tolist() == [True, True, False]


@pytest.mark.slow
@given(st.integers(0, 999), st.sampled_from([1e-6, 1.0, 1e9]))
def test_parameters_that_act_only_together_succeed(seed, height):
    t = np.linspace(0, 4, POINTS)
    y = height * (2 * np.exp(-0.7 * t) + 0.01 * noise(seed))
    found = fit_product(t, y)
    (_, rate), _ = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, y / height)
    assert found.success and np.isinf(found.standard_errors).tolist() == [True, True, False, True]
    assert_allclose(found.x[2], rate, rtol=1e-5)


@jax.jit
def fit_product(t, y):
    return jaxgp.least_squares(lambda x: x[0] * x[1] * jnp.exp(-x[2] * t) - y, jnp.ones(4))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_minimum_with_a_singular_jacobian_succeeds(dtype):
    @jax.jit
    def reach(target):
        hand = lambda x: jnp.stack([jnp.cos(x), jnp.sin(x)]).sum(axis=1)
        return jaxgp.least_squares(lambda x: hand(x) - target, jnp.array([0.3, 1.0], dtype))

    for distance in (2.1, 2.5, 3.0):
        found = reach(dtype(distance) * np.array([0.6, 0.8], dtype))
        assert found.success
        assert_allclose(found.value, (distance - 2) ** 2 / 2, rtol=1e-4)


def test_a_stretched_exponential_is_fitted_from_time_zero():
    name, t = "Stretched exponential", np.linspace(0, 10, 21)
    exact = fit(name, (2, 3, 0.7), t, curve(name, t, 2, 3, 0.6))
    assert exact.success
    assert_allclose(exact.x, [2, 3, 0.6], rtol=1e-9)

    y = curve(name, t, 2, 3, 0.6) + 0.02 * noise(0, 21)
    found = fit(name, (2, 3, 0.7), t, y)
    x, covariance = scipy.optimize.curve_fit(functools.partial(curve, name), t, y, exact.x, **TIGHT)
    assert found.success
    assert_allclose(found.x, x, rtol=1e-6)
    assert_allclose(found.covariance, covariance, rtol=1e-4)


@pytest.mark.slow
def test_a_fit_from_time_zero_is_differentiable():
    name, t = "Stretched exponential", np.linspace(0, 10, 21)
    y, change = curve(name, t, 2, 3, 0.6) + 0.02 * noise(0, 21), noise(1, 21)

    def total(y):
        found = jaxgp.least_squares(lambda x: MODELS[name].formula(jnp, t, *x) - y, jnp.ones(3))
        return (found.x + found.standard_errors).sum()

    both = jax.jit(jax.value_and_grad(total))
    difference = (both(y + 1e-5 * change)[0] - both(y - 1e-5 * change)[0]) / 2e-5
    assert_allclose(both(y)[1] @ change, difference, rtol=1e-4)


@pytest.mark.parametrize(
    "names",
    [
        ["Hill", "Exponential", "Stretched exponential"],
        pytest.param(["Logistic", "Double exponential", "Lorentzian peak"], marks=pytest.mark.slow),
    ],
    ids=", ".join,
)
def test_everyday_fits_reach_scipys_cost_with_no_false_claim(names):
    solve = lambda *curve: operator.attrgetter("x", "success")(fit(*curve))
    each = [everyday_fits.counts(name, seed, solve) for name in names for seed in (0, 1)]
    counts = everyday_fits.Outcome(*np.sum(each, axis=0))
    assert counts.is_false == 0 and counts.reaches_scipy >= counts.scipy_reaches
    assert counts.succeeds >= 0.9 * everyday_fits.CURVES * len(each)


@jax.jit
@jax.vmap
def fit_linear(A, b, start):
    found = jaxgp.least_squares(lambda x: A @ x - b, start)
    return found.x, found.success


@pytest.mark.parametrize("start", [0, 1])
def test_a_cubic_in_calendar_years_reaches_the_least_loss_or_says_so(start):
    for first_year in 0, 250, 500, 1000, 1500, 1900, 1990, 2015:
        rng, centered = np.random.default_rng(first_year), np.vander(np.linspace(-1, 1, 60), 4)
        A = np.float32(np.vander(np.linspace(first_year, 2020, 60), 4))
        b = np.float32(rng.normal(size=(64, 4)) @ centered.T + 0.1 * rng.normal(size=(64, 60)))
        x, success = jax.device_get(
            fit_linear(np.tile(A, (64, 1, 1)), b, np.full((64, 4), start, "f"))
        )
        losses = np.sum((np.float64(x) @ A.T - b) ** 2, axis=1)
        assert np.all((losses <= 1.01 * np.linalg.lstsq(centered, b.T)[1])[success])
        assert (success.all() or first_year > 1000) and (success.any() or first_year > 1500)


def test_dependent_columns_succeed_in_float32():
    rng = np.random.default_rng(0)
    group, year = rng.integers(2, size=(64, 60)), rng.normal(2000, 15, size=(64, 60))
    A = np.float32(np.stack([np.ones_like(year), group, 1 - group, year], axis=2))
    b = np.float32(group + rng.normal(size=(64, 60)))
    assert fit_linear(A, b, np.ones((64, 4), "f"))[1].all()


@pytest.mark.slow
def test_the_rounding_of_an_exact_fit_with_spare_parameters_is_no_gain():
    rng, start = np.random.default_rng(0), np.zeros(8, "f")
    solve = jax.jit(lambda A, b: jaxgp.least_squares(lambda x: A @ jnp.exp(x) - b, start).success)
    matrices = np.float32(rng.normal(size=(200, 3, 8)))
    targets = np.float32(matrices.sum(axis=2) + 0.1 * rng.normal(size=(200, 3)))
    assert np.mean(list(map(solve, matrices, targets))) > 0.95


def pose_residuals(x, points, targets):
    twist = 2 * jnp.cross(x["turn"][None, 1:], points)
    turned = points + x["turn"][0] * twist + jnp.cross(x["turn"][None, 1:], twist)
    return turned + x["shift"][None] - targets


@pytest.mark.slow
def test_a_pose_in_float32_is_that_of_kabsch():
    rng = np.random.default_rng(0)
    points, shifts = rng.normal(size=(512, 10, 3)), rng.uniform(-0.5, 0.5, (512, 1, 3))
    targets = points @ Rotation.random(512, rng).as_matrix() + shifts
    targets += rng.choice([0, 0.01, 0.1], (512, 1, 1)) * rng.normal(size=points.shape)
    start = {"turn": np.float32([1, 0, 0, 0]), "shift": np.zeros(3, "f")}
    poses = jaxgp.Product({"turn": jaxgp.Sphere(), "shift": Box(-1, 1)})
    solve = jax.jit(lambda *data: jaxgp.least_squares(pose_residuals, start, poses, args=data))
    for before, after in zip(points, targets, strict=True):
        found = jax.device_get(solve(np.float32(before), np.float32(after)))
        turn = Rotation.align_vectors(after - after.mean(0), before - before.mean(0))[0]
        assert found.success
        assert (Rotation.from_quat(np.roll(found.x["turn"], -1)) * turn.inv()).magnitude() < 1e-3
        assert_allclose(found.x["shift"], after.mean(0) - turn.apply(before.mean(0)), atol=1e-3)
