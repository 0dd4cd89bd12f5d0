"""Seeded CVXPY models of one atom, whose answers have entries of very different sizes.

An atom `f` is convex and monotone around a chosen point `c`. A model holds `u` at `c` by a bound,
by a limit on `f(u)` or by a price, so its answer is known. Its cones hold `c`, `f(c)` and 1.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import cvxpy as cp
import jax
import numpy as np

from benchmarks.reliability.cone_answers import FALSE_CLAIM, SOLVED
from jaxgp import Status
from jaxgp.cvxpy import Solver
from jaxgp.cvxpy import solver as bridge


class Atom(NamedTuple):
    """`f` in CVXPY and in NumPy, its slope, and the `c` whose entries span a given ratio."""

    expression: Callable
    value: Callable
    slope: Callable
    point: Callable


def _power(expression, p, sign=1):
    span = max(p, 1) - min(p, 0)
    slope = lambda u: sign * p * u ** (p - 1)
    return Atom(expression, lambda u: sign * u**p, slope, lambda ratio: ratio ** (1 / span))


def _logarithm(expression):
    return Atom(expression, lambda u: -np.log(u), lambda u: -1 / u, lambda ratio: ratio)


def _each(function):
    """An atom of the matrix `diag(u, 1)`, for each entry of `u`."""
    return lambda u: cp.hstack([function(cp.diag(cp.hstack([entry, 1.0]))) for entry in u])


_PAIR = np.array([1.0, 0.0])
ATOMS = {
    # A bare square in an objective would go into P.
    "square": _power(lambda u: cp.pos(cp.square(u)), 2),
    "inv_pos": _power(cp.inv_pos, -1),
    "sqrt": _power(lambda u: -cp.sqrt(u), 0.5, -1),
    "power_4": _power(lambda u: cp.power(u, 4), 4),
    "geo_mean": _power(_each(lambda M: -cp.geo_mean(cp.diag(M), [1, 2])), 1 / 3, -1),
    "exact_power": _power(lambda u: cp.power(u, 1.7, approx=False), 1.7),
    "exact_root": _power(lambda u: -cp.power(u, 0.3, approx=False), 0.3, -1),
    "exp": Atom(cp.exp, np.exp, np.exp, np.log),
    "log": _logarithm(lambda u: -cp.log(u)),
    "entr": Atom(
        lambda u: u - cp.entr(u), lambda u: u + u * np.log(u), lambda u: 2 + np.log(u), lambda r: r
    ),
    "matrix_frac": _power(_each(lambda M: cp.matrix_frac(_PAIR, M)), -1),
    "log_det": _logarithm(_each(lambda M: -cp.log_det(M))),
}
# Each form's true status, and its share of the seeds.
FORMS = {
    "bound": ("SUCCESS", 0.27),
    "limit": ("SUCCESS", 0.27),
    "price": ("SUCCESS", 0.26),
    "past_limit": ("INFEASIBLE", 0.07),
    "crossed_rows": ("INFEASIBLE", 0.06),
    "free_gain": ("UNBOUNDED", 0.07),
}


class Case(NamedTuple):
    """A model, by the names of its atom and form, and its point."""

    atom: str
    form: str
    c: np.ndarray


def make(seed, atom, decades=12):
    """One entry or three. They, their atoms' values and 1 lie up to `10**decades` apart."""
    rng = np.random.default_rng([seed, *atom.encode()])
    form = rng.choice(list(FORMS), p=[share for _, share in FORMS.values()])
    # The wider spans are the likelier.
    powers = decades * rng.choice([-1, 1]) * rng.random(rng.choice([1, 3])) ** 0.5
    return Case(atom, str(form), ATOMS[atom].point(10**powers))


@functools.cache
def _model(atom, form, size):
    """The problem, its variable, and as parameters `±c`, `f(c)`, the slope and its sign."""
    u, parameters = cp.Variable(size), [cp.Parameter(size) for _ in range(4)]
    f, (c, level, slope, sign) = ATOMS[atom].expression(u), parameters
    rise, total = cp.multiply(sign, u), cp.sum(f)
    objective, constraints = {
        "bound": lambda: (total, [rise >= c]),
        "limit": lambda: (-cp.sum(rise), [f <= level]),
        "price": lambda: (total - slope @ u, []),
        "past_limit": lambda: (-cp.sum(rise), [f <= level, rise >= c + cp.abs(c) / 2]),
        "crossed_rows": lambda: (total, [rise >= c, rise <= c - cp.abs(c) / 2]),
        "free_gain": lambda: (total - slope @ u - cp.Variable(nonneg=True), []),
    }[form]()
    return cp.Problem(cp.Minimize(objective), constraints), u, parameters


@contextlib.contextmanager
def _in_precision(dtype):
    """`Solver` works in float64, so for another dtype its arrays are cast on the way."""
    cast = functools.partial(jax.tree.map, lambda array: np.asarray(array, dtype))
    solve_lp = bridge.solve_lp
    with mock.patch.object(bridge, "solve_lp", lambda c, **k: solve_lp(cast(c), **cast(k))):
        yield


def solve(case, dtype=np.float64):
    """The name of the status, `u` and the number of steps."""
    atom, (problem, u, parameters) = ATOMS[case.atom], _model(case.atom, case.form, len(case.c))
    slope = atom.slope(case.c)
    values = np.sign(slope) * case.c, atom.value(case.c), slope, np.sign(slope)
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    precision = contextlib.nullcontext() if dtype == np.float64 else _in_precision(dtype)
    with precision, warnings.catch_warnings(action="ignore"):
        data, chain, inverse = problem.get_problem_data(Solver(), ignore_dpp=True)
        answer = chain.solve_via_data(problem, data)
        if answer.status == cp.OPTIMAL:
            problem.unpack_results(answer, chain, inverse)
    return Status(int(answer.details.status)).name, u.value, answer.steps


def error(case, u):
    """The relative error of the value, or the move that `u` needs, over its largest entry."""
    atom, c = ATOMS[case.atom], case.c
    slope, sizes = atom.slope(c), np.maximum(np.abs(c), case.atom == "exp")
    with np.errstate(invalid="ignore", divide="ignore"):
        gain = atom.value(u) - atom.value(c)
    terms, rise = np.abs(atom.value(c)) + np.abs(slope) * sizes, np.sign(slope) * (u - c)
    errors = {
        "bound": [abs(gain.sum()) / terms.sum(), *(-rise / sizes.max())],
        "limit": [abs(rise.sum()) / sizes.sum(), *(rise / sizes.max())],
        "price": [abs(gain.sum() - slope @ (u - c)) / terms.sum()],
    }
    return np.max(errors[case.form])


def judge(case, status, u, solved=SOLVED, false_claim=FALSE_CLAIM):
    """Call an answer "solved", "unsolved" or "false", given the name of its status."""
    if status in ("MAX_STEPS", "STALLED"):
        return "unsolved"
    if status != FORMS[case.form][0]:
        return "false"
    distance = error(case, u) if status == "SUCCESS" else 0
    return "solved" if distance <= solved else "unsolved" if distance <= false_claim else "false"
