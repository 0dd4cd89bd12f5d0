"""Points whose gradient is small or zero, though they are no minimum, beside some that are."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgp
from benchmarks.reliability import everyday_fits
from jaxgp import Status

T = np.linspace(30, 90, 37)
PLATEAUS = {
    "rate": (lambda x: jnp.sum((x[0] * jnp.exp(-x[1] * T) + 3 - 0.1 * T) ** 2), (1, 100)),
    "well": (lambda x: -jnp.exp(-x @ x), (50, 1)),
    "well beside a bowl": (lambda x: (x[0] - 1) ** 2 - jnp.exp(-(x[1] ** 2)), (3, 50)),
    "saturation": (lambda x: (x[0] - 1) ** 2 + (jnp.tanh(x[1]) - 0.5) ** 2, (3, 30)),
}
MINIMA = {
    "unused variable": (lambda x: jnp.exp(x[0]) - 2 * x[0], (3, 50)),
    "exact fit": (lambda x: jnp.sum((x[0] + jnp.exp(-x[1] * T) - 3) ** 2), (1, 100)),
}


@jax.jit
def solve(index, x0):
    functions = [case[0] for case in (PLATEAUS | MINIMA).values()]
    return jaxgp.minimize(lambda x: jax.lax.switch(index, functions, x), x0).status


@pytest.mark.parametrize("name", PLATEAUS | MINIMA)
def test_a_plateau_is_no_minimum(name):
    cases = PLATEAUS | MINIMA
    status = solve(list(cases).index(name), np.array(cases[name][1], float))
    assert status == (Status.STALLED if name in PLATEAUS else Status.SUCCESS)


@pytest.mark.slow
def test_the_flat_side_of_a_hinge_is_a_minimum():
    loss = lambda x: jnp.exp(x[0]) - 2 * x[0] + jnp.maximum(1 - x[1], 0) ** 2
    for start in (-5.0, 0.0, 7.0):
        solution = jaxgp.minimize(loss, jnp.array([0, start]))
        assert solution.success and solution.x[1] > 1 - 1e-6


@pytest.mark.slow
def test_a_height_that_runs_off_over_a_plateau_is_no_ray():
    peak = everyday_fits.MODELS["Gaussian peak"].formula
    loss = lambda x, t, y: jnp.sum((peak(jnp, t, *x) - y) ** 2) / 2
    solve = jax.jit(lambda start, *data: jaxgp.minimize(loss, start, args=data).status)
    curves = (
        curve for seed in range(1, 6) for curve in everyday_fits.curves("Gaussian peak", seed)
    )
    statuses = np.array([solve(*curve) for curve in curves])
    assert (statuses <= Status.STALLED).all() and (statuses == Status.SUCCESS).mean() > 0.5


@functools.cache
def fit_lines(kind):
    constraint = {"ball": jaxgp.L2Ball(1e9), "rows": jaxgp.Halfspace(1.0, 1e9)}.get(kind)
    solver = jaxgp.TwoMetric("newton-cg") if kind == "products" else None

    def fit(A, b, x0):
        found = jaxgp.minimize(lambda x: jnp.sum((A @ x - b) ** 2), x0, constraint, solver=solver)
        return found.x, found.success

    return jax.jit(fit)


def excess_losses(kind, A, b, start):
    """Each float32 solve's loss over the least, and whether it claims success."""
    A, b, x0 = np.float32(A), np.float32(b), np.full(3, start, np.float32)
    ends = [fit_lines(kind)(*data, x0) for data in zip(A, b, strict=True)]
    x, success = map(np.array, zip(*ends, strict=True))
    A = np.float64(A)
    loss = lambda x: np.sum(((A @ x)[..., 0] - b) ** 2, axis=1)
    return loss(x[..., None]) / loss(np.linalg.pinv(A, rcond=1e-12) @ b[..., None]), success


slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize("kind", ["free", slow("products"), slow("rows"), slow("ball")])
@pytest.mark.parametrize("start", [0, 1])
def test_float32_reaches_the_least_loss_or_says_so(start, kind):
    shares = {}
    for mean in 300, 1000, 3000, 10_000:
        rng = np.random.default_rng(mean)
        A = rng.normal([1, mean, 0], [0, 1, 1], (40, 60, 3))
        b = (A @ rng.normal(size=(40, 3, 1)))[..., 0] + 0.1 * rng.normal(size=(40, 60))
        ratios, success = excess_losses(kind, A, b, start)
        assert np.all(ratios[success] <= 1.01)
        shares[mean] = success.mean()
    assert shares[300] > 0.9 and np.mean([*shares.values()]) > 0.5
    assert kind != "free" or min(shares[1000], shares[3000]) > 0.8


def test_a_parabola_in_calendar_years_reaches_the_least_loss_or_says_so():
    for first_year in 1500, 1800, 1900, 1990, 2015:
        rng, centered = np.random.default_rng(0), np.vander(np.linspace(-1, 1, 60), 3)
        A = np.tile(np.vander(np.linspace(first_year, 2020, 60), 3), (40, 1, 1))
        b = rng.normal(size=(40, 3)) @ centered.T + 0.1 * rng.normal(size=(40, 60))
        ratios, success = excess_losses("free", A, b, 1)
        assert np.all(ratios[success] <= 1.01) and (success.mean() > 0.9 or first_year > 1900)


def test_dependent_columns_succeed_in_float32():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=(40, 60))
    A = np.stack([np.ones_like(group), group, 1 - group], axis=2)
    ratios, success = excess_losses("free", A, group + rng.normal(size=(40, 60)), 1)
    assert success.all() and ratios.max() < 1.0001
