"""The structure of the factor `L`: its elimination tree, cut into panels of a few columns.

A panel is stored densely over the rows that any of its columns has, in square tiles. The panels
of one level do not depend on each other.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxgp.linalg.sparse.ordering import Graph


class Tree(NamedTuple):
    """Each column's first row below the diagonal, or -1, and its number of such rows."""

    parents: list[int]
    counts: np.ndarray


class Panel(NamedTuple):
    """Columns that are eliminated together, in ascending order, and their rows outside those."""

    columns: list[int]
    rows: set[int]


def elimination_tree(graph: Graph, most_products: float) -> Tree | None:
    """The tree of a graph in its order, or None once the factorization takes too many products."""
    later = _later_neighbors(graph)
    inherited: dict[int, set[int]] = {}
    parents, counts, products = [], [], 0
    for column, neighbors in enumerate(later):
        rows = inherited.pop(column, set())
        rows.update(neighbors)
        rows.discard(column)
        parents.append(min(rows, default=-1))
        counts.append(len(rows))
        products += pairs_among(len(rows))
        if products > most_products:
            return None
        if rows:
            # Merging the smaller set into the larger keeps a long chain from being copied.
            smaller, larger = sorted((rows, inherited.get(parents[-1], set())), key=len)
            larger |= smaller
            inherited[parents[-1]] = larger
    return Tree(parents, np.array(counts, np.int64))


def cut_into_levels(graph: Graph, tree: Tree, width: int) -> list[list[Panel]]:
    """Panels of at most `width` columns. Each has its rows in the panels of later levels."""
    later = _later_neighbors(graph)
    levels: dict[int, list[Panel]] = {}
    inherited: dict[int, set[int]] = {}
    for level, columns in _subtrees(tree.parents, width):
        rows: set[int] = set()
        for column in columns:
            rows.update(later[column], inherited.pop(column, ()))
        rows.difference_update(columns)
        if rows:
            inherited.setdefault(min(rows), set()).update(rows)
        levels.setdefault(level, []).append(Panel(columns, rows))
    return [_packed(levels[level], width) for level in sorted(levels)]


def pairs_among(count: Any) -> Any:
    """The number of entries in a triangle of this order, or of each of several."""
    return count * (count + 1) // 2


def tiles_for(rows: int, width: int) -> int:
    """The number of tiles that hold so many rows."""
    return -(-rows // width)


def _later_neighbors(graph: Graph) -> list[list[int]]:
    from scipy import sparse

    upper = sparse.triu(graph, format="csr")
    neighbors, starts = upper.indices.tolist(), upper.indptr.tolist()
    return [neighbors[start:end] for start, end in zip(starts, starts[1:], strict=False)]


def _subtrees(parents: list[int], width: int) -> list[tuple[int, list[int]]]:
    """Connected parts of the tree with their levels, children first.

    Such a part has only the rows of its top column. Each column takes in the parts of its children
    while they fit, the deepest first, since that keeps the levels few.
    """
    below: dict[int, list[tuple[int, list[int]]]] = {}
    parts = []
    for column, parent in enumerate(parents):
        level, columns = 0, [column]
        for child_level, child in sorted(below.pop(column, []), key=lambda part: -part[0]):
            fits = len(columns) + len(child) <= width
            level = max(level, child_level + (not fits))
            if fits:
                columns += child
            else:
                parts.append((child_level, sorted(child)))
        below.setdefault(parent, []).append((level, columns))
    parts += [(level, sorted(columns)) for level, columns in below.get(-1, [])]
    return sorted(parts, key=lambda part: part[1][-1])


def _packed(panels: list[Panel], width: int) -> list[Panel]:
    """Join narrow panels of one level, where that adds no products of tiles."""
    work = lambda rows: pairs_among(tiles_for(len(rows), width) + 1)
    packed: list[Panel] = []
    # Panels with the same parent tend to have the same rows.
    for panel in sorted(panels, key=lambda panel: min(panel.rows, default=-1)):
        if packed and len(packed[-1].columns) + len(panel.columns) <= width:
            joined = Panel(sorted(packed[-1].columns + panel.columns), packed[-1].rows | panel.rows)
            if work(joined.rows) <= work(packed[-1].rows) + work(panel.rows):
                packed[-1] = joined
                continue
        packed.append(panel)
    return packed
