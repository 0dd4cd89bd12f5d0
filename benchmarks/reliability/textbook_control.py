"""Solve textbook control problems from naive guesses, beside IPOPT from the same guesses.

    python -m benchmarks.reliability.textbook_control [NAME ...] [--write]

An answer counts if it meets the optimality conditions with its own multipliers. CasADi supplies the
derivatives for that check. IPOPT counts where it claims success.
"""

import types

import jax
import jax.numpy as jnp
import numpy as np

import jaxgp
from benchmarks import page
from benchmarks.reliability.control_problems import PROBLEMS

SEEDS = 10
# The largest relative errors in the rows, and in stationarity and complementarity.
VIOLATION, STATIONARITY = 1e-6, 1e-5


def planner(problem, **options):
    """A compiled map from the first state and the guesses to a plan."""
    step = lambda x, u, k: problem.step(jnp, list(x), list(u), (k == 0).astype(x.dtype))
    (control_bounds, state_bounds), vector = problem.bounds(), lambda rows: jnp.array(rows, float)
    return jax.jit(
        lambda x0, controls, states: jaxgp.optimal_control(
            lambda x, u, k: jnp.stack(step(x, u, k)[0]),
            lambda x, u, k: step(x, u, k)[1],
            x0,
            controls,
            states=states,
            final_cost=lambda x: problem.final_cost(jnp, list(x)),
            final_eq=lambda x: vector(problem.ends(jnp, list(x))),
            ineq=lambda x, u, k: vector(problem.ineq(jnp, list(x), list(u))),
            control_bounds=jaxgp.Box(*control_bounds),
            state_bounds=jaxgp.Box(*state_bounds),
            **options,
        )
    )


def transcribed(problem):
    """The same program in CasADi, over the controls and then the later states."""
    import casadi

    (on_controls, on_states), count = problem.bounds(), problem.steps
    x0 = casadi.SX.sym("x0", on_states.shape[1])
    controls, states = (casadi.SX.sym("v", len(on.T), count) for on in (on_controls, on_states))
    cost, gaps, limits, x = 0, [], [], casadi.vertsplit(x0)
    for k in range(count):
        u = casadi.vertsplit(controls[:, k])
        reached, spent = problem.step(casadi, x, u, float(k == 0))
        cost, limits = cost + spent, limits + problem.ineq(casadi, x, u)
        x = casadi.vertsplit(states[:, k])
        gaps += [a - b for a, b in zip(reached, x, strict=True)]
    cost, rows = cost + problem.final_cost(casadi, x), gaps + problem.ends(casadi, x)
    v, g = casadi.veccat(controls, states), casadi.vertcat(*rows, *limits)
    quiet = {
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {"print_level": 0, "sb": "yes"},
    }
    slopes = [g, casadi.gradient(cost, v), casadi.jacobian(g, v)]
    lb, ub = np.hstack([np.tile(on_controls, count), np.tile(on_states, count)])
    return types.SimpleNamespace(
        ipopt=casadi.nlpsol("ipopt", "ipopt", {"x": v, "p": x0, "f": cost, "g": g}, quiet),
        linearized=casadi.Function("linearized", [v, x0], slopes),
        limits={"lbx": lb, "ubx": ub, "lbg": [0] * len(rows) + [-np.inf] * len(limits), "ubg": 0},
    )


def is_optimal(program, plan):
    """Whether a plan meets the conditions of the program in CasADi."""
    flat = lambda tree: np.append(tree["controls"], tree["states"][1:])
    v, (ineq, eq, bounds), size = flat(plan.x), plan.multipliers, plan.states.shape[1]
    y, z = np.r_[eq[1:, :size].ravel(), eq[-1, size:], ineq.ravel()], flat(bounds)
    values, gradient, jacobian = (np.array(part) for part in program.linearized(v, plan.states[0]))
    (values, gradient), limits = (values.ravel(), gradient.ravel()), program.limits
    misses = (values - values.clip(limits["lbg"], 0)) / (1 + abs(jacobian) @ abs(v))
    outside = v - v.clip(limits["lbx"], limits["ubx"])
    forces = (gradient + y @ jacobian + z) / max(1, abs(gradient).max(), abs(y).max())
    rooms = np.where(z > 0, limits["ubx"] - v, np.where(z < 0, v - limits["lbx"], 0))
    products = np.r_[y * values, z * rooms] / max(1, abs(plan.value))
    is_feasible = abs(np.r_[misses, outside]).max() <= VIOLATION and (ineq >= 0).all()
    return is_feasible and abs(np.r_[forces, products]).max() <= STATIONARITY


def counts(problem):
    """Ours solved, IPOPT's, our false claims, and the median steps of each."""
    plan_from, program, rows = planner(problem), transcribed(problem), []
    for x0, controls, states in map(problem.start, range(SEEDS)):
        plan = jax.device_get(plan_from(x0, controls, states))
        program.ipopt(x0=np.append(controls, states), p=x0, **program.limits)
        peer, is_right = program.ipopt.stats(), plan.success and is_optimal(program, plan)
        is_false = (plan.success and not is_right) or plan.status == jaxgp.Status.UNBOUNDED
        rows.append([is_right, peer["success"], is_false, plan.steps, peer["iter_count"]])
    rows = np.array(rows, int)
    return [*rows[:, :3].sum(0), *np.median(rows[:, 3:], 0).astype(int)]


def main():
    parser = page.command_line(__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    found = {f"`{name}`": counts(PROBLEMS[name]) for name in arguments.names}
    found["All"] = [*np.sum(list(found.values()), 0)[:3], "", ""]
    lines = [f"| Problem | Solved of {SEEDS} | By IPOPT | False claims | Median steps | IPOPT's |"]
    lines.append("|---|--:|--:|--:|--:|--:|")
    lines += [f"| {name} | {' | '.join(map(str, row))} |" for name, row in found.items()]
    page.publish("\n".join(lines), "control.md", "textbook", arguments.write)


if __name__ == "__main__":
    main()
