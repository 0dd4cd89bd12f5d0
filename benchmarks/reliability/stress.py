"""Solve many disguised problems with known answers, and count the false claims.

    python -m benchmarks.reliability.stress --count 100000

The exit code is 1 after a false claim.
"""

import argparse
import collections
import sys
from unittest import mock

import jax
import numpy as np
from tqdm import tqdm

import jaxgp
from benchmarks.reliability import known_answers
from jaxgp.qp import paths

# Variables, inequalities, equalities, and whether the problem is an LP.
SHAPES = (
    (2, 4, 0, False),
    (6, 10, 3, False),
    (12, 30, 4, False),
    (3, 6, 1, True),
    (8, 16, 3, True),
)
BATCH = 500
# Single precision gets milder disguises, and is judged to its own accuracy.
DISGUISES = {np.float64: {}, np.float32: {"decades": 3, "least_gap": 1e-2}}
ACCURACY = {np.float64: {}, np.float32: {"solved": 1e-3, "false_claim": 1e-2}}


def as_kind(kind, matrix):
    """An array as a "Sparse" or an "Operator"."""
    if kind == "Operator":
        return jaxgp.Operator(lambda x: matrix @ x, matrix.shape)
    return jaxgp.Sparse(matrix.ravel(), *np.indices(matrix.shape).reshape(2, -1), matrix.shape)


def never_dense():
    """A context in which a small `Sparse` or `Operator` takes the path of a large one."""
    return mock.patch.object(paths, "_suits_dense", lambda *_: False)


def batched_solver(linear, solver=None, kind=None):
    """A compiled function from a batch of the eight arrays to its solutions."""

    @never_dense()
    def solve(*arrays):
        P, *rest = (as_kind(kind, v) if kind and v.ndim == 2 else v for v in arrays)
        if linear:
            return jaxgp.solve_lp(*rest, solver=solver)
        return jaxgp.solve_qp(P, *rest, solver=solver)

    return jax.jit(jax.vmap(solve))


def verdicts(solve, shape, seeds, dtype=np.float64, make=known_answers.make):
    """For each seed, the true status and the verdict on the answer."""
    *sizes, linear = shape
    cases = [make(seed, *sizes, linear=linear, **DISGUISES[dtype]) for seed in seeds]
    solutions = jax.device_get(solve(*known_answers.stack(cases, dtype)))
    return [
        (case.status, known_answers.judge(case, jaxgp.Status(status).name, x, **ACCURACY[dtype]))
        for case, status, x in zip(cases, solutions.status, solutions.x, strict=True)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--solver", help="a solver's name, in place of the default")
    parser.add_argument("--matrices", choices=("Sparse", "Operator"), help="in place of arrays")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--empty-with-ray", action="store_true", help="only problems of this kind")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solver = options.solver and getattr(jaxgp, options.solver)()
    shapes = [shape for shape in SHAPES if shape[-1] or not (solver and solver.linear_only)]
    batches = -(-options.count // (BATCH * len(shapes)))
    dtype = np.float32 if options.float32 else np.float64
    make = known_answers.make_empty_with_ray if options.empty_with_ray else known_answers.make

    counts = collections.Counter()
    with tqdm(total=batches * BATCH * len(shapes), disable=None) as bar:
        for shape in shapes:
            solve = batched_solver(shape[-1], solver, options.matrices)
            for seeds in options.first_seed + np.arange(batches * BATCH).reshape(batches, BATCH):
                results = verdicts(solve, shape, seeds, dtype, make)
                for seed, result in zip(seeds, results, strict=True):
                    counts[result] += 1
                    if result[1] != "solved":
                        bar.write(f"{result[1]}: shape {shape}, seed {seed}, truth {result[0]}")
                bar.update(BATCH)

    print("\n| True status | Problems | Solved | Unsolved | False claims |\n" + "|---" * 5 + "|")
    for truth in ("SUCCESS", "INFEASIBLE", "UNBOUNDED"):
        row = [counts[truth, verdict] for verdict in ("solved", "unsolved", "false")]
        print(f"| `{truth}` | " + " | ".join(f"{count:,}" for count in [sum(row), *row]) + " |")
    return int(any(verdict == "false" for _, verdict in counts))


if __name__ == "__main__":
    sys.exit(main())
