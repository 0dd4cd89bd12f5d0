"""Solve small CUTEst problems with the defaults of `minimize`, and judge each point here.

    python -m benchmarks.reliability.cutest              # the Hock-Schittkowski problems
    python -m benchmarks.reliability.cutest --others     # the other small ones with limits
    python -m benchmarks.reliability.cutest HS71 BT1     # some by name

The problems come from the sif2jax package, which takes over a minute to import. Several of its
stated optima are wrong, so a point counts if it passes a KKT check with its own multipliers.
Some of its problems have a constraint with the wrong sign, so a claim of UNBOUNDED is checked too.
SciPy's SLSQP runs beside each solve.
"""

import argparse
import collections
import gc
import resource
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
# The boxes in which a claim of UNBOUNDED is checked, relative to the start.
RADII = np.array([1e2, 1e4, 1e6])

SOLVED, PEER_SOLVED = "Solved", "Solved by SLSQP"
UNCLAIMED = "KKT point without SUCCESS"
UNBOUNDED = "Unbounded as stated"
INFEASIBLE = "No feasible point from either solver"
MISSED, FALSE_CLAIM = "Missed", "False claim"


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


def linearizer(problem):
    """A compiled map from `x` to the values of the three functions, and to their derivatives."""
    functions = lambda x: (problem.objective(x), problem.ineq(x), problem.eq(x))
    compiled = jax.jit(lambda x: jax.jacfwd(lambda x: 2 * (functions(x),), has_aux=True)(x)[::-1])
    return lambda x: jax.tree.map(np.array, compiled(x))


def kkt_errors(problem, linearize, x):
    """The relative violation and stationarity, with multipliers fitted by least squares."""
    if not np.isfinite(x).all():
        return np.inf, np.inf
    (_, ineq, eq), (gradient, G, A) = linearize(x)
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


def is_kkt(violation, stationarity):
    return violation <= VIOLATION and stationarity <= STATIONARITY


def falls_without_limit(problem, linearize):
    """Whether ever wider boxes hold feasible points whose values fall and do not level off."""
    values, start, value = [], problem.x0, lambda x: linearize(x)[0][0]
    for radius in RADII * max(1, np.abs(problem.x0).max()):
        lb, ub = np.maximum(problem.lb, -radius), np.minimum(problem.ub, radius)
        boxed = problem._replace(x0=start, lb=lb, ub=ub)
        points = np.asarray(solve(boxed).x), slsqp(boxed, linearize)
        feasible = [x for x in points if kkt_errors(problem, linearize, x)[0] <= VIOLATION]
        values.append(min(map(value, feasible), default=np.nan))
        # From the problem's own start, both solvers can get lost in the widest box.
        start = min(feasible, key=value, default=start)
    first_fall, second_fall = -np.diff(values)
    return second_fall > first_fall / 2 > 0


def slsqp(problem, linearize):
    """Where SciPy's SLSQP ends."""
    part = lambda order, index, sign=1: lambda x: sign * linearize(x)[order][index]
    rows = [
        {"type": kind, "fun": part(0, index, -1), "jac": part(1, index, -1)}
        for index, kind in ((1, "ineq"), (2, "eq"))
    ]
    return scipy.optimize.minimize(
        part(0, 0),
        np.clip(problem.x0, problem.lb, problem.ub),
        method="SLSQP",
        jac=part(1, 0),
        bounds=scipy.optimize.Bounds(problem.lb, problem.ub),
        constraints=rows,
        options={"ftol": 1e-12, "maxiter": 1000},
    ).x


def score(problem):
    """Print one problem's result, and return the tallies to which it belongs."""
    start, cpu_start = time.perf_counter(), time.process_time()
    solution = jax.block_until_ready(solve(problem))
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
    linearize, status = linearizer(problem), jaxgp.Status(int(solution.status))
    errors = kkt_errors(problem, linearize, np.asarray(solution.x))
    peer_errors = kkt_errors(problem, linearize, slsqp(problem, linearize))
    if is_kkt(*errors):
        verdict = SOLVED if status == jaxgp.Status.SUCCESS else UNCLAIMED
    elif status == jaxgp.Status.UNBOUNDED:
        verdict = UNBOUNDED if falls_without_limit(problem, linearize) else FALSE_CLAIM
    elif status == jaxgp.Status.INFEASIBLE:
        verdict = MISSED if peer_errors[0] <= VIOLATION else INFEASIBLE
    else:
        verdict = FALSE_CLAIM if status == jaxgp.Status.SUCCESS else MISSED
    print(
        f"{problem.name:10} {'KKT' if is_kkt(*errors) else '-':3} {status.name:10} "
        f"steps {int(solution.steps):4}  value {float(solution.value):13.6e}  "
        f"violation {errors[0]:7.1e}  stationarity {errors[1]:7.1e}  "
        f"{seconds:5.1f} s  CPU {cpu_seconds:5.1f} s  "
        f"SLSQP {'KKT' if is_kkt(*peer_errors) else '-':3}  {verdict}",
        flush=True,
    )
    return [verdict, PEER_SOLVED] if is_kkt(*peer_errors) else [verdict]


def run(problems):
    """Print each result and the totals. Return the share solved and the false claims."""
    names = collections.defaultdict(list)
    for problem in problems:
        for tally in score(problem):
            names[tally].append(problem.name)
        jax.clear_caches()
    solved = len(names[SOLVED]) + len(names[UNCLAIMED])
    print(f"At a KKT point: {solved} of {len(problems)}. SLSQP: {len(names[PEER_SOLVED])}")
    for tally in (UNCLAIMED, UNBOUNDED, INFEASIBLE, MISSED, FALSE_CLAIM):
        print(f"{tally}: {len(names[tally])}", *names[tally])
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB")
    # A problem with no minimum to find counts neither way.
    solvable = len(problems) - len(names[UNBOUNDED]) - len(names[INFEASIBLE])
    return solved / max(solvable, 1), names[FALSE_CLAIM]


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
    problems = load(arguments.names, arguments.others)
    # Each collection would else walk through all of sif2jax.
    gc.freeze()
    share, false_claims = run(problems)
    raise SystemExit(bool(false_claims) or share < REQUIRED_SHARE)


if __name__ == "__main__":
    main()
