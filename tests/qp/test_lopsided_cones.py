"""Cones whose entries differ hugely: true answers, true proofs, and no claim out of reach."""

import collections

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgp
from benchmarks.reliability import cone_stress, stress
from jaxgp import Status
from jaxgp.cvxpy import Solver

u, r = cp.Variable(), cp.Variable()
MODELS = {
    "inverse below a tiny limit": (cp.Minimize(u), [cp.inv_pos(u) <= 1e-5], 1e5, 1e5),
    "inverse of a tiny number": (cp.Minimize(cp.inv_pos(u)), [u <= 1e-6], 1e-6, 1e6),
    "fourth power": (cp.Minimize(cp.power(u, 4)), [u >= 1000], 1e3, 1e12),
    "steep slope": (cp.Minimize(4e5 * u + r), [cp.square(u) <= r], -2e5, -4e10),
    "tiny square": (cp.Maximize(u), [cp.square(u) <= 1e-12], 1e-6, 1e-6),
    "huge square": (cp.Maximize(u), [cp.square(u) <= 1e14], 1e7, 1e7),
    "weighted log": (cp.Maximize(1e6 * cp.log(u) - u), [], 1e6, 1e6 * (np.log(1e6) - 1)),
    "log of a huge number": (cp.Maximize(cp.log(u)), [u <= 1e8], 1e8, np.log(1e8)),
    "tiny exponential": (cp.Minimize(cp.exp(u)), [u >= -27], -27, np.exp(-27)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_reaches_its_closed_form(name):
    objective, constraints, point, value = MODELS[name]
    problem = cp.Problem(objective, constraints)
    problem.solve(solver=Solver())
    assert problem.status == cp.OPTIMAL
    assert_allclose([u.value, problem.value], [point, value], rtol=1e-6)


@given(st.integers(-12, 12), st.booleans())
def test_a_limit_of_any_size_is_met_with_its_price(decade, is_square):
    limit = 10.0**decade
    atom, point = (cp.square, limit**0.5) if is_square else (cp.inv_pos, 1 / limit)
    problem = cp.Problem(cp.Minimize(-u if is_square else u), [atom(u) <= limit])
    problem.solve(solver=Solver())
    price = point / limit / (2 if is_square else 1)
    assert_allclose(u.value, point, rtol=1e-6)
    # Along the dual cone's surface, the tolerance fixes a multiplier only to its square root.
    assert_allclose(problem.constraints[0].dual_value, price, rtol=1e-4)


@pytest.mark.parametrize(
    ("objective", "constraints", "status"),
    [
        (u, [cp.inv_pos(u) <= 1e-5, u <= 9e4], cp.INFEASIBLE),
        # The cone's part in these proofs vanishes only as 1/log(mu).
        (cp.exp(u), [u >= 1, u <= 0.5], cp.INFEASIBLE),
        (-cp.entr(u) - r, [], cp.UNBOUNDED),
    ],
)
def test_true_failures_are_still_proved(objective, constraints, status):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=Solver())
    assert problem.status == status


@jax.jit
def least_exponential(bound):
    within = [(jaxgp.ExponentialCone(), [[1, 0], [0, 0], [0, 1]], [0, 1, 0])]
    return jaxgp.solve_lp([0, 1], lb=[bound, -np.inf], within=within)


def test_an_exponential_in_single_precision_is_solved_or_out_of_reach():
    solution = least_exponential(np.float32(15))
    assert solution.success and solution.x.dtype == np.float32
    assert_allclose(solution.x, [15, np.exp(15)], rtol=1e-3)
    # These answers overflow.
    for bound in (100, 1000, 1e6):
        assert least_exponential(np.float32(bound)).status == Status.STALLED


def require_nearly_all(names, count, dtype):
    results = (cone_stress.verdicts(name, range(count), dtype) for name in names)
    counts = collections.Counter(verdict for each in results for _, verdict in each)
    assert counts["false"] == 0 and counts["solved"] >= 0.99 * counts.total()


def test_a_sample_of_atoms():
    require_nearly_all(["inv_pos", "power_4", "exp", "log", "entr"], 20, np.float64)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "dtype"),
    [(["semidefinite", "power"], np.float64), (["second_order", "square"], np.float32)],
)
def test_a_sample_of_the_other_cones(names, dtype):
    require_nearly_all(names, 50, dtype)


@pytest.mark.slow
def test_sparse_cones_with_the_difference_in_their_last_row():
    """`|(2x, t - 1)| <= t + 1` for seven entries of `x`, and `exp(v) <= w`."""
    F = scipy.sparse.csr_array(([1, *[2] * 7, 1], (range(9), [7, *range(7), 7])), (9, 10))
    E = scipy.sparse.csr_array(([1, 1], ([0, 2], [8, 9])), (3, 10))
    within = [
        (jaxgp.SecondOrderCone(), F, np.r_[1, np.zeros(7), -1]),
        (jaxgp.ExponentialCone(), E, [0, 1, 0]),
    ]
    x = 1e5 * np.arange(1, 8)
    with stress.never_dense():
        solution = jaxgp.solve_lp(np.r_[-2 * x, 1, -np.exp(25), 1], within=within)
    assert solution.success
    assert_allclose(solution.x, np.r_[x, x @ x, 25, np.exp(25)], rtol=1e-6)
    assert_allclose(F.T @ solution.set_multipliers[0], np.r_[2 * x, -1, 0, 0], rtol=1e-3)
