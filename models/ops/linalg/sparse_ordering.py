"""Nested dissection of a graph whose nodes have positions.

Each part is cut by the best of many planes. In a large part, a maximum flow then bends the cut to
the fewest nodes nearby. All the parts of one level are cut at once.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

_LEFT, _RIGHT, _SEPARATOR = range(3)
_LEAF = 16  # nodes; a part this small is all but dense in the factor
_BENT_FROM = 500  # nodes; smaller parts hold too little of the work to repay a flow
_DIRECTIONS = 12
_HOPS = 2  # how far a cut may bend, in edges


def dissect(graph: sparse.csr_array, positions: np.ndarray) -> np.ndarray:
    """An order of elimination, for a symmetric pattern with its diagonal and positions (n, 3)."""
    nodes = np.arange(graph.shape[0])
    slot = np.zeros(nodes.size, np.int64)  # where each node's part starts in the order
    while nodes.size:
        _, part, sizes = np.unique(slot[nodes], return_inverse=True, return_counts=True)
        side = _cut_by_planes(graph, positions[nodes], part, sizes)
        if (large := sizes[part] >= _BENT_FROM).any():
            bent = _bend(graph, side, large)
            better = _cost(*_counts(bent, part).T) < _cost(*_counts(side, part).T)
            side = np.where(better[part], bent, side)
        counts = _counts(side, part)
        slot[nodes] += (counts.cumsum(axis=1) - counts)[part, side]
        kept = np.flatnonzero((side != _SEPARATOR) & (counts[part, side] > _LEAF))
        kept = kept[np.argsort(slot[nodes[kept]], kind="stable")]
        nodes, graph = nodes[kept], graph[kept][:, kept]
    return np.argsort(slot, kind="stable")


def _counts(side: np.ndarray, part: np.ndarray) -> np.ndarray:
    return np.bincount(3 * part + side, minlength=3 * (part[-1] + 1)).reshape(-1, 3)


def _cost(left: np.ndarray, right: np.ndarray, separator: np.ndarray) -> np.ndarray:
    """Low for a small separator between even sides, and infinite if a side is empty."""
    with np.errstate(divide="ignore"):
        return (separator + 1) / (left * right)


def _cut_by_planes(
    graph: sparse.csr_array, positions: np.ndarray, part: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Each node's side. ``part`` ascends, and a part that no plane divides is all separator."""
    n, first = part.size, sizes.cumsum() - sizes
    start, size = first[part], sizes[part]
    side, best = np.full(n, _SEPARATOR), np.full(sizes.size, np.inf)
    for normal in _normals():
        # A part has as many planes as nodes, evenly spaced; each node has the one just above it.
        height = positions @ normal
        height -= np.minimum.reduceat(height, first)[part]
        height /= np.maximum.reduceat(height, first)[part] + np.finfo(float).tiny
        plane = (start + height * (size - 1)).astype(np.int32)
        reach = np.maximum.reduceat(plane.take(graph.indices), graph.indptr[:-1])
        below, left = (np.bincount(x, minlength=n).cumsum() - start for x in (plane, reach))
        cost = _cost(left, size - below, below - left)
        least = np.minimum.reduceat(cost, first)
        cut = np.minimum.reduceat(np.where(cost == least[part], np.arange(n), n), first)[part]
        sides = np.where(plane > cut, _RIGHT, np.where(reach > cut, _SEPARATOR, _LEFT))
        side, best = np.where((least < best)[part], sides, side), np.minimum(least, best)
    return side


def _normals() -> np.ndarray:
    """Unit vectors spread over a hemisphere, along Fibonacci's spiral."""
    step = np.arange(_DIRECTIONS) + 0.5
    up, turn = step / _DIRECTIONS, step * np.pi * (3 - np.sqrt(5))
    out = np.sqrt(1 - up**2)
    return np.column_stack([out * np.cos(turn), out * np.sin(turn), up])


def _bend(graph: sparse.csr_array, side: np.ndarray, large: np.ndarray) -> np.ndarray:
    """The sides of the smallest separators within a band around those of the ``large`` parts."""
    in_band = large & (side == _SEPARATOR)
    for _ in range(_HOPS):
        in_band = graph @ in_band
    band = np.flatnonzero(in_band)
    rows, m = graph[band], band.size
    fed, drained = (np.flatnonzero(rows @ (~in_band & (side == s))) for s in (_LEFT, _RIGHT))
    # Each node is an entrance and an exit, joined by the only arcs that a flow can fill.
    source, sink = 2 * m, 2 * m + 1
    tails, heads = rows[:, band].nonzero()
    tails = np.concatenate([np.arange(m), m + tails, np.full(fed.size, source), m + drained])
    heads = np.concatenate([m + np.arange(m), heads, fed, np.full(drained.size, sink)])
    capacity = np.where(np.arange(tails.size) < m, 1, 2).astype(np.int32)
    arcs = tails.astype(np.int32), heads.astype(np.int32)
    network = sparse.csr_array((capacity, arcs), (sink + 1, sink + 1))
    spare = network - maximum_flow(network, source, sink).flow > 0
    reached = np.zeros(sink + 1, bool)
    reached[breadth_first_order(spare, source, return_predecessors=False)] = True
    bent = side.copy()
    bent[band] = np.where(reached[m:source], _LEFT, np.where(reached[:m], _SEPARATOR, _RIGHT))
    return bent
