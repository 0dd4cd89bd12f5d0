"""The order in which to eliminate the nodes of a symmetric pattern's graph.

First go the leaves: nodes with few neighbors, no two of them adjacent, which can all be eliminated
at once. Nested dissection orders the rest, since the height of its tree, which is the length of
the serial loop, is short even for a chain. METIS does that where it is installed, which is where
`pymetis` has a wheel.
"""

import importlib.util
from typing import Any

import numpy as np

# A `scipy.sparse.csr_array` that is symmetric and has an empty diagonal.
Graph = Any

# Each round of picking leaves settles most of the nodes that are left.
_PICKING_ROUNDS = 8
# A node with more neighbors than this times the root of the order is dense (Amestoy, Davis, Duff).
_DENSE = 10
# Without METIS, a part is cut if it is this many edges long. Minimum degree fills in less on short
# parts, but would eliminate a long one from its ends, in as many levels as it is long.
_LONG = 16
# A cut lies within this share of the length from the middle.
_BAND = 0.15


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
    is_dense = np.diff(graph.indptr) > _DENSE * graph.shape[0] ** 0.5
    nodes, thin = np.flatnonzero(~is_dense), graph[~is_dense][:, ~is_dense]
    if thin.nnz:
        has_metis = importlib.util.find_spec("pymetis") is not None
        nodes = nodes[_by_metis(thin) if has_metis else _by_level_sets(thin)]
    return np.concatenate([nodes, np.flatnonzero(is_dense)])


def _by_metis(graph: Graph) -> np.ndarray:
    import pymetis

    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))
    return np.asarray(order)


def _by_level_sets(graph: Graph) -> np.ndarray:
    """Cut long parts across (George and Liu, 1978), and order what is left by minimum degree."""
    left, cuts = np.arange(graph.shape[0]), []
    while len(cut := _separators(graph[left][:, left])):
        cuts.append(left[cut])
        left = np.delete(left, cut)
    # The separators count toward the degrees, but go last.
    by_degree = _by_minimum_degree(graph)
    return np.concatenate([by_degree[np.isin(by_degree, left)], *cuts[::-1]])


def _separators(graph: Graph) -> np.ndarray:
    """For each connected part that is long, the fewest nodes at one distance from its end."""
    from scipy.sparse import csgraph

    _, parts = csgraph.connected_components(graph, directed=False)
    sizes, distances = np.bincount(parts), np.zeros(len(parts), int)
    # The node that is farthest from some node lies near an end.
    for _ in range(3):
        ends = np.lexsort((distances, parts))[np.cumsum(sizes) - 1]
        distances = csgraph.dijkstra(graph, indices=ends, unweighted=True, min_only=True)
    lengths = np.zeros(len(sizes))
    np.maximum.at(lengths, parts, distances)
    off_middle = np.abs(distances - lengths[parts] / 2)
    nodes, neighbors = graph.nonzero()
    leads_on = np.unique(nodes[distances[neighbors] > distances[nodes]])
    fit = leads_on[((lengths[parts] >= _LONG) & (off_middle <= _BAND * lengths[parts]))[leads_on]]
    layers = parts[fit].astype(np.int64) * len(parts) + distances[fit].astype(np.int64)
    _, layers, widths = np.unique(layers, return_inverse=True, return_counts=True)
    ranked = np.lexsort((off_middle[fit], widths[layers]))
    best = ranked[np.unique(parts[fit][ranked], return_index=True)[1]]
    return fit[np.isin(layers, layers[best])]


def _by_minimum_degree(graph: Graph) -> np.ndarray:
    """SciPy offers this order only with a factorization, so it takes one that drops all entries."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    matrix = sparse.csc_array(graph + len(graph.indptr) * 10.0 * sparse.eye_array(graph.shape[0]))
    options = {"SymmetricMode": True}
    factors = spilu(matrix, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", options=options)
    return np.argsort(factors.perm_c)
