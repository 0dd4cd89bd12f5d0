"""`optimal_control`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.control.inputs import Shapes, read_plan, read_problem
from jaxgp.control.plan import Plan
from jaxgp.control.shooting import MultipleShooting
from jaxgp.control.solve import Guess, solve_plan
from jaxgp.core.derivatives import Derivative, Implicit
from jaxgp.core.labels import in_one_order
from jaxgp.core.module import PyTree
from jaxgp.core.options import check_options, explain_keywords
from jaxgp.core.run_options import Options
from jaxgp.core.settings import full_precision
from jaxgp.sets.box import Box
from jaxgp.sets.points import as_point
from jaxgp.smooth.checks.scale import DEFAULT_TOL
from jaxgp.smooth.inputs import as_start

DEFAULT_MAX_STEPS = 300
_REMEDIES = {
    "bounds lb ub u_min u_max": "Pass control_bounds= or state_bounds=, each a jaxgp.Box(lb, ub).",
    "constraint constraints": "Pass state_ineq=, ineq= or final_eq=. Inequalities are <= 0.",
    "terminal_cost": "Pass final_cost=.",
    "horizon N T": "The leading axis of controls is the horizon.",
    "params": "Pass args=, or stages= for what differs from step to step.",
}


@in_one_order
@full_precision
@explain_keywords(_REMEDIES)
def optimal_control(
    dynamics: Callable[..., PyTree],
    cost: Callable[..., Any],
    x0: PyTree,
    controls: PyTree,
    *,
    final_cost: Callable[..., Any] | None = None,
    stages: PyTree = None,
    args: tuple[Any, ...] = (),
    state_bounds: Box | None = None,
    control_bounds: Box | None = None,
    state_ineq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    final_eq: Callable[..., PyTree] | None = None,
    elastic: ArrayLike | None = None,
    states: PyTree = None,
    solver: MultipleShooting | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    budget: int | None = None,
    derivative: Derivative | None = None,
    warm_start: Plan | None = None,
    history: bool = False,
    progress: bool = False,
) -> Plan:
    """Find `N` controls that locally minimize `Σ cost(x[k], u[k]) + final_cost(x[N])` from `x0`.

    The solve can be compiled, mapped and differentiated in `x0`, `stages`, `args`, the bounds,
    `elastic` and what the functions close over. Its time and memory are linear in `N`.

    Args:
        dynamics: `dynamics(x, u, stage, *args)` is the next state. See `runge_kutta`.
        cost: `cost(x, u, stage, *args)` is a scalar, summed over steps 0 to `N - 1`.
        x0: The present state: an array or a pytree of arrays.
        controls: A guess, whose leading axis is `N`. It may be any pytree too.
        final_cost: `final_cost(x, *args)`, at state `N`.
        stages: A pytree with the leading axis `N`, of which `stage` is a slice. By default, `stage`
            is the index of the step.
        args: Further arguments of every function.
        state_bounds: A `Box` for one state, or with the leading axis `N`, for states 1 to `N`.
        control_bounds: Likewise, for the controls.
        state_ineq: `state_ineq(x, stage, *args) <= 0` at states 1 to `N`, each with the stage that
            leads to it.
        ineq: `ineq(x, u, stage, *args) <= 0` at steps 0 to `N - 1`.
        final_eq: `final_eq(x, *args) = 0` at state `N`.
        elastic: A weight that replaces the state bounds and both kinds of inequality by a penalty
            of that times their violation. The value then includes the penalty.
        states: A guess of states 1 to `N`. By default, those that `controls` give.
        solver: `MultipleShooting()`, which is the default.
        tol: The bound on the relative residual: by default 1e-8 in float64 and 1e-5 in float32.
        max_steps: The limit on steps, each of which solves a QP. The default is 300.
        budget: In place of `max_steps`: return the last iterate, with its derivative.
        derivative: `Implicit()`, which is the default.
        warm_start: An earlier plan, such as `plan.shifted()`. It overrides the guesses.
        history: Whether to keep every iterate.
        progress: Whether to show a progress bar.

    Examples:
        >>> step, cost = lambda x, u, k: x + u, lambda x, u, k: x**2 + 0.1 * u**2
        >>> limit = jaxgp.Box(-1.0, 1.0)
        >>> plan = jaxgp.optimal_control(step, cost, 3.0, jnp.zeros(4), control_bounds=limit)
        >>> print(plan.controls[:3].round(3), plan.success)
        [-1.    -1.    -0.909] True
    """
    options = Options(solver, tol, max_steps, derivative, bool(history), bool(progress), budget)
    check_options("optimal_control", options, warm_start)
    if not isinstance(solver, MultipleShooting | None):
        raise TypeError(
            f"solver must be jaxgp.MultipleShooting() for optimal_control, but is {solver!r}."
        )
    if not isinstance(derivative, Implicit | None):
        raise ValueError(
            "optimal_control takes only derivative=Implicit(). "
            "To train through a few steps, pass budget=."
        )
    x0 = as_start("x0", x0, controls, stages, args)
    dtype = jax.tree.leaves(x0)[0].dtype
    controls = jax.tree.map(lambda leaf: leaf.astype(dtype), as_point("controls", controls))
    shapes = Shapes.of(x0, controls)
    functions = dynamics, cost, final_cost, state_ineq, ineq, final_eq
    problem = read_problem(shapes, functions, stages, args, (control_bounds, state_bounds), elastic)
    guess = Guess(
        shapes.rows("controls", controls, shapes.control, shapes.horizon),
        None
        if states is None
        else shapes.rows("states", as_point("states", states), x0, shapes.horizon),
        None if warm_start is None else read_plan(problem, shapes, warm_start),
    )
    options = options.replace(
        solver=solver or MultipleShooting(),
        tol=jnp.asarray(DEFAULT_TOL[dtype] if tol is None else tol, dtype),
        max_steps=options.step_limit(DEFAULT_MAX_STEPS),
    )
    return solve_plan(problem, guess, options)
