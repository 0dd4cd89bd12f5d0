"""Likelihoods, the printed table, and bounds by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxgp

rng = np.random.default_rng(0)
X = np.c_[np.ones(200), rng.normal(size=(200, 2)) * [1, 300]]
TRUTH = X @ [0.5, 1.0, -0.002]


@pytest.mark.parametrize(
    ("model", "y", "partition"),
    [
        (sm.Logit, 1.0 * (rng.logistic(size=200) < TRUTH), jax.nn.softplus),
        pytest.param(sm.Poisson, 1.0 * rng.poisson(np.exp(TRUTH)), jnp.exp, marks=pytest.mark.slow),
    ],
)
def test_a_regression_agrees_with_statsmodels(model, y, partition):
    fun = lambda w, X, y: jnp.sum(partition(X @ w) - y * (X @ w))
    fit = jaxgp.maximum_likelihood(fun, np.zeros(3), args=(pd.DataFrame(X), pd.Series(y)))
    wanted = model(y, X).fit(disp=False, tol=1e-12)
    np.testing.assert_allclose(fit.x, wanted.params, rtol=1e-7)
    np.testing.assert_allclose(fit.covariance, wanted.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(
        fit.correlation[0], wanted.cov_params()[0] / wanted.bse / wanted.bse[0], rtol=1e-6
    )
    assert fit.names == ["x[0]", "x[1]", "x[2]"]


@pytest.mark.slow
def test_a_flat_hessian_gives_infinity_a_saddle_nan_and_a_bound_zero():
    def errors(bend):
        fun = lambda p: (p["a"] * p["b"] - 2) ** 2 + bend * p["c"] ** 2 + (p["d"] + 1) ** 2
        start, bounds = {"a": 1.0, "b": 1.0, "c": 0.0, "d": 1.0}, jaxgp.Box(lb={"d": 0.0})
        fit = jaxgp.maximum_likelihood(fun, start, bounds, solver=jaxgp.ProjectedGradient(0.1))
        return jnp.array(list(fit.standard_errors.values()))

    found = jax.vmap(errors)(jnp.array([2.0, -2.0]))
    np.testing.assert_allclose(found[0], [np.inf, np.inf, 0.5, 0])
    assert np.isnan(found[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("circle", [jaxgp.Sphere(), jaxgp.Nonlinear(eq=lambda x: x @ x - 1)])
def test_the_curvature_of_a_constraint_counts_and_the_errors_have_a_derivative(circle):
    """For von Mises's distribution, the mean direction has the variance one over the resultant."""

    def across(length):
        fit = jaxgp.maximum_likelihood(lambda x: -length * x[0], jnp.array([0.6, 0.8]), circle)
        return fit.standard_errors[1]

    np.testing.assert_allclose(jax.value_and_grad(across)(25.0), [0.2, -0.004], rtol=1e-5)


def test_a_fit_prints_as_a_table_and_a_batch_as_a_summary():
    x = {"idle": np.array([1.0, 1.0]), "w": np.array([[0.0, 2.5], [0.0, 3.5]])}
    errors = {"idle": np.full(2, np.inf), "w": np.array([[0, 0.25], [0, 0.75]])}
    multipliers, counts = jaxgp.Multipliers(None, None, x), [np.zeros(2, int)] * 2
    fits = jaxgp.Fit(x, np.ones(2), *counts, np.zeros(2), multipliers, standard_errors=errors)
    assert str(fits[0]).splitlines() == [
        "SUCCESS with the value 1",
        "name  value  error",
        "idle      1    inf  undetermined",
        "w[0]      0      0  held",
        "w[1]    2.5   0.25",
    ]
    assert str(fits).splitlines()[0] == "SUCCESS (2 of 2)"
    assert str(fits).splitlines()[-1].split() == ["w[1]", "3", "2.55", "3.45", "0.5", "0", "0"]


def test_a_bound_may_name_some_keys_and_no_others():
    point = {"rate": -1.0, "shape": {"a": -1.0, "b": 5.0}}
    found = jaxgp.Box(lb={"rate": 0.0}, ub={"shape": {"b": 2.0}}).project(point)
    assert found == {"rate": 0, "shape": {"a": -1, "b": 2}}
    with pytest.raises(ValueError, match="names 'rte', which the point"):
        jaxgp.Box(lb={"rte": 0.0}).project(point)
