"""Derivatives past singular points, judged by differences of the function's values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgp.tracing.closures import hoist
from jaxgp.tracing.singular import call_past_singularities

T, X = np.arange(4.0), np.array([2.0, 1.5, 0.6])
LOG_T = np.array([-np.inf, 0, 1, 2])
FORMULAS = {
    "stretched": lambda a, b, c: a * jnp.exp(-((T / b) ** c)),
    "reciprocal": lambda a, b, c: a / (1 + (b / T) ** c),
    "root": lambda a, b, c: a * jnp.sqrt(b * T) + c,
    "logarithm": lambda a, b, c: a * jnp.exp(c * jnp.log(T / b)),
    "logarithm in the data": lambda a, b, c: a / (1 + jnp.exp(c * (b - LOG_T))),
    "Arrhenius": lambda a, b, c: a * jnp.exp(-b / T) + c,
    "overflow": lambda a, b, c: a / (1 + jnp.exp(-c * (1e3 * (T - 2) - b))),
    "onset": lambda a, b, c: a * jnp.maximum(T - b, 0) ** c,
    "branch": lambda a, b, c: jnp.where(b < T, a * (T - b) ** c, 0),
    "norm": lambda a, b, c: c * jnp.linalg.norm(jnp.outer(T, jnp.stack([a, b])), axis=1),
    "mapped": lambda a, b, c: jax.vmap(jax.jit(lambda t: a * (t / b) ** c))(T),
}


def guarded(formula):
    traced = hoist(lambda x: formula(*x), X)
    return lambda x: call_past_singularities(traced, x)


def differences(function):
    return np.stack([function(X + h) - function(X - h) for h in 1e-6 * np.eye(3)], -1) / 2e-6


@pytest.mark.parametrize("name", FORMULAS)
def test_a_singular_entry_that_stays_put_has_finite_derivatives(name):
    function = guarded(FORMULAS[name])
    gradient = jax.grad(lambda x: function(x).sum())
    parts = function, jax.jacfwd(function), gradient, jax.jacfwd(gradient)
    everything = jax.jit(lambda x: [part(x) for part in parts])
    values, jacobian, slopes, hessian = everything(X)
    assert_allclose(values, FORMULAS[name](*jnp.asarray(X)))
    assert_allclose(jacobian, differences(lambda x: everything(x)[0]), atol=1e-7)
    assert_allclose(slopes, jacobian.sum(0), atol=1e-12)
    assert_allclose(hessian, differences(lambda x: everything(x)[2]), atol=1e-6)


def test_a_singular_entry_that_moves_keeps_its_infinite_slope():
    function = guarded(FORMULAS["root"])
    assert jax.jit(jax.grad(lambda x: function(x).sum()))(X * [1, 0, 1])[1] == np.inf


def test_a_formula_with_no_singular_point_is_left_as_it_is():
    peak = lambda a, b, c: (a * jnp.exp(-(((T - b) / c) ** 2)) - 1) / (1 + T)
    assert "select" not in str(jax.make_jaxpr(guarded(peak))(X))
