"""Wächter and Biegler's Algorithm A (2006): barrier steps under the filter, with restoration.

The restoration phase takes the same step on another objective: the violation, plus a pull toward
the point where it began (section 3.3). Unlike the paper's, that violation is a sum of squares, so
that its minimum violates each of the rows that conflict.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import select
from jaxgp.nlp.barrier import ZERO_POWER, BarrierProblem, Interior, Objective
from jaxgp.nlp.filter import Filter, Step, search
from jaxgp.nlp.model import Limits, Model

# The first μ, from a cold start and from one with multipliers.
COLD, WARM = 1e-1, 1e-4
# Slacks start at this multiple of it, which from a cold start is the paper's κ1.
FIRST_SLACK = 0.1
# κμ, θμ and κε: μ falls to the smaller of this share and this power, once the error is within this
# multiple of it.
MU_SHARE, MU_POWER, CENTERED = 0.2, 1.5, 10.0
# A slack and a multiplier that both vanish are each the root of μ, and must get below rounding.
LEAST_MU_POWER = 2
# The shifts δw of the Hessian: the first, the factor from one step's to the next step's first, and
# the factors after a failure, for the first time and later.
FIRST_SHIFT, SHIFT_DECAY, FIRST_GROWTH, SHIFT_GROWTH = 1e-4, 1 / 3, 100.0, 8.0
# That many failures pass any curvature that a scaled problem has.
MOST_FACTORIZATIONS = 18
# ρ, the weight of the violation while restoring; and κresto, the share of it at which that ends.
PENALTY, RESTORED_SHARE = 1e3, 0.9
# Restoration also begins after this many steps in a row that are shorter than this.
MOST_SHORT, SHORT = 4, 1e-2
# The damping rises if the filter cuts a step below this share, and otherwise falls by this factor.
CUT, DAMPING_DECAY = 0.2, 0.1
# A stationary point of the violation may be a saddle or a maximum, so a run steps away by each of
# these in turn, relative to `x`. Only if every time it ends at such a point does it give up.
ESCAPES = (1e-2, 1.0, 1e-2)


class Phase(NamedTuple):
    """What either phase carries from step to step."""

    at: Interior
    mu: jax.Array
    filter: Filter


class Memory(NamedTuple):
    """What the method carries.

    Attributes:
        is_fresh: Whether the slacks are yet to be chosen, for the multipliers `now.at.y`.
        paused: While it `is_restoring`, the main phase as it was at the point `center`.
        shift: The latest shift that the Hessian needed, and zero if it never did.
        damping: What the next Hessian gets in any case.
        idle: The steps in a row that could gain nothing for their `μ`.
        short: Those that were `SHORT`, at a point that is not feasible.
    """

    now: Phase
    is_fresh: jax.Array
    is_restoring: jax.Array
    paused: Phase
    center: jax.Array
    shift: jax.Array
    damping: jax.Array
    idle: jax.Array
    short: jax.Array

    @classmethod
    def first(cls, x: jax.Array, y: jax.Array, mu: jax.Array) -> "Memory":
        """The start at a point that is `first_margin` inside its bounds."""
        pairs, zero, no = jnp.zeros((2, *y.shape), y.dtype), jnp.zeros_like(mu), jnp.array(False)
        phase = Phase(Interior(pairs, pairs, y), mu, Filter.first(zero))
        return cls(phase, ~no, no, phase, x, zero, mu, jnp.int32(0), jnp.int32(0))


class Outcome(NamedTuple):
    """The result of one step.

    Attributes:
        y: The multipliers of the program, exactly at their limits off the face.
        is_curved: Whether the Hessian needed a shift.
        is_stuck: Whether restoration can get no further.
        is_infeasible: Whether that is at a stationary point of the violation.
    """

    step: Step
    y: jax.Array
    memory: Memory
    is_curved: jax.Array
    is_stuck: jax.Array
    is_infeasible: jax.Array


def first_margin(sizes: jax.Array, width: jax.Array, mu: jax.Array | float) -> jax.Array:
    """How far inside bounds of this width a start is moved."""
    return FIRST_SLACK * mu * jnp.minimum(sizes, width)


def step_aside(sizes: jax.Array, count: jax.Array) -> jax.Array:
    """One of the `ESCAPES`: fixed, and irregular enough to break any symmetry."""
    index = jnp.arange(1, sizes.size + 1, dtype=sizes.dtype)
    wave = jnp.sin(index * (index + 7 * count.astype(sizes.dtype)))
    return jnp.array(ESCAPES, sizes.dtype)[count] * sizes * (wave + jnp.sign(wave)) / 2


def advance(model: Model, memory: Memory, wanted: jax.Array) -> Outcome:
    """Lower `μ` if its problem is solved, take a step, and pick the phase of the next."""
    now = select(memory.is_fresh, _first_phase(model, memory.now), memory.now)
    eps = epsilon(model.x)
    problem_for = lambda mu: BarrierProblem(model, _objective(model, memory, mu), mu, now.at)
    forces, error = problem_for(now.mu).errors()
    is_solved = (error <= CENTERED * now.mu + eps ** (2 / 3)) | (memory.idle > 0)
    lower = jnp.maximum(jnp.minimum(MU_SHARE * now.mu, now.mu**MU_POWER), eps**LEAST_MU_POWER)
    mu, barred = select(is_solved, (lower, now.filter.emptied()), (now.mu, now.filter))

    problem, shift = problem_for(mu).with_factor(memory.damping + _shifts(memory.shift), wanted)
    step = search(problem, barred, wanted & (memory.short < MOST_SHORT))
    moved = problem.moved(step.direction, step.size, step.trial.values)
    problem = problem._replace(at=select(step.is_accepted, moved, now.at))

    after = _remembered(problem, memory, step, shift)
    is_stuck = memory.is_restoring & after.is_restoring & is_solved & (now.mu < eps)
    y = jnp.where(memory.is_restoring, 0, problem.on_face())
    is_curved = shift - memory.damping > eps**0.25
    is_stationary = forces <= eps**0.25 * largest(now.at.y / problem.unit)
    return Outcome(step, y, after, is_curved, is_stuck, is_stuck & is_stationary)


def _remembered(problem: BarrierProblem, last: Memory, step: Step, shift: jax.Array) -> Memory:
    """The memory after a step that took this `shift`, and left these multipliers."""
    model, now, eps = problem.model, Phase(problem.at, problem.mu, step.filter), epsilon(shift)
    # Where the rows hold, a search fails only by rounding.
    violation = jnp.where(last.is_restoring, 0, problem.worst_miss(model.values))
    starts = ~step.is_accepted & (violation > eps**0.5)
    is_short = step.is_accepted & (step.size < SHORT) & (violation > eps**0.25)
    left_behind = now._replace(filter=now.filter.with_entry(step.trial.pair))
    paused = select(starts, left_behind, last.paused)
    resumed, is_restored = _resumed(problem, paused, step)
    ends, needed = last.is_restoring & is_restored, shift - last.damping
    goes_on, is_idle = ~starts & ~ends, step.direction.is_tiny | ~step.is_accepted
    # In the main phase, more damping would only inflate the multipliers.
    most_damping = jnp.where(last.is_restoring & goes_on, jnp.inf, 1).astype(shift.dtype)
    memory = Memory(
        now=select(ends, resumed, now),
        is_fresh=jnp.array(False),
        is_restoring=starts | (last.is_restoring & goes_on),
        paused=paused,
        center=jnp.where(starts, model.x, last.center),
        shift=jnp.where(goes_on, jnp.where(needed > 0, needed, last.shift), 0),
        damping=jnp.minimum(_damping(last.damping, shift, step), most_damping),
        idle=jnp.where(is_idle & goes_on, last.idle + 1, 0),
        short=jnp.where(is_short, last.short + 1, 0),
    )
    return memory._replace(now=select(starts, _restoring(problem, memory), memory.now))


def _objective(model: Model, memory: Memory, mu: jax.Array) -> Objective:
    """That of the phase. An elastic row has no violation, so restoration leaves it out."""
    units, violation = model.units, memory.paused.filter.entries.violation[-1]
    limits = Limits(*(jnp.where(jnp.isinf(limit), limit, 0) for limit in model.limits))
    compliance = (violation / units.rows) ** 2 / (PENALTY * model.priority * units.objective)
    compliance = jnp.where(limits.is_there & ~model.is_bound, compliance, 0)
    stiffness = units.objective * mu**0.5 / jnp.maximum(jnp.abs(memory.center), units.x) ** 2
    restoring = Objective(0 * mu, stiffness, memory.center, compliance, limits)
    return select(memory.is_restoring, restoring, _own_objective(model))


def _own_objective(model: Model) -> Objective:
    origin, hard = jnp.zeros_like(model.x), jnp.zeros_like(model.values)
    return Objective(jnp.ones_like(model.cost), origin, origin, hard, model.limits)


def _damping(last: jax.Array, shift: jax.Array, step: Step) -> jax.Array:
    """As in a trust region: more after a step that the filter cut short, and otherwise less."""
    cut = step.size / step.direction.longest
    raised = jnp.maximum(shift, FIRST_SHIFT) / cut
    return jnp.where(step.is_accepted, jnp.where(cut > CUT, DAMPING_DECAY * last, raised), last)


def _shifts(last: jax.Array) -> jax.Array:
    """Those to try in turn, from zero on (section 3.1)."""
    first = jnp.where(last > 0, SHIFT_DECAY * last, FIRST_SHIFT)
    growth = jnp.where(last > 0, SHIFT_GROWTH, FIRST_GROWTH)
    turns = jnp.arange(MOST_FACTORIZATIONS - 1, dtype=last.dtype)
    return jnp.pad(jnp.maximum(first, epsilon(last)) * growth**turns, (1, 0))


def _first_phase(model: Model, given: Phase) -> Phase:
    """Slacks that suit the point, with multipliers of one or those that were given."""
    problem, y = BarrierProblem(model, _own_objective(model), given.mu, given.at), given.at.y
    least = jnp.where(model.is_bound, epsilon(y) ** ZERO_POWER, FIRST_SLACK * given.mu)
    slacks = jnp.maximum(-model.values, least / model.units.rows)
    rooms = jnp.where(y.any(), jnp.maximum(y, problem.product / slacks), problem.unit)
    at = problem.centered(model.values, slacks, rooms)
    at = at._replace(y=jnp.where(model.limits.least < 0, y, at.y))
    return Phase(at, given.mu, Filter.first(problem._replace(at=at).here().pair.violation))


def _restoring(main: BarrierProblem, memory: Memory) -> Phase:
    """The start of restoration, on its central path, where the `main` phase found no step."""
    values, own = main.model.values, _objective(main.model, memory, main.mu)
    problem = main._replace(objective=own)
    slacks = problem.reset(main.at.s.at[1].set(0), values)[0]
    at = problem.centered(values, slacks, quotient(main.product, slacks))
    y = jnp.where(own.limits.least < 0, own.forces(values), at.y)
    return Phase(at._replace(y=y), main.mu, Filter.first(0 * main.mu))


def _resumed(restoring: BarrierProblem, paused: Phase, step: Step) -> tuple[Phase, jax.Array]:
    """The main phase at the point that restoration has reached, and whether that is far enough."""
    model, (x, cost, values, _) = restoring.model, step.trial
    main = restoring._replace(objective=_own_objective(model), mu=paused.mu)
    # Restoration leaves a violated row next to no slack, which would block the next step.
    least = jnp.where(model.is_bound, 0, FIRST_SLACK * COLD * jnp.abs(values))
    slacks = jnp.maximum(restoring.at.s[0], least)
    rooms = jnp.minimum(quotient(main.product, slacks), PENALTY * main.unit)
    at = main.centered(values, slacks, rooms)
    pair, before = main.pair(x, cost, values, at.s), paused.filter.entries.violation[-1]
    is_accepted = paused.filter.accepts(pair) & (pair.violation <= RESTORED_SHARE * before)
    is_feasible = largest(model.units.rows * model.limits.violations(values)) <= epsilon(x) ** 0.5
    barred = select(is_accepted, paused.filter, paused.filter.emptied())
    return Phase(at, paused.mu, barred), is_accepted | is_feasible
