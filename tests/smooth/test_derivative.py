import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgp
from jaxgp import Box, Status
from jaxgp.linalg.krylov.minres import minres
from tests.smooth.quadratics import quadratic

square = lambda x: jnp.sum(x**2)
flat = lambda *parts: jnp.concatenate([jnp.ravel(part) for part in parts])


def assert_same_derivatives(function, closed_form, point):
    """The value, the Jacobian by reverse mode, and the Hessian by reverse and forward mode."""

    def derivatives(function):
        with_value = lambda p: (function(p),) * 2
        first = lambda p: (lambda pair: (pair[0], pair))(jax.jacrev(with_value, has_aux=True)(p))
        return jax.jit(jax.jacfwd(first, has_aux=True))(jnp.asarray(point))

    pairs = zip(*map(jax.tree.leaves, map(derivatives, (function, closed_form))), strict=True)
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-6)


def test_point_value_aux_and_multipliers_on_a_box():
    def solved(p):
        fun = lambda x, a: (jnp.sum(jnp.exp(x) - a * x), x[0] * x[1] * p[0])
        s = jaxgp.minimize(fun, jnp.zeros(2), Box(-5, p[2]), args=(p[:2],), has_aux=True)
        return flat(s.x, s.value, s.aux, s.multipliers.bounds)

    def exact(p):
        x = flat(jnp.log(p[0]), p[2])
        return flat(x, jnp.sum(jnp.exp(x) - p[:2] * x), x.prod() * p[0], 0.0, p[1] - jnp.exp(p[2]))

    assert_same_derivatives(solved, exact, [2.0, 9.0, 1.0])


def test_an_object_with_only_project_supplies_its_curvature():
    class Ball:
        def __init__(self, radius):
            self.radius = radius

        def project(self, y):
            return y * jnp.minimum(1, self.radius / jnp.linalg.norm(y))

    def solved(p):
        s = jaxgp.minimize(lambda x: -p[:2] @ x, jnp.ones(2), Ball(p[2]), tol=1e-11)
        return flat(s.x, s.value, s.multipliers.bounds)

    length = lambda p: jnp.linalg.norm(p[:2])
    exact = lambda p: flat(p[2] * p[:2] / length(p), -p[2] * length(p), p[:2])
    assert_same_derivatives(solved, exact, [3.0, -4.0, 2.0])


@pytest.mark.slow
def test_nonlinear_closures_with_a_repeated_and_a_slack_row():
    def solved(p):
        disk = jaxgp.Nonlinear(ineq=lambda x: flat(*[x @ x - p[2] ** 2] * 2, x[0] - 9))
        s = jaxgp.minimize(lambda x: -p[:2] @ x, jnp.ones(2), disk)
        return flat(s.x, s.value, s.multipliers.ineq[:2].sum(), s.multipliers.ineq[2])

    length = lambda p: jnp.linalg.norm(p[:2])
    exact = lambda p: flat(p[2] * p[:2] / length(p), -p[2] * length(p), length(p) / p[2] / 2, 0.0)
    assert_same_derivatives(solved, exact, [3.0, -4.0, 2.0])


def test_degenerate_points_have_finite_derivatives():
    # The value's slope where a bound is weakly active, and a Hessian that is singular.
    def solved(a):
        fun = lambda x: x[0] ** 2 / 2 + a * x[0] - 1 + (x[1] + x[2] - 1 - a / 2) ** 2
        s = jaxgp.minimize(fun, jnp.full(3, 0.3), Box(0, 1))
        return flat(s.value, s.x[0], s.x[1] + s.x[2])

    found = jax.vmap(jax.jacrev(solved))(jnp.array([-0.5, 1.0, 0.0]))
    assert_allclose(found[:2], [[0.5, -1, 0.5], [0, 0, 0.5]], atol=1e-7)
    assert_allclose(found[2, ::2], [0, 0.5], atol=1e-7)
    assert min(abs(found[2, 1]), abs(found[2, 1] + 1)) < 1e-7


