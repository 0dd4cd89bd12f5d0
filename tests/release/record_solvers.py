"""Every public solver, step rule and small result of a release, each with a solve that it made.

With any release's `jaxgp` on the path, `python tests/release/record_solvers.py NAME` pickles those
that the release has.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxgp

TARGET = np.array([1.0, 2.0])


def loss(x):
    return jnp.cosh(x - TARGET).sum()


def box(**options):
    return jaxgp.minimize(loss, jnp.zeros(2), jaxgp.Box(0.0, np.array([0.5, 1.5])), **options)


def rows(**options):
    return jaxgp.minimize(loss, jnp.zeros(2), jaxgp.Polyhedron([1.0, 1.0], 2.0), **options)


def curved(**options):
    budget = jaxgp.Nonlinear(ineq=lambda x: x.sum() - 2)
    return jaxgp.minimize(loss, jnp.zeros(2), budget, **options)


def qp(**options):
    return jaxgp.solve_qp(np.eye(2), -TARGET, [1, 1], 2, **options)


def lp(**options):
    return jaxgp.solve_lp([-1, -2], [1, 1], 2, lb=0.0, ub=1.5, **options)


def fit(**options):
    return jaxgp.least_squares(lambda x: x - TARGET, jnp.zeros(2), jaxgp.Simplex(2.0), **options)


def lasso(**options):
    return jaxgp.minimize(loss, jnp.zeros(2), penalty=jaxgp.L1(np.sinh(0.5)), **options)


def plan(**options):
    cost = lambda x, u, k: jnp.cosh(u - jnp.asarray(TARGET)[k])
    functions, budget = (lambda x, u, k: x + u, cost), jaxgp.Box(ub=2.0)
    return jaxgp.optimal_control(*functions, 0.0, jnp.zeros(2), state_bounds=budget, **options)


def descent(*settings):
    return jaxgp.ProjectedGradient(*settings), box


# A solver, with settings other than its defaults, and a solve that ends at (0.5, 1.5).
SOLVERS = {
    "ADMM": lambda: (jaxgp.ADMM(0.5), qp),
    "ActiveSet": lambda: (jaxgp.ActiveSet(), qp),
    "AffineScaling": lambda: (jaxgp.AffineScaling(0.6), lp),
    "DualActiveSet": lambda: (jaxgp.DualActiveSet(), qp),
    "InteriorPoint": lambda: (jaxgp.InteriorPoint(), qp),
    "PrimalDual": lambda: (jaxgp.PrimalDual(), qp),
    "ArmijoArc": lambda: descent(jaxgp.ArmijoArc(0.7)),
    "ArmijoDirection": lambda: descent(jaxgp.ArmijoDirection(0.7)),
    "Backtracking": lambda: descent(jaxgp.Backtracking()),
    "Constant": lambda: descent(jaxgp.Constant(0.2)),
    "Diminishing": lambda: descent(jaxgp.Diminishing(0.7)),
    "Spectral": lambda: descent(jaxgp.Spectral(5)),
    "HeavyBall": lambda: descent(jaxgp.Constant(0.2), jaxgp.HeavyBall(0.3)),
    "Nesterov": lambda: descent(jaxgp.Backtracking(), jaxgp.Nesterov(False)),
    "TwoMetric": lambda: (jaxgp.TwoMetric("lbfgs", 4), box),
    "Barrier": lambda: (jaxgp.Barrier(), curved),
    "Manifold": lambda: (jaxgp.Manifold(), rows),
    "Rosen": lambda: (jaxgp.Rosen(), rows),
    "ScaledProjection": lambda: (jaxgp.ScaledProjection(), rows),
    "LevenbergMarquardt": lambda: (jaxgp.LevenbergMarquardt(), fit),
    "ProximalNewton": lambda: (jaxgp.ProximalNewton(), lasso),
    "MultipleShooting": lambda: (jaxgp.MultipleShooting(gauss_newton=True), plan),
}


def small_results():
    return {
        "cube": jaxgp.chebyshev_box(jaxgp.Polyhedron([1.0, 1.0], 2.0, lb=0.0)),
        "curvature": jaxgp.estimate_curvature(loss, jnp.zeros(2)),
        "status": jaxgp.Status.STALLED,
    }


def as_numpy(tree):
    """NumPy's arrays load under any release of JAX."""
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, tree)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    solvers = {}
    for name, make in SOLVERS.items():
        if hasattr(jaxgp, name):
            solver, solve = make()
            solvers[name] = solver, solve(solver=solver)
    stored = as_numpy({"solvers": solvers, **small_results()})
    (Path(__file__).parent / f"{sys.argv[1]}.solvers.pickle").write_bytes(pickle.dumps(stored))
