"""A primal-dual barrier method for large, sparse nonlinear programs."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import cut, epsilon, largest, quotient
from jaxgp.core.module import PyTree, select
from jaxgp.core.status import Status, first_status
from jaxgp.linalg import matrices
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.smooth.method import MOST_TRIALS, Solver, State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.rows.funnel import ESCAPES, Funnel, step_aside
from jaxgp.smooth.search.backtracking import Trial, backtrack, linear_noise
from jaxgp.smooth.solvers.barrier.model import ELASTIC_MU, BarrierModel, Interior, Newton, Units
from jaxgp.smooth.solvers.sqp.acceptance import DECREASE, SHORT_STEP, SHRINK

# The first μ, from a cold start and from one with multipliers. Slacks start at a tenth of it.
COLD, WARM, FIRST_SLACK = 1e-1, 1e-4, 0.1
# As in IPOPT, μ falls to the smaller of this share and this power, once the error is within this
# multiple of it; and a step goes at most this share of the way to the boundary, or 1 - μ.
MU_SHARE, MU_POWER, CENTERED, TO_BOUNDARY = 0.2, 1.5, 10.0, 0.99
# A slack and a multiplier that both vanish are each the root of μ, and must get below rounding.
LEAST_MU_POWER = 2
# A variable lands on its bound once the slack is below epsilon to this power.
ZERO_POWER = 0.75
# No step moves a variable by more than this many times its size.
LONGEST_STEP = 10.0
# A step cut to less than this share raises the damping to at least the first, and by this factor.
# A whole step lowers it by the last.
CUT_SHORT, FIRST_DAMPING, DAMPING_GROWTH, DAMPING_DECAY = 0.3, 1e-3, 4.0, 0.2


class Memory(NamedTuple):
    """What the method carries.

    Attributes:
        restarts: Whether the slacks and multipliers are to be chosen anew.
        resumed_mu: The `μ` to go on with once the violation has been lowered.
        damping: What is added to the Hessian's diagonal, because steps were too long.
        shift: The latest shift that the Hessian needed to be definite.
    """

    units: Units
    interior: Interior
    funnel: Funnel
    restarts: jax.Array
    resumed_mu: jax.Array
    damping: jax.Array
    shift: jax.Array


class Barrier(Solver):
    """A primal-dual interior-point method for `Nonlinear` constraints, after IPOPT.

    Each step is Newton's on the optimality conditions of `f(x) - μ·Σ log s`, where `s` are the
    slacks of the inequalities and bounds, and `μ` falls to zero (Wächter and Biegler, 2006). It
    costs one sparse `LDL'`, or more where the Hessian has to be shifted. The patterns of the
    Jacobian and the Hessian are found from the traced functions.

    A funnel decides between objective and violation. Where steps grow too short, the method
    minimizes the squared violation for a while. `INFEASIBLE` means a local minimum of that, which
    three restarts from nearby points did not escape. The history has `mu` and `elastic`.

    Examples:
        >>> disc = jaxgp.Nonlinear(ineq=lambda x: x @ x - 2)
        >>> solution = jaxgp.minimize(jnp.sum, jnp.zeros(2), disc, solver=jaxgp.Barrier())
        >>> print(solution.x.round(6), solution.multipliers.ineq.round(6))
        [-1. -1.] [0.5]
    """

    uses_rows: ClassVar[bool] = True
    scope: ClassVar[str] = "Nonlinear, and functions with second derivatives"

    @classmethod
    def handles(cls, problem: Problem) -> bool:
        """Problems whose patterns are known."""
        return problem.sparsity is not None

    def trials(self, problem: Problem, state: State) -> jax.Array:
        """The way off a saddle takes several steps."""
        return jnp.where(state.own.funnel.escapes > 0, MOST_TRIALS, 1)

    def init(self, problem: Problem, state: State) -> State:
        """Choose units, and move inside the bounds."""
        mu = jnp.where(state.multipliers.any(), WARM, COLD).astype(state.x.dtype)
        state = state.at(problem.sample(_inside(problem, state.x, mu)))
        units, zero = _choose_units(problem, state), jnp.zeros_like(mu)
        z = jnp.pad(state.multipliers / (units.rows * units.energy), (0, 2 * problem.size))
        funnel = Funnel(jnp.ones_like(units.rows), zero + jnp.inf, jnp.array(False), jnp.int32(0))
        interior = Interior(jnp.zeros_like(z), z, mu, zero)
        return state._replace(own=Memory(units, interior, funnel, jnp.array(True), mu, zero, zero))

    def advance(self, problem: Problem, state: State) -> State:
        """Lower `μ` if its problem is solved, take Newton's step, and decide on the next."""
        own, eps = state.own, epsilon(state.x)
        model = BarrierModel.at(problem, state, own.units)
        before = select(own.restarts, _restarted(model, own.interior), own.interior)
        at, is_solved = _with_next_mu(model, before)
        step = model.newton(at, own.damping, own.shift)

        violation = jnp.linalg.norm(model.present_misses(at))
        is_new = (own.funnel.width == jnp.inf) | ((at.mu < before.mu) & (at.relaxation == 0))
        funnel = select(is_new, own.funnel.opened(violation), own.funnel)
        funnel = funnel._replace(was_feasible=funnel.was_feasible | (violation <= eps**0.5))
        is_saddle, is_stuck = (
            state.has_passed & (step.shift > eps**0.25),
            is_solved & (at.relaxation > 0),
        )
        # Rounding can also end the search for feasibility, which a fresh start may not need.
        has_failed, can_escape = (
            (at.relaxation > 0) & (state.step_size == 0),
            funnel.escapes < len(ESCAPES),
        )
        escapes = (is_saddle | is_stuck | has_failed) & can_escape
        trial, reached, funnel = _search(model, at, step, funnel, escapes)

        own = own._replace(
            interior=_moved(model, at, step, trial),
            funnel=funnel,
            damping=_next_damping(model, at, step, trial),
            shift=jnp.where(step.shift > 0, step.shift, own.shift),
        )
        own = _with_next_purpose(own, reached, escapes)
        status = first_status(
            (is_stuck & ~escapes & ~funnel.was_feasible, Status.INFEASIBLE),
            (
                (is_stuck | (~trial.accepted & (has_failed | ~can_escape)))
                & ~own.restarts
                & (at.relaxation > 0),
                Status.STALLED,
            ),
        )
        ineq, eq = _multipliers(model, own.interior)
        return state.at(trial.sample)._replace(
            ineq=ineq, eq=eq, step_size=trial.size, status=status, own=own
        )

    def row_weights(self, state: State) -> jax.Array:
        """The rows' units."""
        return state.own.units.rows

    def record(self, problem: Problem, state: State) -> dict[str, PyTree]:
        """`μ` in the objective's unit, and whether the next step minimizes the violation."""
        own = state.own
        return {"mu": own.interior.mu * own.units.energy, "elastic": own.interior.relaxation > 0}


