"""The geometry of Vecchia's approximation: sites, their order, and their blocks and neighbours.

Sources that observe much the same points form a family, whose sites are ordered from coarse to
fine and cut into blocks. All of a family see the shared process, or none do.
A patch is a block with its neighbours, or its neighbours alone.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...geo.blocks import bisect
from ...ops.linalg.simd import TILE
from ...ops.vecchia_normal import BATCH
from ..covariance import Covariance, SharedProcess
from ..layout import Layout

_LEAST_OVERLAP = 0.6
_FEWEST_KEPT = 100
_MOST_MAXIMIN_POINTS = 4000  # the cost is quadratic in this
_GOLDEN = (np.sqrt(5) - 1) / 2
_GROWTH = 4  # of the number of sites, from one level to the next


@dataclass(frozen=True)
class Sites:
    """A site is a point of one family, which each of its sources observes at most once.

    A point that two families observe, or one source twice, is several sites. They are numbered
    family after family, and within each from coarse to fine: any first few are well spread.
    """

    x: np.ndarray  # (s, p)
    spread: np.ndarray | None  # (s, p) the variance of position in a box, as in `Layout`
    scale: np.ndarray  # (p,) the lengths that count as equally far
    weight: np.ndarray  # (s,) its part of the point's S-GaSP pseudo-observation
    observation: np.ndarray  # (s, k) each source's observation there, or −1
    starts: np.ndarray  # (F + 1,) where each family's sites begin
    family: np.ndarray  # (k,) each source's family
    sharing: int  # how many families, from the first on, see the shared process

    @property
    def supports(self) -> np.ndarray:
        return self.x if self.spread is None else np.hstack([self.x, self.spread])

    @property
    def families(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self.x)), self.starts[1:-1])

    def restrict(
        self, covariance: Covariance, chosen: np.ndarray, multiplicity: np.ndarray | float = 1.0
    ) -> tuple[Covariance, np.ndarray]:
        """Return the covariance of the ``chosen`` sites alone, and their observations' indices."""
        source, index = np.nonzero(self.observation[chosen].T >= 0)
        starts = np.searchsorted(source, np.arange(len(self.family) + 1))
        spread = None if self.spread is None else self.spread[chosen]
        layout = Layout(self.x[chosen], index, starts, spread)
        rows = self.observation[chosen[index], source]
        part = covariance.subset(layout, rows)
        if shared := part.shared:
            weight = (self.weight[chosen] * multiplicity)[chosen < self.starts[self.sharing]]
            part = part.without(SharedProcess) + replace(shared, pseudo_weight=weight)
        return part, rows


def find_sites(covariance: Covariance) -> Sites:
    layout, sees = covariance.layout, covariance.sharing
    # Axes count alike on the ground or under an isotropic kernel, else by their extent.
    isotropic = any(
        term and term.kernel.isotropic for term in (covariance.source_processes, covariance.shared)
    )
    scale = np.ones_like(layout.extent) if layout.has_one_unit or isotropic else layout.extent
    n, k = len(layout.points), len(layout.spans)
    indices = [pd.Series(layout.index[span]) for span in layout.spans]
    # Each repetition of a point within a source has a separate key.
    keys = [(index + n * index.groupby(index).cumcount()).to_numpy() for index in indices]
    family = _families(keys, sees)
    points, tables = [], []
    for number in range(family.max() + 1):
        sources = np.flatnonzero(family == number)
        union = np.unique(np.concatenate([keys[source] for source in sources]))
        table = np.full((len(union), k), -1)
        for source in sources:
            table[np.searchsorted(union, keys[source]), source] = np.r_[layout.spans[source]]
        order = _maximin_order(layout.points[union % n] / scale)
        points.append(union[order] % n)
        tables.append(table[order])
    point, starts = np.concatenate(points), np.cumsum([0, *map(len, points)])
    sharing = len(np.unique(family[sees]))
    weight = 1 / np.bincount(point[: starts[sharing]], minlength=n).clip(1)[point]
    places = layout.points[point], None if layout.spread is None else layout.spread[point]
    return Sites(*places, scale, weight, np.concatenate(tables), starts, family, sharing)


