"""Plans judged by a Riccati recursion in NumPy, by SciPy, and by their optimality conditions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given
from hypothesis import strategies as st

import jaxgp
from benchmarks import workloads
from benchmarks.speed import closed_loops, control_cases
from jaxgp import Box, Status, optimal_control

slow = pytest.mark.slow
swing = jaxgp.runge_kutta(lambda x, u, k: jnp.array([x[1], u[0] - 9.81 * jnp.sin(x[0])]), 0.05)
effort = lambda x, u, k: u @ u


@jax.jit
def linear_plan(A, B, x0, u_limit, x_limit):
    return optimal_control(
        lambda x, u, stage: stage["A"] @ x + stage["B"] @ u,
        lambda x, u, stage: (x @ x + u @ u) / 2,
        x0,
        jnp.zeros((len(A), B.shape[2])),
        final_cost=lambda x: x @ x / 2,
        stages={"A": A, "B": B},
        control_bounds=Box(-u_limit, u_limit),
        state_bounds=Box(-x_limit, x_limit),
    )


def random_system(seed):
    rng = np.random.default_rng(seed)
    A = np.eye(3) + 0.3 * rng.normal(size=(6, 3, 3))
    return A, rng.normal(size=(6, 3, 2)), rng.normal(size=3)


@given(st.integers(0, 2**30))
def test_without_limits_the_gains_and_the_value_are_those_of_the_regulator(seed):
    A, B, x0 = random_system(seed)
    plan, P = linear_plan(A, B, x0, np.inf, np.inf), np.eye(3)
    for k in reversed(range(6)):
        gain = -np.linalg.solve(np.eye(2) + B[k].T @ P @ B[k], B[k].T @ P @ A[k])
        P = np.eye(3) + A[k].T @ P @ (A[k] + B[k] @ gain)
        np.testing.assert_allclose(plan.gains[k], gain, atol=1e-8)
        np.testing.assert_allclose(plan.controls[k], gain @ plan.states[k], atol=1e-8)
    assert plan.success and plan.steps == 1
    np.testing.assert_allclose(plan.value, x0 @ P @ x0 / 2, rtol=1e-9)
    np.testing.assert_allclose(plan.multipliers.eq[0], P @ x0, atol=1e-8)


@given(st.integers(0, 2**30))
@example(322)
@example(3318)
def test_with_limits_the_status_and_the_value_are_those_of_scipy(seed):
    A, B, x0 = random_system(seed)
    plan, free, forced = linear_plan(A, B, x0, 0.4, 1.5), [x0], [np.zeros((3, 12))]
    for k in range(6):
        free.append(A[k] @ free[-1])
        forced.append(A[k] @ forced[-1] + B[k] @ np.eye(2, 12, 2 * k))
    c, M = np.hstack(free[1:]), np.vstack(forced[1:])
    rows = np.vstack([M, -M]), np.r_[1.5 - c, 1.5 + c]
    point = scipy.optimize.linprog(np.zeros(12), *rows, bounds=(-0.4, 0.4))
    assert plan.status == (Status.SUCCESS if point.success else Status.INFEASIBLE)
    if point.success:
        best = scipy.optimize.minimize(
            lambda u: (u @ u + (c + M @ u) @ (c + M @ u) + x0 @ x0) / 2,
            point.x,
            jac=lambda u: u + (c + M @ u) @ M,
            bounds=[(-0.4, 0.4)] * 12,
            constraints=scipy.optimize.LinearConstraint(rows[0], ub=rows[1]),
            tol=1e-12,
        )
        np.testing.assert_allclose(plan.value, best.fun, rtol=1e-7)
        assert np.abs(plan.controls).max() <= 0.4 and np.abs(plan.states[1:]).max() <= 1.5
    else:
        assert np.isnan(plan.controls).all() and plan.certificate.bounds["states"].any()


def test_data_that_are_not_finite_and_bounds_that_cross_have_their_statuses():
    A, B, x0 = random_system(0)
    assert linear_plan(A, B, x0 * np.nan, 1.0, 9.0).status == Status.NONFINITE
    assert linear_plan(A, B * np.inf, x0, 1.0, 9.0).status == Status.NONFINITE
    assert linear_plan(A, B, x0, np.nan, 9.0).status == Status.NONFINITE
    assert linear_plan(A, B, x0, -1.0, 9.0).status == Status.INFEASIBLE


@functools.cache
def controller(name):
    data = getattr(workloads, name)(1, batch=8)
    return data, *closed_loops.planners(data)


@pytest.mark.parametrize("name", ["car_among_obstacles", pytest.param("quadrotor", marks=slow)])
def test_a_batch_of_nonlinear_plans_meets_the_optimality_conditions(name):
    data, plan, *_ = controller(name)
    plans = plan(data["starts"])
    assert plans.success.all() and plans.steps.max() <= 25
    errors = lambda *answer: control_cases.kkt_errors(data, data["starts"], *answer)
    states, controls, *multipliers = jax.vmap(control_cases.answer_of)(plans)
    assert errors(states, controls, *multipliers).max() < 1e-6
    assert errors(states, 0.999 * controls, *multipliers).min() > 1e-5


@slow
def test_a_shifted_plan_halves_the_steps_and_one_step_a_tick_controls_as_well():
    data, cold, warm, hurried = controller("car_among_obstacles")
    converged, plans, cold_steps = closed_loops.drive(data, cold, warm, np.float64, 0)
    assert plans.success.all() and plans.steps.mean() <= 0.5 * cold_steps.mean()
    cost, plans, _ = closed_loops.drive(data, cold, hurried, np.float64, 0)
    assert plans.steps.max() == 1 and (plans.status <= Status.MAX_STEPS).all()
    assert (cost <= 1.01 * converged).all()


@slow
def test_a_warm_loop_succeeds_in_float32():
    _, plans, _ = closed_loops.drive(*controller("car_among_obstacles")[:3], np.float32, 0)
    assert plans.controls.dtype == np.float32
    # The slowest solve depends on the rounding of the machine.
    assert plans.success.mean() >= 0.98 and plans.steps.mean() <= 2
    assert (plans.status != Status.MAX_STEPS).all()


@slow
def test_a_hanging_pendulum_leaves_its_saddle_and_a_failed_plan_is_a_harmless_warm_start():
    cost = lambda x, u, k: 1 + jnp.cos(x[0]) + 0.01 * (x[1] ** 2 + u @ u)
    solve = functools.partial(optimal_control, swing, cost, controls=jnp.zeros((60, 1)))
    failed = jax.eval_shape(solve, jnp.zeros(2))
    failed = jax.tree.map(lambda a: np.full(a.shape, np.nan if a.dtype == float else 0), failed)
    plan = solve(jnp.zeros(2), warm_start=failed)
    assert plan.success and np.cos(plan.states[-1, 0]) < -0.99


@slow
def test_a_final_equality_is_met_if_the_controls_are_strong_enough():
    def swing_up(limit):
        upright = lambda x: x - jnp.array([np.pi, 0])
        bounds, guess = Box(-limit, limit), jnp.zeros((40, 1))
        return optimal_control(
            swing, effort, jnp.zeros(2), guess, final_eq=upright, control_bounds=bounds
        )

    strong, weak = jax.vmap(swing_up)(jnp.array([9.0, 1.0]))[0], jax.vmap(swing_up)(jnp.ones(2))[0]
    assert strong.success and weak.status == Status.INFEASIBLE
    x = np.zeros(2)
    for u in strong.controls:
        x = swing(x, u, 0)
    np.testing.assert_allclose(x, [np.pi, 0], atol=1e-6)


@slow
def test_a_robot_goes_around_an_obstacle_that_lies_straight_ahead():
    def rates(x, u, k):
        return {"at": u[0] * jnp.array([jnp.cos(x["turn"]), jnp.sin(x["turn"])]), "turn": u[1]}

    plan = optimal_control(
        jaxgp.runge_kutta(rates, 0.2, substeps=2),
        lambda x, u, k: (x["at"][0] - 4) ** 2 + x["at"][1] ** 2 + 0.1 * u @ u,
        {"at": jnp.zeros(2), "turn": 0.0},
        jnp.tile(jnp.array([1.0, 0.0]), (20, 1)),
        state_ineq=lambda x, k: 1 - (x["at"][0] - 2) ** 2 - x["at"][1] ** 2,
        control_bounds=Box(-2, 2),
    )
    at = np.asarray(plan.states["at"])
    assert plan.success and np.hypot(at[:, 0] - 2, at[:, 1]).min() >= 1 - 1e-7
    np.testing.assert_allclose(at[-1], [4, 0], atol=0.1)


@slow
def test_units_change_neither_the_status_nor_the_plan():
    def solve(units):
        s, push, worth = units[:2], units[2], units[3]
        plan = optimal_control(
            lambda x, u, k: s * swing(x / s, u / push, k),
            lambda x, u, k: worth * (jnp.sum((x / s) ** 2) + 0.1 * (u[0] / push) ** 2),
            jnp.array([1.0, 0.0]) * s,
            jnp.zeros((30, 1)),
            control_bounds=Box(-3 * push, 3 * push),
            state_bounds=Box(jnp.array([-9.0, -2.0]) * s),
        )
        return plan.success, plan.controls / push

    units = np.vstack([np.ones(4), 10 ** np.random.default_rng(0).uniform(-7, 7, (30, 4))])
    success, controls = jax.vmap(solve)(units)
    assert success.all()
    np.testing.assert_allclose(controls, np.broadcast_to(controls[0], controls.shape), atol=1e-5)


@slow
def test_a_cost_that_falls_without_limit_is_unbounded():
    plan = optimal_control(lambda x, u, k: x + u, lambda x, u, k: -x, 0.0, jnp.zeros(5))
    assert plan.status == Status.UNBOUNDED


@slow
def test_a_long_unstable_horizon_has_the_program_of_a_short_one_and_memory_in_proportion():
    def compiled(horizon):
        step = lambda x, u, k: jnp.array([1.2 * x[0] + x[1], 1.1 * x[1] + jnp.tanh(u[0])])
        cost, guess = lambda x, u, k: x @ x + u @ u, jnp.zeros((horizon, 1))
        solve = jax.jit(lambda x0: optimal_control(step, cost, x0, guess)).trace(jnp.ones(2))
        return len(str(solve.jaxpr).splitlines()), solve.lower().compile()

    (lines, short), (more_lines, long) = compiled(600), compiled(6000)
    memory = lambda program: program.memory_analysis().temp_size_in_bytes
    assert more_lines <= 1.05 * lines and memory(long) <= 15 * memory(short)
    plans = [program(jnp.full(2, 0.2)) for program in (short, long)]
    assert plans[0].success and plans[1].success
    np.testing.assert_allclose(plans[0].value, plans[1].value, rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"dynamics": lambda x, u, k: x[:1]}, ValueError, "dynamics must return the next state"),
        ({"cost": lambda x, u, k: x}, ValueError, "cost must return a scalar"),
        ({"stages": np.zeros(4)}, ValueError, "stages must have a leading axis of 5"),
        ({"states": np.zeros((6, 2))}, ValueError, "states must have the shapes"),
        ({"controls": 0.0}, ValueError, "controls must have a leading axis"),
        ({"control_bounds": (0, 1)}, TypeError, "control_bounds must be a jaxgp.Box"),
        ({"state_bounds": Box(np.zeros(3))}, ValueError, "state_bounds' lb has shape"),
        ({"solver": jaxgp.Barrier()}, TypeError, "MultipleShooting"),
        ({"derivative": jaxgp.Unrolled()}, ValueError, "budget="),
        ({"budget": 1, "max_steps": 2}, ValueError, "only one"),
        ({"terminal_cost": effort}, TypeError, "final_cost="),
    ],
)
def test_a_wrong_argument_is_named(change, error, words):
    given = {"dynamics": swing, "cost": effort, "x0": np.zeros(2), "controls": np.zeros((5, 1))}
    with pytest.raises(error, match=words):
        optimal_control(**given | change)


def test_runge_kutta_has_order_four():
    miss = lambda n: abs(
        jaxgp.runge_kutta(lambda x, u, k: u * x, 1.0, n)(1.0, -1.0, 0) - np.exp(-1)
    )
    assert 14 < miss(8) / miss(16) < 18
