"""Steer a car back to its lane by model-predictive control, then tune the controller by gradient.

The state is the offset from the lane's center (m), the heading (rad) and the steering angle (rad).
The control is the steering rate. The rate, the angle and the heading are all limited.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgp

SPEED, WHEELBASE, INTERVAL, HORIZON = 10.0, 2.7, 0.1, 15
MAX_RATE, MAX_STATE = 0.3, np.array([np.inf, 0.25, 0.1])


def bicycle(state, rate, stage):
    _, heading, angle = state
    return jnp.array([SPEED * jnp.sin(heading), SPEED / WHEELBASE * jnp.tan(angle), rate])


move = jaxgp.runge_kutta(bicycle, INTERVAL)


def plan(weights, state, **options):
    """The steering rates that minimize the weighted squares of the states and the rates."""
    return jaxgp.optimal_control(
        move,
        lambda state, rate, stage: weights @ state**2 + rate**2,
        state,
        jnp.zeros(HORIZON),
        final_cost=lambda state: weights @ state**2,
        state_bounds=jaxgp.Box(-MAX_STATE, MAX_STATE),
        control_bounds=jaxgp.Box(-MAX_RATE, MAX_RATE),
        **options,
    )


def driving_cost(weights, first, duration=30):
    """What the passenger minds: time off center, and above all the sideways pull of a turn."""

    def tick(carry, _):
        state, last = carry
        # One step a tick is enough to control, and has a derivative.
        new = plan(weights, state, warm_start=last, budget=1)
        state = move(state, new.controls[0], 0)
        sideways_acceleration = SPEED**2 / WHEELBASE * state[2]
        return (state, new.shifted()), state[0] ** 2 + 0.5 * sideways_acceleration**2

    return jax.lax.scan(tick, (first.states[0], first), length=duration)[1].mean()


def main(updates):
    weights = jnp.array([10.0, 1.0, 1.0])
    states = np.random.default_rng(0).uniform(-1, 1, (1024, 3)) * [3.0, 0.12, 0.05]
    solve = jaxgp.batch(plan, (None, 0))
    print("Compiling the batch, which takes some seconds", flush=True)
    jax.block_until_ready(solve(weights, states))
    start = time.perf_counter()
    plans = jax.block_until_ready(solve(weights, states))
    seconds = time.perf_counter() - start
    print(f"Planned for {len(states):,} initial states in one call")
    print(f"  solved:             {plans.success.mean():.1%}")
    print(f"  worst residual:     {plans.residual.max():.1e}")
    print(f"  solves per second:  {len(states) / seconds:,.0f}")

    def loss(log_weights):
        return jax.vmap(driving_cost, (None, 0))(jnp.exp(log_weights), plans[:32]).mean()

    print("Tuning the cost weights by gradient descent through 32 closed-loop runs", flush=True)
    optimizer, log_weights = optax.adam(0.3), jnp.log(weights)
    evaluate, memory = jax.jit(jax.value_and_grad(loss)), optimizer.init(log_weights)
    for update in range(updates + 1):
        value, gradient = evaluate(log_weights)
        if update % 5 == 0:
            print(f"  step {update:2}: loss {value:.3f}, weights {np.exp(log_weights).round(2)}")
        change, memory = optimizer.update(gradient, memory)
        log_weights = optax.apply_updates(log_weights, change)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="take only a few steps")
    jax.config.update("jax_enable_x64", True)
    main(updates=5 if parser.parse_args().short else 30)
