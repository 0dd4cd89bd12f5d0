"""The barrier method of `nlp/`, as a solver of `minimize`."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import cut, epsilon, largest
from jaxgp.core.module import PyTree, select
from jaxgp.core.status import Status, first_status
from jaxgp.linalg import matrices
from jaxgp.nlp import interior_point
from jaxgp.nlp.interior_point import COLD, ESCAPES, WARM, Memory, first_margin, step_aside
from jaxgp.nlp.model import Units
from jaxgp.smooth.method import MOST_TRIALS, Solver, State
from jaxgp.smooth.probes import probe
from jaxgp.smooth.problem import Problem
from jaxgp.smooth.solvers.barrier.model import FlatModel
from jaxgp.smooth.start import REACH

# A run is over after this many steps in a row that are rounding, as `μ` falls at each of them.
MOST_IDLE = 8


class Own(NamedTuple):
    """The method's memory, the restarts so far, and whether any iterate was feasible."""

    units: Units
    memory: Memory
    escapes: jax.Array
    was_feasible: jax.Array


class Barrier(Solver):
    """A primal-dual interior-point method for `Nonlinear` constraints, after IPOPT.

    Each step is Newton's on the optimality conditions of `f(x) - μ·Σ log s`, where `s` are the
    slacks of the inequalities and bounds, and `μ` falls to zero (Wächter and Biegler, 2006). It
    costs one factorization, or more where the Hessian has to be shifted. That is sparse if the
    patterns of the Jacobian and the Hessian can be found from the traced functions. A dense Hessian
    comes from differences of the gradient if the functions have no second derivative, or are long.

    A filter decides between objective and violation. Where it accepts no step, a restoration phase
    lowers the violation. `INFEASIBLE` means a local minimum of that, which three restarts from
    nearby points did not escape. The history has `mu`, and `elastic` for that phase.

    Examples:
        >>> disc = jaxgp.Nonlinear(ineq=lambda x: x @ x - 2)
        >>> solution = jaxgp.minimize(jnp.sum, jnp.zeros(2), disc, solver=jaxgp.Barrier())
        >>> print(solution.x.round(6), solution.multipliers.ineq.round(6))
        [-1. -1.] [0.5]
    """

    uses_rows: ClassVar[bool] = True
    scope: ClassVar[str] = "Nonlinear"

    @classmethod
    def handles(cls, problem: Problem) -> bool:
        """Rows, some of which are nonlinear."""
        return problem.is_nonlinear and problem.row_count is not None

    def trials(self, problem: Problem, state: State) -> jax.Array:
        """The way off a saddle takes several steps."""
        return jnp.where(state.own.escapes > 0, MOST_TRIALS, 1)

    def init(self, problem: Problem, state: State) -> State:
        """Choose units, and move inside the bounds."""
        return started(problem, state, _units(problem, state))

    def advance(self, problem: Problem, state: State) -> State:
        """Take a step or, from a point that may be a saddle, start again nearby."""
        own = state.own
        model, is_idle = FlatModel(problem, state, own.units), own.memory.idle >= MOST_IDLE
        found = interior_point.advance(model, own.memory, state.running)
        violation = largest(own.units.rows * model.limits.violations(model.values))
        was_feasible = own.was_feasible | (violation <= epsilon(violation) ** 0.5)

        is_trapped = found.is_stuck | ((state.has_passed | is_idle) & found.is_curved)
        escapes = is_trapped & (own.escapes < len(ESCAPES))
        aside = _inside(problem, state.x + step_aside(problem.sizes(state.x), own.escapes), WARM)
        x, memory = select(
            escapes,
            (aside, Memory.first(aside, 0 * found.y, jnp.full_like(violation, WARM))),
            (jnp.where(is_idle, state.x, found.step.trial.x), found.memory),
        )
        sample = problem.sample(x)
        status = first_status(
            (found.is_infeasible & ~escapes & ~was_feasible, Status.INFEASIBLE),
            (((found.is_stuck | is_idle) & ~escapes) | ~sample.is_finite, Status.STALLED),
        )
        ineq, eq = cut(model.jacobian.parts(found.y)[0], state.ineq.size)
        return state.at(select(sample.is_finite, sample, state.sample))._replace(
            ineq=ineq,
            eq=eq,
            step_size=found.step.size,
            status=status,
            own=Own(own.units, memory, own.escapes + escapes, was_feasible),
        )

    def patience(self, problem: Problem) -> int:
        """Each escape takes its steps again, and the method itself tells when it is idle."""
        return 100

    def row_weights(self, state: State) -> jax.Array:
        """The rows' units."""
        return state.own.units.rows[: state.multipliers.size]

    def record(self, problem: Problem, state: State) -> dict[str, PyTree]:
        """`μ` in the objective's unit, and whether the next step minimizes the violation."""
        units, memory = state.own[:2]
        return {"mu": memory.now.mu * units.objective, "elastic": memory.is_restoring}


def started(problem: Problem, state: State, units: Units) -> State:
    """The first state, near this one. Multipliers other than zero make it a warm start."""
    mu = jnp.where(state.multipliers.any(), WARM, COLD).astype(state.x.dtype)
    forces = jnp.where(state.multipliers.any(), state.stationarity(problem), 0)
    state = state.at(problem.sample(_inside(problem, state.x, mu)))
    memory = Memory.first(state.x, jnp.concatenate([state.multipliers, forces, -forces]), mu)
    return state._replace(own=Own(units, memory, jnp.int32(0), jnp.array(False)))


def _units(problem: Problem, state: State) -> Units:
    """From each function's change over the sizes of the variables."""
    sizes = problem.typical
    bend = probe(problem, state, REACH * sizes, jnp.int32(0)).gradient / REACH
    slope = jnp.fmax(largest(state.gradient * sizes), largest(bend * sizes))
    rows = matrices.largest(matrices.scaled(problem.jacobian(state.x), 1, sizes), 1)
    values = jnp.nan_to_num(jnp.hstack(problem.constraints(state.x)), neginf=0)
    general = Units.by_slopes(slope, sizes, rows, values)
    return general._replace(rows=jnp.concatenate([general.rows, 1 / sizes, 1 / sizes]))


def _inside(problem: Problem, x: jax.Array, mu: jax.Array | float) -> jax.Array:
    margin = first_margin(problem.sizes(x), problem.ub - problem.lb, mu)
    return jnp.clip(x, problem.lb + margin, problem.ub - margin)
