"""The first point of a run, and the typical size of each variable there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import cut, epsilon, largest, quotient
from jaxgp.linalg import matrices
from jaxgp.linalg.krylov.lanczos import pattern
from jaxgp.smooth.method import Solver, Start, State
from jaxgp.smooth.probes import probe
from jaxgp.smooth.problem import Problem, Sample
from jaxgp.xla import control

# Probes and nudges move a variable by this share of its size: small, yet far above rounding.
REACH = 1e-3
# One nudge can leave a few entries of a simplex at zero.
MOST_NUDGES = 4
# Each round of probing corrects a size by at most this factor. Ten rounds cover any unit in use.
LARGEST_CORRECTION, MOST_ROUNDS = 1e6, 10
# Probing stops once sizes change by less than this factor, since only their order matters.
SETTLED = 4.0
# With a penalty, sizes only set a damping, and many entries never settle closer than this.
SETTLED_WITH_PENALTY = 100.0
# A start below this share of the probed size is treated as zero, which says nothing of a unit.
NEGLIGIBLE = 1e-4
# At an infeasible start, rows give unreliable sizes. Within this range, one is used instead.
PLAIN_SIZES = 1e-2, 1e5
# Under `Nonlinear`, a size is still at least epsilon to this power of the start.
FAR_START_POWER = 0.15


def first_state(problem: Problem, solver: Solver, start: Start) -> State:
    """The solver's first point, nudged inward if a slope is infinite there, as on a kink."""
    Attempt = tuple[Sample, Start, jax.Array, jax.Array]
    fixed, given = lax.stop_gradient((problem, start))

    def attempt(last: Attempt) -> Attempt:
        previous, _, count, _ = last
        x = jnp.where(count == 0, previous.x, _nudged(fixed, previous.x, count))
        first = solver.first_point(fixed, given._replace(x=x))
        sample = fixed.sample(first.x)
        is_smooth = sample.is_finite & fixed.has_finite_rows(sample.x)
        return sample, first._replace(x=x), count + 1, jnp.isfinite(sample.value) & ~is_smooth

    blank: Attempt = Sample(given.x, given.x[0], given.x), given, jnp.int32(0), jnp.array(True)
    again = lambda last: last[3] & (last[2] <= MOST_NUDGES)
    sample, chosen, _, _ = control.while_loop(again, attempt, blank)
    if problem.unrolled:
        # Reverse mode cannot pass the loop, so repeat the attempt that it chose.
        nudged = chosen._replace(x=start.x + (chosen.x - given.x))
        sample = problem.sample(solver.first_point(problem, nudged).x)
    return chosen.state(sample)


def _nudged(problem: Problem, x: jax.Array, seed: jax.Array) -> jax.Array:
    size = problem.pool(jnp.abs(x))
    move = REACH * jnp.where(size > 0, size, _guess(problem)) * jnp.abs(pattern(x, seed))
    return x + jnp.where((x <= problem.lb) | ((x <= 0) & (x < problem.ub)), move, -move)


class _Survey(NamedTuple):
    sizes: jax.Array
    extent: jax.Array
    is_settled: jax.Array
    rounds: jax.Array


