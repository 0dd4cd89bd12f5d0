"""Seeded QPs that are built around a known answer and then disguised, with a NumPy judge.

A problem starts from a point and multipliers that satisfy the optimality conditions. Rows are then
repeated, zeroed and permuted; rows, variables and the objective change units; and some problems
are made just infeasible, or unbounded.
"""

from typing import NamedTuple

import numpy as np

NAMES = ("P", "q", "G", "h", "A", "b", "lb", "ub")
SOLVED, FALSE_CLAIM = 1e-6, 1e-4


class Case(NamedTuple):
    """A disguised problem, the plain one in which answers are judged, and the truth."""

    data: dict
    plain: dict
    units: np.ndarray
    status: str
    x: np.ndarray
    is_unique: bool


def make(seed, n, m, p, *, linear=False, decades=8, least_gap=1e-6):
    """A problem with `n` variables, `m >= 2` inequalities and `p` equalities.

    Units change by up to `10**decades`. An infeasible problem misses by `least_gap` or more.
    """
    rng = np.random.default_rng([seed, n, m, p])
    chance = lambda probability, size=None: rng.random(size) < probability
    status = rng.choice(["SUCCESS", "INFEASIBLE", "UNBOUNDED"], p=[0.7, 0.2, 0.1])
    density = rng.choice([0.3, 1.0])
    G, A = (rng.normal(size=(rows, n)) * chance(density, (rows, n)) for rows in (m, p))
    rank = 0 if linear else rng.choice([n + 2, rng.integers(n)])
    root = rng.normal(size=(rank, n))
    x = rng.normal(size=n) * chance(rng.choice([0.0, 0.6, 1.0], p=[0.05, 0.45, 0.5]), n)
    lb, ub = (x + sign * _slacks(rng, n, infinite=0.5) for sign in (-1, 1))

    if status == "UNBOUNDED":
        ray = rng.normal(size=n) * (chance(0.7, n) | (np.arange(n) == 0))
        ray /= np.linalg.norm(ray)
        root, A = (matrix - np.outer(matrix @ ray, ray) for matrix in (root, A))
        root, A = (np.where(np.abs(matrix) < 1e-14, 0, matrix) for matrix in (root, A))
        G *= np.where(G @ ray > 0, -1, 1)[:, None]
        lb, ub = np.where(ray < 0, -np.inf, lb), np.where(ray > 0, np.inf, ub)
    for matrix in (G, A):
        if len(matrix) and chance(0.5):
            matrix[chance(0.3, len(matrix))] = matrix[rng.integers(len(matrix))]
            matrix[chance(0.1, len(matrix))] = 0
    if p > 2 and chance(0.3):
        A[0] = A[1] + A[2]

    slack = _slacks(rng, m, infinite=0.05)
    P, h, b = root.T @ root, G @ x + slack, A @ x
    # Some tight rows get no multiplier, and now and then none does.
    weights = lambda tight: tight * rng.uniform(0.1, 2, len(tight)) * chance(0.8, len(tight))
    force = G.T @ weights(slack == 0) + A.T @ rng.normal(size=p)
    force += weights(ub == x) - weights(lb == x)
    q = -P @ x - force * chance(0.95)
    if status == "UNBOUNDED":
        q -= (q @ ray + rng.uniform(0.1, 1)) * ray
    if status == "INFEASIBLE":
        # The last row contradicts a sum of others.
        mix = weights(np.isfinite(h[:-1]) & chance(3 / m, m - 1))
        shares = rng.normal(size=p) * chance(0.5)
        G[-1] = -(mix @ G[:-1] + shares @ A)
        total = mix @ np.where(mix > 0, h[:-1], 0) + shares @ b
        h[-1] = -total - least_gap ** rng.random() * max(1, np.abs(G[-1]).sum() + abs(total))

    order = rng.permutation(m)
    plain = dict(zip(NAMES, (P, q, G[order], h[order], A, b, lb, ub), strict=True))
    data, units = _change_units(rng, plain, decades)
    return Case(data, plain, units, status, x, rank > n)


