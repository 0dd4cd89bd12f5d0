"""What a release promises: its names, its signatures and its pickles.

Run this file with a release's `jaxgp` on the path to write that release's record beside it.
"""

import inspect
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxgp

FOLDER = Path(__file__).parent
TARGET = np.array([1.0, 2.0])
MATRIX = np.array([[0.9, -0.4], [1.5, 0.2]])


def loss(x):
    return jnp.cosh(x - TARGET).sum()


def over_budget(x):
    return x.sum() - 2


def smooth(constraint, **fixed):
    return lambda **options: jaxgp.minimize(loss, jnp.zeros(2), constraint, **fixed, **options)


# Each ends at (0.5, 1.5).
SOLVES = {
    "solve_qp": lambda **options: jaxgp.solve_qp(np.eye(2), -TARGET, [1, 1], 2, **options),
    "solve_lp": lambda **options: jaxgp.solve_lp([-1, -2], [1, 1], 2, ub=1.5, **options),
    "box": smooth(jaxgp.Box(0, [0.5, 1.5]), history=True, max_steps=20),
    "gradient": smooth(jaxgp.Simplex(2.0), solver=jaxgp.ProjectedGradient()),
    "nonlinear": smooth(jaxgp.Nonlinear(ineq=over_budget)),
}


def sets():
    ones = np.ones(4)
    solvers = [jaxgp.DualActiveSet(), jaxgp.InteriorPoint(), jaxgp.ActiveSet(), jaxgp.ADMM()]
    derivatives = [jaxgp.Implicit(), jaxgp.Smoothed(0.1), None, jaxgp.Unrolled()]
    pairs = zip(solvers, derivatives, strict=True)
    return [
        jaxgp.Box(0.0, 1.0),
        jaxgp.NonNegative(),
        jaxgp.Affine(ones[None], [1.0]),
        jaxgp.Hyperplane(1.0, 1.0),
        jaxgp.Halfspace(1.0, 1.0),
        jaxgp.Simplex(2.0),
        jaxgp.BoxSection(0.0, 0.5, 1.0, 1.0),
        jaxgp.Transport([1.0, 1.0], 1.0),
        jaxgp.L1Ball(),
        jaxgp.L2Ball(),
        jaxgp.Sphere(3.0),
        jaxgp.SecondOrderCone(),
        jaxgp.PSDCone(),
        jaxgp.Monotone(),
        jaxgp.Product([jaxgp.Simplex(), None]),
        jaxgp.Nonlinear(eq=np.sum, within=jaxgp.Box(-1.0, 1.0)),
        jaxgp.Polyhedron(ones, 1.0, lb=0.0),
        *(jaxgp.Polyhedron(ones, 1.0, lb=0.0, solver=s, derivative=d) for s, d in pairs),
    ]


def signature(function):
    """The name, kind and default of each parameter."""
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def interface():
    """Each public name with its signature, and the members of results and sets with theirs."""
    found = {
        f"plot.{name}": signature(getattr(jaxgp.plot, name)) for name in ("path", "convergence")
    }
    for name in sorted(set(jaxgp.__all__) - {"plot", "Status"}):
        value = getattr(jaxgp, name)
        found[name] = signature(value)
        for member in MEMBERS:
            if hasattr(value, member):
                inner = getattr(value, member)
                found[f"{name}.{member}"] = signature(inner) if callable(inner) else []
    return found | {f"Status.{status.name}={status.value}": [] for status in jaxgp.Status}


MEMBERS = """
    best_step bounds contains linear_form message multipliers parts project replace row_counts
    solve_projection success
""".split()  # noqa: SIM905

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items()]
    (FOLDER / f"{jaxgp.__version__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    solutions = {name: solve() for name, solve in SOLVES.items()}
    solutions["projection"] = jaxgp.Polyhedron([1, 1], 2).solve_projection(TARGET)
    stored = {
        "solutions": solutions,
        "sets": [(constraint, constraint.project(MATRIX)) for constraint in sets()],
        "solver": jaxgp.AffineScaling(),
    }
    # NumPy's arrays load under any release of JAX.
    as_numpy = lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
    pickled = pickle.dumps(jax.tree.map(as_numpy, stored))
    (FOLDER / f"{jaxgp.__version__}.pickle").write_bytes(pickled)
