"""Fit everyday models beside SciPy: `python -m benchmarks.reliability.everyday_fits`.

Each model is fitted to 20 seeded curves of 40 points from `t = 0`, with 1% of noise. Half of the
fits start from ones, and half from a guess whose entries are off by up to a factor of three.
A `SUCCESS` is false if SciPy can go on from it to a lower cost, or if a parameter has no effect.
"""

import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxgp
from benchmarks.page import command_line, publish

CURVES, POINTS, NOISE, ROUGHNESS = 20, 40, 0.01, 3.0
# The curves' heights and lengths lie between these, evenly in the logarithm.
HEIGHTS, SPANS = (1.0, 100.0), (3.0, 100.0)
# Two costs within this share of each other are the same.
SAME_COST = 1e-4
# A parameter has no effect if a change by its own size moves the curve by this share of the noise.
NO_EFFECT = 1e-9


class Model(NamedTuple):
    """A formula, and the range of its true parameters on a curve of some height and span."""

    formula: Callable
    ranges: Callable


MODELS = {
    "Hill": Model(
        lambda xp, t, v, k, n: v * t**n / (k**n + t**n),
        lambda h, s: [(h, h), (0.1 * s, 0.6 * s), (1, 6)],
    ),
    "Dose and response": Model(
        lambda xp, t, top, k, n, low: low + (top - low) / (1 + (t / k) ** n),
        lambda h, s: [(h, h), (0.1 * s, 0.6 * s), (0.7, 4), (0.05 * h, 0.3 * h)],
    ),
    "Logistic": Model(
        lambda xp, t, top, rate, middle: top / (1 + xp.exp(-rate * (t - middle))),
        lambda h, s: [(h, h), (6 / s, 25 / s), (0.25 * s, 0.7 * s)],
    ),
    "Gompertz": Model(
        lambda xp, t, top, lag, rate: top * xp.exp(-lag * xp.exp(-rate * t)),
        lambda h, s: [(h, h), (2, 10), (3 / s, 10 / s)],
    ),
    "Exponential": Model(
        lambda xp, t, a, rate, c: a * xp.exp(-rate * t) + c,
        lambda h, s: [(-h, h), (1 / s, 8 / s), (0.1 * h, h)],
    ),
    "Stretched exponential": Model(
        lambda xp, t, a, time, power: a * xp.exp(-((t / time) ** power)),
        lambda h, s: [(h, h), (0.1 * s, 0.5 * s), (0.4, 1.8)],
    ),
    "Double exponential": Model(
        lambda xp, t, a, fast, b, slow: a * xp.exp(-fast * t) + b * xp.exp(-slow * t),
        lambda h, s: [(0.3 * h, h), (10 / s, 25 / s), (0.3 * h, h), (1 / s, 3 / s)],
    ),
    "Power law": Model(
        lambda xp, t, a, power, c: a * t**power + c,
        lambda h, s: [(0.1 * h, h), (0.3, 2.5), (0.1 * h, h)],
    ),
    "Gaussian peak": Model(
        lambda xp, t, a, center, width, c: a * xp.exp(-(((t - center) / width) ** 2) / 2) + c,
        lambda h, s: [(h, h), (0.2 * s, 0.7 * s), (0.05 * s, 0.2 * s), (0.05 * h, 0.3 * h)],
    ),
    "Lorentzian peak": Model(
        lambda xp, t, a, center, width, c: a / (1 + ((t - center) / width) ** 2) + c,
        lambda h, s: [(h, h), (0.2 * s, 0.7 * s), (0.05 * s, 0.2 * s), (0.05 * h, 0.3 * h)],
    ),
}


def curves(name, seed):
    """The start, the times and the data of each fit."""
    formula, ranges = MODELS[name]
    rng = np.random.default_rng([seed, list(MODELS).index(name)])
    for index in range(CURVES):
        height, span = (np.exp(rng.uniform(*np.log(ends))) for ends in (HEIGHTS, SPANS))
        truth = rng.uniform(*np.transpose(ranges(height, span)))
        t = np.linspace(0, span, POINTS)
        y = formula(np, t, *truth)
        guess = truth * ROUGHNESS ** rng.uniform(-1, 1, truth.size)
        noise = NOISE * np.ptp(y) * rng.normal(size=POINTS)
        yield guess if index % 2 else np.ones_like(truth), t, y + noise


class Outcome(NamedTuple):
    """How one fit compares with SciPy's from the same start. A sum of these holds counts."""

    reaches_scipy: bool
    scipy_reaches: bool
    succeeds: bool
    is_false: bool


@functools.partial(jax.jit, static_argnums=0)
def fit(name, start, t, y):
    found = jaxgp.least_squares(lambda x: MODELS[name].formula(jnp, t, *x) - y, start)
    return found.x, found.success


@np.errstate(all="ignore")
def compare(solve, name, start, t, y):
    residuals = lambda x: MODELS[name].formula(np, t, *x) - y
    x, succeeds = jax.device_get(solve(name, start, t, y))
    cost, peer = np.sum(residuals(x) ** 2) / 2, scipy.optimize.least_squares(residuals, start).cost
    reaches = lambda mine, other: bool(mine <= (1 + SAME_COST) * other)
    is_false = False
    if succeeds:
        tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": None}
        further = scipy.optimize.least_squares(residuals, x, x_scale=np.abs(x), **tight)
        effects = np.linalg.norm(further.jac * further.x, axis=0)
        is_false = not reaches(cost, further.cost) or effects.min() < NO_EFFECT * np.sqrt(cost)
    return Outcome(
        reaches(cost, peer), not np.isfinite(cost) or reaches(peer, cost), succeeds, is_false
    )


def counts(name, seed, solve=fit):
    """The sum of a model's outcomes."""
    return Outcome(*np.sum([compare(solve, name, *curve) for curve in curves(name, seed)], axis=0))


def main():
    parser = command_line(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="200 fits for each")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    total = lambda outcomes: Outcome(*np.sum(list(outcomes), axis=0))
    rows = {name: total(counts(name, seed) for seed in options.seeds) for name in MODELS}
    rows["All"] = overall = total(rows.values())
    lines = [
        "| Model | Fits | Reaches SciPy's cost | SciPy reaches its cost | `SUCCESS` | Falsely |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for name, row in rows.items():
        fits = CURVES * len(options.seeds) * (len(MODELS) if row is overall else 1)
        lines.append(f"| {name} | {fits} | {' | '.join(map(str, row))} |")
    publish("\n".join(lines), "fitting.md", "everyday", options.write)
    return int(overall.is_false > 0 or overall.reaches_scipy < overall.scipy_reaches)


if __name__ == "__main__":
    sys.exit(main())
