"""All that leans on how JAX works inside. Each piece says what happens if JAX changes."""

import contextlib
import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jaxlib
from jax.extend.core import Jaxpr, Var

Function = Callable[..., Any]
# JAX's own names for these come and go, and an annotation must not stop an import.
Equation = Any
Closed = Any
T = TypeVar("T")
# How a change inside JAX shows itself.
CHANGED = (AttributeError, ImportError, KeyError, TypeError)

# The last release on which whole loops were tested. A wrong request can abort the process.
NEWEST_TESTED = (0, 12, 2)
IS_TESTED = all(
    tuple(map(int, re.findall(r"\d+", package.__version__)[:3])) <= NEWEST_TESTED
    for package in (jax, jaxlib)
)


def varying_axes(array: Any) -> frozenset[Any]:
    """The mesh axes along which a value varies under `shard_map`. Failing that, none."""
    with contextlib.suppress(*CHANGED):
        return jax.typeof(array).manual_axis_type.varying
    return frozenset()


def with_metadata(value: T, **hints: str) -> T:
    """Attach hints for XLA to the operation that gave `value`. Failing that, XLA goes without."""
    with contextlib.suppress(*CHANGED):
        from jax.experimental.xla_metadata import set_xla_metadata

        return set_xla_metadata(value, **hints)
    return value


def body_of(closed: Any) -> Jaxpr:
    """The jaxpr of a trace. Newer releases of JAX no longer wrap it in a `ClosedJaxpr`."""
    return closed if isinstance(closed, Jaxpr) else closed.jaxpr


def is_jaxpr(value: Any) -> bool:
    """Whether a parameter of an equation is a jaxpr, closed or not."""
    return hasattr(value, "eqns")


# The primitives that JAX is moving to, under flags such as `jax_custom_vjp3`, and those of old.
_OLD_NAMES = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "Ldexp": "ldexp",
    "RematTraced": "checkpoint",
    "Scan3": "scan",
}


def operation_of(eqn: Equation) -> tuple[str, dict[str, Any]]:
    """The name and the parameters of an equation, as JAX's older primitives have them.

    Failing that, the operation is one that no caller understands.
    """
    with contextlib.suppress(*CHANGED):
        return _as_of_old(eqn.params["_prim"])
    return eqn.primitive.name, dict(eqn.params)


def _as_of_old(primitive: Any) -> tuple[str, dict[str, Any]]:
    kind, settings = type(primitive).__name__, dict(primitive.params)
    if kind == "VmapOf":
        # Its body has other shapes than the equation, so it is not a plain call.
        name, inner = _as_of_old(settings["prim"])
        axes = inner.get("axes"), str(settings["in_dims"]), str(settings["out_dim"])
        return f"{name}_mapped", inner | {"axes": axes}
    if kind.startswith("Custom"):
        body = settings.pop("traced").jaxpr
        settings |= {"call_jaxpr": body, "num_consts": 0, "arguments": primitive.in_tree}
    return _OLD_NAMES[kind], settings


def is_reference(aval: Any) -> bool:
    """Whether a type is that of a mutable array."""
    return hasattr(aval, "inner_aval")


def equations_in(jaxpr: Any) -> Iterator[Equation]:
    """Every equation, with those inside calls, loops and branches."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in filter(is_jaxpr, jax.tree.leaves(list(operation_of(eqn)[1].values()))):
            yield from equations_in(inner)


def rewired(jaxpr: Jaxpr, inputs: list[Any], equations: list[Any], outputs: list[Any]) -> Jaxpr:
    """A jaxpr with no constants, from parts of another. Failing that, callers keep the original."""
    effects = jaxpr.effects if any(eqn.effects for eqn in equations) else frozenset()
    return jaxpr.replace(
        constvars=[], invars=inputs, eqns=equations, outvars=outputs, effects=effects
    )


def with_equations(program: Any, equations: list[Equation]) -> Any:
    """A jaxpr, closed or not, with other equations. Failing that, callers keep the original."""
    body = body_of(program).replace(eqns=equations)
    return body if isinstance(program, Jaxpr) else program.replace(jaxpr=body)


def read_inputs(program: Any) -> list[bool]:
    """Which inputs the results of a jaxpr depend on. Failing that, all."""
    with contextlib.suppress(*CHANGED):
        from jax.interpreters.partial_eval import dce_jaxpr

        body = body_of(program)
        flags = dce_jaxpr(body, [True] * len(body.outvars))[1]
        return flags[len(flags) - len(program.in_avals) :]
    return [True] * len(program.in_avals)


def apply_equation(jaxpr: Jaxpr, eqn: Equation, *operands: Any) -> list[jax.Array]:
    """The results of one of the jaxpr's equations, for other operands."""
    inputs, outputs = ([Var(atom.aval) for atom in side] for side in (eqn.invars, eqn.outvars))
    alone = rewired(jaxpr, inputs, [eqn.replace(invars=[*inputs], outvars=outputs)], outputs)
    return jax.core.eval_jaxpr(alone, [], *operands)


# The names under which JAX's wrappers of a custom rule hold the next one.
_INNER_RULES = ("fn", "jvp", "jvp_fun", "jvp_jaxpr_fun", "fwd", "fwd_jaxpr_thunk", "bwd")
# The wrappers that only batch a rule, or give zeros to its constants.
_PLUMBING = ("batch_", "_handle_consts", "_prepend_input_cts")


def origin_of(rule: Any) -> list[Any]:
    """The function that a user wrote as a custom rule, and the static arguments of this call.

    Failing that, it gives one of JAX's wrappers. Those are new in each trace, and equal nothing.
    """
    found: list[Any] = []
    with contextlib.suppress(*CHANGED):
        while True:
            if hasattr(rule, "transforms"):
                for wrapper, arguments in rule.transforms:
                    if wrapper.__name__.startswith("_flatten"):
                        found += [a for a in arguments if isinstance(a, jax.tree_util.PyTreeDef)]
                    elif not wrapper.__name__.startswith(_PLUMBING):
                        found += arguments
                rule = rule.f
            elif rule.__code__.co_filename.startswith(jax.__path__[0]):
                held = inspect.getclosurevars(rule).nonlocals
                found += [held["args_ft"].void()] if "args_ft" in held else []
                inner = [held[name] for name in _INNER_RULES if name in held]
                rule = inner[0] if inner else rule.__wrapped__
            else:
                break
    return [rule, *found]
