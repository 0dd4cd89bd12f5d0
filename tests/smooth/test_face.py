"""Derivatives keep to the face that the solver ended on, however noisy the gradient is."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgp


def collinear(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(10, 1, (30, 50))
    return np.float32(A), np.float32(A[:, :3].sum(1) + 0.3 * rng.normal(size=30))


def slopes(keywords, *numbers):
    """For each solve in float32: the columns in use, their entries, and the slope in a number."""

    @jax.jit
    def solve(A, b, number):
        def point(number):
            loss = lambda x: jnp.sum((A @ x - b) ** 2) / 2
            solution = jaxgp.minimize(loss, 0 * A[0], **keywords(number))
            return solution.x, solution

        return jax.jacfwd(point, has_aux=True)(number)

    failures = 0
    for (A, b), number in itertools.product(map(collinear, range(100)), np.float32(numbers)):
        slope, solution = jax.device_get(solve(A, b, number))
        used = solution.x != 0
        failures += not solution.success
        assert not slope[~used].any()
        if solution.success:
            yield np.float64(A[:, used]), solution.x[used], slope[used]
    # Data this collinear can stall a solve, depending on how XLA rounds.
    assert failures <= len(numbers)


def assert_near(slope, exact):
    assert np.linalg.norm(slope - exact) < 0.1 * np.linalg.norm(exact)


def test_a_lasso_in_float32_moves_along_its_support():
    for A, x, slope in slopes(lambda weight: {"penalty": jaxgp.L1(weight)}, 0.3, 0.5, 3):
        # Past this condition, the Hessian is singular to the rounding of float32.
        if np.linalg.cond(A.T @ A) < 1.5e6:
            assert_near(slope, -np.linalg.solve(A.T @ A, np.sign(x)))


@pytest.mark.slow
def test_a_simplex_in_float32_moves_along_its_support():
    for A, x, slope in slopes(lambda total: {"constraint": jaxgp.Simplex(total)}, 3.0):
        direction = np.linalg.solve(A.T @ A, np.ones_like(x))
        assert_near(slope, direction / direction.sum())


def test_a_multiplier_keeps_its_sign_at_a_point_that_would_leave_its_bound():
    stopped = jaxgp.minimize(lambda x: x[0] - x[1], jnp.zeros(2), jaxgp.Box(0, 1), max_steps=0)
    assert_allclose(stopped.multipliers.bounds, [-1, 0])


@pytest.mark.slow
def test_a_row_holds_however_weak_its_multiplier_and_a_slack_one_never():
    @jax.jit
    def solve(limit, target, warm):
        def point(limit):
            rows = jaxgp.Nonlinear(ineq=lambda x: (x**2 - limit**2)[None])
            loss = lambda x: (x - target) ** 2
            return jaxgp.minimize(loss, 0.5, rows, warm_start=warm).x

        return jax.grad(point)(limit)

    def start(x, multiplier):
        multipliers = jaxgp.Multipliers(jnp.array([multiplier]), jnp.zeros(0), 0.0)
        return jaxgp.Solution(x, 0.0, 0, 0, 0.0, multipliers)

    assert_allclose(solve(0.7, 0.7 + 1e-12, start(0.7 - 1e-11, 1e-12 / 0.7)), 1)
    assert_allclose(solve(9.0, 1.0, start(1.0, 1e-12)), 0)
