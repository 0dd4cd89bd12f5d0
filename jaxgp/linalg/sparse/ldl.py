"""`LDL'` of a sparse symmetric matrix, by following a `Plan`.

There is no pivoting, so the matrix should be quasi-definite: definite in the nodes with a positive
diagonal, and negative definite in the others. Then the factor exists in every order (Vanderbei).

With `B` for the entries below a panel, whose diagonal tile is `LDL'`, eliminating the panel takes
`W'D⁻¹W` from the later ones, where `W = L⁻¹B'`. A solve needs only `L⁻¹`, `D` and `W'D⁻¹L⁻¹`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgp.core.arrays import entry
from jaxgp.linalg.sparse.loops import Parts, Stage, through_levels, through_tiles, with_chunks
from jaxgp.linalg.sparse.plan import Plan, Tiles
from jaxgp.linalg.sparse.segments import NOWHERE, add_at, pick, take
from jaxgp.xla import control

# For tiles up to this width, calling a matrix product costs more than computing it.
_WIDEST_UNROLLED = 8
Floored = Callable[[jax.Array, jax.Array], jax.Array]


class Factor(NamedTuple):
    """The numbers of a factorization.

    Attributes:
        leaf_pivots: `D` for the leaves, and infinity for the other nodes.
        by_slot, by_node: The leaves' columns of `L`, in the two layouts of the plan.
        pivots: `D` for the slots.
        inverses: `L⁻¹` for each panel.
        couplings: `W'D⁻¹L⁻¹` for each tile below the diagonal.
        margin: The least ratio of a pivot, as it was found, to its floor.
    """

    leaf_pivots: jax.Array
    by_slot: jax.Array
    by_node: jax.Array
    pivots: jax.Array
    inverses: jax.Array
    couplings: jax.Array
    margin: jax.Array


def factor(
    plan: Plan, entries: jax.Array, diagonal: jax.Array, floors: jax.Array, any_sign: bool = False
) -> Factor:
    """Factor the matrix with this diagonal, and these entries off it.

    Each pivot is given the sign of its floor and at least its size, since rounding can leave
    nothing of a pivot whose row depends on earlier ones. With `any_sign`, one that is larger
    than its floor keeps its own sign.
    """
    floored = functools.partial(_floored, any_sign=any_sign)
    leaves, tiles, is_leaf = plan.leaves, plan.tiles, plan.slots == NOWHERE
    leaf_pivots = jnp.where(is_leaf, floored(diagonal, floors), jnp.inf)
    links = add_at(jnp.zeros(len(leaves.nodes), diagonal.dtype), plan.links, entries)
    ratios = links / pick(leaf_pivots, leaves.nodes)

    size = (tiles.nodes.size + tiles.rows.size) * tiles.nodes.shape[-1]
    stored = add_at(jnp.zeros(size, diagonal.dtype), plan.places, jnp.append(entries, diagonal))
    stored = add_at(stored, leaves.targets, -pick(ratios, leaves.left) * pick(links, leaves.right))
    slot_floors = take(floors, tiles.nodes, fill=1)
    _, found, inverses, _, _, couplings = _factor_tiles(tiles, stored, slot_floors, floored)

    pivots = floored(found, slot_floors)
    margins = jnp.where(is_leaf, diagonal, pick(found.ravel(), plan.slots)) / floors
    margins = jnp.abs(margins) if any_sign else margins
    # A minimum need not carry a NaN on every backend.
    margin = jnp.where(jnp.isnan(margins), 0, margins).min()
    columns = leaves.by_slot.arrange(ratios), leaves.by_node.arrange(ratios)
    return Factor(leaf_pivots, *columns, pivots, inverses, couplings, margin)


def solve(plan: Plan, factor: Factor, right: jax.Array) -> jax.Array:
    """Solve `LDL'x = right`."""
    (by_slot, by_node, *_), tiles = plan.leaves, plan.tiles
    width = tiles.nodes.shape[-1]
    columns = lambda chunk: (
        entry(tiles.panels, chunk)[:, None] * width + jnp.arange(width, dtype=jnp.int32)
    )

    def forward(chunk: jax.Array, x: jax.Array) -> jax.Array:
        moved = _product(entry(factor.couplings, chunk), pick(x, columns(chunk))[:, :, None])
        return add_at(x, entry(tiles.rows, chunk), -moved)

    def backward(chunk: jax.Array, x: jax.Array) -> jax.Array:
        known = pick(x, entry(tiles.rows, chunk))[:, None, :]
        return add_at(x, columns(chunk), -_product(known, entry(factor.couplings, chunk)))

    from_leaves = by_slot.sum_rows(factor.by_slot * by_slot.gather(right), tiles.nodes.size)
    x = through_tiles(tiles, forward, take(right, tiles.nodes.ravel()) - from_leaves)
    x = _product(factor.inverses, x.reshape(*tiles.nodes.shape, 1))[..., 0] / factor.pivots
    x = _product(x[..., None, :], factor.inverses).ravel()
    x = through_tiles(tiles, backward, x, reverse=True)
    to_leaves = by_node.sum_rows(factor.by_node * by_node.gather(x), len(right))
    return take(x, plan.slots) + right / factor.leaf_pivots - to_leaves


class _Tiled(NamedTuple):
    """What is left to eliminate, and the results so far. `lowers` holds `W'D⁻¹`."""

    stored: jax.Array
    found: jax.Array
    inverses: jax.Array
    uppers: jax.Array
    lowers: jax.Array
    couplings: jax.Array


def _factor_tiles(tiles: Tiles, stored: jax.Array, floors: jax.Array, floored: Floored) -> _Tiled:
    """Eliminate the panels. `stored` has the diagonal tiles, and then the others."""
    width = floors.shape[-1]

    def read(now: _Tiled, start: int, count: int, chunk: jax.Array) -> jax.Array:
        size = count * width**2
        part = lax.dynamic_slice_in_dim(now.stored, start + chunk * size, size)
        return part.reshape(count, width, width)

    def factor_panels(chunk: jax.Array, now: _Tiled) -> Parts:
        panels = read(now, 0, floors.shape[1], chunk)
        found, inverses = _factor_dense(panels, entry(floors, chunk), floored)
        return {"found": found, "inverses": inverses}

    def solve_tiles(chunk: jax.Array, now: _Tiled) -> Parts:
        own = lambda table: pick(_unchunked(table), entry(tiles.panels, chunk))
        inverses, pivots = own(now.inverses), floored(own(now.found), own(floors))
        uppers = _product(inverses, read(now, floors.size * width, tiles.rows.shape[1], chunk))
        # XLA would fold the transpose into the next product, which then runs half as fast.
        lowers = lax.optimization_barrier(uppers.mT / pivots[:, None, :])
        return {"uppers": uppers, "lowers": lowers, "couplings": _product(lowers, inverses)}

    def subtract_pairs(chunk: jax.Array, now: _Tiled) -> Parts:
        lowers = pick(_unchunked(now.lowers), entry(tiles.left, chunk))
        uppers = pick(_unchunked(now.uppers), entry(tiles.right, chunk))
        return {"targets": entry(tiles.targets, chunk), "products": _product(lowers, uppers)}

    def write(now: _Tiled, chunks: jax.Array, parts: Parts) -> _Tiled:
        return now._replace(
            **{k: with_chunks(getattr(now, k), chunks, v) for k, v in parts.items()}
        )

    def subtract(now: _Tiled, _: jax.Array, parts: Parts) -> _Tiled:
        return now._replace(stored=add_at(now.stored, parts["targets"], -parts["products"]))

    blank = lambda table: jnp.zeros((*table.shape, width), stored.dtype)
    start = _Tiled(stored, jnp.zeros_like(floors), blank(floors), *[blank(tiles.rows)] * 3)
    stages = [
        Stage(factor_panels, write),
        Stage(solve_tiles, write),
        Stage(subtract_pairs, subtract),
    ]
    return through_levels(tiles, stages, start)


def _factor_dense(
    upper: jax.Array, floors: jax.Array, floored: Floored
) -> tuple[jax.Array, jax.Array]:
    """`D` as found and `L⁻¹` for a stack of tiles, of which only the upper triangles are read."""
    index = jnp.arange(upper.shape[-1], dtype=jnp.int32)

    def clear_column(k: jax.Array, table: jax.Array) -> jax.Array:
        # Left of its pivot, row k holds L⁻¹ by now. To the right, it also stands for column k.
        row = entry(table, k, axis=1)
        pivot = floored(entry(row, k, axis=1), entry(floors, k, axis=1))
        ratios = jnp.where(index > k, row / pivot[:, None], 0)
        # As one array, these are computed once and not for each entry of the table.
        ratios, row = lax.optimization_barrier(jnp.stack([ratios, jnp.where(index == k, 1, row)]))
        kept = jnp.where((index == k) & (index[:, None] > k), 0, table)
        return kept - ratios[:, :, None] * row[:, None, :]

    table = control.for_each(0, len(index), clear_column, upper)
    inverse = jnp.where(index[:, None] > index, table, index[:, None] == index)
    return jnp.diagonal(table, axis1=1, axis2=2), inverse


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left @ right` for stacks of matrices."""
    if left.shape[-1] > _WIDEST_UNROLLED:
        return left @ right
    terms = (left[..., k, None] * right[..., k, None, :] for k in range(left.shape[-1]))
    return functools.reduce(jnp.add, terms)


def _floored(pivots: jax.Array, floors: jax.Array, any_sign: bool) -> jax.Array:
    signs = jnp.where(jnp.abs(pivots) > jnp.abs(floors), pivots, floors) if any_sign else floors
    return jnp.sign(signs) * jnp.maximum(jnp.abs(pivots), jnp.abs(floors))


def _unchunked(table: jax.Array) -> jax.Array:
    return table.reshape(-1, *table.shape[2:])
