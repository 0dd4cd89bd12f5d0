"""What a penalty provides."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgp.core.frames import without_pandas
from jaxgp.core.inputs import require_range
from jaxgp.core.labels import in_one_order
from jaxgp.core.module import Module, PyTree
from jaxgp.core.sealed import seal, unseal
from jaxgp.core.settings import own_settings
from jaxgp.sets.points import as_point, spread


class Penalty(Module):
    """A convex term `g(x)` of the objective that may have kinks, for `penalty=`.

    To add one, subclass this and write `value` and `prox`. A subclass is a frozen dataclass and a
    pytree, so the numbers in its annotated fields can be traced, batched and differentiated.

    Examples:
        >>> class Hinge(jaxgp.Penalty):
        ...     weight: float
        ...     def value(self, x):
        ...         return self.weight * jnp.maximum(x, 0).sum()
        ...     def prox(self, y, step):
        ...         return y - jnp.clip(y, 0, step * self.weight)
        >>> print(jaxgp.minimize(lambda x: (x - 1) ** 2, 3.0, penalty=Hinge(5.0)).x)
        0.0
    """

    # Whether the methods read only the fields, so that they need not be traced on each call.
    self_contained: ClassVar[bool] = False

    def value(self, x: PyTree) -> jax.Array:
        """`g(x)`, a scalar."""
        raise NotImplementedError(f"{type(self).__name__} must define value(self, x).")

    def prox(self, y: PyTree, step: ArrayLike) -> PyTree:
        """The `x` that minimizes `step·g(x) + |x - y|²/2`, shaped like `y`."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(self, y, step).")


class Weighted(Penalty):
    """`Σ weight·size(leaf)` over the leaves of a point, where a leaf can have many sizes."""

    weight: PyTree

    def __post_init__(self) -> None:
        name = type(self).__name__
        if self.weight is None or callable(self.weight):
            raise TypeError(f"{name}'s weight must hold numbers, but is {self.weight!r}.")
        vars(self)["weight"] = seal(without_pandas(f"{name}'s weight", self.weight))
        for leaf in jax.tree.leaves(self.weight):
            require_range(name, "weight", leaf, at_least=0)

    def sizes(self, x: jax.Array) -> jax.Array:
        """The terms of one leaf, before they are weighted."""
        raise NotImplementedError

    def shrink(self, y: jax.Array, threshold: jax.Array) -> jax.Array:
        """The proximal map of one leaf, with `step·weight` shaped like its sizes."""
        raise NotImplementedError

    @in_one_order
    @own_settings
    def value(self, x: PyTree) -> jax.Array:
        """`g(x)`, a scalar."""
        total = lambda leaf, weight: jnp.sum(weight * self.sizes(leaf))
        return jnp.asarray(sum(jax.tree.leaves(self._each(total, x))))

    @in_one_order
    @own_settings
    def prox(self, y: PyTree, step: ArrayLike) -> PyTree:
        """The `x` that minimizes `step·g(x) + |x - y|²/2`, shaped like `y`."""
        shrink = lambda leaf, weight: self.shrink(leaf, jnp.asarray(step, leaf.dtype) * weight)
        return unseal(self._each(shrink, y))

    def weights(self, x: PyTree) -> PyTree:
        """A weight for each size. `None` is zero, and a traced one below zero is NaN."""
        blank = lambda leaf: jnp.zeros_like(jax.eval_shape(self.sizes, leaf))
        try:
            weights = spread(
                f"{type(self).__name__}'s weight", self.weight, jax.tree.map(blank, x), 0
            )
        except ValueError as error:
            error.add_note("There is one weight for each entry, group, matrix or difference.")
            raise
        return jax.tree.map(lambda weight: jnp.where(weight < 0, jnp.nan, weight), weights)

    def _each(self, function: Callable[..., jax.Array], x: PyTree) -> PyTree:
        x = as_point("x", x)
        return jax.tree.map(function, x, self.weights(x))
