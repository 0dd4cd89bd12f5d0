"""Train a classifier whose rates of acceptance for two groups differ by at most a cap.

The gap is a mean over the data, so each minibatch only estimates it, and `Lagrangian` keeps it on
average. The data are made up: one feature reveals the group, and the groups differ in their labels.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxgp

CAP, BATCH, HIDDEN = 0.05, 256, 16


def people(rng, count):
    group = rng.integers(2, size=count)
    features = rng.normal(size=(count, 4)) + np.outer(group - 0.5, [1.5, 0, 0, 2])
    label = features[:, :3] @ [1.5, 1.0, -1.0] + rng.logistic(size=count) > 0
    return [np.float32(column) for column in (features, group, label)]


def loss_and_gap(params, features, group, label):
    logits = jnp.tanh(features @ params["first"] + params["bias"]) @ params["last"]
    rate = lambda members: jnp.mean(jax.nn.sigmoid(logits), where=members)
    loss = optax.sigmoid_binary_cross_entropy(logits, label).mean()
    return loss, rate(group == 1) - rate(group == 0)


def train(params, cap, batches):
    """The last parameters, and each step's loss, violation and multipliers."""

    def fun(params, *batch):
        loss, gap = loss_and_gap(params, *batch)
        # The absolute value of a noisy gap would be biased, so each sign has its own constraint.
        return loss, jnp.array([gap - cap, -gap - cap])

    rates = optax.cosine_decay_schedule(0.02, len(batches[0]))
    trainer = jaxgp.Lagrangian(fun, optax.adam(rates), optax.sgd(0.1))

    def step(both, batch):
        params, state = trainer.step(*both, *batch)
        return (params, state), (state.loss, state.violation, state.multipliers["ineq"])

    first = trainer.init(params, *(column[0] for column in batches))
    (params, _), record = jax.lax.scan(step, (params, first), batches)
    return params, record


def main(steps, show):
    rng = np.random.default_rng(0)
    batches = [a.reshape(steps, BATCH, *a.shape[1:]) for a in people(rng, steps * BATCH)]
    shapes = {"first": (4, HIDDEN), "bias": HIDDEN, "last": HIDDEN}
    start = {name: np.float32(0.3 * rng.normal(size=shape)) for name, shape in shapes.items()}
    unseen, (_, axes) = people(rng, 50_000), plt.subplots(3, sharex=True, layout="constrained")
    for name, cap in ("free", 1.0), ("capped", CAP):
        params, (losses, violations, multipliers) = jax.jit(train)(start, cap, batches)
        loss, gap = loss_and_gap(params, *unseen)
        print(f"{name}: loss {loss:.3f}, gap {abs(gap):.3f} on unseen data")
        for ax, curve in zip(axes, (losses, violations, multipliers.max(1)), strict=True):
            ax.plot(curve, label=name, linewidth=0.8)
    for ax, label in zip(axes, ("loss", "violation", "multiplier"), strict=True):
        ax.set_ylabel(label)
    axes[0].legend()
    axes[-1].set_xlabel("step")
    if show:
        plt.show()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="take fewer steps, and show no plot")
    is_short = parser.parse_args().short
    main(steps=500 if is_short else 2000, show=not is_short)
