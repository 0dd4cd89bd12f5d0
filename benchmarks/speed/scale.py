"""Time and memory as a batch or a problem grows tenfold: `python -m benchmarks.speed.scale`."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxgp
from benchmarks import workloads
from benchmarks.measure import peak_mib, timed
from benchmarks.page import command_line, publish
from benchmarks.speed import qp_cases, smooth_cases

CHECKED = 500


def projections(count):
    """Seconds, the peak memory of the process beyond inputs and outputs, and the worst error."""
    data = workloads.projection_layer(0, batch=count)
    y, b, G, h, A = (data[name] for name in "ybGhA")
    project = jaxgp.batch(lambda y, b: jaxgp.Polyhedron(G, h, A, b).project(y))
    project(y[:1024], b[:1024])
    seconds, x = timed(lambda: np.asarray(project(y, b)))
    beyond = peak_mib() - (y.nbytes + b.nbytes + x.nbytes) / 2**20
    rows = np.linspace(0, count - 1, CHECKED).astype(int)
    sample = {"P": np.eye(y.shape[1]), "q": -y[rows], "G": G, "h": h, "A": A, "b": b[rows]}
    error = qp_cases.kkt_errors(sample, x[rows]).max() if np.isfinite(x).all() else np.inf
    return f"`projection_layer`, {count:,} problems", seconds, beyond, error


def torsion(side):
    case = smooth_cases.torsion(side)
    case.ours()
    seconds, x = timed(case.ours)
    return f"`torsion`, {side**2:,} variables", seconds, peak_mib(), case.error(x).max()


def in_float64(function, size):
    jax.config.update("jax_enable_x64", True)
    return function(size)


def main():
    write = command_line(__doc__).parse_args().write
    lines = ["| Workload | Time, s | Peak, MiB | Worst error |", "|---|--:|--:|--:|"]
    for run in [(projections, 10**5), (projections, 10**6), (torsion, 300), (torsion, 949)]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            name, seconds, memory, error = process.submit(in_float64, *run).result()
        lines.append(f"| {name} | {seconds:.1f} | {memory:.0f} | {error:.0e} |")
    publish("\n".join(lines), "performance.md", "scale", write)


if __name__ == "__main__":
    main()
