"""Points to predict at, and sums of kernels over them."""

import numpy as np

from ..ops.correlation import Kernel

_CHUNK = 1024
# A grid cell costs a small fraction of a kernel evaluation, so even a sparse grid is worth using.
_LEAST_FILL = 1 / 16


class Targets:
    """Points (m, p). If they lie on a grid in the plane, product kernels separate on it."""

    def __init__(self, x: np.ndarray) -> None:
        self.x = x
        self.grid: list[np.ndarray] | None = None
        if x.shape[1] == 2:
            (east, columns), (north, rows) = (np.unique(v, return_inverse=True) for v in x.T)
            if len(x) >= _LEAST_FILL * len(east) * len(north):
                self.grid, self.cells = [east, north], rows * len(east) + columns

    def weighted_sum(
        self, kernel: Kernel | None, points: np.ndarray, ranges: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Σᵢ weightᵢ · correlation(x, pointᵢ) at each target, (d, m), for weights (n, d)."""
        if kernel is None:
            return np.zeros((weights.shape[1], len(self.x)))
        if not kernel.isotropic and weights.shape[1] == 1 and self.grid:
            east, north = (
                kernel.correlation(line[:, None], points[:, [axis]], ranges[axis])
                for axis, line in enumerate(self.grid)
            )
            return ((north * weights.T) @ east.T).reshape(1, -1)[:, self.cells]
        chunks = np.split(self.x, range(_CHUNK, len(self.x), _CHUNK))
        return np.vstack([kernel.correlation(x, points, ranges) @ weights for x in chunks]).T
