"""Solve AC optimal power flow from the flat start, beside IPOPT.

    JAXGP_PROBLEMS=/path/to/problems python -m benchmarks.reliability.power_flow [NAME ...]

The folder `power/` holds grids of the IEEE PES Power Grid Library: MATPOWER's tables `bus`, `gen`,
`gencost` and `branch`, the `base` power, and the published `optimum`.
"""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import jaxgp
from benchmarks.measure import timed
from benchmarks.page import command_line, publish

# A grid is solved within this violation, and this share above the optimum.
VIOLATION, EXCESS = 1e-5, 1e-4
BATCH_GRID, BATCH, LOAD_SPREAD, REPEATS = "case118_ieee", 64, 0.05, 3
JAX = SimpleNamespace(cos=jnp.cos, sin=jnp.sin, join=jnp.concatenate, add=jax.ops.segment_sum)
NUMPY = SimpleNamespace(
    cos=np.cos,
    sin=np.sin,
    join=np.concatenate,
    add=lambda v, index, size: np.bincount(index, v, size),
)


def read(name):
    return np.load(Path(os.environ["JAXGP_PROBLEMS"], "power", f"{name}.npz"))


def model(grid):
    """The start, bounds and loads, and `cost(x)`, `balance(x, load, ops)`, `limits(x, ops)`.

    `x` holds angles, voltages, and real and reactive generation. `ops` has `cos`, `sin`, `join` for
    concatenation and `add(values, index, size)` for sums by bus, so any library can supply them.
    """
    base, bus = float(grid["base"]), grid["bus"]
    running = grid["gen"][:, 7] > 0
    gen, price = grid["gen"][running], grid["gencost"][running, -3:]
    line = grid["branch"][grid["branch"][:, 10] > 0]
    place = {int(number): i for i, number in enumerate(bus[:, 0])}
    at, start, end = (
        np.array([place[int(k)] for k in c]) for c in (gen[:, 0], line[:, 0], line[:, 1])
    )
    n, k = len(bus), len(gen)
    series, charge = 1 / (line[:, 2] + 1j * line[:, 3]), 0.5j * line[:, 4]
    tap = np.where(line[:, 8] == 0, 1, line[:, 8]) * np.exp(1j * np.radians(line[:, 9]))
    # Each line appears twice, once as seen from each end.
    near, far = np.r_[start, end], np.r_[end, start]
    own = np.r_[(series + charge) / abs(tap) ** 2, series + charge]
    mutual = np.r_[-series / tap.conj(), -series / tap]
    rating = np.tile(line[:, 5], 2) / base

    def flows(x, ops):
        angle, v, w = x[near] - x[far], x[n + near], x[n + far]
        cos, sin = ops.cos(angle), ops.sin(angle)
        real = v * v * own.real + v * w * (cos * mutual.real + sin * mutual.imag)
        return real, -v * v * own.imag + v * w * (sin * mutual.real - cos * mutual.imag)

    def cost(x):
        power = x[2 * n : 2 * n + k] * base
        return (power * power * price[:, 0] + power * price[:, 1] + price[:, 2]).T @ np.ones(k)

    def balance(x, load, ops):
        (real, reactive), squares = flows(x, ops), x[n : 2 * n] ** 2 / base
        p = ops.add(x[2 * n : 2 * n + k], at, n) - ops.add(real, near, n) - squares * bus[:, 4]
        q = ops.add(x[2 * n + k :], at, n) - ops.add(reactive, near, n) + squares * bus[:, 5]
        return ops.join([p, q]) - load

    def limits(x, ops):
        (real, reactive), angle = flows(x, ops), x[start] - x[end]
        low, high = np.radians(line[:, 11]), np.radians(line[:, 12])
        return ops.join([real**2 + reactive**2 - rating**2, angle - high, -angle + low])

    free = np.where(bus[:, 1] == 3, 0, np.inf)
    lb = np.r_[-free, bus[:, 12], gen[:, 9] / base, gen[:, 4] / base]
    ub = np.r_[free, bus[:, 11], gen[:, 8] / base, gen[:, 3] / base]
    x0 = np.clip(np.r_[np.zeros(n), np.ones(n), (lb[2 * n :] + ub[2 * n :]) / 2], lb, ub)
    load = np.r_[bus[:, 2], bus[:, 3]] / base
    return SimpleNamespace(
        x0=x0, lb=lb, ub=ub, load=load, cost=cost, balance=balance, limits=limits
    )


def solve(problem, load):
    rows = jaxgp.Nonlinear(
        eq=lambda x: problem.balance(x, load, JAX),
        ineq=lambda x: problem.limits(x, JAX),
        within=jaxgp.Box(problem.lb, problem.ub),
    )
    return jaxgp.minimize(problem.cost, problem.x0, rows)


