"""Loops that carry their scalars stacked in two vectors.

On a CPU, each carried array costs a kernel to compile and to launch, however small it is.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.xla import control

T = TypeVar("T")
Packed = tuple[dict[int, jax.Array], list[jax.Array]]


class Packer(Generic[T]):
    """Stacks the scalars of states like `example`. Integers must fit 32 bits."""

    def __init__(self, example: T) -> None:
        leaves = jax.tree.leaves(example)
        self.structure: Any = jax.tree.structure(example)
        self.dtypes = [jnp.result_type(leaf) for leaf in leaves]
        kinds: dict[Any, list[int]] = {}
        for index, (leaf, dtype) in enumerate(zip(leaves, self.dtypes, strict=True)):
            if jnp.ndim(leaf) == 0:
                carrier = dtype if jnp.issubdtype(dtype, jnp.floating) else jnp.int32
                kinds.setdefault(carrier, []).append(index)
        self.groups = list(kinds.items())

    def pack(self, state: T) -> Packed:
        """The leaves that stay as they are, and the stacks."""
        leaves = dict(enumerate(self.structure.flatten_up_to(state)))
        stacks = [_stack([leaves.pop(i) for i in group], dtype) for dtype, group in self.groups]
        return leaves, stacks

    def unpack(self, packed: Packed) -> T:
        """The state again."""
        leaves = dict(packed[0])
        for (_, group), stack in zip(self.groups, packed[1], strict=True):
            leaves |= {i: stack[place].astype(self.dtypes[i]) for place, i in enumerate(group)}
        return self.structure.unflatten([leaves[index] for index in range(len(leaves))])


def while_loop(running: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`."""
    packer = Packer(start)
    step = lambda packed: packer.pack(body(packer.unpack(packed)))
    goes_on = lambda packed: running(packer.unpack(packed))
    return packer.unpack(control.while_loop(goes_on, step, packer.pack(start)))


def _stack(scalars: list[jax.Array], dtype: Any) -> jax.Array:
    """`jnp.stack`, as selections, which XLA fuses with the work that gives the scalars."""
    stacked = jnp.zeros(len(scalars), dtype)
    for place, scalar in enumerate(scalars):
        stacked = jnp.where(np.arange(len(scalars)) == place, jnp.asarray(scalar, dtype), stacked)
    return stacked
