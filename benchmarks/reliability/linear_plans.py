"""Judge seeded linear plans by Clarabel: `python -m benchmarks.reliability.linear_plans`."""

import collections
import sys

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxgp
from benchmarks.page import command_line, publish

STATES, INPUTS, HORIZON, SEEDS = 3, 2, 12, 200
FAMILIES = "plain", "tight", "unstable", "far", "linear cost"
# The relative error in the value past which a success is false.
FALSE_VALUE = {np.float64: 1e-5, np.float32: 1e-2}
# Clarabel calls a few unbounded plans solved, at values past this.
LOST = 1e10
VERDICTS = {
    "Solved": jaxgp.Status.SUCCESS,
    "PrimalInfeasible": jaxgp.Status.INFEASIBLE,
    "DualInfeasible": jaxgp.Status.UNBOUNDED,
}


def draw(family, seed):
    """A plan about the origin, and the `offset` by which the solver is to see it moved."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    A = rng.normal(size=(STATES, STATES))
    A *= (1.5 if family == "unstable" else 0.98) / abs(np.linalg.eigvals(A)).max()
    is_linear, sometimes = family == "linear cost", lambda size: rng.random(size) < 0.8
    u_limit = rng.uniform(0.1, 0.5 if family == "tight" else 2, INPUTS)
    x_limit = rng.uniform(0.5, 1.5, STATES) * (1 if family in ("tight", "far") else 6)
    return {
        "A": A,
        "B": rng.normal(size=(STATES, INPUTS)),
        "x0": rng.normal(size=STATES),
        "slopes": rng.normal(size=STATES + INPUTS) * is_linear,
        "weight": 1.0 - is_linear,
        "u_limit": np.where(sometimes(INPUTS) & (not is_linear or seed % 2), u_limit, np.inf),
        "x_limit": np.where(sometimes(STATES) & (not is_linear or seed % 3 == 0), x_limit, np.inf),
        "offset": rng.normal(size=STATES) * (family == "far"),
    }


@jax.jit
def solve(A, B, x0, slopes, weight, u_limit, x_limit, offset):
    def cost(x, u, k):
        z = jnp.append(x - offset, u)
        return weight * z @ z / 2 + slopes @ z

    return jaxgp.optimal_control(
        lambda x, u, k: A @ (x - offset) + B @ u + offset,
        cost,
        x0 + offset,
        jnp.zeros((HORIZON, INPUTS), A.dtype),
        control_bounds=jaxgp.Box(-u_limit, u_limit),
        state_bounds=jaxgp.Box(offset - x_limit, offset + x_limit),
    )


def judge(A, B, x0, slopes, weight, u_limit, x_limit, offset):
    """Clarabel's status, or None if it has none, and its value."""
    width, stages = STATES + INPUTS, np.eye(HORIZON + 1)
    gaps = np.kron(stages, np.eye(STATES, width)) - np.kron(np.eye(HORIZON + 1, k=-1), np.c_[A, B])
    limits = np.tile(np.r_[x_limit, u_limit], HORIZON + 1)
    limits[:STATES] = np.inf
    rows, counts = (
        np.eye(len(limits))[np.isfinite(limits)],
        np.repeat([1.0, 0], [HORIZON * width, width]),
    )
    sides = np.r_[x0, np.zeros(HORIZON * STATES), np.tile(limits[np.isfinite(limits)], 2)]
    cones = [clarabel.ZeroConeT(len(gaps)), clarabel.NonnegativeConeT(2 * len(rows))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    P, G = (
        sparse.csc_matrix(M) for M in (np.diag(weight * counts), np.vstack([gaps, rows, -rows]))
    )
    found = clarabel.DefaultSolver(
        P, np.tile(slopes, HORIZON + 1) * counts, G, sides, cones, settings
    ).solve()
    is_lost = abs(found.obj_val) > LOST
    return None if is_lost else VERDICTS.get(str(found.status)), found.obj_val


def outcomes(dtype, seeds):
    """For each plan, its family and whether the claim is right, undecided or false."""
    for family in FAMILIES:
        for data in (draw(family, seed) for seed in range(seeds)):
            # The offset leaves two thirds of the digits.
            data["offset"] *= np.finfo(dtype).eps ** (-1 / 3)
            data = {name: np.asarray(value, dtype) for name, value in data.items()}
            plan, (status, value) = solve(**data), judge(**jax.tree.map(np.float64, data))
            is_close = abs(plan.value - value) <= FALSE_VALUE[dtype] * (1 + abs(value))
            if status is None or plan.status not in VERDICTS.values():
                yield family, "undecided"
            else:
                is_right = plan.status == status and (is_close or not plan.success)
                yield family, "right" if is_right else "false"


def main():
    options = command_line(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    both = [collections.Counter(outcomes(dtype, SEEDS)) for dtype in FALSE_VALUE]
    lines = [f"| Family | Right, of {SEEDS} | Undecided | False claims |", "|---|--:|--:|--:|"]
    for family in FAMILIES:
        cells = (
            "; ".join(str(one[family, kind]) for one in both)
            for kind in ("right", "undecided", "false")
        )
        lines.append(f"| {family.capitalize()} | {' | '.join(cells)} |")
    publish("\n".join(lines), "control.md", "linear", options.write)
    return int(any(kind == "false" for one in both for _, kind in one))


if __name__ == "__main__":
    sys.exit(main())
