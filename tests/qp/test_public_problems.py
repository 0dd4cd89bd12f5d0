import os
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxgp
from benchmarks.reliability import public_problems


@pytest.mark.skipif("JAXGP_PROBLEMS" not in os.environ, reason="JAXGP_PROBLEMS is not set")
@pytest.mark.parametrize("name", ["mpc/QUADCMPC3", "maros/QSCFXM1", "netlib_infeasible/qual"])
def test_a_hard_problem_in_any_units(name):
    problem = dict(np.load(Path(os.environ["JAXGP_PROBLEMS"], f"{name}.npz")))
    for form in ("original", "rescaled"):
        arrays, restore = public_problems.disguise(problem, form, np.random.default_rng(0))
        solution = public_problems.solve(arrays)
        status, x = jaxgp.Status(int(solution.status)).name, restore(np.asarray(solution.x))
        assert public_problems.judge(problem, status, x)[0] == "solved"
        assert solution.steps <= 70


@pytest.mark.slow
@pytest.mark.skipif("JAXGP_PROBLEMS" not in os.environ, reason="JAXGP_PROBLEMS is not set")
@pytest.mark.parametrize("name", ["sparse_maros/CONT-050", "sparse_netlib/ganges"])
def test_a_sparse_problem_without_metis(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    problem = public_problems.load(Path(os.environ["JAXGP_PROBLEMS"], f"{name}.npz"))
    solution = public_problems.solve([problem[part] for part in public_problems.NAMES])
    status = jaxgp.Status(int(solution.status)).name
    assert public_problems.judge(problem, status, np.asarray(solution.x))[0] == "solved"


@pytest.mark.slow
@pytest.mark.skipif("JAXGP_PROBLEMS" not in os.environ, reason="JAXGP_PROBLEMS is not set")
def test_a_large_problem_is_proved_infeasible_soon_after_its_multipliers_blow_up():
    folder = Path(os.environ["JAXGP_PROBLEMS"], "sparse_netlib_infeasible")
    problem = public_problems.load(folder / "cplex1.npz")
    P, q, *rest = (problem[part] for part in public_problems.NAMES)
    # Rounding decides the step on which a proof passes, so the test is on the mean over costs.
    costs = q * np.random.default_rng(0).uniform(0.5, 2, (12, len(q)))
    solutions = [public_problems.solve([P, cost, *rest]) for cost in costs]
    assert all(solution.status == jaxgp.Status.INFEASIBLE for solution in solutions)
    assert np.mean([solution.steps for solution in solutions]) <= 30
