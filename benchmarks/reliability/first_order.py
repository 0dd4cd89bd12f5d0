"""Score `PrimalDual` beside MPAX and OSQP on the sparse public problems.

    JAXGP_PROBLEMS=/path/to/problems python -m benchmarks.reliability.first_order

Each method gets the same number of iterations, and the same tolerance on its own residual. Its
answer is judged as in `public_problems`. Times are of a solve after compiling.
"""

import collections
import dataclasses
import importlib.util
import sys

import jax
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxgp
from benchmarks.measure import timed
from benchmarks.page import command_line, publish
from benchmarks.reliability.public_problems import NAMES, SPARSE_SETS, chosen, judge, load

# The iterations in one step of PrimalDual.
ROUND = 100


def with_jaxgp(P, q, *constraints, tol, iterations):
    options = {"solver": jaxgp.PrimalDual(), "tol": tol, "max_steps": iterations // ROUND}
    solve = jaxgp.solve_qp if P.nnz else lambda _, *rest, **more: jaxgp.solve_lp(*rest, **more)
    compiled = jax.jit(lambda q: solve(P, q, *constraints, **options)).lower(q).compile()
    seconds, solution = timed(lambda: jax.block_until_ready(compiled(q)))
    return seconds, jaxgp.Status(int(solution.status)).name, solution.x


def with_mpax(P, q, G, h, A, b, lb, ub, *, tol, iterations):
    import mpax
    from mpax.utils import TerminationStatus

    is_finite, convert = np.isfinite(h), lambda matrix: BCOO.from_scipy_sparse(matrix.tocoo())
    rows = convert(A), b, convert(-G[is_finite]), -h[is_finite], lb, ub
    data = mpax.create_qp(convert(P), q, *rows) if P.nnz else mpax.create_lp(q, *rows)
    method = mpax.raPDHG if P.nnz else mpax.r2HPDHG
    solver = method(eps_abs=tol, eps_rel=tol, iteration_limit=iterations)
    compiled = (
        jax.jit(lambda q: solver.optimize(dataclasses.replace(data, objective_vector=q)))
        .lower(q)
        .compile()
    )
    seconds, result = timed(lambda: jax.block_until_ready(compiled(q)))
    names = {
        TerminationStatus.OPTIMAL: "SUCCESS",
        TerminationStatus.PRIMAL_INFEASIBLE: "INFEASIBLE",
    }
    return seconds, names.get(int(result.termination_status), "STALLED"), result.primal_solution


def with_osqp(P, q, G, h, A, b, lb, ub, *, tol, iterations):
    import osqp

    def solve():
        solver, rows = osqp.OSQP(), sparse.vstack([A, G, sparse.eye_array(len(q))])
        limits = np.concatenate([b, np.full_like(h, -np.inf), lb]), np.concatenate([b, h, ub])
        options = {"eps_abs": tol, "eps_rel": tol, "max_iter": iterations, "verbose": False}
        solver.setup(sparse.csc_matrix(P), q, sparse.csc_matrix(rows), *limits, **options)
        return solver.solve(raise_error=False)

    seconds, result = timed(solve)
    names = {"solved": "SUCCESS", "primal infeasible": "INFEASIBLE"}
    return seconds, names.get(result.info.status, "STALLED"), result.x


METHODS = {"jaxgp": with_jaxgp, "MPAX": with_mpax, "OSQP": with_osqp}


def table(groups):
    lines = ["| Set | Method | Solved | False claims | Time, s |", "|---|---|--:|--:|--:|"]
    for (name, method), rows in groups.items():
        verdicts, times = zip(*rows, strict=True)
        lines.append(
            f"| `{name}` | {method} | {verdicts.count('solved')} of {len(rows)} "
            f"| {verdicts.count('false')} | {sum(times):.3g} |"
        )
    return "\n".join(lines)


def main():
    parser = command_line(__doc__.splitlines()[0])
    parser.add_argument("sets", nargs="*", default=SPARSE_SETS, help="folders, or folder/pattern")
    parser.add_argument("--tol", type=float, default=1e-7)
    parser.add_argument("--iterations", type=int, default=20_000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    groups = collections.defaultdict(list)
    for name, path in chosen(parser, options.sets):
        problem = load(path)
        for method in filter(lambda method: importlib.util.find_spec(method.lower()), METHODS):
            arrays = [problem[key] for key in NAMES]
            seconds, status, x = METHODS[method](
                *arrays, tol=options.tol, iterations=options.iterations
            )
            verdict, error = judge(problem, status, np.asarray(x, float))
            groups[name, method].append((verdict, seconds))
            print(
                f"{path.stem:13}{method:7}{verdict:9}{status:11}{error:7.0e}{seconds:8.2f}",
                flush=True,
            )
        jax.clear_caches()
    publish(table(groups), "sparse.md", "first-order", options.write)
    return 0


if __name__ == "__main__":
    sys.exit(main())
