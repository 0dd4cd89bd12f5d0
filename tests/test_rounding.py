"""With x64 off, data whose spread float32 would wipe out."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgp
from jaxgp.cvxpy import Layer

SECONDS = np.arange(50.0)
TIMES, y = 1.7e9 + SECONDS, 2 * SECONDS + 1
COLUMNS = np.column_stack([TIMES, np.ones(50)])


@pytest.fixture(autouse=True)
def without_x64():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        yield


def line(p, t):
    return p[0] * jnp.asarray(t) + p[1] - y


def fit(residuals, *args):
    return jaxgp.least_squares(residuals, np.zeros(2), args=args)


def layer():
    x, A = cp.Variable(2), cp.Parameter((50, 2), name="A")
    return Layer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - y))), [A], [x])


def plan(**data):
    cost = lambda x, u, t, *times: (u - t) ** 2 + sum(jnp.sum(u * each) for each in times)
    return jaxgp.optimal_control(lambda x, u, *_: x + u, cost, 0.0, np.zeros(50), **data)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: fit(line, TIMES), r"args\[0\]"),
        (lambda: fit(line, TIMES.astype(np.int64)), r"args\[0\]"),
        (lambda: fit(line, TIMES.tolist()), r"args\[0\]"),
        (lambda: fit(line, 1e-50 * SECONDS), r"args\[0\]"),
        (lambda: fit(lambda p, t: line(p, t / 3600), TIMES), r"args\[0\]"),
        (lambda: fit(lambda p, X: X @ p - y, COLUMNS), r"args\[0\]"),
        (lambda: fit(lambda p, d: line(p, d.t), pd.DataFrame({"t": TIMES})), r"args\[0\]\['t'\]"),
        (lambda: fit(lambda p: line(p, TIMES)), "TIMES"),
        (lambda: jax.jit(lambda: fit(line, TIMES))(), r"args\[0\]"),
        (
            lambda: jaxgp.minimize(jnp.sum, np.ones(2), jaxgp.Nonlinear(lambda p: COLUMNS @ p)),
            "COL",
        ),
        (lambda: jaxgp.batch(lambda t: fit(line, t))(TIMES[None]), r"args\[0\]"),
        (lambda: plan(stages=TIMES), "stages"),
        (lambda: plan(stages=SECONDS, args=(TIMES,)), r"args\[0\]"),
        (lambda: layer()(COLUMNS), "parameter A"),
    ],
)
def test_data_that_lose_their_spread_are_refused_by_name(call, name):
    with pytest.raises(ValueError, match=f"{name}.*x64"):
        call()


@pytest.mark.parametrize(
    ("residuals", "data"),
    [
        (lambda p, t: line(p, t - t[0]), TIMES),
        (lambda p, X: (X - [X[0, 0], 0]) @ p - y, COLUMNS),
        (lambda p, t: line(p, SECONDS), TIMES),
        (lambda p, weights: line(p, SECONDS) * weights, (SECONDS + 0.1) - SECONDS),
    ],
)
def test_data_that_are_centered_in_numpy_or_unused_or_constant_are_fitted(residuals, data):
    found = fit(residuals, data)
    assert found.success
    np.testing.assert_allclose(found.x, [2, 1], atol=1e-3)