def _choose_units(problem: Problem, state: State) -> Units:
    """Each function's change over the sizes of the variables."""
    sizes = problem.typical
    bend = jax.jvp(problem.gradient, (state.x,), (sizes * pattern(sizes, jnp.int32(0)),))[1]
    energy = jnp.fmax(largest(state.gradient * sizes), largest(bend * sizes))
    rows = matrices.largest(matrices.scaled(problem.jacobian(state.x), 1, sizes), 1)
    values = jnp.abs(jnp.nan_to_num(jnp.hstack(problem.constraints(state.x)), neginf=0))
    # At a row's vertex its gradient says nothing, and its value must.
    rows = jnp.maximum(rows, values / LONGEST_STEP)
    return Units(jnp.where(energy > 0, energy, 1), 1 / jnp.where(rows > 0, rows, 1))


def _inside(problem: Problem, x: jax.Array, mu: jax.Array | float) -> jax.Array:
    margin = FIRST_SLACK * mu * jnp.minimum(problem.sizes(x), problem.ub - problem.lb)
    return jnp.clip(x, problem.lb + margin, problem.ub - margin)


def _restarted(model: BarrierModel, at: Interior) -> Interior:
    """Slacks that suit the point, and multipliers on the central path or as large as they were."""
    is_general = jnp.arange(len(at.s)) < len(model.units.rows)
    least = jnp.where(is_general, FIRST_SLACK * at.mu, epsilon(at.s) ** ZERO_POWER)
    s = jnp.where(model.has_slack, jnp.maximum(-model.gaps, least), 0)
    pull = jnp.where(at.z.any(), model.stationarity(at, at.z * is_general), 0)
    z = jnp.concatenate([model.parts(at.z)[0], pull, -pull])
    z = jnp.where(at.relaxation > 0, quotient(model.gaps + s, at.relaxation) * is_general, z)
    z = jnp.where(model.has_slack, jnp.maximum(z, quotient(at.mu, s)), z * model.is_equality)
    return at._replace(s=s, z=z)


