"""Forms of input, empty sets, degenerate data and large sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxgp


def test_box_table():
    ys = np.array([[-2, -2], [-1, -1], [-0.5, 0.5], [2, 0.5], [1, -0.5]])
    project = jax.vmap(jaxgp.Box(-1, 1).project)
    assert_array_equal(project(ys), [[-1, -1], [-1, -1], [-0.5, 0.5], [1, 0.5], [1, -0.5]])
    assert_array_equal(project(ys + 1.5), [[-0.5, -0.5], [0.5, 0.5], [1, 1], [1, 1], [1, 1]])


@pytest.mark.parametrize(
    "lb", [[0, None], (0, -np.inf), np.array([0, -1e20]), np.array([[0.0], [-1e30]])]
)
def test_ways_to_write_a_missing_bound(lb):
    assert_array_equal(jaxgp.Box(lb, None).project([-1.0, -1e19]), [0, -1e19])


def test_bounds_as_a_pytree_prefix_keep_each_dtype():
    y = {
        "a": [jnp.full(2, 5, jnp.float32), jnp.array(-5.0, jnp.float64)],
        "b": jnp.array(7, jnp.bfloat16),
    }
    x = jaxgp.Box({"a": -1, "b": None}, {"a": [[1, 2], 3], "b": None}).project(y)
    assert jax.tree.map(lambda leaf: leaf.tolist(), x) == {"a": [[1, 2], -1], "b": 7}
    assert jax.tree.map(jnp.result_type, x) == jax.tree.map(jnp.result_type, y)


@pytest.mark.parametrize(
    "constraint",
    [
        jaxgp.Box([0, 1], [1, 1 - 1e-15]),
        jaxgp.Box(np.inf, None),
        jaxgp.Simplex(-1e-12),
        jaxgp.Affine([[1, 1], [1e8, 1e8]], [1, 1e8 + 1]),
        jaxgp.Affine([[0, 0]], 1e-30),
        jaxgp.Hyperplane(0, 1),
        jaxgp.Halfspace(0, -1),
        jaxgp.BoxSection(0, 1, 1, 2.000001),
        jaxgp.L1Ball(-1),
        jaxgp.L2Ball(-1),
        jaxgp.Sphere(-1),
    ],
    ids=repr,
)
def test_an_empty_set_gives_nan_and_a_zero_derivative(constraint):
    x, pull_back = jax.jit(lambda y: jax.vjp(constraint.project, y))(jnp.array([0.3, 2.0]))
    assert np.isnan(x).all()
    assert_array_equal(pull_back(jnp.ones(2))[0], 0)


@pytest.mark.parametrize(
    ("constraint", "y", "expected"),
    [
        (jaxgp.Affine([[1e8, 1e8], [1e-8, 1e-8], [0, 0]], [2e8, 2e-8, 0]), [1, 2], [0.5, 1.5]),
        (jaxgp.Affine([[1e12, 0], [0, 1e-12]], [1e12, 3e-12]), [0, 0], [1, 3]),
        (jaxgp.Affine(scipy.sparse.csr_array([[1, 1]]), [[2]]), [1, 2], [0.5, 1.5]),
        (jaxgp.Affine(np.zeros((0, 2)), []), [1, 2], [1, 2]),
        (jaxgp.Hyperplane([1e-200, 1e-200], 2e-200), [1, 2], [0.5, 1.5]),
        (jaxgp.Halfspace([1, 1], np.inf), [1, 2], [1, 2]),
        (jaxgp.Simplex(), [1e15, 1e15 + 0.5], [0.25, 0.75]),
        (jaxgp.Simplex(), [-np.inf, 3], [0, 1]),
        (jaxgp.Simplex(0), [1, 2], [0, 0]),
        (jaxgp.BoxSection(0, 1, 1, 2), [5, -3], [1, 1]),
        (jaxgp.BoxSection(0, 1, 1, 0), [5, -3], [0, 0]),
        (jaxgp.BoxSection(None, None, 1, 2), [1, 2], [0.5, 1.5]),
        (jaxgp.L1Ball(np.inf), [1, 2], [1, 2]),
        (jaxgp.L2Ball(), [3e200, 4e200], [0.6, 0.8]),
        (jaxgp.SecondOrderCone(), [-1], [0]),
    ],
)
def test_degenerate_and_badly_scaled_data(constraint, y, expected):
    assert_allclose(constraint.project(y), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxgp.Box([0, 0, 0], 1).project([1, 2]), r"lb has shape \(3,\).*\(2,\)"),
        (lambda: jaxgp.Box(0, {"a": 1}).project({"b": 1.0}), "ub names 'a', which the point"),
        (lambda: jaxgp.Box(0, 1).project([1j]), "y is complex"),
        (lambda: jaxgp.Simplex([1, 2]).project([1, 2]), "total must be a scalar.*vmap"),
        (lambda: jaxgp.Affine([[1, 1, 1]], 1).project([1, 2]), r"A has shape \(1, 3\)"),
        (lambda: jaxgp.Affine([[1, 1]], [1, 2]).project([1, 2]), r"b has shape \(2,\)"),
        (lambda: jaxgp.PSDCone().project([1, 2]), "square matrix"),
        (lambda: jaxgp.Transport([1, 1, 1], 1).project(np.eye(2)), "rows has shape"),
        (lambda: jaxgp.Product({"a": None}).project({"b": 1.0}), "Product's sets have"),
        (lambda: jaxgp.Product([jaxgp.Simplex]), "Pass instances"),
        (lambda: jaxgp.Product([jaxgp.Box()] * 2).project([1, 2, 3]), "'Box'.*an Intersection"),
        (lambda: jaxgp.Box([(0, 1), (0, None)]).project([1, 2]), r"pairs.*zip\(\*pairs\)"),
        (lambda: jaxgp.Affine([[1], [1]], 1).project([1, 2]), "try the transpose"),
        (lambda: jaxgp.Halfspace(np.eye(2), [1, 1]).project([1, 2]), "several rows.*Polyhedron"),
        (lambda: jaxgp.Transport(1, 1).project([1, 2]), "Transport needs one matrix"),
        (lambda: jaxgp.Nonlinear(within=(0, 1)), r"jaxgp.Box\(lb, ub\)"),
    ],
)
def test_errors_name_the_argument(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_contains_judges_each_entry_by_its_own_size():
    assert jaxgp.NonNegative().contains([1e9, -1e-12])
    assert not jaxgp.NonNegative().contains([1e9, -1e-3])
    assert jaxgp.NonNegative().contains([1e9, -1e-3], tol=1e-2)
    assert not jaxgp.Box(1, 0).contains([0.5, 0.5])


def test_monotone_matches_scipy_on_a_long_sequence():
    y = np.random.default_rng(0).normal(size=100_000) + np.linspace(0, 5, 100_000)
    assert_allclose(
        jaxgp.Monotone().project(y), scipy.optimize.isotonic_regression(y).x, atol=1e-11
    )


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e6])
@pytest.mark.parametrize("skew", [0, 1, 12])
def test_transport_with_uneven_sums_has_a_dual_certificate(scale, skew):
    rng = np.random.default_rng(skew)
    rows, columns = rng.random(30) ** skew, rng.random(50) ** skew
    rows[0] = columns[0] = 0
    rows, columns, Y = rows / rows.sum(), columns / columns.sum(), scale * rng.normal(size=(30, 50))
    constraint = jaxgp.Transport(rows, columns)
    X = constraint.project(Y)
    assert_allclose(np.hstack([X.sum(1) - rows, X.sum(0) - columns]), 0, atol=1e-13)
    u, v = np.split(constraint.multipliers(X, Y - X).eq, [30])
    assert_allclose(np.maximum(Y - u[:, None] - v[None], 0), X, atol=1e-9 * max(scale, 1))
    assert np.isnan(jaxgp.Transport(rows, 1.01 * columns).project(Y)).all()


def test_psd_derivatives_to_third_order_at_repeated_eigenvalues_inside_a_scan():
    Y, dY = np.diag([2.0, 2.0, -1.0, -1.0]), np.random.default_rng(0).normal(size=(4, 4))

    def along(s):
        body = lambda total, _: (total + jnp.sum(jaxgp.PSDCone().project(Y + s * dY) * dY), None)
        return jax.lax.scan(body, 0.0, length=1)[0]

    def reference(s):
        values, vectors = np.linalg.eigh(Y + s * (dY + dY.T) / 2)
        return np.sum(vectors * np.maximum(values, 0) @ vectors.T * dY)

    steps = np.linspace(-0.05, 0.05, 15)
    third = 6 * np.polynomial.polynomial.polyfit(steps, list(map(reference, steps)), 8)[3]
    assert jax.jit(jax.jacfwd(jax.grad(jax.grad(along))))(0.0) == pytest.approx(third, rel=1e-5)
