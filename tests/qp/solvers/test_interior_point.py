import numpy as np

import jaxgp
from tests.qp.judges import kkt_error, ordinary, solve

SOLVER = jaxgp.InteriorPoint()


def test_the_polish_leaves_exact_zeros_in_few_steps():
    for seed in range(20):
        data, _ = ordinary(seed, linear=seed % 2)
        solution = solve(data, SOLVER)
        slack = data["h"] - data["G"] @ solution.x
        assert np.all((solution.multipliers.ineq == 0) | (abs(slack) < 1e-13))
        assert kkt_error(data, solution) < 1e-11 and solution.steps <= 15


def test_a_warm_start_halves_the_steps():
    steps, rng = [], np.random.default_rng(0)
    for seed in range(20):
        data, _ = ordinary(seed)
        cold = solve(data, SOLVER)
        assert solve(data, SOLVER, warm_start=cold).steps == 1
        moved = data | {key: data[key] + 0.05 * rng.random(len(data[key])) for key in "qh"}
        warm = solve(moved, SOLVER, warm_start=cold)
        unrelated = solve(ordinary(seed + 100)[0], SOLVER, warm_start=cold)
        assert warm.success and kkt_error(moved, warm) < 1e-9 and unrelated.success
        steps.append((cold.steps, warm.steps))
    cold, warm = np.sum(steps, axis=0)
    assert 2 * warm <= cold


def test_far_more_rows_than_variables():
    """The nearest point of a regular polygon with 4,000 sides."""
    angles = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    G = np.column_stack([np.cos(angles), np.sin(angles)])
    solution = jaxgp.solve_qp(np.eye(2), -3 * G[700], G, np.ones(4000), solver=SOLVER)
    np.testing.assert_allclose(solution.x, G[700], atol=1e-9)
    np.testing.assert_allclose(solution.multipliers.ineq, 2 * np.eye(1, 4000, 700)[0], atol=1e-6)
