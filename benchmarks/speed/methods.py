"""Compare the methods by steps, evaluations and time: `python -m benchmarks.speed.methods`.

Each figure is the median over seeded problems in 20 variables, solved one at a time with default
settings in float64. A problem counts as solved when the status is `SUCCESS` and the value is within
1e-6 of the best that any method found.
"""

import functools
import itertools
import timeit

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxgp
from benchmarks.page import command_line, publish

SIZE, ROWS, SEEDS, CONDITIONS = 20, 15, 7, (1e1, 1e4)
gradient_method = jaxgp.ProjectedGradient
METHODS = {
    "Box": {
        "TwoMetric()": jaxgp.TwoMetric(),
        'TwoMetric("newton-cg")': jaxgp.TwoMetric("newton-cg"),
        'TwoMetric("lbfgs")': jaxgp.TwoMetric("lbfgs"),
        "Spectral()": gradient_method(jaxgp.Spectral()),
        "Backtracking(), Nesterov()": gradient_method(jaxgp.Backtracking(), jaxgp.Nesterov()),
        "Backtracking(), HeavyBall()": gradient_method(jaxgp.Backtracking(), jaxgp.HeavyBall()),
        "Backtracking()": gradient_method(jaxgp.Backtracking()),
        "ArmijoArc()": gradient_method(jaxgp.ArmijoArc()),
        "ArmijoDirection()": gradient_method(jaxgp.ArmijoDirection()),
    },
    "Polyhedron": {
        "ScaledProjection()": jaxgp.ScaledProjection(),
        'ScaledProjection("bfgs")': jaxgp.ScaledProjection("bfgs"),
        "Manifold()": jaxgp.Manifold(),
        "Rosen()": jaxgp.Rosen(),
        "Spectral()": gradient_method(jaxgp.Spectral()),
    },
    "QP": {
        "DualActiveSet()": jaxgp.DualActiveSet(),
        "InteriorPoint()": jaxgp.InteriorPoint(),
        "ActiveSet()": jaxgp.ActiveSet(),
        "ADMM()": jaxgp.ADMM(),
    },
    "LP": {
        "DualActiveSet()": jaxgp.DualActiveSet(),
        "InteriorPoint()": jaxgp.InteriorPoint(),
        "AffineScaling()": jaxgp.AffineScaling(),
    },
}


def problem(seed, condition):
    """`root'root` has the given condition number."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    root = np.geomspace(1, condition**-0.5, SIZE)[:, None] * basis
    data = (
        root,
        rng.uniform(-1.3, 1.3, SIZE),
        rng.normal(size=(ROWS, SIZE)),
        rng.uniform(1, 5, ROWS),
    )
    return tuple(map(jnp.asarray, data))


def solve(family, solver, on_call, root, target, G, h):
    def fun(x):
        if on_call:
            jax.debug.callback(on_call)
        return jnp.sum(jnp.cosh(root @ (x - target)) - 1)

    if family == "QP":
        return jaxgp.solve_qp(root.T @ root, -root.T @ root @ target, G, h, solver=solver)
    if family == "LP":
        return jaxgp.solve_lp(target, G @ root, h, lb=-10, ub=10, solver=solver)
    region = jaxgp.Box(-1.0, 1.0) if family == "Box" else jaxgp.Polyhedron(G, h)
    return jaxgp.minimize(fun, jnp.zeros(SIZE), region, solver=solver)


def measure(family, solver):
    """For each condition number and seed: success, value, steps, evaluations and milliseconds."""
    calls, records = [], []
    timed = jax.jit(functools.partial(solve, family, solver, None))
    counted = jax.jit(functools.partial(solve, family, solver, lambda: calls.append(1)))
    for condition, seed in itertools.product(CONDITIONS, range(SEEDS)):
        data = problem(seed, condition)
        solution = jax.block_until_ready(timed(*data))
        once = lambda data=data: jax.block_until_ready(timed(*data))
        seconds = min(timeit.repeat(once, number=1, repeat=5))
        calls.clear()
        if family not in ("QP", "LP"):
            jax.block_until_ready(counted(*data))
            jax.effects_barrier()
        records.append(
            [solution.success, solution.value, solution.steps, len(calls), 1e3 * seconds]
        )
    return np.array(records).reshape(len(CONDITIONS), SEEDS, -1)


def main():
    write = command_line(__doc__).parse_args().write
    jax.config.update("jax_enable_x64", True)
    lines = [
        "| Problem | Method | Solved | Steps | Evaluations | Time, ms |",
        "|---|---|--:|--:|--:|--:|",
    ]
    for family, methods in METHODS.items():
        results = {name: measure(family, one) for name, one in tqdm(methods.items(), family)}
        best = np.min([np.where(r[..., 0], r[..., 1], np.inf) for r in results.values()], axis=0)
        for name, result in results.items():
            solved = ((result[..., 0] == 1) & (result[..., 1] <= best + 1e-6)).sum(1)
            steps, calls, times = np.median(result[..., 2:], axis=1).T
            pair = lambda values, form=",.0f": " / ".join(format(v, form) for v in values)
            cells = (
                pair(solved),
                pair(steps),
                pair(calls) if calls.any() else "",
                pair(times, ".2f"),
            )
            lines.append(f"| {family} | `{name}` | {' | '.join(cells)} |")
    publish("\n".join(lines), "solvers.md", "methods", write)


if __name__ == "__main__":
    main()
