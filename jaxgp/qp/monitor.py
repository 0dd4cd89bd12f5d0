"""What surrounds a method's steps: stopping, the best point, giving up, and what follows a ray."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.module import select
from jaxgp.core.solution import Certificate
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.qp.checks.certificates import Proof, check_certificate, no_certificate
from jaxgp.qp.checks.residual import feasibility, kkt_residual
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.base import Proposal, QPSolver
from jaxgp.xla import control

# Steps without progress before giving up. A barrier method can drift for dozens, and recover.
_PATIENCE = 60
# In lopsided units the residual's floors fit badly, so there it only guards against gross errors.
_LOPSIDED_SHARE = 1e-2
# Once some point is good enough, the search for a cleaner one has this many times less patience.
_HURRY = 4


class Findings(NamedTuple):
    """What the steps so far have shown.

    Attributes:
        is_doubtful: Whether the best point may hide a conflict between the constraints.
        seeks_point: Whether only a feasible point is missing, for a ray or for such a doubt.
        idle: The steps since the last progress.
    """

    best: Point
    residual: jax.Array
    certificate: Certificate
    has_ray: jax.Array
    is_doubtful: jax.Array
    seeks_point: jax.Array
    idle: jax.Array
    status: jax.Array


class Watched(NamedTuple):
    """A method's state, with what the monitor knows, and the steps that are left."""

    state: Any
    findings: Findings
    left: jax.Array


class Monitor(NamedTuple):
    """Runs the checks on each point and certificate that a method proposes.

    `frame` is the result of `units_to_check_in`.
    """

    solver: QPSolver
    qp: QP
    work: Any
    first: Any
    tol: jax.Array
    frame: tuple[QP, jax.Array, jax.Array, jax.Array]

    def begin(self, steps: int, *, checked: bool) -> Watched:
        """The first state. To have it `checked` compiles the checks a second time."""
        proposal = jax.lax.stop_gradient(self.solver.propose(self.qp, self.work, self.first))
        unknown, nothing = jnp.full_like(self.tol, jnp.inf), no_certificate(self.qp)
        counts = *[jnp.bool_(False)] * 3, jnp.int32(0), jnp.int32(RUNNING)
        findings = Findings(proposal.point, unknown, nothing, *counts)
        findings = self._review(proposal, findings) if checked else findings
        return Watched(self.first, findings, jnp.int32(steps))

    def step(self, watched: Watched) -> Watched:
        """Step and check. Once only a feasible point is missing, drop `q` and restart."""
        (state, before, left), problem = watched, self.work.problem
        work = self.work._replace(problem=problem.replace(q=problem.q * ~before.seeks_point))
        state = self.solver.step(work, state)
        proposal = self.solver.propose(self.qp, work, state)
        review = lambda: self._review(proposal, before)
        if proposal.is_passing is None:
            after = review()
        else:
            unchecked = before._replace(idle=jnp.zeros_like(before.idle))
            after = control.only_if(~proposal.is_passing | (left <= 1), review, unchecked)
        restarts = after.seeks_point & ~before.seeks_point & (after.status == RUNNING)
        return Watched(select(restarts, self.first, state), after, left - 1)

    def _review(self, proposal: Proposal, before: Findings) -> Findings:
        limits = self.tol, self.solver.aim(self.tol)
        given = jax.lax.stop_gradient((self.qp, self.frame, proposal, before, *limits))
        # A derivative through the steps is that of the last iterate, so those must not start anew.
        return _review(*given, may_doubt=not self.solver.unrollable)


def _review(
    own: QP,
    frame: Any,
    proposal: Proposal,
    before: Findings,
    tol: jax.Array,
    aim: jax.Array,
    *,
    may_doubt: bool,
) -> Findings:
    (qp, unit, cost, is_lopsided), (x, ineq, eq, bounds) = frame, proposal.point
    is_held_up = is_lopsided & (before.residual > tol) & (before.idle >= _PATIENCE // 2)
    x = jnp.where(is_held_up, _without_noise(x / unit), x / unit)
    point = qp.within_bounds(Point(x, cost * ineq, cost * eq, cost * unit * bounds))
    ray = jnp.where(before.has_ray, before.certificate.direction, proposal.certificate.direction)
    claim = proposal.certificate._replace(direction=ray / unit)
    balanced, point = point, proposal.point._replace(x=point.x * unit)
    residual = _larger_residual((qp, balanced), (own, point), is_lopsided)
    is_solved = proposal.is_clean & (residual <= aim) & ~before.seeks_point
    prove = lambda: check_certificate(qp, balanced.x, claim, tol)
    # The proofs can cost as much as a step, and a solution needs none.
    unproven = lambda: Proof(claim, jnp.int32(RUNNING), jnp.bool_(False))
    proof = control.cond(is_solved, unproven, prove)
    certificate = proof.certificate._replace(bounds=proof.certificate.bounds / unit, direction=ray)

    finds_ray = proof.has_ray & ~before.seeks_point
    confirms = before.seeks_point & ~before.has_ray
    is_best = (is_solved | (residual < before.residual)) & ~confirms
    is_feasible, is_far = feasibility(qp, balanced.x, tol)
    is_doubtful = jnp.where(is_best, is_far & ~is_feasible & may_doubt, before.is_doubtful)
    best, least = select(is_best, (point, residual), (before.best, before.residual))

    has_progressed = proposal.has_progressed | (residual < before.residual / 2)
    idle = jnp.where(has_progressed, 0, before.idle + 1)
    idle = jnp.where(before.residual <= tol, before.idle + jnp.where(confirms, 1, _HURRY), idle)
    stalls = proposal.is_stuck | (idle >= _PATIENCE)
    doubts = (is_solved | stalls) & (least <= tol) & is_doubtful & ~before.seeks_point
    status = first_status(
        ((is_solved & ~doubts) | (confirms & is_feasible), Status.SUCCESS),
        (proof.status != RUNNING, proof.status),
        (stalls & ~finds_ray & ~doubts, Status.STALLED),
    )
    # With a ray there is no minimum, however good an earlier point looked.
    has_ray = proof.has_ray & ~is_solved & ~confirms
    least, idle = jnp.where(has_ray, jnp.maximum(least, 1), least), idle * ~(finds_ray | doubts)
    seeks_point = before.seeks_point | has_ray | doubts
    return Findings(best, least, certificate, has_ray, is_doubtful, seeks_point, idle, status)


def _without_noise(x: jax.Array) -> jax.Array:
    """Zero what may be rounding, which lopsided units blow up. A last resort: it may be real."""
    return jnp.where(jnp.abs(x) < epsilon(x) * largest(x), 0, x)


def _larger_residual(first: tuple[QP, Point], second: tuple[QP, Point], differ: jax.Array) -> Any:
    """Either choice of lopsided units can hide an error. As a loop, the check compiles once."""

    def check(turn: jax.Array, worst: jax.Array) -> jax.Array:
        choose = lambda a, b: a if a is b else jnp.where(turn == 0, a, b)
        residual = kkt_residual(*jax.tree.map(choose, first, second))
        return jnp.maximum(worst, jnp.where(turn == 0, residual, _LOPSIDED_SHARE * residual))

    return control.for_each(0, 1 + differ.astype(jnp.int32), check, jnp.zeros((), first[0].q.dtype))
