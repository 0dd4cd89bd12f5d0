"""Train a network whose last layer projects onto a polyhedron, beside one trained with a penalty.

The task is to predict an allocation of a unit budget that must also respect some linear limits.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgp

FEATURES, HIDDEN, OUTPUTS, BATCH = 6, 64, 8, 128
rng = np.random.default_rng(0)
G = rng.uniform(0, 1, (5, OUTPUTS)).astype(np.float32)
allowed = jaxgp.Polyhedron(G, 1.05 * G.mean(1), np.ones(OUTPUTS, np.float32), 1.0, lb=0.0)
project = jax.vmap(allowed.project)


def network(params, inputs):
    return jnp.tanh(inputs @ params["hidden"] + params["shift"]) @ params["out"] + params["bias"]


def new_params(seed, gain):
    first, second = jax.random.split(jax.random.key(seed))
    return {
        "hidden": jax.random.normal(first, (FEATURES, HIDDEN)) / FEATURES**0.5,
        "shift": jnp.zeros(HIDDEN),
        "out": gain * jax.random.normal(second, (HIDDEN, OUTPUTS)) / HIDDEN**0.5,
        "bias": jnp.full(OUTPUTS, 1 / OUTPUTS),
    }


def violations(x):
    budget = jnp.abs(x.sum(1, keepdims=True) - 1)
    return jnp.maximum(jnp.hstack([x @ G.T - allowed.h, -x, budget]), 0)


def train(predict, penalty, inputs, targets, steps):
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, steps))

    def loss(params, rows):
        x = predict(params, inputs[rows])
        return jnp.sum((x - targets[rows]) ** 2) + penalty * jnp.sum(violations(x) ** 2)

    def step(carry, rows):
        params, memory = carry
        updates, memory = optimizer.update(jax.grad(loss)(params, rows), memory)
        return (optax.apply_updates(params, updates), memory), None

    params, batches = new_params(1, gain=0.01), rng.integers(len(inputs), size=(steps, BATCH))
    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0]


def main(steps):
    inputs = jax.random.normal(jax.random.key(2), (2, 2048, FEATURES))
    teacher, projected = new_params(0, gain=0.3), jax.jit(lambda *a: project(network(*a)))
    targets = [projected(teacher, part) for part in inputs]
    print(f"{'':16} {'test error':>10} {'worst violation':>16}")
    for name, predict, penalty in (("projection layer", projected, 0), ("penalty", network, 10)):
        x = predict(train(predict, penalty, inputs[0], targets[0], steps), inputs[1])
        error = jnp.sqrt(jnp.mean((x - targets[1]) ** 2))
        print(f"{name:16} {error:10.4f} {violations(x).max():16.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="take only a few steps")
    main(steps=50 if parser.parse_args().short else 1500)
