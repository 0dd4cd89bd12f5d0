"""The speed workloads of optimal control, beside PIQP's multistage solver and Fatrop."""

import contextlib
import functools
import tempfile
import types

import jax
import jax.numpy as jnp
import numpy as np

import jaxgp
from benchmarks import workloads
from benchmarks.speed import sparse_cases
from benchmarks.speed.smooth_cases import Case

ACCURACY = 1e-6
# The loosest tolerance at which Fatrop reaches that accuracy. On a few quadrotors it stalls just
# short, so it is stopped at about twice its usual steps, and is not charged for more.
FATROP_TOL, FATROP_STEPS = 1e-8, {"car": 100, "quadrotor": 20}


def by_stages(data):
    """`workloads.stagewise_mpc` in the form of `workloads.quadrotor`."""
    states, inputs = sparse_cases.STATES, sparse_cases.INPUTS
    corner = -data["A"][: 2 * states, : states + inputs].toarray()
    push, drift = corner[:states, :inputs], corner[states:, inputs:]
    as_given = lambda matrix, x: matrix.astype(x.dtype)
    squares = lambda v: (v * v).sum(0)
    return {
        "dynamics": lambda x, u, xp: as_given(drift, x) @ x + as_given(push, x) @ u,
        "cost": lambda x, u: (squares(x) + 0.1 * squares(u)) / 2,
        "final_cost": lambda x: squares(x) / 2,
        "starts": np.linalg.solve(drift, data["b"][:, :states].T).T,
        "controls": np.zeros((data["b"].shape[1] // states, inputs)),
        "control_bound": data["ub"][:inputs],
        "state_bound": data["ub"][inputs : inputs + states],
    }


def planner(data):
    """The function from a start, and any options, to its plan."""

    def plan(x0, **options):
        return jaxgp.optimal_control(
            lambda x, u, stage: data["dynamics"](x, u, jnp),
            lambda x, u, stage: data["cost"](x, u),
            x0,
            data["controls"],
            final_cost=data["final_cost"],
            state_ineq=(lambda x, stage: data["ineq"](x, jnp)) if "ineq" in data else None,
            state_bounds=jaxgp.Box(-data["state_bound"], data["state_bound"]),
            control_bounds=jaxgp.Box(-data["control_bound"], data["control_bound"]),
            **options,
        )

    return plan


def answer_of(plan):
    """The states, the controls, the costates of states 1 to `N`, and the other multipliers."""
    return plan.states, plan.controls, plan.multipliers.eq[1:], plan.multipliers.ineq


def kkt_errors(data, starts, states, controls, costates, weights):
    """Each plan's largest error in the optimality conditions, with derivatives by complex steps."""
    x, u, costates, weights = (
        np.asarray(a, float).T for a in (states, controls, costates, weights)
    )
    flat = lambda array: array.reshape(len(array), -1)
    step = lambda x, u: data["dynamics"](flat(x), flat(u), np).reshape(x.shape)
    rows = lambda x: data["ineq"](x, np) if "ineq" in data else x[:0]
    early = lambda x, u: data["cost"](x, u) + (costates * step(x, u)).sum(0)
    late = lambda x: (weights * rows(x)).sum(0) - (costates * x).sum(0)

    def slopes(function, at):
        moves = 1e-30j * np.eye(len(at)).reshape(len(at), len(at), *[1] * (at.ndim - 1))
        return np.array([function(at + move).imag / 1e-30 for move in moves])

    in_x = slopes(late, x[:, 1:])
    in_x[:, :-1] += slopes(lambda x: early(x, u + 0j), x[:, :-1])[:, 1:]
    in_x[:, -1] += slopes(data["final_cost"], x[:, -1])
    in_u = slopes(lambda u: early(x[:, :-1] + 0j, u), u)
    moved = lambda v, slope, bound: v - np.clip((v - slope).T, -bound, bound).T
    errors = [
        moved(x[:, 1:], in_x, data["state_bound"]),
        moved(u, in_u, data["control_bound"]),
        step(x[:, :-1], u) - x[:, 1:],
        np.minimum(-rows(x[:, 1:]), weights),
        x[:, :1] - starts.T[:, None],
    ]
    worst = np.max([np.abs(error).max((0, 1), initial=0) for error in errors], axis=0)
    return np.nan_to_num(worst, nan=np.inf)


def fatrop_for(data, max_iter):
    """A function that solves from one start, with the functions compiled by a C compiler."""
    import casadi as ca

    xp = types.SimpleNamespace(sin=ca.sin, cos=ca.cos, tan=ca.tan, array=lambda v: ca.vertcat(*v))
    (horizon, inputs), states = data["controls"].shape, data["starts"].shape[1]
    x, u = ca.SX.sym("x", states), ca.SX.sym("u", inputs)
    step = ca.Function("step", [x, u], [data["dynamics"](x, u, xp)])
    cost = ca.Function("cost", [x, u], [data["cost"](x, u)])
    final = ca.Function("final", [x], [data["final_cost"](x)])
    rows = ca.Function("rows", [x], [data["ineq"](x, xp) if "ineq" in data else ca.SX(0, 1)])
    xs = [ca.MX.sym("x", states) for _ in range(horizon + 1)]
    us, start = [ca.MX.sym("u", inputs) for _ in range(horizon)], ca.MX.sym("start", states)
    # Fatrop reads its structure off this order of the variables and the rows.
    named = []
    for k in range(horizon + 1):
        named += [("gap", xs[k + 1] - step(xs[k], us[k]))] if k < horizon else []
        named.append(("ineq", rows(xs[k])) if k else ("start", xs[0] - start))
    kinds = np.concatenate([[name] * row.numel() for name, row in named])
    program = {
        "x": ca.vertcat(*(v for pair in zip(xs, us, strict=False) for v in pair), xs[-1]),
        "f": sum(map(cost, xs, us)) + final(xs[-1]),
        "g": ca.vertcat(*(row for _, row in named)),
        "p": start,
    }
    options = {
        "structure_detection": "auto",
        "equality": (kinds != "ineq").tolist(),
        "print_time": False,
        "fatrop": {"print_level": 0, "tol": FATROP_TOL, "max_iter": max_iter},
        "jit": True,
        "jit_options": {"flags": ["-O3", "-march=native"], "cleanup": False},
        "jit_cleanup": False,
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver = ca.nlpsol("solver", "fatrop", program, options)
    rollout, lower = step.mapaccum(horizon), np.where(kinds == "ineq", -np.inf, 0)
    bound = np.tile(np.r_[data["state_bound"], data["control_bound"]], horizon + 1)[:-inputs]
    bound[:states] = np.inf

    def solve(x0):
        guess = np.vstack([x0, rollout(x0, data["controls"].T).full().T])
        guess = np.hstack([guess, np.pad(data["controls"], ((0, 1), (0, 0)))]).ravel()[:-inputs]
        found = solver(x0=guess, p=x0, lbx=-bound, ubx=bound, lbg=lower, ubg=0)
        z = np.pad(found["x"].full().ravel(), (0, inputs)).reshape(horizon + 1, -1)
        part = lambda name: found["lam_g"].full().ravel()[kinds == name].reshape(horizon, -1)
        return z[:, :states], z[:-1, states:], -part("gap"), part("ineq")

    return solve


def batched(data, peer):
    mapped = jaxgp.batch(lambda x0: answer_of(planner(data)(x0)))
    ours = lambda: jax.tree.map(np.asarray, mapped(data["starts"]))
    return Case(ours, peer, lambda answers: kkt_errors(data, data["starts"], *answers), ACCURACY)


def beside_fatrop(data, max_iter):
    solver = functools.cache(lambda: fatrop_for(data, max_iter))
    return batched(data, lambda: list(zip(*map(solver(), data["starts"]), strict=True)))


def beside_piqp(qp):
    data, inputs = by_stages(qp), sparse_cases.INPUTS
    solver = functools.cache(
        lambda: sparse_cases.piqp_for(qp, "b", sparse_cases.PIQP_TOL, by_stages=True)
    )

    def peer():
        z, eq = (np.array(part) for part in zip(*map(solver(), qp["b"]), strict=True))
        z, eq = (part.reshape(len(z), len(data["controls"]), -1) for part in (z, eq))
        states = np.concatenate([data["starts"][:, None], z[..., inputs:]], axis=1)
        return states, z[..., :inputs], -eq, eq[..., :0]

    return batched(data, peer)


def mpc_by_stages(seed):
    return beside_piqp(workloads.stagewise_mpc(seed))


def long_mpc_by_stages(seed):
    return beside_piqp(workloads.stagewise_mpc(seed, horizon=500))


def car_among_obstacles(seed):
    return beside_fatrop(workloads.car_among_obstacles(seed), FATROP_STEPS["car"])


def quadrotor(seed):
    return beside_fatrop(workloads.quadrotor(seed), FATROP_STEPS["quadrotor"])
