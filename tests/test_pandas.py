"""pandas keeps its meaning, and labels are never paired out of order."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgp
from jaxgp.cvxpy import Layer

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal([3, -8], size=(6, 2)), index=[*"uvwxyz"], columns=["a", "b"])
t, y = X["a"], pd.Series(RNG.normal(size=6), X.index)
P, q = pd.DataFrame([[2.0, 0], [0, 1]], X.columns, X.columns), pd.Series([-6.0, 1], X.columns)
TURNED = q[::-1]


def fit(residuals, *args, x0=None):
    return jaxgp.least_squares(residuals, np.zeros(2) if x0 is None else x0, args=args)


@pytest.mark.parametrize(
    ("residuals", "args"),
    [
        (lambda p, X, y: (X - X.mean()) @ p - y, (X, y)),
        (lambda p, t, y: p[0] * (t / t.std()) + p[1] - y, (t, y)),
        (lambda p, d: p[0] * d[0] + p[1] - d[1], (pd.DataFrame(X.to_numpy()[:2]),)),
        (lambda p, d: d.a * p[0] + p[1] - d["b"], (X.assign(name="text"),)),
        (lambda p, d: p[0] * np.exp(d["a"].rank()) + p[1] - d["b"].cumsum(), (X,)),
        (lambda p, d: d["X"].dot(p) - d["y"] + d["y"].iloc[0], ({"X": X, "y": y},)),
        (lambda p, t, y: (t - y) * p[0] + p[1] - (t + y), (t, y[::-1])),
        (lambda p, X, y: X @ p - y, (X.astype("Float64"), y.astype("Float64"))),
    ],
)
def test_a_function_means_what_it_does_on_pandas(residuals, args):
    at = lambda p: np.asarray(residuals(np.array(p), *args), float)
    columns = np.transpose([at(p) - at([0.0, 0]) for p in np.eye(2)])
    assert_allclose(fit(residuals, *args).x, np.linalg.lstsq(columns, -at([0.0, 0]))[0], atol=1e-7)


@pytest.mark.parametrize(
    "model",
    [
        lambda p, X: p[0] * jnp.asarray(X["a"]) + jnp.log(jnp.exp(X["b"])) * p[1],
        lambda p, X: X[:, 0] * p[0] + X[:, 1] * p[1],
        lambda p, X: X.to_numpy() @ p,
        lambda p, X: (X["a"][:, None] * p[None])[:, 0] + p[1] * X.b.values,
        jax.jit(lambda p, X: -(2 * X).T.T @ p / -2),
        jax.vmap(lambda p, row: jnp.dot(row, p), (None, 0)),
    ],
)
def test_pandas_works_with_jax(model):
    found = fit(lambda p, X, y: model(p, X) - y, X, y)
    assert_allclose(found.x, np.linalg.lstsq(X, y)[0], atol=1e-7)


@pytest.mark.parametrize("call", [jax.jit, lambda f: jax.vmap(f, (None, None), axis_size=1)])
@pytest.mark.parametrize(
    "use", [lambda X: X.mean(), lambda X: (X**2).sum(), lambda X: X[0], lambda X: X.std()]
)
def test_what_needs_the_labels_is_refused_where_they_are_lost(use, call):
    with pytest.raises((AttributeError, TypeError), match=r"args\[0\].*to_numpy"):
        fit(call(lambda p, X: p - use(X)), X)
    with pytest.raises((AttributeError, TypeError), match=r"args\[1\].*to_numpy"):
        jaxgp.batch(lambda p, X: p - use(X), (0, None))(np.ones((3, 2)), X)


def test_what_jax_does_not_take_names_the_argument():
    with pytest.raises(Exception, match=r"(?s)args\[1\].*to_numpy"):
        fit(lambda p, y, group: p[group] - y, y.to_numpy(), pd.Series([0, 1] * 3))


def test_a_plan_reads_a_series_by_its_step_and_a_frame_as_its_stages():
    step, goals = lambda x, u, *_: x + u, pd.Series([1.0, 3.0])
    cost = lambda x, u, k, goals: (u - goals[k] / goals.std()) ** 2
    plan = jaxgp.optimal_control(step, cost, 0.0, np.zeros(2), args=(goals,))
    assert_allclose(plan.controls, goals / goals.std())
    with pytest.raises(Exception, match="to_numpy"):
        jaxgp.optimal_control(step, cost, 0.0, np.zeros(2), args=(goals[::-1],))
    with pytest.raises(ValueError, match="one order"):
        jaxgp.optimal_control(step, cost, 0.0, np.zeros(2), stages={"a": q, "b": TURNED})


def layer():
    x, a, b = cp.Variable(2), cp.Parameter(2), cp.Parameter(2)
    return Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - a) + b @ x)), [a, b], [x])


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxgp.solve_qp(P, TURNED),
        lambda: jaxgp.solve_qp(P.iloc[::-1], q.to_numpy()),
        lambda: jaxgp.solve_lp(q, lb=TURNED),
        lambda: jaxgp.solve_qp(np.eye(2), q, x0=TURNED),
        lambda: jaxgp.Box(q, TURNED),
        lambda: jaxgp.Box(q).project(TURNED),
        lambda: jaxgp.Box(TURNED).project({"a": 0.0, "b": 0.0}),
        lambda: jaxgp.Halfspace(q, 1.0).contains(TURNED),
        lambda: jaxgp.Affine(P, TURNED),
        lambda: jaxgp.Polyhedron(P, 1.0).project(TURNED),
        lambda: jaxgp.Intersection([jaxgp.Box(q), jaxgp.Hyperplane(TURNED, 0.0)]),
        lambda: jaxgp.L1(1.0, center=q).prox(TURNED, 1.0),
        lambda: jaxgp.minimize(jnp.sum, TURNED, jaxgp.Nonlinear(within=jaxgp.Box(q))),
        lambda: jaxgp.minimize(jnp.sum, q, penalty=jaxgp.L1(abs(TURNED))),
        lambda: fit(lambda p, X, y: X @ p - y, X, y, x0=TURNED),
        lambda: jaxgp.batch(jnp.add, (0, None))(P, TURNED),
        lambda: layer()(q, TURNED),
    ],
)
def test_labels_in_two_orders_are_shown(call):
    with pytest.raises(ValueError, match=r"(?=.*\['a', 'b'\])(?=.*\['b', 'a'\]).*reindex"):
        call()


def test_rows_in_two_orders_name_their_arguments_also_if_the_function_sorts_them():
    with pytest.raises(ValueError, match=r"args\[0\] .*'u', 'v'.* but args\[1\] has \['z', 'y'"):
        fit(lambda p, t, y: p[0] * t - y, t, y[::-1])
    with pytest.raises(ValueError, match="one order"):
        fit(lambda p, t, y: p[0] * t - y.sort_values(), t, y)


def test_data_sets_of_one_length_with_labels_of_their_own_are_fitted_together():
    halves = lambda p, X, y: (X[:3] @ p - y[:3], X[3:] @ p - y[3:])
    assert_allclose(fit(halves, X, y).x, np.linalg.lstsq(X, y)[0], atol=1e-7)


@pytest.mark.parametrize("dtype", [float, "Float64", "Int64"])
def test_pandas_works_as_matrices_bounds_starts_and_batches(dtype):
    matrix, vector = P.astype(dtype), q.astype(dtype)
    assert_allclose(jaxgp.solve_qp(matrix, vector, ub=vector + 8, x0=vector).x, [2, -1])
    assert_allclose(jaxgp.Box(vector).project(-vector), [6, 1])
    assert_allclose(jaxgp.batch(jnp.add, (0, None))(matrix, vector), [[-4, 1], [-6, 2]])
    solve = lambda P, q: jaxgp.solve_qp(P, q, solver=jaxgp.DualActiveSet()).x
    assert_allclose(jaxgp.batch(solve, (None, 0))(matrix, matrix), -np.eye(2), atol=1e-12)


def test_a_missing_entry_is_not_finite():
    holed = P.astype("Int64").mask(P == 1)
    assert jaxgp.solve_qp(holed, q, ub=q + 8, x0=q).status == jaxgp.Status.NONFINITE


@pytest.mark.parametrize(
    "make",
    [
        lambda v: jaxgp.Box(v, v + 1),
        lambda v: jaxgp.Halfspace(v, -1.0),
        lambda v: jaxgp.BoxSection(v, v + 1, v, 33.0),
        lambda v: jaxgp.Polyhedron(v, 33.0, lb=v),
    ],
)
def test_a_series_works_in_a_set(make):
    expected = make(q.to_numpy()).project(np.zeros(2))
    stored = pickle.loads(pickle.dumps(make(q)))
    assert_allclose(jax.jit(lambda one: one.project(np.zeros(2)))(stored), expected)
    assert_allclose(stored.project(0 * q), expected)


def test_a_series_works_as_the_start_the_bounds_and_the_penalty_of_a_solve():
    penalty, loss = jaxgp.L1(abs(q), center=q), lambda x: x @ x
    assert_allclose(jaxgp.minimize(loss, q, jaxgp.Box(ub=q + 2), penalty=penalty).x, [-4, 0.5])
