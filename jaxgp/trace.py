"""The history of a solve, as text."""

from typing import Any

import jax
import numpy as np

from jaxgp.core.solution import Solution, read_history

# A vector shows this many entries, which fit a line, and a matrix this many rows.
MOST_ENTRIES = 8
# An entry within this many epsilons of the largest is rounding, and is shown as zero.
NOISE = 64
FIRST_COLUMNS = ("value", "residual", "step_size")


def trace(solution: Solution) -> str:
    """The iterations of one solve with `history=True`, as a table.

    For `Rosen` and `Manifold`, a paragraph for each iteration follows, with the slacks, the tight
    rows, the multipliers and any release, `M`, the projection matrix, the gradient, `d`, `t_max`
    and `t`. Inequalities are numbered from 1, and a bound is named by its entry, as in `lb[0]`.

    Examples:
        >>> solver = jaxgp.ProjectedGradient(jaxgp.Constant(1.0))
        >>> solution = jaxgp.minimize(lambda x: x**2 / 2, 2.0, solver=solver, history=True)
        >>> print(jaxgp.trace(solution))
        ProjectedGradient: SUCCESS after 1 step
        step  value   residual  step_size  x
           0      2  0.6465311          0  2
           1      0          0          1  0
    """
    rows = _rows(solution)
    steps = len(rows) - 1
    status = solution.message.split(":")[0]
    lines = [f"{solution.solver}: {status} after {steps} step{'s' * (steps != 1)}", *_table(rows)]
    if "projection" in rows[0]:
        sizes = [row["step_size"] for row in rows[1:]]
        for step, (row, size) in enumerate(zip(rows, [*sizes, None], strict=True)):
            lines += ["", f"Iteration {step}", *_working_set_lines(row, size)]
    return "\n".join(lines)


def _rows(solution: Solution) -> list[dict[str, np.ndarray]]:
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, but is a {type(solution).__name__}.")
    history = read_history(solution)
    if np.ndim(solution.status):
        raise ValueError(
            f"This solution is a batch of shape {np.shape(solution.status)}. "
            "Pick one problem: solution[i]."
        )

    def join(column: Any) -> np.ndarray:
        leaves = [np.asarray(leaf)[: int(solution.steps) + 1] for leaf in jax.tree.leaves(column)]
        return leaves[0] if len(leaves) == 1 else np.hstack([a.reshape(len(a), -1) for a in leaves])

    columns = {name: join(column) for name, column in history.columns.items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _table(rows: list[dict[str, np.ndarray]]) -> list[str]:
    own = [name for name, entry in rows[0].items() if entry.ndim == 0]
    names = [*FIRST_COLUMNS, *(name for name in own if name not in (*FIRST_COLUMNS, "x"))]
    cells = [["step", *names]]
    cells += [[str(step), *(_text(row[name]) for name in names)] for step, row in enumerate(rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    points = ["x", *(_text(row["x"]) for row in rows)]
    pairs = zip(cells, points, strict=True)
    return ["  ".join([*map(str.rjust, line, widths), point]) for line, point in pairs]


def _working_set_lines(row: dict[str, np.ndarray], size: np.ndarray | None) -> list[str]:
    variables, equalities = row["gradient"].size, int(row["is_equality"].sum())
    inequalities = row["slacks"].size - equalities - 2 * variables
    names = np.array(
        [str(i + 1) for i in range(inequalities)]
        + [f"eq {i + 1}" for i in range(equalities)]
        + [f"{side}[{i}]" for side in ("lb", "ub") for i in range(variables)]
    )
    listed = lambda mask: ", ".join(names[mask]) or "none"

    def named(values: np.ndarray, mask: np.ndarray) -> str:
        pairs = zip(names[mask], _without_noise(values[mask]), strict=True)
        return ", ".join(f"{name}: {_text(value)}" for name, value in pairs) or "none"

    has_slack = np.isfinite(row["slacks"]) & ~row["is_equality"]
    fields = {
        "x": _text(row["x"]),
        "f": _text(row["value"]),
        "gradient": _text(row["gradient"]),
        "slacks": named(np.where(row["tight"], 0, row["slacks"]), has_slack),
        "tight rows": listed(row["tight"]),
        "multipliers": named(row["multipliers"], row["working"] | row["released"]),
        "release": listed(row["released"]),
        "rows of M": listed(row["working"]),
        "M": _matrix(row["M"][row["working"]]),
        "projection": _matrix(_without_noise(row["projection"], 1)),
        "d": _text(_without_noise(row["direction"], np.abs(row["gradient"]).max())),
    }
    if size is not None:
        fields |= {"t_max": _text(row["max_step"]), "t": _text(size)}
    lines = [f"{name:13}{text}".replace("\n", "\n" + " " * 15) for name, text in fields.items()]
    return ["  " + line for line in lines]


def _without_noise(array: np.ndarray, size: float | None = None) -> np.ndarray:
    size = np.abs(array).max(initial=0) if size is None else size
    return np.where(np.abs(array) <= NOISE * np.finfo(array.dtype).eps * size, 0, array)


def _matrix(matrix: np.ndarray) -> str:
    more = ["..."] * (len(matrix) > MOST_ENTRIES)
    return "\n".join([*map(_text, matrix[:MOST_ENTRIES]), *more]) or "none"


def _text(array: np.ndarray) -> str:
    if array.dtype == bool and array.ndim == 0:
        return "yes" if array else "no"
    if array.ndim == 0:
        return f"{array + 0:.7g}"
    more = ["..."] * (array.size > MOST_ENTRIES)
    return "(" + ", ".join([*map(_text, array.ravel()[:MOST_ENTRIES]), *more]) + ")"
