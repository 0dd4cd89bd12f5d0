"""Time jaxgp beside its peers: `python -m benchmarks.speed [workload ...]`.

Each contestant runs in a process of its own, which gives its first call and peak memory. The
contestants of a row then take turns, so that a busy machine slows them alike, and the best time of
each counts. Every answer is checked outside the solvers.
"""

import importlib.util
import multiprocessing
import os
import time
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import jaxgp
from benchmarks import workloads
from benchmarks.measure import peak_mib, timed
from benchmarks.page import DOCS, command_line, publish
from benchmarks.speed import (
    cone_cases,
    control_cases,
    fitting_cases,
    large_fit_cases,
    qp_cases,
    smooth_cases,
    sparse_cases,
)

ACCURACY = 1e-6
HEADER = (
    "| Workload | Call | Peer | Times as fast | ms | First call, s | Peak, MiB | Worst error |",
    "|---|---|---|--:|--:|--:|--:|--:|",
)
TURNS, SECONDS_A_TURN, SECONDS_A_ROW = 8, 0.25, 12


class Row(NamedTuple):
    workload: str
    call: str
    ours: str
    peer: str
    peer_name: str


JOBS = {
    "Small QPs and projections": [
        Row("dense_qp", "jit(vmap(solve_qp))", "jaxgp_vmap", "qpax_vmap", "qpax"),
        Row("dense_qp", "batch(solve_qp)", "jaxgp_batch", "moreau_batch", "Moreau"),
        Row("dense_qp", "jit(scan(solve_qp))", "jaxgp_scan", "daqp_loop", "DAQP"),
        Row("projection_layer", "jit(vmap(solve_qp))", "jaxgp_vmap", "qpax_vmap", "qpax"),
        Row("projection_layer", "batch(solve_qp)", "jaxgp_batch", "moreau_batch", "Moreau"),
        Row("projection_layer", "jit(vmap(grad(...)))", "jaxgp_gradient", "qpax_gradient", "qpax"),
        Row("simplex_points", "jit(vmap(project))", "jaxgp", "optax", "optax"),
        Row("drifting_qp", "jit(solve_qp), warm", "jaxgp_warm", "daqp_warm", "DAQP"),
        Row("one_qp", "solve_qp", "jaxgp_eager", "qpax_jit", "qpax"),
        Row("one_qp", "jit(solve_qp)", "jaxgp_jit", "qpax_jit", "qpax"),
        Row("tiny_qp", "jit(vmap(solve_qp)), elastic", "jaxgp_elastic", "jaxgp_vmap", "hard rows"),
    ],
    "Fits and smooth problems": [
        Row("box_least_squares", "jit(vmap(minimize))", "jaxgp", "scipy", "SciPy"),
        Row("decay_fits", "jit(vmap(minimize))", "jaxgp", "scipy", "SciPy"),
        Row("decay_residuals", "jit(vmap(least_squares))", "jaxgp", "scipy", "SciPy"),
        Row("decay_in_jax", "jit(vmap(least_squares))", "jaxgp", "optimistix", "Optimistix"),
        Row("bundle_adjustment", "jit(least_squares)", "jaxgp", "scipy", "SciPy"),
        Row("torsion", "jit(minimize)", "jaxgp", "scipy", "SciPy"),
    ],
    "Penalties": [
        Row("sparse_codes", "batch(minimize)", "jaxgp", "sklearn", "scikit-learn"),
        Row("lasso_path", "jit(scan(minimize))", "jaxgp", "sklearn", "scikit-learn"),
        Row("logistic_path", "jit(scan(minimize))", "jaxgp", "sklearn", "liblinear"),
        Row("backtest", "jit(scan(minimize))", "jaxgp", "cvxpy", "CVXPY on Clarabel"),
        Row("backtest_gradient", "jit(grad(...))", "jaxgp", "", "none"),
    ],
    "Control": [
        Row("mpc_by_stages", "batch(optimal_control)", "jaxgp", "piqp", "PIQP"),
        Row("long_mpc_by_stages", "batch(optimal_control)", "jaxgp", "piqp", "PIQP"),
        Row("car_among_obstacles", "batch(optimal_control)", "jaxgp", "casadi", "Fatrop"),
        Row("quadrotor", "batch(optimal_control)", "jaxgp", "casadi", "Fatrop"),
        Row("cart_pole", "jit(minimize)", "jaxgp", "scipy", "SLSQP"),
        Row("long_cart_pole", "jit(minimize)", "jaxgp", "", "none"),
    ],
    "Sparse and matrix-free QPs": [
        Row("stagewise_mpc", "batch(solve_qp)", "jaxgp", "piqp", "PIQP"),
        Row("long_mpc", "batch(solve_qp)", "jaxgp", "piqp", "PIQP"),
        Row("huge_mpc", "jit(solve_qp)", "jaxgp", "piqp", "PIQP"),
        Row("huge_mpc_eagerly", "solve_qp", "jaxgp", "piqp", "PIQP"),
        Row("factor_portfolio", "batch(solve_qp)", "jaxgp", "piqp", "PIQP"),
        Row("closed_loop", "jit(scan(solve_qp)), warm", "jaxgp", "piqp", "PIQP"),
        Row("deblurring", "jit(grad(...))", "jaxgp", "", "none"),
    ],
    "Cones and CVXPY models": [
        Row("contact_forces", "batch(solve_qp)", "jaxgp", "clarabel", "Clarabel"),
        Row("capped_portfolio", "batch(solve_lp)", "jaxgp", "clarabel", "Clarabel"),
        Row("contact_layer", "batch(grad(layer))", "jaxgp", "cvxpylayers", "cvxpylayers on Moreau"),
        Row("projection_model", "batch(layer)", "jaxgp", "jaxgp_by_hand", "`solve_qp` by hand"),
        Row("dense_model", "batch(layer)", "jaxgp", "jaxgp_by_hand", "`solve_qp` by hand"),
    ],
}
ROWS = [row for rows in JOBS.values() for row in rows]


