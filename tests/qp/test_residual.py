import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxgp.constraints.rows import LinearForm
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Certificate
from jaxgp.qp.checks.certificates import farkas_certificate, proves_infeasible, proves_unbounded
from jaxgp.qp.checks.convexity import is_convex
from jaxgp.qp.checks.residual import default_tolerance, kkt_residual, violation
from jaxgp.qp.problem import QP, Point
from tests.qp.judges import SHAPE, padded

TOL = default_tolerance(np.float64)
N, M, P = SHAPE
measure, violated, is_empty, is_ray = map(
    own_settings, (kkt_residual, jax.jit(violation), proves_infeasible, proves_unbounded)
)
powers = st.sampled_from([1e-8, 1.0, 1e8])


def fill(values, size):
    return np.pad(np.asarray(values, float), (0, size - len(values)))


def residual(data, x, ineq=(), eq=(), bounds=()):
    point = Point(fill(x, N), fill(ineq, M), fill(eq, P), fill(bounds, N))
    return float(measure(QP(**data), point))


def infeasible(data, ineq=(), eq=(), bounds=()):
    claim = Certificate(fill(ineq, M), fill(eq, P), fill(bounds, N), np.zeros(N))
    return bool(is_empty(QP(**data), claim))


def unbounded(data, ray):
    claim = Certificate(np.zeros(M), np.zeros(P), np.zeros(N), fill(ray, N))
    return bool(is_ray(QP(**data), claim))


@given(powers, powers, powers, st.integers(0, 2))
def test_an_error_shows_in_any_units(cost, row, unit, wrong):
    """Project (2, 3) onto x + y <= 1: the answer is (0, 1), with the multiplier 2."""
    units = np.array([unit, 1])
    data = padded(cost * units * [-2, -3], cost * np.diag(units**2), row * units, [row])
    exact = np.array([0, 1, 2 * cost / row])
    assert residual(data, exact[:2], exact[2:]) <= 1e-14
    off = exact + 1e-3 * np.eye(3)[wrong] * [1 / unit, 1, cost / row]
    assert residual(data, off[:2], off[2:]) > 100 * TOL


def test_rounding_around_zero_passes():
    cone = padded([1, 1], np.eye(2), -np.eye(2), [0, 0])
    assert residual(cone, [-1e-16, 2e-16], [1, 1]) <= TOL
    assert residual(padded([0, 0], np.eye(2)), [1e-17, 0]) <= TOL


def test_multipliers_must_have_the_right_sign_and_a_tight_row():
    assert residual(padded([1], G=[1], h=[1]), [1], [-1]) > 0.1
    assert residual(padded([-1], G=[1], h=[1]), [0.9], [1]) > 0.01
    assert residual(padded([-1], G=[1], h=[np.inf]), [0], [1]) > 0.1
    assert residual(padded([-1], lb=0), [0], bounds=[1]) > 0.1


def test_huge_numbers_hide_nothing():
    pinned = padded([1, 0], G=[[1, 1], [-1, -1]], h=[0, 0])
    assert residual(pinned, [0, 0], [1e13, 1e13]) > 100 * TOL
    valley = padded([-1, 0], [[1, -1], [-1, 1]])
    for length in 10.0 ** np.arange(0, 25, 2):
        assert residual(valley, [length + 0.5, length]) > 100 * TOL


@pytest.mark.parametrize("length", 2.0 ** np.arange(8, 24, 2))
def test_float32_finds_no_minimum_along_a_ray_that_the_cost_barely_favors(length):
    data = padded([1, -1.02], [[1, -1], [-1, 1]])
    point = Point(fill([length - 1, length], N), *map(np.zeros, (M, P, N)))
    qp, point = jax.tree.map(np.float32, (QP(**data), point))
    assert measure(qp, point) > default_tolerance(np.float32)


def test_float32_excuses_no_gap_as_large_as_the_value():
    """The cost falls along `(1, 1)`, by a two-thousandth of its terms."""
    data = padded([1, -1.001], 8 * np.array([[1, -1], [-1, 1]]))
    point = Point(fill([512 - 1 / 8, 512], N), *map(np.zeros, (M, P, N)))
    qp, point = jax.tree.map(np.float32, (QP(**data), point))
    assert measure(qp, point) > default_tolerance(np.float32)


