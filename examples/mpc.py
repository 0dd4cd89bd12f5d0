"""Steer a car back to its lane by model-predictive control, then tune the controller by gradient.

The state is the offset from the lane's center (m), the heading (rad) and the steering angle (rad).
The input is the steering rate. The rate, the angle and the heading are all limited.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgp

SPEED, WHEELBASE, INTERVAL, HORIZON = 10.0, 2.7, 0.1, 15
MAX_RATE, MAX_ANGLE, MAX_HEADING = 0.3, 0.1, 0.25

# The kinematic bicycle model, linearized, with the input held over each interval.
_rates = np.diag([SPEED, SPEED / WHEELBASE, 1.0], k=1) * INTERVAL
_flow = np.eye(4) + _rates + _rates @ _rates / 2 + _rates @ _rates @ _rates / 6
DYNAMICS, ACTUATION = _flow[:3, :3], _flow[:3, 3]

# The state after k + 1 intervals is FREE[k] @ state + FORCED[k] @ plan.
_powers = np.array([np.linalg.matrix_power(DYNAMICS, k) for k in range(HORIZON + 1)])
FREE, FORCED = _powers[1:], np.zeros((HORIZON, 3, HORIZON))
for _k in range(HORIZON):
    FORCED[_k, :, : _k + 1] = (_powers[_k::-1] @ ACTUATION).T


def plan(weights, state, **options):
    """The steering rates that minimize the weighted squares of the states and the rates."""
    P = jnp.einsum("kia,i,kib->ab", FORCED, weights, FORCED) + jnp.eye(HORIZON)
    drift = FREE @ state
    q = jnp.einsum("kia,i,ki->a", FORCED, weights, drift)
    rows, limits = FORCED[:, 1:].reshape(-1, HORIZON), np.array([MAX_HEADING, MAX_ANGLE])
    G = np.vstack([rows, -rows])
    h = jnp.concatenate([limits - drift[:, 1:], limits + drift[:, 1:]]).ravel()
    return jaxgp.solve_qp(P, q, G, h, lb=-MAX_RATE, ub=MAX_RATE, **options)


def driving_cost(weights, state, duration=30):
    """What the passenger minds: time off center, and above all the sideways pull of a turn."""

    def advance(state, _):
        state = DYNAMICS @ state + ACTUATION * plan(weights, state).x[0]
        sideways_acceleration = SPEED**2 / WHEELBASE * state[2]
        return state, state[0] ** 2 + 0.5 * sideways_acceleration**2

    return jax.lax.scan(advance, state, length=duration)[1].mean()


def starting_states(count):
    return np.random.default_rng(0).uniform(-1, 1, (count, 3)) * [3.0, 0.12, 0.05]


def main(updates):
    weights, states = jnp.array([10.0, 1.0, 1.0]), starting_states(1024)
    solve = jax.jit(jax.vmap(plan, (None, 0)))
    print("Compiling the batch, which takes some seconds", flush=True)
    jax.block_until_ready(solve(weights, states))
    start = time.perf_counter()
    solutions = jax.block_until_ready(solve(weights, states))
    seconds = time.perf_counter() - start
    print(f"Planned for {len(states):,} initial states in one compiled call")
    print(f"  solved:             {solutions.success.mean():.1%}")
    print(f"  worst residual:     {solutions.residual.max():.1e}")
    print(f"  solves per second:  {len(states) / seconds:,.0f}")

    def loss(log_weights):
        return jax.vmap(driving_cost, (None, 0))(jnp.exp(log_weights), states[:64]).mean()

    print("Tuning the cost weights by gradient descent through 64 closed-loop runs", flush=True)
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
