"""Two-metric projection: a Newton-like step, and the plain projection."""

from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import largest
from jaxgp.core.inputs import require_count
from jaxgp.core.module import PyTree, static
from jaxgp.core.size import require_dense_size
from jaxgp.core.status import Status, first_status
from jaxgp.sets.box import Box, clip
from jaxgp.sets.simplex import Simplex
from jaxgp.smooth.curvature.base import REACH, Curvature
from jaxgp.smooth.curvature.chart import Chart
from jaxgp.smooth.curvature.lbfgs import LimitedBFGS
from jaxgp.smooth.curvature.newton import Newton
from jaxgp.smooth.curvature.newton_cg import NewtonCG
from jaxgp.smooth.method import Solver, State
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.search.backtracking import backtrack

# Up to this many variables, the default curvature is the dense Hessian.
LARGEST_DENSE = 256
# Up to this many, it is so even if each column takes a difference of gradients.
LARGEST_DIFFERENCED = 16
# The share of the predicted fall that a step must reach, and the range of the factor after a miss.
DECREASE = 1e-4
SHRINK = (0.1, 0.5)
# A step is flat if its fall is within this share of what the slope predicts.
FLAT = 1e-6


class Own(NamedTuple):
    """The curvature model's memory, the next first trial, and the number of free variables."""

    memory: PyTree
    stretch: jax.Array
    free: jax.Array


class TwoMetric(Solver):
    """Bertsekas's two-metric projection (1982): `x⁺ = Π(x - αDg)`, with `α` by Armijo's rule.

    `D` is diagonal on the variables within `ε` of a bound that the gradient pushes outward, and an
    inverse Hessian on the rest. `ε` shrinks with the residual, so the method ends as Newton's on
    the final face. It handles boxes, simplexes and their products. On a simplex, each step
    eliminates the largest coordinate. The history's column `free` counts the free variables.

    Attributes:
        curvature: `"newton"` factors the Hessian, shifted until it is positive definite.
            `"newton-cg"` uses only products with it. `"lbfgs"` uses only gradients. The default is
            the first up to 256 variables, and then the second. If `fun` is long or has no second
            derivative, `"newton"` differences the gradient. With none, the default is `"lbfgs"`
            past 16 variables.
        pairs: How many steps `"lbfgs"` remembers.

    Examples:
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> box, solver = jaxgp.Box(-2.0, 0.5), jaxgp.TwoMetric()
        >>> print(jaxgp.minimize(rosenbrock, jnp.zeros(2), box, solver=solver).x.round(6))
        [0.5  0.25]
    """

    scope: ClassVar[str] = "a Box, a Simplex or a Product of them"

    curvature: Literal["newton", "newton-cg", "lbfgs"] | None = static(default=None)
    pairs: int = static(default=10)

    def __post_init__(self) -> None:
        if self.curvature not in ("newton", "newton-cg", "lbfgs", None):
            raise ValueError(
                'TwoMetric\'s curvature must be "newton", "newton-cg", "lbfgs" or None, '
                f"but is {self.curvature!r}."
            )
        require_count("TwoMetric", "pairs", self.pairs, at_least=1)

    @classmethod
    def handles(cls, problem: Problem) -> bool:
        """Boxes, simplexes and their products."""
        return problem.made_of(Box, Simplex)

    def default_max_steps(self, problem: Problem) -> int:
        """A quasi-Newton model takes more and cheaper steps."""
        return 10_000 if isinstance(self._model(problem), LimitedBFGS) else 1000

    def patience(self, problem: Problem) -> int:
        """Its residual is also less steady."""
        return 100 if isinstance(self._model(problem), LimitedBFGS) else 10

    def trials(self, problem: Problem, state: State) -> jax.Array | int:
        """As many as the model needs."""
        return self._model(problem).trials(state.own.memory)

    def init(self, problem: Problem, state: State) -> State:
        """Start the model."""
        memory = self._model(problem).init(Chart(problem, state.x).local(state))
        return state._replace(own=Own(memory, jnp.ones_like(state.value), jnp.int32(0)))

    def advance(self, problem: Problem, state: State) -> State:
        """Take one step."""
        model, chart = self._model(problem), Chart(problem, state.x)
        local = chart.local(state)
        direction, free, memory = model.direction(local, state.own.memory)

        # On a simplex, the full gradient's large normal part would drown the slope in rounding.
        slope = lambda trial: local.gradient @ trial.move if chart.pivots else trial.slope
        falls_enough = lambda t: slope(t) + t.excess <= DECREASE * jnp.minimum(slope(t), 0)
        # The minimum of the parabola through the failed trial.
        shrink = lambda t: jnp.fmax(jnp.fmin(-slope(t) / (2 * t.excess), SHRINK[1]), SHRINK[0])
        longest = largest(clip(direction, -local.below, local.above) / (REACH * local.length))
        first = jnp.minimum(state.own.stretch, 1 / longest)
        point_at = lambda size: chart.moved(size * direction)
        trial = backtrack(
            problem, state.sample, point_at, falls_enough, first, shrink, state.running
        )
        turn = trial.sample.gradient - state.gradient
        memory, can_go_on = model.learn(memory, trial.move, turn)
        # Where the objective does not curve up, no model knows how far to go.
        stretch = jnp.where(trial.excess < -FLAT * slope(trial), jnp.maximum(2 * trial.size, 1), 1)
        return state.at(trial.sample)._replace(
            step_size=trial.size,
            status=first_status((~can_go_on, Status.STALLED)),
            own=Own(memory, stretch, free.sum(dtype=jnp.int32)),
        )

    def record(self, problem: Problem, state: State) -> dict[str, PyTree]:
        """The number of free variables."""
        return {"free": state.own.free}

    def _model(self, problem: Problem) -> Curvature:
        name = self.curvature or _default_curvature(problem)
        if name == "lbfgs":
            return LimitedBFGS(self.pairs)
        if name == "newton":
            require_dense_size('x0, for TwoMetric(curvature="newton"),', problem.size)
            return Newton()
        if not problem.has_hessian:
            raise TypeError(
                'TwoMetric(curvature="newton-cg") needs the second derivative of fun, which a '
                'custom_vjp or a callback hides. Use curvature="lbfgs" or "newton".'
            )
        return NewtonCG()


def _default_curvature(problem: Problem) -> str:
    if problem.has_hessian:
        return "newton" if problem.size <= LARGEST_DENSE else "newton-cg"
    return "newton" if problem.size <= LARGEST_DIFFERENCED else "lbfgs"
