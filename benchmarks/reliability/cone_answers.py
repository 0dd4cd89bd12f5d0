"""Seeded cone problems that are built around a known answer, with a NumPy judge.

Each cone gets a slack and a multiplier that are complementary: inside, on the surface or at the
tip, and often degenerate. Rows are repeated and zeroed, units change, and some problems are made
just infeasible, or unbounded. Many have no strictly feasible point.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

import jaxgp

SOLVED, FALSE_CLAIM = 1e-6, 1e-4


class Family(NamedTuple):
    """The variables, inequalities and equalities, and each stack's kind, count and rows."""

    n: int
    m: int
    p: int
    stacks: tuple
    linear: bool = False


class Case(NamedTuple):
    """A disguised problem, the plain one in which answers are judged, and the truth.

    A problem is `(P, q, G, h, A, b, lb, ub)`, and a list of `(alpha, F, g)` for the stacks.
    """

    data: tuple
    plain: tuple
    units: np.ndarray
    status: str
    x: np.ndarray
    is_unique: bool


def solve(family, data, **options):
    """Solve the `data` of a case."""
    (P, *rest), stacks = data
    cones = {"soc": jaxgp.SecondOrderCone, "psd": jaxgp.PSDCone, "exp": jaxgp.ExponentialCone}
    within = [
        (jaxgp.PowerCone(alpha) if kind == "pow" else cones[kind](), F, g)
        for (kind, *_), (alpha, F, g) in zip(family.stacks, stacks, strict=True)
    ]
    if family.linear:
        return jaxgp.solve_lp(*rest, within=within, **options)
    return jaxgp.solve_qp(P, *rest, within=within, **options)


def surface_pair(rng, kind, size, alpha):
    """Points on the surfaces of a cone and of its dual, whose product is zero."""
    if kind == "soc":
        u = rng.normal(size=size - 1)
        pair = np.r_[np.linalg.norm(u), u], np.r_[np.linalg.norm(u), -u]
    elif kind == "psd":
        order = round(size**0.5)
        basis = np.linalg.qr(rng.normal(size=(order, order)))[0] * rng.uniform(0.5, 1, order)
        pair = [(B @ B.T).ravel() for B in np.split(basis, [rng.integers(1, order)], axis=1)]
    elif kind == "exp":
        ratio = 1.5 * rng.normal()
        pair = np.r_[ratio, 1, np.exp(ratio)], np.r_[-1, ratio - 1, np.exp(-ratio)]
    else:
        (x, y), sign = np.exp(rng.normal(size=2)), rng.choice([-1, 1])
        mean = x**alpha * y ** (1 - alpha)
        pair = np.r_[x, y, sign * mean], np.r_[alpha * mean / x, (1 - alpha) * mean / y, -sign]
    return np.array([v / np.abs(v).max() * rng.uniform(0.2, 2) for v in pair])


def complementary_pair(rng, kind, size, alpha):
    """A slack and a multiplier. Each is zero, on its cone's surface, or inside."""
    kept = [(1, 1), (1, 0), (0, 1), (1, 0), (0, 1), (0, 0)]
    choice = rng.choice(6, p=[0.45, 0.2, 0.2, 0.05, 0.05, 0.05])
    # A sum of points on the surface lies inside.
    terms = [surface_pair(rng, kind, size, alpha) for _ in range(4 if choice in (1, 2) else 1)]
    return sum(terms) / len(terms) ** 0.5 * np.array(kept[choice])[:, None]


def outside(kind, s, alpha):
    """About how far a point is from a cone, and zero or less inside it."""
    if kind == "soc":
        return np.linalg.norm(s[1:]) - s[0]
    if kind == "psd":
        S = s.reshape(2 * [round(len(s) ** 0.5)])
        return max(np.abs(S - S.T).max(), -np.linalg.eigvalsh(S)[0])
    # The least move along a direction that leads inside, among powers of two.
    moves = np.r_[0, 2.0 ** np.arange(-60, 60)]
    x, y, z = s[:, None] + np.outer([-1, 1, 1] if kind == "exp" else [1, 1, 0], moves)
    with np.errstate(all="ignore"):
        holds = x <= y * np.log(z / y) if kind == "exp" else x**alpha * y ** (1 - alpha) >= abs(z)
    return np.append(moves[holds & (y >= 0)], np.inf)[0]


