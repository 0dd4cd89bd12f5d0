"""The optimality residual of a QP, which decides `SUCCESS`. `docs/qp-residual.md` defines it.

Each error is divided by the size of the terms that it is summed from, so the units of the
objective, a row or a variable cancel. Where all of those terms should be zero, only rounding is
left, so each divisor also has a small floor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxgp.constraints.cones.base import Cone, ConvexSet
from jaxgp.constraints.rows import Rows
from jaxgp.constraints.within import Within
from jaxgp.core.arrays import epsilon, finite_part, largest, quotient
from jaxgp.linalg import matrices
from jaxgp.linalg.matrices import Product, times
from jaxgp.linalg.reductions import Terms, fold
from jaxgp.qp.problem import QP, Point


class Precision(NamedTuple):
    """The constants of the checks for one dtype.

    Attributes:
        tolerance: The default bound on the residual.
        floor: The share of a whole vector's size that counts toward each entry's divisor.
        ceiling: The most that a floor can be, so that one huge unit cannot excuse every error.
        leverage: How far beyond the gradient's size multipliers that cancel still count.
    """

    tolerance: float
    floor: float
    ceiling: float
    leverage: float


_DOUBLE = Precision(tolerance=1e-9, floor=1e-4, ceiling=1e2, leverage=1e3)
_SINGLE = Precision(tolerance=1e-5, floor=1e-1, ceiling=1e1, leverage=1e2)
# A computed sum is trusted to this many epsilons of the size of its terms.
ROUNDINGS = 8
# The largest share of the value by which rounding can excuse a gap.
_EXCUSED_SHARE = 1e-3
# Constraints that conflict by this share of their distance from the origin must not pass as met.
_NOTABLE_CONFLICT = 3e-3


def precision(dtype: DTypeLike) -> Precision:
    """The constants for float64 or float32."""
    return _DOUBLE if jnp.dtype(dtype).itemsize == 8 else _SINGLE


def default_tolerance(dtype: DTypeLike) -> float:
    """The bound on the residual when the user gives none."""
    return precision(dtype).tolerance


def excused_by_rounding(like: jax.Array) -> float:
    """By how much a row of zeros may fail and still count as satisfied."""
    return precision(like.dtype).tolerance * precision(like.dtype).floor


def noise_floor(reach: jax.Array) -> jax.Array:
    """The floor of a divisor, for a sum that rounding in a vector of size `reach` can touch."""
    constants = precision(reach.dtype)
    return jnp.minimum(constants.floor * reach, constants.ceiling)


def row_floor(norms: jax.Array, length: jax.Array) -> jax.Array:
    """The floor for rows with these 1-norms, at a point of this length."""
    return noise_floor(jnp.where(norms > 0, norms * length, 1))


def distances(qp: QP, norms: jax.Array) -> list[jax.Array]:
    """How far each constraint lies from the origin, given the norms of the general rows."""
    rows = jnp.where(norms > 0, quotient(finite_part(qp.general().upper), norms), 0)
    bounds = [finite_part(qp.lb), finite_part(qp.ub)] if qp.bounded else []
    return [jnp.abs(vector) for vector in (rows, *bounds)]


def typical_length(largest_x: jax.Array, data_length: jax.Array) -> jax.Array:
    """The size of a point. If it is tiny, the size that the data suggest stands in, up to one."""
    return jnp.maximum(largest_x, jnp.where(data_length > 0, jnp.minimum(data_length, 1), 1))


def is_far_out(qp: QP, x: jax.Array, conflict: float = _NOTABLE_CONFLICT) -> jax.Array:
    """Whether `x` lies so far beyond the constraints that the tolerance could hide a conflict."""
    length = largest(x)
    own = distances(qp, matrices.norms(qp.general().matrix))
    origin_fails = [qp.b != 0, qp.h < 0, qp.lb > 0, qp.ub < 0]
    # A constraint as distant as the point itself may be what holds it, and says nothing of others.
    reach, is_doubtful = fold(maxima=[[v * (2 * v < length) for v in own], origin_fails])
    hidden = default_tolerance(x.dtype) * length
    return (is_doubtful > 0) & (reach > 0) & (hidden > conflict * reach)


def feasibility(qp: QP, x: jax.Array, tol: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether `x` proves that the set is not empty, and whether it is far enough out to need to."""
    constants = precision(x.dtype)
    return violation(qp, x) <= tol, is_far_out(qp, x, constants.leverage * constants.tolerance)


