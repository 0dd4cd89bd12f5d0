"""The order in which to eliminate the nodes of a symmetric pattern's graph.

First go the leaves: nodes with few neighbors, no two of them adjacent, which can all be eliminated
at once. Nested dissection orders the rest, since the height of its tree, which is the length of
the serial loop, is short even for a chain.
"""

from typing import Any

import numpy as np

# A `scipy.sparse.csr_array` that is symmetric and has an empty diagonal.
Graph = Any

# Each round of picking leaves settles most of the nodes that are left.
_PICKING_ROUNDS = 8
# A node with more neighbors than this times the root of the order is dense (Amestoy, Davis, Duff).
_DENSE = 10


def graph_of(order: int, rows: np.ndarray, columns: np.ndarray) -> Graph:
    """The graph with an edge for each entry off the diagonal."""
    from scipy import sparse

    off = rows != columns
    ends = np.concatenate([rows[off], columns[off]]), np.concatenate([columns[off], rows[off]])
    return sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(order, order))


def pick_leaves(graph: Graph, cost: np.ndarray) -> np.ndarray:
    """A mask of nodes of which no two are adjacent, the cheap ones first and none of infinite cost.

    This is Luby's method: in each round, every node that is cheaper than its open neighbors joins.
    """
    order = len(cost)
    # Ties are broken at random, or a chain would give one leaf in each round.
    rank = np.argsort(np.lexsort((np.random.default_rng(0).random(order), cost)))
    nodes, neighbors = graph.nonzero()
    is_leaf, is_open = np.zeros(order, bool), np.isfinite(cost)
    for _ in range(_PICKING_ROUNDS):
        contested = is_open[nodes] & is_open[neighbors]
        nodes, neighbors = nodes[contested], neighbors[contested]
        wins = is_open.copy()
        wins[nodes[rank[neighbors] < rank[nodes]]] = False
        is_leaf |= wins
        is_open &= ~wins
        is_open[neighbors[wins[nodes]]] = False
    return is_leaf


def without_leaves(graph: Graph, is_leaf: np.ndarray) -> Graph:
    """The graph of the other nodes, in which the neighbors of each leaf have become a clique."""
    rest = graph[~is_leaf]
    links = rest[:, is_leaf]
    return graph_of(rest.shape[0], *(rest[:, ~is_leaf] + links @ links.T).nonzero())


def dissect(graph: Graph) -> np.ndarray:
    """The nodes in the order of nested dissection. Dense ones would spoil every cut, so go last."""
    import pymetis

    is_dense = np.diff(graph.indptr) > _DENSE * graph.shape[0] ** 0.5
    nodes, thin = np.flatnonzero(~is_dense), graph[~is_dense][:, ~is_dense]
    if thin.nnz:
        order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(thin.indptr, thin.indices))
        nodes = nodes[np.asarray(order)]
    return np.concatenate([nodes, np.flatnonzero(is_dense)])
