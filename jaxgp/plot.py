"""Pictures of a solve. They need matplotlib: install jaxgp with its `plot` extra."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.solution import Solution
from jaxgp.sets.base import Set
from jaxgp.sets.box import Box
from jaxgp.sets.chebyshev import ChebyshevBox
from jaxgp.sets.nonlinear import NonlinearConstraints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Solutions = Solution | Sequence[Solution] | Mapping[str, Solution]
GRID = 300
REGION_COLOR, BOX_COLOR = "#4c9f70", "#7b4fa3"


def path(
    solutions: Solutions,
    fun: Callable[[jax.Array], Any] | None = None,
    constraint: Set | None = None,
    *,
    box: ChebyshevBox | Box | None = None,
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the iterates of solves in two variables, from a hollow start to a star at the end.

    Args:
        solutions: A solution with a history, a batch, a list, or a dict whose keys are the labels.
        fun: The objective, as a function of a vector, to draw its contours.
        constraint: The set, to shade the feasible region.
        box: A result of `chebyshev_box`, or any box, to outline.
        limits: The ranges of the two variables. The default fits the iterates and the box.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> loss, square = lambda x: jnp.sum((x - 2.0) ** 2), jaxgp.Box(0.0, 1.0)
        >>> solution = jaxgp.minimize(loss, jnp.zeros(2), square, history=True)
        >>> jaxgp.plot.path(solution, loss, square).get_xlabel()
        '$x_1$'
    """
    groups = {label: _rows(solution, "x") for label, solution in _labelled(solutions).items()}
    tracks = [track for group in groups.values() for track in group]
    if sizes := {track.shape[1] for track in tracks} - {2}:
        raise ValueError(
            f"plot.path draws two variables, but a solution has {min(sizes)}. Use plot.convergence."
        )
    box = box.box if isinstance(box, ChebyshevBox) else box
    corners = np.empty((0, 2)) if box is None else np.array(box.bounds(np.zeros(2)))
    limits = limits or _frame(np.vstack([*tracks, corners]))

    ax = ax or _new_axes()
    grid = np.stack(np.meshgrid(*(np.linspace(low, high, GRID) for low, high in limits)))
    if fun is not None:
        _draw_contours(ax, grid, _over(grid, fun))
    if constraint is not None:
        _draw_region(ax, grid, constraint)
    if box is not None:
        outline = corners[[0, 1, 1, 0, 0], 0], corners[[0, 0, 1, 1, 0], 1]
        ax.plot(*outline, "--", color=BOX_COLOR, label="box")
    for index, (label, group) in enumerate(groups.items()):
        style: dict[str, Any] = {"color": f"C{index}", "zorder": 3}
        for number, track in enumerate(group):
            ax.plot(*track.T, ".-", linewidth=1.2, label=None if number else label, **style)
            ax.plot(*track[0], "o", markerfacecolor="white", **style)
            ax.plot(*track[-1], "*", markersize=13, **style)
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="$x_1$", ylabel="$x_2$")
    ax.legend()
    return ax


def convergence(solutions: Solutions, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the residual against the step, with a line for each problem of a batch.

    Args:
        solutions: A solution with a history, a batch, a list, or a dict whose keys are the labels.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> solution = jaxgp.minimize(lambda x: jnp.cosh(x - 3.0), 0.0, history=True)
        >>> jaxgp.plot.convergence(solution).get_yscale()
        'log'
    """
    groups = {label: _rows(one, "residual") for label, one in _labelled(solutions).items()}
    ax = ax or _new_axes()
    for index, (label, group) in enumerate(groups.items()):
        opacity = max(0.1, len(group) ** -0.4)
        for number, residuals in enumerate(group):
            # A residual of zero has no place on a log scale.
            shown = np.maximum(residuals[:, 0], np.finfo(residuals.dtype).eps)
            style = ".-" if len(shown) <= 50 else "-"
            ax.plot(shown, style, color=f"C{index}", alpha=opacity, label=None if number else label)
    ax.set(xlabel="step", ylabel="residual", yscale="log")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def _new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxgp.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _labelled(solutions: Solutions) -> Mapping[str, Solution]:
    given: Any = list(solutions.values()) if isinstance(solutions, Mapping) else solutions
    listed = given if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(one, Solution) for one in listed):
        raise TypeError("solutions must be a Solution, or a list or a dict of them.")
    if isinstance(solutions, Mapping):
        return solutions
    return {
        one.solver + (f" {number}" if len(listed) > 1 else ""): one
        for number, one in enumerate(listed, 1)
    }


def _rows(solution: Solution, column: str) -> list[np.ndarray]:
    """For each problem, a column of its history up to the last step, as a matrix."""
    if solution.history is None:
        raise ValueError("This solution has no history to draw. Solve with history=True.")
    steps = np.ravel(solution.steps)
    length = solution.history.residual.shape[-1]
    leaves = jax.tree.leaves(getattr(solution.history, column))
    table = np.concatenate([np.reshape(v, (len(steps), length, -1)) for v in leaves], axis=2)
    return [rows[: last + 1] for rows, last in zip(table, steps, strict=True)]


def _frame(points: np.ndarray) -> Any:
    points = points[np.isfinite(points).all(1)]
    low, high = (points.min(0), points.max(0)) if len(points) else (np.zeros(2), np.zeros(2))
    margin = 0.3 * (high - low).max() or 1.0
    return tuple(zip(low - margin, high + margin, strict=True))


def _over(grid: np.ndarray, function: Callable[[jax.Array], Any]) -> np.ndarray:
    values = jax.jit(jax.vmap(function))(grid.reshape(2, -1).T)
    return np.array(values).T.reshape(*values.shape[1:], GRID, GRID)


def _draw_contours(ax: "Axes", grid: np.ndarray, values: np.ndarray) -> None:
    # Quantiles show a narrow valley as well as a bowl.
    levels = np.unique(np.quantile(values[np.isfinite(values)], np.linspace(0.05, 0.97, 16) ** 2))
    ax.contour(*grid, values, levels, colors="0.7", linewidths=0.7, linestyles="solid")


def _draw_region(ax: "Axes", grid: np.ndarray, constraint: Set) -> None:
    """Shade where the inequalities hold, and draw each equality as a curve."""
    curved = constraint if isinstance(constraint, NonlinearConstraints) else None
    form = (curved.within_form if curved else constraint.linear_form)(jnp.zeros(2))

    def rows(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        if form is None:
            # A set known only by its projection is drawn one cell thick, so that a curve shows.
            cell = max(np.ptp(grid[0]), np.ptp(grid[1])) / GRID
            return jnp.linalg.norm(constraint.project(x) - x)[None] - cell, x[:0]
        ineq, eq = curved.values(x) if curved else (x[:0], x[:0])
        ineq = jnp.concatenate([ineq, form.G @ x - form.h, form.lb - x, x - form.ub])
        return ineq, jnp.concatenate([eq, form.A @ x - form.b])

    worst = np.maximum(_over(grid, lambda x: rows(x)[0].max()), -1e30)
    edges = _over(grid, lambda x: rows(x)[1])
    if len(edges):
        edges = np.ma.masked_where(np.broadcast_to(worst > 0, edges.shape), edges)
    else:
        ax.contourf(*grid, worst, [-np.inf, 0], colors=REGION_COLOR, alpha=0.15)
        edges = worst[None]
    for edge in edges:
        if edge.min() < 0 < edge.max():
            ax.contour(*grid, edge, [0], colors=REGION_COLOR, linewidths=1.5)
