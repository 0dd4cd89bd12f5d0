"""`budget=k`: at most `k` steps, the last iterate, and a derivative there."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgp
from benchmarks import workloads
from jaxgp import Status
from jaxgp.cvxpy import Layer

QP = {name: array[0] for name, array in workloads.dense_qp(0, 1, n=6, m=12, p=1).items()}
slow = pytest.mark.slow


def qp(shift, **options):
    return jaxgp.solve_qp(**QP | {"q": 5 * QP["q"] + shift}, **options)


def by_barrier(shift, **options):
    return qp(shift, solver=jaxgp.InteriorPoint(), **options)


def on_circle(shift, **options):
    """The start is feasible and the first step is not, so the best point would be the start."""
    circle = jaxgp.Nonlinear(eq=lambda x: x @ x - 1)
    loss = lambda x: (x[0] - shift) ** 2 + (x[1] - 2) ** 2
    return jaxgp.minimize(loss, jnp.array([1.0, 0.0]), circle, **options)


def fit(shift, **options):
    return jaxgp.least_squares(
        lambda x: jnp.exp(x) - jnp.array([2.0, 9.0]) - shift, jnp.zeros(2), **options
    )


@pytest.mark.parametrize(
    "solve", [qp, fit, pytest.param(by_barrier, marks=slow), pytest.param(on_circle, marks=slow)]
)
def test_a_budget_returns_the_last_iterate_with_a_derivative(solve):
    def point(shift):
        solution = solve(shift, budget=2, history=True)
        return solution.x, solution

    slope, solution = jax.jacfwd(point, has_aux=True)(0.0)
    assert solution.status == Status.MAX_STEPS and solution.steps == 2
    np.testing.assert_allclose(solution.x, solution.history.x[2], atol=1e-12)
    assert np.isfinite(slope).all() and slope.any()


@slow
@pytest.mark.parametrize("solve", [qp, fit, on_circle])
def test_calls_of_a_few_steps_go_on_from_each_other_to_success(solve):
    solution = solve(0.0, budget=3)
    for _ in range(20):
        solution = solve(0.0, budget=3, warm_start=solution)
    assert solution.success
    np.testing.assert_allclose(solution.x, solve(0.0).x, atol=1e-6)


@slow
def test_a_layer_takes_a_budget():
    x, target = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x <= 1])
    layer, point = Layer(problem, [target], [x], budget=1), jnp.array([0.0, 2.0, 3.0, 4.0])
    assert layer.solve(point).status == Status.MAX_STEPS
    assert jax.grad(lambda target: layer(target)[0][0])(point)[0] == pytest.approx(1)
