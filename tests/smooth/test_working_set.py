"""Rosen's method and manifold suboptimization, against worked examples and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgp

pytestmark = pytest.mark.slow

POLYGON = np.array([[1.0, 1], [1, 5], [-1, 0], [0, -1]]), np.array([2.0, 5, 0, 0])
EXAMPLE_A = np.array([[4.0, -2], [-2, 4]]), np.array([-4.0, -6]), *POLYGON
EXAMPLE_B = 2 * np.eye(2), np.array([-2.0, -1]), np.vstack([[4, 6], [0, 1], -np.eye(2)])
# For each iteration: x, f, the tight rows, the row released, d, t_max and t.
RUNS = [
    [
        ((0, 0.5), -2.5, [3], [], (0, 4), 0.125, 0.125),
        ((0, 1), -4, [2, 3], [3], (5.384615, -1.076923), 0.232143, 0.209677),
    ],
    [
        ((1, 0.5), -5.5, [], [], (1, 6), 0.048387, 0.048387),
        ((1.048387, 0.790323), -7.145161, [2], [], (0.384615, -0.076923), 0.524194, 0.209677),
    ],
    [
        ((1.5, 0), -1.5, [4], [], (-2, 0), 0.75, 0.25),
        ((1, 0), -2, [4], [4], (0, 8), 0.1, 0.1),
        ((1, 0.8), -7.12, [2], [], (0.615385, -0.123077), 0.40625, 0.209677),
    ],
]
SOLVERS = [jaxgp.Rosen(), jaxgp.Manifold()]
numbers = lambda mask: list(np.flatnonzero(mask) + 1)


@jax.jit
def rosen(P, q, G, h, x0):
    objective = lambda x: x @ P @ x / 2 + q @ x
    options = {"solver": jaxgp.Rosen(), "history": True, "max_steps": 10}
    return jaxgp.minimize(objective, jnp.array(x0, float), jaxgp.Polyhedron(G, h), **options)


@pytest.mark.parametrize("run", RUNS)
def test_example_a_row_by_row(run):
    solution = rosen(*EXAMPLE_A, np.array(run[0][0], float))
    history = solution.history
    for k, (x, value, tight, released, direction, longest, size) in enumerate(run):
        seen = history.x[k], history.value[k], history.direction[k], history.max_step[k]
        assert_allclose(np.hstack(seen), [*x, value, *direction, longest], atol=1e-6)
        assert_allclose(history.step_size[k + 1], size, atol=1e-6)
        assert (numbers(history.tight[k]), numbers(history.released[k])) == (tight, released)
    assert solution.success and solution.steps == len(run)
    assert_allclose([*solution.x, solution.value], np.array([35, 24, -222]) / 31, atol=1e-12)
    assert_allclose(solution.multipliers.ineq, [0, 32 / 31, 0, 0], atol=1e-12)
    assert_allclose(history.projection[len(run)], np.array([[25, -5], [-5, 1]]) / 26, atol=1e-12)


def test_example_a_multipliers_at_each_release():
    first, third = (rosen(*EXAMPLE_A, np.array(x0)).history for x0 in ([0, 0.5], [1.5, 0]))
    assert_allclose(first.multipliers[1, :4], [0, 0.4, -5.6, 0], atol=1e-12)
    assert_allclose(third.multipliers[1, :4], [0, 0, 0, -8], atol=1e-12)


def test_example_b():
    solution = rosen(*EXAMPLE_B, np.array([7.0, 1, 0, 0]), np.array([0.25, 1]))
    history = solution.history
    assert_allclose(history.multipliers[0, :2], [0.375, -3.25], atol=1e-12)
    assert numbers(history.released[0]) == [2] and numbers(history.tight[1]) == [1]
    assert_allclose(history.direction[0], [1.5, -1], atol=1e-12)
    assert_allclose([history.max_step[0], history.step_size[1]], [1, 0.5], atol=1e-12)
    assert_allclose([*solution.x, solution.value], [1, 0.5, -1.25], atol=1e-12)
    assert_allclose(solution.multipliers.ineq, 0, atol=1e-12)


def test_trace_shows_each_quantity():
    text = jaxgp.trace(rosen(*EXAMPLE_A, np.array([0, 0.5])))
    second = " ".join(text.split("Iteration ")[2].split())
    assert second == (
        "1 x (0, 1) f -4 gradient (-6, -2) slacks 1: 1, 2: 0, 3: 0, 4: 1 tight rows 2, 3 "
        "multipliers 2: 0.4, 3: -5.6 release 3 rows of M 2 M (1, 5) "
        "projection (0.9615385, -0.1923077) (-0.1923077, 0.03846154) d (5.384615, -1.076923) "
        "t_max 0.2321429 t 0.2096774"
    )


def test_an_infeasible_start_is_projected_and_an_empty_set_is_reported():
    solution = rosen(*EXAMPLE_A, np.array([-1.0, -3]))
    assert_allclose(solution.history.x[0], 0, atol=1e-12)
    assert_allclose(solution.x, [35 / 31, 24 / 31], atol=1e-12)
    empty = rosen(*EXAMPLE_A[:3], np.array([-1e-3, 5, 0, 0]), np.zeros(2))
    assert empty.status == jaxgp.Status.INFEASIBLE


@functools.cache
def on_polyhedron(solver):
    def solve(P, q, quartic, x0, *form):
        objective = lambda x: x @ P @ x / 2 + q @ x + quartic * jnp.sum(x**4)
        return jaxgp.minimize(objective, x0, jaxgp.Polyhedron(*form), solver=solver)

    return jax.jit(solve)


@pytest.mark.parametrize("solver", [*SOLVERS, jaxgp.ScaledProjection()], ids=repr)
@given(seed=st.integers(0, 2**31), degenerate=st.booleans())
def test_agrees_with_scipy_from_an_infeasible_start_with_repeated_rows(solver, seed, degenerate):
    rng = np.random.default_rng(seed)
    root, G, A = rng.normal(size=(4, 4)), rng.normal(size=(6, 4)), rng.normal(size=(1, 4))
    P, q, inside = root @ root.T + np.eye(4), 5 * rng.normal(size=4), rng.uniform(-1, 1, 4)
    h, b = G @ inside + (not degenerate) * rng.random(6), A @ inside
    form = np.vstack([G, 3 * G[:2]]), [*h, *3 * h[:2]], np.vstack([A, -A]), [*b, *-b]
    bounds = np.full(4, -1.0), np.ones(4)
    solution = on_polyhedron(solver)(
        P, q, 0.5, 3 * rng.normal(size=4), *map(np.array, form), *bounds
    )
    reference = scipy.optimize.minimize(
        lambda x: x @ P @ x / 2 + q @ x + np.sum(x**4) / 2,
        inside,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(*bounds),
        constraints=[scipy.optimize.LinearConstraint(*c) for c in ((G, -np.inf, h), (A, b, b))],
        tol=1e-13,
    )
    assert solution.success
    x, (ineq, eq, on_bounds) = solution.x, solution.multipliers
    assert_allclose(x, reference.x, atol=1e-5)
    assert_allclose(P @ x + q + 2 * x**3 + ineq @ form[0] + eq @ form[2] + on_bounds, 0, atol=1e-6)


@pytest.mark.parametrize("solver", [*SOLVERS, jaxgp.ScaledProjection()], ids=repr)
def test_beales_degenerate_lp_does_not_cycle_and_an_open_one_is_unbounded(solver):
    G = np.vstack([[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], np.zeros((6, 4))])
    c, zeros = np.array([-0.75, 150, -0.02, 6]), np.zeros(4)
    solve = lambda limit: on_polyhedron(solver)(
        *(np.zeros((4, 4)), c, 0.0, zeros, G, np.zeros(8), np.zeros((2, 4)), np.zeros(2), zeros),
        np.array([np.inf, np.inf, limit, np.inf]),
    )
    assert solve(1.0).success
    assert_allclose(solve(1.0).value, -0.05, atol=1e-10)
    assert solve(np.inf).status == jaxgp.Status.UNBOUNDED


def test_rosen_keeps_every_iterate_on_curved_constraints():
    ineq = lambda x: jnp.array([x[0] ** 2 + x[1] ** 2 - 0.5, -x[2] - 2])
    constraint = jaxgp.Nonlinear(lambda x: x @ x - 1, ineq, jaxgp.Box([-0.1, None, None]))
    options = {"solver": jaxgp.Rosen(), "history": True, "max_steps": 100}
    solve = jax.jit(lambda c, x0: jaxgp.minimize(lambda x: c @ x, x0, constraint, **options))
    cases = {
        (-0.1, 0.2, -1.0): np.array([0.1, -0.2, 1]) / 1.05**0.5,
        (-3.0, 4.0, -1.0): np.array([0.6, -0.8, 1]) * 0.5**0.5,
        (3.0, 4.0, -1.0): np.array([-0.1, -0.7, 0.5**0.5]),
    }
    for c, expected in cases.items():
        for x0 in ([0.1, 0.1, 3.0], [2.0, 1.0, 0.5]):
            solution = solve(np.array(c), np.array(x0))
            assert solution.success
            assert_allclose(solution.x, expected, atol=1e-6)
            assert_allclose(np.sum(solution.history.x**2, axis=1), 1, atol=1e-9)
            assert np.sum(solution.history.x[:, :2] ** 2, axis=1).max() <= 0.5 + 1e-9
