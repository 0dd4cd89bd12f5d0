"""What a layer refuses. Each error names the part of the model at fault."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.inputs import as_array
from jaxgp.core.rounding import require_spread
from jaxgp.cvxpy.internals import is_dpp


def check_model(problem: Any, parameters: Any, variables: Any, gp: bool) -> None:
    """Refuse a model that cannot become a layer."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, but is a {type(problem).__name__}.")
    if not problem.variables():
        raise ValueError("The problem has no variables.")
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    _check_leaves("parameters", parameters, problem.parameters(), "a parameter of the problem")
    wanted = "a variable of the problem, nor one of a constraint's dual_variables"
    _check_leaves("variables", variables, problem.variables() + duals, wanted)
    listed = [parameter.id for parameter in parameters]
    for parameter in problem.parameters():
        if listed.count(parameter.id) != 1:
            fault = "listed twice in" if parameter.id in listed else "missing from"
            raise ValueError(f"The problem's parameter {parameter.name()} is {fault} parameters.")
    _check_continuous(problem)
    for variable in problem.variables():
        if not variable.is_dpp("dgp" if gp else "dcp"):
            raise ValueError(f"The problem must be DPP, but {variable.name()}'s bounds are not.")
    for part in (problem.objective, *problem.constraints):
        _check_rules(part, gp, in_objective=part is problem.objective)


def _check_leaves(name: str, given: Any, known: list[Any], wanted: str) -> None:
    if not isinstance(given, list | tuple):
        raise TypeError(f"{name} must be a list or a tuple, but is a {type(given).__name__}.")
    ids = {leaf.id for leaf in known}
    for leaf in given:
        if not isinstance(leaf, cp.Variable | cp.Parameter) or leaf.id not in ids:
            raise ValueError(f"{name} holds {leaf}, which is not {wanted}.")
        if leaf.is_complex():
            raise ValueError(f"{leaf.name()} is complex. State its real and imaginary parts.")


def _check_continuous(problem: cp.Problem) -> None:
    remedy = "jaxgp has no integer variables: relax the model, or use a mixed-integer solver."
    for variable in problem.variables():
        for kind in ("integer", "boolean"):
            if variable.attributes[kind] is not False and variable.attributes[kind] is not None:
                raise ValueError(f"The variable {variable.name()} is {kind}. {remedy}")
    for constraint in problem.constraints:
        if isinstance(constraint, cp.FiniteSet):
            raise ValueError(f"The constraint {constraint} is a FiniteSet. {remedy}")


def _check_rules(part: Any, gp: bool, in_objective: bool) -> None:
    is_convex = lambda each: each.is_dgp() if gp else each.is_dcp()
    if not is_convex(part):
        hint = " For a geometric program, pass gp=True." if not gp and part.is_dgp() else ""
        raise ValueError(
            f"The problem must be DPP, but is not even {'DGP' if gp else 'DCP'}: "
            f"{_culprit(part, is_convex)} breaks CVXPY's rules of convexity.{hint}"
        )
    follows = lambda each: is_dpp(each, gp, in_objective=in_objective)
    if not follows(part):
        raise ValueError(
            f"The problem must be DPP, but {_culprit(part, follows)} is not. Compute products and "
            "other functions of parameters in JAX, and pass each result as a parameter of its own."
        )
    if isinstance(part, cp.PowCone3D | cp.PowConeND) and part.alpha.parameters():
        raise ValueError(f"The problem must be DPP, but alpha in {part} is a parameter. Fix it.")


def _culprit(part: Any, passes: Callable[[Any], bool]) -> Any:
    """The innermost expression that fails."""
    return next((_culprit(arg, passes) for arg in part.args if not passes(arg)), part)


def read_values(parameters: Sequence[Any], values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The values of a call as arrays, and the shape of each one's batch."""
    names = [parameter.name() for parameter in parameters]
    if len(values) != len(names):
        missing = (
            f" Missing: {', '.join(names[len(values) :])}." if len(values) < len(names) else ""
        )
        raise ValueError(
            f"The layer takes {len(names)} values ({', '.join(names)}), but was given "
            f"{len(values)}.{missing}"
        )
    arrays = [as_array(f"The parameter {name}", v) for name, v in zip(names, values, strict=True)]
    batches = []
    for parameter, array in zip(parameters, arrays, strict=True):
        require_spread(f"The parameter {parameter.name()}", array)
        batches.append(array.shape[: max(0, array.ndim - parameter.ndim)])
        if array.shape != batches[-1] + parameter.shape:
            raise ValueError(
                f"The parameter {parameter.name()} has shape {parameter.shape}, but its value has "
                f"shape {array.shape}. Only leading axes may be added, for a batch."
            )
    longest = max(batches, key=len, default=())
    if any(batch != longest[len(longest) - len(batch) :] for batch in batches):
        found = ", ".join(f"{b} for {name}" for name, b in zip(names, batches, strict=True) if b)
        raise ValueError(f"The batch shapes differ: {found}. Give a shared value no batch axis.")
    return arrays, batches


def nan_unless_promised(parameter: Any, value: jax.Array) -> jax.Array:
    """NaN for an entry outside the parameter's sign or bounds, on which the reductions rest."""
    lb, ub = parameter.bounds or (-np.inf, np.inf)
    lb = np.maximum(lb, 0) if parameter.is_nonneg() else lb
    ub = np.minimum(ub, 0) if parameter.is_nonpos() else ub
    if np.isinf(lb).all() and np.isinf(ub).all():
        return value
    is_broken = (value < np.asarray(lb, value.dtype)) | (value > np.asarray(ub, value.dtype))
    return jnp.where(is_broken, jnp.nan, value)
