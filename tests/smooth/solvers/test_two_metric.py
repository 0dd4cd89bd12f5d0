import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgp
from benchmarks.speed import smooth_cases
from jaxgp import TwoMetric
from tests.smooth.quadratics import quadratic, rosenbrock


@pytest.mark.parametrize(("curvature", "most"), [("newton", 15), ("newton-cg", 40), ("lbfgs", 150)])
def test_a_product_of_a_box_and_two_simplexes_meets_the_kkt_conditions(curvature, most):
    sets = jaxgp.Product([jaxgp.Box(0, 1), jaxgp.Simplex(), jaxgp.Simplex(2.0)])

    @jax.jit
    def solve(f):
        fun = lambda parts: f(jnp.concatenate(parts))
        return jaxgp.minimize(fun, [jnp.zeros(4)] * 3, sets, solver=TwoMetric(curvature))

    for f in (quadratic(seed, size=12, condition=1e3) for seed in range(10)):
        solution = solve(f)
        assert solution.success and solution.steps <= most
        x, bounds = np.concatenate(solution.x), np.concatenate(solution.multipliers.bounds)
        sums = np.repeat([0, *solution.multipliers.eq], 4)
        assert_allclose(f.gradient(x) + sums + bounds, 0, atol=1e-7)
        assert_allclose([x[4:8].sum(), x[8:].sum()], [1, 2])
        assert x.min() >= 0 and x[:4].max() <= 1
        assert np.all(x[bounds < -1e-9] == 0) and np.all(x[bounds > 1e-9] == 1)


def test_each_of_several_short_simplexes_is_reduced_by_its_own_pivot():
    # Updated in place, a pivot's entry was overwritten before the others had read it.
    sets, solver = jaxgp.Product([jaxgp.Simplex()] * 3), TwoMetric("lbfgs")
    flat = lambda f: lambda parts: f(jnp.concatenate(parts))
    solve = jax.jit(lambda f: jaxgp.minimize(flat(f), [jnp.zeros(4)] * 3, sets, solver=solver))
    for seed in range(100):
        solution = solve(quadratic(seed, size=12, condition=1e3))
        assert solution.success and solution.steps <= 60


@pytest.mark.parametrize("curvature", ["newton", "newton-cg"])
def test_the_end_is_superlinear(curvature):
    f = quadratic(1, size=12)
    fun = lambda x: f(x) + jnp.exp(x).sum() / 10
    options = {"solver": TwoMetric(curvature), "history": True, "max_steps": 50, "tol": 1e-12}
    solution = jaxgp.minimize(fun, jnp.ones(12), jaxgp.Box(0, 1), **options)
    x = np.asarray(solution.history.x[: solution.steps])
    errors = np.linalg.norm(x - np.asarray(solution.x), axis=1)
    ratios = errors[1:] / errors[:-1]
    assert solution.success and 0 < solution.history.free[-1] < 12
    assert ratios[-1] < 0.02 and ratios[-1] < ratios[-2]


def test_the_true_minimum_of_the_cut_rosenbrock_valley():
    solution = jaxgp.minimize(rosenbrock, [-1, -0.5], jaxgp.Box([-2, -2], [2, 0]))
    assert solution.solver == "TwoMetric"
    assert_allclose([*solution.x, solution.value], [0.16126202, 0, 0.77110969], atol=1e-8)


@pytest.mark.parametrize("size", [6, 40])
def test_an_objective_with_no_second_derivative(size):
    f = quadratic(0, size)
    shaped = lambda *shape: jax.ShapeDtypeStruct(shape, float)
    outside = jax.custom_vjp(lambda x: jax.pure_callback(f.__call__, shaped(), x))
    outside.defvjp(
        lambda x: (outside(x), jax.pure_callback(f.gradient, shaped(size), x)),
        lambda gradient, cotangent: (cotangent * gradient,),
    )
    solve = lambda ub: jaxgp.minimize(outside, jnp.zeros(size), jaxgp.Box(0, ub))
    assert_allclose(solve(1.0).x, f.box_minimum(), atol=1e-6)
    with pytest.raises(TypeError, match="second derivatives"):
        jax.make_jaxpr(jax.grad(lambda ub: solve(ub).x[0]))(1.0)


def test_a_large_problem_in_mixed_units():
    units = 10.0 ** np.random.default_rng(0).uniform(-4, 4, 1000)
    target = np.sin(np.arange(1000) / 30)

    def fun(x):
        z = x / units
        return jnp.sum(jnp.cosh(z - target)) + 10 * jnp.sum(jnp.diff(z) ** 2)

    solution = jaxgp.minimize(fun, units, jaxgp.NonNegative())
    z, gradient = solution.x / units, jax.grad(fun)(solution.x) * units
    assert solution.success and solution.steps < 100
    assert np.abs(z - np.maximum(z - gradient, 0)).max() < 1e-6


@pytest.mark.parametrize(
    "case",
    [lambda: smooth_cases.decay_fits(batch=200), lambda: smooth_cases.torsion(side=40)],
)
def test_speed_workloads_reach_their_accuracy(case):
    case = case()
    assert case.error(case.ours()).max() <= case.accuracy


def test_a_whole_solution_with_empty_multipliers_comes_back_from_a_factored_step():
    target = np.linspace(-1, 2, 10)
    solution = jaxgp.minimize(lambda x: jnp.sum((x - target) ** 2), np.ones(10), jaxgp.Box(0, 1))
    assert_allclose(solution.x, target.clip(0, 1), atol=1e-9)
    assert solution.multipliers.ineq.shape == solution.multipliers.eq.shape == (0,)
