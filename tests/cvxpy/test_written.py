"""A layer's status and value are those of the model as written, judged by NumPy in float64."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import jaxgp
from jaxgp.cvxpy import Layer, written
from jaxgp.cvxpy.parametric import Inputs

single = lambda *arrays: [np.asarray(array, np.float32) for array in arrays]
vander = lambda first: np.vander(first + np.arange(4.0), 3)
PARABOLA = np.array([1.0, 0, 0, 1])


@functools.cache
def regression(rows, columns, nonneg=False):
    x = cp.Variable(columns, nonneg=nonneg)
    A, b = cp.Parameter((rows, columns)), cp.Parameter(rows)
    return Layer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), [A, b], [x])


def losses(A, b, x):
    return ((np.einsum("...ij,...j", np.float64(A), np.float64(x)) - b) ** 2).sum(-1)


def test_a_square_that_forming_would_spoil_keeps_its_variable():
    firsts = np.r_[0, 50, np.geomspace(5, 1500, 30).round()]
    A, b = single([vander(first) for first in firsts], PARABOLA)
    solution = jax.jit(regression(4, 3).solve)(A, b)
    success, found = np.asarray(solution.success), losses(A, b, solution.x[0])
    assert success[firsts <= 200].all() and found[1] < 1e-5 and (found[success] < 0.02).all()
    assert_allclose(solution.value[success], found[success], atol=0.02)
    assert (solution.status[~success] == jaxgp.Status.STALLED).all()


@pytest.mark.slow
def test_a_sum_of_squares_is_never_unbounded_or_negative():
    rng = np.random.default_rng(0)
    A, b = single(rng.normal(100, 1, (1000, 5, 10)), rng.normal(size=(1000, 5)))
    solution = regression(5, 10).solve(A, b)
    assert solution.success.all() and (solution.value >= 0).all()
    assert losses(A, b, solution.x[0]).max() < 1e-4


@pytest.mark.slow
def test_each_problem_of_a_sharded_batch_gets_the_gradient_of_the_form_that_solved_it():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(4, 12, 3)), rng.normal(size=(4, 12))
    A[:, :, 0], b[3, 0] = 1, np.nan
    # With less, the formed square can pass by the luck of rounding.
    A[1, :, 1] += 4e6
    layer = regression(12, 3)
    slope = jax.vmap(jax.grad(lambda A, b: layer(A, b)[0][1], 1))
    mesh, rows = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,)), PartitionSpec("i")
    found = jax.jit(jax.shard_map(slope, mesh=mesh, in_specs=rows, out_specs=rows))(A, b)
    A[1, :, 1] -= 4e6
    assert_allclose(found[:3], np.linalg.pinv(A[:3])[:, 1], atol=1e-6)
    assert not found[3].any()


@functools.cache
def regression_with_residuals(rows, columns):
    x, r = cp.Variable(columns), cp.Variable(rows)
    A, b = cp.Parameter((rows, columns)), cp.Parameter(rows)
    return Layer(cp.Problem(cp.Minimize(cp.sum_squares(r)), [r == A @ x - b]), [A, b], [x])


def slopes_in_b(layer, A, b, mode=jax.grad):
    """Those of `x[0]`, which are the first row of the pseudoinverse, and which were solved."""

    def first_entry(A, b):
        solution = layer.solve(A, b)
        return solution.x[0][0], solution.success

    return map(np.asarray, jax.jit(jax.vmap(mode(first_entry, 1, has_aux=True)))(A, b))


@pytest.mark.parametrize(
    ("make", "rows", "mode", "least_right"),
    [
        (regression, 20, jax.grad, 0.3),
        (regression_with_residuals, 20, jax.grad, 0.8),
        pytest.param(regression, 20, jax.jacfwd, 0.3, marks=pytest.mark.slow),
        pytest.param(regression_with_residuals, 250, jax.grad, 0.7, marks=pytest.mark.slow),
    ],
)
def test_the_derivative_of_an_ill_conditioned_fit_is_right_or_nan(make, rows, mode, least_right):
    firsts, steps = np.r_[100, np.geomspace(1, 1000, 39)], np.linspace(0, 19, rows)
    A = np.float32([np.vander(first + steps, 3) for first in firsts])
    b = np.float32(np.random.default_rng(0).normal(size=A.shape[:2]))
    slopes, solved = slopes_in_b(make(rows, 3), A, b, mode)
    wanted = np.linalg.pinv(np.float64(A))[:, 0]
    # Rounding `A` itself moves the answer by this much.
    rounding = np.finfo(A.dtype).eps * np.linalg.cond(np.float64(A) / A[:, -1:])
    is_right = abs(slopes - wanted).max(1) <= (0.01 + 4 * rounding) * abs(wanted).max(1)
    assert (is_right | np.isnan(slopes).any(1))[solved].all() and not slopes[~solved].any()
    assert is_right.mean() >= least_right and is_right[firsts < 30].all()


@pytest.mark.parametrize("rows", [4, 20])
def test_columns_that_are_truly_dependent_leave_the_derivative_finite(rows):
    rng = np.random.default_rng(0)
    A, b = single(rng.normal(size=(40, 20, 3)), rng.normal(size=(40, 20)))
    A[:, :, 2], A[:, rows:] = A[:, :, 1] / 3, 0
    slopes, solved = slopes_in_b(regression(20, 3), A, b)
    assert solved.all()
    assert_allclose(slopes, np.linalg.pinv(A[:, :, :2])[:, 0], atol=1e-3)


@functools.cache
def excess_of_nonnegative_fits():
    model = regression(12, 4, True)._forms.formed

    def excess(A, b, x, duals):
        sources = regression(12, 4, True)._inputs([A, b]).vectors
        duals = jnp.concatenate([duals, jnp.zeros_like(duals)])
        return written.excess(model, Inputs(sources, x.dtype), x, duals, 1e-9)

    return jax.jit(excess)


@given(seed=st.integers(0, 2**31), digits=st.integers(0, 7), unit=st.sampled_from([1e-6, 1, 1e6]))
def test_the_check_sees_an_error_along_the_flattest_direction(seed, digits, unit):
    rng = np.random.default_rng(seed)
    left, right = (
        np.linalg.qr(rng.normal(size=(12, 5)))[0],
        np.linalg.qr(rng.normal(size=(3, 3)))[0],
    )
    free = left[:, :3] * [1, 0.5, 10.0**-digits] @ right.T
    # The last variable rests on its bound, with a multiplier of 2.
    A, units = np.c_[free, left[:, 3]], np.array([unit, 1, 1, 1 / unit])
    best = np.r_[np.full(3, 10.0**digits), 0]
    b = A @ best - left[:, 3] + left[:, 4]
    assert_allclose(scipy.optimize.nnls(A, b)[1], 2**0.5, rtol=1e-6)
    excess = lambda x: excess_of_nonnegative_fits()(A * units, b, x / units, 2 * units * (x == 0))
    assert excess(best).at_most <= 1
    assert excess(best + np.r_[0.5 * 10.0**digits * right[:, 2], 0]).at_least > written.REFUTING


def test_the_value_keeps_its_digits_far_from_the_origin():
    x, y = cp.Variable(2), cp.Parameter(2)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x <= 1e4]), [y], [x])
    inputs, point = layer._inputs(single([10000.5, 3000])), jnp.float32([1e4, 3000])
    assert written.value(layer._forms.formed, inputs, point) == 0.25


@pytest.mark.parametrize(
    ("matrix", "safe"),
    [
        (np.eye(4, 3), [True, True]),
        (vander(0), [True, True]),
        (vander(10), [False, True]),
        (vander(500), [False, False]),
        (np.ones((4, 3)), [False, False]),
    ],
)
def test_only_a_model_that_may_need_it_compiles_a_second_solve(matrix, safe):
    x, b = cp.Variable(3), cp.Parameter(4)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - b))), [b], [x])
    assert [layer._forms.is_safe(np.dtype(dtype)) for dtype in "fd"] == safe


@pytest.mark.slow
def test_a_smoothed_gradient_of_a_batch_passes_both_forms():
    layer = regression(12, 4, True)
    total = lambda A: layer(A, np.ones((2, 12)), derivative=jaxgp.Smoothed(0.1))[0].sum()
    assert jax.eval_shape(jax.grad(total), np.ones((12, 4))).shape == (12, 4)
