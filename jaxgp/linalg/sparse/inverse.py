"""The diagonal of a sparse matrix's inverse `Z`, from its factor (Takahashi, Fagan and Chin, 1973).

Going back through the panels, the entries of `Z` on the factor's pattern need only each other. With
`K` for the couplings of a panel `p` to its rows `r`:

    Z[r, p] = -Z[r, r]·K,    Z[p, p] = L⁻ᵀD⁻¹L⁻¹ - K'·Z[r, p]
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import entry
from jaxgp.linalg.sparse.ldl import Factor
from jaxgp.linalg.sparse.plan import Leaves, Plan, Tiles
from jaxgp.linalg.sparse.segments import NOWHERE, add_at, pick, take
from jaxgp.xla import control


def inverse_diagonal(plan: Plan, factor: Factor) -> jax.Array:
    """An entry for each node, be it a leaf or in a tile."""
    stored = _on_tiles(plan.tiles, factor)
    diagonal = jnp.diagonal(stored[: factor.pivots[..., 0].size], axis1=1, axis2=2)
    return take(diagonal.ravel(), plan.slots) + _on_leaves(plan.leaves, factor, stored.ravel())


def _on_tiles(tiles: Tiles, factor: Factor) -> jax.Array:
    """`Z` in the layout of the factor: the diagonal tiles, and then the others."""
    width, panels = factor.pivots.shape[-1], factor.pivots[..., 0].size
    couplings = factor.couplings.reshape(-1, width, width)

    def from_pairs(chunk: jax.Array, stored: jax.Array) -> jax.Array:
        left, right, targets = (entry(t, chunk) for t in (tiles.left, tiles.right, tiles.targets))
        block = take(stored.ravel(), targets)
        # A tile paired with itself holds one triangle, whose diagonal must count once.
        other = jnp.where((left == right)[:, None, None] & jnp.eye(width, dtype=bool), 0, block)
        terms = pick(couplings, right).mT @ block.mT, pick(couplings, left).mT @ other
        return stored.at[panels + jnp.append(left, right)].add(-jnp.concatenate(terms))

    def from_tiles(chunk: jax.Array, stored: jax.Array) -> jax.Array:
        count = tiles.rows.shape[1]
        below = lax.dynamic_slice_in_dim(stored, panels + chunk * count, count)
        return stored.at[entry(tiles.panels, chunk)].add(-below @ entry(factor.couplings, chunk))

    def go_back(turn: jax.Array, stored: jax.Array) -> jax.Array:
        first, end = (
            entry(tiles.starts, tiles.levels - 1 - turn),
            entry(tiles.starts, tiles.levels - turn),
        )
        stored = control.for_each(first[2], end[2], from_pairs, stored)
        return control.for_each(first[1], end[1], from_tiles, stored)

    own = (factor.inverses.mT / factor.pivots[..., None, :]) @ factor.inverses
    start = jnp.concatenate([own.reshape(-1, width, width), jnp.zeros_like(couplings)])
    return control.for_each(0, tiles.levels, go_back, start)


def _on_leaves(leaves: Leaves, factor: Factor, stored: jax.Array) -> jax.Array:
    """`1/d + l'Z[r, r]l` for a leaf's column `l`, and zero for the other nodes."""
    ratios = add_at(
        jnp.zeros(len(leaves.nodes), stored.dtype), leaves.by_node.entries, factor.by_node
    )
    terms = pick(ratios, leaves.left) * pick(ratios, leaves.right) * take(stored, leaves.targets)
    owners = jnp.where(leaves.targets == NOWHERE, NOWHERE, pick(leaves.nodes, leaves.left))
    return add_at(
        1 / factor.leaf_pivots, owners, jnp.where(leaves.left == leaves.right, 1, 2) * terms
    )
