"""Score the default `solve_qp` and `solve_lp` on public problem sets.

    JAXGP_PROBLEMS=/path/to/problems python -m benchmarks.reliability.public_problems mpc maros

Each folder there holds one `.npz` file for each problem. The exit code is 1 after a false claim.
The table of the folders named `sparse_...` is written to the page on sparse problems.
"""

import collections
import contextlib
import os
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import sparse

import jaxgp
from benchmarks.measure import peak_mib, reset_peak, timed
from benchmarks.page import command_line, publish

SETS = ("mpc", "maros", "netlib", "netlib_infeasible")
SPARSE_SETS = ("sparse_maros", "sparse_netlib", "sparse_netlib_infeasible")
FORMS = ("original", "permuted", "rescaled", "dual")
NAMES = ("P", "q", "G", "h", "A", "b", "lb", "ub")
SOLVED, FALSE_CLAIM = 1e-6, 1e-4


def load(path):
    """A problem's arrays. A matrix that is stored by its entries becomes a `csr_array`."""
    problem = dict(np.load(path))
    for name, side in ("Pq", "Gh", "Ab"):
        if name not in problem:
            values, *at = (problem.pop(f"{name}_{part}") for part in ("values", "rows", "columns"))
            problem[name] = sparse.csr_array((values, at), (len(problem[side]), len(problem["q"])))
    return problem


def chosen(parser, sets):
    """The folder and the path of each problem that the command line names."""
    if "JAXGP_PROBLEMS" not in os.environ:
        print("Skipped: set JAXGP_PROBLEMS to the folder that holds the problem sets.")
        sys.exit(0)
    for name, _, pattern in (choice.partition("/") for choice in sets):
        paths = sorted(Path(os.environ["JAXGP_PROBLEMS"], name).glob(f"{pattern or '*'}.npz"))
        if not paths:
            parser.error(f"JAXGP_PROBLEMS has no problem in {name}/{pattern}.")
        yield from ((name, path) for path in paths)


def error(problem, x):
    """The larger of the relative errors in the value and in the constraints."""
    P, q, G, h, A, b, lb, ub = (problem[name] for name in NAMES)
    offset, optimum = problem["offset"], problem["optimum"]
    value = abs(x @ P @ x / 2 + q @ x + offset - optimum) / max(1, abs(optimum), abs(offset))
    violation = np.concatenate([G @ x - h, np.abs(A @ x - b), lb - x, x - ub]).max()
    return max(value, violation / np.abs(np.concatenate([[1], x, G @ x, A @ x])).max())


def judge(problem, status, x):
    """Call an answer "solved", "unsolved" or "false", and give its error."""
    if status in ("MAX_STEPS", "STALLED"):
        return "unsolved", error(problem, x) if np.isfinite(problem["optimum"]) else np.nan
    if not np.isfinite(problem["optimum"]):
        truth = "INFEASIBLE" if problem["optimum"] > 0 else "UNBOUNDED"
        return "solved" if status == truth else "false", np.nan
    if status != "SUCCESS":
        return "false", np.nan
    distance = error(problem, x)
    verdict = "solved" if distance <= SOLVED else "unsolved" if distance <= FALSE_CLAIM else "false"
    return verdict, distance


def disguise(problem, form, rng):
    """The arrays to solve, and the map from their solution back to the problem's."""
    P, q, G, h, A, b, lb, ub = (problem[name] for name in NAMES)
    if form == "permuted":
        j, i, k = (rng.permutation(len(vector)) for vector in (q, h, b))
        arrays = P[j][:, j], q[j], G[i][:, j], h[i], A[k][:, j], b[k], lb[j], ub[j]
        return arrays, lambda x: x[np.argsort(j)]
    if form == "rescaled":
        j, i, k, cost = (10 ** rng.uniform(-3, 3, len(vector)) for vector in (q, h, b, [0]))
        rows = i[:, None] * G * j, np.where(abs(G).sum(1), i, 1) * h, k[:, None] * A * j, k * b
        return (cost * j[:, None] * P * j, cost * j * q, *rows, lb / j, ub / j), lambda x: x * j
    return (P, q, G, h, A, b, lb, ub), lambda x: x


def dual(problem):
    """An LP's dual, as a minimization. An infeasible LP drops its cost, for an unbounded dual."""
    _, q, G, h, A, b, lb, ub = (problem[name] for name in NAMES)
    # The multiplier of a lower bound becomes the slack of its variable's row.
    has_lower, shift = np.isfinite(lb), np.where(np.isfinite(lb), lb, 0)
    G, h = np.vstack([G, np.eye(len(q))]), np.concatenate([h, ub])
    rows, sides = np.vstack([G[np.isfinite(h)], A]), np.concatenate([h[np.isfinite(h)], b])
    q, size = q * np.isfinite(problem["optimum"]), len(sides)
    arrays = (
        *(np.zeros((size, size)), sides - rows @ shift),
        *(-rows.T[has_lower], q[has_lower], -rows.T[~has_lower], q[~has_lower]),
        *(np.where(np.arange(size) < size - len(b), 0, -np.inf), np.full(size, np.inf)),
    )
    totals = {"offset": -problem["offset"] - q @ shift, "optimum": -problem["optimum"]}
    return dict(zip(NAMES, arrays, strict=True)) | totals