def test_multipliers_that_cancel_excuse_no_large_gap_in_float32():
    """The least `x + y` with `x = 1` and `y >= 0` is 1, and this point has 1.03."""
    data = padded([1, 1], G=[[1, 0], [-1, 0], [0, -1]], h=[1, -1, 0])
    point = Point(fill([1, 0.03], N), fill([3e4, 3e4 + 1, 1], M), np.zeros(P), np.zeros(N))
    qp, point = jax.tree.map(np.float32, (QP(**data), point))
    assert measure(qp, point) > default_tolerance(np.float32)


@pytest.mark.parametrize("length", 10.0 ** np.arange(0, 25, 3))
def test_a_far_point_hides_no_contradiction(length):
    strip = padded([-1, -1], G=[[1, -1], [-1, 1]], h=[1, -1 - 1e-6])
    assert violated(QP(**strip), fill([length + 1, length], N)) > TOL


@given(st.integers(0, 16), st.integers(-12, 0), st.sampled_from([np.inf, 1e12]))
def test_a_far_point_hides_no_contradiction_in_a_small_row(length, row, distant_limit):
    """`1.001 <= x <= 1`, however large `y` is."""
    small = 10.0**row
    strip = padded([0, -1], G=[[1, 0], [-small, 0], [0, -1]], h=[1, -1.001 * small, distant_limit])
    assert violated(QP(**strip), fill([1, 10.0**length], N)) > TOL


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_point_that_is_not_finite_fails(bad):
    data = padded([1], lb=0)
    assert residual(data, [bad]) == residual(data, [0], eq=[bad], bounds=[-1]) == np.inf
    assert violated(QP(**data), jnp.full(N, bad)) == np.inf


@given(powers, powers)
def test_a_thin_gap_is_infeasible_in_any_units(row, unit):
    data = lambda gap: padded([0], G=[-row * unit, unit], h=[-row, 1 - gap])
    assert infeasible(data(1e-4), [1 / row, 1])
    assert not infeasible(data(1e-16), [1 / row, 1])
    assert not infeasible(data(-1), [1 / row, 1])


@pytest.mark.parametrize("weight", [1e-10, 1e-25, 2e-38])
def test_weights_whose_terms_underflow_prove_nothing(weight):
    qp = jax.tree.map(np.float32, QP(**padded([0], A=[0.01], b=[0.7])))
    weights = np.zeros(M, np.float32), np.float32(fill([-weight], P))
    assert not is_empty(qp, own_settings(farkas_certificate)(qp, *weights))


def test_false_farkas_weights_are_refused():
    assert infeasible(padded([0], G=[0], h=[-1e-8]), [1])
    assert not infeasible(padded([0], G=[0], h=[-1e-17]), [1])
    assert not infeasible(padded([0], G=[1, 1], h=[0, 1]), [1, -1])
    assert not infeasible(padded([0], G=[1], h=[-1]), [1], bounds=[-1])
    assert not infeasible(padded([0]))
    # These sets are far away, not empty.
    assert not infeasible(padded([0, 0], G=[[1, 0], [-1, -1e-14]], h=[0, -1]), [1, 1])
    small_unit = padded([0, 0], G=[[0, -1e-9], [-1, 1e-9]], h=[1, -2 - 1e-9], ub=[1, np.inf])
    assert not infeasible(small_unit, [1 - 1e-8, 1], bounds=[1])


def test_false_rays_are_refused():
    assert unbounded(padded([-1, 0], [[1, -1], [-1, 1]]), [1, 1])
    assert not unbounded(padded([-1, 0], [[1, -1], [-1, 1 + 1e-12]]), [1, 1])
    assert not unbounded(padded([-1], 1e-30), [1])
    assert not unbounded(padded([-1, 0], G=[1e-20, 1], h=[1]), [1, 0])
    assert not unbounded(padded([-1], ub=1e19), [1])
    assert not unbounded(padded([-1, 1]), [1, 1 - 1e-16])
    assert not unbounded(padded([-1]), [0])


def test_float32_rounding_does_not_make_a_gram_matrix_nonconvex():
    size, rng = 600, np.random.default_rng(0)
    zero = np.zeros(size, np.float32)
    convex = jax.jit(own_settings(lambda P: is_convex(QP(P, zero, *LinearForm.free(zero)))))
    counting = np.arange(size**2).reshape(size, size)
    for root in (counting, 100 + rng.normal(size=(50, size)), rng.random((3, size))):
        P = np.float32(root).T @ np.float32(root)
        assert convex(P)
        assert not convex(P - np.diag(np.diag(P)) / 100)
