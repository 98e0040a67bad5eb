"""A field on a rectangular grid, and the unit square in which warps are measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..ops.bilinear import interpolate


@dataclass(frozen=True)
class Frame:
    """Maps a grid's extent onto the unit square, so that nothing depends on its units."""

    corner: np.ndarray
    extent: np.ndarray

    @classmethod
    def around(cls, x: np.ndarray, y: np.ndarray) -> "Frame":
        return cls(np.array([x[0], y[0]]), np.array([x[-1] - x[0], y[-1] - y[0]]))

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points - self.corner) / self.extent

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        return self.corner + points * self.extent


@dataclass(frozen=True)
class Grid:
    """Values (y, x) on ascending axes, with NaN in the gaps."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray

    @property
    def frame(self) -> Frame:
        return Frame.around(self.x, self.y)

    @property
    def nodes(self) -> np.ndarray:
        """Positions (y * x, 2) of the flattened values."""
        return lattice(self.x, self.y)

    @property
    def cell(self) -> np.ndarray:
        """The mean spacing along x and y."""
        return self.frame.extent / (np.array([len(self.x), len(self.y)]) - 1)

    def in_frame(self, frame: Frame) -> "Grid":
        (left, bottom), (width, height) = frame.corner, frame.extent
        return Grid((self.x - left) / width, (self.y - bottom) / height, self.values)

    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values (n,) and slopes (n, 2), with gaps and the outside taking the nearest value."""
        return self._interpolate(self._filled, points)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Which points lie on the grid, whose outer cells reach half a step beyond their nodes."""
        inside = np.ones(len(points), dtype=bool)
        for axis, position in zip((self.x, self.y), points.T, strict=True):
            inside &= position >= axis[0] - (axis[1] - axis[0]) / 2
            inside &= position <= axis[-1] + (axis[-1] - axis[-2]) / 2
        return inside

    def knows(self, points: np.ndarray, tolerance: float = 0.5) -> np.ndarray:
        """Which points lie on the grid, and draw less than `tolerance` of their value from gaps."""
        gaps = np.isnan(self.values)
        if not gaps.any():
            return self.contains(points)
        return self.contains(points) & (
            self._interpolate(gaps.astype(float), points)[0] < tolerance
        )

    @cached_property
    def _filled(self) -> np.ndarray:
        return np.array(self.values[nearest_known(np.isnan(self.values))], dtype=float, order="C")

    def _interpolate(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # One memory layout for every caller, so that the kernel compiles once.
        arrays = [np.require(a, float, ["C", "W"]) for a in (values[None], self.x, self.y, points)]
        return interpolate(*arrays, np.zeros(len(points), dtype=np.int64))


@dataclass(frozen=True)
class Samples:
    """Values (n,) at points (n, 2), with relative weights (n,)."""

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> "Samples":
        return Samples(self.points[rows], self.values[rows], self.weights[rows])

    @property
    def variance(self) -> float:
        mean = np.average(self.values, weights=self.weights)
        return float(np.average((self.values - mean) ** 2, weights=self.weights))

    def in_frame(self, frame: Frame) -> "Samples":
        return Samples(frame.to_unit(self.points), self.values, self.weights)


def lattice(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Every (x, y) pair, with x varying fastest."""
    return np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])


def nearest_known(gaps: np.ndarray) -> tuple:
    """An index into (y, x) that replaces each gap by the nearest cell with a value."""
    if not gaps.any():
        return slice(None), slice(None)
    return tuple(ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True))