def solve(arrays, solver=None, **options):
    """Call `solve_lp` if `P` is zero, and `solve_qp` if not."""
    if abs(arrays[0]).sum():
        return jax.block_until_ready(jaxgp.solve_qp(*arrays, solver=solver, **options))
    return jax.block_until_ready(jaxgp.solve_lp(*arrays[1:], solver=solver, **options))


def solve_with_piqp(arrays):
    """PIQP's status and point, from its dense or its sparse solver."""
    import piqp

    convert = lambda v: sparse.csc_matrix(v) if sparse.issparse(v) else np.asfortranarray(v)
    P, q, G, h, A, b, lb, ub = map(convert, arrays)
    solver = piqp.SparseSolver() if sparse.issparse(P) else piqp.DenseSolver()
    solver.setup(P, q, A, b, G, np.full_like(h, -np.inf), h, lb, ub)
    names = {piqp.PIQP_SOLVED: "SUCCESS", piqp.PIQP_PRIMAL_INFEASIBLE: "INFEASIBLE"}
    return names.get(solver.solve(), "STALLED"), solver.result.x


def score(problem, form, options):
    """Solve one form of a problem, and return its line of the report."""
    problem = dual(problem) if form == "dual" else problem
    arrays, restore = disguise(problem, form, np.random.default_rng(options.seed))
    solver = options.solver and getattr(jaxgp, options.solver)()
    reset_peak()
    first, solution = timed(solve, arrays, solver)
    again = np.nan if options.once else timed(solve, arrays, solver)[0]
    status = jaxgp.Status(int(solution.status)).name
    verdict, distance = judge(problem, status, restore(np.asarray(solution.x)))
    row = {"verdict": verdict, "status": status, "error": distance, "steps": int(solution.steps)}
    row |= {"first": first, "again": again, "peak": peak_mib(), "piqp": np.nan, "peer": "-"}
    if not options.once:
        with contextlib.suppress(ImportError):
            row["piqp"], (status, x) = timed(solve_with_piqp, arrays)
            row["peer"] = judge(problem, status, restore(x))[0]
    return row


def table(groups):
    lines = [
        "| Set | Form | Solved | False claims | Time, s | Longest first call, s | Peak, MiB "
        "| PIQP solved | PIQP time, s |",
        "|---|---" + "|--:" * 7 + "|",
    ]
    for (name, form), rows in groups.items():
        column = lambda key, rows=rows: np.array([row[key] for row in rows])
        solved, false = (np.sum(column("verdict") == verdict) for verdict in ("solved", "false"))
        total = column("again").sum()
        peer = f"{np.sum(column('peer') == 'solved')} | {column('piqp').sum():.3g}"
        lines.append(
            f"| `{name}` | {form} | {solved} of {len(rows)} | {false} | {total:.3g} "
            f"| {column('first').max():.1f} | {column('peak').max():.0f} "
            f"| {'skipped | skipped' if '-' in column('peer') else peer} |"
        )
    return "\n".join(lines)


def main():
    parser = command_line(__doc__.splitlines()[0])
    parser.add_argument("sets", nargs="*", default=SETS, help="folders, or folder/pattern")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS[:1])
    parser.add_argument("--solver", help="a solver's name, in place of the default")
    parser.add_argument("--seed", type=int, default=0, help="for permuting and rescaling")
    parser.add_argument("--once", action="store_true", help="skip the timed second call and PIQP")
    parser.add_argument("--without-metis", action="store_true", help="as if it were not installed")
    options = parser.parse_args()
    if options.without_metis:
        sys.modules["pymetis"] = None
    jax.config.update("jax_enable_x64", True)

    groups, shapes = collections.defaultdict(list), None
    print(f"{'problem':22}{'verdict':9}{'status':11}  error steps first,s again,s  PIQP,s    MiB")
    for name, path in chosen(parser, options.sets):
        problem = load(path)
        if shapes != (shapes := (problem["G"].shape, problem["A"].shape)):
            jax.clear_caches()
        has_dual = not sparse.issparse(problem["P"]) and not problem["P"].any()
        for form in (form for form in options.forms if form != "dual" or has_dual):
            groups[name, form].append(row := score(problem, form, options))
            line = "{verdict:9}{status:11}{error:7.0e}{steps:6}{first:8.1f}{again:8.3f}"
            line += "{piqp:8.3f}{peak:7.0f}"
            print(f"{path.stem:13}{form:9}" + line.format(**row), flush=True)
    page = "sparse.md" if all(name in SPARSE_SETS for name, _ in groups) else "reliability.md"
    publish(table(groups), page, "public", options.write)
    return int(any(row["verdict"] == "false" for rows in groups.values() for row in rows))


if __name__ == "__main__":
    sys.exit(main())
