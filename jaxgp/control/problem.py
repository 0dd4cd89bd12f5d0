"""The flat program of `optimal_control`, with arrays and rows as in `linalg/kkt/riccati.py`.

A point has a row for each of the `N + 1` stages. The last one's controls are padding, and zero.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import cut
from jaxgp.core.module import Module, PyTree, static
from jaxgp.linalg.kkt.riccati import Blocks, StageRows
from jaxgp.sets.points import Layout
from jaxgp.tracing.closures import Traced, linearizer
from jaxgp.tracing.dependence import is_affine
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# Functions that cannot be compiled whole, such as large networks, take this many stages at a time.
STAGES_AT_ONCE = 64


class Kind(enum.IntEnum):
    """What a row states, in the order of a stage's rows."""

    DYNAMICS, STATE_INEQ, INEQ, FINAL_EQ, CONTROL_BOUND, STATE_BOUND = range(6)


class Functions(NamedTuple):
    """The user's functions, each of a stage's data and its flat variables."""

    dynamics: Traced
    cost: Traced
    final_cost: Traced
    state_ineq: Traced
    ineq: Traced
    final_eq: Traced


class Limits(NamedTuple):
    """The least and the greatest that each row's multiplier can be.

    They are 0 and infinity for an inequality, 0 and its weight for an elastic one, both infinite
    for an equality, and both zero for a row that a stage does not have.
    """

    least: jax.Array
    most: jax.Array

    @property
    def is_there(self) -> jax.Array:
        """Which rows each stage has."""
        return self.most > self.least

    def penalties(self, values: jax.Array) -> jax.Array:
        """The largest product of each row's value with a multiplier within finite limits."""
        return jnp.where(values > 0, self.most, self.least) * values

    def are_around(self, y: jax.Array) -> jax.Array:
        """Which multipliers lie strictly between their limits, so that their rows are tight."""
        return (self.least < y) & (y < self.most)

    def finite(self) -> "Limits":
        """The limits of the elastic rows alone."""
        return Limits(*(jnp.where(jnp.isinf(limit), 0, limit) for limit in self))

    def violations(self, values: jax.Array) -> jax.Array:
        """Those of the other rows, which are hard."""
        signs = Limits(*(jnp.where(jnp.isinf(limit), jnp.sign(limit), 0) for limit in self))
        return signs.penalties(values)


class Local(NamedTuple):
    """The program at a point, with its first derivatives and the Hessian of the cost."""

    x: jax.Array
    cost: jax.Array
    gradient: jax.Array
    hessian: Blocks
    values: jax.Array
    rows: StageRows
    limits: Limits

    @property
    def value(self) -> jax.Array:
        """The cost, with the penalty on elastic rows."""
        return self.cost + self.limits.finite().penalties(self.values).sum()


