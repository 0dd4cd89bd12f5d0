"""The form that `InteriorPoint` takes on a problem with cones."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import PyTree, select
from jaxgp.linalg.reductions import fold
from jaxgp.qp.checks.residual import ROUNDINGS, precision
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.scaled import Pair, Scaled, scale
from jaxgp.qp.solvers.base import Proposal, QPSolver
from jaxgp.qp.solvers.interior_point import embedding, polish
from jaxgp.qp.solvers.interior_point.embedding import Iterate
from jaxgp.qp.solvers.interior_point.polish import Polish
from jaxgp.qp.solvers.interior_point.predictor_corrector import least_regularization
from jaxgp.qp.solvers.interior_point.rescaling import rescaling
from jaxgp.qp.units import Units, choose_units
from jaxgp.xla import control

# With κ this many times τ, x/τ is far along a ray, where rounding could pass for a minimum.
_HOPELESS = 1e3
# On a degenerate face the equations are singular, so a polish is damped by this times its error.
_DAMPING = 1e-2
# A shorter step than this is no progress.
_SHORT_STEP = 1e-2
# A run is spent after so many of those in a row, or so many steps in all.
_MOST_SHORT, _LONGEST_RUN = 3, 40
# Another run is worth its steps if some unit changes by more than this factor.
_NEW_UNITS, _MOST_RUNS = 30, 4
# A gap below this power of epsilon is that of an answer whose value is zero.
_ZERO_POWER = 1.5


class Work(NamedTuple):
    """The problem, with each fixed variable measured from its value, and the tolerance."""

    problem: QP
    tol: jax.Array


class Run(NamedTuple):
    """A path in one choice of `units`: its number, its steps, and the short ones at their end."""

    units: Units
    weights: jax.Array
    number: jax.Array
    steps: Any = np.int32(0)
    short_steps: Any = np.int32(0)
    is_spent: Any = np.False_


class State(NamedTuple):
    """The embedding's iterate, and the point that the last step of any kind led to."""

    run: Run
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

    The first run is in units that suit the data, also within each cone. The answer can be of quite
    another size, as that of `exp(u) <= t` is. So a run that ends with nothing to show is followed
    by one in the units of its last iterate.
    """

    dense_only: ClassVar[bool] = False

    def init(
        self, qp: QP, prepared: PyTree, start: Point | None, tol: jax.Array
    ) -> tuple[Work, State]:
        units = choose_units(qp, tilted=True)
        if qp.bounded:
            # A fixed variable would have to follow τ, unless it is measured from its value.
            held = jnp.where(qp.lb == qp.ub, qp.lb, 0)
            qp = qp.replace(q=qp.q + qp.P @ held, h=qp.h - qp.G @ held, b=qp.b - qp.A @ held)
        work, even = Work(qp, tol), jnp.ones_like(scale(qp, units).d)
        return work, _begin(work, Run(units, even, jnp.int32(1)), start)

    def step(self, work: Work, state: State) -> State:
        state = control.only_if(state.run.is_spent, functools.partial(_anew, work, state), state)
        qp, run, old = _scaled(work, state.run), state.run, state.iterate
        errors, (metric, memos) = embedding.measure(qp, old), embedding.scaling(qp, old)
        is_hopeless = old.kappa > _HOPELESS * old.tau
        now, schedule = polish.choose(
            qp, (old, errors, metric), state.at, state.polish, is_hopeless
        )
        is_polish, is_on_path = schedule.steps > 0, schedule.steps < 0

        damping = jnp.maximum(least_regularization(work.tol), _DAMPING * schedule.error)
        affine, step, size = embedding.newton_steps(qp, *now, memos, damping, ~is_on_path)
        new = jax.tree.map(lambda v, dv: v + size * dv, now[0], step)
        total, value = fold([new[:3], abs(new.x) * (abs(qp.q) + abs(qp.times_P(new.x)) / new.tau)])
        is_finite = jnp.isfinite(total + new.tau)
        has_ended = (~is_finite | (errors.gap < epsilon(size) ** 2)) & is_on_path
        has_point = is_finite & (new.kappa < _HOPELESS * new.tau)
        # Newton's method squares a small error, and a step on the path divides it by up to 100.
        is_late = schedule.bar < polish.first_bar(work.tol)
        is_near = jnp.where(is_polish, 100 * schedule.error**2, errors.overall / 100) < work.tol
        is_near &= is_polish | is_late

        short_steps = jnp.where(size > _SHORT_STEP, 0, run.short_steps + 1)
        is_spent = has_ended | (short_steps >= _MOST_SHORT) | (run.steps >= _LONGEST_RUN)
        # A value this faint in its units is in danger from the check's floors.
        is_faint = (value > 0) & (value < precision(size.dtype).floor * new.tau)
        is_spent |= is_on_path & is_late & is_faint
        # With P, parts of a certificate fall only as √mu, and the predictor just halves those.
        limit = Pair(old.x + 2 * affine.x, old.z + 2 * affine.z)
        return State(
            run=run._replace(steps=run.steps + 1, short_steps=short_steps, is_spent=is_spent),
            iterate=select(is_finite & is_on_path, new, old),
            at=select(has_point, Pair(new.x / new.tau, new.z / new.tau), state.at),
            claim=select(state.extrapolates & is_on_path, limit, Pair(new.x, new.z)),
            extrapolates=(state.extrapolates ^ is_on_path) & (not qp.linear),
            polish=schedule,
            step_size=size,
            is_clean=is_polish | (schedule.bar < polish.NEXT_BAR * work.tol),
            is_stuck=has_ended & run.is_spent,
            is_passing=has_point & ~is_near & ~has_ended & (size > _SHORT_STEP),
        )

    def propose(self, qp: QP, work: Work, state: State) -> Proposal:
        scaled = _scaled(work, state.run)
        return Proposal(
            scaled.to_point(qp, state.at),
            scaled.certificate(qp, state.claim.z, state.claim.x),
            is_clean=state.is_clean & _is_resolved(scaled, state.at, work.tol),
            has_progressed=state.step_size > _SHORT_STEP,
            is_stuck=state.is_stuck,
            is_passing=state.is_passing,
        )

    def ends_on_face(self, is_clean: jax.Array) -> jax.Array | bool:
        return False

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        qp, at = _scaled(work, state.run), state.iterate
        mu = embedding.measure(qp, at).gap / embedding.degree(qp) / at.tau**2
        return {"step_size": state.step_size, "mu": mu / qp.units.objective}


def _scaled(work: Work, run: Run) -> Scaled:
    return scale(work.problem, run.units).replace(weights=run.weights)


def _begin(work: Work, run: Run, start: Point | None = None) -> State:
    (qp, tol), scaled, no = work, _scaled(work, run), jnp.bool_(False)
    at = scaled.from_point(qp, qp.origin() if start is None else start)
    at, claim = at._replace(x=at.x * ~scaled.fixed), jax.tree.map(jnp.zeros_like, at)
    schedule = Polish.first(tol, is_warm=start is not None)
    return State(run, embedding.centered(scaled), at, claim, no, schedule, 0 * tol, no, no, no)


def _anew(work: Work, state: State) -> State:
    """After a spent run, begin another in the units of its last iterate, if those differ."""
    run, last = state.run, state.iterate
    units, weights, change = rescaling(
        _scaled(work, run), Pair(last.x / last.tau, last.z / last.tau)
    )
    is_due = (change > _NEW_UNITS) & (run.number < _MOST_RUNS)
    return select(is_due, _begin(work, Run(units, weights, run.number + 1)), state)


def _is_resolved(qp: Scaled, at: Pair, tol: jax.Array) -> jax.Array:
    """Whether the gap is small beside the value itself, which the check's floors may not see."""
    (x, z), eps = at, epsilon(tol)
    products = qp.within.pooled(z * (qp.d - qp.times(x)), jnp.mean)
    forces = abs(qp.general_weights(z)) @ abs(qp.general) + qp.bound_part(abs(z), 1)
    gap, value, terms = fold(
        [
            [abs(products), abs(x * qp.stationarity(at))],
            abs(x * qp.q) + abs(x * qp.times_P(x)),
            [abs(x) * forces, abs(z * qp.d)],
        ]
    )
    has_cost = qp.q.any() | qp.times_P(jnp.ones_like(x)).any()
    rounding = ROUNDINGS * eps * terms + eps**_ZERO_POWER
    return (gap <= precision(tol.dtype).ceiling * tol * value + rounding) | ~has_cost
