"""Solve a program with its squares multiplied out, and with their variables if that falls short."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgp.core.module import select
from jaxgp.core.run_options import Options
from jaxgp.core.solution import Solution
from jaxgp.core.status import UNFINISHED, Status, first_status, has_point
from jaxgp.cvxpy import written
from jaxgp.cvxpy.conditioning import is_exact, is_safe, is_well_conditioned
from jaxgp.cvxpy.derivative import with_checked_derivative
from jaxgp.cvxpy.parametric import Inputs
from jaxgp.cvxpy.program import Program
from jaxgp.cvxpy.reduced import Reduced
from jaxgp.qp.api import solve_lp, solve_qp
from jaxgp.qp.checks.residual import default_tolerance
from jaxgp.xla import control
from jaxgp.xla.control import any_in_batch

T = TypeVar("T")


class Forms:
    """The two forms of a program. Solutions of both come in the shapes of the first.

    Attributes:
        formed: With the squares multiplied out, which is the faster.
        is_safe: Whether, in a dtype, its own check is known to be as good as one on the model.
    """

    def __init__(self, program: Program) -> None:
        self._program, self.formed = program, Reduced(program)
        self.is_safe = functools.cache(
            functools.partial(is_safe, self.formed.P, self.formed.squares)
        )

    @functools.cached_property
    def kept(self) -> Reduced:
        """With a variable for the argument of each square that forming could spoil."""
        return Reduced(self._program, may_form=is_exact)

    def solve(self, inputs: Inputs, start: Solution | None, options: Options) -> Solution:
        """The solution, with the model's status and value. If hopeful, it may be `UNFINISHED`."""
        data = self.formed.arguments(inputs)
        if self.is_safe(inputs.dtype):
            solution = _solve(*data, start, options)
        else:
            is_trusted = self.formed.is_small and is_well_conditioned(stop_gradient(data[0]))
            is_trusted = jnp.asarray(is_trusted)
            given = data, (start, options), inputs.vectors, is_trusted
            # Unrolled steps are differentiated as they ran.
            solution = (
                _solve(*data, start, options)
                if options.unrolled
                else with_checked_derivative(_solve, self.formed, *given)
            )
            solution = self._checked(solution, inputs, options, is_trusted)
        if not self.formed.squares:
            return solution
        # The form's value has the right derivatives, but may have no right digit.
        is_answer = options.has_derivative(solution.status)
        moving = jnp.where(is_answer, solution.value - stop_gradient(solution.value), 0)
        return solution.replace(value=self._value(solution, inputs) + moving)

    def _checked(
        self, first: Solution, inputs: Inputs, options: Options, is_trusted: jax.Array
    ) -> Solution:
        tol = default_tolerance(inputs.dtype) if options.tol is None else options.tol
        tol = jnp.asarray(tol, inputs.dtype)
        zero = jnp.zeros((), inputs.dtype)
        none = written.Excess(zero, zero, jnp.array(True))
        check = lambda: select(is_trusted, none, self._excess(first, inputs, tol))
        excess = _if_any(~is_trusted, check, lambda: none, inputs)
        # Whether the constraints can be met has nothing to do with the objective.
        is_settled = (first.status == Status.INFEASIBLE) | (first.status == Status.NONFINITE)
        is_settled |= is_trusted | (first.success & excess.is_negligible)
        is_settled |= (first.status == Status.MAX_STEPS) & (options.max_steps is not None)
        if options.has_budget:
            # No step is left for the other form, so what it would have to confirm is not claimed.
            is_doubtful = ~is_settled & ~has_point(first.status)
            is_doubtful |= first.success & (excess.at_most > written.REFUTING)
            status = first_status((is_doubtful, Status.MAX_STEPS), otherwise=first.status)
            return first.replace(status=status)
        if options.hopeful:
            status = first_status((is_settled, first.status), otherwise=UNFINISHED)
            return first.replace(status=status)
        is_feasible, first = first.success, _refuted_above(first, excess.at_most, tol)
        if options.unrolled:
            # Only a dense method can be unrolled, and the other form may be too large for one.
            is_doubtful = ~is_settled & ~has_point(first.status)
            status = first_status((is_doubtful, Status.STALLED), otherwise=first.status)
            return first.replace(status=status)

        # Or a gradient would save zeros for the second form's matrices, even if it is not used.
        @jax.checkpoint
        def rescue() -> Solution:
            second = self._solve_kept(first, inputs, options, is_wanted=~is_settled)
            second = _refuted_above(second, self._excess(second, inputs, tol).at_least, tol)
            is_lower = self._value(first, inputs) < self._value(second, inputs)
            stands = has_point(second.status) & ~second.success & (first.success | is_lower)
            stands |= is_feasible & ~has_point(second.status) & (second.status != Status.UNBOUNDED)
            better = select(is_settled | stands, first, second)
            return better.replace(steps=first.steps + second.steps)

        return _if_any(~is_settled, rescue, lambda: first, inputs)

    def _solve_kept(
        self, like: Solution, inputs: Inputs, options: Options, is_wanted: jax.Array
    ) -> Solution:
        options = options.replace(solver=None, history=False, progress=False)
        P, q, constraints, offset = self.kept.arguments(inputs)
        # A NaN ends a solve before its first step.
        found = _solve(P, jnp.where(is_wanted, q, jnp.nan), constraints, offset, None, options)
        columns = np.searchsorted(self.kept.columns, self.formed.columns)
        rows = np.searchsorted(self.kept.equalities, self.formed.equalities)
        narrowed = lambda of: of._replace(eq=of.eq[rows], bounds=of.bounds[columns])
        proof: Any = found.certificate
        same = "value", "status", "steps", "residual", "set_multipliers", "set_certificate"
        return like.replace(
            x=found.x[columns],
            multipliers=narrowed(found.multipliers),
            certificate=narrowed(proof)._replace(direction=proof.direction[columns]),
            **{name: getattr(found, name) for name in same},
        )

    def _value(self, solution: Solution, inputs: Inputs) -> jax.Array:
        return written.value(self.formed, _fixed(inputs), stop_gradient(solution.x))

    def _excess(self, solution: Solution, inputs: Inputs, tol: jax.Array) -> written.Excess:
        x = jnp.where(solution.success, solution.x, jnp.nan)
        numbers = stop_gradient((x, self.formed.duals(solution), tol))
        return written.excess(self.formed, _fixed(inputs), *numbers)