def violation(qp: QP, x: jax.Array) -> jax.Array:
    """The largest relative violation, for the feasible point that goes with a ray.

    Far along the ray, a row's terms would dwarf a contradiction and their rounding could hide it.
    So the row's side limits what they excuse, and their rounding counts against the point. The
    floors, too, grow only with the distance to which the constraints push a point.
    """
    general, constants = qp.general(), precision(x.dtype)
    value, terms, norms = times(general.matrix, x)
    own = distances(qp, norms)
    total, largest_x, farthest, push = fold([x], [jnp.abs(x), own, _of_unmet(qp, own)])
    doubt = jnp.where(general.is_equality & (value < general.upper), -terms, terms) * epsilon(x)
    most_terms = constants.ceiling * jnp.abs(general.upper)
    # In a set, a larger value need not be a worse one.
    found = qp.within.each(_doubt_in_set, value, terms)
    rise, unknown = (qp.within.spliced(doubt, [each[k] for each in found]) for k in range(2))
    rows = Product(value + rise, jnp.minimum(terms, most_terms), norms)
    longest = jnp.where(push > 0, constants.ceiling / constants.floor * push, jnp.inf)
    length = typical_length(jnp.minimum(largest_x, longest), farthest)
    errors = _primal_errors(qp, x, general, rows, length)
    if qp.within:
        errors.append(unknown * qp.within.mask(len(doubt)) / _row_sizes(general, rows, length))
    return _worst(errors, total)


def _of_unmet(qp: QP, own: list[jax.Array]) -> list[jax.Array]:
    """The `distances` of the constraints that the origin may fail, and zero for the others."""
    general = qp.general()
    rows = general.is_equality | (general.upper < 0) | qp.within.mask(len(general.upper))
    return list(map(jnp.multiply, own, (rows, qp.lb > 0, qp.ub < 0)))


