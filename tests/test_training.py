import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxgp


def test_momentum_in_a_chain_reaches_the_projection_of_the_target():
    target = {"w": jnp.array([1.0, 0.5, -1.0]), "b": jnp.array(3.0), "free": jnp.array(-2.0)}
    sets = jaxgp.Product({"w": jaxgp.Simplex(), "b": jaxgp.Box(0, 0.1), "free": None})
    optimizer = optax.chain(optax.sgd(0.3, momentum=0.5), jaxgp.keep_within(sets))

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.tree.map(jnp.subtract, params, target), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), sets.contains(params)

    start = jax.tree.map(jnp.zeros_like, target)
    (params, _), feasible = jax.lax.scan(step, (start, optimizer.init(start)), length=100)
    assert feasible.all()
    np.testing.assert_allclose(params["w"], [0.75, 0.25, 0], atol=1e-8)
    np.testing.assert_allclose([params["b"], params["free"]], [0.1, -2], atol=1e-8)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.float64])
def test_bounds_hold_exactly_after_apply_updates(dtype):
    rng = np.random.default_rng(0)
    lb, ub = jnp.asarray(1e-9, dtype), jnp.asarray(0.7, dtype)
    params, updates = jnp.asarray([rng.uniform(0.01, 0.69, 5000), rng.normal(size=5000)], dtype)
    keep = jaxgp.keep_within(jaxgp.Box(lb, ub))
    apply = jax.jit(lambda p, u: optax.apply_updates(p, keep.update(u, keep.init(p), p)[0]))
    new = apply(params, updates)
    assert new.dtype == dtype
    assert ((lb <= new) & (new <= ub)).all()
    assert abs(new - jnp.clip(params + updates, lb, ub)).max() <= 2 * jnp.finfo(dtype).eps


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="Product"):
        jaxgp.keep_within({"w": jaxgp.Simplex()})
    with pytest.raises(ValueError, match="params"):
        jaxgp.keep_within(jaxgp.Simplex()).update(jnp.ones(2), None)


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        (jaxgp.Simplex, r"instance: Simplex\(\)"),
        ({"w": jaxgp.Simplex()}, "jaxgp.Product.*same entries"),
        ([(0, 1), (0, None)], "jaxgp.Box"),
        (scipy.optimize.Bounds(0, 1), "jaxgp.Box"),
        (scipy.optimize.LinearConstraint([[1, 1]], ub=1), "jaxgp.Polyhedron"),
        ([{"type": "ineq", "fun": sum}], r"ineq\(x\) <= 0"),
        (scipy.optimize.NonlinearConstraint(sum, 0, 1), "jaxgp.Nonlinear"),
    ],
)
def test_what_is_no_set_is_pointed_to_one(given, remedy):
    with pytest.raises(TypeError, match=remedy):
        jaxgp.keep_within(given)


def test_no_nan_arises_on_the_way():
    keep = jaxgp.keep_within(jaxgp.Box(0, 1))
    with jax.debug_nans():
        updates, _ = keep.update(jnp.array([0.0, 2.0, -0.25]), None, jnp.full(3, 0.5))
    np.testing.assert_array_equal(updates, [0, 0.5, -0.25])