def is_solved(problem, load, x, optimum):
    x = np.asarray(x)
    misses = abs(problem.balance(x, load, NUMPY)), problem.limits(x, NUMPY)
    violation = np.r_[*misses, problem.lb - x, x - problem.ub].max()
    return violation < VIOLATION and problem.cost(x) <= optimum * (1 + EXCESS)


def ipopt(problem):
    """A function from loads to IPOPT's cost, steps, success and the cost's gradient."""
    import casadi as ca

    add = lambda v, index, size: (
        ca.DM.triplet(
            index.tolist(), list(range(len(index))), ca.DM.ones(len(index)), size, len(index)
        )
        @ v
    )
    ops = SimpleNamespace(cos=ca.cos, sin=ca.sin, join=ca.vcat, add=add)
    x, load = ca.SX.sym("x", len(problem.x0)), ca.SX.sym("load", len(problem.load))
    equal, below = problem.balance(x, load, ops), problem.limits(x, ops)
    program = dict(x=x, p=load, f=problem.cost(x), g=ca.vertcat(equal, below))
    solver = ca.nlpsol(
        "flow", "ipopt", program, {"print_time": False, "ipopt": dict(print_level=0, sb="yes")}
    )
    low = np.r_[np.zeros(equal.numel()), np.full(below.numel(), -np.inf)]

    def solve(load):
        answer = solver(x0=problem.x0, p=load, lbx=problem.lb, ubx=problem.ub, lbg=low, ubg=0)
        return (
            float(answer["f"]),
            solver.stats()["iter_count"],
            solver.stats()["success"],
            -answer["lam_p"].full().ravel(),
        )

    return solve


def side_by_side(ours, peer):
    """Our first call, the least time of each over turns, and their results."""
    first, _ = timed(ours)
    turns = [(timed(ours), timed(peer)) for _ in range(REPEATS)]
    seconds = [min(turn[side][0] for turn in turns) for side in (0, 1)]
    return first, *seconds, turns[-1][0][1], turns[-1][1][1]


def one_grid(name):
    """Whether it is solved, each side's steps and seconds, and our first call."""
    problem = model(grid := read(name))
    compiled, peer = jax.jit(lambda load: solve(problem, load)), ipopt(problem)
    ours = lambda: jax.block_until_ready(compiled(problem.load))
    first, *seconds, found, (_, steps, *_) = side_by_side(ours, lambda: peer(problem.load))
    solved = found.success and is_solved(problem, problem.load, found.x, grid["optimum"])
    return bool(solved), int(found.steps), steps, *seconds, first


def batch_of_loads():
    """As `one_grid`. Each cost and its gradient in the loads must be IPOPT's."""
    problem, rng = model(read(BATCH_GRID)), np.random.default_rng(0)
    loads = problem.load * (1 + LOAD_SPREAD * rng.normal(size=(BATCH, problem.load.size)))

    def cost(load):
        found = solve(problem, load)
        return found.value, (found.success, found.steps)

    mapped, peer = jaxgp.batch(jax.value_and_grad(cost, has_aux=True)), ipopt(problem)
    ours = lambda: jax.device_get(mapped(loads))
    first, *seconds, found, wanted = side_by_side(ours, lambda: list(map(peer, loads)))
    (costs, (success, steps)), slopes = found
    its_costs, its_steps, _, its_slopes = map(np.array, zip(*wanted, strict=True))
    agrees = abs(slopes - its_slopes).max() <= EXCESS * abs(its_slopes).max()
    solved = success.all() and agrees and np.allclose(costs, its_costs, rtol=EXCESS)
    return bool(solved), int(np.median(steps)), int(np.median(its_steps)), *seconds, first


def main():
    parser = command_line(__doc__)
    parser.add_argument("names", nargs="*", help="the default is all grids, and the batch")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    paths = Path(os.environ["JAXGP_PROBLEMS"], "power").glob("*.npz")
    names = options.names or sorted(
        (path.stem for path in paths), key=lambda n: len(read(n)["bus"])
    )
    rows = {f"`{name}`": one_grid(name) for name in names}
    mean = np.exp(np.mean([np.log(row[4] / row[3]) for row in rows.values()]))
    if not options.names:
        rows[f"{BATCH} loads on `{BATCH_GRID}`, with gradients"] = batch_of_loads()
    lines = [
        "| Grid | Solved | Steps; IPOPT's | Time, ms; IPOPT's | Times as fast | First call, s |",
        "|---|---|--:|--:|--:|--:|",
    ]
    for name, (solved, steps, its_steps, time, its_time, first) in rows.items():
        lines.append(
            f"| {name} | {'yes' if solved else 'no'} | {steps}; {its_steps} "
            f"| {1e3 * time:,.1f}; {1e3 * its_time:,.1f} | {its_time / time:.2f} | {first:.0f} |"
        )
    lines.append(f"\nIn the geometric mean over the grids, jaxgp is {mean:.2f} times as fast.")
    publish("\n".join(lines), "reliability.md", "power", options.write)
    return int(not all(row[0] for row in rows.values()))


if __name__ == "__main__":
    sys.exit(main())
