"""Fit NIST's nonlinear regressions from both starts: `python -m benchmarks.reliability.nist`.

`JAXGP_PROBLEMS` names the folder that holds `nist/`. A run is solved on `SUCCESS` with six correct
digits in each parameter, and four in each standard error, or three for Lanczos1.
"""

import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxgp
from benchmarks.page import command_line, publish

PARAMETER_DIGITS, ERROR_DIGITS = 6, 4
# Its residuals are 1e-13, so storing the data in float64 already leaves only 3.4 digits.
FEWER_ERROR_DIGITS = {"Lanczos1": 3}


def files():
    return sorted(Path(os.environ["JAXGP_PROBLEMS"], "nist").glob("*.npz"))


def digits(found, certified):
    return -np.log10(np.maximum(np.abs(found / certified - 1).max(axis=-1), 1e-16))


def fit(path):
    """The fits from both starts, and their correct digits in the parameters and in the errors."""
    data = np.load(path)
    formula = compile(str(data["model"]), path.name, "eval")
    functions = {name: getattr(jnp, name) for name in ("exp", "log", "sin", "cos", "arctan", "pi")}

    def residuals(b):
        names = functions | {"x": data["x"]} | {f"b{i + 1}": entry for i, entry in enumerate(b)}
        return eval(formula, {"__builtins__": {}}, names) - data["y"]

    one = jax.jit(lambda start: jaxgp.least_squares(residuals, start))
    fits = jax.tree.map(lambda *parts: np.stack(parts), *map(one, data["starts"]))
    errors = digits(fits.standard_errors, data["standard_errors"])
    return fits, digits(fits.x, data["certified"]), errors


def main():
    options = command_line(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    solved, runs = 0, []
    for path in files():
        fits, in_x, in_errors = fit(path)
        print(path.stem, fits.status, "steps", fits.steps, in_x.round(1), in_errors.round(1))
        wanted = FEWER_ERROR_DIGITS.get(path.stem, ERROR_DIGITS)
        solved += np.sum(fits.success & (in_x >= PARAMETER_DIGITS) & (in_errors >= wanted))
        runs += zip(in_x, in_errors, fits.steps, strict=True)
    in_x, in_errors, steps = np.array(runs).T
    table = (
        "| Solved | Fewest digits in a parameter | In a standard error | Median steps | Most |\n"
        f"|--:|--:|--:|--:|--:|\n| {solved} of {len(runs)} | {in_x.min():.1f} "
        f"| {in_errors.min():.1f} | {np.median(steps):.0f} | {steps.max():.0f} |"
    )
    publish(table, "reliability.md", "nist", options.write)
    return int(solved < len(runs))


if __name__ == "__main__":
    sys.exit(main())
