import jax
import numpy as np

import jaxgp
from benchmarks import known_answers, stress

SHAPE = (8, 16, 3, True)
solve = stress.batched_solver(linear=True)


def test_a_sample_of_the_stress_benchmark():
    results = stress.verdicts(solve, SHAPE, range(300))
    assert set(results) == {(truth, "solved") for truth in ("SUCCESS", "INFEASIBLE", "UNBOUNDED")}


def test_a_ray_does_not_hide_that_a_problem_is_infeasible():
    solve, make = stress.batched_solver(linear=False), known_answers.make_empty_with_ray
    results = stress.verdicts(solve, (2, 4, 0, False), range(500), make=make)
    assert set(results) == {("INFEASIBLE", "solved")}


def test_an_answer_does_not_depend_on_its_neighbors():
    cases = [known_answers.make(seed, *SHAPE[:3], linear=True) for seed in range(300)]
    arrays, order = known_answers.stack(cases), np.random.default_rng(0).permutation(300)
    before = solve(*arrays)
    arrays[1][::2, 0] = np.nan
    after = jax.tree.map(lambda v: v[np.argsort(order)], solve(*(v[order] for v in arrays)))
    assert np.all(after.status[::2] == jaxgp.Status.NONFINITE)
    np.testing.assert_array_equal(after.status[1::2], before.status[1::2])
    np.testing.assert_array_equal(after.steps[1::2], before.steps[1::2])
    units = np.stack([case.units for case in cases])
    np.testing.assert_allclose((after.x * units)[1::2], (before.x * units)[1::2], atol=1e-8)


def test_the_judge_catches_false_claims():
    case = next(c for seed in range(50) if (c := known_answers.make(seed, 6, 10, 3)).is_unique)
    x = case.x / case.units
    assert known_answers.judge(case, case.status, x) == "solved"
    assert (
        known_answers.judge(case._replace(status="SUCCESS"), "SUCCESS", x + 1 / case.units)
        == "false"
    )
    assert known_answers.judge(case._replace(status="SUCCESS"), "INFEASIBLE", x) == "false"
    assert known_answers.judge(case, "STALLED", x) == "unsolved"
