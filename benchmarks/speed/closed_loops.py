"""Warm starts and budgets in a closed loop: `python -m benchmarks.speed.closed_loops`."""

import functools

import jax
import numpy as np

from benchmarks import workloads
from benchmarks.page import command_line, publish
from benchmarks.speed import control_cases

SYSTEMS, TICKS, NOISES = 8, 60, (0.0, 0.01)


def planners(data):
    """For a batch: the plan from nothing, from the last plan, and that with a budget of one."""

    def plan(x0, last=None, **options):
        shifted = last and last.shifted()
        return control_cases.planner(data)(x0, warm_start=shifted, **options).replace(gains=None)

    return [jax.jit(jax.vmap(one)) for one in (plan, plan, functools.partial(plan, budget=1))]


def drive(data, cold, warm, dtype, noise):
    """The cost for each system, each tick's plans, and the steps that they take from nothing."""
    x, rng = data["starts"].astype(dtype), np.random.default_rng(0)
    plan, total, plans, steps = cold(x), 0, [], []
    for _ in range(TICKS):
        u = np.asarray(plan.controls[:, 0])
        total += data["cost"](x.T, u.T)
        x = (data["dynamics"](x.T, u.T, np).T + noise * rng.normal(size=x.shape)).astype(dtype)
        plans.append(plan := warm(x, plan))
        steps.append(cold(x).steps)
    return total, jax.tree.map(lambda *leaves: np.array(leaves), *plans), np.array(steps)


def main():
    options = command_line(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    lines = [
        "| Workload | Noise | Steps from nothing | From a shifted plan "
        "| Worst cost with `budget=1`, over converged | Solved in float32 | Most steps there |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    for name in "car_among_obstacles", "quadrotor":
        data = getattr(workloads, name)(0, batch=SYSTEMS)
        cold, warm, hurried = planners(data)
        for noise in NOISES:
            cost, plans, steps = drive(data, cold, warm, np.float64, noise)
            ratio = (drive(data, cold, hurried, np.float64, noise)[0] / cost).max()
            single = drive(data, cold, warm, np.float32, noise)[1]
            lines.append(
                f"| `{name}` | {noise:g} | {steps.mean():.2f} | {plans.steps.mean():.2f} "
                f"| {ratio:.3f} | {single.success.mean():.1%} | {single.steps.max()} |"
            )
    publish("\n".join(lines), "control.md", "loops", options.write)


if __name__ == "__main__":
    main()
