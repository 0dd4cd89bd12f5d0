"""The exponential and power cones, judged by Moreau's decomposition and by differences."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import xlogy

import jaxgp

COUNT = 2000
CONES = {"exponential": lambda alpha: jaxgp.ExponentialCone(), "power": jaxgp.PowerCone}


@jax.jit(static_argnums=0)
def expand(name, points, alpha, direction, d_alpha):
    """The projection, with its first and second derivatives along a direction."""
    along = lambda s: CONES[name](alpha + s * d_alpha).project(points + s * direction)
    zero, one = np.array([0, 1], points.dtype)
    (x, first), (_, second) = jax.jvp(lambda s: jax.jvp(along, (s,), (one,)), (zero,), (one,))
    return x, first, second


def draw(seed, decades):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(COUNT, 3)) * 10 ** rng.uniform(-decades, 0, (COUNT, 3))
    points *= (rng.random((COUNT, 3)) > 0.1) | (decades == 0)
    alpha = rng.choice([0.01, 0.2, 0.5, 0.6, 0.99], COUNT)
    return points, alpha, rng.normal(size=(COUNT, 3)), rng.normal(size=COUNT) / 100


def is_near(name, points, alpha, slack, dual):
    """Whether a step of `slack` towards the middle of the cone, or of its dual, enters it."""
    if name == "power":
        x, y, z = (points + slack * np.array([1, 1, 0])).T
        x, y = (x / alpha, y / (1 - alpha)) if dual else (x, y)
        return x**alpha * y ** (1 - alpha) >= abs(z) - slack
    x, y, z = (points + slack * np.array([-1, 1, 1])).T
    x, y = (x - y, -x) if dual else (x, y)
    return (y > 0) & (x <= xlogy(y, z / y))


@pytest.mark.parametrize("name", CONES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@given(seed=st.integers(0, 2**31), decades=st.sampled_from([0, 3, 10, 25]))
def test_a_point_splits_into_orthogonal_parts_in_the_cone_and_its_polar(name, dtype, seed, decades):
    points, alpha, *directions = (part.astype(dtype) for part in draw(seed, decades))
    size = abs(points).max(1, keepdims=True)
    points = 1000 * points / np.where(size > 0, size, 1)
    x, first, second = map(np.asarray, expand(name, points, alpha, *directions))
    assert x.dtype == dtype and np.isfinite([first, second]).all()
    x, normal = x.astype(float) / 1000, (x.astype(float) - points) / 1000
    slack = 200 * np.finfo(dtype).eps
    assert is_near(name, x, alpha.astype(float), slack, dual=False).all()
    assert is_near(name, normal, alpha.astype(float), slack, dual=True).all()
    assert abs(np.sum(x * normal, 1)).max() <= slack


@pytest.mark.parametrize("name", CONES)
def test_derivatives_in_the_point_and_in_alpha_match_differences(name):
    points, alpha, direction, d_alpha = draw(0, decades=0)
    at = lambda s: expand(name, points + s * direction, alpha + s * d_alpha, direction, d_alpha)
    step = 1e-7
    differences = (np.array(at(step)) - np.array(at(-step))) / (2 * step)
    np.testing.assert_allclose(at(0)[1:], differences[:2], atol=1e-5, rtol=1e-5)


def test_a_bad_cone_of_a_stack_is_nan_alone_and_has_a_zero_gradient():
    points = np.array([[0, 0, 3.0], [0, 0, 3], [np.inf, 0, 3]])
    total = lambda y, alpha: jaxgp.PowerCone(alpha).project(y).sum(1)
    pulled = jax.jit(lambda *at: (total(*at), jax.vjp(total, *at)[1](np.ones(3))[0]))
    sums, gradient = pulled(points, np.array([0.5, 1.5, 0.5]))
    np.testing.assert_allclose(sums, [3, np.nan, np.nan])
    np.testing.assert_allclose(gradient, [[1, 1, 1], [0, 0, 0], [0, 0, 0]])


def test_wrong_shapes_and_powers_are_refused():
    with pytest.raises(ValueError, match=r"\(count, 3\)"):
        jaxgp.ExponentialCone().project(np.zeros(6))
    with pytest.raises(ValueError, match="2 values of alpha for 3 cones"):
        jaxgp.PowerCone([0.2, 0.3]).project(np.zeros((3, 3)))
    with pytest.raises(ValueError, match="alpha"):
        jaxgp.PowerCone(1.0)
