"""`minimize`: check the input, flatten it, and hoist what the functions close over."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxgp.core.derivatives import Derivative, Smoothed
from jaxgp.core.inputs import is_typed_float, working_dtype
from jaxgp.core.module import PyTree
from jaxgp.core.options import check_options, explain_keywords
from jaxgp.core.run_options import Options
from jaxgp.core.sealed import seal, unseal
from jaxgp.core.settings import full_precision
from jaxgp.core.solution import Solution
from jaxgp.sets.points import as_point, outline, ravel
from jaxgp.smooth.blocks import Layout, split
from jaxgp.smooth.checks.scale import DEFAULT_TOL
from jaxgp.smooth.defaults import SOLVERS
from jaxgp.smooth.method import Solver, Start
from jaxgp.smooth.solve import Warm, solve
from jaxgp.tracing.closures import Traced, hoist_differentiable
from jaxgp.xla import control

_REMEDIES = {
    "bounds lb ub": "Pass constraint=jaxgp.Box(lb, ub): all the lower bounds, then all the upper.",
    "constraints": (
        "Pass one set as constraint=, such as jaxgp.Polyhedron(G, h) or jaxgp.Nonlinear(eq, ineq), "
        "whose inequalities are ineq(x) <= 0."
    ),
    "jac hess hessp": "JAX differentiates fun. Write it with jax.numpy, and pass no derivative.",
}


@full_precision
@explain_keywords(_REMEDIES)
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    constraint: Any = None,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    derivative: Derivative | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Find a local minimum of `fun(x, *args)` over a set: a point with `x = Π(x - ∇f(x))`.

    `SUCCESS` proves that the point is stationary and feasible to within `tol`, whatever the units.
    With a default solver, further steps also found no point that is lower by more than rounding.
    Where `fun` has second derivatives, those include Newton's and a search for negative curvature.
    It does not prove a global minimum, or a local one where only higher derivatives could tell.

    The solve can be compiled, mapped and differentiated in `args`, in values that `fun` closes
    over, and in the set's numbers. A numerical failure is a status, with a zero derivative.

    Args:
        fun: A smooth function that JAX can differentiate, with a scalar output.
        x0: The start: an array or a pytree of arrays. It may be infeasible. It sets the dtype.
            Leaves that are not numbers, such as functions, are carried through unchanged.
        constraint: A set, any object with a Euclidean `project(y)`, or None for no constraint.
        args: Further arguments of `fun`, of any type.
        has_aux: Whether `fun` returns `(value, aux)`.
        solver: The method. The default suits the set and the size.
        tol: The bound on the relative residual: by default 1e-8 in float64 and 1e-5 in float32.
        max_steps: The limit on iterations. The default suits the solver.
        derivative: `Implicit()`, the default, or `Unrolled()`.
        warm_start: An earlier solution to start from. If that solve left no point, `x0` is used.
        history: Whether to keep every iterate.
        progress: Whether to show a progress bar.

    Examples:
        >>> def nearest(target):
        ...     loss = lambda x: jnp.sum((x - target) ** 2)
        ...     return jaxgp.minimize(loss, jnp.zeros(2), jaxgp.Box(0.0, 1.0)).x
        >>> print(nearest(jnp.array([2.0, 0.5])).round(6))
        [1.  0.5]
        >>> print(jax.grad(lambda target: nearest(target).sum())(jnp.array([0.2, 0.5])).round(6))
        [1. 1.]
    """
    given = {"solver": solver, "tol": tol, "max_steps": max_steps, "warm_start": warm_start}
    check_options("minimize", derivative=derivative, **given)
    _check_choices(solver, derivative)
    point = as_start("x0", x0, args, constraint)
    flat = ravel(point)[0]
    objective, blocks = flat_objective(fun, point, args, has_aux), split(constraint, point)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Under shard_map a trace is typed by mesh axes, and x varies wherever the problem does.
        point = control.vary_like(point, (objective, blocks, solver, tol, warm_start))
        objective, blocks = flat_objective(fun, point, args, has_aux), split(constraint, point)
    options = Options(
        solver=None if solver is None else solver.hoisted(point),
        tol=jnp.asarray(DEFAULT_TOL[flat.dtype] if tol is None else tol, flat.dtype),
        max_steps=None if max_steps is None else int(max_steps),
        derivative=derivative,
        history=bool(history),
        progress=bool(progress),
    )
    warm = None if warm_start is None else _warm(warm_start, point)
    return solve(objective, blocks, point, options, warm)


def as_start(name: str, x0: PyTree, *data: PyTree) -> PyTree:
    """`x0` in one float dtype: its own or, if it has only untyped numbers, that of `data`."""
    point = as_point(name, x0)
    if not Layout.of(point).size:
        raise ValueError(f"{name} has no entries. Pass an array, or a pytree of arrays.")
    dtype = working_dtype(x0 if any(map(is_typed_float, jax.tree.leaves(seal(x0)))) else data)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), point)


def flat_objective(fun: Callable[..., Any], point: PyTree, args: Any, has_aux: bool) -> Traced:
    """`fun` as a map from the flat point to the value and the auxiliary output."""
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, but is a {type(fun).__name__}.")
    layout = Layout.of(point)

    def objective(x: jax.Array) -> tuple[jax.Array, PyTree]:
        output = fun(unseal(layout.unravel(x)), *(args if isinstance(args, tuple) else (args,)))
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                f"With has_aux=True, fun must return (value, aux), but returned {outline(output)}."
            )
        value, aux = output if has_aux else (output, None)
        return control.vary_like(_as_value(value).astype(x.dtype), x), seal(aux)

    try:
        return hoist_differentiable(objective, ravel(point)[0])
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        error.add_note(
            "jaxgp traces fun. On anything that depends on x, use jax.numpy in place of numpy, "
            "math and float(), and jnp.where in place of if."
        )
        raise


def _as_value(value: Any) -> jax.Array:
    if not isinstance(value, jax.Array | np.ndarray | numbers.Number):
        raise TypeError(
            f"fun must return a scalar, but returned a {type(value).__name__}. "
            "To return (value, aux), pass has_aux=True."
        )
    value = jnp.asarray(value)
    if value.shape != ():
        raise ValueError(
            f"fun must return a scalar, but returned shape {value.shape}. "
            "Sum it, or for a batch of problems, use jax.vmap."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun returned a complex number. Return a real one, such as its abs.")
    return value


def _check_choices(solver: Any, derivative: Derivative | None) -> None:
    if not isinstance(solver, Solver | None):
        names = ", ".join(f"jaxgp.{kind.__name__}()" for kind in SOLVERS)
        raise TypeError(f"solver must be one of {names} for minimize, but is {solver!r}.")
    if isinstance(derivative, Smoothed):
        raise ValueError(
            "derivative=Smoothed is for solve_qp, solve_lp and Polyhedron.project. "
            "minimize takes Implicit() or Unrolled()."
        )


def _warm(earlier: Solution, point: PyTree) -> Warm:
    # Only the numbers must match: a model that was built again may hold new functions.
    shapes = lambda x: [(path, np.shape(a)) for path, a in jax.tree.leaves_with_path(seal(x))]
    if shapes(earlier.x) != shapes(point):
        raise ValueError(
            f"warm_start.x has {outline(earlier.x)}, but x0 has {outline(point)}. "
            "Pass the solution of a problem of the same shape. For a batch, use jax.vmap."
        )
    ineq, eq, _ = earlier.multipliers
    return Warm(Start(ravel(earlier.x)[0], ineq, eq), {earlier.solver: earlier.memory})
