import numpy as np
import pytest

import jaxgp
from tests.qp.judges import ordinary, solve

SOLVER = jaxgp.AffineScaling()


def test_the_steps_follow_the_formula():
    rng = np.random.default_rng(0)
    A, c, x = rng.normal(size=(2, 5)), rng.uniform(0.1, 1, 5), rng.uniform(0.5, 2, 5)
    solution = jaxgp.solve_lp(c, A=A, b=A @ x, lb=0.0, x0=x, solver=SOLVER, history=True)
    for row in solution.history.x[:10]:
        np.testing.assert_allclose(row, x, rtol=1e-7)
        direction = -(x**2) * (c - A.T @ np.linalg.solve(A * x**2 @ A.T, A * x**2 @ c))
        x = x + 2 / 3 * direction / np.max(-direction / x)
    assert solution.success


def test_it_finds_its_own_start_and_stays_strictly_inside():
    for seed in range(20):
        data, _ = ordinary(seed, linear=True)
        solution = solve(data, SOLVER, history=True)
        path = np.asarray(solution.history.x)
        assert solution.success and np.diff(solution.history.value).max() <= 0
        assert np.all(path @ data["G"].T < data["h"])
        assert np.all((data["lb"] < path) & (path < data["ub"]))
        assert abs(path @ data["A"].T - data["b"]).max() < 1e-9


def test_refusals():
    with pytest.raises(ValueError, match="fraction"):
        jaxgp.AffineScaling(fraction=1.0)
    with pytest.raises(ValueError, match="only LPs"):
        jaxgp.solve_qp([[1.0]], [1.0], solver=SOLVER)
