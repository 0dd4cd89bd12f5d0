"""Projected Levenberg-Marquardt."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import PyTree
from jaxgp.core.status import Status, first_status
from jaxgp.fitting.gauss_newton import Dense, Model, gauss_newton, has_dense_jacobian
from jaxgp.fitting.losses import SumOfLosses
from jaxgp.fitting.sparse_jacobian import RIDGE_POWER
from jaxgp.fitting.subproblem import minimize_model
from jaxgp.fitting.trust_region import LEAST_RADIUS, Region, least_sizes
from jaxgp.fitting.valley import Level, is_in_valley
from jaxgp.smooth.curvature.base import WIDEST_MARGIN, is_free
from jaxgp.smooth.curvature.last_look import look_beyond
from jaxgp.smooth.method import Solver, State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.search.backtracking import Trial, backtrack, composite_slope
from jaxgp.smooth.search.proximal import model_minimum
from jaxgp.xla import control

# Marquardt's first damping, which is small beside the diagonal.
FIRST_DAMPING = 1e-3
# A sparse fit has far softer directions, and would spend its first steps only to lower that.
FIRST_SPARSE_DAMPING = 1e-7
# The damping changes by a factor within this range, by how well the model foretold the fall.
DAMPING_CHANGE = (0.1, 2.0)
# Rounding in the gradient moves x along a null space, by about its size at one epsilon of damping.
LEAST_DAMPING = 10
# Armijo's rule: the share of the predicted fall that a step must reach, and the factor per trial.
DECREASE, SHRINK = 1e-4, 0.5
# A step goes at most this share of the way to a distant bound, where a parameter could die.
BOUNDARY_SHARE = 0.9
# An outlier has no curvature, so it gets a share of its slope: all at first, which is safe far
# from the minimum, and at last this one, which converges quickly.
LEAST_CURVATURE_SHARE = 0.1
# A run this long is following a curved valley, where bending each step is worth a second solve.
STRAIGHT_STEPS = 20
# It also keeps only this share of `D²` at each step, or a column that was huge would stay frozen.
KEPT_NORM = 0.5
# The bend is measured over this share of the step, and is trusted up to the second share of it.
BEND_PROBE, LARGEST_BEND = 0.1, 0.5
# If the undamped step fails, a trial lasts until the damping has had time to fade.
DAMPED_TRIALS = 8

# A function of the size of the step.
Path = Callable[[jax.Array], jax.Array]


class Own(NamedTuple):
    """What the method carries.

    Attributes:
        damping: `λ`.
        radius: That of the trust region.
        least_sizes: The least unit of each variable in it, for a sparse fit.
        norms: `D²`, the running maximum of the squared column norms.
        steps: The steps taken.
        level: Where the value last fell.
        in_valley: Whether the last point to pass the check lay in a valley.
    """

    damping: jax.Array
    radius: jax.Array
    least_sizes: jax.Array | None
    norms: jax.Array
    steps: jax.Array
    level: Level
    in_valley: jax.Array


class LevenbergMarquardt(Solver):
    """Projected Levenberg-Marquardt, for `least_squares`: two-metric projection with `J'J + λD²`.

    `D` is the running maximum of the column norms of `J` (Moré, 1978), so units do not matter. `λ`
    falls after a step that the linear model foretold well, and a rejected step is halved and damped
    more. A trust region limits how many times its own size a variable moves, unless the residuals
    are linear. On a box, a variable slows down as it nears a bound (Coleman and Li, 1996), and then
    lands on it exactly, and a long run bends its steps along the valley (Transtrum and Sethna,
    2012). On any other set, or with a penalty, each step minimizes the model with them.

    Where `J'J` has lost the digits, the step comes from a QR factorization. A large, sparse
    Jacobian is found and factored. Past 1,000 variables, the step for any other comes from products
    with `J` and `J'`. The history has `damping`.

    Examples:
        >>> solver = jaxgp.LevenbergMarquardt()
        >>> print(jaxgp.least_squares(lambda x: x**2 - 4, 1.0, solver=solver).x.round(6))
        2.0
    """

    takes_penalty: ClassVar[bool] = True
    scope: ClassVar[str] = "the residuals of least_squares, over any set but Nonlinear"

    @classmethod
    def handles(cls, problem: Problem) -> bool:
        """Least squares over a set whose projection is not itself a nonlinear solve."""
        is_direct = problem.can_split if problem.penalty else not problem.is_nonlinear
        return isinstance(problem.objective, SumOfLosses) and is_direct

    def default_max_steps(self, problem: Problem) -> int:
        """A narrow valley can be long."""
        return 5000

    def trials(self, problem: Problem, state: State) -> jax.Array:
        """One step with no damping shows whether anything is left to gain."""
        return jnp.where(state.step_size > 1, 1, DAMPED_TRIALS)

    def doubts(self, problem: Problem, state: State) -> jax.Array | None:
        """A point in a valley is no minimum."""
        return state.own.in_valley if _sees_valleys(problem) else None

    def init(self, problem: Problem, state: State) -> State:
        """Begin with a little damping."""
        first = FIRST_SPARSE_DAMPING if problem.objective.pattern else FIRST_DAMPING
        damping, radius = (jnp.full_like(state.value, v) for v in (first, LEAST_RADIUS))
        norms, level = jnp.zeros_like(state.x), Level(state.x, state.x, state.value)
        least = least_sizes(*jax.lax.stop_gradient((problem, state.x)))
        return state._replace(
            own=Own(damping, radius, least, norms, jnp.int32(0), level, jnp.array(False))
        )

    def advance(self, problem: Problem, state: State) -> State:
        """Take one step."""
        share = jnp.maximum(LEAST_CURVATURE_SHARE, 1 - state.own.steps / STRAIGHT_STEPS)
        model = gauss_newton(problem, state.x, share.astype(state.x.dtype))
        kept = jnp.where(state.own.steps < STRAIGHT_STEPS, 1, KEPT_NORM) * state.own.norms
        norms = jnp.maximum(kept, model.diagonal)
        metric, least = _metric(problem, state, norms)
        damping = jnp.maximum(state.own.damping, least)
        # A trial first tries the step with the least damping, which has the size two.
        damping_at = lambda size: jnp.where(size > 1, least, damping / size**3)
        first = jnp.where(state.has_passed, 1 / SHRINK, 1).astype(state.x.dtype)
        follow = _path_in_box if problem.is_box else _path_in_set
        region = Region(problem, state, state.own.radius, state.own.least_sizes)
        path = follow(region, model, lambda size: damping_at(size) * metric, first)

        def slope(t: Trial) -> jax.Array:
            if problem.is_box:
                return t.slope
            # The slope is at least as steep as that of a move to the model's minimum.
            bound = -t.move @ model.times(t.move)
            if not problem.is_composite:
                bound -= damping_at(first) * metric @ t.move**2
                bound *= quotient(first, t.size)
            return composite_slope(problem, state.sample, t.move, bound)

        falls_enough = lambda t: slope(t) + t.excess <= DECREASE * jnp.minimum(slope(t), 0)
        trial = backtrack(problem, state.sample, path, falls_enough, first, SHRINK, state.running)
        trial = trial._replace(slope=slope(trial))
        gain = _gain(model, trial)
        damping = jnp.where(trial.accepted, _change(gain) * damping_at(trial.size), damping)
        radius = region.next_radius(trial.move, gain, trial.size < 1)
        after = _past_saddle(problem, state, model, trial)
        level, in_valley = state.own.level, state.own.in_valley
        if isinstance(model, Dense) and _sees_valleys(problem):
            is_seen = is_in_valley(problem, state, model, level)
            in_valley = jnp.where(state.has_passed, is_seen, in_valley)
        own = state.own._replace(damping=damping, radius=radius, norms=norms, in_valley=in_valley)
        return after._replace(
            step_size=trial.size,
            status=first_status((jnp.all(after.x == state.x), Status.STALLED)),
            own=own._replace(steps=own.steps + 1, level=level.after(after)),
        )

    def record(self, problem: Problem, state: State) -> dict[str, PyTree]:
        """The damping."""
        return {"damping": state.own.damping}


def _sees_valleys(problem: Problem) -> bool:
    is_dense = has_dense_jacobian(problem) and not problem.objective.pattern
    return problem.is_box and problem.has_hessian and is_dense


def _metric(problem: Problem, state: State, norms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`D²`, with a stand-in for a variable that has had no effect, and the least `λ`."""
    sizes = problem.sizes(state.x)
    energy = jnp.maximum(largest(norms * sizes**2), state.value)
    energy = jnp.where(energy > 0, energy, 1)
    eps = epsilon(energy)
    least = LEAST_DAMPING * eps * jnp.maximum(jnp.sqrt(state.value / energy), eps)
    if problem.objective.pattern:
        least = jnp.maximum(least, eps**RIDGE_POWER)
    return jnp.where(norms > 0, norms, energy / sizes**2), least


