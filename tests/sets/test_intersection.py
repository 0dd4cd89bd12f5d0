"""Intersections, judged by closed forms and by optimality conditions in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxgp
from jaxgp import Box, Intersection, L2Ball, Status


@jax.jit
def onto_cut_ball(y, lb):
    project = lambda y, lb: Intersection([L2Ball(), Box(lb, 0.7)]).project(y)
    x, pull_back = jax.vjp(project, y, lb)
    return x, *pull_back(jnp.arange(5.0))


def nearest_in_cut_ball(y, lb):
    """It is `clip(t·y)`, for the largest `t` up to one that stays in the ball."""
    excess = lambda t: np.linalg.norm(np.clip(t * y, lb, 0.7)) - 1
    t = 1 if excess(1) <= 0 else scipy.optimize.brentq(excess, 0, 1, xtol=1e-99)
    return np.clip(t * y, lb, 0.7)


@given(st.integers(0, 2**32 - 1))
def test_a_ball_cut_by_a_box(seed):
    rng = np.random.default_rng(seed)
    y, lb = rng.normal(size=5) * 10 ** rng.uniform(-1, 2), rng.uniform(-1, 0.3)
    assert_allclose(onto_cut_ball(y, lb)[0], nearest_in_cut_ball(y, lb), atol=1e-10)


def test_the_derivative_holds_in_the_point_and_the_sets():
    y = np.array([3.0, -2.0, 1.0, 0.5, 0.2])
    score = lambda z: nearest_in_cut_ball(z[:5], z[5]) @ np.arange(5.0)
    expected = scipy.optimize.approx_fprime(np.append(y, -0.2), score)
    assert_allclose(np.hstack(onto_cut_ball(y, -0.2)[1:]), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "distances"),
    [("f4", [1, 1e2, 1e4]), pytest.param("f8", [1e6, 1e10], marks=pytest.mark.slow)],
)
def test_the_derivative_at_a_distant_point_keeps_to_the_face(dtype, distances):
    project = Intersection([L2Ball(), Box(0, 0.7)]).project
    slope = jax.jit(lambda y, change: jax.jvp(project, (y,), (change,))[1])
    drawn = np.random.default_rng(0).normal(1, 1, (30, 2, 4))
    for y, change in [np.array([[3, 2.9, 1, -1], [0, 0, 1, 0]]), *drawn]:
        for far in distances:
            ends = [nearest_in_cut_ball(far * (y + t * change), 0) for t in (1e-5, -1e-5)]
            found = slope((far * y).astype(dtype), (far * change).astype(dtype))
            assert_allclose(found, np.subtract(*ends) / 2e-5, atol=2e-3, rtol=2e-3)


def test_a_point_too_distant_to_resolve_gives_nan_and_no_wrong_point():
    for y in 1e15 * np.random.default_rng(0).normal(1, 1, (10, 5)):
        x = onto_cut_ball(y, 0.0)[0]
        assert np.isnan(x).all() or np.allclose(x, nearest_in_cut_ball(y, 0), atol=1e-6)


@pytest.mark.parametrize("lb", [0.45, 0.6, 0.8])
def test_an_empty_intersection_is_nan_with_a_zero_derivative(lb):
    x, *gradients = onto_cut_ball(np.arange(5.0), lb)
    assert np.isnan(x).all() and not np.hstack(gradients).any()


def test_the_nearest_correlation_matrix_is_highams():
    correlations = Intersection([jaxgp.PSDCone(), Box(2 * np.eye(3) - 1, 1)])
    X = correlations.project(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    assert_allclose(X[0], [1, 0.7607, 0.1573], atol=1e-4)
    assert_array_equal(np.diag(X), 1)


def test_linear_sets_merge():
    x, a = jnp.zeros(2), np.array([1.0, -1.0])
    merged = Intersection([jaxgp.Simplex(), Intersection([jaxgp.Halfspace(a, 0.5), Box(-1, 2)])])
    assert isinstance(merged.merged(x), jaxgp.Polyhedron)
    expected = [a], [0.5], [[1, 1]], [1], [0, 0], [2, 2]
    for found, wanted in zip(merged.linear_form(x), expected, strict=True):
        assert_array_equal(found, wanted)
    assert merged.contains([0.5, 0.5]) and not merged.contains([1.0, 0.0])
    assert isinstance(Intersection([Box(0), Box(ub=1)]).merged(x), Box)


@pytest.mark.parametrize(
    ("cone", "inside"),
    [
        (jaxgp.SecondOrderCone(), [1.0, 0.0, 0.0]),
        pytest.param(jaxgp.ExponentialCone(), [-1.0, 1.0, 1.0], marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_minimize_takes_a_cone_with_rows_also_at_its_tip(cone, inside):
    row, inside = np.array([0.0, 0.5, 0.5]) + np.maximum(inside, 0), np.array(inside)

    @jax.jit
    def solve(a, limit):
        both = Intersection([cone, jaxgp.Halfspace(row, limit)])
        return jaxgp.minimize(lambda x: jnp.sum((x - a) ** 2) / 2, jnp.ones(3), both)

    at_tip = solve(-inside, 1.0)
    assert at_tip.success and not np.asarray(at_tip.x).any()
    assert solve(inside, -1.0).status == Status.INFEASIBLE
    for a in inside + 2 * np.random.default_rng(0).normal(size=(10, 3)):
        solution = solve(a, 1.0)
        x, (price,) = np.asarray(solution.x), np.asarray(solution.multipliers.ineq)
        assert solution.success and row @ x <= 1 + 1e-10 and price >= 0
        assert abs(price * (row @ x - 1)) < 1e-8
        assert_allclose(x, cone.project(a - price * row), atol=1e-7)


@pytest.mark.parametrize(
    ("sets", "words"),
    [(Box(), "list of sets"), ([Box], "instance"), ([Box(), jaxgp.Sphere()], "convex")],
)
def test_a_wrong_intersection_names_the_remedy(sets, words):
    with pytest.raises((TypeError, ValueError), match=words):
        Intersection(sets)
