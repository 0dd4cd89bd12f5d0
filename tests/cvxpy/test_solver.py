"""`Solver`, through the standard tests that CVXPY ships and through its statuses."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers

import jaxgp
from jaxgp.cvxpy import Solver

pytestmark = pytest.mark.slow

# Those with integers need another solver, and `lp_7` runs only on SDPA's extended precision.
STANDARD = {
    name: getattr(group, name)
    for title, group in vars(helpers).items()
    if title.startswith("StandardTest")
    for name in vars(group)
    if name.startswith("test_") and "_mi_" not in name and name != "test_lp_7"
}


def test_the_standard_tests_were_found():
    assert len(STANDARD) >= 25


@pytest.mark.parametrize("name", STANDARD)
def test_standard(name):
    STANDARD[name](solver=Solver())


def nearest(size, target):
    x = cp.Variable(size)
    rows = [cp.sum(x) == 1, x >= 0]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rows), x


def test_small_problems_share_a_program_and_get_float64_without_x64(caplog):
    nearest(2, 0.0)[0].solve(solver=Solver())
    with jax.enable_x64(False), jax.log_compiles():
        for size in (3, 5, 7):
            problem, x = nearest(size, 0.1)
            problem.solve(solver=Solver())
            np.testing.assert_allclose(x.value, 1 / size, atol=1e-12)
    assert "solve_problem" not in caplog.text


def test_a_large_problem_stays_sparse():
    problem, x = nearest(300, np.r_[1, 1, np.zeros(298)])
    problem.solve(solver=Solver())
    np.testing.assert_allclose(x.value, np.r_[0.5, 0.5, np.zeros(298)], atol=1e-7)
    assert problem.constraints[0].dual_value == pytest.approx(1, abs=1e-6)
    assert problem.solver_stats.extra_stats.solver == "InteriorPoint"


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_options_reach_the_solver_and_a_step_limit_is_a_status():
    problem, _ = nearest(4, np.arange(4.0))
    problem.solve(solver=Solver(jaxgp.InteriorPoint()), max_steps=1)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.num_iters == 1
    with pytest.raises(TypeError, match="max_steps"):
        problem.solve(solver=Solver(), max_iter=1)


def test_integers_are_refused():
    x = cp.Variable(integer=True)
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(x), [x >= 0]).solve(solver=Solver())


@pytest.mark.parametrize("inner", [cp.sum_squares, lambda x: cp.max(cp.square(x)) + 0 * cp.sum(x)])
def test_an_atom_that_reduces_a_problem_of_its_own(inner):
    x, s = cp.Variable(1, nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(inner(x), s) + 4 * s), [x == 3])
    assert problem.solve(solver=Solver()) == pytest.approx(12, abs=1e-6)
    assert s.value == pytest.approx(1.5, abs=1e-4) and problem.solver_stats.solver_name == "JAXGP"
