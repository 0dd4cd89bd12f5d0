"""The sizes against which the residual is judged, measured by probing around the point.

They depend on neither the start nor the path, so a far start cannot loosen the test.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.sets.balls import Sphere
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.smooth.blocks import OwnSet
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem
from jaxgp.xla import control, packing
from jaxgp.xla.reductions import fold

# A wide probe moves each entry by up to this share of its length.
WIDE_PROBE = 0.1
# A probe that leaves the objective's domain is repeated this much shorter, this many times.
PROBE_SHRINK = 0.05
PROBE_RETRIES = 8
# Multipliers this many times what the objective explains are cancelling, and excuse no error.
LARGEST_CANCELLATION = 1e3
# Rows are judged as if the variables had at least this share of their length.
SMALLEST_UNIT = 1e-6
# The sets on which a long step from a stationary point can project to another place.
MAYBE_NONCONVEX = (Sphere, NonlinearConstraints, OwnSet)


class Scale(NamedTuple):
    """Sizes near one point: four for each variable, then three for each row.

    Attributes:
        length: The size of the variable.
        slope: The size of its entry of the gradient, within that length.
        terms: The size of the terms that this entry sums, which sets its rounding error.
        step: The step at which stationarity is measured.
        row: The change of the row, within the variables' lengths.
        row_terms: The size of the terms that the row sums.
        leverage: The residual that a unit of the row's multiplier can cause.
    """

    length: jax.Array
    slope: jax.Array
    terms: jax.Array
    step: jax.Array
    row: jax.Array
    row_terms: jax.Array
    leverage: jax.Array

    @classmethod
    def unit(cls, state: State) -> "Scale":
        """All sizes one."""
        return cls(*[jnp.ones_like(state.x)] * 4, *[jnp.ones_like(multipliers(state))] * 3)


class Variation(NamedTuple):
    """The largest changes that probes found, scaled up to a move of the whole `length`."""

    length: jax.Array
    moved: jax.Array
    gradient: jax.Array
    rows: jax.Array


def multipliers(state: State) -> jax.Array:
    """The multipliers of all rows, inequalities first."""
    return jnp.concatenate([state.ineq, state.eq])


def measure(problem: Problem, state: State) -> Scale:
    """Probe the gradient and the rows around `state.x`."""
    x, gradient = state.x, jnp.abs(state.gradient)
    least = jnp.finfo(x.dtype).tiny / epsilon(x)
    wide, close = _probe_twice(problem, state)
    length = wide.length
    if not problem.is_box:
        # A small set, such as a ball of radius 1e-8, shows its size in how little the probes move.
        extent = problem.pool(jnp.maximum(wide.moved, jnp.abs(x)))
        length = jnp.where(extent > 0, jnp.minimum(length, extent), length)
    terms = jnp.maximum(close.gradient, gradient)
    slope = problem.pool(jnp.maximum(wide.gradient, terms))

    rows = jnp.abs(jnp.vstack(problem.jacobians(x))) if problem.by_rows else problem.linear.G
    wide_row = jnp.maximum(jnp.maximum(rows @ length, wide.rows), least)
    # For a variable in tiny units, a length of one would make any violation look small.
    # In float32, such a variable cannot be told from the rounding errors of the larger ones.
    noise = largest(close.length) if x.dtype == jnp.float32 else 0
    unit = jnp.clip(jnp.maximum(close.length, noise) / length, SMALLEST_UNIT, 1)
    row = jnp.maximum(jnp.maximum(rows @ (unit * length), unit.min() ** 2 * wide.rows), least)
    if problem.by_rows:
        # Through a tight row, an entry feels the whole objective, and its rounding errors.
        weights = jnp.abs(multipliers(state))
        coupling = jnp.where(weights > 0, 1 / wide_row, 0) @ rows
        slope += coupling * largest(slope * length)
        coupled = coupling * largest(terms * close.length)
        terms += coupled + jnp.minimum(weights @ rows, LARGEST_CANCELLATION * coupled)
    slope = jnp.maximum(slope, least * jnp.maximum(length, 1))

    # A step much shorter than one could be lost in rounding `x`, and hide a gradient.
    steepest = jnp.maximum(problem.pool(gradient), least)
    step = jnp.maximum(length / slope, jnp.minimum(1, length / steepest))
    if not problem.is_box:
        size = problem.pool(jnp.abs(x))
        can_jump = problem.entries_of(MAYBE_NONCONVEX) & (size > epsilon(x) ** 0.5 * length)
        step = jnp.where(can_jump, jnp.minimum(step, size / (2 * steepest)), step)
        mixed = jnp.minimum(problem.pool(terms), LARGEST_CANCELLATION * terms)
        terms = mixed + steepest + size / step
    leverage = largest(rows / jnp.minimum(1, slope), axis=1)
    return Scale(length, slope, terms, step, row, rows @ close.length, leverage)


def _probe_twice(problem: Problem, state: State) -> tuple[Variation, Variation]:
    """Wide probes, which see past a flat minimum, and close ones, which see the terms."""
    x, size = state.x, jnp.abs(state.x)
    length = problem.pool(problem.sizes(x))

    def stage(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, Variation]:
        found = _probe(problem, state, *carry)
        # A sum of squares with value f has terms as large as if x were sqrt(f / curvature).
        moved = problem.pool(found.moved)
        hidden = jnp.sqrt(jnp.abs(state.value) * moved / problem.pool(found.gradient))
        close = jnp.maximum(problem.pool(size), jnp.fmin(moved, hidden))
        return (close, jnp.asarray(epsilon(x) ** 0.5, x.dtype)), found

    _, both = control.scan(stage, (length, jnp.asarray(WIDE_PROBE, x.dtype)), length=2)
    return Variation(*(a[0] for a in both)), Variation(*(a[1] for a in both))


def _probe(problem: Problem, state: State, length: jax.Array, reach: jax.Array) -> Variation:
    x = state.x
    # One probe can miss an entry by cancellation. The more entries, the likelier that is.
    wanted = 3 + int(math.log10(problem.size))
    rows_at = lambda x: jnp.nan_to_num(jnp.concatenate(problem.constraints(x)), nan=jnp.nan)
    curved = problem.by_rows and problem.is_nonlinear
    force_at = lambda x: problem.row_force(x, state.ineq, state.eq) if curved else x[:0]
    force, rows = force_at(x), rows_at(x)

    def attempt(carry: tuple) -> tuple:
        found, reach, count, tries = carry
        move = reach * length * pattern(x, tries)
        probe = problem.project(x + jnp.where(x + move == jnp.clip(x + move, *bounds), move, -move))
        turn = problem.gradient(probe) - state.gradient
        changes = probe - x, turn, force_at(probe) - force, rows_at(probe) - rows
        sizes = [jnp.abs(change) / reach for change in changes]
        usable = jnp.isfinite(fold([sizes])[0])
        grown = [jnp.maximum(a, jnp.where(usable, b, 0)) for a, b in zip(found, sizes, strict=True)]
        return grown, jnp.where(usable, reach, PROBE_SHRINK * reach), count + usable, tries + 1

    bounds = problem.lb, problem.ub
    more = lambda c: (c[2] < wanted) & (c[3] < wanted + PROBE_RETRIES) & jnp.isfinite(state.value)
    nothing = [jnp.zeros_like(like) for like in (x, x, force, rows)]
    found, *_ = packing.while_loop(more, attempt, (nothing, reach, jnp.int32(0), jnp.int32(0)))
    moved, gradient, force, rows = found
    if curved:
        explained = largest((gradient + jnp.abs(state.gradient)) * length) / length
        gradient += jnp.fmin(force, LARGEST_CANCELLATION * explained)
    return Variation(length, moved, gradient, rows)


def stationarity(problem: Problem, state: State) -> jax.Array:
    """The gradient of the Lagrangian, without the bounds."""
    if not problem.by_rows:
        return state.gradient
    return state.gradient + problem.row_force(state.x, state.ineq, state.eq)


def pattern(like: jax.Array, seed: jax.Array) -> jax.Array:
    """Fixed pseudo-random entries of either sign, from one half to one in size."""
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32) + (seed.astype(jnp.uint32) << 24)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761)
    centered = (bits >> 8).astype(like.dtype) / 2**24 - 0.5
    return centered + jnp.copysign(0.5, centered)
