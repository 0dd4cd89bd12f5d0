"""Learn the ridge penalties of a bounded regression by differentiating through its fit.

The data are the 442 diabetes patients of Efron, Hastie, Johnstone and Tibshirani (2004), as
scikit-learn ships them. The model has the ten measurements and their products, with a penalty for
each of the two groups, and the penalties descend on the cross-validated error.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes

import jaxgp

FOLDS, TRAINING_ROWS, LARGEST_EFFECT = 5, 200, 0.3


def load():
    measured, progression = load_diabetes(return_X_y=True)
    first, second = np.triu_indices(measured.shape[1], k=1)
    table = np.column_stack([measured, measured[:, first] * measured[:, second], progression])
    table = np.random.default_rng(0).permutation(table)
    known = table[:TRAINING_ROWS]
    table = jnp.asarray((table - known.mean(0)) / known.std(0), jnp.float32)
    return table[:, :-1], table[:, -1], np.arange(table.shape[1] - 1) >= measured.shape[1]


def main(steps):
    inputs, outputs, is_product = load()
    row = np.arange(len(outputs))
    is_known = row < TRAINING_ROWS
    held_out = is_known & (row % FOLDS == np.arange(FOLDS)[:, None])

    def error(coefficients, rows):
        return jnp.mean((inputs @ coefficients - outputs) ** 2, where=rows)

    def error_after_fit(log_penalties, fitted_rows, judged_rows):
        penalties = jnp.exp(log_penalties[is_product.astype(int)])
        ridge = lambda x: error(x, fitted_rows) + penalties @ x**2
        bounds = jaxgp.Box(-LARGEST_EFFECT, LARGEST_EFFECT)
        return error(jaxgp.minimize(ridge, jnp.zeros(len(penalties)), bounds).x, judged_rows)

    def validation_error(log_penalties):
        each_fold = jax.vmap(error_after_fit, (None, 0, 0))
        return each_fold(log_penalties, is_known & ~held_out, held_out).mean()

    evaluate, test = jax.jit(jax.value_and_grad(validation_error)), jax.jit(error_after_fit)
    optimizer, log_penalties = optax.adam(0.3), jnp.log(jnp.full(2, 0.01))
    memory = optimizer.init(log_penalties)
    for step in range(steps + 1):
        value, gradient = evaluate(log_penalties)
        if step % 10 == 0:
            print(
                f"step {step:2}: validation error {value:.3f}, "
                f"test error {test(log_penalties, is_known, ~is_known):.3f}, "
                f"penalties {np.exp(log_penalties).round(3)}"
            )
        updates, memory = optimizer.update(gradient, memory)
        log_penalties = optax.apply_updates(log_penalties, updates)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="take only a few steps")
    main(steps=10 if parser.parse_args().short else 50)
