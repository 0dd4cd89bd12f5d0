"""What scaled projection tries at a point that has passed the check, before it stops there."""

import jax
import jax.numpy as jnp

from jaxgp.constraints.rows import ratio_test
from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.linalg.equilibration import equilibrate, row_sizes
from jaxgp.linalg.krylov.conjugate_gradients import conjugate_gradients
from jaxgp.linalg.pseudoinverse import seldom_pseudoinverse
from jaxgp.smooth.curvature.saddle import MOST_PRODUCTS, downward_direction
from jaxgp.smooth.rows.working_rows import WorkingRows
from jaxgp.smooth.solvers.sqp.convexify import EQUILIBRATION_PASSES
from jaxgp.smooth.solvers.sqp.local_model import LocalModel
from jaxgp.xla import control

# A move off a saddle is this share of the sizes: short enough for curved rows to be followed.
SADDLE_REACH = 0.5


def last_look(model: LocalModel, hessian: jax.Array, direction: jax.Array) -> jax.Array:
    """A feasible move on the active face that the Hessian rates far above `direction`, or that."""
    problem, state, sizes = model.problem, model.state, model.sizes
    rows, least = model.rows.with_bounds(problem, state.x), epsilon(sizes) ** 0.5
    pull = state.gradient + state.multipliers @ model.rows.jacobian
    # All below is in units of the objective's change over the sizes, with even rows in the Hessian.
    energy = jnp.maximum(largest(sizes[:, None] * hessian * sizes), largest(state.gradient * sizes))
    hessian = quotient(hessian, energy)
    even = equilibrate(lambda scale: row_sizes(hessian, scale), sizes, EQUILIBRATION_PASSES)
    sizes = jnp.minimum(even, sizes / least)
    hessian, gradient = sizes[:, None] * hessian * sizes, quotient(pull * sizes, energy)
    changes = jnp.abs(rows.jacobian) @ sizes
    normals = quotient(rows.jacobian * sizes, changes[:, None])
    forces = jnp.concatenate([state.multipliers, pull, -pull]) * changes
    is_tight = rows.values >= -least * rows.size
    held = rows.is_equality | (is_tight & (forces > least * energy))
    tangent = lambda held: WorkingRows.of(normals, held, seldom_pseudoinverse).tangent

    move = SADDLE_REACH * downward_direction(
        hessian=lambda v: hessian @ v,
        tangent=tangent,
        approach=lambda d: jnp.maximum(normals @ d, 0) * is_tight,
        held=held,
        gradient=gradient,
        wanted=state.has_passed,
    )

    def newton() -> jax.Array:
        along = tangent(rows.is_equality | is_tight)
        product, right = lambda v: along(hessian @ along(v)), -along(gradient)
        return along(
            conjugate_gradients(product, right, least**2, MOST_PRODUCTS, state.has_passed).x
        )

    if sizes.dtype.itemsize < 8:
        # In float32 the QP's solver damps the soft directions of an ill-conditioned Hessian.
        move = control.only_if(state.has_passed & ~move.any(), newton, move)
    rates = rows.jacobian @ (sizes * move)
    move *= jnp.minimum(ratio_test(-rows.values, rates, ~is_tight & (rates > 0))[0], 1)
    gain = lambda d: -d @ (gradient + hessian @ d / 2)
    return jnp.where(gain(move) > 2 * jnp.abs(gain(direction / sizes)), sizes * move, direction)
