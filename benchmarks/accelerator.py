"""Measure a GPU in under eight minutes: `python -m benchmarks.accelerator`.

Each timing has a process of its own. Several compile at once, and then they are timed one at a
time while the others wait. Every answer is checked in NumPy. The table is rewritten after each
group, and the most telling rows come first, so a run that reaches its time limit leaves those.
The exit code is 1 if a process of jaxgp's fails, or an answer with `SUCCESS` is wrong.
"""

import importlib.util
import multiprocessing
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxgp
from benchmarks.measure import timed
from benchmarks.page import command_line, hardware, publish
from benchmarks.speed.accelerator_cases import ACCURACY, CASES, errors_of
from jaxgp.xla.threads import core_count

BATCHES, SHORT_BATCH = (65_536, 1024), 8
# For these, the large batch would take tens of gigabytes.
LARGE_PROBLEMS = ("stagewise_mpc", "primal_dual_mpc", "quadrotor")
PEERS = {"dense_qp": "qpax", "decay_fits": "optimistix"}
GRAPH_FLAG = "--xla_gpu_enable_command_buffer=+WHILE"
LIMIT_SECONDS, SECONDS_A_TIMING, MOST_SECONDS_A_TIMING = 450, 0.3, 40
# A process holds up to this much of the host's memory, in bytes.
PROCESS_BYTES = 5 * 2**30
# An answer with `SUCCESS` is a false claim if it misses the accuracy by this factor.
FALSE_CLAIM = 100


class Job(NamedTuple):
    """`way` is "plain", "graph" for `GRAPH_FLAG`, "cpu" for `jaxgp.batch` there, or "peer"."""

    case: str
    batch: int
    dtype: str
    way: str


class Result(NamedTuple):
    seconds: float
    share_solved: float
    false_claims: int


def plan(cases, batches, dtypes):
    jobs = []
    for case in cases:
        has_peer = case in PEERS and importlib.util.find_spec(PEERS[case])
        ways = ["plain", "graph", "cpu", *(["peer"] if has_peer else [])]
        sizes = [min(batches)] if case in LARGE_PROBLEMS else batches
        jobs += [Job(case, size, dtype, way) for dtype in dtypes for size in sizes for way in ways]
    return jobs


def serve(pipe, job, seed):
    """Compile, and then when asked, time the calls and check the answers."""
    if job.way == "graph":
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {GRAPH_FLAG}"
    if job.way == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if job.way == "peer":
        # With jaxlib 0.10 on two cores, the peers can hang without more threads.
        os.environ.setdefault("PJRT_NPROC", str(max(4, core_count())))
    jax.config.update("jax_enable_x64", job.dtype == "float64")
    # jaxgp sets this for itself. Without it, a peer would multiply in TF32 and miss the accuracy.
    jax.config.update("jax_default_matmul_precision", "highest")
    case = CASES[job.case](seed, job.batch, job.dtype)
    if job.way == "cpu":
        call = jaxgp.batch(case.solve)
        call(*case.inputs)
    else:
        solve = case.peer if job.way == "peer" else case.solve
        call = jax.jit(jax.vmap(solve)).lower(*case.inputs).compile()
    pipe.send("compiled")

    pipe.recv()
    inputs = jax.device_put(case.inputs)
    run = lambda: jax.block_until_ready(call(*inputs))
    answers, times = jax.device_get(run()), []
    while sum(times) < SECONDS_A_TIMING:
        times.append(timed(run)[0])
    errors, claims = errors_of(case, answers) / ACCURACY[job.dtype], answers["success"].astype(bool)
    false_claims = int(np.sum(claims & (errors > FALSE_CLAIM))) * (job.way != "peer")
    pipe.send(Result(min(times), np.mean(claims & (errors <= 1)), false_claims))