@pytest.mark.parametrize("derivative", [jaxgp.Implicit(), jaxgp.Unrolled()])
def test_a_failed_problem_adds_nothing_to_a_shared_gradient(derivative):
    def one(shared, weight, label, key, lb):
        fun = lambda x: weight * square(x - shared[label] ** 2 - 0 * jax.random.normal(key))
        return jaxgp.minimize(fun, 0.0, Box(lb, 9), derivative=derivative)

    def loss(shared):
        weights, lbs = jnp.array([0.3, jnp.nan, 0.3, 0.3]), jnp.array([0, 0, 10.0, 0])
        keys = jax.random.split(jax.random.key(0), 4)
        s = jax.vmap(one, (None, 0, 0, 0, 0))(shared, weights, jnp.array([0, 0, 1, 1]), keys, lbs)
        return jnp.where(s.success, s.x + s.value, 0).sum(), s.status

    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(jnp.array([1.0, 2.0]))
    assert status.tolist() == [0, Status.NONFINITE, Status.INFEASIBLE, 0]
    assert_allclose(gradient, [2, 4], atol=1e-6)


@pytest.mark.slow
def test_a_solve_inside_a_solve():
    inner = lambda y: jaxgp.minimize(lambda x: jnp.exp(x) - y * x, 0.0).x
    outer = lambda a: jaxgp.minimize(lambda y: (inner(y) - a) ** 2, 1.0, Box(0.1, 9)).x
    assert_allclose(jax.jit(jax.value_and_grad(outer))(0.5), np.exp(0.5), rtol=1e-7)


def test_an_objective_with_a_custom_vjp():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (exp(x),) * 2, lambda value, cotangent: (value * cotangent,))
    end = lambda a: jaxgp.minimize(lambda x: exp(x) - a * x, 0.0).x
    assert_allclose(jax.jit(jax.value_and_grad(end))(2.0), [np.log(2), 0.5], rtol=1e-7)


def test_unrolled_in_the_step_the_momentum_and_the_start():
    f = quadratic(0)

    def solved(p):
        solver = jaxgp.ProjectedGradient(jaxgp.Constant(p[0]), jaxgp.HeavyBall(p[1]))
        options = {"solver": solver, "max_steps": 5, "derivative": jaxgp.Unrolled()}
        return jaxgp.minimize(f, jnp.full(6, p[2]), Box(0, 1), **options).x

    def by_hand(p):
        old = x = jnp.full(6, p[2])
        for _ in range(5):
            old, x = x, jnp.clip(x - p[0] * f.gradient(x) + p[1] * (x - old), 0, 1)
        return x

    assert_same_derivatives(solved, by_hand, [0.1, 0.3, 0.5])


def smoothing_gradient(target, max_steps=None):
    def total(target):
        fun = lambda x: square(x - target) + 5 * square(jnp.diff(x))
        return square(jaxgp.minimize(fun, 0 * target, Box(0, 9), max_steps=max_steps).x)

    return jax.grad(total)(target)


def test_a_large_derivative_is_right_and_its_memory_ignores_the_steps():
    import scipy.sparse.linalg

    size = 20_000
    target = 4 + np.sin(np.arange(size) / 7.0)
    compiled = jax.jit(smoothing_gradient).lower(target).compile()
    difference = scipy.sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size))
    solve = scipy.sparse.linalg.factorized(
        (scipy.sparse.eye(size) + 5 * difference.T @ difference).tocsc()
    )
    assert_allclose(compiled(target), 2 * solve(solve(target)), atol=1e-6)
    # That is under 200 MB for 200,000 variables.
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 8 * size
    longer = jax.jit(smoothing_gradient, static_argnums=1).lower(target, 10**6).compile()
    assert (
        longer.memory_analysis().temp_size_in_bytes == compiled.memory_analysis().temp_size_in_bytes
    )


def test_minres_is_right_or_nan():
    solve = jax.jit(lambda diagonal: minres(lambda v: diagonal * v, jnp.ones(3000)))
    indefinite = np.linspace(1, 50, 3000) * (-1) ** np.arange(3000)
    assert_allclose(solve(indefinite), 1 / indefinite, rtol=1e-8)
    singular = np.maximum(indefinite, 0)
    assert_allclose((solve(singular) * singular)[::2], 1, rtol=1e-6)
    for condition in (1e4, 1e9, 1e12):
        diagonal = np.geomspace(1, 1 / condition, 3000)
        found = np.asarray(solve(diagonal))
        assert np.isnan(found).all() or np.allclose(found * diagonal, 1, atol=1e-3)
        assert condition > 1e4 or np.isfinite(found).all()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
@pytest.mark.slow
def test_a_gradient_outside_jit_on_one_core():
    program = (
        "import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))}); import jax, jaxgp\n"
        "nearest = lambda t: jaxgp.minimize(lambda x: (x - t) ** 2, 0.0).x\n"
        "slopes = jax.grad(lambda t: jax.vmap(nearest)(t).sum())(jax.numpy.ones(2))\n"
        "assert abs(slopes - 1).max() < 1e-5"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
