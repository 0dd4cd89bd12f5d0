"""Newton's direction by truncated conjugate gradients, from Hessian-vector products alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.linalg.krylov.conjugate_gradients import Iteration, conjugate_gradients
from jaxgp.sets.box import clip
from jaxgp.smooth.curvature.base import REACH, Curvature, Local
from jaxgp.smooth.curvature.diagonal import first_diagonal, refined_diagonal
from jaxgp.xla import control

# Conjugate gradients shrink the residual by at least this factor, and by more near the end.
LOOSEST_FORCING = 0.2
MOST_ITERATIONS = 2000
# They also stop once this share of the step lies beyond the bounds, since the face is then wrong.
LARGEST_OVERSHOOT = 0.02
# Or once the gradient that they predict is within this share of the tolerance.
TOL_SHARE = 0.2
# In float32 a small gradient is mostly the rounding of stiff directions, which hides the soft ones.
FLOAT32_TRIAL_FORCING = 1e-3
# The diagonal is refined in each early step, and then now and then.
EARLY_STEPS, STEPS_BETWEEN_PROBES = 4, 8


class Memory(NamedTuple):
    """The preconditioner, the last squared norm of the free gradient, and the step count."""

    diagonal: jax.Array
    square: jax.Array
    steps: jax.Array


class NewtonCG(Curvature):
    """`Dg` approximates `H⁻¹g` on the free variables (Dembo and Steihaug, 1983)."""

    def init(self, local: Local) -> Memory:
        """No curvature is known yet."""
        return Memory(first_diagonal(local.length), jnp.zeros_like(local.tol), jnp.int32(0))

    def trials(self, memory: Memory) -> int:
        """One step, which also searches for negative curvature."""
        return 1

    def direction(self, local: Local, memory: Memory) -> tuple[jax.Array, jax.Array, Memory]:
        """The truncated Newton direction."""
        hessian = local.hessian()
        is_due = (memory.steps < EARLY_STEPS) | (memory.steps % STEPS_BETWEEN_PROBES == 0)
        refine = lambda: refined_diagonal(hessian, local.floored(memory.diagonal), memory.steps)
        estimate = control.only_if(is_due & local.running, refine, memory.diagonal)
        diagonal = local.floored(estimate)
        free = local.free(diagonal)
        # In the variables `x/unit`, the preconditioner is the identity.
        unit = jnp.where(free, jax.lax.rsqrt(diagonal), 0)
        right = -unit * local.gradient
        square = right @ right
        # Eisenstat and Walker's second choice, which makes the end superlinear.
        forcing = jnp.fmin(
            jnp.fmax(square / memory.square, epsilon(square) ** 0.5), LOOSEST_FORCING
        )
        is_thorough = local.has_passed & (square.dtype.itemsize < 8)

        def is_enough(now: Iteration) -> jax.Array:
            beyond = now.x - clip(now.x, -local.below / unit, local.above / unit)
            surplus = jnp.where(free, beyond**2, 0) - (LARGEST_OVERSHOOT * now.x) ** 2
            allowed = TOL_SHARE * local.tol * unit * jnp.minimum(1, diagonal * local.length)
            is_within_tol = (jnp.max(jnp.abs(now.residual) - allowed) <= 0) & ~is_thorough
            return (surplus.sum() > 0) | is_within_tol & (now.square < LOOSEST_FORCING**2 * square)

        product = lambda v: jnp.where(free, unit * hessian(unit * v), 0)
        forcing = jnp.where(is_thorough, FLOAT32_TRIAL_FORCING, forcing)
        end = conjugate_gradients(
            product, right, forcing, MOST_ITERATIONS, local.running, is_enough
        )
        # Along a direction that does not curve up, take one last, long step.
        last = jnp.where(
            end.is_curved, 0, end.square / jnp.fmax(-end.curvature, end.square / REACH)
        )
        direction = jnp.where(free, unit * (end.x + last * end.search), -local.gradient / diagonal)
        direction = local.off_saddle(direction, hessian, diagonal, local.has_passed)
        return direction, free, Memory(estimate, square, memory.steps + 1)
