"""Every set with a direct projection: its defining properties, and its derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgp

SHAPE = (3, 3)
ROW = np.array([[1.0, -2.0, 0.5], [0.0, 3.0, 1.0], [-1.0, 2.0, 0.25]])
ROWS = np.random.default_rng(0).normal(size=(3, 9))
SUMS = np.array([0.2, 0.3, 0.5])
positive = lambda values: np.max(values, initial=0)

# Each set is built from a number t near 1, beside its violation at t = 1 in NumPy.
SETS = {
    "Box": (lambda t: jaxgp.Box(-t / 2, t * t), lambda x: positive([x - 1, -0.5 - x])),
    "NonNegative": (lambda t: jaxgp.NonNegative(), lambda x: positive(-x)),
    "Affine": (
        lambda t: jaxgp.Affine(
            jnp.vstack([ROWS ** np.array([[1], [2], [1]]) + (t - 1) * ROWS[::-1]] * 2),
            jnp.tile(SUMS * t, 2),
        ),
        lambda x: abs(ROWS ** np.array([[1], [2], [1]]) @ x.ravel() - SUMS).max(),
    ),
    "Hyperplane": (
        lambda t: jaxgp.Hyperplane(ROW + t - 1, t),
        lambda x: abs((ROW * x).sum() - 1),
    ),
    "Halfspace": (
        lambda t: jaxgp.Halfspace(ROW + t - 1, -t),
        lambda x: positive((ROW * x).sum() + 1),
    ),
    "Simplex": (lambda t: jaxgp.Simplex(2 * t), lambda x: positive(-x) + abs(x.sum() - 2)),
    "BoxSection": (
        lambda t: jaxgp.BoxSection(-t, t / 2, ROW * (1 + (t - 1) * ROW), t),
        lambda x: positive([x - 0.5, -1 - x]) + abs((ROW * x).sum() - 1),
    ),
    "Transport": (
        lambda t: jaxgp.Transport(SUMS * 3 * t, t),
        lambda x: positive(-x) + abs(x.sum(1) - 3 * SUMS).max() + abs(x.sum(0) - 1).max(),
    ),
    "L1Ball": (lambda t: jaxgp.L1Ball(2 * t), lambda x: positive(abs(x).sum() - 2)),
    "L2Ball": (jaxgp.L2Ball, lambda x: positive(np.linalg.norm(x) - 1)),
    "Sphere": (jaxgp.Sphere, lambda x: abs(np.linalg.norm(x) - 1)),
    "SecondOrderCone": (
        lambda t: jaxgp.SecondOrderCone(),
        lambda x: positive(np.linalg.norm(x.ravel()[1:]) - x[0, 0]),
    ),
    "PSDCone": (
        lambda t: jaxgp.PSDCone(),
        lambda x: abs(x - x.T).max() + positive(-np.linalg.eigvalsh(x)),
    ),
    "Monotone": (lambda t: jaxgp.Monotone(), lambda x: positive(-np.diff(x.ravel()))),
    "Product": (
        lambda t: jaxgp.Product([jaxgp.Simplex(t), None, jaxgp.Box(0, t)]),
        lambda x: positive([-x[0], -x[2], x[2] - 1]) + abs(x[0].sum() - 1),
    ),
}
POLYHEDRAL = [name for name, (build, _) in SETS.items() if build(1.0).row_counts(jnp.zeros(SHAPE))]
TIES = [np.zeros(SHAPE), np.ones(SHAPE), np.eye(3), -np.eye(3), np.diag([1.0, 0.0, -1.0])]


@functools.cache
def projection(name):
    return jax.jit(lambda y, t=1.0: SETS[name][0](t).project(y))


@functools.cache
def derivatives(name):
    """The gradient of a weighted sum of the projection, and its derivative along a direction."""
    gradient = jax.grad(lambda y, t: jnp.sum(ROW * SETS[name][0](t).project(y)), (0, 1))
    return jax.jit(lambda y, dy: jax.jvp(gradient, (y, 1.0), (dy, 1.0)))


@pytest.mark.parametrize("name", SETS)
@given(seed=st.integers(0, 2**31), scale=st.sampled_from([1e-6, 1.0, 1e4]), ties=st.booleans())
def test_projection_is_feasible_idempotent_and_nearest(name, seed, scale, ties):
    points = np.random.default_rng(seed).normal(size=(6, *SHAPE))
    y, *others = scale * (points.round() if ties else points)
    x = np.asarray(projection(name)(y))
    size = max(1, scale)
    assert SETS[name][1](x) <= 1e-12 * size
    np.testing.assert_allclose(projection(name)(x), x, atol=1e-12 * size)
    for other in map(projection(name), others):
        if name == "Sphere":
            assert np.linalg.norm(y - x) <= np.linalg.norm(y - other) + 1e-12 * size
        else:
            assert np.sum((y - x) * (other - x)) <= 1e-11 * size**2


@pytest.mark.parametrize("name", SETS)
def test_derivatives_match_differences_to_second_order(name):
    step = 1e-5
    for y, dy in np.random.default_rng(1).normal(size=(4, 2, *SHAPE)):
        along = lambda s, y=y, dy=dy: float(np.sum(ROW * projection(name)(y + s * dy, 1 + s)))
        first, second = (float(np.sum(of_y * dy) + of_t) for of_y, of_t in derivatives(name)(y, dy))
        assert first == pytest.approx((along(step) - along(-step)) / (2 * step), abs=1e-6)
        curvature = (along(10 * step) - 2 * along(0.0) + along(-10 * step)) / (10 * step) ** 2
        assert second == pytest.approx(curvature, abs=1e-4, rel=1e-4)


@pytest.mark.parametrize("name", SETS)
def test_derivatives_are_finite_at_ties(name):
    for y in TIES:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivatives(name)(y, ROW)))


@pytest.mark.parametrize("name", SETS)
def test_a_float32_batch_of_sets_agrees_with_float64(name):
    ys = np.concatenate([TIES, np.random.default_rng(2).normal(size=(6, *SHAPE))])
    ts = np.linspace(0.9, 1.1, len(ys))

    def with_gradient(constraint, y):
        x, pull_back = jax.vjp(constraint.project, y)
        return x, pull_back(x)[0]

    sets = jax.vmap(SETS[name][0])(ts)
    xs, gradients = jax.jit(jax.vmap(with_gradient))(sets, ys.astype(np.float32))
    assert xs.dtype == gradients.dtype == np.float32
    assert np.isfinite(gradients).all()
    np.testing.assert_allclose(xs, list(map(projection(name), ys, ts.tolist())), atol=1e-5)


@pytest.mark.parametrize("name", POLYHEDRAL)
def test_rows_and_multipliers_satisfy_the_optimality_conditions(name):
    constraint = SETS[name][0](1.0)
    describe = jax.jit(lambda x, v: (constraint.linear_form(x), constraint.multipliers(x, v)))
    for y in 2 * np.random.default_rng(3).normal(size=(5, *SHAPE)):
        x = projection(name)(y)
        (G, h, A, b, lb, ub), (ineq, eq, bounds) = jax.tree.map(np.asarray, describe(x, y - x))
        x, bounds = np.ravel(x), bounds.ravel()
        np.testing.assert_allclose(G.T @ ineq + A.T @ eq + bounds, y.ravel() - x, atol=1e-10)
        np.testing.assert_allclose(A @ x, b, atol=1e-10)
        np.testing.assert_allclose(np.minimum(ineq, h - G @ x), 0, atol=1e-10)
        np.testing.assert_allclose(np.clip(x + bounds, lb, ub), x, atol=1e-10)
