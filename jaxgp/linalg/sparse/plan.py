"""The index tables that a factorization follows, made once for each pattern.

They are arguments of the compiled program, and are padded, so that patterns of about the same
size share it. An index of `NOWHERE` marks padding, whose result is dropped.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxgp.linalg.sparse.ordering import Graph, dissect, graph_of, pick_leaves, without_leaves
from jaxgp.linalg.sparse.panels import (
    Panel,
    cut_into_levels,
    elimination_tree,
    pairs_among,
    tiles_for,
)
from jaxgp.linalg.sparse.segments import NOWHERE, Segments, ranks, segment
from jaxgp.linalg.sparse.sizes import sizes_of

# A NumPy array while a plan is made, and a JAX array when it is followed.
Table = Any

# A leaf's products are taken one by one, so past this many neighbors tiles are cheaper.
_MOST_LEAF_NEIGHBORS = 40
# Each width of a tile, with the mean length of a column up to which it is the fastest.
_WIDTHS = ((4, 8), (8, 20), (16, 100), (32, 1000), (64, np.inf))
# The numbers in a chunk of tiles: enough to pay for a turn of a loop, and few enough for the cache.
_CHUNK_ENTRIES = 2**7, 2**13


class Leaves(NamedTuple):
    """The columns that are eliminated first, all at once. A link is one of their entries.

    Attributes:
        by_slot: The links, as a matrix with a row for each slot and a column for each node.
        by_node: Its transpose.
        nodes: The leaf of each link.
        left, right: Each pair of links of one leaf.
        targets: The place in the tiles from which a pair's product is taken.
    """

    by_slot: Segments
    by_node: Segments
    nodes: Table
    left: Table
    right: Table
    targets: Table


class Tiles(NamedTuple):
    """The other columns, in panels. Each table has the shape `(chunks, chunk, ...)`.

    A panel has a diagonal tile, and a slot for each of its columns. A tile below the diagonal is
    stored with one row for each column of its panel. The last chunk of each table is padding.

    Attributes:
        nodes: The node in each slot of each panel.
        panels: The panel of each tile below the diagonal.
        rows: The slots of its rows.
        left, right: Each pair of tiles of one panel.
        targets: The places in the tiles from which a pair's product is taken.
        starts: For each level, its first chunks of panels, tiles and pairs; then their ends.
        levels: The number of levels.
    """

    nodes: Table
    panels: Table
    rows: Table
    left: Table
    right: Table
    targets: Table
    starts: Table
    levels: Table


class Plan(NamedTuple):
    """How to factor the symmetric matrices of one pattern.

    Attributes:
        slots: The slot of each node, which is `NOWHERE` for a leaf.
        links: For each given entry, the link that it is, if any.
        places: For each given entry and then each diagonal one, its place in the tiles, if any.
    """

    slots: Table
    links: Table
    places: Table
    leaves: Leaves
    tiles: Tiles


def make_plan(
    rows: np.ndarray, columns: np.ndarray, reluctance: np.ndarray, most_bytes: float
) -> Plan | None:
    """The plan for a pattern, or None if it and the factor would take more than `most_bytes`.

    Args:
        rows, columns: The entries off the diagonal, each given once, on either side. Any that
            lies on the diagonal is padding.
        reluctance: For each node, a factor on its cost as a leaf. Infinity keeps it from being one.
        most_bytes: The limit.
    """
    graph = graph_of(len(reluctance), rows, columns)
    degrees = np.diff(graph.indptr).astype(np.int64)
    cost = np.where(degrees <= _MOST_LEAF_NEIGHBORS, (degrees + 1) * reluctance, np.inf)
    is_leaf = pick_leaves(graph, cost)
    # A pair of links takes three indices and a product.
    most_bytes -= 20 * pairs_among(degrees[is_leaf]).sum()
    if most_bytes < 0:
        return None
    rest = without_leaves(graph, is_leaf)
    order = dissect(rest)
    rest, nodes = rest[order][:, order], np.flatnonzero(~is_leaf)[order]
    # An index of four bytes serves as many products as a tile is wide.
    tree = elimination_tree(rest, most_bytes / 4 * _WIDTHS[-1][0])
    if tree is None:
        return None
    mean_length = (tree.counts**2).sum() / max(1, tree.counts.sum())
    suited = (next(w for w, most in _WIDTHS if f * mean_length <= most) for f in (1, 2 / 3, 3 / 2))
    width = sizes_of("tiles", len(reluctance)).choose("width", *suited)
    layout = _Layout(cut_into_levels(rest, tree, width), nodes, len(reluctance), width)
    if layout.bytes > most_bytes:
        return None
    leaves, links = _leaves(graph, is_leaf, layout, rows, columns)
    ends = [np.concatenate([end, np.arange(len(reluctance))]) for end in (rows, columns)]
    places = layout.locate(layout.slots[ends[0]], layout.slots[ends[1]])
    places[: len(rows)][rows == columns] = NOWHERE
    return Plan(layout.slots, links, places, leaves, layout.tiles())


class _Layout:
    """Where each panel, tile and pair of tiles lies, with each level filled up to whole chunks."""

    def __init__(
        self, levels: list[list[Panel]], nodes: np.ndarray, order: int, width: int
    ) -> None:
        suited = (np.clip(2 ** (f * len(nodes)).bit_length(), *_CHUNK_ENTRIES) for f in (2, 1, 4))
        entries = sizes_of("tiles", order).choose("chunk", *map(int, suited))
        self.width, self.levels = width, len(levels)
        # The last levels hold one panel each, with many tiles.
        self.chunks = np.maximum(np.array([1, 4, 4]) * entries // (4 * width**2), 1)
        panels = [panel for level in levels for panel in level]
        level = np.repeat(np.arange(len(levels)), [len(level) for level in levels])
        counts = np.array([tiles_for(len(panel.rows), width) for panel in panels], int)
        # For each panel: how many panels, tiles and pairs it has, and the number of the first.
        self.counts = np.stack([np.ones_like(counts), counts, pairs_among(counts)], axis=1)
        totals = np.zeros((len(levels) + 1, 3), int)
        np.add.at(totals, level + 1, self.counts)
        self.starts = np.cumsum(-(-totals // self.chunks), axis=0)
        gaps = self.starts * self.chunks - np.cumsum(totals, axis=0)
        self.firsts = np.cumsum(self.counts, axis=0) - self.counts + gaps[level]
        ends = zip(("panels", "tiles", "pairs"), self.starts[-1] + 1, strict=True)
        self.sizes = [sizes_of("tiles", order).length(*end) for end in ends] * self.chunks
        # The factorization holds up to four numbers of eight bytes for each entry of a tile.
        self.bytes = width**2 * (32 * self.sizes[:2].sum() + 4 * self.sizes[2])

        self.slots = np.full(order, NOWHERE, np.int32)
        for panel, first in zip(panels, self.firsts[:, 0] * width, strict=True):
            self.slots[nodes[panel.columns]] = first + np.arange(len(panel.columns))
        self.rows = np.full(self.sizes[1] * width, NOWHERE, np.int32)
        for panel, first in zip(panels, self.firsts[:, 1] * width, strict=True):
            self.rows[first : first + len(panel.rows)] = np.sort(self.slots[nodes[[*panel.rows]]])
        self.owners = np.zeros(self.sizes[1], np.int32)
        tiles = np.repeat(self.firsts[:, 1], counts) + ranks(counts)
        self.owners[tiles] = np.repeat(self.firsts[:, 0], counts)

    def locate(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The places of the entries that join these slots, or `NOWHERE` where none is stored."""
        width, stride = self.width, self.sizes[0] * self.width
        column, row = np.minimum(first, second).astype(np.int64), np.maximum(first, second)
        panel, offset = np.divmod(column, width)
        stored = np.flatnonzero(self.rows != NOWHERE)
        keys = np.append(self.owners[stored // width] * stride + self.rows[stored], 2**62)
        found = np.searchsorted(keys, panel * stride + row)
        tile, position = np.divmod(np.append(stored, 0)[found], width)
        is_diagonal = row // width == panel
        tile = np.where(is_diagonal, panel, self.sizes[0] + tile)
        place = (tile * width + offset) * width + np.where(is_diagonal, row % width, position)
        is_stored = (row != NOWHERE) & (is_diagonal | (keys[found] == panel * stride + row))
        return np.where(is_stored, place, NOWHERE).astype(np.int32)

    def tiles(self) -> Tiles:
        """The tables."""
        width, rows = self.width, self.rows.reshape(-1, self.width)
        nodes = np.full(self.sizes[0] * width, NOWHERE, np.int32)
        nodes[self.slots[self.slots != NOWHERE]] = np.flatnonzero(self.slots != NOWHERE)
        pairs = np.repeat(self.firsts[:, 2], self.counts[:, 2]) + ranks(self.counts[:, 2])
        left, right = np.zeros((2, self.sizes[2]), np.int32)
        left[pairs], right[pairs] = _pairs(self.firsts[:, 1], self.counts[:, 1])
        targets = np.full((self.sizes[2], width, width), NOWHERE, np.int32)
        # In parts, since `locate` holds a dozen arrays of the size of its result.
        for part in np.array_split(pairs, 1 + len(pairs) * width**2 // 2**20):
            first, second = rows[left[part], :, None], rows[right[part], None, :]
            targets[part] = np.where(first <= second, self.locate(first, second), NOWHERE)
        chunked = lambda kind, table: table.reshape(-1, self.chunks[kind], *table.shape[1:])
        # Each level has a chunk of panels or more.
        starts = np.zeros((self.sizes[0] // self.chunks[0], 3), np.int32)
        starts[: len(self.starts)] = self.starts
        return Tiles(
            chunked(0, nodes.reshape(-1, width)),
            chunked(1, self.owners),
            chunked(1, rows),
            chunked(2, left),
            chunked(2, right),
            chunked(2, targets),
            starts,
            np.int32(self.levels),
        )


def _leaves(
    graph: Graph, is_leaf: np.ndarray, layout: _Layout, rows: np.ndarray, columns: np.ndarray
) -> tuple[Leaves, np.ndarray]:
    """The tables of the leaves, and the link that each entry is."""
    order, own = len(is_leaf), graph[is_leaf].sorted_indices()
    counts = np.diff(own.indptr)
    nodes, slots = np.repeat(np.flatnonzero(is_leaf), counts), layout.slots[own.indices]
    left, right = _pairs(own.indptr[:-1], counts)
    targets = layout.locate(slots[left], slots[right])
    leaf, other = np.where(is_leaf[rows], [rows, columns], [columns, rows]).astype(np.int64)
    links = np.searchsorted(nodes * order + own.indices, leaf * order + other)
    padded = sizes_of("leaves", order).padded
    leaves = Leaves(
        segment(slots, nodes, sizes_of("links by slot", order)),
        segment(nodes, slots, sizes_of("links by node", order)),
        padded("links", nodes, 0),
        padded("pairs", left, 0),
        padded("pairs", right, 0),
        padded("pairs", targets, NOWHERE),
    )
    return leaves, np.where(is_leaf[leaf] & (leaf != other), links, NOWHERE).astype(np.int32)


def _pairs(firsts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every `i <= j` within each range of `counts` numbers from `firsts`."""
    left = np.repeat(firsts, counts) + ranks(counts)
    partners = np.repeat(counts, counts) - ranks(counts)
    return np.repeat(left, partners), np.repeat(left, partners) + ranks(partners)
