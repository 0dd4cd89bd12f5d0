"""Lasso paths, a backtest and a sparse fit at their real sizes. Each function returns a `Case`."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxgp
from benchmarks import workloads
from benchmarks.speed.smooth_cases import Case

ACCURACY, RISK_AVERSION = 1e-6, 10.0


def _path(data, loss, slope, peer):
    """Each weight's solve starts from the last. `slope` is the loss's, in the predictions."""
    X, weights = data["X"], data["weights"]

    @jax.jit
    def solve(X):
        def step(last, weight):
            w = jaxgp.minimize(lambda w: loss(X @ w).mean(), last, penalty=jaxgp.L1(weight)).x
            return w, w

        return jax.lax.scan(step, jnp.zeros(X.shape[1]), weights)[1]

    def error(path):
        moved, limit = path - slope(path @ X.T) @ X / len(X), weights[:, None]
        return np.abs(path - moved + np.clip(moved, -limit, limit)).max(axis=1)

    on_device = jnp.asarray(X)
    return Case(lambda: np.asarray(solve(on_device)), peer, error, ACCURACY)


def lasso_path(seed, **sizes):
    data = workloads.lasso_path(seed, **sizes)
    X, y = np.asfortranarray(data["X"]), data["y"]

    def peer():
        from sklearn.linear_model import lasso_path

        return lasso_path(X, y, alphas=data["weights"], tol=1e-7, max_iter=100_000)[1].T

    return _path(data, lambda fit: (fit - y) ** 2 / 2, lambda fit: fit - y, peer)


def logistic_path(seed):
    data = workloads.lasso_path(seed)
    X, signs = data["X"], np.sign(data["y"])
    data["weights"] = abs(signs @ X).max() / (2 * len(X)) * np.logspace(0, -2, len(data["weights"]))

    def peer():
        from sklearn.linear_model import LogisticRegression

        options = {"solver": "liblinear", "l1_ratio": 1, "fit_intercept": False, "tol": 1e-6}
        fit = lambda weight: LogisticRegression(C=1 / (len(X) * weight), **options).fit(X, signs)
        return np.array([fit(weight).coef_[0] for weight in data["weights"]])

    slope = lambda fit: -signs / (1 + np.exp(signs * fit))
    return _path(data, lambda fit: jnp.logaddexp(0, -signs * fit), slope, peer)


def run_backtest(data, aversion=RISK_AVERSION):
    """Each day's weights."""
    F, d, allowed = data["F"], data["d"], jaxgp.BoxSection(0.0, data["cap"], 1.0, 1.0)

    def day(held, forecast):
        risk = lambda w: aversion * (jnp.sum((w @ F) ** 2) + jnp.sum((d * w) ** 2)) - forecast @ w
        new = jaxgp.minimize(risk, held, allowed, penalty=jaxgp.L1(data["cost"], center=held)).x
        return new, new

    return jax.lax.scan(day, jnp.full(len(d), 1 / len(d)), data["forecasts"])[1]


def backtest_errors(data, path):
    """Each day's `|w - prox(w - ∇f)|`, with the budget's multiplier found by bisection."""
    F, d, cost = data["F"], data["d"], data["cost"]
    held = np.vstack([np.full(len(d), 1 / len(d)), path[:-1]])
    moved = path - 2 * RISK_AVERSION * (path @ F @ F.T + d**2 * path) + data["forecasts"]
    low, high = np.full((2, len(path), 1), [[[-1.0]], [[1.0]]])
    for _ in range(60):
        y = moved - (shift := (low + high) / 2)
        nearest = np.clip(y - np.clip(y - held, -cost, cost), 0, data["cap"])
        is_above = nearest.sum(1, keepdims=True) > 1
        low, high = np.where(is_above, shift, low), np.where(is_above, high, shift)
    return np.nan_to_num(np.abs(path - nearest).max(1), nan=np.inf)


def backtest(seed):
    data = workloads.backtest(seed)

    @functools.cache
    def model():
        import cvxpy as cp

        w, held, forecast = (kind(len(data["d"])) for kind in (cp.Variable, *[cp.Parameter] * 2))
        risk = cp.sum_squares(data["F"].T @ w) + cp.sum_squares(cp.multiply(data["d"], w))
        total = RISK_AVERSION * risk - forecast @ w + data["cost"] * cp.norm1(w - held)
        limits = [w >= 0, w <= data["cap"], cp.sum(w) == 1]
        return cp.Problem(cp.Minimize(total), limits), w, held, forecast

    def peer():
        problem, w, held, forecast = model()
        path = [np.full(w.size, 1 / w.size)]
        for forecast.value in data["forecasts"]:
            held.value = path[-1]
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver="CLARABEL")
            path.append(w.value)
        return np.array(path[1:])

    solve = jax.jit(lambda forecasts: run_backtest(data | {"forecasts": forecasts}))
    ours = lambda: np.asarray(solve(data["forecasts"]))
    return Case(ours, peer, functools.partial(backtest_errors, data), ACCURACY)


def backtest_gradient(seed):
    """The gradient of the forecast gain in the risk aversion, judged by a central difference."""
    data = workloads.backtest(seed)
    gain = lambda aversion: jnp.sum(run_backtest(data, aversion) * data["forecasts"])
    both = jax.jit(jax.value_and_grad(gain))

    def error(slope):
        ahead, behind = (both(RISK_AVERSION + move)[0] for move in (1e-5, -1e-5))
        return np.abs(np.array([slope * 2e-5 / (ahead - behind) - 1]))

    return Case(lambda: float(both(RISK_AVERSION)[1]), None, error, 1e-4)


def bundle_adjustment(seed, **sizes):
    """The error is the share by which SciPy, run to rounding from the answer, lowers the cost."""
    data = workloads.bundle_adjustment(seed, **sizes)
    residuals = functools.partial(data["residuals"], xp=np)
    options = {"jac_sparsity": data["pattern"], "x_scale": "jac"}

    def error(x):
        best = scipy.optimize.least_squares(residuals, x, **options, ftol=1e-14, max_nfev=20).cost
        return np.array([np.sum(residuals(x) ** 2) / 2 / best - 1])

    solve = jax.jit(lambda x0: jaxgp.least_squares(data["residuals"], x0, args=(jnp,)).x)
    peer = lambda: scipy.optimize.least_squares(residuals, data["x0"], **options, ftol=1e-6).x
    return Case(lambda: np.asarray(solve(data["x0"])), peer, error, ACCURACY)
