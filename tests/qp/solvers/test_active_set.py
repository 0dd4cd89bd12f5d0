import numpy as np

import jaxgp
from tests.qp.judges import ordinary, padded, solve

SOLVER = jaxgp.ActiveSet()


def run(data, x0):
    solution = solve(data, SOLVER, x0=np.pad(x0, (0, 6 - len(x0))), history=True)
    return solution, np.asarray(solution.history.x[: solution.steps + 1])


def test_a_path_worked_by_hand():
    """Project (3, 3) onto x <= 1, 2x + y <= 3.2: the first row blocks, and is dropped later."""
    solution, path = run(padded([-3, -3], np.eye(2), [[1, 0], [2, 1]], [1, 3.2]), [0.0, 0.0])
    expected = [[0, 0], [1, 1], [1, 1.2], [1, 1.2], [0.68, 1.84]]
    np.testing.assert_allclose(path[:, :2], expected, atol=1e-12)
    working = solution.history.working_set[:5, :2]
    np.testing.assert_array_equal(working, [[0, 0], [1, 0], [1, 1], [0, 1], [0, 1]])
    np.testing.assert_allclose(solution.history.step_size[:5], [0, 1 / 3, 0.1, 1, 1], atol=1e-12)


def test_iterates_are_feasible_and_descend_from_any_start():
    for seed in range(20):
        data, _ = ordinary(seed, linear=seed % 2)
        solution, path = run(data, np.full(6, 5.0))
        assert solution.success
        assert (path @ data["G"].T - data["h"]).max() < 1e-9
        assert abs(path @ data["A"].T - data["b"]).max() < 1e-9
        assert np.diff(solution.history.value).max() < 1e-9


def test_a_warm_start_keeps_the_working_set():
    for seed in range(10):
        data, _ = ordinary(seed)
        cold = solve(data, SOLVER, x0=np.zeros(6), history=True)
        warm = solve(data | {"h": data["h"] + 1e-4}, SOLVER, warm_start=cold, history=True)
        assert warm.success and warm.steps == 1