class Result(NamedTuple):
    seconds: float
    first_call: float
    peak_mib: float
    worst_error: float
    share_accurate: float


def build(workload, contestant, seed):
    """A contestant's call, the function that gives each answer's error, and the error allowed."""
    if workload == "simplex_points":
        import optax

        y = workloads.simplex_points(seed)["y"]
        ours, peer = jaxgp.Simplex().project, optax.projections.projection_simplex
        call = qp_cases.simplex_call(ours if contestant == "jaxgp" else peer, y)
        return call, lambda points: qp_cases.simplex_errors(y, points), ACCURACY
    if workload in ("contact_layer", "projection_model", "dense_model"):
        # Imported here, so that CVXPY counts toward no other row's memory.
        from benchmarks.speed import layer_cases

        case = getattr(layer_cases, workload)(seed)
        return case.ours if contestant == "jaxgp" else case.peer, case.error, case.accuracy
    makers = vars(smooth_cases) | vars(sparse_cases) | vars(cone_cases) | vars(fitting_cases)
    makers |= vars(control_cases) | vars(large_fit_cases)
    if make := makers.get(workload):
        case = make(*(() if workload == "torsion" else (seed,)))
        return case.ours if contestant == "jaxgp" else case.peer, case.error, case.accuracy
    data = getattr(qp_cases, workload)(seed)
    errors = lambda answers: qp_cases.kkt_errors(data, answers)
    if contestant == "jaxgp_gradient":
        errors = lambda answers: np.maximum(*qp_cases.gradient_errors(data, answers))
    if contestant == "qpax_gradient":
        # Its gradient is smoothed on purpose, so only its points are judged.
        errors = lambda answers: qp_cases.kkt_errors(data, answers[0])
    return getattr(qp_cases, contestant)(data), errors, ACCURACY