def make(seed, family, *, decades=4, least_gap=1e-5):
    """Units change by up to `10**decades`. An infeasible problem misses by `least_gap` or more."""
    n, m, p, stacks, linear = family
    rng = np.random.default_rng([seed, n, m, p])
    chance = lambda probability, size=None: rng.random(size) < probability
    status = rng.choice(["SUCCESS", "INFEASIBLE", "UNBOUNDED"], p=[0.7, 0.2, 0.1])
    density = rng.choice([0.4, 1.0])
    draw = lambda rows: rng.normal(size=(rows, n)) * chance(density, (rows, n))
    x = rng.normal(size=n) * chance(rng.choice([0.0, 0.6, 1.0], p=[0.05, 0.45, 0.5]), n)
    ray = rng.normal(size=n) * (status == "UNBOUNDED")
    ray /= np.linalg.norm(ray) or 1
    across = lambda matrix: matrix - np.outer(matrix @ ray, ray)

    rank = 0 if linear else rng.choice([n + 2, rng.integers(n)])
    root, G, A = across(rng.normal(size=(rank, n))), draw(m), across(draw(p))
    G *= np.where(G @ ray > 0, -1, 1)[:, None]
    for matrix in (G, A):
        if len(matrix) and chance(0.5):
            matrix[chance(0.3, len(matrix))] = matrix[rng.integers(len(matrix))]
            matrix[chance(0.1, len(matrix))] = 0
    room = lambda size: rng.uniform(0.1, 2, size) * chance(0.6, size)
    lb, ub = (
        np.where(chance(0.7, n) | (s * ray > 0), s * np.inf, x + s * room(n)) for s in (-1, 1)
    )
    P, h, b = root.T @ root, G @ x + (slack := room(m)), A @ x
    weights = lambda tight: tight * rng.uniform(0.1, 2, len(tight)) * chance(0.8, len(tight))
    force = weights(slack == 0) @ G + rng.normal(size=p) @ A + weights(ub == x) - weights(lb == x)

    # The constraints imply `implied @ (x, 1) >= 0`.
    cones, implied = [], weights(chance(0.3, m - 1)) @ np.c_[-G, h][:-1]
    for kind, count, size in stacks:
        alphas, members = rng.uniform(0.1, 0.9, count), []
        for alpha in alphas:
            F, pair = draw(size), lambda: complementary_pair(rng, kind, size, alpha)  # noqa: B023
            if members and chance(0.1):
                F = members[-1][0]
            elif kind == "psd":
                F = F.reshape(*2 * [round(size**0.5)], n)
                F = (F + F.transpose(1, 0, 2)).reshape(size, n) / 2
            elif chance(0.2):
                F[rng.integers(size)] = 0
            F, (s, z) = across(F) + np.outer(pair()[0], ray), pair()
            members.append((F, s - F @ x))
            force, implied = force - z @ F, implied + pair()[1] @ np.c_[F, s - F @ x]
        cones.append((alphas, *map(np.array, zip(*members, strict=True))))

    q = -P @ x - force * chance(0.95)
    q -= (q @ ray + rng.uniform(0.1, 1)) * ray
    if status == "INFEASIBLE":
        gap = least_gap ** rng.random() * max(1, np.abs(implied).sum())
        G[-1], h[-1] = implied[:-1], -implied[-1] - gap
    plain = (P, q, G, h, A, b, lb, ub), cones
    data, units = _change_units(rng, plain, decades)
    return Case(data, plain, units, status, x, rank > n)


def _change_units(rng, plain, decades):
    """Rescale one of the constraints, the variables and the objective."""
    (P, q, G, h, A, b, lb, ub), cones = plain
    kind = rng.integers(4)
    factors = lambda size, own: 10 ** (rng.uniform(-decades, decades, size) * (kind == own))
    units, cost = factors(len(q), 1), factors(1, 2)

    def rows(matrix, side):
        factor = factors(len(side), 3) * np.ones_like(side.T)
        return factor.T[..., None] * matrix * units, factor.T * side

    arrays = cost * units[:, None] * P * units, cost * units * q, *rows(G, h), *rows(A, b)
    return ((*arrays, lb / units, ub / units), [(a, *rows(F, g)) for a, F, g in cones]), units