def make_empty_with_ray(seed, n, m, p, *, linear=False, decades=8, least_gap=1e-6):
    """An infeasible problem that would be unbounded without its first two rows' contradiction."""
    rng = np.random.default_rng([seed, n, m, p, 1])
    ray, x = rng.normal(size=(2, n))
    ray /= np.linalg.norm(ray)
    across = lambda rows: rng.normal(size=(rows, n)) @ (np.eye(n) - np.outer(ray, ray))
    root, G, A = across(0 if linear else rng.integers(n)), rng.normal(size=(m, n)), across(p)
    G *= np.where(G @ ray > 0, -1, 1)[:, None]
    G[:2] = [[1], [-rng.uniform(0.5, 2)]] * across(1)
    h, q = G @ x + _slacks(rng, m, infinite=0.05), across(1)[0] - rng.uniform(0.1, 1) * ray
    h[:2] = G[:2] @ x
    h[1] -= least_gap ** rng.random() * max(1, np.abs(G[1]).sum() + abs(h[1]))
    lb = np.where(ray < 0, -np.inf, x - _slacks(rng, n, infinite=0.5))
    ub = np.where(ray > 0, np.inf, x + _slacks(rng, n, infinite=0.5))
    plain = dict(zip(NAMES, (root.T @ root, q, G, h, A, A @ x, lb, ub), strict=True))
    data, units = _change_units(rng, plain, decades)
    return Case(data, plain, units, "INFEASIBLE", x, False)


def make_rescaled(seed, n, m, p, *, linear=False, decades=12, least_gap=1e-6):
    """A problem whose variables, alike or each apart, and objective all change units at once."""
    case = make(seed, n, m, p, linear=linear, decades=0, least_gap=least_gap)
    rng, (P, q, G, h, A, b, lb, ub) = np.random.default_rng([seed, 7]), case.plain.values()
    units = 10 ** rng.uniform(-decades, decades, n if seed % 3 else 1) * np.ones(n)
    cost = 10 ** rng.uniform(-decades, decades)
    arrays = cost * units[:, None] * P * units, cost * units * q, G * units, h, A * units, b
    data = dict(zip(NAMES, (*arrays, lb / units, ub / units), strict=True))
    return case._replace(data=data, units=units)


def _slacks(rng, size, infinite):
    slack = rng.uniform(0.1, 2, size) * (rng.random(size) > rng.choice([0.1, 0.4, 0.8]))
    return np.where(rng.random(size) < infinite, np.inf, slack)


def _change_units(rng, plain, decades):
    """Rescale one of the rows, the variables and the objective: a single entry, or all."""
    P, q, G, h, A, b, lb, ub = plain.values()
    kind = rng.integers(4)

    def factors(size, is_changed):
        powers = rng.uniform(-decades, decades, size)
        if rng.random() < 0.5:
            powers = decades * np.sign(powers) * (np.arange(size) == rng.integers(size))
        return 10 ** (powers * is_changed)

    rows, units = factors(len(h) + len(b), kind == 1), factors(len(q), kind == 2)
    cost, (ineq, eq) = factors(1, kind == 3), np.split(rows, [len(h)])
    # A row of zeros has no scale of its own to compare its side with.
    ineq = np.where(G.any(axis=1), ineq, 1)
    arrays = (
        *(cost * units[:, None] * P * units, cost * units * q),
        *(ineq[:, None] * G * units, ineq * h, eq[:, None] * A * units, eq * b),
        *(lb / units, ub / units),
    )
    return dict(zip(NAMES, arrays, strict=True)), units


def error(case, x):
    """How far `x` is from optimal in the plain units: in value, feasibility and position."""
    P, q, G, h, A, b, lb, ub = case.plain.values()
    x = np.asarray(x, float) * case.units
    value, optimum = (point @ P @ point / 2 + q @ point for point in (x, case.x))
    violation = np.concatenate([G @ x - h, np.abs(A @ x - b), lb - x, x - ub]).max()
    errors = [abs(value - optimum) / max(1, abs(optimum)), violation / max(1, np.abs(x).max())]
    return np.max([*errors, case.is_unique * np.abs(x - case.x).max()])


def judge(case, status, x, solved=SOLVED, false_claim=FALSE_CLAIM):
    """Call an answer "solved", "unsolved" or "false", given the name of its status."""
    if status in ("MAX_STEPS", "STALLED"):
        return "unsolved"
    if status != case.status:
        return "false"
    distance = error(case, x) if status == "SUCCESS" else 0
    return "solved" if distance <= solved else "unsolved" if distance <= false_claim else "false"


def stack(cases, dtype=np.float64):
    """The arrays of several cases, in the order of `solve_qp`, each with a batch axis."""
    return [np.stack([case.data[name] for case in cases]).astype(dtype) for name in NAMES]