def _with_next_mu(model: BarrierModel, at: Interior) -> tuple[Interior, jax.Array]:
    """Also tell whether `μ` is too small to matter, with its problem solved."""
    eps = epsilon(at.mu)
    is_centered = model.error(at) <= CENTERED * at.mu + eps ** (2 / 3)
    lower = jnp.maximum(jnp.minimum(MU_SHARE * at.mu, at.mu**MU_POWER), eps**LEAST_MU_POWER)
    return at._replace(mu=jnp.where(is_centered, lower, at.mu)), is_centered & (
        at.mu < eps ** (1 / 3)
    )


def _to_boundary(model: BarrierModel, at: Interior, now: jax.Array, change: jax.Array) -> jax.Array:
    """The longest step, up to one, that leaves each slack or multiplier positive."""
    share = jnp.clip(1 - at.mu, TO_BOUNDARY, 1 - epsilon(now) ** 0.5)
    fastest = largest(jnp.where(model.has_slack, jnp.minimum(quotient(change, now), 0), 0))
    return jnp.minimum(share / fastest, 1)


def _search(
    model: BarrierModel,
    at: Interior,
    step: Newton,
    funnel: Funnel,
    escapes: jax.Array,
) -> tuple[Trial, jax.Array, Funnel]:
    """Backtrack until the violation falls, or the barrier's value does within the funnel."""
    problem, state, energy = model.problem, model.state, model.units.energy
    direction, rates = step.dx * problem.typical, quotient(step.ds * model.has_slack, at.s)
    length, eps = largest(direction / problem.sizes(state.x)), epsilon(direction)
    misses = model.present_misses(at)
    violation, stretch = jnp.linalg.norm(misses), misses @ model.change(step)
    slope = model.gradient(at) @ step.dx + jnp.where(at.relaxation > 0, stretch / at.relaxation, 0)
    slope -= at.mu * rates.sum()
    aside = _inside(problem, state.x + step_aside(problem, state.x, funnel.escapes), WARM)

    def point_at(size: jax.Array) -> jax.Array:
        _, lower, upper = model.parts(model.has_slack & (at.s + size * step.ds < eps**ZERO_POWER))
        x = jnp.where(lower, problem.lb, jnp.where(upper, problem.ub, state.x + size * direction))
        return problem.project(jnp.where(escapes, state.x + size * (aside - state.x), x))

    def judge(trial: Trial) -> tuple[jax.Array, ...]:
        after = model.misses(trial.sample.x, at.s + trial.size * step.ds)
        reached, barrier = jnp.linalg.norm(after), -at.mu * jnp.log1p(trial.size * rates).sum()
        stretched = quotient((after - misses) @ (after + misses), 2 * at.relaxation)
        rise = barrier + jnp.where(
            at.relaxation > 0, stretched, (trial.slope + trial.excess) / energy
        )
        allowed = DECREASE * trial.size * jnp.minimum(slope, 0)
        lowers_value = rise <= allowed + linear_noise(state.sample) / energy * (at.relaxation == 0)
        # Near a solution a good step can raise both measures (Maratos, 1978), but not this one.
        lowers_lagrangian = rise + model.parts(at.z + step.dz)[0] @ (after - misses) < 0
        is_within = (lowers_value | lowers_lagrangian) & (reached <= TO_BOUNDARY * funnel.width)
        lowers_violation = reached < (1 - DECREASE * trial.size) * violation
        is_good = jnp.where(at.relaxation > 0, lowers_value, is_within | lowers_violation)
        is_smooth = jnp.isfinite(reached) & problem.has_finite_rows(trial.sample.x)
        return is_smooth & (is_good | escapes | (length <= eps**0.5)), lowers_value, reached

    first = jnp.minimum(_to_boundary(model, at, at.s, step.ds), LONGEST_STEP / length)
    first, accepts = jnp.where(escapes, 1, first), lambda trial: judge(trial)[0]
    trial = backtrack(problem, state.sample, point_at, accepts, first, SHRINK, state.running)
    _, lowers_value, reached = judge(trial)
    reached = jnp.where(trial.accepted, reached, violation)
    funnel = select(lowers_value, funnel, funnel.narrowed(reached))
    is_misled = (-trial.size * stretch < SHORT_STEP * violation**2) & (violation > eps**0.5)
    # Rows that are met to the tolerance need no restoring, however rough their values are.
    is_misled &= largest(misses) > problem.tol
    funnel = select(is_misled & (at.relaxation == 0), funnel.closed(reached), funnel)
    width = jnp.where(escapes, jnp.inf, jnp.maximum(funnel.width, model.rounding()))
    return trial, reached, funnel._replace(width=width, escapes=funnel.escapes + escapes)


