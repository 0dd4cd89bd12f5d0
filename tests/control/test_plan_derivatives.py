"""Derivatives of plans, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxgp
from jaxgp import Box, Status

HORIZON = 8
DATA = {
    "x0": np.array([0.2, 2.0]),
    "goals": np.linspace(0.5, -0.5, HORIZON),
    "gravity": 5.0,
    "drag": 0.1,
    "most_push": np.linspace(1.0, 3.0, HORIZON)[:, None],
    "most_angle": 0.55,
    "weight": 4.0,
    "last_speed": -1.0,
}


def plan_for(data, **options):
    """Every kind of datum, with a bound that holds, an elastic one that gives, and an equality."""

    def rates(x, u, goal, gravity):
        return jnp.array([x[1], u[0] - gravity * jnp.sin(x[0]) - data["drag"] * x[1]])

    return jaxgp.optimal_control(
        jaxgp.runge_kutta(rates, 0.1),
        lambda x, u, goal, _: (x[0] - goal) ** 2 + 0.1 * u @ u,
        data["x0"],
        jnp.zeros((HORIZON, 1)),
        stages=data["goals"],
        args=(data["gravity"],),
        control_bounds=Box(-data["most_push"], data["most_push"]),
        state_bounds=Box(ub=[data["most_angle"], None]),
        ineq=lambda x, u, goal, _: u[0] * x[1] - 2.0,
        final_eq=lambda x, _: x[1] - data["last_speed"],
        elastic=data["weight"],
        **options,
    )


def test_all_derivatives_and_the_gains_match_finite_differences_beside_a_problem_that_fails():
    flat, unravel = ravel_pytree(DATA)

    def outputs(flat):
        plan = plan_for(unravel(flat))
        found = ravel_pytree((plan.controls, plan.states, plan.value, plan.multipliers))[0]
        return found, (found, plan)

    flat, moves = np.asarray(flat), 1e-5 * np.eye(len(flat))
    batch = np.vstack([flat, np.nan * flat, flat + moves, flat - moves])
    jacobians, (found, plans) = jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True)))(batch)
    plan, (ahead, behind) = plans[0], np.split(found[2:], 2)
    assert plans.success.sum() == len(batch) - 1 and plans.status[1] == Status.NONFINITE
    assert plan.states[:, 0].max() > 0.56 and (np.abs(plan.controls) == DATA["most_push"]).any()
    np.testing.assert_allclose(jacobians[0], (ahead - behind).T / 2e-5, atol=1e-3, rtol=1e-4)
    assert not jacobians[1].any()
    np.testing.assert_allclose(plan.gains[0, 0], unravel(jacobians[0, 0])["x0"], atol=1e-4)


@pytest.mark.slow
def test_a_step_within_a_budget_has_nearly_the_derivative_of_the_converged_plan():
    last = plan_for(DATA)

    def slope(**options):
        def second_push(x0):
            plan = plan_for(DATA | {"x0": x0}, warm_start=last, **options)
            return plan.controls[-2, 0], plan.status

        return jax.jit(jax.jacfwd(second_push, has_aux=True))(DATA["x0"] + 0.01)

    (rough, status), (exact, _) = slope(budget=1), slope()
    assert status == Status.MAX_STEPS and np.abs(exact).min() > 0.1
    np.testing.assert_allclose(rough, exact, rtol=1e-2)


@jax.custom_vjp
def squash(x):
    return jnp.tanh(x)


squash.defvjp(lambda x: (jnp.tanh(x), x), lambda x, weight: (weight / jnp.cosh(x) ** 2,))


@pytest.mark.slow
@pytest.mark.parametrize("activation", [jnp.tanh, squash])
def test_the_weights_of_a_network_in_the_dynamics_have_their_gradient(activation):
    rng = np.random.default_rng(0)
    first, last, move = (rng.normal(size=shape) / 12 for shape in [(160, 3), (2, 160), (160, 3)])

    def loss(first):
        step = lambda x, u, k: x + last @ activation(first @ jnp.append(x, u))
        cost = lambda x, u, k: x @ x + 0.1 * u**2
        plan = jaxgp.optimal_control(
            step, cost, jnp.ones(2), jnp.zeros(10), control_bounds=Box(-2, 2)
        )
        return jnp.sum(plan.states**2)

    both = jax.jit(jax.value_and_grad(loss))
    difference = (both(first + 1e-6 * move)[0] - both(first - 1e-6 * move)[0]) / 2e-6
    np.testing.assert_allclose(np.vdot(both(first)[1], move), difference, rtol=1e-4)
