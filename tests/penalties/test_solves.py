"""Solves with a penalty, judged by optimality conditions in NumPy and by closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxgp
from jaxgp import L1, GroupL2, Nuclear, Status, TotalVariation
from tests.entry_points import bit_tricks

seeds = st.integers(0, 2**32 - 1)
squares = lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2


def regression(seed, n=10):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(14, n)), rng.normal(size=14), 10 ** rng.uniform(-1.5, 1)


def assert_balanced(pull, offset, weight, atol=1e-6):
    """`pull` is a subgradient of `weight·|offset|`, which only exact zeros can satisfy."""
    assert np.all(np.abs(pull) <= weight + atol)
    assert_allclose(pull[offset != 0], (weight * np.sign(offset))[offset != 0], atol=atol)


@functools.partial(jax.jit, static_argnames="solver")
def lasso(A, b, weight, solver=None):
    x0 = jnp.zeros_like(A[0])
    return jaxgp.minimize(squares, x0, penalty=L1(weight), args=(A, b), solver=solver)


@given(seeds, st.booleans())
def test_a_lasso_has_exact_zeros_in_any_units(seed, has_units):
    A, b, weight = regression(seed)
    units = np.logspace(-4, 4, 10) ** has_units
    solution = lasso(A * units, b, weight * units)
    x = np.asarray(solution.x) * units
    assert solution.success and solution.solver == "ProximalNewton"
    assert_balanced(A.T @ (b - A @ x), x, weight)
    assert_allclose(solution.value, squares(x, A, b) + weight * np.abs(x).sum())


def test_bad_numbers_are_a_status():
    A, b, _ = regression(0)
    assert lasso(A, b * np.nan, np.ones(10)).status == Status.NONFINITE
    assert lasso(A, b, -np.ones(10)).status == Status.NONFINITE


@pytest.mark.slow
def test_the_proximal_gradient_method_solves_a_lasso():
    A, b, weight = regression(3)
    solution = lasso(A, b, weight, jaxgp.ProjectedGradient(momentum=jaxgp.Nesterov()))
    assert solution.success
    assert_balanced(A.T @ (b - A @ solution.x), np.asarray(solution.x), weight)


def rebalance(A, b, cost, held):
    budget = jaxgp.BoxSection(0, 0.5, 1, 1)
    return jaxgp.minimize(squares, held, budget, penalty=L1(cost, center=held), args=(A, b))


def test_a_turnover_cost_over_a_budget_is_one_call():
    solve = jax.jit(rebalance)
    for seed in range(20):
        (A, b, cost), held = regression(seed), np.random.default_rng(seed).dirichlet([9] * 10)
        solution = solve(A, b, cost, held)
        x, (_, level, rest) = np.asarray(solution.x), solution.multipliers
        pull, inside = A.T @ (b - A @ x) - np.asarray(level), (x > 0) & (x < 0.5)
        assert solution.success and abs(x.sum() - 1) < 1e-12 and 0 <= x.min() <= x.max() <= 0.5
        assert_balanced(pull[inside], (x - held)[inside], cost)
        assert np.all(pull[x == 0] <= -cost + 1e-6) and np.all(pull[x == 0.5] >= cost - 1e-6)
        assert_allclose(rest, pull, atol=1e-9)
        assert_array_equal(solve(A, b, 1e3, held).x, held)


@pytest.mark.slow
def test_the_derivative_over_a_set_holds_in_the_weight_and_the_center():
    (A, b, _), held = regression(1), np.full(10, 0.1)

    def score(t):
        solution = rebalance(A, b, 1 + t, held + t * np.linspace(-0.1, 0.2, 10))
        return jnp.sin(solution.x * np.arange(10.0)).sum() + solution.value

    both = jax.jit(jax.value_and_grad(score))
    assert_allclose(both(0.0)[1], (both(1e-4)[0] - both(-1e-4)[0]) / 2e-4, rtol=1e-5)


class Hinge(jaxgp.Penalty):
    weight: float

    def value(self, x):
        return self.weight * jnp.maximum(x, 0).sum()

    def prox(self, y, step):
        return y - jnp.clip(y, 0, step * self.weight)


@pytest.mark.slow
def test_a_pytree_of_penalties_has_derivatives_in_both_modes():
    a = {
        "free": jnp.array([1.0]),
        "group": jnp.array([[3.0, 4.0], [0.1, 0.1]]),
        "own": jnp.array([2.0, 0.2]),
        "rank": jnp.diag(jnp.array([3.0, 0.1])),
        "steps": jnp.array([0.0, 0.0, 4.0]),
    }

    def solve(w):
        own = {"group": GroupL2(w), "own": Hinge(w), "rank": Nuclear(w), "steps": TotalVariation(w)}
        loss = lambda x: sum(jnp.sum((x[k] - a[k]) ** 2) for k in a) / 2
        solution = jaxgp.minimize(loss, a, penalty=own | {"free": None})
        return jnp.hstack([*map(jnp.ravel, jax.tree.leaves(solution.x)), solution.value])

    def modes(w):
        output, push = jax.linearize(solve, w)
        return output, push(1.0), jax.linear_transpose(push, w)(jnp.ones_like(output))[0]

    output, forward, reverse = jax.jit(modes)(1.0)
    assert_allclose(output[:-1], [1, 2.4, 3.2, 0, 0, 1, 0, 2, 0, 0, 0, 0.5, 0.5, 3], atol=1e-8)
    rates = [0, -0.6, -0.8, 0, 0, -1, 0, -1, 0, 0, 0, 0.5, 0.5, -1, 4 + 1 + 2 + 2.5]
    assert_allclose(forward, rates, atol=1e-7)
    assert_allclose(reverse, sum(rates), atol=1e-7)


def test_a_fit_has_error_bars_on_its_support_in_float32():
    A, b, _ = (np.float32(part) for part in regression(2))
    fit = jaxgp.least_squares(lambda x: A @ x - b, 0 * A[0], jaxgp.NonNegative(), penalty=L1(0.5))
    x = np.asarray(fit.x)
    pull, used = A.T @ (b - A @ x), x != 0
    assert fit.success and x.dtype == np.float32 and 0 < used.sum() < 10
    assert np.all(pull <= 0.501) and np.all(pull[used] >= 0.499)
    variance = np.sum((A @ x - b) ** 2) / (14 - used.sum())
    errors = np.sqrt(variance * np.diag(np.linalg.inv(A[:, used].T @ A[:, used])))
    assert_allclose(np.asarray(fit.standard_errors)[used], errors, rtol=1e-3)
    assert not np.asarray(fit.standard_errors)[~used].any()


@pytest.mark.slow
def test_a_batch_lowers_for_accelerators():
    def solve(a):
        penalty = [Nuclear(0.1), TotalVariation(0.1)]
        loss = lambda x: jnp.sum((x[0] - a) ** 2) + jnp.sum((x[1] - a[0]) ** 2)
        return jaxgp.minimize(loss, [a, a[0]], jaxgp.L2Ball(), penalty=penalty).x

    exported = jax.export.export(jax.jit(jax.vmap(solve)), platforms=["cuda", "tpu"])
    text = exported(np.ones((3, 2, 2))).mlir_module()
    assert "callback" not in text and not bit_tricks(text)


def test_a_failure_on_a_kink_points_to_penalty():
    loss = lambda x: (x - 0.2) ** 2 + jnp.abs(x)
    solver = jaxgp.ProjectedGradient(jaxgp.Constant(0.1))
    solution = jaxgp.minimize(loss, 1.0, solver=solver, max_steps=50)
    assert not solution.success and "penalty=" in solution.message


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"penalty": L1}, "instance"),
        ({"penalty": 0.1}, "must be a jaxgp.Penalty"),
        ({"penalty": jaxgp.Box()}, "constraint="),
        ({"penalty": [L1(1.0), L1(1.0)]}, "structure"),
        ({"penalty": L1([1.0, 2.0, 3.0])}, "weight has shape"),
        ({"penalty": Nuclear(1.0)}, "needs matrices"),
        ({"solver": jaxgp.TwoMetric()}, "takes no penalty.*ProximalNewton"),
        ({"constraint": jaxgp.Sphere()}, "convex set"),
    ],
)
def test_a_wrong_call_names_the_remedy(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxgp.minimize(jnp.sum, jnp.ones(2), **{"penalty": L1(1.0)} | change)
