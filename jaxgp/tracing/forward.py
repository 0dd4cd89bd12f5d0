"""Reverse mode for a function that JAX differentiates only forward, as it does a `while_loop`.

Forward mode builds the whole Jacobian, and a product with that is easy to reverse.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxgp.core.settings import own_settings
from jaxgp.tracing.program import is_float
from jaxgp.xla.internals import equations_in

# Each array of the loop is held once for each input. This is 0.5 GB in float64.
MOST_ENTRIES = 2**26

Flat = Callable[..., list[jax.Array]]


def reverses(function: Flat, types: list[Any], first: int) -> bool:
    """Whether no loop bars reverse mode in the inputs from `first` on."""

    def pull_back(*inputs: jax.Array) -> Any:
        moving = [i for i in range(first, len(inputs)) if is_float(inputs[i])]
        outputs, back = jax.vjp(_restricted(function, inputs, moving), [inputs[i] for i in moving])
        return back(outputs)

    try:
        jax.make_jaxpr(pull_back)(*types)
    except Exception as error:  # Any other fault shows itself if a solver needs this derivative.
        return "while_loop" not in str(error)
    return True


def in_forward_mode(function: Flat) -> Flat:
    """`function`, with derivatives of every order that are built by `jax.jacfwd`."""
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    @own_settings
    def rule(inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        is_moving = lambda i: is_float(inputs[i]) and not isinstance(tangents[i], SymbolicZero)
        moving = list(filter(is_moving, range(len(inputs))))

        def jacobians(*inputs: jax.Array) -> list[jax.Array]:
            # One pass for each input keeps an infinite slope in one out of the others.
            parts = [jax.jacfwd(_restricted(function, inputs, [i]))([inputs[i]]) for i in moving]
            return jax.tree.leaves(list(zip(*parts, strict=True)))

        _require_size(jax.make_jaxpr(jacobians)(*inputs))
        outputs, blocks = wrapped(*inputs), iter(in_forward_mode(jacobians)(*inputs))

        def change(output: jax.Array) -> Any:
            if not is_float(output):
                return np.zeros(output.shape, jax.dtypes.float0)
            terms = [jnp.tensordot(next(blocks), tangents[i], jnp.ndim(inputs[i])) for i in moving]
            return sum(terms, jnp.zeros_like(output)).astype(output.dtype)

        return outputs, list(map(change, outputs))

    return wrapped


def linearize_in_reverse(function: Callable, point: Any) -> tuple[Any, Callable[[Any], Any]]:
    """`jax.linearize` as the transpose of the transpose, for a function with a `custom_vjp`."""
    output, pull_back = jax.vjp(function, point)
    is_inexact = lambda a: jnp.issubdtype(a.dtype, jnp.inexact)
    zero = lambda a: jnp.zeros_like(a) if is_inexact(a) else np.zeros(a.shape, jax.dtypes.float0)
    _, push = jax.vjp(pull_back, jax.tree.map(zero, output))
    return output, lambda tangent: push((tangent,))[0]


def _restricted(function: Flat, inputs: tuple[Any, ...], moving: list[int]) -> Flat:
    """The float outputs, as a function of some of the inputs."""

    def call(values: list[jax.Array]) -> list[jax.Array]:
        new = dict(zip(moving, values, strict=True))
        return list(filter(is_float, function(*(new.get(i, a) for i, a in enumerate(inputs)))))

    return call


def _require_size(jaxpr: Any) -> None:
    shapes = [getattr(var.aval, "shape", ()) for eqn in equations_in(jaxpr) for var in eqn.outvars]
    if (entries := max(map(math.prod, shapes), default=0)) > MOST_ENTRIES:
        raise ValueError(
            "A function with a while_loop has its derivatives taken in forward mode, and this one "
            f"is too large: it needs an array of {entries:,} entries, and the limit is "
            f"{MOST_ENTRIES:,}. Write the loop as jax.lax.scan or as a fori_loop with fixed "
            "bounds, or give it a jax.custom_jvp."
        )
