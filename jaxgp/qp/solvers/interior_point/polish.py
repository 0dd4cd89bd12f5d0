"""The steps that leave the central path of a cone problem, to end exactly on a face.

A point with the gap `mu` can be `√mu` away from the solution along a cone's surface. So near the
end, and from a warm start, steps of the same form solve `s = Π(s - z)` instead. They converge
quadratically, also at a tip. If they fail, the path resumes.

A certificate can hold parts that vanish only as `1/log(mu)`, and that spoil it however small they
are. So one step sets them to zero, and lets the other parts take up the difference.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import select
from jaxgp.qp.scaled import Pair, Scaled
from jaxgp.qp.solvers.interior_point import embedding
from jaxgp.qp.solvers.interior_point.embedding import Errors, Iterate, Metric
from jaxgp.xla import control

# The first polish begins at this power of epsilon, since an earlier one often misses its face. Each
# later one begins at this share of the error before.
_FIRST_POWER, NEXT_BAR = 0.5, 1e-2
# A polish may take this many steps to find its face. After those, each must shrink the error so.
_FREE_STEPS, _SHRINK = 2, 0.5
# A part that is outside its cone by this share of its entries has lost a side that it needs.
_SPOILED = 0.1

Linearized = tuple[Iterate, Errors, Metric]


class Polish(NamedTuple):
    """Which kind of step comes next.

    Attributes:
        steps: Those of the polish under way. It is -1 on the path, and 0 for a certificate.
        error: The last error of the polish, or zero.
        bar: The error at which the next polish begins.
        proof_bar: The gap at which the next certificate is polished.
        is_due: Whether a polish begins at once.
    """

    steps: jax.Array
    error: jax.Array
    bar: jax.Array
    proof_bar: jax.Array
    is_due: jax.Array

    @classmethod
    def first(cls, tol: jax.Array, *, is_warm: bool) -> Self:
        """The schedule at the start of a run."""
        return cls(jnp.int32(-1), 0 * tol, first_bar(tol), first_bar(0 * tol), jnp.bool_(is_warm))


def first_bar(tol: jax.Array) -> jax.Array:
    """The error at which the first polish begins."""
    return jnp.maximum(epsilon(tol) ** _FIRST_POWER, tol)


def choose(
    qp: Scaled, inside: Linearized, at: Pair, before: Polish, is_hopeless: jax.Array
) -> tuple[Linearized, Polish]:
    """Where to linearize for the next step: `inside` on the path, at `at`, or at a certificate."""
    (old, errors, _), count = inside, before.steps
    begins = (count <= 0) & (errors.overall < before.bar) & (old.kappa < old.tau)
    proves = (count < 0) & (errors.gap < before.proof_bar) & is_hopeless & ~before.is_due
    may_polish = begins | before.is_due | (count > 0)

    def outside() -> Linearized:
        iterate, metric = control.only_if(proves, lambda: _on_proof(qp, *inside), _on_face(qp, at))
        return iterate, embedding.measure(qp, iterate), metric

    face = control.only_if(may_polish | proves, outside, inside)
    error = face[1].infeasibility
    is_polish = may_polish & ((count < _FREE_STEPS) | (error < _SHRINK * before.error))
    after = Polish(
        steps=jnp.where(is_polish, jnp.maximum(count, 0) + 1, proves.astype(jnp.int32) - 1),
        error=jnp.where(is_polish, error, 0),
        bar=jnp.where(begins, NEXT_BAR * errors.overall, before.bar),
        proof_bar=jnp.where(proves, NEXT_BAR * errors.gap, before.proof_bar),
        is_due=jnp.zeros_like(begins),
    )
    return select(is_polish | proves, face, inside), after


def _on_face(qp: Scaled, at: Pair) -> tuple[Iterate, Metric]:
    """Split `s - z` into a slack and a multiplier that are complementary, and linearize there."""
    v = (qp.d - qp.times(at.x) - at.z) * qp.present
    is_free = jnp.where(qp.has_slack, v > 0, ~qp.present)
    found = qp.within.each(lambda cone, own: cone.split(own), v)
    s = qp.within.spliced(v * is_free, [nearest for nearest, _ in found])
    axes, slopes = embedding.metric(qp, is_free.astype(v.dtype), [each for _, each in found])
    z, one = jnp.where(qp.is_equality, at.z, s - v), jnp.ones((), v.dtype)
    return Iterate(at.x, z, s, one, 0 * one), Metric(axes, slopes / jnp.maximum(1 - slopes, 0))


def _on_proof(qp: Scaled, at: Iterate, errors: Errors, metric: Metric) -> tuple[Iterate, Metric]:
    """The iterate with `τ = 0`, less its small entries and the parts of cones that needed those."""
    size = jnp.maximum(largest(at.s), largest(at.z))
    s, z = (jnp.where(v**2 > errors.gap * size**2, v, 0) for v in (at.s, at.z))

    def spoiled(measure: str, v: jax.Array) -> jax.Array:
        fill = lambda cone, own: jnp.full(cone.size, getattr(cone, measure)(own, abs(own)))
        return qp.within.over(jnp.zeros_like(v), fill, v) > _SPOILED

    is_tight, is_free = spoiled("violation", s), spoiled("dual_violation", z)
    softness = jnp.where(is_tight, 0, jnp.where(is_free, jnp.inf, metric.softness))
    proof = Iterate(at.x, z * ~is_free, s * ~is_tight, 0 * at.tau, at.kappa)
    return proof, metric._replace(softness=softness)
