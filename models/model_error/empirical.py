"""Empirical auto- and cross-covariance functions of an ensemble (Barzaghi's equation 2.2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .points import Points

MOST_POINTS = 3000
_SLICES = 16
_BLOCK = 256


@dataclass(frozen=True)
class Empirical:
    """Covariances by distance class. The first class is each point with itself.

    A class is cut into thin slices, so that a model can be averaged over the same distances as
    the data were. Its value at the class's mean distance would be biased by its curvature.
    """

    covariance: np.ndarray  # (class, component, component)
    pairs: np.ndarray  # (class,), ordered pairs
    slice_distance: np.ndarray  # (class, slice)
    slice_weight: np.ndarray  # (class, slice); each row sums to one

    @property
    def distance(self) -> np.ndarray:
        return self.average(self.slice_distance)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Average a function of `slice_distance` over each class."""
        return (values * self.slice_weight).sum(axis=1)


def empirical_covariance(
    runs: np.ndarray, points: Points, bins: int | Sequence[float]
) -> Empirical:
    """Average over each point's neighbours in a class, then over the points that have any.

    `runs` is (run, point, component); `bins` is a number of classes, or their edges.
    """
    if len(points) > MOST_POINTS:
        kept = np.random.default_rng(0).choice(len(points), MOST_POINTS, replace=False)
        runs, points = runs[:, kept], points[kept]
    # r − 1, where the paper has r: the mean comes from the same runs.
    anomalies = (runs - runs.mean(axis=0)) / np.sqrt(len(runs) - 1)
    anomalies = np.ascontiguousarray(anomalies.transpose(2, 1, 0))  # (component, point, run)
    distances = points.distances(points)
    edges = _edges(bins, distances)
    cuts = np.interp(np.arange((len(edges) - 1) * _SLICES + 1) / _SLICES, range(len(edges)), edges)

    # Class 0 is the point itself, and the last class collects what falls outside the edges.
    classes, components = len(edges) + 1, len(anomalies)
    covariance = np.zeros((classes, components, components))
    pairs = np.zeros(classes, dtype=int)
    weight, moment = np.zeros((2, classes * _SLICES))
    for start in range(0, len(points), _BLOCK):
        block = distances[start : start + _BLOCK]
        rows = np.arange(len(block))
        slices = np.searchsorted(cuts, block, side="right") - 1 + _SLICES
        slices[block < edges[0]] = (classes - 1) * _SLICES
        slices[rows, start + rows] = 0
        labels = slices // _SLICES
        neighbourhood = (rows[:, None] * classes + labels).ravel()
        share = 1 / np.bincount(neighbourhood)[neighbourhood]
        slices, labels = slices.ravel(), labels.ravel()
        pairs += np.bincount(labels, minlength=classes)
        weight += np.bincount(slices, share, weight.size)
        moment += np.bincount(slices, share * block.ravel(), weight.size)
        for i, j in np.ndindex(components, components):
            products = anomalies[i, start : start + _BLOCK] @ anomalies[j].T
            covariance[:, i, j] += np.bincount(labels, share * products.ravel(), classes)

    filled = np.flatnonzero(pairs[:-1])
    weight, moment = (sums.reshape(classes, _SLICES)[filled] for sums in (weight, moment))
    total = weight.sum(axis=1)
    return Empirical(
        covariance=covariance[filled] / total[:, None, None],
        pairs=pairs[filled],
        slice_distance=moment / np.where(weight > 0, weight, 1),
        slice_weight=weight / total[:, None],
    )


def _edges(bins: int | Sequence[float], distances: np.ndarray) -> np.ndarray:
    if not distances.any():
        raise ValueError("All points are at one place: a covariance function needs distances.")
    if isinstance(bins, int | np.integer) and bins >= 2:
        # Classes widen with distance, so that a range far shorter than the region is resolved.
        return np.linspace(0, 1, int(bins) + 1) ** 1.5 * distances.max() * (1 + 1e-9)
    edges = np.asarray(bins, dtype=float)
    increasing = edges.ndim == 1 and len(edges) > 2 and (np.diff(edges) > 0).all()
    if not (increasing and edges[0] >= 0 and np.isfinite(edges[-1])):
        raise ValueError(
            f"bins is {bins!r}: give a number of distance classes (2 or more), "
            "or their increasing edges, such as [0, 5, 10, 15]."
        )
    return edges
