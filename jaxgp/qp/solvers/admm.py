"""The alternating direction method of multipliers."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxgp.core.arrays import largest
from jaxgp.core.inputs import require_range
from jaxgp.core.module import select
from jaxgp.core.solution import Certificate
from jaxgp.core.status import RUNNING, Status, first_status
from jaxgp.qp.checks.certificates import (
    farkas_certificate,
    no_certificate,
    proves_infeasible,
    proves_unbounded,
    ray_certificate,
    without_noise,
)
from jaxgp.qp.checks.residual import (
    excused_by_rounding,
    finite_part,
    kkt_residual,
    quotient,
    violation,
)
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.base import Answer, QPSolver
from jaxgp.qp.solvers.pencil import Pencil, diagonalize
from jaxgp.xla import control

_MAX_STEPS = 20_000
# With no curvature, the iterates spiral in slowly.
_MAX_LP_STEPS = 100_000
# A heuristic rho is corrected at this step and at each doubling of it, by at most this factor.
_FIRST_REVIEW = 200
_LARGEST_CORRECTION = 10.0
# A limit this far beyond those that the origin fails says nothing about the size of x.
_DISTANT = 1e6


class Work(NamedTuple):
    """The problem, its weighted rows with their limits, and the factorization."""

    qp: QP
    rows: jax.Array
    lower: jax.Array
    upper: jax.Array
    pencil: Pencil
    tol: jax.Array


class State(NamedTuple):
    """The point `x`, each row's value `v` within its limits, and the scaled multipliers `u`."""

    x: jax.Array
    v: jax.Array
    u: jax.Array
    rho: jax.Array
    steps: jax.Array
    best: Point
    best_residual: jax.Array
    certificate: Certificate
    has_ray: jax.Array
    status: jax.Array


class ADMM(QPSolver):
    """The alternating direction method of multipliers.

    For `Gx <= h`, with the slack `z` and the scaled multiplier `u`, each step is

        x = -(P + ρG'G)⁻¹ (q + ρG'(z + u - h))
        z = max(0, h - Gx - u)
        u = u + Gx + z - h

    and the multipliers are `ρu`. Equalities and bounds are further rows. The matrices are factored
    once, so steps are cheap, but convergence is only linear. `Unrolled()` can differentiate the
    steps, also in `rho`. The history has `rho`.

    Attributes:
        rho: The penalty. The default is `1/sqrt(λ_max·λ_min)` over the nonzero eigenvalues of
            `GP⁻¹G'`, the best for a definite `P` and independent rows (Ghadimi, Teixeira, Shames
            and Johansson, 2015). On other problems it is a first guess, which is corrected from
            step 200 on to balance the residuals. With the default, rows whose sizes differ more
            than a thousandfold are also rescaled.

    Examples:
        >>> solution = jaxgp.solve_qp([[4.0]], [-8.0], ub=1.0, solver=jaxgp.ADMM(), history=True)
        >>> print(solution.x.round(6), solution.history.rho[0].round(6))
        [1.] 4.0
    """

    rho: ArrayLike | None = None

    unrollable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.rho is not None:
            require_range("ADMM", "rho", self.rho, above=0)

    def default_max_steps(self, qp: QP) -> int:
        return _MAX_LP_STEPS if qp.linear else _MAX_STEPS

    def prepare(self, qp: QP) -> Pencil:
        return diagonalize(qp, may_rescale=self.rho is None)

    def init(
        self, qp: QP, prepared: Pencil, start: Point | None, tol: jax.Array
    ) -> tuple[Work, State]:
        weights, point = prepared.weights, qp.origin() if start is None else start
        rows = weights[:, None] * qp.rows()
        lower, upper = (jnp.where(jnp.isinf(v), v, weights * finite_part(v)) for v in qp.limits())
        if self.rho is None:
            rho = jnp.where(prepared.rho > 0, prepared.rho, _guess_rho(qp, prepared, lower, upper))
        else:
            rho = jnp.asarray(self.rho, qp.q.dtype)
        state = State(
            x=point.x,
            v=_clip(rows @ point.x, lower, upper),
            u=quotient(qp.stack(point.eq, point.ineq, point.bounds), weights * rho),
            rho=rho,
            steps=jnp.int32(0),
            best=lax.stop_gradient(point),
            best_residual=jnp.full((), jnp.inf, qp.q.dtype),
            certificate=no_certificate(qp),
            has_ray=jnp.bool_(False),
            status=jnp.int32(RUNNING),
        )
        return Work(qp, rows, lower, upper, prepared, tol), state

    def step(self, work: Work, state: State) -> State:
        qp, rows, lower, upper, pencil, _ = work
        x, v, u, rho = state[:4]
        # Solving for the change of x keeps the factorization's rounding out of the limit.
        gradient = qp.P @ x + qp.q * ~state.has_ray + rho * ((rows @ x - v + u) @ rows)
        x -= lax.custom_linear_solve(
            lambda dx: qp.P @ dx + rho * ((rows @ dx) @ rows),
            control.vary_like(gradient, (pencil, rho)),
            lambda _, right: pencil.solve(rho, right),
            symmetric=True,
        )
        wanted = rows @ x + u
        v = _clip(wanted, lower, upper)
        new = state._replace(x=x, v=v, u=wanted - v, steps=state.steps + 1)
        verdict = self._judge(*lax.stop_gradient((work, state, new)))
        factor = (
            1.0 if self.rho is not None else _correction(*lax.stop_gradient((work, state, new)))
        )
        # Once a ray is found, only a feasible point is missing: drop q and start again.
        restarts = verdict.has_ray & ~state.has_ray & (verdict.status == RUNNING)
        origin = jnp.zeros_like(x), _clip(jnp.zeros_like(v), lower, upper), jnp.zeros_like(u)
        x, v, u = select(restarts, origin, (x, v, new.u / factor))
        return verdict._replace(x=x, v=v, u=u, rho=rho * factor)

    def point(self, work: Work, state: State) -> Point:
        return work.qp.unstack(state.x, state.rho * state.u * work.pencil.weights)

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        return {"step_size": 1 / state.rho, "rho": state.rho}

    def finish(self, work: Work, state: State) -> Answer:
        return Answer(state.best, state.certificate)

    def _judge(self, work: Work, old: State, new: State) -> State:
        """Stop at a solution, or when the change of `u` or of `x` has become a certificate."""
        qp, pencil, point = work.qp, work.pencil, self.point(work, new)
        point = point._replace(x=jnp.clip(point.x, qp.lb, qp.ub))
        residual = kkt_residual(qp, point)
        growth = qp.unstack(new.x, without_noise(new.u - old.u) * pencil.weights)
        ray = ray_certificate(qp, (new.x - old.x) / pencil.units, pencil.units).direction
        ray = jnp.where(old.has_ray, old.certificate.direction, ray)
        claim = farkas_certificate(qp, growth.ineq, growth.eq)._replace(direction=ray)
        has_ray = proves_unbounded(qp, claim)
        is_unbounded = has_ray & (violation(qp, point.x) <= work.tol)
        status = first_status(
            (residual <= work.tol, Status.SUCCESS),
            (proves_infeasible(qp, claim), Status.INFEASIBLE),
            (is_unbounded, Status.UNBOUNDED),
            (~jnp.isfinite(residual), Status.STALLED),
        )
        is_best = is_unbounded | (residual < old.best_residual)
        best, residual = select(is_best, (point, residual), (old.best, old.best_residual))
        return new._replace(
            best=best, best_residual=residual, certificate=claim, has_ray=has_ray, status=status
        )


