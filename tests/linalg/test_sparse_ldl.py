"""The sparse LDL', judged by SciPy's products and by dense eigenvalues."""

import contextlib
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from jaxgp.core.settings import own_settings
from jaxgp.linalg.krylov.gcr import gcr
from jaxgp.linalg.sparse import ldl
from jaxgp.linalg.sparse.ordering import dissect, graph_of, pick_leaves
from jaxgp.linalg.sparse.panels import cut_into_levels, elimination_tree
from jaxgp.linalg.sparse.plan import make_plan
from tests.full_width import accelerator_paths


def chain(order):
    return sparse.diags_array([1.0, 1.0], offsets=[1, 2], shape=(order, order))


def mesh(side):
    path = sparse.eye_array(side, k=1)
    return sparse.kronsum(path, path)


def scattered(order, density, seed):
    return sparse.triu(sparse.random_array((order, order), density=density, rng=seed), 1)


def plan_for(upper, most_bytes=2**30):
    upper = sparse.coo_array(upper)
    return make_plan(upper.row, upper.col, np.ones(upper.shape[0]), most_bytes)


@pytest.fixture(params=["with METIS", "without METIS"])
def either_order(request, monkeypatch):
    if request.param == "without METIS":
        monkeypatch.setitem(sys.modules, "pymetis", None)


@pytest.fixture(params=["on a CPU", "as on an accelerator"])
def either_loop(request):
    with contextlib.nullcontext() if request.param == "on a CPU" else accelerator_paths():
        yield


def shapes(plan):
    return [np.shape(table) for table in jax.tree.leaves(plan)]


@jax.jit
@own_settings
def solve(plan, entries, diagonal, floors, right):
    factor = ldl.factor(plan, entries, diagonal, floors)
    return ldl.solve(plan, factor, right), factor.margin > 0


@pytest.mark.parametrize(
    "upper",
    [chain(300), scattered(400, 0.05, 0), sparse.coo_array((3, 3))],
    ids=["narrow tiles", "wide tiles", "diagonal"],
)
def test_a_quasi_definite_system_is_solved_and_a_wrong_sign_is_seen(upper, either_loop):
    upper, rng = sparse.coo_array(upper), np.random.default_rng(0)
    order, plan = upper.shape[0], plan_for(upper)
    signs, right = rng.choice([-1.0, 1.0], order), rng.normal(size=order)
    # Only entries within one sign need to be dominated by the diagonal.
    alike = signs[upper.row] == signs[upper.col]
    upper.data = rng.normal(size=upper.nnz) * np.where(alike, 1, 10)
    within = sparse.coo_array((np.abs(upper.data) * alike, upper.coords), upper.shape)
    diagonal = signs * (0.1 + within.sum(0) + within.sum(1))

    x, is_sound = solve(plan, upper.data, diagonal, 1e-12 * signs, right)
    np.testing.assert_allclose((upper + upper.T) @ x + diagonal * x, right, atol=1e-10)
    assert is_sound

    off = (upper + upper.T).toarray()
    least = np.linalg.eigvalsh(off)[0]
    for shift in (-1e-6, 1e-6):
        shifted, floors = np.full(order, shift - least), np.full(order, 1e-12)
        assert solve(plan, upper.data, shifted, floors, right)[1] == (shift > 0)


@given(st.integers(2, 60), st.floats(0, 0.3), st.integers(0, 99), st.sampled_from([1, 4, 16]))
def test_the_panels_hold_the_factor_and_depend_only_on_earlier_levels(order, density, seed, width):
    graph = graph_of(order, *scattered(order, density, seed).nonzero())
    filled = graph.toarray()
    for k in range(order):
        filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k + 1 :, k])
    filled = np.triu(filled, 1)

    tree = elimination_tree(graph, np.inf)
    np.testing.assert_array_equal(tree.counts, filled.sum(1))
    levels = cut_into_levels(graph, tree, width)
    placed = [(c, k) for k, level in enumerate(levels) for panel in level for c in panel.columns]
    assert sorted(column for column, _ in placed) == list(range(order))
    for k, level in enumerate(levels):
        for columns, rows in level:
            assert len(columns) <= width
            assert set(np.flatnonzero(filled[columns].any(0))) - set(columns) == rows
            assert all(dict(placed)[row] > k for row in rows)


@given(st.integers(2, 200), st.floats(0, 0.1), st.integers(0, 99))
def test_no_two_leaves_are_adjacent(order, density, seed):
    graph = graph_of(order, *scattered(order, density, seed).nonzero())
    is_barred = np.arange(order) % 3 == 1
    is_leaf = pick_leaves(graph, np.where(is_barred, np.inf, 1.0))
    assert is_leaf.any() and not (is_leaf & is_barred).any()
    assert graph[is_leaf][:, is_leaf].nnz == 0


def test_a_chain_ten_times_as_long_takes_few_more_levels_and_ten_times_the_memory(either_order):
    short, long = plan_for(chain(2_000)), plan_for(chain(20_000))
    size = lambda plan: sum(table.nbytes for table in jax.tree.leaves(plan))
    assert long.tiles.levels <= short.tiles.levels + 6
    assert size(long) <= 15 * size(short)


def test_a_dense_row_adds_little_fill(either_order):
    plain = sparse.lil_array(mesh(60))
    bordered = plain.copy()
    bordered[0, 1:] = 1
    assert plan_for(bordered).tiles.targets.size <= 2 * plan_for(plain).tiles.targets.size


@given(st.integers(1, 300), st.floats(0, 0.02), st.integers(0, 99), st.integers(0, 200))
def test_the_order_without_metis_names_each_node_once(order, density, seed, tail):
    parts = [scattered(order, density, seed), chain(tail + 3)]
    graph = graph_of(order + tail + 3, *sparse.block_diag(parts).nonzero())
    with mock.patch.dict(sys.modules, pymetis=None):
        assert sorted(dissect(graph)) == list(range(graph.shape[0]))


def test_the_order_without_metis_fills_in_a_mesh_as_nested_dissection_does(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    side = 100
    graph = graph_of(side**2, *mesh(side).nonzero())
    order = dissect(graph)
    # Row by row, the factor would have 100 entries in each column.
    assert elimination_tree(graph[order][:, order], np.inf).counts.sum() < 25 * side**2


def test_patterns_of_about_one_size_have_tables_of_one_shape():
    full = sparse.coo_array(mesh(30))
    thinned = sparse.coo_array((full.data[3:], (full.row[3:], full.col[3:])), full.shape)
    assert shapes(plan_for(full)[3:]) == shapes(plan_for(thinned)[3:])


@pytest.mark.parametrize("upper", [chain(5_000), scattered(2_000, 0.03, 0)])
def test_a_factor_past_the_limit_has_no_plan(upper):
    assert plan_for(upper, most_bytes=100_000) is None


def test_two_dozen_pivots_on_their_floors_are_corrected(either_loop):
    pivots = np.append(np.geomspace(1e-11, 1e-8, 24), np.ones(100))
    floored, right = np.maximum(pivots, 1e-7), np.ones(len(pivots))
    x, is_solved = gcr(lambda x: pivots * x, lambda r: r / floored, jax.numpy.asarray(right), 1e-5)
    assert is_solved and np.abs(pivots * np.asarray(x) - right).max() < 1e-3
