"""Learn costs for a shortest-path LP by the quality of the routes, beside a least-squares fit.

The true edge costs are nonlinear in the features and the model is linear, so the best fit is not
the best guide. Regret is how much more the chosen routes cost than the best ones.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgp

SIDE, FEATURES, BATCH = 4, 5, 32
NODES = np.arange(SIDE**2).reshape(SIDE, SIDE)
EDGES = [(a, a + 1) for a in NODES[:, :-1].flat] + [(a, a + SIDE) for a in NODES[:-1].flat]
# One unit flows from the first corner to the last, whose balance follows from the others.
BALANCE = np.array([[int(n == a) - int(n == b) for a, b in EDGES] for n in NODES.flat[:-1]])
SUPPLY = np.eye(len(BALANCE), dtype=int)[0]


@jax.jit
@jax.vmap
def route(costs):
    return jaxgp.solve_lp(costs, A=BALANCE, b=SUPPLY, lb=0, derivative=jaxgp.Smoothed(0.1)).x


def draw_data(count):
    rng = np.random.default_rng(0)
    mixing = rng.integers(2, size=(FEATURES, len(EDGES)))
    features = rng.normal(size=(2, count, FEATURES))
    costs = (features @ mixing / FEATURES**0.5 / 3 + 1) ** 6 + 0.1
    costs *= rng.uniform(0.8, 1.2, costs.shape)
    features = np.dstack([features, np.ones((2, count))])
    return jnp.asarray(features, jnp.float32), jnp.asarray(costs, jnp.float32)


def train_on_routes(weights, features, costs, steps):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    loss = lambda weights, rows: jnp.vdot(costs[rows], route(features[rows] @ weights))

    def step(carry, rows):
        weights, memory = carry
        updates, memory = optimizer.update(jax.grad(loss)(weights, rows), memory)
        return (optax.apply_updates(weights, updates), memory), None

    batches = np.random.default_rng(1).integers(len(costs), size=(steps, BATCH))
    return jax.lax.scan(step, (weights, optimizer.init(weights)), batches)[0][0]


def main(steps):
    (features, test_features), (costs, test_costs) = draw_data(1000)
    fitted = jnp.linalg.lstsq(features, costs)[0]
    trained = train_on_routes(fitted, features, costs, steps)
    best = jnp.vdot(test_costs, route(test_costs))
    for name, weights in (("squared error", fitted), ("through the LP", trained)):
        regret = jnp.vdot(test_costs, route(test_features @ weights)) / best - 1
        print(f"{name:15} test regret {regret:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="take only a few steps")
    main(steps=30 if parser.parse_args().short else 400)