def make_lopsided(seed, family, *, decades=12, least_gap=1e-5):
    """A problem in which each cone holds variables of its own, up to `10**decades` apart.

    Equalities tie them to the slacks of a plain problem, through a map that keeps the cone.
    """
    case = make(seed, family, decades=0, least_gap=least_gap)
    rng, ((P, q, G, h, A, b, lb, ub), cones) = np.random.default_rng([seed, 7]), case.plain
    members = [
        (*_tilt(rng, kind, size, alpha, decades), F, g)
        for (kind, _, size), stack in zip(family.stacks, cones, strict=True)
        for alpha, F, g in zip(*stack, strict=True)
    ]
    tilts, readers, matrices, sides = zip(*members, strict=True)
    tilt, reader = scipy.linalg.block_diag(*tilts), scipy.linalg.block_diag(*readers)
    count, wide = len(tilt), lambda matrix: np.pad(matrix, [(0, 0), (0, len(tilt))])
    A = np.vstack([wide(A), np.c_[-tilt @ np.vstack(matrices), np.eye(count)]])
    limits = np.r_[lb, np.full(count, -np.inf)], np.r_[ub, np.full(count, np.inf)]
    b = np.r_[b, tilt @ np.concatenate(sides)]
    arrays = np.pad(P, (0, count)), np.pad(q, (0, count)), wide(G), h, A, b, *limits
    ends = np.cumsum([g.size for *_, g in cones])[:-1]
    rows = np.split(np.c_[np.zeros((count, family.n)), reader], ends)
    stacks = [(a, F.reshape(*g.shape, -1), 0 * g) for (a, _, g), F in zip(cones, rows, strict=True)]
    return case._replace(data=(arrays, stacks))


def _tilt(rng, kind, size, alpha, decades):
    """The matrices from a cone's slack to its variables, and from those to a point in the cone."""
    order = round(size**0.5) if kind == "psd" else 2
    sides, reader = 10 ** (decades * (rng.beta(0.5, 0.5, order) - 0.5)), np.eye(size)
    if kind == "psd":
        return np.diag(np.outer(sides, sides).ravel() ** 0.5), reader
    a, b = sides
    if kind == "exp":
        return np.array([[a, a * np.log(b / a), 0], [0, a, 0], [0, 0, b]]), reader
    if kind == "pow":
        return np.diag([a, b, a**alpha * b ** (1 - alpha)]), reader
    # The rotated form, whose difference can stand in any row.
    reader[:2, :2] = [[1, 1], [1, -1]]
    tilt = np.r_[a, b, np.full(size - 2, (a * b) ** 0.5)][:, None] * np.linalg.inv(reader)
    return tilt, reader[np.r_[0, 1 + rng.permutation(size - 1)]]


def error(family, case, x):
    """How far `x` is from optimal in the plain units: in value, feasibility and position."""
    (P, q, G, h, A, b, lb, ub), cones = case.plain
    x = np.asarray(x, float)[: family.n] * case.units
    value, optimum = (point @ P @ point / 2 + q @ point for point in (x, case.x))
    misses = [*(G @ x - h), *np.abs(A @ x - b), *(lb - x), *(x - ub)]
    for (kind, *_), (alphas, F, g) in zip(family.stacks, cones, strict=True):
        misses += [outside(kind, *each) for each in zip(F @ x + g, alphas, strict=True)]
    errors = [abs(value - optimum) / max(1, abs(optimum)), max(misses) / max(1, np.abs(x).max())]
    # Along a curved surface, the value changes by the square of a move.
    return np.max([*errors, case.is_unique * np.abs(x - case.x).max() ** 2])


def judge(family, case, status, x, solved=SOLVED, false_claim=FALSE_CLAIM):
    """Call an answer "solved", "unsolved" or "false", given the name of its status."""
    if status in ("MAX_STEPS", "STALLED"):
        return "unsolved"
    if status != case.status:
        return "false"
    distance = error(family, case, x) if status == "SUCCESS" else 0
    return "solved" if distance <= solved else "unsolved" if distance <= false_claim else "false"
