"""The evidence that a flat point is no minimum: a variable has no effect there, but has elsewhere.

A formula with no branch is never flat over an interval unless it is flat everywhere. So there the
slope has underflowed, as that of `exp(-bt)` does for a large `b`, and its zero proves nothing.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon, largest
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.smooth.checks.escape import SUSPECT_GROWTH
from jaxgp.smooth.checks.scale import Scale
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.search.backtracking import value_noise
from jaxgp.tracing.closures import functions_in
from jaxgp.tracing.dependence import SATURATING, is_division, operations
from jaxgp.tracing.program import Program
from jaxgp.xla import control

# Flat variables are tried at this many places, up to this factor from their typical sizes.
PLACES, SPREAD = 32, 300.0
# These can make a function truly flat on one side, as a hinge is.
BRANCHES = frozenset({"max", "min", "clamp", "lt", "le", "gt", "ge", "sign", "floor", "ceil"})


def is_on_plateau(
    problem: Problem, start: jax.Array, point: State, scale: Scale, wanted: jax.Array
) -> jax.Array:
    """Whether the variables with no effect at `point` have one at their start, or around it."""
    programs = [function.program for function in functions_in(problem.objective)]
    if not any(map(_can_fade, programs)):
        return jnp.array(False)
    x, eps = point.x, epsilon(point.x)
    is_flat = scale.slope <= jnp.finfo(x.dtype).tiny / eps * jnp.maximum(scale.length, 1)
    is_flat &= ~_is_penalized(problem)
    if any(map(_has_branches, programs)):
        is_flat &= jnp.abs(x) >= SUSPECT_GROWTH * problem.typical
    value = point.value - problem.penalty_at(x)
    # A value of zero to rounding is that of an exact fit, which only a lower one can refute.
    is_exact = jnp.abs(value) < eps * largest(jnp.where(is_flat, 0, scale.slope * scale.length))
    noise = value_noise(point.value)
    noise = jnp.where(is_exact, jnp.maximum(noise, value), noise)

    def look(search: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count, _ = search
        draws = pattern(x, count)
        around = jnp.where(start < 0, -1, 1) * problem.typical * SPREAD ** (4 * jnp.abs(draws) - 3)
        # A start may lie far out on the plateau, but a rate of zero always has an effect.
        place = jnp.where(count % 2 == 1, around, jnp.where((count > 0) & (draws < 0), 0, start))
        y = jnp.where(is_flat, jnp.clip(place, problem.lb, problem.ub), x)
        change = problem.objective(problem.varying(y))[0] - value
        return count + 1, (change < -noise) | ((change > noise) & ~is_exact)

    goes_on = lambda search: wanted & is_flat.any() & (search[0] < PLACES) & ~search[1]
    return control.while_loop(goes_on, look, (jnp.int32(0), jnp.array(False)))[1]


def _is_penalized(problem: Problem) -> np.ndarray:
    """The entries that a penalty can hold in place by itself."""
    flags = np.zeros(problem.size, bool)
    for part in problem.penalty:
        flags[part.entries] = True
    return flags


@functools.lru_cache(maxsize=32)
def _can_fade(program: Program) -> bool:
    return any(
        (eqn.primitive.name in SATURATING | {"pow"} and any(moves))
        or (is_division(eqn) and moves[-1])
        for eqn, moves in operations(program)
    )


@functools.lru_cache(maxsize=32)
def _has_branches(program: Program) -> bool:
    return any(eqn.primitive.name in BRANCHES and any(moves) for eqn, moves in operations(program))
