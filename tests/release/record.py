"""What a release promises: its names, its signatures, its pickles and its checkpoints.

With a release's `jaxgp` on the path, `python tests/release/record.py NAME` writes that release's
record beside this file. A record holds what its release had, so only add to the ends of the lists.
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgp
import jaxgp.cvxpy

FOLDER = Path(__file__).parent
# The first two releases both called themselves 0.1.0.
RELEASES = ["0.1.0", "0.1.0+b506481", "0.2.0"]
TARGET = np.array([1.0, 2.0])
MATRIX = np.array([[0.9, -0.4], [1.5, 0.2]])


def loss(x):
    return jnp.cosh(x - TARGET).sum()


def over_budget(x):
    return x.sum() - 2


def smooth(constraint, **fixed):
    return lambda **options: jaxgp.minimize(loss, jnp.zeros(2), constraint, **fixed, **options)


def quadratic(P, **fixed):
    return lambda **options: jaxgp.solve_qp(P, -TARGET, **fixed, **options)


def fit(**options):
    samples = TARGET + np.array([[-0.1], [0.1]])
    residuals = lambda x: jnp.broadcast_to(x, samples.shape) - samples
    return jaxgp.least_squares(residuals, jnp.zeros(2), jaxgp.Simplex(2.0), **options)


def identity():
    return jaxgp.Sparse([1.0, 1.0], [0, 1], [0, 1], (2, 2))


# |x₁ + x₂| <= 2.
BUDGET_CONE = jaxgp.SecondOrderCone(), [[0.0, 0.0], [1.0, 1.0]], [2.0, 0.0]

# Each ends at (0.5, 1.5).
SOLVES = {
    "solve_qp": lambda **options: jaxgp.solve_qp(np.eye(2), -TARGET, [1, 1], 2, **options),
    "solve_lp": lambda **options: jaxgp.solve_lp([-1, -2], [1, 1], 2, ub=1.5, **options),
    "box": smooth(jaxgp.Box(0, [0.5, 1.5]), history=True, max_steps=20),
    "gradient": smooth(jaxgp.Simplex(2.0), solver=jaxgp.ProjectedGradient()),
    "nonlinear": smooth(jaxgp.Nonlinear(ineq=over_budget)),
    "fit": fit,
    "cone": quadratic(np.eye(2), within=[BUDGET_CONE]),
    "sparse": quadratic(identity(), G=[1, 1], h=2, solver=jaxgp.PrimalDual()),
    "barrier": smooth(jaxgp.Nonlinear(ineq=over_budget), solver=jaxgp.Barrier()),
    "lasso": smooth(None, penalty=jaxgp.L1(np.sinh(0.5))),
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
        jaxgp.Intersection([jaxgp.L2Ball(), jaxgp.Box(0.0, 0.7)]),
        jaxgp.Polyhedron(jaxgp.Sparse(ones, 0 * np.arange(4), np.arange(4), (1, 4)), 1.0, lb=0.0),
        jaxgp.Affine(jaxgp.Sparse(ones, 0 * np.arange(4), np.arange(4), (1, 4)), [1.0]),
        jaxgp.ExponentialCone(),
        jaxgp.PowerCone(0.3),
    ]


def penalties():
    return [
        jaxgp.L1(0.3, center=0.1),
        jaxgp.GroupL2(0.3, axis=0),
        jaxgp.Nuclear(0.3),
        jaxgp.TotalVariation(0.3),
    ]


def point_for(term):
    takes_vector = jaxgp.ExponentialCone | jaxgp.PowerCone | jaxgp.TotalVariation
    return MATRIX.ravel()[:3] if isinstance(term, takes_vector) else MATRIX


def plan(**options):
    """Its controls are (0.5, 1.5)."""
    cost = lambda x, u, k: jnp.cosh(u - jnp.asarray(TARGET)[k])
    functions, budget = (lambda x, u, k: x + u, cost), jaxgp.Box(ub=2.0)
    return jaxgp.optimal_control(*functions, 0.0, jnp.zeros(2), state_bounds=budget, **options)


def trainer():
    optimizer = optax.chain(optax.adam(0.02), jaxgp.keep_within(jaxgp.NonNegative()))
    return jaxgp.Lagrangian(lambda x: (loss(x), over_budget(x)), optimizer, optax.adam(0.02))


def trained(steps, start=None):
    """The parameters and the state of the trainer, on the way to (0.5, 1.5)."""
    start = start or (jnp.zeros(2), trainer().init(jnp.zeros(2)))
    return jax.lax.fori_loop(0, steps, lambda _, both: trainer().step(*both), start)


def later_state():
    """What a checkpoint of 0.2.0 holds besides."""
    return {"plan": plan(), "trained": trained(100)}


def training_state(solutions):
    """What every checkpoint holds."""
    terms = {"penalty": penalties()[0], "set": sets()[0], "matrix": identity()}
    return {"step": 7, **terms, **{name: solutions[name] for name in SOLVES}}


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
    public = {name: getattr(jaxgp, name) for name in set(jaxgp.__all__) - {"plot", "Status"}}
    public |= {f"cvxpy.{name}": getattr(jaxgp.cvxpy, name) for name in jaxgp.cvxpy.__all__}
    for name, value in sorted(public.items()):
        found[name] = signature(value)
        for member in MEMBERS:
            if hasattr(value, member):
                inner = getattr(value, member)
                found[f"{name}.{member}"] = signature(inner) if callable(inner) else []
    return found | {f"Status.{status.name}={status.value}": [] for status in jaxgp.Status}


MEMBERS = """
    best_step bounds contains linear_form message multipliers parts project replace row_counts
    solve_projection success prox value solve todense with_values
    controls correlation init names shifted states step summary
""".split()  # noqa: SIM905

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    release = sys.argv[1]
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items()]
    (FOLDER / f"{release}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    solutions = {name: solve() for name, solve in SOLVES.items()}
    solutions["projection"] = jaxgp.Polyhedron([1, 1], 2).solve_projection(TARGET)
    stored = {
        "solutions": solutions,
        "sets": [(one, one.project(point_for(one))) for one in sets()],
        "penalties": [(one, one.prox(point_for(one), 1.0)) for one in penalties()],
        "matrix": identity(),
        "solver": jaxgp.AffineScaling(),
        **later_state(),
    }
    # NumPy's arrays load under any release of JAX.
    as_numpy = lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
    pickled = pickle.dumps(jax.tree.map(as_numpy, stored))
    (FOLDER / f"{release}.pickle").write_bytes(pickled)
    state = training_state(solutions) | later_state()
    np.savez(FOLDER / f"{release}.npz", **jaxgp.to_checkpoint(state))
