"""Gradient projection."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.module import PyTree, select, static
from jaxgp.core.status import Status, first_status
from jaxgp.smooth.curvature.diagonal import first_diagonal
from jaxgp.smooth.curvature.last_look import look_beyond
from jaxgp.smooth.method import MOST_TRIALS, Solver, State
from jaxgp.smooth.problem import Problem, Sample
from jaxgp.smooth.search.backtracking import compare, composite_slope
from jaxgp.smooth.search.momentum import HeavyBall, Nesterov
from jaxgp.smooth.search.steps import Arc, Backtracking, Constant, Scheduled, Spectral, StepRule
from jaxgp.tracing.closures import hoist
from jaxgp.xla import control


class Own(NamedTuple):
    """The iteration, the rule's memory, and for a momentum `x - x⁻` and its age in steps."""

    steps: jax.Array
    memory: PyTree
    velocity: Any
    age: jax.Array


class ProjectedGradient(Solver):
    """Gradient projection, `x⁺ = Π(x - α∇f(x))` (Goldstein, 1964; Levitin and Polyak, 1966).

    It needs only the gradient and the projection, so it handles any set. Before the default rule
    stops, it also tries one projected Newton step, if the objective has second derivatives. With a
    penalty, `prox` stands in for `Π`: this is then the proximal gradient method, or FISTA.

    Attributes:
        step: A step rule, a number for `Constant`, or an optax schedule. The default is
            `Spectral()`, or `Backtracking()` with a momentum.
        momentum: `HeavyBall(beta)`, `Nesterov()` or None.
        normalize: Step along `-g/|g|`. The residual is then this variant's own,
            `min(|x - x(1)|₂, |g|₂)` with `x(1) = Π(x - g/|g|)`, which does not respect scale.

    Examples:
        >>> loss = lambda x: jnp.sum((x - jnp.array([2.0, 0.5])) ** 2)
        >>> solver = jaxgp.ProjectedGradient()
        >>> print(jaxgp.minimize(loss, jnp.zeros(2), jaxgp.Box(0, 1), solver=solver).x.round(6))
        [1.  0.5]
    """

    unrollable: ClassVar[bool] = True
    takes_penalty: ClassVar[bool] = True

    step: StepRule | Callable[[jax.Array], ArrayLike] | ArrayLike | None = None
    momentum: HeavyBall | Nesterov | None = None
    normalize: bool = static(default=False)

    def __post_init__(self) -> None:
        for name, value in (("step", self.step), ("momentum", self.momentum)):
            if isinstance(value, type):
                raise TypeError(f"{name} is a class. Pass an instance: {value.__name__}(...).")
        if not isinstance(self.momentum, HeavyBall | Nesterov | None):
            raise TypeError(
                "ProjectedGradient's momentum must be jaxgp.HeavyBall(beta), jaxgp.Nesterov() or "
                f"None, but is {self.momentum!r}."
            )
        vars(self)["step"] = _as_rule(self.step, self.momentum)

    @property
    def rule(self) -> Any:
        """The step rule."""
        return self.step

    def hoisted(self, x0: PyTree) -> Self:
        """The solver, with its schedule's numbers as leaves."""
        if not isinstance(self.step, Scheduled):
            return self
        return self.replace(step=Scheduled(hoist(self.step.schedule, jnp.int32(0))))

    def default_max_steps(self, problem: Problem) -> int:
        """The steps are many and cheap."""
        return 10_000

    def patience(self, problem: Problem) -> int:
        """Spectral steps and momenta can go long without a record."""
        return 100

    def fixed_length(self) -> bool:
        """At a solution a search has nothing to go by, and its steps would spoil a derivative."""
        return not self.rule.searches

    def trials(self, problem: Problem, state: State) -> int:
        """The default's steps vary widely in length. The other rules stop as their books say."""
        return MOST_TRIALS if self._is_default else 0

    def init(self, problem: Problem, state: State) -> State:
        """Start the rule, with no momentum."""
        if self.normalize and problem.penalty:
            raise ValueError("ProjectedGradient(normalize=True) takes no penalty. Drop normalize.")
        zero = jnp.int32(0)
        velocity = None if self.momentum is None else jnp.zeros_like(state.x)
        state = state._replace(own=Own(zero, None, None, zero))
        memory = self.rule.init(self._arc(problem, state, state.sample))
        return state._replace(own=Own(zero, memory, velocity, zero))

    def advance(self, problem: Problem, state: State) -> State:
        """Take one step."""
        if self._is_default and problem.has_hessian and not (problem.unrolled or problem.penalty):
            beyond = lambda: look_beyond(problem, state.sample, state.has_passed)
            state = state.at(control.only_if(state.has_passed, beyond, state.sample))
        own, here = state.own, state.sample
        arc = self._arc(problem, state, here)
        if isinstance(self.momentum, Nesterov):
            ahead = here.x + self.momentum.weight(own.age.astype(here.x.dtype)) * own.velocity
            base = problem.sample(problem.project(ahead) if self.rule.descends else ahead)
            arc = self._arc(problem, state, select(base.is_finite, base, here))
        if isinstance(self.momentum, HeavyBall) and not self.rule.searches:
            arc = arc._replace(push=self.momentum.beta * own.velocity)

        trial, memory = self.rule.take(arc, own.memory)
        new, keeps_momentum = select(trial.accepted, trial.sample, here), trial.accepted

        if isinstance(self.momentum, HeavyBall) and self.rule.searches:
            pushed = arc._replace(push=self.momentum.beta * own.velocity).at(trial.size)
            sample = problem.sample(pushed)
            new = select(trial.accepted & _is_lower(problem, sample, new), sample, new)
        if isinstance(self.momentum, Nesterov) and self.rule.descends:
            keeps_momentum &= (own.age <= 1) | _is_lower(problem, new, here)
            new = select(keeps_momentum, new, here)
        if isinstance(self.momentum, Nesterov) and self.momentum.restart:
            keeps_momentum &= (arc.base.x - new.x) @ (new.x - here.x) <= 0

        is_stuck = ~trial.accepted
        if self.momentum is not None:
            is_stuck &= jnp.all(own.velocity == 0)
        velocity = None if self.momentum is None else new.x - here.x
        return state.at(new)._replace(
            step_size=trial.size,
            status=first_status((is_stuck, Status.STALLED)),
            own=Own(own.steps + 1, memory, velocity, jnp.where(keeps_momentum, own.age + 1, 0)),
        )

    def memory(self, state: State) -> PyTree:
        """The step that a search would try next."""
        return next(iter(jax.tree.leaves(state.own.memory)), None)

    def resume(self, state: State, memory: PyTree) -> State:
        """Try that step first."""
        leaves, structure = jax.tree.flatten(state.own.memory)
        restored = jax.tree.unflatten(structure, [memory, *leaves[1:]])
        return state._replace(own=state.own._replace(memory=restored))

    def own_residual(self, problem: Problem, state: State) -> jax.Array | None:
        """With `normalize`, `min(|x - x(1)|₂, |g|₂)`."""
        if not self.normalize:
            return None
        move = problem.displacement(state.x, state.gradient / _norm(state.gradient))
        return jnp.minimum(jnp.linalg.norm(move), jnp.linalg.norm(state.gradient))

    @property
    def _is_default(self) -> bool:
        return isinstance(self.rule, Spectral) and not (self.momentum or self.normalize)

    def _arc(self, problem: Problem, state: State, base: Sample) -> Arc:
        unit = _norm(base.gradient) if self.normalize else jnp.ones_like(base.value)
        metric: ArrayLike = 1.0
        if self._is_default and len(problem.blocks) > 1 and not problem.unrolled:
            # Each part of a product is projected alone, so each may have its own unit.
            metric = 1 / first_diagonal(problem.typical / problem.typical.max())
        return Arc(problem, base, unit, 0.0, state.own.steps, state.running, metric)


def _as_rule(step: Any, momentum: Any) -> StepRule:
    if step is None:
        return Spectral() if momentum is None else Backtracking()
    if isinstance(step, StepRule):
        return step
    if callable(step):
        return Scheduled(step)
    if isinstance(step, int | float) or getattr(step, "shape", None) == ():
        return Constant(step)
    raise TypeError(
        "ProjectedGradient's step must be a step rule, such as jaxgp.Constant(size), a number or "
        f"an optax schedule, but is {step!r}."
    )


def _is_lower(problem: Problem, new: Sample, old: Sample) -> jax.Array:
    move = compare(old, new, new.value, problem)
    slope = (
        composite_slope(problem, old, move.move, -2 * move.excess)
        if problem.penalty
        else move.slope
    )
    return move.accepted & (slope + move.excess < 0)


def _norm(vector: jax.Array) -> jax.Array:
    """The Euclidean norm, or one for a zero vector."""
    square = vector @ vector
    return jnp.sqrt(jnp.where(square > 0, square, 1))
