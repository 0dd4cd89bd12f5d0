"""The rules that choose the step of `ProjectedGradient`."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon, largest
from jaxgp.core.inputs import require_count, require_range
from jaxgp.core.module import Module, PyTree, static
from jaxgp.smooth.problem import Problem, Sample
from jaxgp.smooth.search.backtracking import Trial, backtrack, composite_slope

# Where a spectral step finds no positive curvature, it grows by this factor.
FLAT_GROWTH = 10.0
# A projection rounds in proportion to its argument, so a step moves x by at most this many times x.
LONGEST_MOVE = 100.0


class Arc(NamedTuple):
    """The projection arc `x(α) = Π(base - α·metric·gradient/unit + push)` of iteration `steps`."""

    problem: Problem
    base: Sample
    unit: jax.Array
    push: ArrayLike
    steps: jax.Array
    running: jax.Array
    metric: ArrayLike = 1.0

    @property
    def descent(self) -> jax.Array:
        """The gradient, in the metric."""
        return self.base.gradient * self.metric

    def square(self, move: jax.Array) -> jax.Array:
        """`|move|²`, in the metric."""
        return move @ (move / self.metric)

    def at(self, size: ArrayLike) -> jax.Array:
        """The point `x(size)`."""
        y = self.base.x - size / self.unit * self.descent + self.push
        return self.problem.prox(y, size / self.unit * self.metric)

    def slope(self, move: jax.Array, size: ArrayLike) -> jax.Array:
        """`g'move` for the move to `x(size)`, or its bound `-|move|²/size` if rounding hides it."""
        if self.problem.is_box:
            return self.base.gradient @ move
        return composite_slope(self.problem, self.base, move, -self.unit * self.square(move) / size)

    def search(
        self, accepts: Callable[[Trial], ArrayLike], first: ArrayLike, shrink: ArrayLike = 0.5
    ) -> Trial:
        """Backtrack along the arc."""
        return backtrack(self.problem, self.base, self.at, accepts, first, shrink, self.running)


class StepRule(Module):
    """A rule for the step. It may carry `memory` from one iteration to the next."""

    # Whether the rule looks at the objective.
    searches: ClassVar[bool] = True
    # Whether its test asks for a lower value, which only a feasible base can promise.
    descends: ClassVar[bool] = False

    def init(self, arc: Arc) -> PyTree:
        """The first memory."""
        return None

    def take(self, arc: Arc, memory: PyTree) -> tuple[Trial, PyTree]:
        """The next point, and the next memory."""
        raise NotImplementedError


class FixedRule(StepRule):
    """A step that is known in advance. It is halved only where the objective is not finite."""

    searches: ClassVar[bool] = False

    def size_at(self, count: jax.Array) -> ArrayLike:
        """The step of iteration `count`, from zero."""
        raise NotImplementedError

    def take(self, arc: Arc, memory: PyTree) -> tuple[Trial, PyTree]:
        """The next point, and no memory."""
        return arc.search(lambda _: True, self.size_at(arc.steps)), None


class Constant(FixedRule):
    """The same step `α` each time.

    With an `L`-Lipschitz gradient and `α < 2/L`, each step lowers `f` by `(1/α - L/2)|x⁺ - x|²`.
    If `f` is `σ`-strongly convex, the best step is `2/(σ + L)`: see `estimate_curvature`.

    Examples:
        >>> solver = jaxgp.ProjectedGradient(jaxgp.Constant(0.25))
        >>> print(jaxgp.minimize(lambda x: x**2, 1.0, solver=solver, max_steps=2).x)
        0.25
    """

    size: ArrayLike

    def __post_init__(self) -> None:
        require_range("Constant", "size", self.size, above=0)

    def size_at(self, count: jax.Array) -> ArrayLike:
        """`size`."""
        return self.size


class Diminishing(FixedRule):
    """The step `size/(k + 1)` in iteration `k`. It needs no Lipschitz gradient, and is slow.

    Examples:
        >>> solver = jaxgp.ProjectedGradient(jaxgp.Diminishing(0.25))
        >>> print(jaxgp.minimize(lambda x: x**2, 1.0, solver=solver, max_steps=2).x)
        0.375
    """

    size: ArrayLike

    def __post_init__(self) -> None:
        require_range("Diminishing", "size", self.size, above=0)

    def size_at(self, count: jax.Array) -> ArrayLike:
        """`size/(count + 1)`."""
        return self.size / (count + 1)


class Scheduled(FixedRule):
    """The step that an optax schedule, or any function of the iteration, gives."""

    schedule: Callable[[jax.Array], ArrayLike]

    def size_at(self, count: jax.Array) -> ArrayLike:
        """`schedule(count)`."""
        return self.schedule(count)

    def take(self, arc: Arc, memory: PyTree) -> tuple[Trial, PyTree]:
        """The next point. A step of zero, as in a warm-up, stays and is no failure."""
        trial, _ = super().take(arc, memory)
        return trial._replace(accepted=trial.accepted | (self.size_at(arc.steps) == 0)), None


class Backtracking(StepRule):
    """Shrink `α` until `f(x⁺) <= f(x) + g'(x⁺ - x) + |x⁺ - x|²/(2α)` (Beck and Teboulle, 2009).

    For convex `f`, `f(x_k) - f* <= |x_0 - x*|²/(2kᾱ)`, with `ᾱ` the smallest step.

    Attributes:
        initial: The first step to try.
        shrink: The factor after a failed trial.
        grow: Each search starts from the last step times this, so that a small `initial` is
            outgrown. With 1, the steps never rise.

    Examples:
        >>> solver = jaxgp.ProjectedGradient(jaxgp.Backtracking())
        >>> print(jaxgp.minimize(lambda x: (x - 3) ** 2, 0.0, jaxgp.Box(0, 2), solver=solver).x)
        2.0
    """

    initial: ArrayLike = 1.0
    shrink: ArrayLike = 0.5
    grow: ArrayLike = 1.2

    def __post_init__(self) -> None:
        require_range("Backtracking", "initial", self.initial, above=0)
        require_range("Backtracking", "shrink", self.shrink, above=0, below=1)
        require_range("Backtracking", "grow", self.grow, at_least=1)

    def init(self, arc: Arc) -> jax.Array:
        """The step to try first."""
        return jnp.asarray(self.initial)

    def take(self, arc: Arc, memory: jax.Array) -> tuple[Trial, jax.Array]:
        """The next point, and the step to try first from there."""
        is_below_model = lambda t: 2 * t.size * t.excess <= arc.unit * t.square
        trial = arc.search(is_below_model, memory, self.shrink)
        grown = jnp.maximum(trial.size, _capped(arc, trial, trial.size * self.grow))
        return trial, jnp.where(trial.accepted, grown, memory)


class ArmijoRule(StepRule):
    """The settings that both Armijo rules have."""

    descends: ClassVar[bool] = True

    initial: ArrayLike = 1.0
    decrease: ArrayLike = 1e-2
    shrink: ArrayLike = 0.5

    def __post_init__(self) -> None:
        require_range(type(self).__name__, "initial", self.initial, above=0)
        require_range(type(self).__name__, "decrease", self.decrease, above=0, below=1)
        require_range(type(self).__name__, "shrink", self.shrink, above=0, below=1)


class ArmijoArc(ArmijoRule):
    """Armijo's rule along the projection arc (Bertsekas, 1976).

    The step is the first `t` of `initial·shrink^m` with
    `f(x(t)) - f(x) <= -(decrease/t)|x - x(t)|²`. Each trial is a projection.

    Examples:
        >>> solver = jaxgp.ProjectedGradient(jaxgp.ArmijoArc(1.0, 1e-2, 0.5))
        >>> print(jaxgp.minimize(lambda x: (x - 1) ** 2, 0.0, jaxgp.Box(0, 2), solver=solver).x)
        1.0
    """

    def take(self, arc: Arc, memory: PyTree) -> tuple[Trial, PyTree]:
        """The next point, and no memory."""

        def falls_enough(t: Trial) -> jax.Array:
            change = arc.slope(t.move, t.size) + t.excess
            return change <= -t.square / t.size * self.decrease

        return arc.search(falls_enough, self.initial, self.shrink), None


class ArmijoDirection(ArmijoRule):
    """Armijo's rule (1966) along the feasible direction `d = x(initial) - x`, on a convex set.

    The step is the first `t` of `1, shrink, shrink², …` with `f(x + td) - f(x) <= decrease·t·g'd`.
    An iteration projects once, and needs no Lipschitz gradient.

    Examples:
        >>> solver = jaxgp.ProjectedGradient(jaxgp.ArmijoDirection())
        >>> print(jaxgp.minimize(lambda x: (x - 1) ** 2, 0.0, jaxgp.Box(0, 2), solver=solver).x)
        1.0
    """

    def take(self, arc: Arc, memory: PyTree) -> tuple[Trial, PyTree]:
        """The next point, and no memory."""
        end = arc.at(self.initial)
        direction = end - arc.base.x
        slope = arc.slope(direction, self.initial)
        # `x + d` can round to just outside a bound that `end` is on.
        point_at = lambda t: jnp.where(t == 1, end, arc.base.x + t * direction)
        falls_enough = lambda t: t.size * slope + t.excess <= self.decrease * t.size * slope
        search = (point_at, falls_enough, 1.0, self.shrink, arc.running)
        return backtrack(arc.problem, arc.base, *search), None


class Spectral(StepRule):
    """The Barzilai-Borwein step with a nonmonotone search (Birgin, Martínez and Raydan, 2000).

    The first trial is `α = s's/s'y`, where `s` is the last move and `y` the change of the gradient.
    It is halved until `f(x(α)) <= max(last values) + decrease·g'(x(α) - x)`.

    Attributes:
        window: How many of the last values count. With 1, every step lowers `f`.
        decrease: The share of the predicted fall that a step must reach.

    Examples:
        >>> solver = jaxgp.ProjectedGradient(jaxgp.Spectral())
        >>> print(jaxgp.minimize(lambda x: 1e-8 * (x - 3) ** 2, 0.0, solver=solver).x.round(6))
        3.0
    """

    descends: ClassVar[bool] = True

    window: int = static(default=10)
    decrease: ArrayLike = 1e-4

    def __post_init__(self) -> None:
        require_count("Spectral", "window", self.window, at_least=1)
        require_range("Spectral", "decrease", self.decrease, above=0, below=1)

    def init(self, arc: Arc) -> tuple[jax.Array, jax.Array]:
        """The first step, and how far each of the last values lies above the present one."""
        x = arc.base.x
        root = jnp.sqrt(arc.metric)
        size = _ratio(largest(arc.problem.sizes(x) / root), largest(arc.descent / root), 1.0)
        return size, jnp.zeros(self.window, x.dtype)

    def take(self, arc: Arc, memory: PyTree) -> tuple[Trial, PyTree]:
        """The next point and memory. The memory holds no `unit`, which can change."""
        size, heights = memory

        def is_low_enough(t: Trial) -> jax.Array:
            return (1 - self.decrease) * arc.slope(t.move, t.size) + t.excess <= heights.max()

        trial = arc.search(is_low_enough, size * arc.unit)
        move, turn = trial.move, trial.sample.gradient - arc.base.gradient
        taken = jnp.where(trial.accepted, trial.size, size * arc.unit)
        spectral = _ratio(arc.square(move), move @ turn, otherwise=FLAT_GROWTH * taken / arc.unit)
        heights = jnp.roll(heights - arc.slope(move, taken) - trial.excess, 1).at[0].set(0)
        return trial, (_capped(arc, trial, spectral * arc.unit) / arc.unit, heights)


def _ratio(top: jax.Array, bottom: jax.Array, otherwise: ArrayLike) -> jax.Array:
    """`top/bottom` where both are positive, with a finite derivative elsewhere."""
    usable = (top > 0) & (bottom > jnp.finfo(bottom.dtype).tiny ** 0.8 * top)
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), otherwise)


def _capped(arc: Arc, trial: Trial, size: jax.Array) -> jax.Array:
    if arc.problem.is_box:
        return jnp.minimum(size, jnp.finfo(size.dtype).max * epsilon(size))
    reach = jnp.maximum(jnp.abs(trial.sample.x), jnp.abs(trial.move))
    reach = LONGEST_MOVE * largest(reach / jnp.sqrt(arc.metric))
    steepest = largest(jnp.sqrt(arc.metric) * trial.sample.gradient)
    return jnp.minimum(size, _ratio(reach * arc.unit, steepest, size))
