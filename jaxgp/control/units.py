"""Units for the variables and the rows, which follow the user's own. All stages share them."""

import jax
import jax.numpy as jnp

from jaxgp.control.problem import Local, Problem
from jaxgp.core.arrays import diagonal, largest, quotient
from jaxgp.linalg.kkt.riccati import RiccatiKKT
from jaxgp.xla import control

# The steps over which a move is followed, beyond those that reach every state.
EXTRA_STEPS = 8


def kkt_for(problem: Problem, local: Local) -> RiccatiKKT:
    """The solver of the Newton systems, with a curvature for each variable and its rows' units."""
    stiffness = _stiffness(problem, local)
    general = largest(local.rows.general.blocks**2 @ (1 / stiffness), 0)
    # At a row's vertex its gradient says nothing, and its value must.
    fallback = largest(local.rows.parts(local.values)[1], 0) ** 2
    general = jnp.where(general > 0, general, jnp.where(fallback > 0, fallback, 1))
    own = 1 / stiffness
    return RiccatiKKT(stiffness, jnp.concatenate([own[problem.control.size :], general, own, own]))


def reach(kkt: RiccatiKKT, local: Local) -> jax.Array:
    """The length, in those units, of the move that the gradient or a violation asks for."""
    missed = jnp.where(local.limits.least < 0, local.values, jnp.maximum(local.values, 0))
    length = kkt.size(local.gradient / kkt.stiffness, missed / kkt.compliance)
    return jnp.maximum(length, jnp.finfo(length.dtype).tiny ** 0.25)


def _stiffness(problem: Problem, local: Local) -> jax.Array:
    """That of the cost or, where it has none, that which the dynamics pass on."""
    count, width = problem.control.size, problem.ub - problem.lb
    slope = quotient(jnp.abs(local.gradient), jnp.where(width > 0, width, jnp.inf))
    own = largest(jnp.maximum(jnp.abs(jax.vmap(diagonal)(local.hessian.blocks)), slope), 0)
    effects = largest(local.rows.dynamics.blocks, 0) ** 2

    def pass_back(_: jax.Array, known: jax.Array) -> jax.Array:
        return jnp.where(known > 0, known, known[count:] @ effects)

    def pass_on(_: jax.Array, room: jax.Array) -> jax.Array:
        """A state that costs nothing is as soft as what has moved it over several steps."""
        moved = crossing @ room + room[count:]
        return jnp.where(known > 0, room, jnp.pad(moved, (count, 0)))

    crossing = effects * (1 - jnp.eye(len(effects), len(own), count, dtype=own.dtype))
    known = control.repeat(len(own), pass_back, own)
    room = control.repeat(len(own) + EXTRA_STEPS, pass_on, quotient(known > 0, known))
    known = quotient(room > 0, room)
    known = jnp.where(known > 0, known, 1 / jnp.maximum(largest(local.x, 0), 1) ** 2)
    # A control that costs next to nothing is still as stiff as the states that it moves.
    return jnp.maximum(known, jnp.where(jnp.arange(len(own)) < count, known[count:] @ effects, 0))
