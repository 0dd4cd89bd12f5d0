"""The penalties that set entries, or groups of them, to zero."""

import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxgp.core.frames import without_pandas
from jaxgp.core.labels import in_one_order
from jaxgp.core.module import PyTree, static
from jaxgp.core.sealed import seal, unseal
from jaxgp.core.settings import own_settings
from jaxgp.penalties.base import Weighted
from jaxgp.sets.points import as_point, ravel, spread


class L1(Weighted):
    """`Σ weight·|x - center|`, the lasso. The proximal map is the soft threshold.

    Attributes:
        weight: A scalar, an array, or a pytree prefix of the point. Zero leaves an entry free.
        center: Likewise. An entry that the penalty holds equals it exactly.

    Examples:
        >>> print(jaxgp.L1(1.0).prox([3.0, -0.5], 1.0))
        [2. 0.]
    """

    center: PyTree = 0.0
    self_contained = True

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["center"] = seal(without_pandas("L1's center", self.center))

    def sizes(self, x: jax.Array) -> jax.Array:
        """Each entry's distance from zero."""
        return jnp.sign(x) * x

    def entrywise(self, x: PyTree) -> "L1":
        """The same penalty on the ravelled point, with a weight and a center for each entry."""
        center = spread("L1's center", self.center, x, 0)
        return self.replace(weight=ravel(self.weights(x))[0], center=ravel(center)[0])

    @in_one_order
    @own_settings
    def value(self, x: PyTree) -> jax.Array:
        """`g(x)`, a scalar."""
        x = as_point("x", x)
        flat = self.entrywise(x)
        return jnp.sum(flat.weight * self.sizes(ravel(x)[0] - flat.center))

    @in_one_order
    @own_settings
    def prox(self, y: PyTree, step: ArrayLike) -> PyTree:
        """The `x` that minimizes `step·g(x) + |x - y|²/2`, shaped like `y`."""
        y = as_point("y", y)
        flat, (y, unravel) = self.entrywise(y), ravel(y)
        offset, threshold = y - flat.center, jnp.asarray(step, y.dtype) * flat.weight
        is_held = (jnp.abs(offset) <= threshold) & (flat.weight > 0)
        return unseal(
            unravel(
                jnp.where(is_held, flat.center, y - jnp.where(offset < 0, -threshold, threshold))
            )
        )


class GroupL2(Weighted):
    """`Σ weight·|group|₂`, the group lasso (Yuan and Lin, 2006), which zeroes whole groups.

    Attributes:
        weight: A scalar, an array with an entry for each group, or a pytree prefix of those.
        axis: The axis or axes along which each leaf's groups lie. With None, a leaf is one group.

    Examples:
        >>> print(jaxgp.GroupL2(2.5).prox([[3.0, 4.0], [1.0, 1.0]], 1.0))
        [[1.5 2. ]
         [0.  0. ]]
    """

    axis: int | Sequence[int] | None = static(default=-1)
    self_contained = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.axis is None:
            return
        try:
            axes = tuple(map(operator.index, np.ravel(self.axis)))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"GroupL2's axis must be an int, a sequence of ints or None, but is {self.axis!r}."
            ) from error
        # It is part of the structure, which must be hashable.
        vars(self)["axis"] = axes if np.ndim(self.axis) else axes[0]

    def sizes(self, x: jax.Array) -> jax.Array:
        """The length of each group, with a zero derivative at zero."""
        axes = self._axes(x)
        unit = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axes, keepdims=True, initial=0))
        squares = jnp.sum((x / jnp.where(unit == 0, 1, unit)) ** 2, axes)
        return unit.squeeze(axes) * jnp.sqrt(jnp.where(squares == 0, 1, squares))

    def shrink(self, y: jax.Array, threshold: jax.Array) -> jax.Array:
        """Shorten each group by its threshold."""
        length, threshold = (jnp.expand_dims(a, self._axes(y)) for a in (self.sizes(y), threshold))
        is_held = (length <= threshold) & (threshold > 0)
        direction = y / jnp.where(is_held | (length == 0), 1, length)
        return jnp.where(is_held, 0, y - threshold * direction)

    def _axes(self, x: jax.Array) -> tuple[int, ...]:
        if self.axis is None or x.ndim == 0:
            return tuple(range(x.ndim))
        axes = tuple(self.axis) if isinstance(self.axis, Sequence) else (self.axis,)
        if not all(-x.ndim <= axis < x.ndim for axis in axes):
            raise ValueError(
                f"GroupL2's axis is {self.axis}, but the point has a leaf of shape {x.shape}. "
                "To penalize only some leaves, pass a pytree of penalties, with None for the rest."
            )
        return axes
