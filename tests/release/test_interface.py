"""The names, signatures, pickles and checkpoints of every release keep working."""

import functools
import json
import pickle
import pickletools
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgp
from tests.release import record, record_solvers

# The releases that had fits, penalties, sparse matrices and checkpoints.
LATER = record.RELEASES[1:]


@functools.cache
def stored(release):
    files = (record.FOLDER / f"{release}{part}.pickle" for part in ("", ".solvers"))
    first, second = (pickle.loads(file.read_bytes()) for file in files)
    return first | second


def each(kind, keys):
    return [(release, key) for release in record.RELEASES for key in keys(stored(release)[kind])]


@pytest.mark.parametrize("release", record.RELEASES)
def test_every_released_call_means_what_it_did(release):
    now = record.interface()
    for name, released in json.loads((record.FOLDER / f"{release}.json").read_text()).items():
        assert name in now
        positional = [p for p in released if p[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(p in now[name] for p in released), name
        added = [p for p in now[name] if p not in released and p[1] != "VAR_KEYWORD"]
        assert all(p[2] is not None for p in added), name


@pytest.mark.parametrize(("release", "name"), each("solutions", list))
def test_a_pickled_solution_reads_and_starts_a_solve(release, name):
    solution = jax.tree.map(lambda leaf: leaf, stored(release)["solutions"][name])
    assert solution.success and "SUCCESS" in repr(solution) and "SUCCESS" in solution.message
    assert solution.history is None or "SUCCESS" in jaxgp.trace(solution)
    again = record.SOLVES.get(name, record.SOLVES["solve_qp"])(warm_start=solution)
    assert again.success and again.steps <= solution.steps
    assert_allclose([solution.x, again.x], [[0.5, 1.5]] * 2, atol=1e-6)


@pytest.mark.parametrize("release", LATER)
def test_a_pickled_fit_keeps_its_error_bars_and_a_cone_its_multipliers(release):
    fit, cone = (stored(release)["solutions"][name] for name in ("fit", "cone"))
    # Four residuals of 0.4 and 0.6, and one free parameter, which moves both entries.
    variance = 2 * (0.4**2 + 0.6**2) / 3
    assert_allclose(fit.variance, variance)
    assert_allclose(fit.covariance, variance / 4 * np.array([[1, -1], [-1, 1]]))
    assert_allclose(fit.standard_errors, (variance / 4) ** 0.5)
    assert_allclose(cone.set_multipliers[0], [-0.5, 0.5], atol=1e-6)


@pytest.mark.parametrize(("release", "index"), each("sets", lambda sets: range(len(sets))))
def test_a_pickled_set_projects_as_it_did(release, index):
    constraint, nearest = stored(release)["sets"][index]
    assert jax.tree.structure(constraint) == jax.tree.structure(record.sets()[index])
    assert_allclose(constraint.project(record.point_for(constraint)), nearest, atol=1e-6)


@pytest.mark.parametrize("release", LATER)
@pytest.mark.parametrize("index", range(len(stored(LATER[0])["penalties"])))
def test_a_pickled_penalty_shrinks_as_it_did(index, release):
    penalty, shrunk = stored(release)["penalties"][index]
    assert jax.tree.structure(penalty) == jax.tree.structure(record.penalties()[index])
    assert_allclose(penalty.prox(record.point_for(penalty), 1.0), shrunk, atol=1e-9)


@pytest.mark.parametrize("release", LATER)
def test_a_pickled_sparse_matrix_keeps_its_pattern(release):
    matrix = stored(release)["matrix"]
    assert jax.tree.structure(matrix) == jax.tree.structure(record.identity())
    assert_array_equal(matrix.todense(), np.eye(2))


@pytest.mark.parametrize("release", record.RELEASES)
def test_a_pickled_solver_of_linear_programs_equals_a_new_one(release):
    assert stored(release)["solver"] == jaxgp.AffineScaling()


@pytest.mark.parametrize(("release", "name"), each("solvers", list))
def test_a_pickled_solver_equals_a_new_one_and_its_solution_reads(release, name):
    solver, solution = stored(release)["solvers"][name]
    assert solver == record_solvers.SOLVERS[name]()[0]
    assert solution.success and "SUCCESS" in repr(solution)
    assert_allclose(getattr(solution, "controls", solution.x), [0.5, 1.5], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", record_solvers.SOLVERS)
def test_a_pickled_solver_goes_on_from_its_pickled_solution(name):
    solver, solution = stored("0.2.0")["solvers"][name]
    again = record_solvers.SOLVERS[name]()[1](solver=solver, warm_start=solution)
    assert again.success
    assert_allclose(getattr(again, "controls", again.x), [0.5, 1.5], atol=1e-6)


@pytest.mark.parametrize("release", record.RELEASES)
def test_the_small_results_open(release):
    found = stored(release)
    assert found["status"] is jaxgp.Status.STALLED
    assert isinstance(found["curvature"], jaxgp.CurvatureEstimate)
    assert_allclose(found["cube"].box.project([2.0, -1.0]), [1, 0], atol=1e-6)


def test_a_pickled_plan_reads_and_starts_a_solve():
    plan = stored("0.2.0")["plan"]
    assert plan.shifted().gains.shape == plan.gains.shape == (2, 1, 1)
    again = record.plan(warm_start=plan)
    assert again.success and again.steps <= plan.steps
    assert_allclose([plan.states, again.states], [[0, 0.5, 2]] * 2, atol=1e-6)


def test_training_goes_on_from_a_pickled_state():
    resumed, straight = record.trained(100, stored("0.2.0")["trained"]), record.trained(200)
    jax.tree.map(functools.partial(assert_allclose, atol=1e-9), resumed, straight)


@pytest.mark.parametrize("release", LATER)
def test_a_checkpoint_is_restored_whole_into_the_results_of_today(release):
    arrays = dict(np.load(record.FOLDER / f"{release}.npz"))
    like = record.training_state({name: jax.eval_shape(f) for name, f in record.SOLVES.items()})
    like |= jax.eval_shape(record.later_state) if release != LATER[0] else {}
    restored = jaxgp.from_checkpoint(like, arrays)
    again = jaxgp.to_checkpoint(restored)
    for name, array in arrays.items():
        assert_array_equal(again[name], array, err_msg=name, strict=True)
    assert all(restored[name].success for name in record.SOLVES)
    assert record.fit(warm_start=restored["fit"]).steps <= restored["fit"].steps


def test_a_new_pickle_names_no_file():
    values = [stored(release) for release in record.RELEASES], jaxgp.Box({"w": 0.0, "on": True})
    texts = (text for _, text, _ in pickletools.genops(pickle.dumps(values)))
    assert {text for text in texts if str(text).startswith("jaxgp")} == {"jaxgp"}


def test_a_class_is_found_in_a_file_that_is_gone_before_the_package_is_imported():
    program = "import pickle; print(pickle.loads(b'cjaxgp.smooth.steps\\nBacktracking\\n.'))"
    found = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert found.strip() == "<class 'jaxgp.Backtracking'>"
