"""The speed workloads of `least_squares` and of penalties. Each function returns a `Case`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxgp
from benchmarks import workloads
from benchmarks.speed.smooth_cases import Case


def decay_residuals(seed=0, **sizes):
    """Bounded fits of two exponentials, against SciPy. A call returns its points and its bounds."""
    data = workloads.decay_fits(seed, **sizes)
    t, x0, bounds, curves = data["t"], data["x0"], (data["lb"], data["ub"]), jnp.asarray(data["y"])
    one = lambda y: jaxgp.least_squares(decay_misfit, x0, jaxgp.Box(*bounds), args=(y, t, jnp)).x
    solve = jax.jit(jax.vmap(one))

    def peer():
        options = {"gtol": 1e-6, "ftol": None, "xtol": None, "method": "dogbox"}
        fit = functools.partial(
            scipy.optimize.least_squares, decay_misfit, x0, decay_jacobian, bounds
        )
        return np.array([fit(args=(y, t), **options).x for y in data["y"]]), bounds

    def error(answer):
        points, limits = answer
        pairs = zip(points, data["y"], strict=True)
        gradients = np.array([decay_misfit(x, y, t) @ decay_jacobian(x, y, t) for x, y in pairs])
        return np.abs(points - np.clip(points - gradients, *limits)).max(axis=1)

    return Case(lambda: (np.asarray(solve(curves)), bounds), peer, error, 1e-6)


def decay_in_jax(seed=0, **sizes):
    """The same fits against Optimistix, whose method takes no bounds."""
    data = workloads.decay_fits(seed, **sizes)

    @jax.jit
    @jax.vmap
    def solve(y):
        import optimistix

        residuals = lambda x, y: decay_misfit(x, y, data["t"], jnp)
        solver, x0 = optimistix.LevenbergMarquardt(1e-6, 1e-6), jnp.asarray(data["x0"])
        return optimistix.least_squares(residuals, solver, x0, y, max_steps=100, throw=False).value

    peer = lambda: (np.asarray(solve(data["y"])), (-np.inf, np.inf))
    return decay_residuals(seed, **sizes)._replace(peer=peer)


def sparse_codes(seed=0, **sizes):
    """Lassos with a shared dictionary, through `batch(minimize)`, against scikit-learn."""
    data = workloads.sparse_codes(seed, **sizes)
    D, targets, weight = data["D"], data["y"], data["weight"]

    def code(y, D):
        loss = lambda x: jnp.sum((D @ x - y) ** 2) / 2
        return jaxgp.minimize(loss, jnp.zeros(D.shape[1]), penalty=jaxgp.L1(weight)).x

    def peer():
        from sklearn.linear_model import Lasso

        options = {"fit_intercept": False, "precompute": True, "tol": 1e-6, "max_iter": 100_000}
        return Lasso(weight / len(D), **options).fit(D, targets.T).coef_

    def error(codes):
        moved = codes - (codes @ D.T - targets) @ D
        return np.abs(codes - moved + np.clip(moved, -weight, weight)).max(axis=1)

    solve = jaxgp.batch(code, (0, None))
    return Case(lambda: np.asarray(solve(targets, D)), peer, error, 1e-5)


def decay_misfit(x, y, t, library=np):
    a1, k1, a2, k2, c = x
    return a1 * library.exp(-k1 * t) + a2 * library.exp(-k2 * t) + c - y


def decay_jacobian(x, y, t):
    a1, k1, a2, k2, _ = x
    fast, slow = np.exp(-k1 * t), np.exp(-k2 * t)
    return np.array([fast, -a1 * t * fast, slow, -a2 * t * slow, np.ones_like(t)]).T
