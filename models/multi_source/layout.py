"""Where the observations are, with the points that several sources share matched up."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

# Coordinates count as rounded copies within this fraction of the extent and 1/10 of the spacing.
_ROUNDING_TOLERANCE = 2e-4


@dataclass(frozen=True)
class Layout:
    """N observations, source after source, at n distinct points in p dimensions."""

    points: np.ndarray  # (n, p)
    index: np.ndarray  # (N,) each observation's point
    starts: np.ndarray  # (k + 1,) where each source begins
    spread: np.ndarray | None = None  # (n, p) the variance of position, if the points are boxes
    has_one_unit: bool = False  # whether all the axes are lengths, so that distance has a meaning

    @property
    def supports(self) -> np.ndarray:
        """The points or boxes, as a `Correlation` takes them."""
        return self.points if self.spread is None else np.hstack([self.points, self.spread])

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def spans(self) -> list[slice]:
        return [slice(a, b) for a, b in zip(self.starts, self.starts[1:], strict=False)]

    @property
    def source_index(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def axes(self) -> list[str]:
        p = self.points.shape[1]
        return list("xyz"[:p]) if p <= 3 else [f"x{i + 1}" for i in range(p)]

    @property
    def centre(self) -> np.ndarray:
        return (self.points.min(0) + self.points.max(0)) / 2

    @property
    def extent(self) -> np.ndarray:
        return _extent(self.points)

    @property
    def reach(self) -> np.ndarray:
        """The length along each axis that counts as the same distance, for scaling coordinates."""
        extent = self.extent
        return np.full_like(extent, extent.max()) if self.has_one_unit else extent


def lay_out(coordinates: Sequence[np.ndarray]) -> Layout:
    """Match the sources' points. A shared point has the coordinates of the first source with it."""
    coordinates = [x.astype(float) for x in coordinates]
    all_points = np.concatenate(coordinates)
    if (all_points == all_points[0]).all():
        raise ValueError(f"Every observation is at the same point, {all_points[0]}.")
    extent = _extent(all_points)
    distinct = [distinct_rows(x) for x in coordinates]
    # Only points that come near an earlier source's need the spacing, which is costly to find.
    tolerance = cache(lambda: min(_min_spacing(x / extent) for x, _ in distinct) / 10)
    points, indices = all_points[:0], []
    for x, inverse in distinct:
        tree = _tree(points / extent)
        distance, index = tree.query(x / extent, distance_upper_bound=_ROUNDING_TOLERANCE)
        new = np.isinf(distance)
        if distance[~new].any():
            new = distance > tolerance()
        index[new] = len(points) + np.arange(new.sum())
        points = np.concatenate([points, x[new]])
        indices.append(index[inverse])
    starts = np.cumsum([0, *map(len, coordinates)])
    return Layout(points, np.concatenate(indices).astype(np.int64), starts)


def _extent(points: np.ndarray) -> np.ndarray:
    """Return the width along each axis. A flat axis takes the widest, and a lone point 1."""
    extent = np.ptp(points, axis=0)
    return np.where(extent > 0, extent, extent.max() or 1.0)


def distinct_rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows in order of occurrence, and each row's index among them."""
    label = pd.DataFrame(x).groupby(list(range(x.shape[1])), sort=False).ngroup().to_numpy()
    return x[np.unique(label, return_index=True)[1]], label


def _min_spacing(distinct: np.ndarray) -> float:
    return float(_tree(distinct).query(distinct, k=2)[0][:, 1].min())


def _tree(points: np.ndarray) -> KDTree:
    # Several times quicker to build, and each tree is queried only once.
    return KDTree(points, balanced_tree=False, compact_nodes=False)
