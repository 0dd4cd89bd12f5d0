"""The speed workloads with sparse matrices and operators, as `smooth_cases` has them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxgp
from benchmarks import workloads
from benchmarks.speed.smooth_cases import Case

ACCURACY = 1e-6
# The loosest tolerance at which PIQP reaches that accuracy on every problem of the batches.
PIQP_TOL = 1e-11
STATES, INPUTS, LOOP_STEPS = 12, 4, 30


def kkt_error(data, x, eq):
    """The largest error in the optimality conditions of a QP with equalities and bounds."""
    gradient = data["P"] @ x + data["q"] + eq @ data["A"]
    errors = data["A"] @ x - data["b"], x - np.clip(x - gradient, data["lb"], data["ub"])
    return np.nan_to_num(np.abs(np.concatenate(errors)), nan=np.inf).max()


def piqp_for(data, varying, tol=None, by_stages=False):
    """A function that solves for one value of the vector that varies, after one analysis."""
    import piqp

    solver, one = piqp.SparseSolver(), data | {varying: data[varying][0]}
    for name in ("abs", "rel", "duality_gap_abs", "duality_gap_rel") if tol else ():
        setattr(solver.settings, f"eps_{name}", tol)
    if by_stages:
        solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    P, A = (sparse.csc_matrix(data[name]) for name in "PA")
    solver.setup(P, one["q"], A, one["b"], x_l=data["lb"], x_u=data["ub"])

    def solve(vector):
        solver.update(**{"c" if varying == "q" else varying: vector})
        solver.solve()
        return solver.result.x.copy(), solver.result.y.copy()

    return solve


def batched(data, varying, by_stages=False):
    def solve(vector):
        solution = jaxgp.solve_qp(**data | {varying: vector})
        return solution.x, solution.multipliers.eq

    def errors(answers):
        rows = zip(data[varying], *answers, strict=True)
        return np.array([kkt_error(data | {varying: vector}, x, eq) for vector, x, eq in rows])

    mapped = jaxgp.batch(solve)
    peer = functools.cache(lambda: piqp_for(data, varying, PIQP_TOL, by_stages))
    return Case(
        lambda: jax.tree.map(np.asarray, mapped(data[varying])),
        lambda: list(zip(*map(peer(), data[varying]), strict=True)),
        errors,
        ACCURACY,
    )


def stagewise_mpc(seed):
    return batched(workloads.stagewise_mpc(seed), "b", by_stages=True)


def long_mpc(seed):
    return batched(workloads.stagewise_mpc(seed, batch=8, horizon=500), "b", by_stages=True)


def factor_portfolio(seed):
    return batched(workloads.factor_portfolio(seed), "q")


def huge_mpc(seed, transform=jax.jit):
    """One problem of 20,000 variables, for its first call."""
    data = workloads.stagewise_mpc(seed, batch=1, horizon=1250)
    one = data | {"b": data["b"][0]}

    @transform
    def solve(b):
        solution = jaxgp.solve_qp(**data | {"b": b})
        return solution.x, solution.multipliers.eq

    peer = functools.cache(lambda: piqp_for(data, "b", PIQP_TOL, by_stages=True))
    return Case(
        lambda: jax.tree.map(np.asarray, solve(one["b"])),
        lambda: peer()(one["b"]),
        lambda answer: kkt_error(one, *answer)[None],
        ACCURACY,
    )


def huge_mpc_eagerly(seed):
    return huge_mpc(seed, transform=lambda solve: solve)


def closed_loop(seed):
    """Control one disturbed system. Each solve starts from the last, where the solver can."""
    data = workloads.stagewise_mpc(seed, batch=1)
    reached = slice(INPUTS, INPUTS + STATES)
    drift = -data["A"][STATES : 2 * STATES, reached].toarray()
    pushes = 0.1 * np.random.default_rng(seed).normal(size=(LOOP_STEPS, STATES))
    side = lambda x, push, xp: xp.pad(drift @ (x[reached] + push), (0, data["b"].size - STATES))

    @jax.jit
    def control(first):
        def step(last, push):
            b = side(last.x, push, jnp)
            solution = jaxgp.solve_qp(**data | {"b": b}, warm_start=last)
            return solution, (b, solution.x, solution.multipliers.eq)

        return jax.lax.scan(step, first, pushes)[1]

    def with_piqp():
        answers, x = [], peer()(data["b"][0])[0]
        for push in pushes:
            x, eq = peer()(b := side(x, push, np))
            answers.append((b, x, eq))
        return list(zip(*answers, strict=True))

    def errors(answers):
        steps = zip(*answers, strict=True)
        return np.array([kkt_error(data | {"b": b}, x, eq) for b, x, eq in steps])

    first = lambda: jaxgp.solve_qp(**data | {"b": data["b"][0]})
    peer = functools.cache(lambda: piqp_for(data, "b", by_stages=True))
    return Case(lambda: jax.tree.map(np.asarray, control(first())), with_piqp, errors, ACCURACY)


def deblurring(seed, side=1000):
    """A million variables given by operators, with the gradient in the blur's parameter."""
    data = workloads.deblurring(seed, side)
    blur, ridge, size = data["blur"], data["ridge"], side**2

    def loss(kept, y, sharp):
        smear = lambda x: blur(x, jnp, kept)
        P = jaxgp.Operator(lambda x: smear(smear(x)) + ridge * x, (size, size))
        total = jaxgp.Operator(lambda x: x.sum(keepdims=True), (1, size))
        solution = jaxgp.solve_qp(P, -smear(y), A=total, b=data["total"], lb=0.0, ub=1.0)
        return jnp.mean((solution.x - sharp) ** 2), (solution.x, solution.multipliers.eq)

    def errors(answers):
        slope, (x, eq) = answers
        gradient = blur(blur(x, np) - data["y"], np) + ridge * x + eq
        misses = np.append(
            x - np.clip(x - gradient, 0, 1), [x.sum() / data["total"] - 1, 0 * slope]
        )
        return np.nan_to_num(np.abs(misses), nan=np.inf).max(keepdims=True)

    call = jax.jit(jax.grad(loss, has_aux=True))
    ours = lambda: jax.tree.map(np.asarray, call(0.5, data["y"], data["sharp"]))
    return Case(ours, None, errors, ACCURACY)
