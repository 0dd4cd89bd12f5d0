import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxgp

loss = lambda x: jnp.sum(jnp.array([1.0, 5.0]) * (x - 2.0) ** 2)


@pytest.fixture(scope="module")
def batch():
    solver, square = jaxgp.ProjectedGradient(0.05), jaxgp.Box(-1.0, 1.0)
    solve = lambda x0: jaxgp.minimize(loss, x0, square, solver=solver, history=True, max_steps=40)
    return jax.vmap(solve)(jnp.array([[0.0, 0.0], [-1.0, 0.5], [0.9, -1.0]]))


@pytest.mark.parametrize(
    ("constraint", "inside", "outside"),
    [
        (jaxgp.Polyhedron([1.0, 1.0], 1.0, lb=0.0), (0.2, 0.2), (0.7, 0.7)),
        (jaxgp.L1Ball(), (-0.4, 0.4), (-0.6, 0.6)),
        (jaxgp.Nonlinear(ineq=lambda x: x @ x - 1), (0.6, 0.6), (0.8, 0.8)),
    ],
)
def test_path_draws_the_iterates_over_the_region(batch, constraint, inside, outside):
    one, ax = batch[1], Figure().subplots()
    assert jaxgp.plot.path({"mine": one}, loss, constraint, box=jaxgp.Box(0, 0.5), ax=ax) is ax
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    np.testing.assert_array_equal(lines["mine"], one.history.x[: one.steps + 1])
    assert lines["box"].max() == 0.5
    jaxgp.plot.path(one, constraint=constraint, limits=((-2, 2), (-2, 2)), ax=ax)
    region = [artist for artist in ax.collections if artist.filled][-1].get_paths()[0]
    assert region.contains_point(inside) and not region.contains_point(outside)


def test_convergence_draws_each_problem_of_a_batch(batch):
    ax = jaxgp.plot.convergence(batch, ax=Figure().subplots())
    assert [len(line.get_ydata()) - 1 for line in ax.lines] == batch.steps.tolist()
    assert ax.lines[0].get_ydata()[0] == batch.history.residual[0, 0]


def test_path_takes_the_objective_and_the_set_of_a_pytree_solve(batch):
    named = lambda x: {"height": x[..., 0], "rate": x[..., 1]}
    history = jaxgp.History(batch.history.columns | {"x": named(batch.history.x)})
    solutions = batch.replace(x=named(batch.x), history=history)
    bounds, ax = jaxgp.Box(0.0, {"height": 1.0, "rate": 0.5}), Figure().subplots()
    jaxgp.plot.path(solutions, lambda p: p["height"] * p["rate"], bounds, box=bounds, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("height", "rate")
    region = next(artist for artist in ax.collections if artist.filled).get_paths()[0]
    assert region.contains_point((0.8, 0.3)) and not region.contains_point((0.3, 0.8))


def test_path_crosses_out_a_failure_and_keeps_angles_true(batch):
    ax = jaxgp.plot.path(batch.replace(status=jnp.array([0, 1, 0])), ax=Figure().subplots())
    assert [line.get_marker() for line in ax.lines[2::3]] == ["*", "x", "*"]
    assert ax.get_aspect() == 1
    narrow = jaxgp.plot.path(batch, limits=((0, 100), (0, 1)), ax=Figure().subplots())
    assert narrow.get_aspect() == "auto"


def test_convergence_draws_a_residual_below_epsilon_where_it_is(batch):
    history = jaxgp.History({"residual": np.array([1.0, 1e-20, 0.0])})
    ax = jaxgp.plot.convergence(batch[0].replace(steps=2, history=history), ax=Figure().subplots())
    assert ax.lines[0].get_ydata().tolist() == [1.0, 1e-20, 1e-20]


def test_what_is_missing_is_named(batch, monkeypatch):
    with pytest.raises(TypeError, match="constraint="):
        jaxgp.plot.path(batch, jaxgp.Box(0, 1))
    with pytest.raises(ValueError, match="history=True"):
        jaxgp.plot.convergence(batch.replace(history=None))
    wide = jaxgp.History(batch.history.columns | {"x": (batch.history.x,) * 2})
    with pytest.raises(ValueError, match="two variables.*has 4"):
        jaxgp.plot.path(batch.replace(history=wide))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jaxgp.plot.path(batch)


def test_a_plan_has_an_axis_for_each_entry_with_its_bounds():
    states = {"at": np.zeros((3, 5, 2)), "speed": np.ones((3, 5))}
    x = {"states": states, "controls": np.arange(12.0).reshape(3, 4)}
    plans = jaxgp.Plan(x, *[np.zeros(3)] * 4, None)
    limits = jaxgp.Box(ub={"at": [1.0, 2.0], "speed": None}), jaxgp.Box(-np.arange(4.0), 20.0)
    axes = jaxgp.plot.plan(plans, *limits, dt=0.5)
    assert [ax.get_ylabel() for ax in axes] == ["at[0]", "at[1]", "speed", "u"]
    np.testing.assert_array_equal(
        axes[1].lines[-1].get_xydata(), [[0.5, 2], [1, 2], [1.5, 2], [2, 2]]
    )
    np.testing.assert_array_equal(axes[3].lines[1].get_ydata(), [4, 5, 6, 7, 7])
    np.testing.assert_array_equal(axes[3].lines[3].get_ydata(), [0, -1, -2, -3, -3])
