"""What an InSAR file holds, before any convention is applied."""

from dataclasses import dataclass, field

import numpy as np

from ...geo.projection import LONLAT, transform, wrap


@dataclass
class Scene:
    """A raster (rows, columns) with its axes x and y, or points (n,) with their coordinates."""

    file: str
    values: np.ndarray  # NaN for no data
    x: np.ndarray
    y: np.ndarray
    crs: str | None
    # A raster's axes, times this (2, 3) affine matrix, are its pixels' centres.
    affine: np.ndarray = field(default_factory=lambda: np.eye(2, 3))
    units: str | None = None
    positive: str | None = None
    wavelength: float | None = None
    look: np.ndarray | None = None  # (3,) or one per point
    declares_nodata: bool = True
    layers: dict[str, np.ndarray] = field(default_factory=dict)  # sd, weight or coherence

    def centres(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of the values at these flat indices."""
        if self.values.ndim == 1:
            return self.x[index], self.y[index]
        row, column = np.divmod(index, len(self.x))
        return _apply(self.affine, self.x[column], self.y[row])

    def has_grid_of(self, other: "Scene") -> bool:
        return (
            self.values.shape == other.values.shape
            and self.crs == other.crs
            and all(
                np.array_equal(getattr(self, a), getattr(other, a)) for a in ("x", "y", "affine")
            )
        )

    def sample(self, x: np.ndarray, y: np.ndarray, crs: str) -> tuple[np.ndarray, np.ndarray]:
        """The raster's value in the pixel under each point, and which points it covers."""
        x, y = transform(x, y, crs, self.crs or crs)
        if (self.crs or crs) == LONLAT:
            x = wrap(x, float(_apply(self.affine, self.x.mean(), self.y.mean())[0]))
        x, y = _apply(np.linalg.inv(np.vstack([self.affine, [0, 0, 1]])), x, y)
        (column, in_x), (row, in_y) = _nearest(self.x, x), _nearest(self.y, y)
        covered = in_x & in_y
        return np.where(covered, self.values[row, column], np.nan), covered


def _apply(affine: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (a, b, c), (d, e, f) = affine[:2]
    if b == d == 0:
        return a * x + c, e * y + f
    return a * x + b * y + c, d * x + e * y + f


def _nearest(axis: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(axis)
    ordered = axis[order]
    half = np.diff(ordered)[[0, -1]] / 2 if len(axis) > 1 else (0.5, 0.5)
    index = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, at)
    # A grid that is registered half a pixel away still covers the scene's edge.
    return order[index], (at >= ordered[0] - 1.01 * half[0]) & (at <= ordered[-1] + 1.01 * half[1])
