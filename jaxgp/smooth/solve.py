"""The compiled part of `minimize`: pick the solver, run it, and attach the derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxgp.core.module import PyTree
from jaxgp.core.run_options import Options
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import History, Multipliers, Solution
from jaxgp.core.status import Status, has_point
from jaxgp.penalties.flat import Part
from jaxgp.sets.nonlinear import NonlinearConstraints
from jaxgp.sets.points import Layout
from jaxgp.smooth import derivative, loop
from jaxgp.smooth.blocks import Block, given_form
from jaxgp.smooth.conflict import certificate
from jaxgp.smooth.defaults import LARGEST_SCALED, default_solver, require_suitable
from jaxgp.smooth.face import Face, face_of
from jaxgp.smooth.method import Solver, Start
from jaxgp.smooth.problem import Objective, Problem, Sparsity, flat_problem
from jaxgp.smooth.solvers.barrier.solver import Barrier
from jaxgp.smooth.sparsity import find_sparsity
from jaxgp.tracing.closures import Traced, functions_in
from jaxgp.xla import control
from jaxgp.xla.batching import chunked
from jaxgp.xla.on_demand import Result, on_demand

# Reverse mode stores every unrolled step, so the default is short.
DEFAULT_UNROLLED_STEPS = 100
# A Hessian that computes up to this many numbers takes under a millisecond.
LIGHT_WORK = 2**18


class Warm(NamedTuple):
    """What an earlier solve leaves: its flat point, its multipliers, and each solver's memory."""

    start: Start
    memory: dict[str, PyTree]


class Request(NamedTuple):
    """A call whose input has been checked, and whose closures have been hoisted."""

    objective: Objective
    blocks: tuple[Block, ...]
    penalty: tuple[Part, ...]
    x0: PyTree
    options: Options
    warm: Warm | None
    sparsity: Sparsity | None = None

    def problem(self) -> Problem:
        """The flat problem, in the view by projection."""
        problem = flat_problem(self.objective, self.blocks, self.x0, self.options.tol)
        return problem.replace(
            penalty=self.penalty,
            unrolled=self.options.unrolled,
            hopeful=self.options.hopeful,
            sparsity=self.sparsity,
        )


def launch(compiled: Callable[[Request], Result], request: Request) -> Result:
    """Call a compiled solve from the door."""
    request = request._replace(sparsity=_sparsity(request))
    work = sum(function.program.work for function in functions_in(request))
    is_light = work * Layout.of(request.x0).size <= LIGHT_WORK
    return on_demand(compiled, request, is_light=is_light)


@jax.jit
@own_settings
def solve(request: Request) -> Solution:
    """Run the solver that the user named, or the default."""
    return solve_with_face(request)[0]


def solve_with_face(request: Request) -> tuple[Solution, Face]:
    """`solve`, and the face that the solver ended on."""
    problem, options, warm = request.problem(), request.options, request.warm
    method = _in_dtype(options.solver or default_solver(problem), problem.x0.dtype)
    require_suitable(method, problem)
    if method.uses_rows:
        problem = problem.with_rows()
    steps = DEFAULT_UNROLLED_STEPS if options.unrolled else method.default_max_steps(problem)
    options = options.replace(solver=method, max_steps=options.step_limit(steps))
    inputs = (problem, options, *_start(problem, method, warm))

    def differentiable_run(inputs: PyTree) -> tuple[Solution, Face]:
        problem, outcome = inputs[0], _within_limits(inputs[0], loop.run(*inputs))
        face = face_of(problem, outcome)
        answer = derivative.answer_at(problem, face, *outcome.point.sample)
        return _solution(problem, method, outcome, answer), face

    if options.unrolled:
        return derivative.unrolled(differentiable_run, inputs)
    outcome = chunked(loop.run, _chunk_width(problem))(*lax.stop_gradient(inputs))
    outcome = _within_limits(problem, outcome)
    fixed, face = lax.stop_gradient((problem.x0, problem.tol)), face_of(problem, outcome)
    solved = options.has_derivative(outcome.point.status)
    held = problem.replace(x0=fixed[0], tol=fixed[1])
    answer = derivative.implicit_answer(held, outcome, face, solved)
    return _solution(problem, method, outcome, answer), face


