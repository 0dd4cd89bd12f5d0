"""Solve seeded cone problems with known answers, and count the false claims.

    python -m benchmarks.reliability.cone_stress [--lopsided] [family ...]

The exit code is 1 after a false claim.
"""

import collections
import functools
import sys

import jax
import numpy as np
from tqdm import tqdm

import jaxgp
from benchmarks.page import command_line, publish
from benchmarks.reliability import cone_answers, cone_atoms
from benchmarks.reliability.cone_answers import Family

MIXED = ("soc", 2, 10), ("psd", 1, 25), ("exp", 3, 3), ("pow", 3, 3)
FAMILIES = {
    "second_order_qp": Family(10, 5, 2, (("soc", 4, 4),)),
    "second_order_lp": Family(30, 15, 5, (("soc", 12, 5),), linear=True),
    "semidefinite_qp": Family(12, 4, 2, (("psd", 2, 16),)),
    "semidefinite_lp": Family(15, 3, 3, (("psd", 1, 36),), linear=True),
    "exponential_qp": Family(8, 4, 1, (("exp", 4, 3),)),
    "exponential_lp": Family(12, 4, 2, (("exp", 8, 3),), linear=True),
    "power_qp": Family(8, 4, 1, (("pow", 4, 3),)),
    "mixed_qp": Family(30, 10, 4, MIXED),
}
# These get a variable for each row of their cones.
LOPSIDED = {
    "second_order": Family(10, 5, 2, (("soc", 4, 4),), linear=True),
    "semidefinite": Family(8, 4, 2, (("psd", 2, 9),), linear=True),
    "exponential": Family(8, 4, 1, (("exp", 4, 3),), linear=True),
    "power": Family(8, 4, 1, (("pow", 4, 3),), linear=True),
}
# Single precision gets milder disguises, and is judged to its own accuracy.
DISGUISES = {np.float64: {}, np.float32: {"decades": 1, "least_gap": 1e-2}}
SPANS = {np.float64: {"decades": 12}, np.float32: {"decades": 6}}
ACCURACY = {np.float64: {}, np.float32: {"solved": 1e-3, "false_claim": 1e-2}}


def verdicts(name, seeds, dtype=np.float64):
    """For each seed of a family or an atom, the true status and the verdict on the answer."""
    if name in cone_atoms.ATOMS:
        for seed in seeds:
            case = cone_atoms.make(seed, name, **SPANS[dtype])
            verdict = cone_atoms.judge(case, *cone_atoms.solve(case, dtype)[:2], **ACCURACY[dtype])
            yield cone_atoms.FORMS[case.form][0], verdict
        return
    family = (FAMILIES | LOPSIDED)[name]
    make = functools.partial(cone_answers.make, **DISGUISES[dtype])
    if name in LOPSIDED:
        make = functools.partial(cone_answers.make_lopsided, **DISGUISES[dtype] | SPANS[dtype])
    solve = jax.jit(functools.partial(cone_answers.solve, family))
    for seed in seeds:
        case = make(seed, family)
        solution = solve(jax.tree.map(lambda array: array.astype(dtype), case.data))
        status = jaxgp.Status(int(solution.status)).name
        yield case.status, cone_answers.judge(family, case, status, solution.x, **ACCURACY[dtype])


def main():
    parser = command_line(__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", help="the default is all of them")
    parser.add_argument("--count", type=int, default=1250, help="of each family")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument(
        "--lopsided", action="store_true", help="answers whose entries differ hugely"
    )
    options = parser.parse_args()
    known = [*LOPSIDED, *cone_atoms.ATOMS] if options.lopsided else list(FAMILIES)
    if unknown := set(options.families) - set(known):
        parser.error(f"unknown families: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    dtype, counts = np.float32 if options.float32 else np.float64, collections.Counter()
    seeds = range(options.first_seed, options.first_seed + options.count)
    for name in options.families or known:
        results = verdicts(name, tqdm(seeds, name, disable=None), dtype)
        for seed, (truth, verdict) in zip(seeds, results, strict=True):
            source = "CVXPY" if name in cone_atoms.ATOMS else "`within`"
            counts[f"{source} | " * options.lopsided + f"`{truth}`", verdict] += 1
            if verdict != "solved":
                tqdm.write(f"{verdict}: {name}, seed {seed}, truth {truth}")
        tqdm.write(f"After {name}: {counts.total():,} problems")

    lines = [
        "| Stated by " * options.lopsided
        + "| True status | Problems | Solved | Unsolved | False claims |",
        "|---" * options.lopsided + "|---|--:|--:|--:|--:|",
    ]
    for source in ("`within` | ", "CVXPY | ") if options.lopsided else ("",):
        for truth in ("SUCCESS", "INFEASIBLE", "UNBOUNDED"):
            label = f"{source}`{truth}`"
            row = [counts[label, verdict] for verdict in ("solved", "unsolved", "false")]
            lines.append(f"| {label} | " + " | ".join(f"{n:,}" for n in [sum(row), *row]) + " |")
    table = "lopsided " * options.lopsided + np.dtype(dtype).name
    publish("\n".join(lines), "cones.md", table, options.write)
    return int(any(verdict == "false" for _, verdict in counts))


if __name__ == "__main__":
    sys.exit(main())
