"""The check and the statuses, judged by NumPy and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgp
from jaxgp import Status
from tests.smooth.quadratics import Quadratic, quadratic, rosenbrock

ONES = np.ones(6)


@jax.jit
def solve(f, x0, weight=1.0, constant=0.0, units=1.0, lb=0.0, ub=1.0, tol=None):
    fun = lambda x: weight * f(x / units) + constant
    return jaxgp.minimize(fun, x0 * units, jaxgp.Box(lb * units, ub * units), tol=tol)


def rescaled(f, x0=ONES / 2, weight=1.0, constant=0.0, units=ONES, lb=0.0, ub=1.0, dtype=float):
    numbers = f, x0, weight, constant, units, lb, ub
    return solve(*jax.tree.map(lambda number: np.asarray(number, dtype), numbers))


factors = st.sampled_from([1e-8, 1.0, 1e8])


@given(st.integers(0, 999), factors, st.lists(factors, min_size=6, max_size=6), st.booleans())
def test_units_do_not_change_the_point(seed, weight, units, from_zero):
    f = quadratic(seed)
    solution = rescaled(f, ONES * (not from_zero), weight, units=np.array(units))
    assert solution.success
    assert_allclose(solution.x / np.array(units), f.box_minimum(), atol=1e-7)


@given(st.integers(0, 999), factors, st.sampled_from([0.0, 1e15]))
def test_a_far_start_or_a_large_constant_does_not_loosen_the_test(seed, weight, constant):
    f = quadratic(seed)
    solution = rescaled(f, 1e9 * ONES, weight, constant, ub=np.inf)
    assert solution.success
    assert_allclose(solution.x, f.box_minimum(ub=np.inf), atol=1e-7)


@given(st.integers(0, 999), factors)
def test_a_start_at_the_solution_takes_no_step(seed, weight):
    f = quadratic(seed)
    again = rescaled(f, rescaled(f, weight=weight).x, weight)
    assert again.success and again.steps <= int(weight > 1)


@given(st.integers(0, 999), factors, st.sampled_from([0.0, 1e4]))
def test_float32_succeeds(seed, weight, constant):
    f = quadratic(seed)
    solution = rescaled(f, weight=weight, constant=constant, dtype=np.float32)
    assert solution.success and solution.x.dtype == solution.value.dtype == np.float32
    assert_allclose(solution.x, f.box_minimum(), atol=1e-3)


def test_a_tolerance_below_rounding_stalls_promptly():
    f = Quadratic(*(np.float32(array) for array in quadratic(3)))
    solution = solve(f, np.float32(ONES), tol=1e-13)
    assert solution.status == Status.STALLED and solution.steps < 40
    assert "x64" in solution.message
    assert_allclose(solution.x, quadratic(3).box_minimum(), atol=1e-4)


@functools.partial(jax.jit, static_argnames="max_steps")
def descend(f, size, tol, max_steps=20_000):
    options = {"solver": jaxgp.ProjectedGradient(size), "tol": tol, "max_steps": max_steps}
    return jaxgp.minimize(f, ONES / 2, jaxgp.Box(0, 1), **options)


@given(st.integers(0, 999), st.sampled_from([1e-2, 1e-6, 1e-12]))
def test_tol_bounds_the_plain_measure(seed, tol):
    f = quadratic(seed)
    solution = descend(f, 0.1, tol)
    x = np.asarray(solution.x)
    assert solution.success and solution.residual <= tol
    assert np.abs(x - np.clip(x - f.gradient(x), 0, 1)).max() <= tol + 1e-15


@pytest.mark.parametrize(("size", "status"), [(1e-30, Status.STALLED), (5.0, Status.MAX_STEPS)])
def test_a_useless_step_is_not_convergence_and_leaves_the_best_point(size, status):
    f = quadratic(0)
    solution = descend(f, size, 1e-8)
    assert solution.status == status
    assert_allclose(solution.value, f(np.asarray(solution.x)))
    assert solution.value <= f(ONES / 2) + 1e-14


CASES = {
    "fixed variable": (rosenbrock, (2, 2, 2), (0, 0, 2), (10, 10, 2), (1.188614, 1.413597, 2)),
    "start at the solution": (lambda x: -x[0], (1, 0, 0), -1, 1, (1, 0, 0)),
    "infinite at a bound": (lambda x: jnp.sum(x - jnp.log(x)), (9, 9, 9), 0, 10, (1, 1, 1)),
    "infinite curvature": (lambda x: jnp.sum(x**1.5 - 3 * x), (0, 0, 9), 0, 10, (4, 4, 4)),
    "maximum nearby": (lambda x: jnp.sum(jnp.cos(x)), (1e-3, 1, 2), 0, 4, [np.pi] * 3),
    "NaN objective": (lambda x: x.sum() * jnp.nan, (0, 0, 0), 0, 1, Status.NONFINITE),
    "NaN bound": (jnp.sum, (0, 0, 0), np.nan, 1, Status.NONFINITE),
    "NaN start": (jnp.sum, (np.nan, 0, 0), 0, 1, Status.NONFINITE),
    "just empty": (jnp.sum, (0, 0, 0), 1 + 1e-15, 1, Status.INFEASIBLE),
    "linear ray": (lambda x: -x[0], (0, 0, 0), 0, np.inf, Status.UNBOUNDED),
    "concave": (lambda x: -x @ x, (1, 1, 1), 0, np.inf, Status.UNBOUNDED),
    "exponential": (lambda x: -jnp.exp(x[0]), (1, 1, 1), 0, np.inf, Status.UNBOUNDED),
    "logarithm": (lambda x: -jnp.log(x[0]), (1, 1, 1), 0, np.inf, Status.UNBOUNDED),
    "valley": (lambda x: (x[0] - x[1]) ** 2 - x[0], (0, 0, 0), 0, np.inf, Status.UNBOUNDED),
}


@jax.jit
def solve_case(index, x0, lb, ub):
    fun = lambda x: jax.lax.switch(index, [case[0] for case in CASES.values()], x)
    return jaxgp.minimize(fun, x0, jaxgp.Box(lb, ub))


@pytest.mark.parametrize("name", CASES)
def test_hard_case(name):
    _, *arrays, expected = CASES[name]
    solution = solve_case(list(CASES).index(name), *(np.zeros(3) + array for array in arrays))
    if isinstance(expected, Status):
        assert solution.status == expected and np.isnan(solution.x).all()
        assert solution.steps == 0 or expected == Status.UNBOUNDED
    else:
        assert solution.success
        assert_allclose(solution.x, expected, atol=1e-6)


def test_a_sphere_is_solved_where_a_unit_step_would_jump_across_it():
    smallest = jax.jit(lambda P: jaxgp.minimize(lambda x: x @ P @ x, ONES, jaxgp.Sphere()))
    for weight in (1e-8, 1.0, 100.0, 1e8):
        P = weight * (np.eye(6) + quadratic(0).C.T @ quadratic(0).C)
        solution = smallest(P)
        assert solution.success
        assert_allclose(solution.value, np.linalg.eigvalsh(P)[0], rtol=1e-10)
