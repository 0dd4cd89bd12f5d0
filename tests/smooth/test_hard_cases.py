"""Kinds of problem on which a small gradient, a unit or an overflow can fake an answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given
from hypothesis import strategies as st
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

import jaxgp
from benchmarks import workloads
from jaxgp import Box, Status
from tests.smooth.quadratics import quadratic

pytestmark = pytest.mark.slow


@jax.jit
def nearest(target, x0, lb):
    return jaxgp.minimize(lambda x: (x / target - 1) ** 2, x0, Box(lb))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("lb", [0, -np.inf])
@pytest.mark.parametrize("x0", [5e-9, 0, 1])
def test_a_small_unit(x0, lb, dtype):
    solution = nearest(*map(dtype, (1e-9, x0, lb)))
    assert solution.success
    assert_allclose(solution.x, 1e-9, rtol=1e-5)


@jax.jit
def fit_decay(t, y, x0, lb, ub):
    loss = lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)
    return jaxgp.minimize(loss, x0, Box(lb, ub))


def test_a_small_unit_in_a_fit():
    t = np.linspace(0, 5, 30)
    arrays = 1e-8 * np.exp(-0.7 * t), np.array([1.5e-8, 1, 0]), np.zeros(3), np.array([10.0, 10, 0])
    solution = fit_decay(t, *arrays)
    assert solution.success
    assert_allclose(solution.x, [1e-8, 0.7, 0], rtol=1e-7)


def test_a_large_slope_at_the_solution():
    t = np.linspace(0, 3e14, 30)
    y = 900 * np.exp(-1e-14 * t) + 40 + 3 * np.cos(np.arange(30))
    for factor in np.linspace(0.5, 1.5, 101):
        x0 = factor * np.array([800, 2e-14, 30])
        solution = fit_decay(t, y, x0, np.zeros(3), np.full(3, np.inf))
        assert solution.success
        assert_allclose(solution.x, [900.925464, 1.00098626e-14, 39.883113], rtol=1e-7)


def in_units(kind, f, target, weight, units, x0):
    """A convex problem in `x/units`, whose last variable stands alone with its minimum at zero."""
    z = lambda x: x / units
    alone = lambda v: (v - target) ** 2 + (v + target) ** 2
    fun = lambda x: weight * (f(z(x)[:-1]) + alone(z(x)[-1]))
    inside = jnp.arange(7) < 6
    lb, ub = jnp.where(inside, 0, -jnp.inf) * units, jnp.where(inside, 1, jnp.inf) * units
    constraint = {
        "free": None,
        "box": Box(lb, ub),
        "rows": jaxgp.Polyhedron(G=jnp.where(inside, 1 / units, 0), h=1.0, lb=lb),
        "curved": jaxgp.Nonlinear(ineq=lambda x: jnp.sum(z(x) ** 2) - 0.5),
    }[kind]
    return jaxgp.minimize(fun, x0 * units, constraint)


def in_plain_units(kind, f):
    bounds = {"box": (0, 1), "rows": (0, None)}.get(kind, (None, None))
    rows = {"rows": [lambda x: 1 - x.sum()], "curved": [lambda x: 0.5 - x @ x]}.get(kind, [])
    constraints = [{"type": "ineq", "fun": row} for row in rows]
    options = {"method": "SLSQP", "jac": f.gradient, "tol": 1e-15, "constraints": constraints}
    return np.append(scipy.optimize.minimize(f, np.zeros(6), bounds=[bounds] * 6, **options).x, 0)


solve_in_units = jax.jit(in_units, static_argnums=0)


@pytest.mark.parametrize("kind", ["free", "box", "rows", "curved"])
@pytest.mark.parametrize(
    ("dtype", "decades", "accuracy"), [(np.float64, 12, 2e-6), (np.float32, 6, 5e-3)]
)
@given(seed=st.integers(0, 2**31), start=st.sampled_from([0.0, 0.3, 5.0]))
@example(seed=578375, start=0.3)
def test_units_change_neither_the_status_nor_the_point(kind, dtype, decades, accuracy, seed, start):
    rng, f = np.random.default_rng(seed), quadratic(seed)
    factors = 10.0 ** np.clip(rng.uniform(-1.5, 1.5, 8) * decades, -decades, decades)
    numbers = f, rng.uniform(), factors[0], factors[1:], np.full(7, start)
    solution = solve_in_units(kind, *jax.tree.map(lambda v: np.asarray(v, dtype), numbers))
    assert solution.success
    assert_allclose(np.asarray(solution.x) / factors[1:], in_plain_units(kind, f), atol=accuracy)


@jax.jit
def over_ball_and_line(units, x0):
    fun = lambda p: (
        jnp.sum((p[0] / units[0] - 3) ** 2) + jnp.cosh(p[1] / units[1] - p[0][0] / units[0])
    )
    sets = jaxgp.Product([jaxgp.L2Ball(units[0]), None])
    return jaxgp.minimize(fun, [jnp.full(4, x0) * units[0], x0 * units[1]], sets)


@given(st.tuples(*[st.sampled_from([1e-12, 1.0, 1e12])] * 2), st.sampled_from([0.0, 0.3, 5.0]))
def test_each_part_of_a_product_may_have_its_own_unit(units, x0):
    solution = over_ball_and_line(np.array(units), x0)
    assert solution.success
    assert_allclose([*solution.x[0] / units[0], solution.x[1] / units[1]], 0.5, atol=1e-6)


@functools.cache
def fit_lines(kind):
    constraint = {
        "free": None,
        "ball": jaxgp.L2Ball(100.0),
        "rows": jaxgp.Halfspace(1.0, 100.0),
    }.get(kind)
    solver = jaxgp.TwoMetric("newton-cg") if kind == "products" else None

    def fit(A, b):
        loss = lambda x: jnp.sum((A @ x - b) ** 2)
        return jaxgp.minimize(loss, jnp.zeros(5, A.dtype), constraint, solver=solver)

    return jax.jit(jax.vmap(fit))


@pytest.mark.parametrize("kind", ["free", "products", "rows", "ball"])
@pytest.mark.parametrize("mean", [10, 30, 100])
def test_an_ill_conditioned_fit_in_float32_reaches_the_least_loss_or_says_so(mean, kind):
    rng = np.random.default_rng(mean)
    A = np.concatenate([np.ones((300, 50, 1)), rng.normal(mean, 1, (300, 50, 4))], axis=2)
    b = (A @ rng.normal(size=(300, 5, 1)))[..., 0] + 0.1 * rng.normal(size=(300, 50))
    A, b = np.float32(A), np.float32(b)
    solutions = jax.device_get(fit_lines(kind)(A, b))
    loss = lambda x: np.sum(((np.float64(A) @ x[..., None])[..., 0] - b) ** 2, axis=1)
    least = loss((np.linalg.pinv(np.float64(A)) @ b[..., None])[..., 0])
    is_solved = solutions.status == Status.SUCCESS
    assert (loss(solutions.x) / least)[is_solved].max() <= 1.01
    assert is_solved.all() or (mean == 100 and is_solved.mean() > 0.5)


SADDLES = {
    "maximum": (lambda x: -x @ x, -1, 1, -2),
    "maximum in a corner": (lambda x: -x @ x, -1, 0, -2),
    "product": (lambda x: (x[0] * x[1] - 1) ** 2, -9, 9, 0),
    "product in a corner": (lambda x: (x[0] * x[1] - 1) ** 2, 0, 9, 0),
    "minimum in a corner": (lambda x: x[0] * x[1], 0, 9, 0),
    "saddle on the way": (lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2, -9, 9, 0),
    "shallow": (lambda x: (x[0] + x[1]) ** 2 + 1e-4 * jnp.cos(x[0] - x[1]), -9, 9, -1e-4),
}


@functools.partial(jax.jit, static_argnums=0)
def from_zero(solver, index, lb, ub, unit):
    fun = lambda x: jax.lax.switch(index, [case[0] for case in SADDLES.values()], x / unit)
    return jaxgp.minimize(fun, jnp.zeros(2), Box(lb * unit, ub * unit), solver=solver)


@pytest.mark.parametrize(
    "solver", [None, jaxgp.TwoMetric("newton-cg"), jaxgp.ScaledProjection()], ids=repr
)
@pytest.mark.parametrize("name", SADDLES)
def test_a_start_at_a_saddle_ends_at_a_minimum(name, solver):
    _, lb, ub, least = SADDLES[name]
    for unit in ([1, 1], [1e-9, 1e6]):
        solution = from_zero(solver, list(SADDLES).index(name), lb, ub, np.array(unit, float))
        assert solution.success
        assert_allclose(solution.value, least, atol=1e-10)


def test_a_maximum_on_a_curve_is_left():
    circle = jaxgp.Nonlinear(eq=lambda x: x @ x - 1)
    solution = jaxgp.minimize(lambda x: x[1], jnp.array([0.0, 1.0]), circle)
    assert solution.success
    assert_allclose(solution.x, [0, -1], atol=1e-7)


def test_peaks_are_fitted_past_negative_curvature_at_a_bound():
    data = workloads.peak_fits(0, batch=2000)

    def loss(x, y):
        a, c, w, b, k = x
        peak = a * jnp.exp(-(((data["t"] - c) / w) ** 2) / 2)
        return jnp.sum((peak + b * jnp.exp(-k * data["t"]) - y) ** 2)

    fit = lambda y: jaxgp.minimize(loss, data["x0"], Box(data["lb"], data["ub"]), args=(y,))
    solutions = jax.jit(jax.vmap(fit))(data["y"])
    x = np.asarray(solutions.x)
    gradients = np.asarray(jax.jit(jax.vmap(jax.grad(loss)))(x, data["y"]))
    assert solutions.success.all()
    assert np.abs(x - np.clip(x - gradients, data["lb"], data["ub"])).max() < 1e-5


@pytest.mark.parametrize(
    "constraint", [jaxgp.Simplex(), jaxgp.Polyhedron(A=np.ones(3), b=1, lb=0)], ids=type
)
def test_an_infinite_slope_at_the_start(constraint):
    solution = jaxgp.minimize(lambda p: xlogy(p, p).sum(), [1.0, 0.0, 0.0], constraint)
    assert solution.success
    assert_allclose(solution.x, 1 / 3, rtol=1e-7)


@pytest.mark.parametrize("solver", [None, jaxgp.ProjectedGradient()], ids=repr)
def test_overflow_is_neither_a_minimum_nor_a_ray(solver):
    x0 = jnp.ones(2, jnp.float32)
    assert not jaxgp.minimize(lambda x: -jnp.log(1 + x @ x), x0, solver=solver).success
    bounded = jaxgp.L2Ball(44 * 2**0.5) if solver else Box(-44, 44)
    solution = jaxgp.minimize(lambda x: -jnp.exp(x.sum()), x0, bounded, solver=solver)
    assert solution.status != Status.UNBOUNDED
    assert not solution.success or np.allclose(solution.x, 44)
    # Short of the overflow, the same run must end at the limit.
    milder = jaxgp.minimize(lambda x: -jnp.exp(x.sum() / 4), x0, bounded, solver=solver)
    assert milder.success and np.allclose(milder.x, 44)


def test_a_nan_that_is_never_used_is_no_failure():
    class Masked(jaxgp.Set):
        def project(self, y):
            return jnp.where(jnp.isfinite(y), jnp.maximum(y, 0), jnp.nan)

    loss, limits = lambda x: jnp.sum((x - 2) ** 2), np.array([1.0, np.nan])
    rows = jaxgp.Nonlinear(ineq=lambda x: jnp.where(jnp.isnan(limits), -1, x - limits))
    for constraint, expected in ((Masked(), [2, 2]), (rows, [1, 2])):
        solution = jaxgp.minimize(loss, jnp.zeros(2), constraint)
        assert solution.success
        assert_allclose(solution.x, expected, atol=1e-7)


def test_many_rows_take_memory_like_their_data():
    normals = np.random.default_rng(0).normal(size=(100_000, 5))

    def value(radius, normals):
        rows = jaxgp.Nonlinear(ineq=lambda x: jnp.tanh(normals @ x / 9) - jnp.tanh(radius / 9))
        return jaxgp.minimize(lambda x: jnp.sum((x - 9) ** 2), jnp.zeros(5), rows).x.sum()

    compiled = jax.jit(jax.value_and_grad(value)).lower(1.0, normals).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * normals.nbytes
    # The solution is a vertex, which moves in proportion to the radius.
    total, slope = compiled(1.0, normals)
    assert total > 0
    assert_allclose(slope, total, rtol=1e-6)


def test_a_huge_history_is_refused():
    with pytest.raises(ValueError, match="max_steps"):
        jaxgp.minimize(jnp.sum, np.zeros(10**6), Box(0, 1), history=True)
