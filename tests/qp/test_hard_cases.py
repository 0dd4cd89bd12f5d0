"""Every QP solver on the failures that users of other solvers report, and on random problems."""

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxgp
from benchmarks.reliability import known_answers
from jaxgp import Status
from tests.qp.judges import SHAPE, Path, is_proof, kkt_error, ordinary, padded, solve

INF = np.inf
ROOT = np.array([[1, 2, 0], [-8, 3, 2], [0, 1, 1]])
UNSYMMETRIC = np.eye(4) + np.diag([1, 1, 0], -1) - np.diag([0, 1, 1], 1)
BEALE = [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]
OPEN_BOX = dict(P=[[8, 2], [2, 10]], G=[[-1, 2], [-2, -1]], h=[6, -2], lb=0, ub=[20, INF])

POINTS = {
    "rows of zeros": (padded([1], 1, [0], [0], [0], [0]), [-1]),
    "a row of zeros that fails by rounding": (padded([1], 0, [0], [-1e-17], lb=-1), [-1]),
    "repeated rows": (padded([-1, -2], np.eye(2), A=[[1, 1]] * 3, b=[2] * 3), [0.5, 1.5]),
    "Beale": (padded([-0.75, 150, -0.02, 6], G=BEALE, h=[0, 0, 1], lb=0), [0.04, 0, 1, 0]),
    "infinite bounds": (padded([1.5, -2], **OPEN_BOX), [0.7625, 0.475]),
    "no inequality": (
        padded([-13, 15, 7], ROOT.T @ ROOT, A=[1, 1, 1], b=[1]),
        [0.28026906, -1.55156951, 2.27130045],
    ),
    "unsymmetric": (padded([-1] * 4, UNSYMMETRIC, lb=2), [2] * 4),
    "no interior": (padded([1, 2], G=[[1, 1], [-1, -1]], h=[1, -1], lb=0), [1, 0]),
    "all zero": (padded([0, 0], np.eye(2), [[1, -1]], [0], lb=0), [0, 0]),
    "zero value": (padded([1, 2], lb=0), [0, 0]),
    "distant bounds": (padded([1, 2], G=[[-1, -1]], h=[-1], lb=0, ub=1e12), [1, 0]),
}
FAILURES = {
    "a row of zeros": (padded([1], G=[0], h=[-1]), Status.INFEASIBLE),
    "an equality of zeros": (padded([1], A=[0], b=[1], lb=0), Status.INFEASIBLE),
    "empty": (padded([1], G=[-1, 1], h=[-1, 0]), Status.INFEASIBLE),
    "just empty": (padded([1], G=[-1, 1], h=[-1, 1 - 1e-7]), Status.INFEASIBLE),
    "equalities": (padded([1, 1], A=[[1, 1], [2, 2]], b=[1, 3]), Status.INFEASIBLE),
    "empty with a ray": (padded([0, -1], G=[[-1, 0], [1, 0]], h=[-1, 0]), Status.INFEASIBLE),
    "a ray": (padded([-1], lb=0), Status.UNBOUNDED),
    "a flat valley": (padded([-1, 0], [[1, -1], [-1, 1]], lb=1), Status.UNBOUNDED),
}
SOLVERS = ["DualActiveSet", "InteriorPoint", "ActiveSet", "ADMM", "AffineScaling"]
SLOW_OPERATOR = pytest.param("Operator", marks=pytest.mark.slow)


@pytest.fixture(params=["default", *SOLVERS, "PrimalDual", "Sparse", SLOW_OPERATOR])
def solver(request):
    if request.param in ("Sparse", "Operator"):
        return Path(request.param)
    return None if request.param == "default" else getattr(jaxgp, request.param)()


def takes_only_lps(solver):
    return solver is not None and solver.linear_only


def fitting(cases, solver):
    linear = takes_only_lps(solver)
    return [(name, *case) for name, case in cases.items() if not (linear and case[0]["P"].any())]


def test_known_points(solver):
    for name, data, x in fitting(POINTS, solver):
        solution = solve(data, solver)
        assert solution.success, name
        np.testing.assert_allclose(solution.x[: len(x)], x, atol=1e-6, err_msg=name)


