"""The rows of second-order cones, from the user's upright form to the methods' rotated one.

A square below `t` is written `|(t - 1, 2x)| <= t + 1`, whose values lose the `1` to rounding once
`t` is large. So the first row and its *partner* give way to their sum and difference while they are
still data. The other rows are multiplied by `√2`, which makes the map `√2` times an orthogonal one.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxgp.constraints.within import Block
from jaxgp.core.module import Module
from jaxgp.linalg.structured import Operator, Sparse

_ROOT = 2**0.5


def rotated(block: Block, F: Any, g: Any) -> tuple[Block, Any, Any]:
    """The block with its partners, and its rows in the rotated form."""
    block = block.replace(partners=_partners(F, block.count, block.member.size))
    if isinstance(F, Operator):
        F = Operator(_RotatedProduct(block, F), F.shape)
    else:
        F = _rotated_entries(block, F) if isinstance(F, Sparse) else rotated_rows(block, F)
    return block, F, rotated_rows(block, g)


def rotated_rows(block: Block, rows: Any) -> Any:
    """Apply the map along the first axis. Known numbers stay known."""
    if _are_known(block.partners, rows):
        return _rotate(np, np.asarray(block.partners), np.asarray(rows))
    return _rotate(jnp, block.partners, rows)


def upright_weights(block: Block, z: jax.Array) -> jax.Array:
    """Apply the transposed map, which leads to the weights of the user's rows."""
    return jax.linear_transpose(lambda rows: _rotate(jnp, block.partners, rows), z)(z)[0]


def _are_known(*arrays: Any) -> bool:
    return not any(isinstance(array, jax.core.Tracer) for array in arrays)


def _rotate(xp: Any, partners: Any, rows: Any) -> Any:
    stack = rows.reshape(len(partners), len(rows) // len(partners), -1)
    is_partner = (xp.arange(stack.shape[1], dtype=np.int32)[None] == partners[:, None])[..., None]
    first, partner = stack[:, :1], xp.where(is_partner, stack, 0).sum(1, keepdims=True)
    # The second row moves to the partner's place.
    rest = xp.where(is_partner, stack[:, 1:2], stack)[:, 2:]
    return xp.concatenate([first + partner, first - partner, _ROOT * rest], 1).reshape(rows.shape)


def _rotated_entries(block: Block, F: Sparse) -> Sparse:
    values, rows, columns = F.inside()
    xp: Any = np if F.pattern else jnp
    member, place = xp.divmod(rows, block.member.size)
    first, partner = rows - place, xp.asarray(block.partners)[member]
    is_side = (place == 0) | (place == partner)
    # Each entry of the two rows enters the sum, and a copy of it the difference.
    copied = np.flatnonzero(is_side) if F.pattern else np.arange(len(rows))
    signs = xp.where(place == 0, 1, -1) * is_side
    factors = xp.concatenate([xp.where(is_side, 1, _ROOT), signs[copied]]).astype(values.dtype)
    rows = xp.where(is_side, first, xp.where(place == 1, first + partner, rows))
    rows, both = xp.concatenate([rows, first[copied] + 1]), np.r_[: len(rows), copied]
    entries = np.asarray(values) if _are_known(values) else values
    return Sparse(entries[both] * factors, rows, columns[both], F.shape)


class _RotatedProduct(Module):
    block: Block
    F: Operator

    def __call__(self, x: jax.Array) -> jax.Array:
        return rotated_rows(self.block, self.F.matvec(x))


def _partners(F: Any, count: int, size: int) -> Any:
    """In each cone, the row whose entries are nearest in size to those of the first."""
    if isinstance(F, Operator) or (isinstance(F, Sparse) and not F.pattern):
        return np.ones(count, np.int32)
    xp: Any = np if isinstance(F, Sparse) or _are_known(F) else jnp
    if isinstance(F, Sparse):
        # Traced values must not decide a pattern.
        values = np.abs(np.asarray(F.values)) if _are_known(F.values) else np.ones(len(F.rows))
        totals, shared = _overlaps(F, values, size)
    else:
        sizes = abs(xp.asarray(jax.lax.stop_gradient(F) if xp is jnp else F))
        sizes = sizes.reshape(count, size, -1)
        totals, shared = sizes.sum(2), xp.minimum(sizes, sizes[:, :1]).sum(2)
    both = totals + totals[:, :1]
    with np.errstate(all="ignore"):
        unlike = xp.where(both > 0, 1 - 2 * shared / both, 0)
    return 1 + unlike[:, 1:].argmin(1).astype(np.int32)


def _overlaps(F: Sparse, values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each row, and of the part of it that the first row of its cone has too."""
    matrix = scipy.sparse.csr_matrix((values, (F.rows, F.columns)), F.shape)
    firsts = np.ravel(matrix[F.rows - F.rows % size, F.columns]) if len(values) else values
    sums = (np.bincount(F.rows, v, F.shape[0]) for v in (values, np.minimum(values, firsts)))
    totals, shared = (each.reshape(-1, size) for each in sums)
    return totals, shared
