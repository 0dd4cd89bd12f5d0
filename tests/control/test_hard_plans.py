"""Plans that invite a false claim. Values with many digits are IPOPT's, from the same guess."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgp
from benchmarks.reliability import linear_plans
from benchmarks.reliability.control_problems import PROBLEMS
from benchmarks.reliability.textbook_control import planner
from jaxgp import Box, Status

pytestmark = pytest.mark.slow
UNIT = Box(-1.0, 1.0)


def plan_for(dynamics, cost, x0, controls, **options):
    functions = lambda x, u, k: dynamics(x, u), lambda x, u, k: cost(x, u)
    return jax.jit(lambda x0: jaxgp.optimal_control(*functions, x0, controls, **options))(x0)


def test_later_growth_hides_no_early_gap():
    step = lambda x, u: 1.48 * x + u
    plan = plan_for(step, lambda x, u: x**2 + u**2, 5.0, jnp.zeros(40), control_bounds=UNIT)
    states = 1 / 0.48 + (5 - 1 / 0.48) * 1.48 ** np.arange(41)
    assert plan.success
    assert_allclose(plan.states[:-1], states[:-1], rtol=1e-7)
    assert_allclose(plan.value, states[:-1] @ states[:-1], rtol=1e-7)


def test_an_offset_hides_no_missed_limit():
    def status(miss):
        rest = lambda x, u, k: u**2
        bounds = {
            "control_bounds": UNIT,
            "state_bounds": Box(jnp.zeros(4).at[3].set(1.7e9 + 4 + miss)),
        }
        return jaxgp.optimal_control(
            lambda x, u, k: x + u, rest, 1.7e9, jnp.zeros(4), **bounds
        ).status

    misses = np.linspace(0.05, 1, 20)
    found = jax.jit(jax.vmap(status))(np.r_[misses, -misses])
    assert found.tolist() == [Status.INFEASIBLE] * 20 + [Status.SUCCESS] * 20


def test_states_at_a_far_limit_follow_from_the_controls_in_float32():
    start, guess = np.float32(0), np.zeros(3, np.float32)
    plan = plan_for(jnp.add, lambda x, u: -x, start, guess, state_bounds=Box(ub=1e9))
    assert plan.success
    assert_allclose(plan.states[1:3], 1e9, rtol=1e-5)
    assert_allclose(np.diff(plan.states), plan.controls, atol=1e4)


def test_a_plan_with_no_minimum_is_unbounded():
    step, cost = lambda x, u: x + u.sum(), lambda x, u: u.sum() - x
    limits = Box(0.0, np.array([np.inf, 1]))
    plan = plan_for(step, cost, 0.0, jnp.zeros((5, 2)), control_bounds=limits)
    assert plan.status == Status.UNBOUNDED


@pytest.mark.parametrize(
    ("dynamics", "cost", "x0", "guess", "options", "value"),
    [
        (jnp.add, lambda x, u: 0.1 * u**2 - x**2, 0.0, [0.0] * 3, {"control_bounds": UNIT}, -4.8),
        (
            lambda x, u: x + 0.1 * (u - jnp.sqrt(x)),
            lambda x, u: (x - 1) ** 2 + 0.1 * u**2,
            0.0,
            [1.0] * 5,
            {},
            3.705177,
        ),
        (
            jnp.subtract,
            lambda x, u: -jnp.sqrt(u),
            3.0,
            [0.0] * 3,
            {"control_bounds": Box(0.0), "final_eq": lambda x: x},
            -3,
        ),
        (
            lambda x, u: x + 0.1 * jnp.clip(u, -1, 1),
            lambda x, u: x**2 + 0.1 * u**2,
            1.0,
            [0.0] * 20,
            {"control_bounds": UNIT},
            4.742921,
        ),
    ],
    ids=["a flat start", "no slope at x0", "a singular bound", "a kink on a bound"],
)
def test_awkward_points(dynamics, cost, x0, guess, options, value):
    plan = plan_for(dynamics, cost, x0, jnp.array(guess), **options)
    assert plan.success
    assert_allclose(plan.value, value, atol=1e-6)


def test_a_cart_pole_swings_up():
    def rates(x, u, k):
        sin, cos, spin = jnp.sin(x[1]), jnp.cos(x[1]), x[3] ** 2
        push, mass = u + 0.3 * 0.5 * spin * sin, 1 + 0.3 * sin**2
        turn = -(push * cos + 1.3 * 9.81 * sin) / (0.5 * mass)
        return jnp.array([x[2], x[3], (push + 0.3 * 9.81 * sin * cos) / mass, turn])

    step, goal = jaxgp.runge_kutta(rates, 3 / 50), np.array([1, np.pi, 0, 0])
    options = {"states": np.linspace(0 * goal, goal, 51)[1:], "final_eq": lambda x: x - goal}
    effort, limits = lambda x, u, k: 3 / 50 * u**2, Box(-10.0, 10.0)
    plan = jaxgp.optimal_control(
        step, effort, 0 * goal, jnp.zeros(50), control_bounds=limits, **options
    )
    assert plan.success
    assert_allclose(plan.value, 62.5796, atol=1e-4)


def test_a_free_duration():
    problem = PROBLEMS["slider_in_least_time"]
    plans = jax.vmap(planner(problem))(
        *map(np.array, zip(*map(problem.start, range(4)), strict=True))
    )
    assert plans.success.all()
    assert_allclose(plans.value, 5.46498, atol=1e-5)


def test_dependent_final_rows_give_the_plan_of_independent_ones():
    def rates(x, u, k):
        (q0, *_), q, w = x, x[1:4], x[4:]
        return jnp.hstack([-q @ w / 2, (q0 * w + jnp.cross(q, w)) / 2, u])

    goal = np.array([0.5] * 4 + [0] * 3)
    step, effort = jaxgp.runge_kutta(rates, 0.1), lambda x, u, k: u @ u
    four, three = (
        jaxgp.optimal_control(step, effort, np.eye(7)[0], jnp.zeros((50, 3)), final_eq=rows)
        for rows in (lambda x: x - goal, lambda x: (x - goal)[1:])
    )
    assert four.success and three.success
    assert_allclose(four.controls, three.controls, atol=1e-5)


def test_a_failed_run_returns_its_best_point():
    step, cost = lambda x, u: x + u, lambda x, u: jnp.cos(3 * u) + x**4
    plan = plan_for(step, cost, 2.0, jnp.zeros(8), max_steps=2, history=True)
    assert plan.status == Status.MAX_STEPS
    assert plan.value == plan.history.value.min() < plan.history.value[0]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_linear_plans_get_the_verdict_of_clarabel(dtype):
    found = collections.Counter(linear_plans.outcomes(dtype, 15))
    assert not any(outcome == "false" for _, outcome in found)
    assert sum(found[family, "right"] for family in linear_plans.FAMILIES) >= 0.9 * found.total()


def test_unstable_plans_that_cannot_keep_their_bounds_are_soon_infeasible():
    def plan(A, B, x0):
        step, cost = lambda x, u, k: A @ x + B @ u, lambda x, u, k: x @ x + u @ u
        bounds = {"control_bounds": Box(-0.05, 0.05), "state_bounds": Box(-10.0, 10.0)}
        return jaxgp.optimal_control(step, cost, x0, jnp.zeros((200, 2)), **bounds)

    rng = np.random.default_rng(0)
    A, B, x0 = (rng.normal(size=(20, *shape)) for shape in [(4, 4), (4, 2), (4,)])
    A = 1.3 * np.linalg.qr(A)[0]
    plans = jax.jit(jax.vmap(plan))(A, B, 3 * x0 / np.linalg.norm(x0, axis=1, keepdims=True))
    assert (plans.status == Status.INFEASIBLE).all() and plans.steps.max() <= 60


def test_a_plan_past_any_memory_is_refused():
    with pytest.raises(ValueError, match="too large"):
        plan_for(jnp.add, lambda x, u: x @ x, jnp.zeros(20_000), jnp.zeros(10))
