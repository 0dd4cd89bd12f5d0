"""Checks the derivative of a model whose squares were multiplied out.

Forming `M'WM` rounds away the flattest directions of `M`, and the QP's derivative cannot see that.
But a model that is shifted by `u` has its answer shifted by `-u`. So the derivative is tried on
such a shift, stated by products with `M` alone. What it misses must be a truly flat direction.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgp.core.arrays import epsilon, largest, quotient
from jaxgp.core.module import PyTree
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Solution
from jaxgp.cvxpy import written
from jaxgp.cvxpy.parametric import Inputs
from jaxgp.cvxpy.reduced import Reduced
from jaxgp.linalg.structured import Sparse, product
from jaxgp.xla import control

# For a shift with entries of about one: the error allowed, and a miss that counts as none.
ACCURACY, NEGLIGIBLE = 1e-2, 1e-3
# A product with a flat direction is within this many epsilons of its terms.
ROUNDINGS = 8


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_checked_derivative(
    solve: Callable[..., Solution],
    model: Reduced,
    data: PyTree,
    settings: PyTree,
    vectors: list[jax.Array],
    is_trusted: jax.Array,
) -> Solution:
    """`solve(*data, *settings)`, for `model.arguments` of the parameters `vectors`.

    Unless it `is_trusted`, the derivative of the point is NaN if it fails the check.
    """
    return solve(*data, *settings)


@with_checked_derivative.defjvp
@own_settings
def _jvp(solve: Callable[..., Solution], model: Reduced, primals: Any, tangents: Any) -> Any:
    data, settings, vectors, is_trusted = primals
    solution, linear = jax.linearize(lambda data: solve(*data, *settings), data)
    is_wanted = ~is_trusted & settings[-1].has_derivative(solution.status)
    inputs = Inputs(lax.stop_gradient(vectors), solution.x.dtype)
    check = lambda: _is_right(model, inputs, data, lambda change: linear(change).x)
    is_wrong = is_wanted & ~control.only_if(is_wanted, check, control.vary_like(is_trusted, data))
    change = linear(tangents[0])
    names = "x", "multipliers", "set_multipliers"
    spoil = functools.partial(jax.tree.map, functools.partial(_nan_if, is_wrong))
    return solution, change.replace(**{name: spoil(getattr(change, name)) for name in names})


def _is_right(model: Reduced, inputs: Inputs, data: PyTree, move: Callable) -> jax.Array:
    squares, data = written.Hessian.of(model, inputs), lax.stop_gradient(data)
    sizes = jnp.sqrt(squares.diagonal)

    def missed(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        change = control.vary_like(_shifted(data, u, squares.times(u)), data)
        return (u + lax.stop_gradient(move(change)),) * 2

    # The second pass shows the error of the first, and leaves only what neither can see.
    shift = np.random.default_rng(0).normal(size=len(sizes)).astype(inputs.dtype) * (sizes > 0)
    first, second = control.scan(missed, quotient(shift, sizes), length=2)[1]
    is_flat = jnp.bool_(True)
    for M, W in squares.factors:
        slope, terms = W @ (M @ second), abs(W) @ (abs(M) @ abs(second))
        is_flat &= largest(slope) <= ROUNDINGS * epsilon(sizes) * largest(terms)
    error, miss = (jnp.linalg.norm(sizes * v) for v in (second - first, second))
    return (error <= ACCURACY * jnp.maximum(miss, 1)) & (is_flat | (miss <= NEGLIGIBLE))


def _shifted(data: PyTree, u: jax.Array, slope: jax.Array) -> PyTree:
    """The change of `model.arguments` if `x + u` stands for `x`, which adds `slope` to `q`."""
    given, (P, _, change, offset) = data[2], jax.tree.map(jnp.zeros_like, data)
    change |= {name: -u for name in ("lb", "ub") if name in given}
    change |= {side: -product(given[left], u) for left, side in ("Gh", "Ab") if left in given}
    for place, (_, F, g) in enumerate(given.get("within", ())):
        moved = product(F, u).reshape(g.shape) if isinstance(F, Sparse) else F @ u
        change["within"][place] = (*change["within"][place][:2], moved)
    return P, slope, change, offset


def _nan_if(is_wrong: jax.Array, tangent: jax.Array) -> jax.Array:
    """In reverse mode a zero stays zero, so a masked or rescued problem does no harm."""
    forward = lambda _, t: jnp.where(is_wrong, jnp.nan, t)
    backward = lambda _, t: jnp.where(is_wrong & (t != 0), jnp.nan, t)
    return (
        lax.custom_linear_solve(lambda t: t, tangent, forward, backward)
        if tangent.size
        else tangent
    )
