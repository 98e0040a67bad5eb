"""Nested dissection of a graph whose nodes have positions.

Each part is cut by the best of many planes. In a large part, a maximum flow then refines the cut to
the smallest vertex separator nearby. All the parts of one level are cut at once.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

_LEFT, _RIGHT, _SEPARATOR = range(3)
_LEAF = 16  # nodes; a part this small is all but dense in the factor
_REFINE_FROM = 500  # nodes; smaller parts hold too little of the work to repay a flow
_DIRECTIONS = 12
_HOPS = 2  # how far refinement may move a cut, in edges


def dissect(graph: sparse.csr_array, positions: np.ndarray) -> np.ndarray:
    """Return an elimination order for a symmetric pattern, diagonal included, at (n, 3) points."""
    nodes = np.arange(graph.shape[0])
    slot = np.zeros(nodes.size, np.int64)  # where each node's part starts in the order
    while nodes.size:
        _, part, sizes = np.unique(slot[nodes], return_inverse=True, return_counts=True)
        side = _cut_by_planes(graph, positions[nodes], part, sizes)
        if (large := sizes[part] >= _REFINE_FROM).any():
            refined = _refine_by_max_flow(graph, side, large)
            better = _cost(*_counts(refined, part).T) < _cost(*_counts(side, part).T)
            side = np.where(better[part], refined, side)
        counts = _counts(side, part)
        slot[nodes] += (counts.cumsum(axis=1) - counts)[part, side]
        kept = np.flatnonzero((side != _SEPARATOR) & (counts[part, side] > _LEAF))
        kept = kept[np.argsort(slot[nodes[kept]], kind="stable")]
        nodes, graph = nodes[kept], graph[kept][:, kept]
    return np.argsort(slot, kind="stable")


def _counts(side: np.ndarray, part: np.ndarray) -> np.ndarray:
    return np.bincount(3 * part + side, minlength=3 * (part[-1] + 1)).reshape(-1, 3)


def _cost(left: np.ndarray, right: np.ndarray, separator: np.ndarray) -> np.ndarray:
    """Score a cut: low for a small separator between even sides, infinite if a side is empty."""
    with np.errstate(divide="ignore"):
        return (separator + 1) / (left * right)


def _cut_by_planes(
    graph: sparse.csr_array, positions: np.ndarray, part: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Return each node's side. ``part`` ascends; a part that no plane divides is all separator."""
    n, first = part.size, sizes.cumsum() - sizes
    start, size = first[part], sizes[part]
    side, best = np.full(n, _SEPARATOR), np.full(sizes.size, np.inf)
    for normal in _normals():
        # A part has as many planes as nodes, evenly spaced; each node has the one just above it.
        projection = positions @ normal
        projection -= np.minimum.reduceat(projection, first)[part]
        projection /= np.maximum.reduceat(projection, first)[part] + np.finfo(float).tiny
        plane = (start + projection * (size - 1)).astype(np.int32)
        reach = np.maximum.reduceat(plane.take(graph.indices), graph.indptr[:-1])
        below, left = (np.bincount(x, minlength=n).cumsum() - start for x in (plane, reach))
        cost = _cost(left, size - below, below - left)
        least = np.minimum.reduceat(cost, first)
        cut = np.minimum.reduceat(np.where(cost == least[part], np.arange(n), n), first)[part]
        sides = np.where(plane > cut, _RIGHT, np.where(reach > cut, _SEPARATOR, _LEFT))
        side, best = np.where((least < best)[part], sides, side), np.minimum(least, best)
    return side


def _normals() -> np.ndarray:
    """Return unit vectors spread over a hemisphere, along a Fibonacci spiral."""
    step = np.arange(_DIRECTIONS) + 0.5
    up, azimuth = step / _DIRECTIONS, step * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - up**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), up])


def _refine_by_max_flow(graph: sparse.csr_array, side: np.ndarray, large: np.ndarray) -> np.ndarray:
    """Return each node's side, for minimum vertex cuts near the ``large`` parts' separators."""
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
    residual_graph = network - maximum_flow(network, source, sink).flow > 0
    reached = np.zeros(sink + 1, bool)
    reached[breadth_first_order(residual_graph, source, return_predecessors=False)] = True
    refined = side.copy()
    refined[band] = np.where(reached[m:source], _LEFT, np.where(reached[:m], _SEPARATOR, _RIGHT))
    return refined
