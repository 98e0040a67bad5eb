"""TODO"""

from dataclasses import dataclass

import numpy as np

from ...geo.grids import Frame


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