def test_failures_come_with_a_proof(solver):
    for name, data, status in fitting(FAILURES, solver):
        solution = solve(data, solver)
        assert solution.status == status, name
        assert is_proof(data, solution) and np.isnan(solution.x).all(), name


def test_limits_that_nothing_meets_are_pointed_out(solver):
    solution = solve(padded([1, 1, 1], G=[1, 1, 1], h=[5], lb=[0, 1, 0], ub=[1, 0, 1]), solver)
    assert solution.status == Status.INFEASIBLE
    np.testing.assert_array_equal(np.concatenate(solution.certificate), np.eye(25)[14])
    solution = solve(padded([1], G=[1, 1], h=[1, -INF], lb=0), solver)
    np.testing.assert_array_equal(np.concatenate(solution.certificate), np.eye(25)[1])


def test_no_unique_solution(solver):
    solution = solve(padded([-1, -1], G=[[1, 1], [-1, -1]], h=[12, -2]), solver)
    assert solution.success and solution.value == pytest.approx(-12, abs=1e-6)


def test_bad_data(solver):
    solution = solve(padded([np.nan, 1], lb=0), solver)
    assert (solution.status, solution.steps) == (Status.NONFINITE, 0)
    if not takes_only_lps(solver):
        indefinite = padded([0, 0, 0], [[1, 2, 0], [2, 3, 4], [0, 4, 1]], lb=0, ub=1)
        assert solve(indefinite, solver).status == Status.NONCONVEX


@pytest.mark.parametrize("factor", [1e8, 1e-8])
@pytest.mark.parametrize("part", ["objective", "row", "variable"])
def test_units_change_nothing(solver, part, factor):
    for seed in range(3):
        data, _ = ordinary(seed, takes_only_lps(solver))
        plain, (P, q, G, h, A, b, lb, ub) = solve(data, solver), data.values()
        cost, rows, units = factor if part == "objective" else 1, np.ones(len(h)), np.ones(len(q))
        rows[np.argmax(plain.multipliers.ineq)] = factor if part == "row" else 1
        units[seed] = factor if part == "variable" else 1
        arrays = cost * units[:, None] * P * units, cost * units * q, rows[:, None] * G * units
        arrays += rows * h, A * units, b, lb / units, ub / units
        solution = solve(dict(zip(data, arrays, strict=True)), solver)
        assert solution.success
        np.testing.assert_allclose(solution.x * units, plain.x, atol=1e-6)


def test_random_problems_agree_with_numpy_and_scipy(solver):
    for seed in range(20):
        data, _ = ordinary(seed, linear=takes_only_lps(solver) or seed % 2)
        solution = solve(data, solver)
        assert solution.success and kkt_error(data, solution) < 1e-6
        if not data["P"].any():
            _, c, G, h, A, b, lb, ub = data.values()
            peer = linprog(c, G, h, A, b, np.column_stack([lb, ub]))
            np.testing.assert_allclose(solution.x, peer.x, atol=1e-6)
            np.testing.assert_allclose(solution.multipliers.eq, -peer.eqlin.marginals, atol=1e-5)


def test_no_false_claim_on_disguised_problems(solver):
    verdicts = []
    for seed in range(100):
        case = known_answers.make(seed, *SHAPE, linear=takes_only_lps(solver))
        solution = solve(case.data, solver)
        verdicts.append(known_answers.judge(case, Status(int(solution.status)).name, solution.x))
    assert "false" not in verdicts
    # ADMM converges linearly, and DualActiveSet leaves what is ill-conditioned to the rescue.
    may_give_up = isinstance(solver, jaxgp.ADMM | jaxgp.DualActiveSet)
    # A first-order method, or a factor with no pivoting, can end just short of the tolerance.
    is_structured = isinstance(solver, jaxgp.PrimalDual | Path)
    assert verdicts.count("solved") >= (85 if may_give_up else 95 if is_structured else 100)


@pytest.mark.parametrize("name", SOLVERS[1:])
def test_single_precision(name):
    solver = getattr(jaxgp, name)()
    for seed in range(10):
        data, _ = ordinary(seed, takes_only_lps(solver))
        solution = solve({key: value.astype(np.float32) for key, value in data.items()}, solver)
        assert solution.success and solution.x.dtype == np.float32
        assert kkt_error(data, solution) < 2e-3
