"""The names, signatures and pickles of release 0.1.0 keep working."""

import functools
import json
import pickle

import jax
import pytest
from numpy.testing import assert_allclose

import jaxgp
from tests.release import record


@functools.cache
def stored():
    return pickle.loads((record.FOLDER / "0.1.0.pickle").read_bytes())


def test_every_released_call_means_what_it_did():
    now = record.interface()
    for name, released in json.loads((record.FOLDER / "0.1.0.json").read_text()).items():
        assert name in now
        positional = [p for p in released if p[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(p in now[name] for p in released), name
        assert all(p[2] is not None for p in now[name] if p not in released), name


@pytest.mark.parametrize("name", [*record.SOLVES, "projection"])
def test_a_pickled_solution_reads_and_starts_a_solve(name):
    solution = jax.tree.map(lambda leaf: leaf, stored()["solutions"][name])
    assert solution.success and "SUCCESS" in repr(solution) and "SUCCESS" in solution.message
    assert solution.history is None or "SUCCESS" in jaxgp.trace(solution)
    again = record.SOLVES.get(name, record.SOLVES["solve_qp"])(warm_start=solution)
    assert again.success and again.steps <= solution.steps
    assert_allclose([solution.x, again.x], [[0.5, 1.5]] * 2, atol=1e-6)


@pytest.mark.parametrize("index", range(len(record.sets())))
def test_a_pickled_set_projects_as_it_did(index):
    constraint, nearest = stored()["sets"][index]
    assert jax.tree.structure(constraint) == jax.tree.structure(record.sets()[index])
    assert_allclose(constraint.project(record.MATRIX), nearest, atol=1e-6)


def test_a_pickled_solver_of_linear_programs_equals_a_new_one():
    assert stored()["solver"] == jaxgp.AffineScaling()
