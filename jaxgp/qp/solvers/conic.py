"""The form that `InteriorPoint` takes on a problem with cones."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import PyTree, select
from jaxgp.qp import embedding
from jaxgp.qp.barrier import least_regularization
from jaxgp.qp.checks.certificates import without_noise
from jaxgp.qp.embedding import Errors, Iterate, Metric
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.scaled import Pair, Scaled, scale
from jaxgp.qp.solvers.base import Proposal, QPSolver
from jaxgp.xla import control
from jaxgp.xla.batching import any_in_batch
from jaxgp.xla.reductions import fold

# The first polish begins at this power of epsilon, since an earlier one often misses its face. Each
# later one begins at this share of the error before.
_POLISH_POWER, _NEXT_POLISH = 0.5, 1e-2
# A polish may take this many steps to find its face. After those, each must shrink the error so.
_FREE_STEPS, _SHRINK = 2, 0.5
# With κ this many times τ, x/τ is far along a ray, where rounding could pass for a minimum.
_HOPELESS = 1e3
# On a degenerate face the equations are singular, so a polish is damped by this times its error.
_DAMPING = 1e-2
# A shorter step than this is no progress.
_SHORT_STEP = 1e-2


class Work(NamedTuple):
    """The scaled problem, and the tolerance."""

    problem: Scaled
    tol: jax.Array


class Polish(NamedTuple):
    """The steps of the polish under way, or -1; its last error; and where the next begins."""

    steps: jax.Array
    error: jax.Array
    bar: jax.Array


class State(NamedTuple):
    """The embedding's iterate, and the point that the last step of either kind led to."""

    iterate: Iterate
    at: Pair
    claim: Pair
    extrapolates: jax.Array
    polish: Polish
    step_size: jax.Array
    is_clean: jax.Array
    is_stuck: jax.Array
    is_passing: jax.Array


class Conic(QPSolver):
    """Interior-point steps on the homogeneous embedding, and a polish by Newton's method.

    A point with the gap `mu` can be `√mu` away from the solution along a cone's surface. So near
    the end, and from a warm start, steps of the same form solve `s = Π(s - z)` instead. They
    converge quadratically, and end exactly on a face or at a tip. If they fail, the path resumes.
    """

    dense_only: ClassVar[bool] = False
    waits_for_checks: ClassVar[bool] = True

    def init(
        self, qp: QP, prepared: PyTree, start: Point | None, tol: jax.Array
    ) -> tuple[Work, State]:
        scaled = scale(qp)
        cold = scaled.from_point(qp, qp.origin())
        at = cold if start is None else scaled.from_point(qp, start)
        # A fixed variable would have to follow τ, unless it is measured from its value.
        held, at = cold.x * scaled.fixed, at._replace(x=at.x * ~scaled.fixed)
        scaled = scaled.replace(q=scaled.q + scaled.bend(held), d=scaled.d - scaled.times(held))
        number, no = lambda value: jnp.full_like(tol, value), jnp.bool_(False)
        polish = Polish(jnp.int32(-1 if start is None else 0), number(0), _first_bar(tol))
        iterate = embedding.centered(scaled)
        return Work(scaled, tol), State(iterate, at, cold, no, polish, number(0), no, no, no)

    def step(self, work: Work, state: State) -> State:
        qp, old, (count, last_error, bar) = work.problem, state.iterate, state.polish
        errors, (metric, memos) = embedding.measure(qp, old), embedding.scaling(qp, old)
        begins = (count < 0) & (errors.overall < bar) & (old.kappa < old.tau)
        inside = old, errors, metric
        face = control.cond(
            any_in_batch(begins | (count >= 0)), lambda: _on_face(qp, state.at), lambda: inside
        )
        error = face[1].infeasibility
        is_polish = begins | (count >= 0) & ((count < _FREE_STEPS) | (error < _SHRINK * last_error))
        bar = jnp.where(begins, _NEXT_POLISH * errors.overall, bar)
        polish = Polish(jnp.where(is_polish, jnp.maximum(count, 0) + 1, -1), error * is_polish, bar)

        now = select(is_polish, face, inside)
        damping = jnp.maximum(least_regularization(error), is_polish * _DAMPING * error)
        affine, step, size = embedding.newton_steps(qp, *now, memos, damping, is_polish)
        new = jax.tree.map(lambda v, dv: v + size * dv, now[0], step)
        is_finite = jnp.isfinite(fold([new[:3]])[0] + new.tau)
        is_stuck = (~is_finite | (errors.gap < epsilon(size) ** 2)) & ~is_polish
        has_point = is_finite & (new.kappa < _HOPELESS * new.tau)
        # Newton's method squares a small error, and a step on the path divides it by up to 100.
        is_near = jnp.where(is_polish, 100 * error**2, errors.overall / 100) < work.tol
        is_near &= is_polish | (bar < _first_bar(work.tol))
        # With P, parts of a certificate fall only as √mu, and the predictor just halves those.
        limit = Pair(old.x + 2 * affine.x, old.z + 2 * affine.z)
        return State(
            iterate=select(is_finite & ~is_polish, new, old),
            at=select(has_point, Pair(new.x / new.tau, new.z / new.tau), state.at),
            claim=select(state.extrapolates, limit, Pair(new.x, new.z)),
            extrapolates=~state.extrapolates & (not qp.linear),
            polish=polish,
            step_size=size,
            is_clean=is_polish | (bar < _NEXT_POLISH * work.tol),
            is_stuck=is_stuck,
            is_passing=has_point & ~is_near & ~is_stuck & (size > _SHORT_STEP),
        )

    def propose(self, qp: QP, work: Work, state: State) -> Proposal:
        return Proposal(
            work.problem.to_point(qp, state.at),
            work.problem.certificate(qp, without_noise(state.claim.z), state.claim.x),
            is_clean=state.is_clean,
            has_progressed=state.step_size > _SHORT_STEP,
            is_stuck=state.is_stuck,
            is_passing=state.is_passing,
        )

    def ends_on_face(self, is_clean: jax.Array) -> jax.Array | bool:
        return False

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        qp, at = work.problem, state.iterate
        mu = embedding.measure(qp, at).gap / embedding.degree(qp) / at.tau**2
        return {"step_size": state.step_size, "mu": mu / qp.units.objective}


def _first_bar(tol: jax.Array) -> jax.Array:
    return jnp.maximum(epsilon(tol) ** _POLISH_POWER, tol)


def _on_face(qp: Scaled, at: Pair) -> tuple[Iterate, Errors, Metric]:
    """Split `s - z` into a slack and a multiplier that are complementary, and linearize there."""
    v = (qp.d - qp.times(at.x) - at.z) * qp.present
    is_free = jnp.where(qp.has_slack, v > 0, ~qp.present)
    found = qp.within.each(lambda cone, own: cone.split(own), v)
    s = qp.within.spliced(v * is_free, [nearest for nearest, _ in found])
    axes, slopes = embedding.metric(qp, is_free.astype(v.dtype), [each for _, each in found])
    z, one = jnp.where(qp.is_equality, at.z, s - v), jnp.ones((), v.dtype)
    face = Iterate(at.x, z, s, one, 0 * one)
    return face, embedding.measure(qp, face), Metric(axes, slopes / jnp.maximum(1 - slopes, 0))
