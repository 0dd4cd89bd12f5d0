"""The sizes against which the residual is judged, measured by probing around the point."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import select
from jaxgp.linalg import matrices
from jaxgp.smooth.method import State
from jaxgp.smooth.probes import Probe, probe
from jaxgp.smooth.problem import Problem
from jaxgp.xla import control

DEFAULT_TOL = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-5}
# No method can push an error below about this many epsilons of the terms that it sums.
ROUNDING_ERRORS = 4
# One that has stopped improving is excused an error of epsilon to this power.
STALLED_ROUNDING_POWER = 0.75
# At a degenerate vertex, nearly dependent rows magnify that in the variables that should be zero.
DEGENERATE_ROUNDING_POWER = 0.55
# A probe moves by this multiple of tol. With less, the jump at a kink would pass for a slope.
PROBE_PER_TOL = 100
# No probe goes further than this share of a length. One this wide sees a row's terms at its vertex.
WIDE_PROBE = 0.1
# A row at its vertex is trusted to this many epsilons of those terms.
VERTEX_ROUNDING_ERRORS = 64
# A probe that leaves the objective's domain is repeated this much shorter, up to this many times.
PROBE_SHRINK, PROBE_RETRIES = 0.03, 6
# Multipliers this many times what the objective explains are cancelling, and excuse no error.
LARGEST_CANCELLATION = 1e3


class Scale(NamedTuple):
    """Sizes near one point: two for each variable, then two for each row.

    Attributes:
        length: The size of the variable.
        slope: The size of its entry of the gradient, plus the change over the lengths.
        row: The change of the row over the lengths.
        leverage: The residual that a unit of the row's multiplier can cause.
    """

    length: jax.Array
    slope: jax.Array
    row: jax.Array
    leverage: jax.Array

    @classmethod
    def unit(cls, state: State) -> "Scale":
        """All sizes one."""
        return cls(*[jnp.ones_like(state.x)] * 2, *[jnp.ones_like(state.multipliers)] * 2)

    def step(self, problem: Problem) -> jax.Array:
        """The step at which stationarity is measured. On a sphere, a full one could cross it."""
        is_convex = problem.is_box or all(block.is_convex for block in problem.blocks)
        return self.length / (self.slope if is_convex else 2 * self.slope)


def measure(problem: Problem, state: State, has_stopped: jax.Array, is_first: jax.Array) -> Scale:
    """Probe the gradient and the rows around `state.x`. At the start, a rough scale will do."""
    least = jnp.finfo(state.x.dtype).tiny
    length = _lengths(problem, state, has_stopped)
    # One probe can miss an entry by cancellation. The more entries, the likelier that is.
    probes = jnp.where(is_first, 1, 3) + int(math.log10(problem.size))
    change = _largest_changes(problem, state, length, probes, has_stopped)
    slope = problem.pool(jnp.abs(state.gradient) + change.gradient)
    if problem.penalty and problem.is_split:
        # The set may balance the penalty alone, as where `fun` is constant.
        slope += problem.steepness(state.x, length)
    if not problem.by_rows:
        slope = jnp.maximum(slope, least * jnp.maximum(length, 1))
        return Scale.unit(state)._replace(length=length, slope=slope)

    rows, weights = abs(problem.jacobian(state.x)), jnp.abs(state.multipliers)
    sizes = problem.sizes(state.x)
    eps, tol = epsilon(sizes), DEFAULT_TOL[sizes.dtype]
    is_zero = has_stopped & (jnp.abs(state.x) <= eps**0.5 * sizes)
    blurred = jnp.where(is_zero, min(eps**DEGENERATE_ROUNDING_POWER / tol, 1) * sizes, length)
    row, wide_row = rows @ blurred, rows @ sizes
    forces, energy = weights @ rows, largest(slope * length)
    if problem.is_nonlinear:
        row += VERTEX_ROUNDING_ERRORS * eps / tol * change.rows
        wide_row, forces = jnp.maximum(wide_row, change.rows), forces + change.force
    # Through a row with a multiplier, a variable feels the whole objective, and its rounding.
    slope += energy * (jnp.where((weights > 0) & (wide_row > 0), 1 / wide_row, 0) @ rows)
    slope += jnp.fmin(forces, LARGEST_CANCELLATION * (largest(slope * sizes) / sizes))
    slope = jnp.maximum(slope, least * jnp.maximum(length, 1))
    # Where rows hold a variable, their rounding also blurs its distance from a bound.
    return Scale(
        jnp.where(forces > jnp.abs(state.gradient) / 2, blurred, length),
        slope,
        jnp.maximum(row, least),
        jnp.minimum(matrices.largest(matrices.scaled(rows, 1, 1 / slope), 1), 1 / least),
    )


def _lengths(problem: Problem, state: State, has_stopped: jax.Array) -> jax.Array:
    """`|x|`. Zero has no relative error, so near it the rounding of the typical size stands in."""
    x, eps = state.x, epsilon(state.x)
    size, gradient = problem.pool(jnp.abs(x)), state.gradient
    share = jnp.where(size <= eps * problem.typical, ROUNDING_ERRORS * eps, 0)
    share = jnp.where(has_stopped, eps**STALLED_ROUNDING_POWER, share)
    if problem.is_box and not problem.by_rows:
        # A variable that a bound holds is exact, and must not loosen the test of the others.
        share = jnp.where(x == jnp.where(gradient > 0, problem.lb, problem.ub), eps**2, share)
    elif problem.penalty and problem.is_separable:
        # So is one that the penalty holds at zero.
        share = jnp.where((x == 0) & (problem.prox(-gradient, 1.0) == 0), eps**2, share)
    floor = share.astype(x.dtype) / DEFAULT_TOL[x.dtype] * problem.typical
    return jnp.maximum(size, jnp.maximum(floor, jnp.finfo(x.dtype).tiny / eps))


def _largest_changes(
    problem: Problem, state: State, length: jax.Array, wanted: jax.Array, has_stopped: jax.Array
) -> Probe:
    """The largest changes that probes find, scaled up to a move of the whole `length`."""
    reach = jnp.clip(PROBE_PER_TOL * problem.tol, epsilon(length) ** 0.5, WIDE_PROBE)
    # Curved rows get one wide probe first, which tells only about their values.
    wide_probes = int(problem.by_rows and problem.is_nonlinear)
    # A tiny variable may matter all the same, and then a move by its floor is huge. So every second
    # probe keeps to the true sizes, and the others count only for the variables with a floor.
    size = problem.pool(jnp.abs(state.x))
    has_floor = length > jnp.maximum(size, epsilon(size) * problem.typical)
    wanted *= 1 + has_floor.any()
    Search = tuple[Probe, jax.Array, jax.Array, jax.Array]

    def attempt(search: Search) -> Search:
        most, shrink, count, tries = search
        is_wide = count < 0
        share = shrink * jnp.where(is_wide, WIDE_PROBE, reach)
        uses_floor = has_floor.any() & (is_wide | (count % 2 == 0))
        found = probe(
            problem, state, share * jnp.where(uses_floor, length, size), tries + wide_probes
        )
        counts = ~is_wide & (has_floor | ~uses_floor)
        # A projection can move a tiny entry by many times its size, past all that is smooth.
        own_share = quotient(found.moved, jnp.maximum(jnp.abs(state.x), found.moved))
        own_share = jnp.maximum(reach, jnp.where(problem.is_box, 0, own_share))
        found = found._replace(
            gradient=jnp.where(counts, found.gradient / own_share, 0),
            force=jnp.where(counts[: found.force.size], found.force / reach, 0),
            rows=jnp.where(is_wide, found.rows / WIDE_PROBE, 0),
        )
        most = select(found.is_finite, jax.tree.map(jnp.maximum, most, found), most)
        # The last probes of a stopped run are shorter, for features too narrow for the first.
        shrinks = ~found.is_finite | (count + 1 >= wanted)
        shrink = jnp.where(shrinks, PROBE_SHRINK * shrink, jnp.where(is_wide, 1, shrink))
        return most, shrink, count + found.is_finite, tries + 1

    def goes_on(search: Search) -> jax.Array:
        _, _, count, tries = search
        has_tries = (tries < wanted + PROBE_RETRIES) & jnp.isfinite(state.value)
        return has_tries & ((count < wanted) | has_stopped)

    shapes = jax.eval_shape(lambda: probe(problem, state, length, jnp.int32(0)))
    nothing = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    first = jnp.int32(-wide_probes)
    start: Search = nothing, jnp.ones_like(reach), first, first
    return control.while_loop(goes_on, attempt, start)[0]
