"""Which functions share a compiled program, and functions that reverse mode cannot pass."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxgp
from jaxgp.tracing import closures
from jaxgp.tracing.closures import hoist, hoist_differentiable

X = np.array([0.5, 2.0])


def forward_rule(k):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda primals, tangents: (f(*primals), k * tangents[0]))
    return f


def reverse_rule(k):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (f(x), None), lambda _, g: (k * g,))
    return f


def late_rule(k, order):
    """The exponential, but for the factor `k` in the derivatives from `order` on."""
    f = jax.custom_jvp(jnp.exp)
    f.defjvps(lambda t, _, x: t * (k * jnp.exp(x) if order == 1 else late_rule(k, order - 1)(x)))
    return f


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def counted(k, order, x):
    return jnp.exp(x)


@counted.defjvp
def counted_rule(k, order, primals, tangents):
    slope = k * jnp.exp(*primals) if order == 1 else counted(k, order - 1, *primals)
    return jnp.exp(*primals), slope * tangents[0]


RULES = {
    "jvp": forward_rule,
    "vjp": reverse_rule,
    "second": lambda k: late_rule(k, 2),
    "ninth": lambda k: late_rule(k, 9),
    "counted": lambda k: functools.partial(counted, k, 3),
}
PLACES = {
    "x": lambda f: f,
    "closure": lambda f: lambda x: x * f(jnp.asarray(X)),
    "jit": lambda f: jax.jit(lambda x: f(x)),
    "vmap": jax.vmap,
    "scan": lambda f: lambda x: lax.map(f, x),
    "cond": lambda f: lambda x: lax.cond(x[0] > 0, lambda x: f(x), jnp.sin, x),
    "remat": lambda f: jax.checkpoint(lambda x: f(x)),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("rule", RULES)
def test_programs_differ_if_any_derivative_does(rule, place):
    program = lambda k: hoist(PLACES[place](RULES[rule](k)), X).program
    assert program(2.0) != program(5.0)
    if rule != "ninth" and place != "jit":
        assert program(2.0) == program(2.0)


@pytest.mark.parametrize("place", ["x", "closure", "vmap", "scan", "cond"])
def test_the_rules_of_jax_and_of_the_sets_share_a_program(place):
    special = jax.scipy.special
    functions = [jax.nn.relu, jax.nn.softplus, jax.nn.relu6, special.logit, special.entr]
    functions += [lambda x: special.xlogy(x, x), lambda x: special.xlogy(2.0, x)]
    functions += [lambda x: x + special.logsumexp(x), jaxgp.Simplex().project]
    total = lambda: PLACES[place](lambda x: sum(f(x) for f in functions))
    assert hoist(total(), X).program == hoist(total(), X).program


@pytest.fixture
def next_default():
    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", True)
    yield
    jax.config.update("jax_custom_vjp3", before)


@pytest.mark.parametrize("place", PLACES)
def test_the_next_form_of_a_reverse_rule_is_found_and_compared(place, next_default):
    program = lambda k: hoist(PLACES[place](reverse_rule(k)), X).program
    assert program(2.0).reverse_only and program(2.0) != program(5.0)
    assert place == "jit" or program(2.0) == program(2.0)


def test_an_objective_with_the_next_form_of_a_reverse_rule_is_solved(next_default):
    cost = lambda x: jnp.sum((jax.vmap(reverse_rule(1.0))(x) - X) ** 2)
    solution = jaxgp.minimize(cost, np.zeros(2), jaxgp.Box(0.0, 1.0))
    assert solution.success
    assert_allclose(solution.x, [0.5, 1.0])


@pytest.mark.slow
def test_the_gradient_of_a_solve_follows_the_rule_of_a_closed_over_value():
    for k in (1.0, -1.0):
        f = reverse_rule(k)
        end = lambda t: jaxgp.minimize(lambda x: (x - f(t)) ** 2, 0.0).x  # noqa: B023
        assert_allclose(jax.grad(end)(2.0), k)


def test_an_equal_function_does_not_get_a_rule_whose_closure_has_changed():
    def scaled_by(factors):
        f = jax.custom_vjp(lambda x: x)
        f.defvjp(lambda x: (x, None), lambda _, g: (factors[0] * g,))
        return lambda t: jaxgp.minimize(lambda x: x**2 / 2 - t * f(x), 0.0).x

    factors = [1.0]
    assert_allclose(scaled_by(factors)(jnp.array(2.0)), 2)
    factors[0] = 5.0
    assert_allclose(jax.grad(scaled_by([1.0]))(jnp.array(2.0)), 1)


def test_a_function_is_hoisted_even_if_jaxprs_cannot_be_rewired(monkeypatch):
    monkeypatch.setattr(closures, "rewired", None)
    value = lambda t: hoist(lambda x: {"y": jnp.sin(x * t) @ X}, X)(X)["y"]
    assert_allclose(jax.jit(jax.grad(value))(3.0), np.cos(3 * X) @ X**2)


def root(a):
    """Heron's square root."""
    is_far = lambda r: jnp.abs(r * r - a).max() > 1e-13
    return lax.while_loop(is_far, lambda r: (r + a / r) / 2, a + 1)


@pytest.mark.slow
def test_a_while_loop_in_the_objective_and_in_a_constraint_is_solved_and_differentiated():
    def end(t):
        limit = jaxgp.Nonlinear(ineq=lambda x: root(x[1]) - t[1], within=jaxgp.Box(0.1))
        return jaxgp.minimize(lambda x: jnp.sum((root(x) - t[0]) ** 2), jnp.ones(2), limit).x

    x, pull_back = jax.jit(lambda t: jax.vjp(end, t))(jnp.array([3.0, 2.0]))
    assert_allclose(x, [9, 4], rtol=1e-6)
    assert_allclose(pull_back(jnp.array([1.0, 10.0]))[0], [6, 40], rtol=1e-5)


def test_a_loop_on_the_data_alone_leaves_reverse_mode_to_a_long_point():
    x = jnp.ones(100_000)
    value = lambda t: hoist_differentiable(lambda x: root(t) * (x @ x), x)
    slope = lambda t: jax.grad(value(t))(x)[0]
    assert_allclose(jax.jit(jax.grad(slope))(4.0), 0.5)


def test_a_while_loop_in_too_many_variables_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match="too large.*jax.lax.scan"):
        jaxgp.minimize(lambda x: root(x).sum(), jnp.ones(100_000))
