"""`Layer`: a CVXPY model as a pure JAX function."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.derivatives import Derivative
from jaxgp.core.inputs import working_dtype
from jaxgp.core.labels import in_one_order
from jaxgp.core.options import check_options
from jaxgp.core.run_options import Options
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Solution
from jaxgp.core.status import UNFINISHED, has_point
from jaxgp.cvxpy.checks import check_model, nan_unless_promised, read_values
from jaxgp.cvxpy.internals import is_symmetric, read_model
from jaxgp.cvxpy.parametric import Inputs, times
from jaxgp.cvxpy.solve import Forms
from jaxgp.qp.solve import require_qp_solver
from jaxgp.qp.solvers.base import QPSolver
from jaxgp.xla.control import any_in_batch
from jaxgp.xla.on_demand import is_staging

_OPTIONS = ("solver", "tol", "max_steps", "budget", "derivative", "history", "progress")


class Layer:
    """The map from a CVXPY model's parameters to its solution, as a pure JAX function.

    CVXPY runs once, here. A call is plain XLA, and can be compiled, mapped and differentiated in
    either mode. The positional arguments are those of cvxpylayers' `CvxpyLayer`.

    Args:
        problem: A model that follows CVXPY's rules for parameters (DPP).
        parameters: All its parameters, in the order in which a call takes their values.
        variables: What a call returns: variables, and entries of a constraint's `dual_variables`.
        solver: One of jaxgp's methods for QPs. The name of another solver stands for the default.
        gp: Whether the model is a geometric program.
        verbose: Whether CVXPY reports on its reductions.
        canon_backend: The backend for those.
        solver_args: The keywords below, as a dictionary. Other keys are ignored, with a warning.
        tol: As in `solve_qp`.
        max_steps: As in `solve_qp`.
        budget: As in `solve_qp`. The variables are then those of the last iterate.
        derivative: As in `solve_qp`.

    Examples:
        >>> import cvxpy as cp
        >>> x, y = cp.Variable(2), cp.Parameter(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0])
        >>> layer = Layer(problem, parameters=[y], variables=[x])
        >>> (nearest,) = layer(jnp.array([-1.0, 2.0]))
        >>> print(nearest.round(6) + 0)
        [0. 2.]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: QPSolver | str | None = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
        *,
        tol: ArrayLike | None = None,
        max_steps: int | None = None,
        budget: int | None = None,
        derivative: Derivative | None = None,
    ) -> None:
        check_model(problem, parameters, variables, gp)
        if canon_backend == "DIFFENGINE":
            raise ValueError(
                "canon_backend='DIFFENGINE' gives no map from the parameters to the data, which a "
                "layer needs. Leave canon_backend out."
            )
        given = {"solver": solver, "tol": tol, "max_steps": max_steps, "derivative": derivative}
        self._options = _updated(Options(), solver_args, given | {"budget": budget})
        self.parameters, self.variables = tuple(parameters), tuple(variables)
        program, self._sources, self._outputs = read_model(
            problem, parameters, variables, gp=gp, verbose=verbose, canon_backend=canon_backend
        )
        self._forms, self._gp = Forms(program), gp
        self._sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self._compiled = jax.jit(self._solve_batch, static_argnums=(0, 1))

    def __call__(self, *values: Any, **keywords: Any) -> tuple[jax.Array, ...]:
        """The optimal `variables`, which are NaN where the solve failed. See `solve`."""
        return self._run(True, *values, **keywords)

    def solve(self, *values: Any, **keywords: Any) -> Solution:
        """The whole `Solution`, whose `x` is the tuple of `variables`.

        Args:
            *values: One for each parameter. Leading axes are a batch, and a value without them is
                shared.
            **keywords: `warm_start`, which is an earlier result of this method; `solver_args`; and
                `solver`, `tol`, `max_steps`, `budget`, `derivative`, `history` and `progress`.
        """
        return self._run(False, *values, **keywords)

    @in_one_order
    def _run(
        self,
        x_only: bool,
        *values: Any,
        warm_start: Any = None,
        solver_args: Any = None,
        **given: Any,
    ) -> Any:
        arrays, batches = read_values(self.parameters, values)
        # As arrays, Python's numbers would count as float64.
        arrays = [array.astype(working_dtype(values)) for array in arrays]
        start = self._read_start(warm_start, max(batches, key=len, default=()))
        ranks = (*map(len, batches), 0 if start is None else jnp.ndim(start.status))
        options = _updated(self._options, solver_args, given)
        run = lambda options: self._compiled(x_only, ranks, options, *arrays, start)
        # Outside the user's jit, the second form is not compiled until a problem needs it.
        if not (self._forms.is_safe(working_dtype(arrays)) or options.progress or is_staging()):
            result, is_void = run(options.replace(hopeful=True))
            if not any_in_batch(is_void):
                return result
        return run(options)[0]

    def _read_start(self, earlier: Any, batch: tuple[int, ...]) -> Solution | None:
        # cvxpylayers takes a flag and remembers its last call, which a pure function cannot.
        if earlier is None or isinstance(earlier, bool):
            return None
        if not isinstance(earlier, Solution) or not isinstance(earlier.memory, dict):
            raise TypeError("warm_start must be an earlier result of this layer's solve.")
        if jnp.shape(earlier.status) not in (batch, ()):
            raise ValueError(
                f"warm_start is a batch of shape {jnp.shape(earlier.status)}, but the parameters "
                f"make one of shape {batch}."
            )
        return earlier.replace(**earlier.memory)

    @own_settings
    def _solve_batch(
        self, x_only: bool, ranks: tuple[int, ...], options: Options, *data: Any
    ) -> Any:
        solve = functools.partial(self._solve_one, x_only, options)
        for depth in range(max(ranks)):
            solve = jax.vmap(solve, [0 if rank > depth else None for rank in ranks])  # type: ignore[assignment]
        result, status = solve(*data)
        return result, jnp.any(status == UNFINISHED)

    def _solve_one(self, x_only: bool, options: Options, *data: Any) -> Any:
        *values, start = data
        inner = self._forms.solve(self._inputs(values), start, options)
        is_answer = options.has_derivative(inner.status)
        found = is_answer if x_only else has_point(inner.status)
        x = tuple(self._output(output, inner, found) for output in self._outputs)
        if x_only:
            return x, inner.status
        value = self._sign * inner.value
        value = jnp.exp(jnp.where(found, value, 0)) if self._gp else value
        value = jnp.where(is_answer, value, jax.lax.stop_gradient(jnp.where(found, value, jnp.nan)))
        memory = {"x": inner.x, "memory": inner.memory}
        return inner.replace(x=x, value=value, memory=memory), inner.status

    def _inputs(self, values: list[jax.Array]) -> Inputs:
        vectors, dtype = [], working_dtype(values)
        for index, is_logarithm in self._sources:
            value = values[index]
            if is_symmetric(self.parameters[index]):
                value = value / 2 + value.mT / 2
            value = nan_unless_promised(self.parameters[index], value)
            if is_logarithm:
                value = jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), jnp.nan)
            vectors.append(value.ravel())
        return Inputs(vectors, dtype)

    def _output(self, output: Any, inner: Solution, found: jax.Array) -> jax.Array:
        form = self._forms.formed
        if output.is_dual:
            flat = times(output.reader @ form.to_duals, form.duals(inner))
        else:
            flat = times(output.reader @ form.to_point, inner.x)
            flat = jnp.exp(jnp.where(found, flat, 0)) if self._gp else flat
        return jnp.where(found, flat, jnp.nan).reshape(output.shape)


def _updated(
    options: Options, solver_args: dict[str, Any] | None, given: dict[str, Any]
) -> Options:
    """The options with `solver_args`, and then the keywords that were given, put over them."""
    if unknown := [name for name in given if name not in _OPTIONS]:
        raise TypeError(
            f"A layer has no keyword {unknown[0]!r}. Pass the parameters' values by position. "
            f"The keywords are warm_start, solver_args, {', '.join(_OPTIONS)}."
        )
    if foreign := [name for name in solver_args or {} if name not in _OPTIONS]:
        # An iteration count or a tolerance of another method means nothing to these.
        message = f"jaxgp ignores {', '.join(foreign)} in solver_args. It takes tol and max_steps."
        warnings.warn(message, stacklevel=3)
    for name, value in [*(solver_args or {}).items(), *given.items()]:
        if (
            name in _OPTIONS
            and value is not None
            and not (name == "solver" and isinstance(value, str))
        ):
            options = options.replace(**{name: value})
    check_options("Layer", options)
    require_qp_solver(options.solver)
    return options
