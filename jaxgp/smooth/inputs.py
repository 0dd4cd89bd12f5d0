"""The door of a smooth solve: check the input, flatten it, and hoist what functions close over."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.calls import call_with_data
from jaxgp.core.derivatives import Derivative, Smoothed
from jaxgp.core.frames import without_pandas
from jaxgp.core.inputs import is_typed_float, working_dtype
from jaxgp.core.module import PyTree
from jaxgp.core.options import check_options
from jaxgp.core.run_options import Options
from jaxgp.core.sealed import seal, unseal
from jaxgp.core.solution import Solution
from jaxgp.penalties.flat import split_penalty
from jaxgp.sets.points import Layout, as_point, outline, ravel
from jaxgp.smooth.blocks import split
from jaxgp.smooth.checks.scale import DEFAULT_TOL
from jaxgp.smooth.defaults import SOLVERS
from jaxgp.smooth.method import Solver, Start
from jaxgp.smooth.problem import Objective
from jaxgp.smooth.solve import Request, Warm
from jaxgp.tracing.closures import Traced, hoist_differentiable
from jaxgp.xla import control
from jaxgp.xla.sharding import replicated

REMEDIES = {
    "bounds lb ub": "Pass constraint=jaxgp.Box(lb, ub): all the lower bounds, then all the upper.",
    "constraints": (
        "Pass one set as constraint=, such as jaxgp.Polyhedron(G, h) or jaxgp.Nonlinear(eq, ineq), "
        "whose inequalities are ineq(x) <= 0."
    ),
    "prox regularizer hyperparams_prox": "Pass penalty=, such as jaxgp.L1(weight).",
    "jac hess hessp": "JAX differentiates fun. Write it with jax.numpy, and pass no derivative.",
}


def read_request(
    caller: str,
    objective_at: Callable[[PyTree], Objective],
    x0: PyTree,
    constraint: Any,
    penalty: Any,
    args: Any,
    options: Options,
    warm_start: Solution | None,
) -> Request:
    """Check and convert a call. `objective_at` traces the objective at a given start."""
    solver, tol, max_steps = options.solver, options.tol, options.max_steps
    check_options(caller, options, warm_start)
    _check_choices(caller, solver, options.derivative)
    point = as_start("x0", x0, args, constraint, penalty)
    read = lambda x: (objective_at(x), split(constraint, x), split_penalty(penalty, x))
    problem = read(point)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Under shard_map a trace is typed by mesh axes, and x varies wherever the problem does.
        point = control.vary_like(point, (problem, solver, tol, warm_start))
        problem = read(point)
    dtype = ravel(point)[0].dtype
    options = options.replace(
        solver=None if solver is None else solver.hoisted(point),
        tol=jnp.asarray(DEFAULT_TOL[dtype] if tol is None else tol, dtype),
        max_steps=None if max_steps is None else int(max_steps),
        history=bool(options.history),
        progress=bool(options.progress),
    )
    warm = None if warm_start is None else _warm(warm_start, point)
    return Request(*problem, point, options, warm)


def as_start(name: str, x0: PyTree, *data: PyTree) -> PyTree:
    """`x0` in one float dtype: its own or, if it has only untyped numbers, that of `data`."""
    x0 = without_pandas(name, x0)
    point = replicated(as_point(name, x0))
    if not Layout.of(point).size:
        raise ValueError(f"{name} has no entries. Pass an array, or a pytree of arrays.")
    dtype = working_dtype(x0 if any(map(is_typed_float, jax.tree.leaves(seal(x0)))) else data)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), point)


def flat_function(
    fun: Callable[..., Any],
    point: PyTree,
    args: Any,
    has_aux: bool,
    read: Callable[[Any], jax.Array],
) -> Traced:
    """`fun` as a map from the flat point to its output, as `read` checks it, and `aux`."""
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, but is a {type(fun).__name__}.")
    layout = Layout.of(point)

    def objective(x: jax.Array) -> tuple[jax.Array, PyTree]:
        given = (unseal(layout.unravel(x)),)
        output = call_with_data(fun, given, args if isinstance(args, tuple) else (args,))
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                f"With has_aux=True, fun must return (value, aux), but returned {outline(output)}."
            )
        value, aux = output if has_aux else (output, None)
        return control.vary_like(read(value).astype(x.dtype), x), seal(aux)

    try:
        return hoist_differentiable(objective, ravel(point)[0])
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        error.add_note(
            "jaxgp traces fun. On anything that depends on x, use jax.numpy in place of numpy, "
            "math and float(), and jnp.where in place of if. Pass a pandas "
            "Series or DataFrame in args, or close over its to_numpy()."
        )
        raise


def as_value(value: Any) -> jax.Array:
    """The output of an objective, which must be a real scalar."""
    value = without_pandas("The output of fun", value)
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


def _check_choices(caller: str, solver: Any, derivative: Derivative | None) -> None:
    if not isinstance(solver, Solver | None):
        names = ", ".join(f"jaxgp.{kind.__name__}()" for kind in SOLVERS)
        raise TypeError(f"solver must be one of {names} for {caller}, but is {solver!r}.")
    if isinstance(derivative, Smoothed):
        raise ValueError(
            "derivative=Smoothed is for solve_qp, solve_lp and Polyhedron.project. "
            f"{caller} takes Implicit() or Unrolled()."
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