def measure(jobs, seed, deadline):
    """For each job, its `Result`, or "failed" or "out of time"."""
    context, workers, outcomes = multiprocessing.get_context("spawn"), {}, {}
    for job in jobs:
        near, far = context.Pipe()
        workers[job] = near, context.Process(target=serve, args=(far, job, seed), daemon=True)
        workers[job][1].start()
        far.close()

    def hear(job, patience, request=None):
        pipe, process = workers[job]
        try:
            if request:
                pipe.send(request)
            has_answered = pipe.poll(np.clip(deadline - time.monotonic(), 0, patience))
            outcomes[job] = pipe.recv() if has_answered else "out of time"
        except (EOFError, OSError):
            outcomes[job] = "failed"
        if outcomes[job] != "compiled":
            # The next process needs the card's memory.
            process.kill()
            process.join()

    for job in jobs:
        hear(job, np.inf)
    for job in jobs:
        if outcomes[job] == "compiled":
            hear(job, MOST_SECONDS_A_TIMING, request="time")
    return outcomes


def describe(outcome, ours=None):
    """A time in ms, then how many times as long it is as ours, and any share that is not solved."""
    if not isinstance(outcome, Result):
        return outcome
    text = f"{1e3 * outcome.seconds:,.2f}"
    if isinstance(ours, Result):
        text += f" (**{outcome.seconds / ours.seconds:.3g}×**)"
    if outcome.share_solved < 1:
        text += f", {100 * outcome.share_solved:.4g}% solved"
    return text + f", {outcome.false_claims} false claims" * (outcome.false_claims > 0)


def table(outcomes):
    lines = [
        "| Workload | Batch | dtype | `jit(vmap(...))`, ms | With `+WHILE`, ms "
        "| `batch` on the CPU, ms | Peer | Peer, ms |",
        "|---|--:|---|--:|--:|--:|---|--:|",
    ]
    for job, ours in outcomes.items():
        if job.way == "plain":
            missing = "skipped" if job.case in PEERS else ""
            graph, cpu, peer = (
                describe(outcomes.get(job._replace(way=way), missing), ours)
                for way in ("graph", "cpu", "peer")
            )
            cells = f"`{job.case}`", f"{job.batch:,}", job.dtype, describe(ours), graph, cpu
            lines.append(f"| {' | '.join(cells)} | {PEERS.get(job.case, '')} | {peer} |")
    return "\n".join(lines)


def processes_at_once():
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(1, min(core_count(), memory // PROCESS_BYTES))


def main():
    start = time.monotonic()
    parser = command_line(__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--short", action="store_true", help="tiny float32 batches, as a trial")
    parser.add_argument("--seconds", type=float, default=LIMIT_SECONDS, help="the time limit")
    parser.add_argument(
        "--output", type=Path, default="accelerator.md", help="where the table goes"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.cases) - CASES.keys():
        parser.error(f"unknown workloads: {', '.join(unknown)}")
    # The processes share the card, so each takes only the memory that it needs.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if options.write and jax.default_backend() == "cpu":
        parser.error("--write is for the table of an accelerator, and JAX finds none.")

    sizes = ([SHORT_BATCH], ["float32"]) if options.short else (BATCHES, list(ACCURACY))
    jobs, width = plan(options.cases, *sizes), processes_at_once()
    outcomes, deadline = dict.fromkeys(jobs, "out of time"), start + options.seconds
    for first in range(0, len(jobs), width):
        if time.monotonic() < deadline:
            outcomes |= measure(jobs[first : first + width], options.seed, deadline)
            print(f"{min(first + width, len(jobs))} of {len(jobs)} timings", file=sys.stderr)
        options.output.write_text(f"{hardware()}\n\n{table(outcomes)}\n")
    publish(table(outcomes), "gpu.md", "accelerator", options.write)
    is_wrong = lambda outcome: outcome == "failed" or getattr(outcome, "false_claims", 0)
    return int(any(is_wrong(outcome) for job, outcome in outcomes.items() if job.way != "peer"))


if __name__ == "__main__":
    sys.exit(main())
