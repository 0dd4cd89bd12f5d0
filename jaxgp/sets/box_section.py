"""A box cut by a hyperplane."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxgp.core.arrays import epsilon
from jaxgp.core.module import PyTree
from jaxgp.core.settings import own_settings
from jaxgp.core.solution import Multipliers
from jaxgp.sets.base import (
    ROUNDING_ERRORS,
    LinearForm,
    VectorSet,
    nan_if,
    scalar,
    store_arrays,
    store_pytrees,
    unit_of,
    with_derivative_of,
)
from jaxgp.sets.box import clip, is_empty, spread_bounds
from jaxgp.sets.points import ravel, spread
from jaxgp.xla import control


class BoxSection(VectorSet):
    """The points with `lb <= x <= ub` and `a'x = b`.

    The projection is `clip(y - θa, lb, ub)`. Then `a'x` is piecewise linear and falling in `θ`,
    so bisection over its corners finds `θ` exactly. `lb`, `ub` and `a` are given as for `Box`.

    Examples:
        >>> print(jaxgp.BoxSection(0, 0.5, 1, 1).project([2.0, 0.0, 0.0]))
        [0.5  0.25 0.25]
    """

    lb: PyTree
    ub: PyTree
    a: PyTree
    b: ArrayLike

    def __post_init__(self) -> None:
        store_arrays(self, "b")
        store_pytrees(self, "lb", "ub", "a")

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project a vector."""
        return _project(y, self.linear_form(point))[0]

    def linear_form(self, x: PyTree) -> LinearForm:
        """One equality, and the bounds."""
        lb, ub = (ravel(bound)[0] for bound in spread_bounds("BoxSection", self.lb, self.ub, x))
        a, _ = ravel(spread("BoxSection's a", self.a, x))
        b = scalar("BoxSection's b", self.b, a)
        return LinearForm.free(a)._replace(A=a[None], b=b[None], lb=lb, ub=ub)

    @own_settings
    def multipliers(self, x: PyTree, normal: PyTree) -> Multipliers:
        """`eq` is the `θ` with which `x + normal` projects back to `x`."""
        form, flat_x, (flat, unravel) = self.linear_form(x), ravel(x)[0], ravel(normal)
        stretch = unit_of(flat_x) / unit_of(flat)
        eq = _project(flat_x + stretch * flat, form)[1] / stretch
        return Multipliers(flat[:0], eq[None], unravel(flat - eq * form.A[0]))


def _project(y: jax.Array, form: LinearForm) -> tuple[jax.Array, jax.Array]:
    """The projection and its `θ`."""
    unit = unit_of(form.A)
    a, b, lb, ub = form.A[0] / unit, form.b[0] / unit, form.lb, form.ub
    # As θ grows, an entry waits at its first bound, moves, then stays at its last.
    first, last = jnp.where(a > 0, ub, lb), jnp.where(a > 0, lb, ub)
    corner = lambda bound: stop_gradient(jnp.where(a == 0, jnp.inf, (y - bound) / a))
    starts, stops = corner(first), corner(last)
    theta = _last_corner_before_root(
        jnp.concatenate([starts, stops]), *stop_gradient((y, a, b, lb, ub))
    )
    moving = (starts <= theta) & (theta < stops) & (a != 0)
    resting = jnp.where(a == 0, clip(y, lb, ub), jnp.where(theta < starts, first, last))
    slope = jnp.where(moving, a, 0)
    squared = jnp.where(moving.any(), jnp.sum(slope**2), 1)

    x, shift = jnp.where(moving, y, resting), jnp.zeros_like(b)
    # The second pass removes the rounding that a distant y leaves.
    for _ in range(2):
        change = (jnp.sum(a * x) - b) / squared
        x, shift = x - change * slope, shift + change
    x = with_derivative_of(x, clip(x, lb, ub))

    at_vertex = jnp.where(theta > -jnp.inf, theta, starts.min(initial=jnp.inf))
    theta = jnp.where(moving.any(), shift, jnp.where(jnp.isfinite(at_vertex), at_vertex, 0))
    reaches = _at_most(b, a, first) & _at_most(-b, -a, last)
    return nan_if(is_empty(lb, ub) | ~reaches | jnp.isnan(y).any(), x), theta / unit


def _last_corner_before_root(
    corners: jax.Array, y: jax.Array, a: jax.Array, b: jax.Array, lb: jax.Array, ub: jax.Array
) -> jax.Array:
    corners = jnp.sort(jnp.append(corners, jnp.array([-jnp.inf, jnp.inf], y.dtype)))

    def halve(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        middle = (low + high) // 2
        theta = corners[middle]
        above = jnp.where(
            jnp.isinf(theta), theta < 0, jnp.sum(a * clip(y - theta * a, lb, ub)) >= b
        )
        return jnp.where(above, middle, low), jnp.where(above, high, middle)

    bracket = (jnp.int32(0), jnp.int32(corners.size - 1))
    return corners[control.repeat(corners.size.bit_length(), halve, bracket)[0]]


def _at_most(b: jax.Array, a: jax.Array, x: jax.Array) -> jax.Array:
    """Whether `b <= a'x`, to rounding."""
    terms = jnp.where(a == 0, 0, a * x)
    return b <= terms.sum() + ROUNDING_ERRORS * epsilon(a) * jnp.abs(terms).sum()