def _solve(
    P: Any, q: Any, constraints: Any, offset: Any, start: Solution | None, options: Options
) -> Solution:
    solve = solve_lp if P is None else functools.partial(solve_qp, P)
    solution = solve(q, **constraints, warm_start=start, **options.keywords)
    # Under `Smoothed`, an empty array can gain a batch axis when it is differentiated.
    solution = jax.tree.map(lambda leaf: leaf if leaf.size else jnp.zeros_like(leaf), solution)
    return solution.replace(value=solution.value + offset)


def _refuted_above(solution: Solution, excess: jax.Array, tol: jax.Array) -> Solution:
    """A success with too large an `excess` has stalled, and so has no derivative."""
    is_refuted = solution.success & (excess > written.REFUTING)
    stalled = stop_gradient(solution).replace(
        status=jnp.int32(Status.STALLED), residual=tol * excess
    )
    return select(is_refuted, stalled, solution)


def _if_any(
    flag: jax.Array, if_true: Callable[[], T], if_false: Callable[[], T], inputs: Inputs
) -> T:
    """A branch that a batch takes as one. It has a reverse mode under `shard_map` too."""
    typed = lambda branch: lambda: control.vary_like(branch(), (flag, inputs.vectors))
    return jax.lax.cond(any_in_batch(flag), typed(if_true), typed(if_false))


def _fixed(inputs: Inputs) -> Inputs:
    return inputs._replace(vectors=stop_gradient(inputs.vectors))
