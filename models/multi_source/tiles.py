"""Prediction from many observations: each tile of the map is kriged from those around it."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from ..geo.blocks import bisect
from .patches import nearest
from .sites import Sites
from .solvers.base import Covariance, Structure
from .solvers.exact import Conditioned
from .targets import Targets

_TILE, _NEAR, _FAR, _COARSENING = 24, 72, 12, 6


class Tiles:
    """A tile is predicted from the nearest sites, and from ever sparser ones farther off.

    The near ones fix the sum of discrepancy and bias. The far ones tell the two apart.
    """

    def __init__(self, structure: Structure, sites: Sites) -> None:
        self.structure, self._sites = structure, sites
        x = sites.x / sites.scale
        self._tile = bisect(x, -(-np.diff(sites.starts).max() // _TILE))
        self._tree, counts = KDTree(x), np.bincount(self._tile)
        centres = np.stack([np.bincount(self._tile, line) / counts for line in x.T], axis=1)
        self._near, self._stands_for = [], []
        for family in sites.families:
            sample, count = family, _NEAR
            while True:
                self._near.append(nearest(x, sample, centres, count))
                self._stands_for += [len(family) / len(sample)] * self._near[-1].shape[1]
                if len(sample) <= count:
                    break
                count = _FAR
                sample = sample[: max(len(sample) // _COARSENING, count)]

    def around(self, x: np.ndarray) -> Iterator[tuple[np.ndarray, Structure, np.ndarray]]:
        """For each tile that holds some of x: which, the model around it, and that model's data."""
        tile = self._tile[self._tree.query(x / self._sites.scale)[1]]
        order = np.argsort(tile, kind="stable")
        for inside in np.split(order, np.flatnonzero(np.diff(tile[order])) + 1):
            near = np.concatenate([each[tile[inside[0]]] for each in self._near])
            chosen, first = np.unique(near, return_index=True)
            stands_for = np.take(self._stands_for, first)
            yield inside, *self._sites.restrict(self.structure, chosen, stands_for)

    def variances(self, covariance: Covariance, source: int, x: np.ndarray) -> np.ndarray:
        variances = np.empty((3, len(x)))
        for inside, structure, rows in self.around(x):
            local = Conditioned(structure, np.zeros(len(rows)), covariance.of(rows))
            variances[:, inside] = local.variances(source, x[inside])
        return variances


class LocalMeans:
    """As `exact.Means`, tile by tile."""

    def __init__(self, tiles: Tiles, residuals: np.ndarray, covariance: Covariance) -> None:
        self._tiles, self._residuals, self._covariance = tiles, residuals, covariance

    def at(self, source: int, targets: Targets) -> np.ndarray:
        means = np.empty((len(self._residuals), 2, len(targets.x)))
        for inside, structure, rows in self._tiles.around(targets.x):
            local = Conditioned(structure, self._residuals[:, rows].T, self._covariance.of(rows))
            means[..., inside] = local.means().at(source, Targets(targets.x[inside]))
        return means
