import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgp.qp.central_path import central_point
from jaxgp.qp.problem import QP

center = jax.jit(central_point)


def untidy(seed):
    """Singular P, infinite limits, a row of zeros, a fixed variable and a repeated equality."""
    rng = np.random.default_rng(seed)
    root, G, a, x = (rng.normal(size=size) for size in ((2, 5), (4, 5), 5, 5))
    G[1] = 0
    h = G @ x + [0.5, 1, np.inf, 2]
    lb, ub = x - [1, np.inf, 0, 2, 1], x + [1, 1, 0, 3, 1]
    arrays = root.T @ root, rng.normal(size=5), G, h, np.stack([a, 2 * a]), a @ x * np.r_[1, 2]
    return QP(*map(jnp.asarray, (*arrays, lb, ub)))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 2e-3)])
def test_the_point_is_stationary_for_the_barrier(dtype, tolerance):
    for seed in range(20):
        qp, strength = untidy(seed), 10.0 ** (seed % 4 - 2)
        point, found = center(jax.tree.map(lambda v: v.astype(dtype), qp), dtype(strength))
        P, q, G, h, A, b, lb, ub = map(np.asarray, jax.tree.leaves(qp))
        x, ineq, eq, bounds = (np.asarray(v, float) for v in point)
        assert found and point.x.dtype == dtype
        close = {"atol": tolerance, "rtol": tolerance}
        np.testing.assert_allclose(ineq, strength / (h - G @ x), **close)
        free = lb < ub
        barrier = strength / (ub - x)[free] - strength / (x - lb)[free]
        np.testing.assert_allclose(bounds[free], barrier, **close)
        np.testing.assert_allclose(P @ x + q + ineq @ G + eq @ A + bounds, 0, **close)
        np.testing.assert_allclose(A @ x, b, **close)


def test_derivatives_match_finite_differences_to_second_order():
    qp, other = untidy(0), untidy(1)
    other = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), other)

    def loss(t):
        point, _ = central_point(jax.tree.map(lambda a, b: a + t * b, qp, other), 0.1 + t)
        return jnp.sin(jnp.concatenate([point.x, point.ineq, point.bounds])).sum()

    expand = jax.jit(lambda t: jax.jvp(jax.value_and_grad(loss), (t,), (1.0,)))
    step = 1e-6
    (_, reverse), (forward, second) = expand(0.0)
    differences = (np.array(expand(step)[0]) - np.array(expand(-step)[0])) / (2 * step)
    np.testing.assert_allclose([forward, reverse, second], differences[[0, 0, 1]], rtol=1e-5)


def test_a_problem_with_no_center_has_a_zero_derivative():
    def x(c, h):
        empty = jnp.zeros((0, 1)), jnp.zeros(0)
        bounds = jnp.zeros(1), jnp.full(1, jnp.inf)
        qp = QP(jnp.zeros((1, 1)), c[None], jnp.ones((1, 1)), h[None], *empty, *bounds, linear=True)
        point, found = central_point(qp, jnp.asarray(0.1))
        return point.x[0], found

    costs, limits = jnp.array([2.0, 1, jnp.nan, -1, 0]), jnp.full(5, jnp.inf).at[1].set(-1)
    slopes, found = jax.jit(jax.vmap(jax.grad(x, has_aux=True)))(costs, limits)
    np.testing.assert_array_equal(found, [True, False, False, False, False])
    np.testing.assert_allclose(slopes, [-0.1 / 4, 0, 0, 0, 0], atol=1e-10)