def _clip(values: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Clip, with a derivative that is right for equal limits too."""
    return jnp.where(values >= upper, upper, jnp.where(values <= lower, lower, values))


def _guess_rho(qp: QP, pencil: Pencil, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """With no curvature to go by: the size of the multipliers over that of the limits."""
    qp, pencil, lower, upper = lax.stop_gradient((qp, pencil, lower, upper))
    need = largest(_clip(jnp.zeros_like(lower), lower, upper))
    limits = jnp.abs(finite_part(jnp.concatenate([lower, upper])))
    noise = excused_by_rounding(need)
    limits *= (limits > noise) & ((need <= noise) | (limits <= _DISTANT * need))
    logarithms = jnp.log(jnp.where(limits > 0, limits, 1))
    length = jnp.exp(quotient(logarithms.sum(), (limits > 0).sum(dtype=limits.dtype)))
    forces = (qp.q @ pencil.basis) * lax.rsqrt(pencil.stiffness)
    force = jnp.linalg.norm(jnp.where(pencil.is_held, forces, 0))
    return jnp.where(force > 0, force / (len(qp.q) ** 0.5 * length), 1)


def _correction(work: Work, old: State, new: State) -> jax.Array:
    """The factor on `rho` that would balance the relative primal and dual residuals."""
    primal, dual = new.u - old.u, new.v - old.v
    ratio = quotient(largest(primal) * largest(new.u), largest(dual) * largest(new.v))
    reviews, is_whole = new.steps // _FIRST_REVIEW, new.steps % _FIRST_REVIEW == 0
    is_due = is_whole & (reviews & (reviews - 1) == 0) & ~work.pencil.is_optimal & (ratio > 0)
    factor = jnp.clip(jnp.sqrt(ratio), 1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION)
    return jnp.where(is_due, factor, 1)
