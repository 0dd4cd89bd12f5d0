"""The exponential cone and the power cone, whose projections are each the root of one equation."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxgp.constraints.cones.base import Cone
from jaxgp.constraints.cones.nonsymmetric import Exponential, Power
from jaxgp.core.arrays import epsilon
from jaxgp.core.inputs import require_range
from jaxgp.core.module import PyTree
from jaxgp.core.settings import own_settings
from jaxgp.sets.base import Projection, VectorSet, nan_if, store_arrays, unit_of, with_derivative_of
from jaxgp.xla import control


class ExponentialCone(VectorSet):
    """The closure of the points `(x, y, z)` with `y > 0` and `y·exp(x/y) <= z`.

    An array of shape `(count, 3)` holds one such point in each row. The projection lies on the ray
    `(ρ, 1, exp ρ)`, where `ρ` is the root of an increasing function (Friberg, 2023).

    Examples:
        >>> print(jaxgp.ExponentialCone().project([1.0, 2.0, 0.0]).round(6))
        [0. 1. 1.]
    """

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project ravelled triples."""
        return _by_triples(_onto_exponential, _triples("ExponentialCone", y, point))

    def cone(self, name: str, count: int, size: int, dtype: np.dtype) -> Cone:
        """The cone with its barrier."""
        _require_triples(self, name, size)
        return Exponential(Projection(self, (3,)), 3)


class PowerCone(VectorSet):
    """The points `(x, y, z)` with `x, y >= 0` and `x^alpha · y^(1 - alpha) >= |z|`.

    An array of shape `(count, 3)` holds one such point in each row. The share of `z` that the
    projection keeps is the root of a monotone function (Hien, 2015).

    Attributes:
        alpha: A number strictly between 0 and 1, or one for each row.

    Examples:
        >>> print(jaxgp.PowerCone(0.5).project([0.0, 0.0, 3.0]).round(6))
        [1. 1. 1.]
    """

    alpha: ArrayLike

    def __post_init__(self) -> None:
        store_arrays(self, "alpha")
        require_range("PowerCone", "alpha", self.alpha, above=0, below=1)

    def project_vector(self, y: jax.Array, point: PyTree) -> jax.Array:
        """Project ravelled triples."""
        triples, alpha = _triples("PowerCone", y, point), jnp.asarray(self.alpha, y.dtype).ravel()
        if alpha.size not in (1, len(triples)):
            raise ValueError(
                f"PowerCone has {alpha.size} values of alpha for {len(triples)} cones. "
                "Pass one number, or one for each cone."
            )
        valid = (alpha > 0) & (alpha < 1)
        onto = functools.partial(_onto_power, jnp.where(valid, alpha, 0.5))
        return _by_triples(onto, triples, valid)

    def cone(self, name: str, count: int, size: int, dtype: np.dtype) -> Cone:
        """The cone with its barrier."""
        _require_triples(self, name, size)
        alpha = jnp.asarray(self.alpha, dtype).ravel()
        if alpha.size not in (1, count):
            raise ValueError(
                f"PowerCone has {alpha.size} values of alpha, but {name} states {count} cones. "
                "Pass one number, or one for each cone."
            )
        alpha = jnp.broadcast_to(alpha, count)
        return Power(Projection(self.replace(alpha=alpha), (3,)), 3, alpha)


def _require_triples(cone: VectorSet, name: str, size: int) -> None:
    if size != 3:
        raise ValueError(
            f"{type(cone).__name__} holds points of 3 entries, but {name} has {size} rows. "
            "For several cones, give g the shape (count, 3)."
        )


def _triples(name: str, y: jax.Array, point: PyTree) -> jax.Array:
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(point)]
    if y.size != 3 and any(shape[-1:] != (3,) for shape in shapes):
        raise ValueError(
            f"{name} holds points of 3 entries, but was given shapes {shapes}. "
            "For several cones, pass an array of shape (count, 3)."
        )
    return y.reshape(-1, 3)


def _by_triples(
    project: Callable[..., jax.Array], triples: jax.Array, valid: ArrayLike = True
) -> jax.Array:
    """Call `project(x, y, z)` on points whose largest entry is one: a cone has no scale."""
    valid = jnp.isfinite(triples).all(1) & valid
    triples = jnp.where(valid[:, None], triples, 0)
    unit = unit_of(triples, 1)[:, None]
    return nan_if(~valid[:, None], project(*(triples / unit).T).T * unit).ravel()


