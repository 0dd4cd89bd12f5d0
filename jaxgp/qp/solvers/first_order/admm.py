"""The alternating direction method of multipliers."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxgp.constraints.rows import Rows
from jaxgp.core.arrays import finite_part, largest, quotient
from jaxgp.core.inputs import require_range
from jaxgp.qp.checks.certificates import candidate, without_noise
from jaxgp.qp.checks.residual import excused_by_rounding
from jaxgp.qp.problem import QP, Point
from jaxgp.qp.solvers.base import Proposal, QPSolver
from jaxgp.qp.solvers.first_order.pencil import Pencil, diagonalize
from jaxgp.xla import control

# Convergence is linear, and a step costs only a few products.
_MAX_STEPS = 20_000
# With no curvature, the iterates spiral in slowly.
_MAX_LP_STEPS = 100_000
# A heuristic rho is corrected at this step and at each doubling of it, by at most this factor.
_FIRST_REVIEW = 200
_LARGEST_CORRECTION = 10.0
# A limit this far beyond those that the origin fails says nothing about the size of x.
_DISTANT = 1e6


class Work(NamedTuple):
    """The problem, its weighted rows, and the factorization."""

    problem: QP
    rows: Rows
    pencil: Pencil


class State(NamedTuple):
    """The point `x`, each row's value `v` within its limits, and the scaled multipliers `u`.

    `dx` and `du` are the last changes, which tend to a certificate if there is no solution.
    """

    x: jax.Array
    v: jax.Array
    u: jax.Array
    rho: jax.Array
    steps: jax.Array
    dx: jax.Array
    du: jax.Array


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
        plain = qp.rows()
        weighted = lambda limit: jnp.where(jnp.isinf(limit), limit, weights * finite_part(limit))
        rows = Rows(weights[:, None] * plain.matrix, weighted(plain.lower), weighted(plain.upper))
        if self.rho is None:
            rho = jnp.where(prepared.rho > 0, prepared.rho, _guess_rho(qp, prepared, rows))
        else:
            rho = jnp.asarray(self.rho, qp.q.dtype)
        x, u = point.x, quotient(qp.stack(point), weights * rho)
        state = State(x, _clip(rows.matrix @ x, rows), u, rho, jnp.int32(0), 0 * x, 0 * u)
        return Work(qp, rows, prepared), state

    def step(self, work: Work, state: State) -> State:
        qp, rows, pencil = work.problem, work.rows.matrix, work.pencil
        x, v, u, rho = state[:4]
        # Solving for the change of x keeps the factorization's rounding out of the limit.
        gradient = qp.P @ x + qp.q + rho * ((rows @ x - v + u) @ rows)
        x -= lax.custom_linear_solve(
            lambda dx: qp.P @ dx + rho * ((rows @ dx) @ rows),
            control.vary_like(gradient, (pencil, rho)),
            lambda _, right: pencil.solve(rho, right),
            symmetric=True,
        )
        wanted = rows @ x + u
        v = _clip(wanted, work.rows)
        new = State(x, v, wanted - v, rho, state.steps + 1, x - state.x, wanted - v - u)
        if self.rho is not None:
            return new
        factor = _correction(*lax.stop_gradient((work, state, new)))
        return new._replace(u=new.u / factor, rho=rho * factor)

    def propose(self, qp: QP, work: Work, state: State) -> Proposal:
        weights, units = work.pencil.weights, work.pencil.units
        return Proposal(
            qp.unstack(state.x, state.rho * state.u * weights),
            candidate(qp, without_noise(state.du) * weights, state.dx / units, units),
            is_stuck=~jnp.isfinite(state.x).all(),
        )

    def record(self, work: Work, state: State) -> dict[str, jax.Array]:
        return {"step_size": 1 / state.rho, "rho": state.rho}


def _clip(values: jax.Array, rows: Rows) -> jax.Array:
    """Clip, with a derivative that is right for equal limits too."""
    lower, upper = rows.lower, rows.upper
    return jnp.where(values >= upper, upper, jnp.where(values <= lower, lower, values))


def _guess_rho(qp: QP, pencil: Pencil, rows: Rows) -> jax.Array:
    """With no curvature to go by: the size of the multipliers over that of the limits."""
    qp, pencil, rows = lax.stop_gradient((qp, pencil, rows))
    need = largest(rows.excess(0))
    limits = jnp.abs(finite_part(jnp.concatenate([rows.lower, rows.upper])))
    noise = excused_by_rounding(need)
    limits *= (limits > noise) & ((need <= noise) | (limits <= _DISTANT * need))
    logarithms = jnp.log(jnp.where(limits > 0, limits, 1))
    length = jnp.exp(quotient(logarithms.sum(), (limits > 0).sum(dtype=limits.dtype)))
    forces = (qp.q @ pencil.basis) * lax.rsqrt(pencil.stiffness)
    force = jnp.linalg.norm(jnp.where(pencil.is_held, forces, 0))
    return jnp.where(force > 0, force / (len(qp.q) ** 0.5 * length), 1)


def _correction(work: Work, old: State, new: State) -> jax.Array:
    """The factor on `rho` that would balance the relative primal and dual residuals."""
    primal, dual = new.du, new.v - old.v
    ratio = quotient(largest(primal) * largest(new.u), largest(dual) * largest(new.v))
    reviews, is_whole = new.steps // _FIRST_REVIEW, new.steps % _FIRST_REVIEW == 0
    is_due = is_whole & (reviews & (reviews - 1) == 0) & ~work.pencil.is_optimal & (ratio > 0)
    factor = jnp.clip(jnp.sqrt(ratio), 1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION)
    return jnp.where(is_due, factor, 1)
