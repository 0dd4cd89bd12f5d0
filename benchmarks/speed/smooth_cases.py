"""The speed workloads of `minimize`: jaxgp's call, SciPy's, and an error that neither computes.

Each function returns a `Case`. Both calls take no argument and return the points as an array.
They need float64: set `jax_enable_x64` first.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxgp
from benchmarks import workloads


class Case(NamedTuple):
    """`error(x)` is the largest `|x - Π(x - ∇f)|` of each problem, to compare with `accuracy`."""

    ours: Callable[[], np.ndarray]
    peer: Callable[[], np.ndarray]
    error: Callable[[np.ndarray], np.ndarray]
    accuracy: float


def box_least_squares(seed=0, **sizes):
    """Bounded least squares with a shared matrix, through `jit(vmap(minimize))`."""
    data = workloads.box_least_squares(seed, **sizes)
    C = data["C"]

    def value_and_gradient(x, d):
        residual = C @ x - d
        return residual @ residual / 2, C.T @ residual

    loss = lambda x, d, C: jnp.sum((C @ x - d) ** 2) / 2
    x0 = np.full(C.shape[1], 0.5)
    return _batch(loss, value_and_gradient, x0, 0 * x0, 0 * x0 + 1, data["d"], C)


def decay_fits(seed=0, **sizes):
    """Bounded fits of two exponentials, through `jit(vmap(minimize))`."""
    data = workloads.decay_fits(seed, **sizes)
    t = data["t"]

    def value_and_gradient(x, y):
        a1, k1, a2, k2, c = x
        fast, slow = np.exp(-k1 * t), np.exp(-k2 * t)
        residual = a1 * fast + a2 * slow + c - y
        rows = [fast, -a1 * t * fast, slow, -a2 * t * slow, np.ones_like(t)]
        return residual @ residual / 2, np.array(rows) @ residual

    def loss(x, y, t):
        a1, k1, a2, k2, c = x
        return jnp.sum((a1 * jnp.exp(-k1 * t) + a2 * jnp.exp(-k2 * t) + c - y) ** 2) / 2

    return _batch(loss, value_and_gradient, data["x0"], data["lb"], data["ub"], data["y"], t)


def torsion(side=300):
    """One large obstacle problem, through `jit(minimize)`."""
    data, accuracy = workloads.torsion(side), 1e-8
    load, bound = data["load"], data["bound"]

    def energy(v):
        padded = jnp.pad(v, 1)
        strain = jnp.sum(jnp.diff(padded, axis=0) ** 2) + jnp.sum(jnp.diff(padded, axis=1) ** 2)
        return strain / 2 - load * jnp.sum(v)

    solve = jax.jit(lambda v, bound: jaxgp.minimize(energy, v, jaxgp.Box(-bound, bound)).x)
    inputs = jnp.zeros_like(bound), jnp.asarray(bound)
    compiled = jax.jit(jax.value_and_grad(lambda v: energy(v.reshape(bound.shape))))

    def peer():
        value_and_gradient = lambda v: tuple(map(np.asarray, compiled(v)))
        flat = bound.ravel()
        return _lbfgsb(value_and_gradient, 0 * flat, -flat, flat, accuracy).reshape(bound.shape)

    def error(v):
        p = np.pad(v, 1)
        gradient = 4 * v - p[:-2, 1:-1] - p[2:, 1:-1] - p[1:-1, :-2] - p[1:-1, 2:] - load
        return np.array([_residual(v, gradient, -bound, bound)])

    return Case(lambda: np.asarray(solve(*inputs)), peer, error, accuracy)


def cart_pole(seed=0, knots=40):
    """A trajectory, through `jit(minimize)`. Its error is that of the KKT conditions."""
    data = workloads.cart_pole(seed, knots)
    x0, bound = data["x0"].ravel(), data["bound"].ravel()
    effort = lambda x: data["effort"](x.reshape(knots, -1))
    defects = lambda x, xp=jnp: data["defects"](x.reshape(knots, -1), xp)

    @jax.jit
    def solve(x0):
        rows = jaxgp.Nonlinear(eq=defects, within=jaxgp.Box(-bound, bound))
        solution = jaxgp.minimize(effort, x0, rows)
        return jnp.where(solution.success, solution.x, jnp.nan), solution.multipliers.eq

    value, slope, rows, jacobian = (
        jax.jit(f) for f in (effort, jax.grad(effort), defects, jax.jacfwd(defects))
    )

    def peer():
        result = scipy.optimize.minimize(
            value,
            x0,
            method="SLSQP",
            jac=lambda x: np.array(slope(x)),
            bounds=scipy.optimize.Bounds(-bound, bound),
            constraints={"type": "eq", "fun": rows, "jac": jacobian},
            options={"ftol": 1e-10, "maxiter": 1000},
        )
        return result.x, -result.multipliers

    def error(answer):
        x, weights = answer
        lagrangian = lambda x: effort(x) + weights @ defects(x, np)
        gradient = np.array([lagrangian(x + 1e-30j * e).imag * 1e30 for e in np.eye(x.size)])
        return np.array([max(_residual(x, gradient, -bound, bound), abs(defects(x, np)).max())])

    return Case(lambda: jax.device_get(solve(x0)), peer, error, 1e-6)


def long_cart_pole(seed=0):
    return cart_pole(seed, knots=400)


def _batch(loss, value_and_gradient, x0, lb, ub, rows, shared):
    accuracy = 1e-6
    one = lambda row, shared: jaxgp.minimize(loss, x0, jaxgp.Box(lb, ub), args=(row, shared)).x
    solve, inputs = jax.jit(jax.vmap(one, (0, None))), (jnp.asarray(rows), jnp.asarray(shared))

    def peer():
        fit = lambda row: _lbfgsb(value_and_gradient, x0, lb, ub, accuracy, row)
        return np.array([fit(row) for row in rows])

    def error(points):
        pairs = zip(points, rows, strict=True)
        return np.array([_residual(x, value_and_gradient(x, row)[1], lb, ub) for x, row in pairs])

    return Case(lambda: np.asarray(solve(*inputs)), peer, error, accuracy)


def _lbfgsb(value_and_gradient, x0, lb, ub, accuracy, *args):
    options = {"ftol": 0, "gtol": accuracy, "maxiter": 100_000, "maxfun": 100_000}
    bounds = scipy.optimize.Bounds(lb, ub)
    return scipy.optimize.minimize(
        value_and_gradient, x0, args, "L-BFGS-B", jac=True, bounds=bounds, options=options
    ).x


def _residual(x, gradient, lb, ub):
    return np.abs(x - np.clip(x - gradient, lb, ub)).max()