class Problem(Module):
    """Minimize `cost(x)`, plus the penalty on elastic rows, with each other row within its limit.

    Attributes:
        x0: The flat first state.
        lb: With `ub`, the bounds for each stage. Those of the first state are infinite.
        elastic: The weight on each state bound and inequality, which is infinite if they are hard.
        counts: The rows of `state_ineq`, `ineq` and `final_eq`.
    """

    functions: Functions
    x0: jax.Array
    stages: PyTree
    lb: jax.Array
    ub: jax.Array
    elastic: jax.Array
    counts: tuple[int, ...] = static()
    state: Layout = static()
    control: Layout = static()

    def cost(self, x: jax.Array) -> jax.Array:
        """The sum over all stages."""
        running = self._each(Traced.__call__, self.functions.cost, x[:-1])
        return running.sum() + self._last(Traced.__call__, self.functions.final_cost, x)[0]

    def values(self, x: jax.Array) -> jax.Array:
        """Those of all rows. An inequality at minus infinity is one that the stage lacks."""
        return self._values(x, self._on_rows(Traced.__call__, x))

    def kinds(self) -> np.ndarray:
        """The `Kind` of each row of a stage."""
        bounds = [self.control.size, self.state.size] * 2
        order = [*Kind, Kind.CONTROL_BOUND, Kind.STATE_BOUND]
        return np.repeat(order, [self.state.size, *self.counts, *bounds])

    def limits(self, values: jax.Array) -> Limits:
        """Those of the rows that have these values."""
        kind, stage, last = self.kinds(), np.arange(len(values))[:, None], len(values) - 1
        lacks = ((kind == Kind.STATE_INEQ) & (stage == 0)) | ((kind == Kind.INEQ) & (stage == last))
        lacks |= (kind == Kind.FINAL_EQ) & (stage < last)
        is_equality = np.isin(kind, [Kind.DYNAMICS, Kind.FINAL_EQ])
        is_there = ~lacks & (is_equality | (values != -jnp.inf))
        most = jnp.where(is_equality | (kind == Kind.CONTROL_BOUND), jnp.inf, self.elastic)
        least = jnp.where(is_there & is_equality, -jnp.inf, 0).astype(values.dtype)
        return Limits(least, jnp.where(is_there, most, 0))

    def with_fixed_entries(self, x: jax.Array) -> jax.Array:
        """The point with the given first state, and zero for the padding."""
        is_control = np.arange(x.shape[1]) < self.control.size
        stage, first = np.arange(len(x))[:, None], jnp.pad(self.x0, (self.control.size, 0))
        return jnp.where(np.where(is_control, stage == len(x) - 1, stage == 0), first, x)

    def inside(self, x: jax.Array) -> jax.Array:
        """The nearest point within the bounds."""
        return self.with_fixed_entries(jnp.clip(x, self.lb, self.ub))

    def at(self, x: jax.Array) -> Local:
        """Linearize."""
        outputs, jacobians = zip(*self._on_rows(_value_and_jacobian, x), strict=True)
        running = self._each(_second_order, self.functions.cost, x[:-1])
        final = self._last(_second_order, self.functions.final_cost, x)
        costs, gradient, hessian = map(jnp.concatenate, zip(running, final, strict=True))
        rows = StageRows(Blocks(jacobians[0]), Blocks(jnp.hstack(jacobians[1:])))
        limits = self.limits(values := self._values(x, outputs))
        return Local(
            x, costs.sum(), gradient, Blocks(hessian), present(values, limits), rows, limits
        )

    def curvature(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """The rows' part of the Hessian of the Lagrangian, for the multipliers `y`."""
        costates, *general, _ = cut(y, *np.cumsum([self.state.size, *self.counts]))
        weights = costates[1:], general[0][1:], general[1][:-1], general[2][-1]
        return functools.reduce(
            jnp.add, self._on_rows(_weighted_hessian, x, [[w] for w in weights])
        )

    @property
    def has_empty_bounds(self) -> jax.Array:
        """Whether hard bounds leave some variable no value."""
        is_hard = (np.arange(self.lb.shape[1]) < self.control.size) | (self.elastic == jnp.inf)
        return (
            ((self.lb > self.ub) & is_hard) | (self.lb == jnp.inf) | (self.ub == -jnp.inf)
        ).any()

    @property
    def is_affine(self) -> bool:
        """Whether the dynamics and all other rows are known to be."""
        own = self.functions
        return all(is_affine(function.program) for function in (own.dynamics, *own[3:]))

    def _on_rows(self, compute: Callable, x: jax.Array, extras: Sequence = ((),) * 4) -> list[Any]:
        """`compute` for the dynamics and each kind of general row, padded to all of the stages."""
        own, horizon = self.functions, len(x) - 1
        parts = [
            (self._each(compute, own.dynamics, x[:-1], *extras[0]), (0, 1)),
            (self._each(compute, own.state_ineq, x[1:], *extras[1]), (1, 0)),
            (self._each(compute, own.ineq, x[:-1], *extras[2]), (0, 1)),
            (self._last(compute, own.final_eq, x, *extras[3]), (horizon, 0)),
        ]
        pad = lambda ends: lambda a: jnp.pad(a, [ends] + [(0, 0)] * (a.ndim - 1))
        return [jax.tree.map(pad(ends), part) for part, ends in parts]

    def _values(self, x: jax.Array, outputs: Sequence[jax.Array]) -> jax.Array:
        defects = jnp.vstack([self.x0, outputs[0][:-1]]) - x[:, self.control.size :]
        return jnp.hstack([defects, *outputs[1:], self.lb - x, x - self.ub])

    def _each(self, compute: Callable, function: Traced, *args: jax.Array) -> Any:
        mapped = jax.vmap(compute, (None, *[0] * (1 + len(args))))
        return mapped(function, self.stages, *control.vary_like(args, self))

    def _last(self, compute: Callable, function: Traced, x: jax.Array, *args: jax.Array) -> Any:
        found = compute(function, None, *control.vary_like((x[-1], *args), self))
        return jax.tree.map(lambda array: array[None], found)


def _derivative(function: Traced, part: Callable, x: jax.Array) -> tuple[Any, Any]:
    value, product = linearizer([function])(part, x)
    return value, jax.vmap(product, out_axes=-1)(
        control.vary_like(jnp.eye(len(x), dtype=x.dtype), x)
    )


def _by_stage(compute: Callable) -> Callable:
    """A CPU takes a stage's derivatives faster one by one, and compiles them in half the time."""
    return chunked(compute, STAGES_AT_ONCE)


@_by_stage
def _value_and_jacobian(
    function: Traced, stage: PyTree, x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    return _derivative(function, functools.partial(function, stage), x)


@_by_stage
def _second_order(cost: Traced, stage: PyTree, x: jax.Array) -> tuple[jax.Array, ...]:
    both, (_, hessian) = _derivative(cost, jax.value_and_grad(functools.partial(cost, stage)), x)
    return *both, hessian


@_by_stage
def _weighted_hessian(
    function: Traced, stage: PyTree, x: jax.Array, weights: jax.Array
) -> jax.Array:
    return _derivative(function, jax.grad(lambda x: weights @ function(stage, x)), x)[1]


def joined(controls: jax.Array, states: jax.Array, fill: float = 0.0) -> jax.Array:
    """A point from `N` controls and the last `N` or all `N + 1` states."""
    pad = lambda rows, ends: jnp.pad(rows, (ends, (0, 0)), constant_values=fill)
    return jnp.hstack([pad(controls, (0, 1)), pad(states, (len(controls) + 1 - len(states), 0))])


def present(values: jax.Array, limits: Limits) -> jax.Array:
    """The values, with zero for the rows that a stage does not have."""
    return jnp.where(limits.is_there, values, 0)
