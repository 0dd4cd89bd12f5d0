"""One batch for each default path, with a check in NumPy that is quick enough for 65,536 answers.

`benchmarks.accelerator` times these, and `tests/accelerator` compiles them for a GPU.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgp
from benchmarks import workloads
from benchmarks.speed import control_cases
from benchmarks.speed.cone_cases import MOST_FORCE, RIDGE
from benchmarks.speed.fitting_cases import decay_jacobian, decay_misfit
from benchmarks.speed.qp_cases import ORDER

ACCURACY = {"float32": 1e-3, "float64": 1e-6}
# An error bar counts if it is right to this share.
ERROR_BAR_SHARE = 0.02


class Case(NamedTuple):
    """Functions of one problem, and the batch. Each answer is a dictionary with `success`.

    `errors(answers, *inputs)` has the largest error in each problem's optimality conditions.
    """

    solve: Callable
    inputs: list[np.ndarray]
    errors: Callable
    peer: Callable | None = None


def errors_of(case, answers, block=2048):
    """The errors in float64, a block at a time. One that is NaN counts as infinite."""
    take = lambda first: lambda array: np.asarray(array[first : first + block], np.float64)
    starts = range(0, len(case.inputs[0]), block)
    blocks = (jax.tree.map(take(first), (answers, *case.inputs)) for first in starts)
    return np.nan_to_num(np.concatenate([case.errors(*one) for one in blocks]), nan=np.inf)


def dense_qp(seed, batch, dtype):
    def peer(P, q, G, h, A, b):
        import qpax

        # In float32 its own test never passes at this accuracy, which a dozen steps reach.
        limits = {"solver_tol": ACCURACY[dtype], "max_iter": 12 if dtype == "float32" else 30}
        x, _, ineq, eq, *_ = qpax.solve_qp(P, q, A, b, G, h, **limits)
        return {"x": x, "ineq": ineq, "eq": eq, "success": jnp.isfinite(x).all()}

    data = workloads.dense_qp(seed, batch)
    solve = lambda *problem: _answer(jaxgp.solve_qp(*problem))
    return Case(solve, [data[name].astype(dtype) for name in ORDER], _qp_errors, peer)


def dense_qp_gradient(seed, batch, dtype):
    """With the gradient of `|x|²/2` in `q`."""
    case = dense_qp(seed, batch, dtype)

    def loss(*problem):
        answer = case.solve(*problem)
        return answer["x"] @ answer["x"] / 2, answer

    def solve(*problem):
        gradient, answer = jax.grad(loss, 1, has_aux=True)(*problem)
        return answer | {"gradient": gradient}

    def errors(answer, P, q, G, h, A, b):
        is_free = np.hstack([answer["ineq"] == 0, np.zeros(b.shape, bool)])
        C = np.concatenate([G, A], axis=1) * ~is_free[..., None]
        # The tiny diagonal keeps the system regular for an answer with too many active rows.
        system = np.block([[P, C.mT], [C, (is_free[..., None] - 1e-13) * np.eye(C.shape[1])]])
        exact = np.linalg.solve(system, np.hstack([-answer["x"], 0 * is_free])[..., None])
        missed = _largest(answer["gradient"] - exact[:, : q.shape[1], 0])
        return np.maximum(_qp_errors(answer, P, q, G, h, A, b), missed)

    return Case(solve, case.inputs, errors)


def decay_fits(seed, batch, dtype):
    """`least_squares` with its error bars. Optimistix takes no bounds, and gives no error bars."""
    data = workloads.decay_fits(seed, batch)
    t, x0, lb, ub = (data[name].astype(dtype) for name in ("t", "x0", "lb", "ub"))
    residuals = lambda x, y: decay_misfit(x, y, t, jnp)

    def solve(y):
        fit = jaxgp.least_squares(residuals, x0, jaxgp.Box(lb, ub), args=(y,))
        return {"x": fit.x, "bars": fit.standard_errors, "success": fit.success}

    def peer(y):
        import optimistix

        solver = optimistix.LevenbergMarquardt(*[max(1e-6, ACCURACY[dtype] / 10)] * 2)
        fit = optimistix.least_squares(residuals, solver, x0, y, max_steps=100, throw=False)
        return {"x": fit.value, "success": fit.result == optimistix.RESULTS.successful}

    def errors(answer, y):
        x, times = answer["x"], np.broadcast_to(t.astype(float), y.shape)
        misfit = decay_misfit(x.T[..., None], y, times)
        J = decay_jacobian(x.T[..., None], y, times).swapaxes(0, 1)
        gradient = np.einsum("bm,bmn->bn", misfit, J)
        if "bars" not in answer:
            return _largest(gradient)
        has_effect = J.any(axis=1)
        is_free = (lb < x) & (x < ub) & has_effect
        variance = (misfit**2).sum(1) / (y.shape[1] - is_free.sum(1))
        spread = np.linalg.pinv(np.nan_to_num(J) * is_free[:, None])
        bars = np.sqrt(variance[:, None] * (spread**2).sum(2)) * is_free
        bars = np.where(has_effect, bars, np.inf)
        are_right = np.isclose(answer["bars"], bars, rtol=ERROR_BAR_SHARE, atol=0).all(1)
        return np.where(are_right, _largest(x - np.clip(x - gradient, lb, ub)), np.inf)

    return Case(solve, [data["y"].astype(dtype)], errors, peer)


def box_least_squares(seed, batch, dtype):
    data = workloads.box_least_squares(seed, batch)
    C = data["C"].astype(dtype)

    def solve(d):
        loss = lambda x: jnp.sum((C @ x - d) ** 2) / 2
        solution = jaxgp.minimize(loss, jnp.full(C.shape[1], 0.5, dtype), jaxgp.Box(0, 1))
        return {"x": solution.x, "success": solution.success}

    def errors(answer, d):
        x = answer["x"]
        return _largest(x - np.clip(x - (x @ C.T - d) @ C, 0, 1))

    return Case(solve, [data["d"].astype(dtype)], errors)


def contact_forces(seed, batch, dtype):
    data = workloads.contact_forces(seed, batch)
    W, eye = data["W"], np.eye(data["W"].shape[1])
    feet = eye.reshape(-1, 3, len(eye))[:, [2, 0, 1]]
    shared = W.T @ W + RIDGE * eye, feet[:, 0], feet * np.array([[data["friction"]], [1], [1]])
    P, G, F = (array.astype(dtype) for array in shared)

    def solve(q):
        cones = [(jaxgp.SecondOrderCone(), F, np.zeros(F.shape[:2], dtype))]
        solution = jaxgp.solve_qp(P, q, G, MOST_FORCE, within=cones)
        return _answer(solution) | {"normals": solution.set_multipliers[0]}

    def errors(answer, q):
        x, ineq, normals = answer["x"], answer["ineq"], answer["normals"]
        slack, forces = MOST_FORCE - x @ G.T, np.einsum("kin,bn->bki", F, x)
        outside = lambda v: np.maximum(np.linalg.norm(v[..., 1:], axis=2) - v[..., 0], 0)
        stationarity = x @ P + q + ineq @ G + np.einsum("bki,kin->bn", normals, F)
        gaps = np.minimum(slack, ineq), (forces * normals).sum(2)
        return _largest(stationarity, outside(forces), outside(-normals), *gaps)

    return Case(solve, [(-data["wrench"] @ W).astype(dtype)], errors)


def stagewise_mpc(seed, batch, dtype, solver=None):
    data = {k: v.astype(dtype) for k, v in workloads.stagewise_mpc(seed, batch).items()}
    solve = lambda b: _answer(jaxgp.solve_qp(**data | {"b": b}, solver=solver))

    def errors(answer, b):
        x = answer["x"]
        gradient = x @ data["P"] + data["q"] + answer["eq"] @ data["A"]
        return _largest(x @ data["A"].T - b, x - np.clip(x - gradient, data["lb"], data["ub"]))

    return Case(solve, [data["b"]], errors)


def primal_dual_mpc(seed, batch, dtype):
    return stagewise_mpc(seed, batch, dtype, jaxgp.PrimalDual())


def quadrotor(seed, batch, dtype):
    data = workloads.quadrotor(seed, batch)
    plan_from, names = control_cases.planner(data), ("states", "controls", "eq")

    def solve(x0):
        plan = plan_from(x0)
        return dict(zip(names, control_cases.answer_of(plan), strict=False), success=plan.success)

    def errors(answer, x0):
        return control_cases.kkt_errors(data, x0, *map(answer.get, names), answer["eq"][..., :0])

    return Case(solve, [data["starts"].astype(dtype)], errors)


CASES = {
    make.__name__: make
    for make in (
        dense_qp,
        decay_fits,
        dense_qp_gradient,
        box_least_squares,
        contact_forces,
        stagewise_mpc,
        primal_dual_mpc,
        quadrotor,
    )
}


def _answer(solution):
    ineq, eq, _ = solution.multipliers
    return {"x": solution.x, "ineq": ineq, "eq": eq, "success": solution.success}


def _qp_errors(answer, P, q, G, h, A, b):
    x, ineq, eq = answer["x"], answer["ineq"], answer["eq"]
    times = lambda matrix, vector: np.einsum("bij,bj->bi", matrix, vector)
    stationarity = times(P, x) + q + times(G.mT, ineq) + times(A.mT, eq)
    slack = h - times(G, x)
    return _largest(
        stationarity, times(A, x) - b, slack * ineq, np.minimum([slack, ineq], 0).sum(0)
    )


def _largest(*parts):
    return np.abs(np.hstack(parts)).max(1)
