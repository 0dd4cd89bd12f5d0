"""Scaled projection, as a textbook method and as the default under nonlinear constraints."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgp
from jaxgp import Status

pytestmark = pytest.mark.slow

FREE = np.full(2, np.inf)
rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
monomials = lambda x: jnp.array([1, x[0], x[1], x[0] ** 2, x[0] * x[1], x[1] ** 2])
CIRCLE = np.array([-1.0, 0, 0, 1, 0, 1])


@functools.cache
def compiled(solver):
    def solve(cost, ineq, eq, x0, lb, ub, units):
        of = lambda weights: lambda x: weights @ monomials(x / units)
        constraint = jaxgp.Nonlinear(of(eq), of(ineq), jaxgp.Box(lb * units, ub * units))
        return jaxgp.minimize(of(cost), x0 * units, constraint, solver=solver)

    return jax.jit(solve)


def solve(cost, x0, ineq=(), eq=(), lb=-FREE, ub=FREE, units=(1, 1), solver=None, dtype=float):
    """Quadratics in two variables, each given by its weights on `monomials`."""
    pad = lambda rows: [*rows, *[np.zeros(6)] * (2 - len(rows))]
    arrays = (cost, pad(ineq), pad(eq), x0, lb, ub, units)
    return compiled(solver)(*(np.array(array, dtype) for array in arrays))


@pytest.mark.parametrize("solver", [None, jaxgp.ScaledProjection("bfgs")], ids=repr)
@pytest.mark.parametrize("x0", [(0, 0), (1e3, -1e3), (0.6, 0.81), (1e-9, 0)])
@pytest.mark.parametrize("copies", [[CIRCLE], [CIRCLE, -3 * CIRCLE]], ids=["once", "twice"])
def test_a_circle_from_any_start_even_where_its_gradient_vanishes(x0, copies, solver):
    solution = solve([0, 3, 4, 0, 0, 0], x0, eq=copies, solver=solver)
    assert solution.success
    assert_allclose(solution.x, [-0.6, -0.8], atol=1e-7)
    assert_allclose(solution.multipliers.eq[: len(copies)] @ np.array(copies)[:, 3], 2.5, atol=1e-6)


@pytest.mark.parametrize("x0", [(0, 0), (5, 3), (-1, 2)])
@pytest.mark.parametrize(
    "implied", [[-3, 2, 3, 1, 1, 0], [1, -2, -2, 1, 2, 1]], ids=["times x + 3", "squared"]
)
def test_an_equality_that_follows_from_another(implied, x0):
    solution = solve([0, -2, -4, 1, 0, 1], x0, eq=[[-1, 1, 1, 0, 0, 0], implied])
    assert solution.success and solution.steps <= 15
    assert_allclose(solution.x, [0, 1], atol=1e-7)


@pytest.mark.parametrize("cost", [1e-8, 1, 1e8])
@pytest.mark.parametrize("row", [1e-8, 1, 1e8])
@pytest.mark.parametrize("units", [(1, 1), (1e8, 1), (1e-8, 1), (1e-8, 1e8)])
def test_units_do_not_change_the_point(cost, row, units):
    for x0 in [(2, 2), (0, 0)]:
        solution = solve(cost * np.array([0, -6, -8, 1, 0, 1]), x0, [row * CIRCLE], units=units)
        assert solution.success
        assert_allclose(np.asarray(solution.x) / units, [0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize(
    "rows",
    [
        {"ineq": [[1, 0, 0, 1, 0, 1]]},
        {"ineq": [CIRCLE, [2, -1, 0, 0, 0, 0]]},
        {"ineq": [CIRCLE, [1.0001, -1, 0, 0, 0, 0]]},
        {"eq": [CIRCLE, [-4, 0, 0, 1, 0, 1]]},
        {"eq": [CIRCLE], "lb": [1, 1]},
        {"eq": [[1, 0, 0, 0, 0, 0]]},
    ],
)
def test_infeasible_means_a_local_minimum_of_the_violation(rows):
    solution = solve([0, 1, 1, 1, 0, 0], (0.3, 2), **rows)
    assert solution.status == Status.INFEASIBLE
    assert np.isnan(solution.x).all() and "local minimum" in solution.message
    for kind in ("ineq", "eq"):
        named = np.flatnonzero(getattr(solution.certificate, kind))
        assert named.tolist() == list(range(len(rows.get(kind, []))))


def test_unbounded_and_nonfinite():
    assert solve([0, 0, -1, 0, 0, 0], (1, 0), [[0, 0, -1, 1, 0, 0]]).status == Status.UNBOUNDED
    assert solve([0, 1, 0, 0, 0, 0], (1, 0), [np.nan * CIRCLE]).status == Status.NONFINITE


def test_the_maratos_example_takes_full_steps():
    solution = solve([-2, -1, 0, 2, 0, 2], (np.cos(0.3), np.sin(0.3)), eq=[CIRCLE])
    # Six of Newton's steps reach 1e-8, and a last one shows that the second variable is zero.
    assert solution.success and solution.steps <= 7


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-6), (np.float32, 1e-3)])
@given(seed=st.integers(0, 2**31))
def test_random_nonconvex_problems_end_at_a_kkt_point(dtype, accuracy, seed):
    rng = np.random.default_rng(seed)
    cost, row, inside = rng.normal(size=6), rng.normal(size=6), rng.uniform(-0.5, 0.5, 2)
    row[0] -= row @ monomials(inside) + 0.1
    solution = solve(cost, inside, [CIRCLE, row], dtype=dtype)
    assert solution.success and solution.x.dtype == dtype
    x, weights, rows = (
        np.array(solution.x, float),
        np.array(solution.multipliers.ineq, float),
        np.array([CIRCLE, row]),
    )
    assert_allclose((cost + weights @ rows) @ jax.jacfwd(monomials)(x), 0, atol=accuracy)
    assert_allclose(np.minimum(weights, -rows @ monomials(x)), 0, atol=accuracy)


def test_a_step_with_the_users_metric_solves_the_stated_qp():
    H, x0 = np.array([[900.0, 100], [100, 300]]), np.array([0.0, 0.4])
    solver = jaxgp.ScaledProjection(lambda x: H * (1 + x[0] ** 2), step=0.5)
    solution = jaxgp.minimize(rosenbrock, x0, jaxgp.Box(0, 1), solver=solver, max_steps=1)
    root = np.linalg.cholesky(H / 0.5).T
    target = -np.linalg.solve(root.T, jax.grad(rosenbrock)(x0))
    assert_allclose(
        solution.x, x0 + scipy.optimize.lsq_linear(root, target, (-x0, 1 - x0), "bvls").x
    )


def test_projection_onto_a_ball_has_the_closed_forms_derivatives():
    def summary(project):
        along = lambda t: project(jnp.array([3.0, 4.0]) + t, 1 + t) @ jnp.array([1.0, -2.0])
        return jax.jit(lambda t: jax.jvp(jax.value_and_grad(along), (t,), (1.0,)))(0.0)

    curved = summary(lambda y, r: jaxgp.Nonlinear(ineq=lambda x: x @ x - r**2).project(y))
    assert_allclose(curved, summary(lambda y, r: r * y / jnp.linalg.norm(y)), atol=1e-7)


def test_a_start_on_the_kink_of_a_norm():
    solution = jaxgp.minimize(
        jnp.sum, jnp.zeros(4), jaxgp.Nonlinear(ineq=lambda x: (x @ x) ** 0.5 - 1)
    )
    assert solution.success
    assert_allclose(solution.x, -0.5, atol=1e-7)


def test_a_batch_of_pytrees_inside_a_simplex_with_one_empty_set():
    def solve_one(limit):
        within = jaxgp.Product({"w": jaxgp.Simplex(), "t": None})
        rows = jaxgp.Nonlinear(
            lambda x: x["t"] - x["w"][0], lambda x: x["w"] @ x["w"] - limit, within
        )
        # The objective is not finite at the start, which lies outside the simplex.
        objective = lambda x: -x["t"] / x["w"].sum()
        return jaxgp.minimize(objective, {"w": jnp.zeros(2), "t": 0.0}, rows)

    solutions = jax.jit(jax.vmap(solve_one))(jnp.array([0.68, 0.4, 2.0]))
    assert solutions.status.tolist() == [Status.SUCCESS, Status.INFEASIBLE, Status.SUCCESS]
    assert_allclose(solutions.x["t"], [0.8, np.nan, 1], atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxgp.ScaledProjection("newton"), "metric must be"),
        (lambda: jaxgp.ScaledProjection(step=-1), "step must be"),
        (lambda: jaxgp.Nonlinear(eq=[jnp.sum]), "eq must be a function"),
        (lambda: jaxgp.Nonlinear(ineq=lambda x: x < 1).project([1.0]), "booleans"),
        (lambda: jaxgp.Nonlinear(jnp.sin, within=jaxgp.L2Ball()).project([1.0]), "within must"),
        (lambda: jaxgp.minimize(jnp.sum, [1.0], solver=jaxgp.Manifold(np.eye(2))), "metric has"),
        (lambda: jaxgp.minimize(jnp.sum, [1.0], jaxgp.L2Ball(), solver=jaxgp.Rosen()), "Projected"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@jax.jit
def linear_program(c, A, b):
    constraint = jaxgp.Nonlinear(lambda x: A @ x - b, within=jaxgp.Box(0, 1))
    return jaxgp.minimize(lambda x: c @ x, np.ones(len(c)), constraint)


def degenerate_program(seed):
    rng, shape = np.random.default_rng(seed), (15, 20)
    A = rng.normal(size=shape) * 10 ** rng.uniform(-4, 2, shape) * (rng.random(shape) < 0.3)
    b = A @ (rng.random(20) * (rng.random(20) < 0.4))
    return rng.normal(size=20) * 10 ** rng.uniform(-2, 2, 20), A, b


def dual_bound(c, A, b, multipliers):
    """A value below which no feasible point lies. Any multipliers give one.

    These reach 1e12 and are promised to eight digits, so the reduced costs that vanish to as many
    are also tried at exactly zero.
    """
    y = np.asarray(multipliers, np.longdouble)
    reduced, terms = c + y @ A, np.float64(abs(c) + abs(y) @ abs(A))
    vanishes = abs(reduced) <= 1e-8 * terms
    refined = y - np.linalg.lstsq(A.T[vanishes], np.float64(reduced[vanishes]))[0]
    return max(float(np.minimum(c + each @ A, 0).sum() - b @ each) for each in (y, refined))


@pytest.mark.timeout(900)
def test_degenerate_and_badly_scaled_linear_programs_are_solved_in_few_steps():
    # Rounding decides a few of these, differently on each CPU, so the test is on their share.
    programs = list(map(degenerate_program, range(500)))
    solutions = [jax.device_get(linear_program(*program)) for program in programs]
    assert {int(solution.status) for solution in solutions} <= {Status.SUCCESS, Status.STALLED}
    assert np.mean([solution.success and solution.steps <= 50 for solution in solutions]) > 0.97
    for (c, A, b), solution in zip(programs, solutions, strict=True):
        if solution.success:
            lower_bound = dual_bound(c, A, b, solution.multipliers.eq)
            assert_allclose(A @ solution.x, b, atol=1e-8)
            assert_allclose(c @ solution.x, lower_bound, rtol=1e-5, atol=1e-6)


@pytest.mark.timeout(900)
def test_huge_multipliers_do_not_stall_a_run_whose_rows_have_kinks_at_the_minimum():
    # Schittkowski's problem 365, with the rows of sif2jax. Its least value is zero.
    def ineq(x):
        a, b, c, u, v = *x[:3], x[3::2], x[4::2]
        below, above = c * u - b * v, a * (c - v) + b * v - c * u
        apart = (u[0] - u[1]) ** 2 + (v[0] - v[1]) ** 2
        first, second = jnp.sqrt(b * b) + c**2, jnp.sqrt(c * c) + (b - a) ** 2
        return jnp.hstack([4 - apart, first - below, second - above])

    box = jaxgp.Box(np.array([0, -np.inf, 0, -np.inf, 1, -np.inf, 1]), np.inf)
    constraint = jaxgp.Nonlinear(ineq=ineq, within=box)
    solve = jax.jit(lambda x0: jaxgp.minimize(lambda x: x[0] * x[2], x0, constraint))
    noise = np.random.default_rng(0).normal(size=(1000, 7))
    solutions = [solve(x0) for x0 in np.array([3, 0, 2, -1.5, 1.5, 5, 1]) * (1 + 1e-6 * noise)]
    # Rounding decides each run, so the test is on their share.
    assert sum(bool(solution.success) for solution in solutions) >= 991
    assert_allclose([solution.value for solution in solutions], 0, atol=1e-8)