def _onto_exponential(x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
    given, eps = jnp.stack([x, y, z]), epsilon(x)
    inside = (y > 0) & (z > 0) & (x <= y * (jnp.log(z) - jnp.log(y)))
    opposite = (x > 0) & (z < 0) & (y - x <= x * (jnp.log(-z) - jnp.log(x)))
    by_face = (x <= eps) & (y <= eps)
    on_face = jnp.stack([jnp.where(x < 0, x, 0), jnp.zeros_like(y), jnp.where(z > 0, z, 0)])

    # A harmless point stands in where no root exists, so that no derivative is NaN.
    x, y, z = point = jnp.where(inside | opposite | by_face, 1, given)
    # Between these, the weights of the ray and of its normal are positive. As x or y exceeds
    # epsilon, the root is within the limit.
    limit = 4 / eps
    ends = jnp.where(x > 0, 1 - y / x, -limit), jnp.where(y > 0, x / y, limit)
    low, high = jnp.arcsinh(jnp.clip(stop_gradient(jnp.stack(ends)), -limit, limit))
    ratio = jnp.sinh(_root(_exponential_excess, low, high, (x, y, z)))
    shift = jnp.where(ratio > 0, ratio, 0)
    ray = jnp.stack([ratio * jnp.exp(-shift), jnp.exp(-shift), jnp.exp(ratio - shift)])
    ray /= unit_of(ray, 0)[None]
    on_surface = ray * ((ray * point).sum(0) / (ray * ray).sum(0))[None]
    return _choose(inside, given, opposite, _choose(by_face, on_face, opposite, on_surface))


def _exponential_excess(t: jax.Array, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
    """How far above `z` the plane of a ray and its normal passes, times a factor that bounds it.

    The ratio is `sinh t`, so that a bisection resolves small and huge ones alike.
    """
    ratio = jnp.sinh(t)
    shift = jnp.where(ratio > 0, ratio, -ratio)
    of_ray, of_normal = (ratio - 1) * x + y, x - ratio * y
    height = of_ray * jnp.exp(ratio - shift) - of_normal * jnp.exp(-ratio - shift)
    return height - z * (ratio * (ratio - 1) + 1) * jnp.exp(-shift)


def _onto_power(alpha: jax.Array, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
    given, eps = jnp.stack([x, y, z]), epsilon(x)
    powers = jnp.broadcast_to(jnp.stack([alpha, 1 - alpha]), (2, len(x)))
    # Entries below epsilon count as epsilon, which keeps the second derivatives in range.
    least = jnp.where(given > 0, eps, -eps).astype(x.dtype)
    point = jnp.where(jnp.abs(given) < eps, with_derivative_of(given, least), given)
    covers = lambda sides, z: (sides >= 0).all(0) & ((sides**powers).prod(0) >= jnp.abs(z))
    inside, opposite = (
        covers(scale * given[:2], z) | covers(scale * point[:2], point[2])
        for scale in (1, -1 / powers)
    )

    # A harmless point stands in where no root exists, so that no derivative is NaN.
    trivial = inside | opposite
    sides = jnp.where(trivial[None], 0, point[:2])
    log_height = jnp.log(jnp.where(trivial, 1, jnp.abs(point[2])))
    # A side moves by as much as the root of the smaller share, which so matters down to eps².
    limit = jnp.full_like(x, -2 * math.log(eps))
    t = _root(_power_excess, -limit, limit, (powers, sides, log_height))
    rise = _power_parts(t, powers, sides, log_height)[2]
    kept = z * jnp.exp(jax.nn.log_sigmoid(t))
    on_surface = jnp.concatenate([jnp.where(sides > 0, sides, 0) + rise, kept[None]])
    return _choose(inside, given, opposite, on_surface)


def _power_parts(
    t: jax.Array, powers: jax.Array, sides: jax.Array, log_height: jax.Array
) -> tuple[jax.Array, ...]:
    """Split `|z|` in the ratio `exp t`: the parts' logarithms, and each side's rise above `side₊`.

    A side `s` moves to the positive root of `u·(u - s) = power·kept·lost`.
    """
    kept, lost = ((log_height + jax.nn.log_sigmoid(each))[None] for each in (t, -t))
    log_mean = (jnp.log(powers) + kept + lost) / 2
    size = jnp.where(sides > 0, sides, -sides)
    return kept, lost, jnp.exp(log_mean - jnp.arcsinh(size * jnp.exp(-log_mean) / 2))


def _power_excess(
    t: jax.Array, powers: jax.Array, sides: jax.Array, log_height: jax.Array
) -> jax.Array:
    """`log(|z| / (x^alpha · y^(1 - alpha)))` at the moved point, in a form that cancels nothing."""
    kept, lost, rise = _power_parts(t, powers, sides, log_height)
    larger = jnp.log(jnp.where(sides > 0, sides, -sides) + rise)
    return (powers * jnp.where(sides > 0, kept - larger, larger - lost - jnp.log(powers))).sum(0)


def _choose(keep: jax.Array, kept: jax.Array, vanish: jax.Array, other: jax.Array) -> jax.Array:
    return jnp.where(vanish[None], 0, jnp.where(keep[None], kept, other))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(
    excess: Callable[..., jax.Array], low: jax.Array, high: jax.Array, data: tuple[jax.Array, ...]
) -> jax.Array:
    """Where each entry of `excess(t, *data)` turns positive, by bisection."""

    def halve(_: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        past = excess(middle, *data) > 0
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    # No bracket is wider than 2⁸.
    return control.repeat(jnp.finfo(low.dtype).nmant + 8, halve, (low, high))[0]


@_root.defjvp
@own_settings
def _root_jvp(
    excess: Callable[..., jax.Array], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[jax.Array, jax.Array]:
    t, data = _root(excess, *primals), primals[2]
    slope = jax.jvp(lambda t: excess(t, *data), (t,), (jnp.ones_like(t),))[1]
    # It vanishes only within rounding of a kink, where either side's derivative will do.
    slope = jnp.maximum(slope, epsilon(t))
    return t, -jax.jvp(lambda *data: excess(t, *data), data, tangents[2])[1] / slope