def _path_in_box(region: Region, model: Model, damping_at: Path, first: jax.Array) -> Path:
    problem, state = region.problem, region.state
    x, gradient = state.x, state.gradient
    margin = WIDEST_MARGIN * problem.sizes(x)
    room = jnp.where(gradient > 0, x - problem.lb, problem.ub - x)
    alone = -gradient / (model.diagonal + damping_at(first))
    free = is_free(room, problem.sizes(x), alone)
    barrier = jnp.where(free, jnp.abs(gradient) / jnp.maximum(room, margin), 0)
    reach = lambda room: jnp.where(room > margin, BOUNDARY_SHARE * room, jnp.inf)
    below, above = reach(x - problem.lb), reach(problem.ub - x)

    bends = (state.own.steps >= STRAIGHT_STEPS) & state.running

    solve = lambda right, damping: model.solve(right, damping + barrier, free, state.has_passed)

    def point_at(size: jax.Array) -> jax.Array:
        def minimum_at(damping: jax.Array) -> jax.Array:
            step = jnp.minimum(size, 1) * jnp.where(free, solve(-gradient, damping), alone)
            return problem.project(x + jnp.clip(step, -below, above))

        end, damping = region.confine(minimum_at, damping_at(size), size)
        step = end - x

        def bent() -> jax.Array:
            ahead = problem.project(x + BEND_PROBE * step)
            change = problem.objective.residuals(problem.varying(ahead)) - model.residuals
            bend = solve(model.times(ahead - x) - model.pull_back(change), damping) / BEND_PROBE**2
            is_small = damping @ bend**2 < LARGEST_BEND**2 * (damping @ step**2)
            return jnp.where(is_small, problem.project(end + bend), end)

        return control.only_if(bends, bent, end)

    return point_at


