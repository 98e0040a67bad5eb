"""An emulator's highest fidelity at given points: a linear map from all its levels' loadings."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy import linalg, sparse

from ..ops.kriging import as_data
from .levels import Level
from .loadings import Loadings, Moments, SymbolicMoments
from .outputs import OutputLayout, Points

# The likelihood factorises a matrix with this side at most: EOFs times times.
_MOST_CORRELATED = 256
# A loading's variance costs runs² a mode. Beyond this in all, the later ones' stay typical.
_MOST_VARIANCE_WORK = 2_000_000


class Projection:
    """Point i is offset[i] + rows[i]·(the k loadings at its time) + a white error.

    Its time lies ``fraction[i]`` of the way from the grid's time ``step[i]`` to the next. The white
    error's variance is ``left_out``. Variances are those that a likelihood should use.
    """

    def __init__(self, levels: list[Level], grid: OutputLayout, points: Points, count: int) -> None:
        weights, outside = grid.locate_places(points, count)
        times = grid.locate_times(points, count)
        # The grid's times may be in any order, and here they ascend.
        self.order = np.argsort(grid.times)
        position = np.sum(np.argsort(self.order)[times.cells] * times.weights, axis=1)
        self.step = np.floor(position + 1e-9).astype(np.int64)
        self.fraction = (position - self.step).clip(0)

        mean, gain = np.zeros_like(levels[0].mean), np.ones(levels[0].mean.shape[1])
        patterns: list[np.ndarray] = []
        left_out = np.zeros_like(gain)
        for level in reversed(levels):
            mean += gain * level.mean
            patterns.insert(0, gain * level.patterns)
            left_out += gain**2 * level.left_out
            gain = gain * level.scale
        stacked = np.vstack(patterns)
        self.rows = np.ascontiguousarray(weights @ stacked.T)
        self.loadings = [level.loadings for level in levels]
        self._varying, self._steady, white = likelihood_variances(levels, stacked)
        self.left_out = weights @ (left_out + white)

        # From the (time, place) cells of the grid to the points.
        entries, places = weights.tocoo(), weights.shape[1]
        cells = times.cells[entries.row] * places + entries.col[:, None]
        shares = times.weights[entries.row] * entries.data[:, None]
        self.interpolation = sparse.csr_array(
            (shares.ravel(), (np.repeat(entries.row, cells.shape[1]), cells.ravel())),
            shape=(count, mean.size),
        )
        self.offset = self.interpolation @ mean.ravel()
        masked = self.interpolation @ ~grid.valid.ravel() > 0
        if (outside := outside | times.outside | masked).any():
            _refuse_outside(outside, grid, points)

    @property
    def modes(self) -> np.ndarray:
        """Every loading's modes (k, time, mode), with time ascending."""
        modes = np.concatenate([each.modes for each in self.loadings])
        return np.ascontiguousarray(modes[:, self.order])

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The map (point, k·time) from the loadings."""
        (count, k), times = self.rows.shape, len(self.order)
        steps = np.column_stack([self.step, np.minimum(self.step + 1, times - 1)])
        columns = np.arange(k)[:, None] * times + steps[:, None]
        values = self.rows[..., None] * np.column_stack([1 - self.fraction, self.fraction])[:, None]
        starts = np.arange(count + 1) * 2 * k
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(count, k * times))

    def mode_moments(self, inputs: np.ndarray) -> Moments:
        """Mean and variance (m, k, mode) at the inputs (m, d)."""
        means, variances = zip(*(each.mode_moments(inputs) for each in self.loadings), strict=True)
        variance = self._varying * np.concatenate(variances, axis=1) + self._steady
        return np.concatenate(means, axis=1), variance

    def predict(self, inputs: np.ndarray) -> Moments:
        """Mean and variance (m, point) at the inputs (m, d)."""
        mean, variance = (each.reshape(len(inputs), -1) for each in self.mode_moments(inputs))
        centre, spread = np.empty((2, len(inputs), len(self.rows)))
        modes = linalg.block_diag(*self.modes)
        for chunk in self.chunks():
            basis = self.matrix[chunk] @ modes
            centre[:, chunk] = self.offset[chunk] + mean @ basis.T
            spread[:, chunk] = self.left_out[chunk] + variance @ basis.T**2
        return centre, spread

    def chunks(self) -> list[slice]:
        """Groups of points few enough for a dense row of `matrix` each."""
        return [slice(start, start + 4096) for start in range(0, len(self.rows), 4096)]

    def symbolic_mode_moments(self, theta: TensorVariable) -> SymbolicMoments:
        """Mean and variance (k, mode) at a PyTensor vector (d,)."""
        moments = [each.symbolic_mode_moments(theta, _followed(each)) for each in self.loadings]
        means, variances = zip(*moments, strict=True)
        variance = as_data(self._varying) * pt.concatenate(variances) + as_data(self._steady)
        return pt.concatenate(means), variance

    def symbolic_mean(self, theta: TensorVariable) -> TensorVariable:
        """The mean (point,) at a PyTensor vector (d,)."""
        mean = pt.concatenate([each.symbolic_mode_moments(theta, 0)[0] for each in self.loadings])
        basis = self.matrix @ linalg.block_diag(*self.modes)
        return as_data(self.offset) + as_data(basis) @ mean.ravel()


def _followed(loadings: Loadings) -> int:
    """How many of the loadings have a variance that follows the inputs in a likelihood."""
    runs, times, _ = loadings.values.shape
    return max(_MOST_VARIANCE_WORK // (runs**2 * times), 1)


def likelihood_variances(
    levels: list[Level], patterns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A factor and an addend (k, mode) for the loadings' variance, and a white variance (place,).

    A variance that is too large and dips at the runs pulls a posterior to them, through the
    determinant. So what the loadings' inflation adds is held at its typical size. The errors of
    EOFs that do not fit in the matrix, those with the smallest, are taken as white.
    """
    typical = np.vstack([level.loadings.typical_variance() for level in levels])
    shares = [
        (np.arange(len(level.patterns)) < _followed(level.loadings)) / level.loadings.inflation
        for level in levels
    ]
    varying = np.ones_like(typical) * np.concatenate(shares)[:, None]
    leak = np.zeros_like(typical)
    leak[: len(levels[0].leak)] = sum(level.leak for level in levels)
    steady, total = leak + (1 - varying) * typical, np.mean(leak + typical, axis=1)
    ranked = np.argsort(-total * np.sum(patterns**2, axis=1))
    minor = ranked[max(_MOST_CORRELATED // typical.shape[1], 8) :]
    varying[minor] = steady[minor] = 0.0
    return varying, steady, total[minor] @ patterns[minor] ** 2


def forward_points(grid: OutputLayout, x: ArrayLike) -> tuple[Points, tuple[int, ...]]:
    """The grid's coordinates at a forward model's points (n, p), and the shape of its result."""
    x = np.asarray(x, dtype=float)
    x = x.reshape(len(x), -1)
    axes = grid.axes()
    vector = grid.template.sizes.get("component") == 3 and x.shape[1] == len(axes) - 1
    if vector:
        axes.remove("component")
    if x.shape[1] != len(axes):
        raise ValueError(
            f"x has {x.shape[1]} columns, but the emulator's output has the coordinates {axes}. "
            "Give a column for each, in that order."
        )
    if not vector:
        return dict(zip(axes, x.T, strict=True)), (len(x),)
    labels = grid.template["component"].values
    if set(labels) == {"east", "north", "up"}:
        labels = np.array(["east", "north", "up"])
    points = dict(zip(axes, np.repeat(x, 3, axis=0).T, strict=True))
    return points | {"component": np.tile(labels, len(x))}, (len(x), 3)


def _refuse_outside(outside: np.ndarray, grid: OutputLayout, points: Points) -> None:
    first = np.argmax(outside)
    names = [name for name in dict.fromkeys([*grid.axes(), *grid.order]) if name in points]
    where = ", ".join(f"{name} = {points[name][first]}" for name in names)
    nodes = {name: np.sort(grid.template[name].values, axis=None) for name in names}
    extent = ", ".join(f"{name} from {each[0]} to {each[-1]}" for name, each in nodes.items())
    raise ValueError(
        f"{outside.sum()} of {len(outside)} points lie outside the simulator's grid or under its "
        f"mask, the first at {where}. The grid has {extent}. Drop them, or check their units."
    )
