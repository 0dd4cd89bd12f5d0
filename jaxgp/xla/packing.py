"""Many small arrays that travel as one or two vectors.

On a CPU, each carried array costs a kernel to compile and to launch, however small it is.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import cut
from jaxgp.core.module import Module, static
from jaxgp.xla import control
from jaxgp.xla.kernels import together

T = TypeVar("T")
Packed = tuple[dict[int, jax.Array], list[jax.Array]]


class Joined(Module):
    """A pytree as one vector with the dtype of its first leaf, which must hold its integers."""

    numbers: jax.Array
    structure: Any = static()
    types: tuple[jax.ShapeDtypeStruct, ...] = static()

    @classmethod
    def of(cls, tree: Any) -> "Joined":
        """Join the leaves."""
        leaves, structure = jax.tree.flatten(tree)
        parts = together([leaf.astype(leaves[0].dtype).ravel() for leaf in leaves])
        types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return cls(jnp.concatenate(parts), structure, types)

    def split(self) -> Any:
        """The pytree again."""
        parts = cut(self.numbers, *np.cumsum([kind.size for kind in self.types[:-1]]))
        restore = lambda part, kind: part.reshape(kind.shape).astype(kind.dtype)
        return self.structure.unflatten(map(restore, parts, self.types))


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
    if not __import__("os").environ.get("PACK"): return control.while_loop(running, body, start)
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
