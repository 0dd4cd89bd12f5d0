import jax
import numpy as np
import pytest

import jaxgp
from benchmarks.reliability import known_answers, stress
from tests.qp.judges import padded

SHAPE, QP_SHAPE = (8, 16, 3, True), (6, 10, 3, False)
solve, solve_qps = stress.batched_solver(linear=True), stress.batched_solver(linear=False)


def rescaled_by(decades):
    return lambda *arguments, **options: known_answers.make_rescaled(
        *arguments, **options | {"decades": decades}
    )


def test_a_sample_of_the_stress_benchmark():
    results = stress.verdicts(solve, SHAPE, range(300))
    assert set(results) == {(truth, "solved") for truth in ("SUCCESS", "INFEASIBLE", "UNBOUNDED")}


def test_a_polish_that_only_just_passes_does_not_end_the_run():
    """Some of these have nearly dependent rows, where such a point is 0.02 from the answer."""
    program = stress.batched_solver(linear=False, solver=jaxgp.InteriorPoint())
    results = stress.verdicts(program, (12, 30, 4, False), range(10_300, 10_400), np.float32)
    assert {verdict for truth, verdict in results if truth == "SUCCESS"} == {"solved"}


def test_a_ray_does_not_hide_that_a_problem_is_infeasible():
    make = known_answers.make_empty_with_ray
    results = stress.verdicts(solve_qps, QP_SHAPE, range(300), make=make)
    assert set(results) == {("INFEASIBLE", "solved")}


def test_a_ray_does_not_hide_a_conflict_in_a_row_with_small_units():
    """On these, the interior-point method runs 1e12 along the ray before it sees the conflict."""
    program = stress.batched_solver(linear=True, solver=jaxgp.InteriorPoint())
    seeds, make = [183, 995, 1366, 2772, 3569, 3823], known_answers.make_empty_with_ray
    results = stress.verdicts(program, (3, 6, 1, True), seeds, make=make)
    assert set(results) == {("INFEASIBLE", "solved")}


@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 12), (np.float32, 6)])
@pytest.mark.parametrize("shape", [SHAPE, QP_SHAPE], ids=["lp", "qp"])
def test_units_change_neither_the_status_nor_the_point(shape, dtype, decades):
    program = solve if shape[-1] else solve_qps
    results = stress.verdicts(program, shape, range(300), dtype, rescaled_by(decades))
    assert {verdict for _, verdict in results} == {"solved"}


def test_lopsided_units_do_not_turn_the_rounding_of_zeros_into_errors():
    """Each of these answers has several entries that are exactly zero."""
    seeds = np.resize([65, 23_786, 24_974, 35_132, 46_184, 48_637, 59_371, 59_776, 59_896], 300)
    results = stress.verdicts(solve, SHAPE, seeds, make=rescaled_by(12))
    assert set(results) == {("SUCCESS", "solved")}


def test_float32_takes_no_conflict_for_met_however_far_out_the_minimum_lies():
    """The strip `1 + gap <= x - y <= 1`, with a minimum far along it."""
    lengths, gaps = np.logspace(2, 7, 300), np.resize([0.02, -0.02], 300)
    strips = [
        padded([-length, -length], np.eye(2), [[1, -1], [-1, 1]], [1, -1 - gap])
        for length, gap in zip(lengths, gaps, strict=True)
    ]
    solutions = solve_qps(*(np.float32([s[name] for s in strips]) for name in known_answers.NAMES))
    wanted = np.where(gaps > 0, jaxgp.Status.INFEASIBLE, jaxgp.Status.SUCCESS)
    np.testing.assert_array_equal(solutions.status, wanted)
    np.testing.assert_allclose(solutions.x[gaps < 0, 0], lengths[gaps < 0] + 0.49, rtol=1e-5)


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
