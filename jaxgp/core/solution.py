"""What a solve returns."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxgp.core.module import Module, PyTree, static
from jaxgp.core.sealed import unseal
from jaxgp.core.status import Status, explain

# The fields that the results of SciPy, JAXopt and qpsolvers name otherwise.
_OWN_NAMES = {
    "fun": "value",
    "obj": "value",
    "nit": "steps",
    "params": "x",
    "found": "success",
    "converged": "success",
}


class Multipliers(NamedTuple):
    """Lagrange multipliers, with `∇f + G'·ineq + A'·eq + bounds = 0`.

    Attributes:
        ineq: One for each inequality, never negative.
        eq: One for each equality.
        bounds: Shaped like `x`: negative at a lower bound and positive at an upper one.

    Examples:
        >>> jaxgp.solve_qp([[1.0]], [-3.0], ub=1.0).multipliers.bounds.round(6)
        Array([2.], dtype=float64)
    """

    ineq: jax.Array
    eq: jax.Array
    bounds: PyTree


class Certificate(NamedTuple):
    """The proof behind `INFEASIBLE` or `UNBOUNDED` for a QP or an LP. Unused parts are zero.

    Under `Nonlinear` it is a hint and no proof: `ineq` and `eq` hold the value of each row that
    stays violated where the violation is least, and zero for the others.

    Attributes:
        ineq: With `eq` and `bounds`, weights that add the constraints up to a contradiction:
            `ineq >= 0`, `G'·ineq + A'·eq + bounds = 0` and
            `h'·ineq + b'·eq + ub'·max(bounds, 0) + lb'·min(bounds, 0) < 0` (Farkas's lemma).
        eq: The weights of the equalities.
        bounds: The weights of the bounds. Where a variable's own bounds leave it no value, its
            entry is 1 and points to it, as that of `ineq` does to a row with `h = -inf`.
        direction: A ray `d` that stays feasible, with `Pd = 0` and `q'd < 0`.

    Examples:
        >>> jaxgp.solve_lp([-1.0], lb=0.0).certificate.direction.round(6)
        Array([1.], dtype=float64)
    """

    ineq: jax.Array
    eq: jax.Array
    bounds: jax.Array
    direction: jax.Array


class History(Module):
    """One row for each iterate: `.x`, `.value`, `.residual`, `.step_size` and the method's own.

    Row 0 is the start, and rows after `steps` repeat the last one. `columns` holds them by name.

    Examples:
        >>> solution = jaxgp.solve_qp([[1.0]], [-3.0], ub=1.0, history=True, max_steps=3)
        >>> solution.history.x.shape
        (4, 1)
    """

    columns: dict[str, PyTree]

    def __getattr__(self, name: str) -> Any:
        columns = vars(self).get("columns", {})
        if name not in columns:
            raise AttributeError(f"This history has no {name!r}. It has: {', '.join(columns)}.")
        return unseal(columns[name])


class Solution(Module):
    """The result of a solve. It is a pytree, so `vmap` gives each field a batch axis.

    `solutions[i]` picks from a batch, by an integer, a slice, an array of indices or a mask.

    Attributes:
        x: The point, shaped like `x0`.
        value: The objective at `x`.
        status: An integer array to compare with `Status`.
        steps: The iterations taken.
        residual: The optimality residual that `tol` bounds.
        multipliers: The Lagrange multipliers.
        aux: The second output of `fun` at `x`, with `has_aux=True`.
        history: The iterates, with `history=True`.
        certificate: For a QP or an LP, the proof of `INFEASIBLE` or `UNBOUNDED`. Under
            `Nonlinear`, the rows that stay violated after `INFEASIBLE`.
        memory: What the solver has learned besides the point, for `warm_start`.
        solver: The name of the method.
        nonlinear: Whether the constraints were `Nonlinear`, which makes `INFEASIBLE` local.
        set_multipliers: For each entry `(set, F, g)` of `within`, an array `y` shaped like `g`. It
            is an outward normal of the set, and adds `F'y` to the sum in `Multipliers`.
        set_certificate: Likewise, the weights of those entries in the proof of `INFEASIBLE`.
        kinked: Whether the objective uses `abs`, `max` or a norm, which `message` then mentions.

    Examples:
        >>> solution = jaxgp.solve_qp([[1.0]], [-3.0], ub=1.0)
        >>> print(solution.x, solution.success)
        [1.] True
    """

    x: PyTree
    value: jax.Array
    status: jax.Array
    steps: jax.Array
    residual: jax.Array
    multipliers: Multipliers
    aux: PyTree = None
    history: History | None = None
    certificate: Certificate | None = None
    memory: PyTree = None
    solver: str = static(default="")
    nonlinear: bool = static(default=False)
    set_multipliers: tuple[jax.Array, ...] = dataclasses.field(default=(), kw_only=True)
    set_certificate: tuple[jax.Array, ...] = dataclasses.field(default=(), kw_only=True)
    kinked: bool = static(default=False, kw_only=True)

    @property
    def success(self) -> jax.Array:
        """Whether `status` is `Status.SUCCESS`."""
        return self.status == Status.SUCCESS

    @property
    def message(self) -> str:
        """What the status means and what to try. A batch gets a line for each status in it."""
        counts = _count_statuses(self.status)
        if counts is None:
            return "The status is not known here. Read message outside jit, vmap and grad."
        single = self.residual.dtype != np.float64
        return "\n".join(
            _label(status, count, self.status)
            + ": "
            + explain(status, single_precision=single, nonlinear=self.nonlinear, kinked=self.kinked)
            for status, count in counts.items()
        )

    @property
    def is_readable(self) -> bool:
        """Whether the numbers are known here, as they are not under `jit`, `vmap` or `grad`."""
        return all(map(_is_known, (self.status, self.value)))

    @property
    def summary(self) -> str:
        """The status by name or, for a batch, how often each occurs."""
        counts = _count_statuses(self.status) or {}
        labels = [_label(status, count, self.status) for status, count in counts.items()]
        return ", ".join(labels) or str(self.status)

    def __getitem__(self, index: Any) -> "Solution":
        if isinstance(index, str | tuple) or not np.ndim(self.status):
            raise TypeError("One index picks from a batch. Read a field by name, as in solution.x.")
        if not isinstance(index, jax.core.Tracer):
            # JAX would clamp an index that is out of range, where NumPy refuses it.
            index = np.arange(len(self.status))[index]
        return jax.tree.map(lambda leaf: leaf[index], self)

    # Or `x, y = solution` would unpack a batch of two through `__getitem__`.
    __iter__ = None

    # A type checker that saw these would accept any attribute.
    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Leaves that are not numbers are stored sealed, so that jit can return a solution.
            value = object.__getattribute__(self, name)
            return unseal(value) if name in ("x", "multipliers", "aux") else value

        def __getattr__(self, name: str) -> Any:
            if name in _OWN_NAMES:
                raise AttributeError(
                    f"A Solution has no {name!r}. Use solution.{_OWN_NAMES[name]}."
                )
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        shown = {name: _brief(getattr(self, name)) for name in ("x", "value", "residual", "steps")}
        shown = {"status": self.summary, **shown, "solver": self.solver}
        lines = "".join(f"  {name}={value},\n" for name, value in shown.items())
        return f"{type(self).__name__}(\n{lines})"


def read_history(solution: Solution) -> History:
    """The history of a solution, checked to hold numbers that can be shown."""
    if solution.history is None:
        raise ValueError("This solution has no history. Solve again with history=True.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(solution.history)):
        raise TypeError("This history is traced. Return the solution from jit, vmap or grad first.")
    return solution.history


def _is_known(array: Any) -> bool:
    if isinstance(array, jax.core.Tracer):
        return False
    if isinstance(array, jax.Array):
        return array.is_fully_addressable or array.is_fully_replicated
    return isinstance(array, np.ndarray | np.generic)


def _count_statuses(status: Any) -> dict[Status, int] | None:
    if not _is_known(status):
        return None
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return {Status(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}


def _label(status: Status, count: int, statuses: jax.Array) -> str:
    return f"{status.name} ({count} of {statuses.size})" if statuses.ndim else status.name


class _Text(str):
    __repr__ = str.__str__


def _brief(tree: PyTree) -> str:
    def describe(leaf: Any) -> _Text:
        if not _is_known(leaf):
            return _Text(leaf)
        if leaf.size > 12 or leaf.ndim > 1:
            return _Text(f"{leaf.dtype}{list(leaf.shape)}")
        return _Text(np.array2string(np.asarray(leaf), precision=6, max_line_width=200))

    return repr(jax.tree.map(describe, tree))
