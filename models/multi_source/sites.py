"""The observations as sites, in families of sources that observe much the same points."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from .solvers.base import Structure

_LEAST_OVERLAP = 0.6
_FEWEST_KEPT = 100
_MOST_SPREAD = 4000  # the cost is quadratic in this
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Sites:
    """A site is a point of one family, which each of its sources observes at most once.

    A point that two families observe, or one source twice, is several sites. They are numbered
    family after family, and within each from coarse to fine: any first few are well spread.
    """

    x: np.ndarray  # (s, p)
    scale: np.ndarray  # (p,) the lengths that count as equally far
    weight: np.ndarray  # (s,) its part of the point's S-GaSP anchor
    observation: np.ndarray  # (s, k) each source's observation there, or −1
    starts: np.ndarray  # (F + 1,) where each family's sites begin
    family: np.ndarray  # (k,) each source's

    @property
    def families(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self.x)), self.starts[1:-1])

    def restrict(
        self, structure: Structure, chosen: np.ndarray, stands_for: np.ndarray | float = 1.0
    ) -> tuple[Structure, np.ndarray]:
        """The exact model of some sites alone, and its observations' places among them all."""
        source, index = np.nonzero(self.observation[chosen].T >= 0)
        starts = np.searchsorted(source, np.arange(len(self.family) + 1))
        layout = replace(structure.layout, points=self.x[chosen], index=index, starts=starts)
        local = replace(structure, layout=layout, anchor_weight=self.weight[chosen] * stands_for)
        return local, self.observation[chosen[index], source]


def find_sites(structure: Structure) -> Sites:
    layout, scale = structure.layout, _scale(structure)
    n, k = len(layout.points), len(layout.spans)
    keys = [index + n * _repetition(index) for index in np.split(layout.index, layout.starts[1:-1])]
    family, points, tables = _families(keys), [], []
    for each in range(family.max() + 1):
        sources = np.flatnonzero(family == each)
        union = np.unique(np.concatenate([keys[source] for source in sources]))
        table = np.full((len(union), k), -1)
        for source in sources:
            table[np.searchsorted(union, keys[source]), source] = np.r_[layout.spans[source]]
        order = coarse_to_fine(layout.points[union % n] / scale)
        points.append(union[order] % n)
        tables.append(table[order])
    point, starts = np.concatenate(points), np.cumsum([0, *map(len, points)])
    weight = 1 / np.bincount(point)[point]
    return Sites(layout.points[point], scale, weight, np.concatenate(tables), starts, family)


def thinned_sources(structure: Structure, factor: int) -> dict[str, xr.Dataset]:
    """A well-spread part of each source, at points that sources share if they did before."""
    layout, sites = structure.layout, find_sites(structure)
    kept = np.concatenate([f[: max(len(f) // factor, _FEWEST_KEPT)] for f in sites.families])
    return {
        name: source.isel(point=np.sort(rows[rows >= 0]) - start)
        for (name, source), rows, start in zip(
            layout.sources.items(), sites.observation[kept].T, layout.starts, strict=False
        )
    }


def coarse_to_fine(x: np.ndarray) -> np.ndarray:
    """An order of points (n, p) in which any first few are well spread."""
    canonical = np.lexsort(x.T)  # so that the order in which they were given does not matter
    along_tree = canonical[KDTree(x[canonical], leafsize=1).indices]
    order = along_tree[np.argsort((np.arange(len(x)) * _GOLDEN + 0.5) % 1)]
    # Among the first, which matter most, each next is the farthest from those before it.
    first = order[:_MOST_SPREAD].copy()
    lines, gap = x[first].T.copy(), np.full(len(first), np.inf)
    latest = np.square(lines - lines.mean(1, keepdims=True)).sum(0).argmin()
    for i in range(len(first)):
        order[i] = first[latest]
        gap = np.minimum(gap, np.square(lines - lines[:, [latest]]).sum(0))
        gap[latest] = -1
        latest = gap.argmax()
    return order


def _scale(structure: Structure) -> np.ndarray:
    """Axes count alike on the ground or under an isotropic kernel, else by their extent."""
    layout, kernels = structure.layout, (structure.bias, structure.discrepancy)
    alike = layout.length_units or any(kernel and kernel.isotropic for kernel in kernels)
    return np.ones_like(layout.extent) if alike else layout.extent


def _repetition(index: np.ndarray) -> np.ndarray:
    """How often each entry has occurred before."""
    order, count = np.argsort(index, kind="stable"), np.empty_like(index)
    count[order] = np.arange(len(index)) - np.searchsorted(index[order], index[order])
    return count


def _families(keys: list[np.ndarray]) -> np.ndarray:
    """Each source, from the largest down, joins the first founder that it mostly coincides with."""
    family = np.zeros(len(keys), np.int64)
    founders: list[np.ndarray] = []
    for source in np.argsort([-len(each) for each in keys], kind="stable"):
        overlaps = [np.isin(founder, keys[source]).mean() >= _LEAST_OVERLAP for founder in founders]
        family[source] = [*overlaps, True].index(True)
        if family[source] == len(founders):
            founders.append(keys[source])
    return family
