"""Solve small CUTEst problems with the defaults of `minimize`, and judge each point here.

    python benchmarks/cutest.py              # the Hock-Schittkowski problems
    python benchmarks/cutest.py --others     # the other small constrained and bounded ones
    python benchmarks/cutest.py HS71 BT1     # some by name

The problems come from the sif2jax package, which takes over a minute to import. Several of its
stated optima are wrong, so a point counts if it passes a KKT check with its own multipliers.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxgp

VIOLATION, STATIONARITY = 1e-6, 1e-4
# A constraint this close to tight may have a multiplier.
TIGHT = 1e-5
MOST_VARIABLES, MOST_CONSTRAINTS = 100, 300
REQUIRED_SHARE = 0.93


class Problem(NamedTuple):
    name: str
    objective: Callable
    ineq: Callable
    eq: Callable
    x0: np.ndarray
    lb: np.ndarray
    ub: np.ndarray


def convert(source):
    """A sif2jax problem on a flat vector, with `ineq(x) <= 0`."""
    x0, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), source.y0))
    flat = lambda tree: jnp.asarray(ravel_pytree(tree)[0], float)
    constraint = getattr(source, "constraint", lambda y: (None, None))
    lb, ub = (-np.inf, np.inf) if source.bounds is None else map(flat, source.bounds)
    return Problem(
        source.name,
        lambda x: jnp.asarray(source.objective(unravel(x), source.args), float).reshape(()),
        lambda x: -flat(constraint(unravel(x))[1]),
        lambda x: flat(constraint(unravel(x))[0]),
        *np.broadcast_arrays(x0, lb, ub),
    )


def count_constraints(problem):
    return sum(jax.eval_shape(rows, problem.x0).size for rows in (problem.ineq, problem.eq))


def kkt_errors(problem, x):
    """The relative violation and stationarity, with multipliers fitted by least squares."""
    if not np.isfinite(x).all():
        return np.inf, np.inf
    functions = lambda x: (problem.objective(x), problem.ineq(x), problem.eq(x))
    values, slopes = jax.jit(lambda x: (functions(x), jax.jacfwd(functions)(x)))(x)
    (_, ineq, eq), (gradient, G, A) = jax.tree.map(np.asarray, (values, slopes))
    rows = np.vstack([G, A, -A, np.eye(len(x)), -np.eye(len(x))])
    if not (np.isfinite(rows).all() and np.isfinite(gradient).all()):
        return np.inf, np.inf
    excess = np.hstack([ineq, eq, -eq, x - problem.ub, problem.lb - x])
    excess /= np.maximum(1, np.abs(rows * x).max(axis=1))
    tight = rows[(excess >= -TIGHT) & rows.any(axis=1)]
    left = gradient
    if len(tight):
        tight /= np.linalg.norm(tight, axis=1, keepdims=True)
        left = gradient + scipy.optimize.nnls(tight.T, -gradient, maxiter=10_000)[0] @ tight
    return max(0, excess.max()), np.abs(left).max() / max(1, np.abs(gradient).max())


def solve(problem):
    constraint = jaxgp.Box(problem.lb, problem.ub)
    if count_constraints(problem):
        constraint = jaxgp.Nonlinear(problem.eq, problem.ineq, constraint)
    return jaxgp.minimize(problem.objective, problem.x0, constraint)


def run(problems):
    """Print each result and the totals. Return the share solved and the false claims."""
    solved, claimed, false_claims, infeasible = 0, 0, [], []
    for problem in problems:
        start = time.perf_counter()
        solution = jax.block_until_ready(solve(problem))
        seconds = time.perf_counter() - start
        violation, stationarity = kkt_errors(problem, np.asarray(solution.x))
        is_kkt = violation <= VIOLATION and stationarity <= STATIONARITY
        status = jaxgp.Status(int(solution.status))
        solved += is_kkt
        claimed += is_kkt and status == jaxgp.Status.SUCCESS
        if status == jaxgp.Status.SUCCESS and not is_kkt:
            false_claims.append(problem.name)
        if status == jaxgp.Status.INFEASIBLE:
            infeasible.append(problem.name)
        print(
            f"{problem.name:10} {'KKT' if is_kkt else '-':3} {status.name:10} "
            f"steps {int(solution.steps):4}  value {float(solution.value):13.6e}  "
            f"violation {violation:7.1e}  stationarity {stationarity:7.1e}  {seconds:5.1f} s",
            flush=True,
        )
        jax.clear_caches()
    print(f"At a KKT point: {solved} of {len(problems)}, {claimed} of them with SUCCESS")
    print(f"False claims of SUCCESS: {false_claims or 'none'}")
    print(f"Ended at a local minimum of the violation: {infeasible or 'none'}")
    return solved / len(problems), false_claims


def load(names, others):
    import sif2jax

    sources = (*sif2jax.constrained_minimisation_problems, *sif2jax.bounded_minimisation_problems)
    by_name = {source.name: source for source in sources}
    if names:
        return [convert(by_name[name]) for name in names]
    is_small = lambda source: (
        sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: source.y0)))
        <= MOST_VARIABLES
    )
    chosen = [source for name, source in by_name.items() if name.startswith("HS") != others]
    problems = map(convert, filter(is_small, chosen))
    return [problem for problem in problems if count_constraints(problem) <= MOST_CONSTRAINTS]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="solve only these problems")
    parser.add_argument("--others", action="store_true", help="all but Hock-Schittkowski")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    share, false_claims = run(load(arguments.names, arguments.others))
    raise SystemExit(bool(false_claims) or share < REQUIRED_SHARE)


if __name__ == "__main__":
    main()