def _next_damping(model: BarrierModel, at: Interior, step: Newton, trial: Trial) -> jax.Array:
    """More where the search had to cut the step short, which acts as a trust region."""
    damping, share = model.state.own.damping, trial.size / _to_boundary(model, at, at.s, step.ds)
    more = DAMPING_GROWTH * jnp.maximum(jnp.maximum(damping, step.shift), FIRST_DAMPING)
    return jnp.where(share < CUT_SHORT, more, jnp.where(share < 1, 1, DAMPING_DECAY) * damping)


def _with_next_purpose(own: Memory, violation: jax.Array, escapes: jax.Array) -> Memory:
    """Outside the funnel, minimize the violation. Back inside it, take up the objective again."""
    at, is_elastic = own.interior, violation > own.funnel.width
    resumed_mu, restarts = (
        jnp.where(at.relaxation > 0, own.resumed_mu, at.mu),
        is_elastic != (at.relaxation > 0),
    )
    mu = jnp.where(is_elastic, ELASTIC_MU * violation, jnp.maximum(violation, resumed_mu))
    fresh = Interior(
        s=at.s,
        z=jnp.where(escapes & (at.relaxation == 0), at.z, 0),
        mu=jnp.where(escapes, WARM, jnp.minimum(mu, COLD)),
        relaxation=jnp.where(is_elastic, violation, 0),
    )
    restarts |= escapes
    return own._replace(
        interior=select(restarts, fresh, at), restarts=restarts, resumed_mu=resumed_mu
    )


def _moved(model: BarrierModel, at: Interior, step: Newton, trial: Trial) -> Interior:
    """The multipliers of equalities move as far as the point, and the others as far as they can."""
    share = jnp.where(model.is_equality, trial.size, _to_boundary(model, at, at.z, step.dz))
    moved = at._replace(s=at.s + trial.size * step.ds, z=at.z + share * step.dz)
    return select(trial.accepted, moved, at)


def _multipliers(model: BarrierModel, at: Interior) -> list[jax.Array]:
    """Those of the user's inequalities and equalities, and zero for a row that is off the face.

    Of a slack and its multiplier, the smaller is on its way to zero. The check sees this choice, so
    the run goes on until it is right.
    """
    is_zero = (at.relaxation > 0) | (model.has_slack & (at.z < at.s))
    z = model.parts(jnp.where(is_zero, 0, at.z))[0]
    return cut(z * model.units.rows * model.units.energy, model.state.ineq.size)
