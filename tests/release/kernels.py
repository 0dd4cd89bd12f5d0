"""Print the number of kernels of each default path. A first call pays for compiling each."""

import json
import re

import jax
import jax.numpy as jnp

import jaxgp

SIZE = 10
ROWS = jnp.cos(jnp.arange(2 * SIZE * SIZE)).reshape(2 * SIZE, SIZE)


def qp(q):
    return jaxgp.solve_qp(jnp.diag(1 + q**2), q, ROWS + q[0], jnp.ones(2 * SIZE), q[None], 0.0).x


def lp(c):
    return jaxgp.solve_lp(c, ROWS + c[0], jnp.ones(2 * SIZE), lb=-1.0, ub=1.0).x


def over(constraint):
    return lambda a: jaxgp.minimize(lambda x: jnp.cosh(x - a).sum(), 0 * a, constraint).x


def gradient(solve):
    return jax.grad(lambda a: (solve(a) ** 2).sum())


box = over(jaxgp.Box(0.0, 1.0))
PATHS = {
    "qp": (qp, [SIZE]),
    "qp, mapped gradient": (jax.vmap(gradient(qp)), [64, SIZE]),
    "large qp": (lambda q: jaxgp.solve_qp(jnp.diag(1 + q**2), q, q[None], 1.0, lb=0.0).x, [300]),
    "lp": (lp, [SIZE]),
    "box": (box, [SIZE]),
    "box, mapped gradient": (jax.vmap(gradient(box)), [64, SIZE]),
    "large box": (box, [5000]),
    "simplex": (over(jaxgp.Simplex()), [SIZE]),
    "ball": (over(jaxgp.L2Ball()), [SIZE]),
    "polyhedron": (over(jaxgp.Polyhedron(ROWS, jnp.ones(2 * SIZE))), [SIZE]),
    "nonlinear": (over(jaxgp.Nonlinear(ineq=lambda x: x @ x - 1)), [SIZE]),
}


def count(function, shape):
    lowered = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, jnp.float64))
    # The kernels are formed before LLVM optimizes them.
    compiled = lowered.compile({"xla_backend_optimization_level": 0})
    return len(re.findall(r" fusion\(", compiled.as_text()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps({name: count(*path) for name, path in PATHS.items()}))