def _path_in_set(region: Region, model: Model, damping_at: Path, first: jax.Array) -> Path:
    problem, state = region.problem, region.state
    if problem.is_composite:
        minimum_at = lambda damping: model_minimum(problem, state, model.times, damping)
        return lambda size: region.confine(minimum_at, damping_at(size), size)[0]
    minimum_at = lambda damping: minimize_model(problem, state, model.times, damping)
    end, _ = region.confine(minimum_at, damping_at(first), first)
    return lambda size: problem.project(state.x + size / first * (end - state.x))


def _past_saddle(problem: Problem, state: State, model: Model, trial: Trial) -> State:
    """`J'J` cannot show a saddle. The usual one has a variable with no effect, as `a·b` at 0."""
    if problem.penalty or not problem.has_hessian:
        return state.at(trial.sample)
    in_doubt = state.has_passed & (model.diagonal == 0).any()
    beyond = lambda: look_beyond(problem, trial.sample, in_doubt)
    return state.at(control.only_if(in_doubt, beyond, trial.sample))


def _gain(model: Model, trial: Trial) -> jax.Array:
    """The fall, as a share of what the model foretold. A bent step can do better than that."""
    foretold = trial.slope + trial.move @ model.times(trial.move) / 2
    return jnp.where(foretold < 0, (trial.slope + trial.excess) / foretold, 1)


def _change(gain: jax.Array) -> jax.Array:
    """Nielsen's factor on the damping (1999)."""
    return jnp.clip(1 - (2 * gain - 1) ** 3, *DAMPING_CHANGE)
