"""The proximal map of a sum of terms, with its error and its derivative.

With `u` the point and the terms' forces, it satisfies `u = Π(u - t∇L)`, as a solution of `minimize`
does. Here `t` is `-σ` on the forces, and `Π` is the proximal map of the terms' conjugates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgp.core.arrays import cut, epsilon, largest
from jaxgp.core.settings import own_settings
from jaxgp.implicit.conditions import Conditions
from jaxgp.implicit.inverses import dense_inverse
from jaxgp.linalg.krylov.minres import minres
from jaxgp.sets.base import with_derivative_of
from jaxgp.sets.piecewise import Piecewise
from jaxgp.sets.splitting import balanced_stiffness, minimize_quadratic
from jaxgp.sets.terms import Lifted, Member, Terms
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# A map has passed if its error is below epsilon to this power of the size of its input and output.
ACCURACY_POWER = 0.6
# Up to this many unknowns, the derivative's linear solve is dense.
LARGEST_DENSE = 400
# The curvature is one in every direction, so the terms can start stiff.
FIRST_STIFFNESS = 8.0
# Newton's matrix has few distinct eigenvalues, so past this order conjugate gradients win.
LARGEST_FACTORED = 128
# A CPU takes this many small problems of a batch at a time.
CHUNK = 8


class Joint(NamedTuple):
    """A proximal point, which is NaN if the sets were shown to have no common point.

    Attributes:
        x: The point.
        forces: The multipliers of `Lifted.lift`.
        copies: The points at which those are exact, which with them mark the face.
        error: For each entry, the error that is left in the optimality conditions.
        solved: Whether that is small. If not, the derivative is zero.
    """

    x: jax.Array
    forces: jax.Array
    copies: jax.Array
    error: jax.Array
    solved: jax.Array


@jax.jit
@own_settings
def joint_prox(terms: Terms, y: jax.Array, step: jax.Array) -> Joint:
    """Minimize the terms plus `Σ (x - y)²/(2·step)`."""
    return _joint_prox(*control.vary_like((terms, y, step)))


@own_settings
def row_multipliers(terms: Terms, joint: Joint, step: jax.Array) -> list[jax.Array]:
    """The multipliers of the inequalities, and those of the equalities."""
    lifted = _lifted(terms, step)
    ineq, eq = cut(lifted.pieces(joint.forces / lifted.units)[-1], terms.form.h.size)
    return [jnp.where(ineq <= 0, 0, ineq), eq]


def _lifted(terms: Terms, step: jax.Array) -> Lifted:
    return Lifted.of(terms, jnp.sqrt(stop_gradient(step)))


def _run(terms: Terms, y: jax.Array, step: jax.Array) -> Joint:
    if (piecewise := Piecewise.of(terms)) is None:
        return _by_splitting(terms, y, step, jnp.array(True))
    lifted, found = _lifted(terms, step), piecewise.nearest(y, step)
    penalty, cap, bounds = piecewise.forces(found, (y - found.x) / step)
    own = [(cap if isinstance(part, Member) else penalty)[part.entries] for part in terms.parts]
    forces = jnp.concatenate([*own, bounds, found.weights[:-1]]) * lifted.units
    exact = Joint(
        found.x, forces, lifted.lift(found.x / lifted.unit), jnp.zeros_like(y), found.is_solved
    )
    return control.only_if(
        ~exact.solved, lambda: _by_splitting(terms, y, step, ~exact.solved), exact
    )


def _by_splitting(terms: Terms, y: jax.Array, step: jax.Array, running: jax.Array) -> Joint:
    lifted = _lifted(terms, step)
    start, unit = y / lifted.unit, lifted.unit
    x, forces, copies, error, gap = minimize_quadratic(
        lifted,
        start,
        jnp.zeros_like(y),
        lambda v: v,
        FIRST_STIFFNESS,
        running,
        y.size <= LARGEST_FACTORED,
    )
    size = jnp.maximum(largest(start), largest(x / unit))
    # Beside a distant `y`, the error alone would pass a point that is not even in the sets.
    accuracy = epsilon(y) ** ACCURACY_POWER
    return Joint(x, forces, copies, error * unit, (error <= accuracy * size) & (gap <= accuracy))


_run_in_chunks = chunked(_run, CHUNK)


@jax.custom_jvp
def _joint_prox(terms: Terms, y: jax.Array, step: jax.Array) -> Joint:
    return _run_in_chunks(*stop_gradient((terms, y, step)))


@_joint_prox.defjvp
@own_settings
def _joint_prox_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Joint, Joint]:
    joint, size = _joint_prox(*primals), primals[1].size
    unit = _lifted(primals[0], primals[2]).unit
    is_float = lambda array: array.dtype != jax.dtypes.float0
    mask = lambda array: jnp.where(joint.solved, array, 0) if is_float(array) else array
    u = mask(jnp.concatenate([joint.x / unit, joint.forces]))
    stiffness = balanced_stiffness(*cut(stop_gradient(u), size))
    t = jnp.where(jnp.arange(u.size) < size, 1 / stiffness, -stiffness)

    def gradient(u: jax.Array, data: tuple[Terms, jax.Array, jax.Array]) -> jax.Array:
        terms, y, step = data
        lifted, (x, forces) = _lifted(terms, step), cut(u, size)
        # `Mx` is off by the gap that the run left, which could change the face.
        copies = with_derivative_of(lifted.lift(x), mask(joint.copies))
        return jnp.concatenate([(x * unit - y) * unit / step + lifted.pull(forces), copies])

    def project(w: jax.Array, data: tuple[Terms, jax.Array, jax.Array]) -> jax.Array:
        lifted, (x, v) = _lifted(data[0], data[2]), cut(w, size)
        nearest = lifted.prox(v / stiffness, 1 / stiffness) / lifted.units
        return jnp.concatenate([x, v - stiffness * nearest])

    data, change = tuple(primals), jax.tree.map(mask, tuple(tangents))
    conditions = Conditions.linearized(gradient, project, t, u, data, change)
    sizes = control.vary_like(jnp.sqrt(jnp.abs(t)), u)
    if u.size <= LARGEST_DENSE:
        # In these sizes, all unknowns have one scale already.
        inverse = dense_inverse(conditions.reduced, sizes, jnp.ones_like, None)
    else:
        scaled = lambda v: sizes * conditions.reduced(sizes * v)
        inverse = lambda right: sizes * minres(scaled, sizes * right)
    dx, dforces = cut(mask(conditions.solve_by(inverse)), size)
    no_change = jnp.zeros_like(joint.solved, jax.dtypes.float0)
    dcopies, derror = jnp.zeros_like(joint.copies), jnp.zeros_like(joint.error)
    return joint, Joint(dx * unit, dforces, dcopies, derror, no_change)