def typical_sizes(problem: Problem, state: State) -> jax.Array:
    """`|x|` or, where that is zero in effect, the move that changes a function by its own size.

    These change with a variable's unit, and not with that of the objective or of a row.
    """
    given, slopes = problem.pool(jnp.abs(state.x)), jnp.abs(state.gradient)
    row_rates, tie_rates, state = _row_rates(problem, state)

    def improve(last: _Survey) -> _Survey:
        sizes = last.sizes
        found = probe(problem, state, REACH * sizes, last.rounds)
        bends, moved = found.gradient / REACH, problem.pool(found.moved)
        # At a start of zero the objective may be zero too. Its size is then what a step would gain.
        gains = sizes * slopes * quotient(slopes, jnp.maximum(bends, slopes / LARGEST_CORRECTION))
        terms = jnp.maximum(given * (slopes + bends), jnp.where(given > 0, 0, gains))
        weight = jnp.maximum(jnp.abs(state.value), largest(terms))
        linear = problem.pool(sizes * jnp.maximum(quotient(slopes, weight), row_rates))
        forces = found.force / REACH if found.force.size else 0
        quadratic = problem.pool(sizes * (quotient(bends, weight) + forces))

        factor = _root(jnp.where(linear + quadratic > 0, linear, sizes * tie_rates), quadratic)
        factor = jnp.where(found.is_finite, factor, 1 / LARGEST_CORRECTION)
        # A small set, such as a ball of radius 1e-8, shows its size in how little a probe moves.
        is_cramped = (moved > 0) & (moved < REACH**2 * sizes)
        extent = jnp.where(is_cramped, moved, last.extent)
        suggested = jnp.minimum(sizes * factor, extent)
        # A large probed size may only mean that a variable has little effect, so stop at one.
        # A penalty leaves entries at any small size, which says as little of a unit as zero does.
        is_negligible = (given < NEGLIGIBLE * suggested) | bool(problem.penalty)
        raised = jnp.clip(1, given, jnp.where(is_negligible, suggested, given))
        new = jnp.where(given > 0, jnp.maximum(raised, given), suggested)
        slack = SETTLED_WITH_PENALTY if problem.penalty else SETTLED
        is_settled = (new <= slack * sizes) & (sizes <= slack * new)
        return _Survey(new, extent, is_settled, last.rounds + 1)

    width = problem.ub - problem.lb
    first = jnp.where(given > 0, given, _guess(problem))
    # Probing is not needed where the slope alone shows that a variable's start matters.
    weight = jnp.maximum(jnp.abs(state.value), largest(given * slopes))
    matters = problem.pool(given * jnp.maximum(quotient(slopes, weight), row_rates)) > NEGLIGIBLE
    start = _Survey(first, jnp.where(width > 0, width, first), matters, jnp.int32(0))
    goes_on = lambda now: ~now.is_settled.all() & (now.rounds < MOST_ROUNDS) & state.running
    end = control.while_loop(goes_on, improve, start)
    sizes = jnp.where(end.is_settled & (end.sizes > 0), end.sizes, first)
    # In a large problem some variables start small by chance, so less is read into that.
    least = NEGLIGIBLE if problem.sparsity else PLAIN_SIZES[0]
    is_plain = (sizes > least * _guess(problem)) & (sizes < PLAIN_SIZES[1])
    if problem.sparsity:
        is_plain |= (sizes < _guess(problem)) & _is_plain_to_objective(problem, state, sizes)
    # The check must allow for the rounding of a large start. Curved rows can mislead about it.
    share = epsilon(given) ** FAR_START_POWER if problem.is_nonlinear else 1
    plain = jnp.maximum(_guess(problem), share * given)
    return jnp.where(is_plain & problem.by_rows, plain, sizes)


def _is_plain_to_objective(problem: Problem, state: State, sizes: jax.Array) -> jax.Array:
    """Whether the objective's curvature shows a plain unit, as for a state that has settled."""
    bends = jnp.abs(jax.jvp(problem.gradient, (state.x,), (sizes * pattern(sizes, 0),))[1])
    energy = jnp.maximum(jnp.abs(state.value), largest(bends * jnp.abs(state.x)))
    felt = jnp.sqrt(energy * sizes / bends)
    return (felt > PLAIN_SIZES[0] * _guess(problem)) & (felt < PLAIN_SIZES[1])


def _guess(problem: Problem) -> jax.Array:
    width = problem.ub - problem.lb
    return jnp.where(width > 0, jnp.minimum(width, 1), 1)


def _row_rates(problem: Problem, state: State) -> tuple[jax.Array, jax.Array, State]:
    """Each variable's largest relative effect on a row, and multipliers that cancel rows' units.

    A row through the origin only ties its variables to each other, and all of them may be rounding.
    So the rates on those rows come second, for variables that nothing else tells about.
    """
    x = state.x
    if not problem.by_rows:
        return jnp.zeros_like(x), jnp.zeros_like(x), state
    jacobian, values = problem.jacobian(x), jnp.concatenate(problem.constraints(x))
    sizes = jnp.abs(values) + abs(jacobian) @ jnp.abs(x)
    weights = jnp.where(sizes > 0, 1 / sizes, 0)
    is_tie = jnp.abs(values - jacobian @ x) <= epsilon(x) ** 0.5 * sizes
    rates = (matrices.largest(matrices.scaled(jacobian, weights * k), 0) for k in (~is_tie, is_tie))
    ineq, eq = cut(weights / max(len(weights), 1), state.ineq.size)
    return next(rates), next(rates), state._replace(ineq=ineq, eq=eq)


def _root(linear: jax.Array, quadratic: jax.Array) -> jax.Array:
    """The `t` with `linear·t + quadratic·t² = 1`, or one for a variable that has no effect."""
    root = 2 / (linear + jnp.hypot(linear, 2 * jnp.sqrt(quadratic)))
    root = jnp.clip(root, 1 / LARGEST_CORRECTION, LARGEST_CORRECTION)
    return jnp.where(linear + quadratic > 0, root, 1)
