"""Learn the dynamics of an MPC controller by imitating an expert through the solve.

The model is two matrices, with `next = drift @ state + push @ input`. The plan closes over them,
and their gradient costs one more pass over the horizon.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgp

jax.config.update("jax_enable_x64", True)

STATES, INPUTS, HORIZON, EXAMPLES = 4, 2, 40, 16


def plan(model, state):
    """The inputs of the first five steps."""
    drift, push = model
    return jaxgp.optimal_control(
        lambda x, u, stage: drift @ x + push @ u,
        lambda x, u, stage: x @ x + 0.1 * u @ u,
        state,
        jnp.zeros((HORIZON, INPUTS)),
        control_bounds=jaxgp.Box(-1.0, 1.0),
    ).controls[:5]


@jax.jit
def imitation(model, states, wanted):
    """The error in the plans with the plans themselves, and its gradient in the model."""

    def loss(model):
        plans = jax.vmap(plan, (None, 0))(model, states)
        return jnp.mean((plans - wanted) ** 2), plans

    return jax.value_and_grad(loss, has_aux=True)(model)


def main(steps):
    rng = np.random.default_rng(0)
    # Two masses joined by a spring: their positions, and then their speeds.
    spring = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.1, 0], [1, -2, 0, -0.1]])
    truth = jax.scipy.linalg.expm(0.2 * spring), 0.2 * jnp.eye(STATES, INPUTS, -INPUTS)
    states = rng.normal(size=(EXAMPLES, STATES))
    (_, expert), _ = imitation(truth, states, jnp.zeros((EXAMPLES, 5, INPUTS)))

    model = tuple(0.9 * part + 0.03 * rng.normal(size=part.shape) for part in truth)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps))
    memory = optimizer.init(model)
    for step in range(steps + 1):
        (loss, _), gradient = imitation(model, states, expert)
        if step in (0, steps):
            print(f"step {step:3}: imitation loss {loss:.6f}")
        updates, memory = optimizer.update(gradient, memory)
        model = optax.apply_updates(model, updates)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="take only a few steps")
    main(steps=10 if parser.parse_args().short else 200)
