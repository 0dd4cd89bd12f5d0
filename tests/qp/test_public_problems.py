import os
from pathlib import Path

import numpy as np
import pytest

import jaxgp
from benchmarks import public_problems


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