def thinned_rows(covariance: Covariance, factor: int) -> list[np.ndarray]:
    """Return a space-filling subset of each source's rows, keeping common points in common."""
    sites = find_sites(covariance)
    kept = np.concatenate([f[: max(len(f) // factor, _FEWEST_KEPT)] for f in sites.families])
    by_source = zip(sites.observation[kept].T, covariance.layout.starts, strict=False)
    return [np.sort(rows[rows >= 0]) - start for rows, start in by_source]


def _maximin_order(x: np.ndarray) -> np.ndarray:
    """Return a maximin ordering of points (n, p), so that any first few are well spread.

    Beyond the first `_MOST_MAXIMIN_POINTS`, it is a golden-ratio sequence along a k-d tree.
    """
    canonical = np.lexsort(x.T)  # so that the order in which they were given does not matter
    along_tree = canonical[KDTree(x[canonical], leafsize=1).indices]
    order = along_tree[np.argsort((np.arange(len(x)) * _GOLDEN + 0.5) % 1)]
    # Among the first, which matter most, each next is the farthest from those before it.
    first = order[:_MOST_MAXIMIN_POINTS].copy()
    coordinates, squared_distance = x[first].T.copy(), np.full(len(first), np.inf)
    latest = np.square(coordinates - coordinates.mean(1, keepdims=True)).sum(0).argmin()
    for i in range(len(first)):
        order[i] = first[latest]
        squared_distance = np.minimum(
            squared_distance, np.square(coordinates - coordinates[:, [latest]]).sum(0)
        )
        squared_distance[latest] = -1
        latest = squared_distance.argmax()
    return order


def _families(keys: list[np.ndarray], sees: np.ndarray) -> np.ndarray:
    """Return each source's family, by greedy clustering on the overlap of their points.

    From the largest down, a source joins the first founder that it mostly coincides with.
    """
    family = np.zeros(len(keys), np.int64)
    founders: list[int] = []
    for source in np.lexsort([-np.array([len(key) for key in keys]), ~sees]):
        overlaps = [
            sees[founder] == sees[source]
            and np.isin(keys[founder], keys[source]).mean() >= _LEAST_OVERLAP
            for founder in founders
        ]
        family[source] = [*overlaps, True].index(True)
        if family[source] == len(founders):
            founders.append(source)
    return family


class Block(NamedTuple):
    """Some sites, and their conditioning set of earlier sites."""

    members: np.ndarray
    neighbours: np.ndarray


def choose_blocks(sites: Sites, neighbours: int) -> list[Block]:
    """Partition the sites into compact blocks, level by level, and find their neighbours."""
    x, sizes = sites.x / sites.scale, np.diff(sites.starts)
    rank = np.arange(len(x)) - np.repeat(sites.starts[:-1], sizes)
    # Families on different points fill one another's gaps, so each needs fewer neighbours.
    disjointness = sizes.sum() / sizes.max()
    per_family = _round_to_tiles(neighbours / disjointness ** (1 / 3))
    size = _round_to_tiles(neighbours / 2 / disjointness ** (1 / 3))
    done = per_family + size
    blocks = [Block(np.flatnonzero(rank < done), np.arange(0))]
    block_of = np.where(rank < done, 0, len(x))
    while done < sizes.max():
        level_end = done * _GROWTH
        level = np.flatnonzero((rank >= done) & (rank < level_end))
        codes = bisect(x[level], -(-(min(level_end, sizes.max()) - done) // size))
        block_of[level] = len(blocks) + codes
        by_block = level[np.argsort(codes, kind="stable")]
        groups = np.split(by_block, np.cumsum(np.bincount(codes))[:-1])
        centres = np.array([x[group].mean(0) for group in groups])
        candidates = [
            (nearest(x, family[:done], centres, 2 * per_family),
             nearest(x, family[done:level_end], centres, 3 * (per_family + size)))
            for family in sites.families
        ]  # fmt: skip
        for i, members in enumerate(groups):
            conditioning = []
            for coarser, same_level in candidates:
                earlier = np.r_[coarser[i], same_level[i][block_of[same_level[i]] < len(blocks)]]
                distance = cdist(x[earlier], x[members]).min(1)
                conditioning.append(earlier[np.argsort(distance, kind="stable")[:per_family]])
            blocks.append(Block(members, np.concatenate(conditioning)))
        done = level_end
    return blocks


def nearest(x: np.ndarray, among: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
    """Return the ``count`` nearest of some rows of x to each centre, or all if there are fewer."""
    if len(among) <= count:
        return np.broadcast_to(among, (len(centres), len(among)))
    return among[KDTree(x[among]).query(centres, count)[1].reshape(len(centres), count)]


def signed_patches(blocks: list[Block]) -> list[tuple[np.ndarray, int]]:
    """Return sets of sites whose log-densities, with their signs, add up to the approximation."""
    joint = [(np.sort(np.r_[block.neighbours, block.members]), 1) for block in blocks]
    return joint + [(np.sort(block.neighbours), -1) for block in blocks if len(block.neighbours)]


def pack(sites: Sites, patches: list[tuple[np.ndarray, int]]) -> tuple[np.ndarray, ...]:
    """Return ``members``, ``edges`` and ``signs`` for `vecchia_normal`, batching by patch size."""
    cuts = np.array([np.searchsorted(patch, sites.starts) for patch, _ in patches])
    widths = -(-np.diff(cuts) // TILE) * TILE
    order = np.lexsort(widths.T)
    firsts = np.arange(0, len(order), BATCH)
    widths = np.maximum.reduceat(widths[order], firsts)
    ends = np.cumsum(widths).reshape(widths.shape)
    edges = np.c_[ends[:, 0] - widths[:, 0], ends]
    members, signs = np.full((ends[-1, -1], BATCH), -1), np.zeros((len(firsts), BATCH))
    for place, index in enumerate(order):
        batch, slot = divmod(place, BATCH)
        patch, signs[batch, slot] = patches[index]
        for first, part in zip(edges[batch], np.split(patch, cuts[index, 1:-1]), strict=False):
            members[first : first + len(part), slot] = part
    return members, edges, signs


def _round_to_tiles(count: float) -> int:
    return max(round(count / TILE), 1) * TILE
