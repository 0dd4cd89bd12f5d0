"""Long functions, written as Python loops, become short programs with the same values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jaxgp
from jaxgp.tracing.closures import hoist

TIMES = np.linspace(0.1, 3, 24)
DATA = 2 * np.exp(-1.5 * TIMES)
X = np.array([1.0, 0.5, 0.25])


def fit(x, data=DATA):
    total = 0.0
    for i, t in enumerate(TIMES.tolist()):
        miss = x[0] * jnp.exp(-x[1] * t) + x[2] - data[i]
        total += jnp.where(miss > 0, 2.0, 1.0) * miss**2
    return total


def rows(x):
    matrix = jnp.outer(x, x)
    pairs = [(k % 3, k * k % 3) for k in range(24)]
    return jnp.array([jnp.sin(matrix[i, j] + matrix[j] @ x) / x[i] ** 1.5 for i, j in pairs])


def with_branches(x):
    root = lambda y: jax.lax.cond(y > 0, jnp.sqrt, jnp.negative, y)
    return fit(x) + sum(root(x[1] - shift) for shift in (0.0, 0.1, 0.2, 0.7, 0.8, 0.9))


@pytest.mark.parametrize("function", [fit, jax.jit(fit), rows, with_branches])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@jax.numpy_dtype_promotion("standard")  # The data stay in float64, so that dtypes mix.
def test_values_and_derivatives_are_kept(function, dtype):
    x = X.astype(dtype)
    traced = hoist(function, x)
    assert traced.program.length < 120
    both = lambda function: jax.jit(lambda x: (function(x), jax.jacrev(function)(x)))(x)
    for new, old in zip(both(traced), both(function), strict=True):
        assert new.dtype == old.dtype
        np.testing.assert_allclose(new, old, rtol=1e3 * np.finfo(dtype).eps, atol=1e-12)


def test_an_infinite_slope_in_the_auxiliary_output_stays_out_of_the_gradient():
    def function(x):
        roots = [jnp.sqrt(2 * x[i] * x[i] + 0.0) for i in range(40)]
        return sum(roots[1:]), roots[0]

    x = np.arange(40.0)
    traced = hoist(function, x)
    assert traced.program.length < 120
    gradient = jax.jit(jax.grad(lambda x: traced(x)[0]))(x)
    np.testing.assert_allclose(gradient, np.sqrt(2) * (x > 0))


def test_a_long_fit_is_solved_and_differentiated_in_its_data():
    def solve(data):
        solution = jaxgp.minimize(fit, X, jaxgp.Box(-1.0, 5.0), args=(data,))
        return solution.x

    x, change = jax.jit(lambda data: jax.jvp(solve, (data,), (data,)))(DATA)
    np.testing.assert_allclose(x, [2, 1.5, 0], atol=1e-6)
    np.testing.assert_allclose(change, [2, 0, 0], atol=1e-5)


def test_a_long_function_traces_under_shard_map():
    mesh = jax.make_mesh((1,), ("batch",), (jax.sharding.AxisType.Auto,))
    solve = jax.vmap(lambda data: jaxgp.minimize(fit, X, args=(data,)).x)
    spec = PartitionSpec("batch")
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec)
    gradient = jax.grad(lambda data: sharded(data).sum())
    assert jax.eval_shape(gradient, np.stack([DATA, DATA])).shape == (2, len(DATA))


def test_random_keys_are_not_stacked():
    keys = jax.random.split(jax.random.key(0), 4)

    def noisy(x):
        both = jnp.concatenate([keys[:2], keys[2:]])
        return fit(x) + sum(jax.random.key_data(both[i % 4])[0].astype(float) for i in range(8))

    traced = hoist(noisy, X)
    assert traced.program.length < 150
    np.testing.assert_allclose(jax.jit(lambda x: traced(x))(X), jax.jit(noisy)(X), rtol=1e-14)


def test_rerolling_can_be_turned_off_also_under_jit():
    length = jax.jit(lambda x: hoist(fit, x).program.length)
    assert length(X) < 120
    with jaxgp.rerolling(False):
        assert length(X) > 200
