"""One small problem for each entry point, with its solution in closed form.

Each maps the data `a` and `s` to a `Solution` or a point. The tests keep `a` near (1, 2) and `s`
near 1, where the active set does not change.
"""

import collections
import re

import jax
import jax.numpy as jnp

import jaxgp


def triangle(s, **options):
    return jaxgp.Polyhedron(G=jnp.ones(2, s.dtype), h=s**2 + 1, lb=0.0, **options)


def qp(a, s, **options):
    P = jnp.diag(jnp.stack([s, s]))
    return jaxgp.solve_qp(P, -s * a, G=[1, 1], h=s**2 + 1, lb=0, **options)


def lp(a, s, **options):
    G = jnp.array([[1, 1], [-1, 1]], a.dtype)
    return jaxgp.solve_lp([0, -1], G * s, s * jnp.stack([s**2 + 1, a[1] - a[0]]), lb=0, **options)


def over_rows(a, s, **options):
    return jaxgp.minimize(
        lambda x: jnp.cosh(x - a).sum(), jnp.zeros_like(a), triangle(s), **options
    )


def over_simplex(a, s, **options):
    loss = lambda x, a: jnp.cosh(x - a).sum()
    return jaxgp.minimize(loss, jnp.zeros_like(a), jaxgp.Simplex(s**2 + 1), args=(a,), **options)


def over_curve(a, s, **options):
    limit = jaxgp.Nonlinear(ineq=lambda x: jnp.tanh(x.sum() / 4) - jnp.tanh((s**2 + 1) / 4))
    return jaxgp.minimize(lambda x: jnp.cosh(x - a).sum(), jnp.zeros_like(a), limit, **options)


def fit(a, s, **options):
    on_line = lambda t: jnp.stack([t, s**2 + 1 - t])
    residuals = lambda t: jnp.sinh(on_line(t) - a)
    solution = jaxgp.least_squares(residuals, 0 * a[0], jaxgp.Box(-9, 9), **options)
    return solution.replace(x=on_line(solution.x))


def plan(a, s, **options):
    """Two steps whose controls are the point. The last state, their sum, has a bound."""
    step = lambda x, u, target: jnp.arcsinh(jnp.sinh(x) + u)
    cost, limit = lambda x, u, target: jnp.cosh(u - target), jaxgp.Box(ub=jnp.arcsinh(s**2 + 1))
    found = jaxgp.optimal_control(step, cost, 0 * s, 0 * a, stages=a, state_bounds=limit, **options)
    return found.replace(x=found.controls)


def projection(a, s):
    return triangle(s).solve_projection(a)


def closed_form(a, s):
    """They all end at the point of `x₁ + x₂ = s² + 1` nearest to `a`."""
    return a - (a.sum() - s**2 - 1) / 2


def sample(dtype, *batch):
    key_a, key_s = jax.random.split(jax.random.key(0))
    a = jnp.broadcast_to(jnp.array([1.0, 2.0]), (*batch, 2))
    a += 0.1 * jax.random.uniform(key_a, (*batch, 2))
    return a.astype(dtype), (1 + 0.1 * jax.random.uniform(key_s, batch)).astype(dtype)


def bit_tricks(text):
    """The operations of a lowered program that a TPU is reported to refuse."""
    return re.findall(r"next_?after|bitcast_convert.*f64.*", text)


Point = collections.namedtuple("Point", "x")