def _within_limits(problem: Problem, outcome: loop.Outcome) -> loop.Outcome:
    point, form = outcome.point, given_form(problem.blocks, problem.x0, by_rows=problem.by_rows)
    is_past = (point.status == Status.SUCCESS) & form.is_past_far_limit(point.x)
    status = jnp.where(is_past, int(Status.STALLED), point.status)
    return outcome._replace(point=point._replace(status=status))


def _chunk_width(problem: Problem) -> int:
    """How many solves that cannot be whole a CPU takes at a time. Factorizations share nothing."""
    takes_products = problem.penalty and not problem.is_split
    return 1 if problem.sparsity or problem.size > (256 if takes_products else 64) else 8


def _sparsity(request: Request) -> Sparsity | None:
    """The patterns, for a solve that names `Barrier` or is large enough to default to it."""
    solver, size = request.options.solver, Layout.of(request.x0).size
    is_named = isinstance(solver, Barrier)
    is_nonlinear = any(isinstance(block.set, NonlinearConstraints) for block in request.blocks)
    if request.penalty or not (
        is_nonlinear and (is_named or (solver is None and size > LARGEST_SCALED))
    ):
        return None
    return find_sparsity(request._replace(warm=None), is_named)


def _in_dtype(solver: Solver, dtype: DTypeLike) -> Solver:
    is_function = lambda leaf: isinstance(leaf, Traced)
    convert = lambda leaf: leaf if is_function(leaf) else jnp.asarray(leaf, dtype)
    return jax.tree.map(convert, solver, is_leaf=is_function)


def _start(problem: Problem, solver: Solver, warm: Warm | None) -> tuple[Start, PyTree]:
    """The start, and any memory with a flag that says whether to use it."""
    cold = Start.cold(problem, problem.x0)
    if warm is None:
        return control.vary_like(cold), None
    # A failed solve leaves NaN, and a loop of warm starts must recover from it.
    usable = jnp.isfinite(warm.start.x).all()
    pick = lambda new, old: jnp.where(usable & jnp.isfinite(new), new, old).astype(old.dtype)
    pairs = zip(warm.start, cold, strict=True)
    start = Start(*(pick(new, old) if new.shape == old.shape else old for new, old in pairs))
    memory = warm.memory.get(type(solver).__name__)
    for leaf in jax.tree.leaves(memory):
        usable &= jnp.isfinite(leaf).all()
    return control.vary_like(start), None if memory is None else (usable, memory)


def _solution(
    problem: Problem, solver: Solver, outcome: loop.Outcome, answer: derivative.Answer
) -> Solution:
    status, unravel = outcome.point.status, problem.layout.unravel
    is_float = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    or_nan = lambda leaf: jnp.where(has_point(status), leaf, jnp.nan) if is_float(leaf) else leaf
    u, value, aux, (ineq, eq, bounds) = jax.tree.map(or_nan, answer)
    history, proof = outcome.history, None
    if outcome.conflict is not None:
        proof = certificate(problem, outcome.conflict, status == Status.INFEASIBLE)
    return Solution(
        x=unravel(u[: problem.size]),
        value=value,
        status=status,
        steps=outcome.steps,
        residual=or_nan(outcome.residual),
        multipliers=Multipliers(ineq, eq, unravel(bounds)),
        aux=aux,
        history=history and History(history.columns | {"x": unravel(history.x)}),
        certificate=proof,
        memory=outcome.memory,
        solver=type(solver).__name__,
        nonlinear=problem.is_nonlinear,
        kinked=problem.has_kinks,
    )
