"""Newton's direction by truncated conjugate gradients, from Hessian-vector products alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.sets.box import clip
from jaxgp.smooth.checks.scale import pattern
from jaxgp.smooth.curvature.base import REACH, Curvature, Local, Operator
from jaxgp.xla import control

# Conjugate gradients shrink the residual by at least this factor, and by more near the end.
LOOSEST_FORCING = 0.2
MOST_ITERATIONS = 2000
# They also stop once this share of the step lies beyond the bounds, since the face is then wrong.
LARGEST_OVERSHOOT = 0.02
# Or once the gradient that they predict is within this share of the tolerance.
TOL_SHARE = 0.2
ITERATIONS_BETWEEN_LOOKS = 8
# The diagonal is refined from this many random products, in each early step and then now and then.
DIAGONAL_PROBES = 6
EARLY_STEPS = 4
STEPS_BETWEEN_PROBES = 8
# The probes are noisy, so an entry leaves the others only if it seems wrong by this factor.
DIAGONAL_SLACK = 4.0


class Memory(NamedTuple):
    """The preconditioner, the last squared norm of the free gradient, and the step count."""

    diagonal: jax.Array
    square: jax.Array
    steps: jax.Array


class Iteration(NamedTuple):
    """The state of conjugate gradients."""

    x: jax.Array
    residual: jax.Array
    search: jax.Array
    square: jax.Array
    steps: jax.Array
    running: jax.Array


class NewtonCG(Curvature):
    """`Dg` approximates `H⁻¹g` on the free variables (Dembo and Steihaug, 1983)."""

    def init(self, local: Local) -> Memory:
        """No scaling yet."""
        ones = jnp.ones_like(local.gradient)
        return Memory(ones, jnp.zeros((), ones.dtype), jnp.int32(0))

    def direction(self, local: Local, memory: Memory) -> tuple[jax.Array, jax.Array, Memory]:
        """The truncated Newton direction."""
        hessian = local.hessian()
        is_due = (memory.steps < EARLY_STEPS) | (memory.steps % STEPS_BETWEEN_PROBES == 0)
        refine = lambda diagonal: _equilibrated(hessian, local.floored(diagonal), memory.steps)
        estimate = control.only_if(is_due & local.running, refine, memory.diagonal)
        diagonal = local.floored(estimate)
        free = local.free(diagonal)
        # In the variables `x/unit`, the preconditioner is the identity.
        unit = jnp.where(free, jax.lax.rsqrt(diagonal), 0)
        right = -unit * local.gradient
        square = right @ right
        # Eisenstat and Walker's second choice, which makes the end superlinear.
        forcing = jnp.clip(square / memory.square, epsilon(square) ** 0.5, LOOSEST_FORCING)

        def is_enough(now: Iteration) -> jax.Array:
            beyond = now.x - clip(now.x, -local.below / unit, local.above / unit)
            surplus = jnp.where(free, beyond**2, 0) - (LARGEST_OVERSHOOT * now.x) ** 2
            allowed = TOL_SHARE * local.tol * unit * jnp.minimum(1, diagonal * local.length)
            is_within_tol = jnp.max(jnp.abs(now.residual) - allowed) <= 0
            return (surplus.sum() > 0) | (
                is_within_tol & (now.square < LOOSEST_FORCING**2 * square)
            )

        product = lambda v: jnp.where(free, unit * hessian(unit * v), 0)
        scaled = _conjugate_gradients(product, right, forcing, is_enough, local.running)
        direction = jnp.where(free, unit * scaled, -local.gradient / diagonal)
        return direction, free, Memory(estimate, square, memory.steps + 1)


def _equilibrated(hessian: Operator, diagonal: jax.Array, seed: jax.Array) -> jax.Array:
    """Move the diagonal towards the one that gives every row of the Hessian the same norm."""
    root = jnp.sqrt(diagonal)

    def add_probe(index: jax.Array, total: jax.Array) -> jax.Array:
        probe = pattern(root, DIAGONAL_PROBES * seed + index)
        return total + jnp.abs(hessian(probe / root) / root) / DIAGONAL_PROBES

    factor = control.repeat(DIAGONAL_PROBES, add_probe, jnp.zeros_like(root))
    # A row of zeros says nothing about its variable's unit.
    is_known = jnp.isfinite(factor) & (factor > 0)
    logs = jnp.where(is_known, jnp.log(factor), 0)
    common = jnp.exp(logs.sum() / jnp.maximum(is_known.sum(dtype=root.dtype), 1))
    is_off = is_known & (jnp.maximum(factor / common, common / factor) > DIAGONAL_SLACK)
    least = jnp.finfo(root.dtype).tiny ** 0.8
    return jnp.clip(diagonal * jnp.where(is_off, factor, common), least, 1 / least)


def _conjugate_gradients(
    product: Operator,
    right: jax.Array,
    forcing: jax.Array,
    is_enough: Callable[[Iteration], jax.Array],
    running: jax.Array,
) -> jax.Array:
    """Solve `product(x) = right`, until the residual has shrunk by `forcing` or `is_enough`."""
    square = right @ right

    def iterate(now: Iteration) -> Iteration:
        image = product(now.search)
        curvature = now.search @ image
        # Along a direction that does not curve up, take one last, long step.
        is_curved = curvature > epsilon(square) * now.square
        size = now.square / jnp.where(
            is_curved, curvature, jnp.fmax(-curvature, now.square / REACH)
        )
        residual = now.residual - size * image
        new = residual @ residual
        search = residual + new / now.square * now.search
        running = is_curved & (new > forcing**2 * square) & (now.steps < MOST_ITERATIONS)
        return Iteration(now.x + size * now.search, residual, search, new, now.steps + 1, running)

    def iterate_then_look(now: Iteration) -> Iteration:
        end = now.steps + ITERATIONS_BETWEEN_LOOKS
        now = control.while_loop(lambda now: now.running & (now.steps < end), iterate, now)
        return now._replace(running=now.running & ~is_enough(now))

    start = Iteration(
        jnp.zeros_like(right), right, right, square, jnp.int32(0), running & (square > 0)
    )
    return control.while_loop(lambda now: now.running, iterate_then_look, start).x