def _doubt_in_set(
    member: ConvexSet, value: jax.Array, terms: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A move of the rows that is surely for the worse, and the rounding that it does not cover."""
    if not isinstance(member, Cone):
        return jnp.zeros_like(terms), epsilon(terms) * terms
    outward = ROUNDINGS * jnp.sign(member.center(terms))
    return epsilon(terms) * terms * outward, epsilon(terms) * (terms - abs(value))


@jax.jit
def kkt_residual(qp: QP, point: Point) -> jax.Array:
    """The largest of the relative violation, stationarity error and duality gap.

    A multiplier of the wrong sign, or of an infinite bound, counts as zero. A point that is not
    finite gets infinity.
    """
    general, zero = qp.general(), jnp.zeros_like(qp.q)
    x, z = point.x, (qp.weights(point.eq, point.ineq))
    rows = times(general.matrix, x)
    Px = Product(zero, zero, zero) if qp.linear else times(qp.P, x)
    curvature = zero if qp.linear else matrices.diagonal(qp.P)
    limits = general.upper
    if qp.within:
        z, limits = qp.within.support(z, limits, limits - rows.value)
    force, force_terms, share = matrices.combine(general.matrix, z, rows.norms)
    slackness = [qp.within.pooled(z * finite_part(rows.value - limits), jnp.mean)]
    if qp.bounded:
        side = jnp.where(point.bounds > 0, qp.ub, qp.lb)
        bounds = point.bounds * jnp.isfinite(side)
        force, force_terms = force + bounds, force_terms + jnp.abs(bounds)
        share += (bounds != 0) & (qp.q == 0)
        slackness.append(bounds * finite_part(x - side))
    stationarity, gradient_terms = Px.value + qp.q + force, Px.terms + jnp.abs(qp.q)

    size = jnp.abs(x)
    sums: dict[str, Terms] = {
        "slackness": [jnp.abs(products) for products in slackness],
        "x'r": x * stationarity,
        "x'Px": x * Px.value,
        "q'x": qp.q * x,
        "|x|'|P||x|": size * Px.terms,
        "|q|'|x|": jnp.abs(qp.q * x),
        "|x|'|force|": size * force_terms,
    }
    maxima: dict[str, Terms] = {
        "x": size,
        "q": jnp.abs(qp.q),
        "curvature": curvature,
        "gradient": gradient_terms,
        "force": force_terms,
        "distance": distances(qp, rows.norms),
    }
    of = dict(zip(sums | maxima, fold([*sums.values()], [*maxima.values()]), strict=True))

    length, reach, most_force, gap_size, gap_error = _scales(of, len(x))

    dual_sizes = gradient_terms + jnp.minimum(force_terms, most_force)
    # Rounding reaches a column through its entries, so one in small units gets a small floor.
    share = jnp.minimum(share + jnp.sqrt(jnp.abs(quotient(curvature, of["curvature"]))), 1)
    dual_sizes += noise_floor(share * reach + curvature * length)
    dual_errors = quotient(jnp.abs(stationarity), dual_sizes)
    errors = [dual_errors, *_primal_errors(qp, x, general, rows, length)]
    if qp.within.has_cones:
        errors += outside_dual_cones(general, z, dual_sizes, limits - rows.value, gap_size)
    return jnp.maximum(_worst(errors, gap_error), gap_error)


def outside_dual_cones(
    general: Rows, z: jax.Array, column_sizes: jax.Array, sides: jax.Array, size: jax.Array
) -> list[jax.Array]:
    """How far each set's weights are from its dual cone, by the harm that moving them would do.

    That is the change of `z'C` over the `column_sizes`, and of `z'sides` over `size`.
    """
    least = float(jnp.finfo(z.dtype).tiny) ** 0.5
    weights = jnp.where(column_sizes > 0, 1 / column_sizes, 0)
    harm = abs(general.matrix) @ weights + quotient(abs(sides), size)
    is_pinned = abs(general.matrix) @ (column_sizes == 0).astype(z.dtype) > 0
    room = jnp.where(is_pinned, 0, 1 / jnp.where(harm > 0, harm, least))
    return general.within.each(lambda member, *own: member.dual_violation(*own), z, room)


def _scales(of: dict[str, jax.Array], size: int) -> tuple[jax.Array, ...]:
    """The manual's `ℓ`, `R` and `ΛT`, and `_gap_error`, from the sums of `kkt_residual`."""
    free_length = jnp.where(of["curvature"] > 0, quotient(of["q"], of["curvature"]), 0)
    length = typical_length(of["x"], jnp.maximum(of["distance"], free_length))
    # With q = 0 the gradient can vanish term by term, and then P must tell its scale.
    Px_size = jnp.where(of["curvature"] > 0, jnp.minimum(of["curvature"] * length, 1), 1)
    gradient = jnp.maximum(of["gradient"], jnp.where(of["q"] > 0, 0, Px_size))
    most_force = precision(length.dtype).leverage * gradient
    reach = jnp.maximum(gradient, jnp.minimum(of["force"], most_force))
    gap = _gap_error(of, noise_floor(size * length * (reach + of["curvature"] * length)))
    return length, reach, most_force, *gap


def _gap_error(of: dict[str, jax.Array], floor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The divisor of the duality gap, and the relative gap."""
    constants, eps = precision(floor.dtype), epsilon(floor)
    gap, quadratic, linear = of["slackness"] + abs(of["x'r"]), abs(of["x'Px"]), abs(of["q'x"])
    cost_terms, least_cost = of["|q|'|x|"], constants.ceiling * constants.tolerance
    all_terms = of["|x|'|P||x|"] + cost_terms + of["|x|'|force|"]
    # Far along a ray, rounding in Px can balance q and pass for a minimum. So rounding may excuse
    # only part of the value, and the value must stand out from it.
    excused = ROUNDINGS * eps * all_terms
    most_excused = _EXCUSED_SHARE * (quadratic + linear)
    most_excused += constants.ceiling * constants.tolerance * cost_terms
    excused = jnp.where(cost_terms > least_cost, jnp.minimum(excused, most_excused), excused)
    size = quadratic + cost_terms + excused / constants.tolerance + floor
    is_lost = quadratic + cost_terms < constants.leverage * eps * all_terms
    error = quotient(gap, size) + (is_lost & (linear > least_cost))
    return size, jnp.where(jnp.isfinite(gap + size + all_terms), error, jnp.inf)


def _primal_errors(
    qp: QP, x: jax.Array, general: Rows, rows: Product, length: jax.Array
) -> list[jax.Array]:
    sizes = _row_sizes(general, rows, length)
    errors = [jnp.abs(general.replace(within=Within()).excess(rows.value)) / sizes]
    if sets := general.within:
        slacks = general.upper - rows.value
        errors = [jnp.where(sets.mask(len(sizes)), 0, errors[0])]
        errors += sets.each(lambda member, *own: member.violation(*own), slacks, sizes)
    if qp.bounded:
        nearest = jnp.clip(x, qp.lb, qp.ub)
        errors.append(jnp.abs(x - nearest) / (jnp.abs(x) + jnp.abs(nearest) + noise_floor(length)))
    return errors


def _row_sizes(general: Rows, rows: Product, length: jax.Array) -> jax.Array:
    sets, sizes = general.within, rows.terms + jnp.abs(general.upper)
    if not sets:
        return sizes + row_floor(rows.norms, length)
    norms = sets.mingled(rows.norms)
    # A constant in a cone can be tiny and still decide the answer.
    is_exact = sets.mask(len(sizes)) & (norms == 0) & (sizes > 0)
    sizes += jnp.where(is_exact, 0, row_floor(norms, length))
    return jnp.maximum(sizes, precision(sizes.dtype).floor * sets.mingled(sizes))


def _worst(errors: list[jax.Array], witness: jax.Array) -> jax.Array:
    """The largest error, or infinity if any of them or the `witness` is not finite."""
    # A sum carries a NaN on every backend, which a maximum need not.
    total, worst = fold([errors], [errors])
    return jnp.where(jnp.isfinite(total + witness), worst, jnp.inf)
