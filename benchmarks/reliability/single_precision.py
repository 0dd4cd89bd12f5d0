"""Compare float32 with float64: `python -m benchmarks.reliability.single_precision`."""

import jax
import numpy as np

import jaxgp
from benchmarks.page import command_line, publish
from benchmarks.speed import qp_cases

SEEDS, DISTANCE = 10, 1e-3


def main():
    write = command_line(__doc__).parse_args().write
    jax.config.update("jax_enable_x64", True)
    lines = [
        f"| Workload | Problems | `SUCCESS` and within {DISTANCE} | Worst distance |",
        "|---|--:|--:|--:|",
    ]
    for workload in (qp_cases.dense_qp, qp_cases.projection_layer):
        distances = []
        for data in map(workload, range(SEEDS)):
            solve = jaxgp.batch(jaxgp.solve_qp, qp_cases.in_axes(data))
            single, double = (
                solve(*(data[name].astype(dtype) for name in qp_cases.ORDER))
                for dtype in (np.float32, np.float64)
            )
            distance = np.abs(single.x - double.x).max(1)
            distances.extend(np.where(single.success & double.success, distance, np.inf))
        close = np.sum(np.array(distances) <= DISTANCE)
        lines.append(
            f"| `{workload.__name__}` | {len(distances):,} | {close:,} | {max(distances):.0e} |"
        )
    publish("\n".join(lines), "float32.md", "float32", write)


if __name__ == "__main__":
    main()