def serve(pipe, workload, contestant, seed):
    """Make the first call, then take a turn at each request, and at the end check the answers."""
    if contestant.startswith(("qpax", "optimistix")):
        # With jaxlib 0.10 on two cores, these can hang without more threads.
        os.environ["PJRT_NPROC"] = "4"
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    call, errors, accuracy = build(workload, contestant, seed)
    first_call, answers = timed(call)
    times = [first_call]
    pipe.send(None)
    while pipe.recv():
        start = time.perf_counter()
        while time.perf_counter() - start < SECONDS_A_TURN:
            seconds, answers = timed(call)
            times.append(seconds)
        pipe.send(None)
    peak = peak_mib()
    found = errors(answers)
    pipe.send(Result(min(times), first_call, peak, found.max(), np.mean(found <= accuracy)))


def measure(row, seed):
    """The results of jaxgp and, if it is installed, of the peer."""
    has_peer = bool(row.peer and importlib.util.find_spec(row.peer.split("_")[0]))
    context, pipes = multiprocessing.get_context("spawn"), []
    for contestant in [row.ours, row.peer][: 1 + has_peer]:
        near, far = context.Pipe()
        arguments = far, row.workload, contestant, seed
        context.Process(target=serve, args=arguments, daemon=True).start()
        far.close()
        near.recv()
        pipes.append(near)

    def ask(pipe, another_turn):
        pipe.send(another_turn)
        return pipe.recv()

    start = time.perf_counter()
    for _ in range(TURNS):
        if time.perf_counter() - start < SECONDS_A_ROW:
            for pipe in pipes:
                ask(pipe, True)
    return [ask(pipe, False) for pipe in pipes]


def accuracy_of(result):
    share = "" if result.share_accurate == 1 else f" ({result.share_accurate:.1%} pass)"
    return f"{result.worst_error:.0e}{share}"


def table(results):
    lines = []
    for job, rows in JOBS.items():
        if done := [row for row in rows if row in results]:
            lines += [f"### {job}", "", *HEADER, *(line(row, *results[row]) for row in done), ""]
    return "\n".join(lines).rstrip()


def line(row, ours, peer=None):
    ratio = f"**{peer.seconds / ours.seconds:.3g}**" if peer else "skipped" * bool(row.peer)
    both = lambda show: "; ".join(show(one) for one in (ours, peer) if one)
    cells = [
        f"`{row.workload}`",
        f"`{row.call}`",
        row.peer_name,
        ratio,
        both(lambda one: f"{1e3 * one.seconds:,.1f}"),
        both(lambda one: f"{one.first_call:.1f}"),
        f"{ours.peak_mib:.0f}",
        both(accuracy_of),
    ]
    return f"| {' | '.join(cells)} |"


def plot(results, path):
    from matplotlib.figure import Figure

    ratios = {row: r[1].seconds / r[0].seconds for row, r in results.items() if len(r) == 2}
    labels = [f"{row.workload}, {row.call} / {row.peer_name}" for row in ratios]
    figure = Figure(figsize=(9, 8), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(labels, np.array(list(ratios.values())) - 1, left=1)
    axes.bar_label(bars, [f"{ratio:.3g}" for ratio in ratios.values()], padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="times as fast as the peer")
    axes.use_sticky_edges = False
    axes.margins(x=0.22)
    axes.invert_yaxis()
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)


def main():
    parser = command_line(__doc__)
    parser.add_argument("workloads", nargs="*", help="the default is all of them")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.workloads) - {row.workload for row in ROWS}:
        parser.error(f"unknown workloads: {', '.join(unknown)}")
    # Several processes share an accelerator here.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    rows = [row for row in ROWS if row.workload in (options.workloads or [row.workload])]
    results = {row: measure(row, options.seed) for row in tqdm(rows, unit="row")}
    publish(table(results), "performance.md", "speed", options.write)
    if options.write:
        plot(results, DOCS / "images" / "speed.png")
    return int(any(result[0].share_accurate < 1 for result in results.values()))
