"""`L1` from a near start, and `L1` with rows and a cap on the norm."""

import functools
from unittest import mock

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgp
from benchmarks import workloads
from benchmarks.speed import large_fit_cases
from jaxgp.core.settings import own_settings
from jaxgp.sets.base import LinearForm
from jaxgp.sets.piecewise import Piecewise

PASSES = [0]


@functools.cache
def lasso():
    """A solve, which adds each of its proximal maps to `PASSES`. Each inner step takes one."""
    data, prox = workloads.lasso_path(0, rows=100, n=600, nonzero=10), jaxgp.L1.prox
    loss = lambda x: jnp.mean((data["X"] @ x - data["y"]) ** 2) / 2

    def counted_prox(*args):
        jax.debug.callback(lambda: PASSES.__setitem__(0, PASSES[0] + 1))
        return prox(*args)

    with mock.patch.object(jaxgp.L1, "prox", counted_prox):
        solve = jax.jit(lambda x0, weight: jaxgp.minimize(loss, x0, penalty=jaxgp.L1(weight)))
        return data["weights"], solve.lower(np.zeros(600), data["weights"][0]).compile()


@given(st.integers(3, 15), st.sampled_from([0, 1e-12, 1e-7, 1e-3]), st.integers(0, 2**30))
def test_a_near_start_takes_no_more_work_than_zero(place, noise, seed):
    weights, solve = lasso()

    def work(x0, weight):
        PASSES[0] = 0
        solution = solve(x0, weight)
        assert solution.success
        jax.effects_barrier()
        return np.asarray(solution.x), PASSES[0]

    near, _ = work(np.zeros(600), weights[place - 1])
    answer, cold = work(np.zeros(600), weights[place])
    again, warm = work(near + noise * np.random.default_rng(seed).normal(size=600), weights[place])
    np.testing.assert_allclose(again, answer, atol=1e-6)
    assert 0 < warm <= 1.5 * cold


def portfolio(seed, size=12):
    """A long-short book with a budget, two limits on exposures, and a cap on the gross size."""
    rng = np.random.default_rng(seed)
    held = rng.normal(size=size) * (rng.uniform(size=size) < 0.7) / 5
    rows = rng.normal(size=(2, size)), np.full(2, 0.1), np.ones((1, size)), np.ones(1)
    form = LinearForm(*rows, np.full(size, -0.2), np.full(size, 0.4))
    return Piecewise(rng.uniform(0, 0.2, size), held, np.ones(size), rng.uniform(1.1, 2), form)


def by_cvxpy(terms, P, q):
    x, (G, h, A, b, lb, ub) = cp.Variable(len(q)), terms.form
    cost = cp.quad_form(x, P, True) / 2 + q @ x + terms.weight @ cp.abs(x - terms.center)
    limits = [G @ x <= h, A @ x == b, lb <= x, x <= ub, cp.norm1(x) <= terms.radius]
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    cp.Problem(cp.Minimize(cost), limits).solve("CLARABEL", **accuracy)
    return x.value


nearest = jax.jit(own_settings(Piecewise.nearest))


@given(st.integers(0, 2**30), st.sampled_from([0.1, 1.0, 10.0]))
def test_the_exact_proximal_map_is_that_of_cvxpy(seed, spread):
    terms, rng = portfolio(seed), np.random.default_rng(seed)
    y, step = spread * rng.normal(size=12), rng.uniform(0.5, 2, 12)
    found, wanted = nearest(terms, y, step), by_cvxpy(terms, np.diag(1 / step), -y / step)
    assert found.is_solved == (wanted is not None)
    assert wanted is None or np.abs(found.x - wanted).max() < 1e-5


@pytest.mark.slow
def test_a_long_short_portfolio_is_that_of_cvxpy_and_has_the_gradient_of_differences():
    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=2, has_aux=True)
    def solve(terms, P, q):
        sets = jaxgp.Intersection([jaxgp.Polyhedron(*terms.form), jaxgp.L1Ball(terms.radius)])
        cost = jaxgp.L1(terms.weight, center=terms.center)
        found = jaxgp.minimize(lambda x: x @ P @ x / 2 + q @ x, terms.center, sets, penalty=cost)
        return jnp.sum(found.x**2), found

    for seed in range(10):
        terms, (q, move, *factors) = (
            portfolio(seed),
            np.random.default_rng(seed).normal(size=(5, 12)),
        )
        P = np.transpose(factors) @ np.array(factors) + 0.5 * np.eye(12)
        (_, solution), slope = solve(terms, P, q)
        assert solution.success and solution.steps <= 3
        np.testing.assert_allclose(np.asarray(solution.x), by_cvxpy(terms, P, q), atol=1e-5)
        ahead, behind = (solve(terms, P, q + size * move)[0][0] for size in (1e-5, -1e-5))
        assert slope @ move == pytest.approx(float(ahead - behind) / 2e-5, abs=1e-5)


@pytest.mark.slow
def test_each_day_of_a_backtest_is_optimal():
    data = workloads.backtest(1, days=10, assets=60)
    path = np.asarray(large_fit_cases.run_backtest(data))
    assert large_fit_cases.backtest_errors(data, path).max() < 1e-8
    assert (path[1:] == path[:-1]).mean() > 0.3
