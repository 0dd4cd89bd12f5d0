"""The names, signatures, pickles and checkpoints of every release keep working."""

import functools
import json
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgp
from tests.release import record

LATEST = record.RELEASES[-1]


@functools.cache
def stored(release):
    return pickle.loads((record.FOLDER / f"{release}.pickle").read_bytes())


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
        assert all(p[2] is not None for p in now[name] if p not in released), name


@pytest.mark.parametrize(("release", "name"), each("solutions", list))
def test_a_pickled_solution_reads_and_starts_a_solve(release, name):
    solution = jax.tree.map(lambda leaf: leaf, stored(release)["solutions"][name])
    assert solution.success and "SUCCESS" in repr(solution) and "SUCCESS" in solution.message
    assert solution.history is None or "SUCCESS" in jaxgp.trace(solution)
    again = record.SOLVES.get(name, record.SOLVES["solve_qp"])(warm_start=solution)
    assert again.success and again.steps <= solution.steps
    assert_allclose([solution.x, again.x], [[0.5, 1.5]] * 2, atol=1e-6)


def test_a_pickled_fit_keeps_its_error_bars_and_a_cone_its_multipliers():
    fit, cone = (stored(LATEST)["solutions"][name] for name in ("fit", "cone"))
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


@pytest.mark.parametrize("index", range(len(stored(LATEST)["penalties"])))
def test_a_pickled_penalty_shrinks_as_it_did(index):
    penalty, shrunk = stored(LATEST)["penalties"][index]
    assert jax.tree.structure(penalty) == jax.tree.structure(record.penalties()[index])
    assert_allclose(penalty.prox(record.point_for(penalty), 1.0), shrunk, atol=1e-9)


def test_a_pickled_sparse_matrix_keeps_its_pattern():
    matrix = stored(LATEST)["matrix"]
    assert jax.tree.structure(matrix) == jax.tree.structure(record.identity())
    assert_array_equal(matrix.todense(), np.eye(2))


@pytest.mark.parametrize("release", record.RELEASES)
def test_a_pickled_solver_of_linear_programs_equals_a_new_one(release):
    assert stored(release)["solver"] == jaxgp.AffineScaling()


def test_a_checkpoint_is_restored_whole_into_the_results_of_today():
    arrays = dict(np.load(record.FOLDER / f"{LATEST}.npz"))
    shapes = {name: jax.eval_shape(solve) for name, solve in record.SOLVES.items()}
    restored = jaxgp.from_checkpoint(record.training_state(shapes), arrays)
    again = jaxgp.to_checkpoint(restored)
    for name, array in arrays.items():
        assert_array_equal(again[name], array, err_msg=name, strict=True)
    assert all(restored[name].success for name in record.SOLVES)
    assert record.fit(warm_start=restored["fit"]).steps <= restored["fit"].steps


@pytest.mark.parametrize(
    "path",
    [
        "qp.solvers.primal_dual.PrimalDual",
        "smooth.solvers.barrier.Barrier",
        "smooth.solvers.manifold.Manifold",
        "smooth.solvers.rosen.Rosen",
        "smooth.solvers.scaled_projection.ScaledProjection",
    ],
)
def test_a_solver_is_found_where_a_released_pickle_names_it(path):
    module, name = f"jaxgp.{path}".rsplit(".", 1)
    assert pickle.loads(f"c{module}\n{name}\n.".encode()) is getattr(jaxgp, name)
