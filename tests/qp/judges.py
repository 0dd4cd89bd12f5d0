"""Problems in one shape, so that tests share compiled code, and a NumPy check of answers."""

import numpy as np

import jaxgp
from benchmarks.reliability.known_answers import NAMES
from benchmarks.reliability.stress import as_kind, never_dense

SHAPE = (6, 10, 3)


def padded(q, P=0, G=(), h=(), A=(), b=(), lb=-np.inf, ub=np.inf):
    """The problem in `SHAPE`, by adding fixed variables and rows that constrain nothing."""
    (n, m, p), k = SHAPE, len(q)
    blanks = (np.zeros(shape) for shape in ((n, n), n, (m, n), m, (p, n), p, n, n))
    data = dict(zip(NAMES, blanks, strict=True))
    data["h"] += np.inf
    data["P"][:k, :k], data["q"][:k], data["lb"][:k], data["ub"][:k] = P, q, lb, ub
    data["G"][: len(h), :k], data["h"][: len(h)] = np.reshape(G, (-1, k)), h
    data["A"][: len(b), :k], data["b"][: len(b)] = np.reshape(A, (-1, k)), b
    return data


def ordinary(seed, linear=False):
    """A well-scaled problem in `SHAPE` with one solution, and a point strictly inside it."""
    (n, m, p), rng = SHAPE, np.random.default_rng(seed)
    root, G, A, inside = (rng.normal(size=size) for size in ((n, n), (m, n), (p, n), n))
    P = (root.T @ root / n + 0.1 * np.eye(n)) * (not linear)
    h, lb, ub = G @ inside + rng.uniform(0.1, 2, m), inside - 1, inside + rng.uniform(0.5, 2, n)
    arrays = P, 3 * rng.normal(size=n), G, h, A, A @ inside, lb, ub
    return dict(zip(NAMES, arrays, strict=True)), inside


class Path:
    """Stands for the default solver, on matrices of a kind that is not made dense however small."""

    linear_only = False

    def __init__(self, kind):
        self.kind = kind

    @never_dense()
    def solve(self, data, **options):
        return jaxgp.solve_qp(**data | {k: as_kind(self.kind, data[k]) for k in "PGA"}, **options)


def solve(data, solver, **options):
    """Solve as a QP, unless the solver takes only LPs."""
    if isinstance(solver, Path):
        return solver.solve(data, **options)
    if solver is not None and solver.linear_only:
        return jaxgp.solve_lp(*list(data.values())[1:], solver=solver, **options)
    return jaxgp.solve_qp(**data, solver=solver, **options)


def kkt_error(data, solution):
    """The largest absolute error in the optimality conditions."""
    P, q, G, h, A, b, lb, ub = data.values()
    x, z, y, w = (np.asarray(v, float) for v in (solution.x, *solution.multipliers))
    slacks = np.concatenate([h - G @ x, ub - x, x - lb])
    forces = np.concatenate([z, np.maximum(w, 0), np.maximum(-w, 0)])
    equations = [P @ x + q + z @ G + y @ A + w, A @ x - b, np.minimum(slacks, forces)]
    return np.abs(np.concatenate(equations)).max()


def is_proof(data, solution):
    """Whether the certificate proves the status, on well-scaled data."""
    P, q, G, h, A, b, lb, ub = data.values()
    z, y, w, ray = map(np.asarray, solution.certificate)
    if solution.status == jaxgp.Status.UNBOUNDED:
        rates = [(G @ ray)[np.isfinite(h)], ray[np.isfinite(ub)], -ray[np.isfinite(lb)]]
        return np.concatenate([*rates, abs(A @ ray), abs(P @ ray)]).max() < -1e-7 * (q @ ray)
    value = h[z > 0] @ z[z > 0] + b @ y + ub[w > 0] @ w[w > 0] + lb[w < 0] @ w[w < 0]
    # A first-order method stops as soon as it meets the manual's safety factor of 100.
    share = 1e-2 if solution.solver == "PrimalDual" else 1e-3
    return z.min() >= 0 and abs(z @ G + y @ A + w).max() < -share * value
