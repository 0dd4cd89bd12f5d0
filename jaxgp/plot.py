"""Pictures of a solve. They need matplotlib: install jaxgp with its `plot` extra."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.control.plan import Plan
from jaxgp.core.limits import INFINITE_BOUND
from jaxgp.core.module import PyTree
from jaxgp.core.sealed import seal
from jaxgp.core.solution import Solution, read_history
from jaxgp.sets.base import Set
from jaxgp.sets.box import Box
from jaxgp.sets.chebyshev import ChebyshevBox
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.sets.points import ravel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Solutions = Solution | Sequence[Solution] | Mapping[str, Solution]
GRID = 300
REGION_COLOR, BOX_COLOR = "#4c9f70", "#7b4fa3"
# matplotlib's colors, with the green and the purple that the region and the box resemble last.
SOLVE_COLORS = ("C0", "C1", "C3", "C5", "C6", "C9", "C8", "C7", "C4", "C2")
# Both axes share one scale, so that angles are true, unless the frame is narrower than this.
NARROWEST_FRAME = 1 / 3


def path(
    solutions: Solutions,
    fun: Callable[[PyTree], Any] | None = None,
    constraint: Set | None = None,
    *,
    box: ChebyshevBox | Box | None = None,
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the iterates of solves in two variables, from a hollow start to a star at the end.

    A solve that did not succeed ends in a cross.

    Args:
        solutions: A solution with a history, a batch, a list, or a dict whose keys are the labels.
        fun: The objective, as `minimize` takes it, to draw its contours.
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
    if isinstance(fun, Set):
        raise TypeError("plot.path takes the objective before the set. Pass it as constraint=.")
    labelled = _labelled(solutions)
    groups = {label: _rows(solution, "x") for label, solution in labelled.items()}
    tracks = [track for group in groups.values() for track in group]
    if sizes := {track.shape[1] for track in tracks} - {2}:
        raise ValueError(
            f"plot.path draws two variables, but a solution has {min(sizes)}. Use plot.convergence."
        )
    point = _zero_point(next(iter(labelled.values())))
    unravel = ravel(point)[1]
    box = box.box if isinstance(box, ChebyshevBox) else box
    bounds = () if box is None else box.bounds(point)
    corners = _shown(np.reshape([ravel(bound)[0] for bound in bounds], (-1, 2)))
    limits = limits or _frame(np.vstack([*tracks, corners]))

    ax = ax or _new_axes()
    grid = np.stack(np.meshgrid(*(np.linspace(low, high, GRID) for low, high in limits)))
    if fun is not None:
        _draw_contours(ax, grid, _over(grid, lambda x: fun(unravel(x))))
    if constraint is not None:
        _draw_region(ax, grid, constraint, point)
    if box is not None:
        outline = corners[[0, 1, 1, 0, 0], 0], corners[[0, 0, 1, 1, 0], 1]
        ax.plot(*outline, "--", color=BOX_COLOR, label="box")
    for index, (label, group) in enumerate(groups.items()):
        style: dict[str, Any] = {"color": SOLVE_COLORS[index % len(SOLVE_COLORS)], "zorder": 3}
        solved = np.ravel(labelled[label].success)
        for number, track in enumerate(group):
            ax.plot(*track.T, ".-", linewidth=1.2, label=None if number else label, **style)
            ax.plot(*track[0], "o", markerfacecolor="white", **style)
            ax.plot(*track[-1], "*" if solved[number] else "x", markersize=13, **style)
    xlabel, ylabel = _axis_names(point)
    ax.set(xlim=limits[0], ylim=limits[1], xlabel=xlabel, ylabel=ylabel)
    sides = np.ptp(limits, axis=1)
    if sides.min() >= NARROWEST_FRAME * sides.max():
        ax.set_aspect("equal")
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
        color, opacity = SOLVE_COLORS[index % len(SOLVE_COLORS)], max(0.1, len(group) ** -0.4)
        for number, residuals in enumerate(group):
            # A residual of zero has no place on a log scale.
            floor = residuals[residuals > 0].min(initial=np.finfo(residuals.dtype).eps)
            shown = np.maximum(residuals[:, 0], floor)
            style = ".-" if len(shown) <= 50 else "-"
            ax.plot(shown, style, color=color, alpha=opacity, label=None if number else label)
    ax.set(xlabel="step", ylabel="residual", yscale="log")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def plan(
    plans: Plan,
    state_bounds: Box | None = None,
    control_bounds: Box | None = None,
    *,
    dt: float = 1.0,
) -> "Sequence[Axes]":
    """Draw each state and each control of a plan against time, with its bounds dashed.

    Args:
        plans: A `Plan`, or a batch of them.
        state_bounds: The `Box` that `optimal_control` was given.
        control_bounds: Likewise.
        dt: The time from one step to the next.

    Examples:
        >>> step, cost, limit = lambda x, u, k: x + u, lambda x, u, k: x**2, jaxgp.Box(-1.0, 1.0)
        >>> found = jaxgp.optimal_control(step, cost, 3.0, jnp.zeros(5), control_bounds=limit)
        >>> [ax.get_ylabel() for ax in jaxgp.plot.plan(found, control_bounds=limit)]
        ['x', 'u']
    """
    if not isinstance(plans, Plan):
        raise TypeError(f"plot.plan takes a Plan, but was given a {type(plans).__name__}.")
    rank = np.ndim(plans.status)
    curves = [
        *_curves("x", plans.states, state_bounds, rank),
        *_curves("u", plans.controls, control_bounds, rank),
    ]
    times = dt * np.arange(curves[0][1].shape[1])
    size = 6.4, 0.8 + 1.1 * len(curves)
    axes = _new_axes(nrows=len(curves), sharex=True, figsize=size)
    for ax, (name, lines, bounds) in zip(axes, curves, strict=True):
        if lines.shape[1] == len(times):
            ax.plot(times, lines.T, color="C0", linewidth=1.2)
            ax.plot(times[1:], bounds.T, "k--", linewidth=0.8)
        else:
            held = lambda rows: np.c_[rows, rows[:, -1:]].T
            ax.step(times, held(lines), where="post", color="C1", linewidth=1.2)
            ax.step(times, held(bounds), "k--", where="post", linewidth=0.8)
        ax.set_ylabel(name)
    axes[-1].set_xlabel("step" if dt == 1 else "time")
    return axes


def _curves(letter: str, tree: PyTree, box: Box | None, rank: int) -> list[tuple[str, Any, Any]]:
    """For each entry of a state or a control: its name, a row for each plan, and its two bounds."""
    one = jax.tree.map(lambda leaf: jnp.asarray(leaf[(0,) * rank][letter == "x" :]), seal(tree))
    limits = (jax.tree.leaves(side) for side in (box or Box()).bounds(one))
    curves = []
    for (keys, leaf), *sides in zip(jax.tree.leaves_with_path(seal(tree)), *limits, strict=True):
        name = jax.tree_util.keystr(keys, simple=True, separator=".") or letter
        for index in np.ndindex(leaf.shape[rank + 1 :]):
            lines = np.reshape(leaf[..., *index], (-1, leaf.shape[rank]))
            bounds = _shown(np.array([side[:, *index] for side in sides]))
            curves.append((name + (str(list(index)) if index else ""), lines, bounds))
    return curves


def _shown(bounds: np.ndarray) -> np.ndarray:
    """A bound that may stand for infinity is not drawn."""
    return np.where(abs(bounds) < INFINITE_BOUND, bounds, np.copysign(np.inf, bounds))


def _new_axes(**layout: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxgp.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained", **layout)[1]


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
    history, steps = read_history(solution), np.ravel(solution.steps)
    length, leaves = history.residual.shape[-1], jax.tree.leaves(seal(getattr(history, column)))
    table = np.concatenate([np.reshape(v, (len(steps), length, -1)) for v in leaves], axis=2)
    return [rows[: last + 1] for rows, last in zip(table, steps, strict=True)]


def _zero_point(solution: Solution) -> PyTree:
    """Zeros shaped like the `x` of one problem."""
    batch_axes = np.ndim(solution.steps)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[batch_axes:]), seal(solution.x))


def _axis_names(point: PyTree) -> list[str]:
    names = [
        jax.tree_util.keystr(keys, simple=True, separator=".")
        for keys, _ in jax.tree.leaves_with_path(point)
    ]
    return names if len(names) == 2 and not names[0].isdigit() else ["$x_1$", "$x_2$"]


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


def _draw_region(ax: "Axes", grid: np.ndarray, constraint: Set, point: PyTree) -> None:
    """Shade where the inequalities hold, and draw each equality as a curve."""
    curved = constraint if isinstance(constraint, NonlinearConstraints) else None
    form = (curved.within_form if curved else constraint.linear_form)(point)
    unravel = ravel(point)[1]

    def rows(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        if form is None:
            # A set known only by its projection is drawn one cell thick, so that a curve shows.
            cell = max(np.ptp(grid[0]), np.ptp(grid[1])) / GRID
            nearest, _ = ravel(constraint.project(unravel(x)))
            return jnp.linalg.norm(nearest - x)[None] - cell, x[:0]
        ineq, eq = curved.values(unravel(x)) if curved else (x[:0], x[:0])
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
