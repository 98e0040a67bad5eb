"""Ever coarser copies of a simulated field and its observations, in the unit square."""

from typing import NamedTuple

import numpy as np

from ...geo.grids import Grid
from .inputs import Samples

_COARSEST = 7  # fewest nodes along the longer side of a level
_FINEST = 320  # most nodes along it; the fields as given come next


class Level(NamedTuple):
    """Both fields, blurred over one cell of a common regular grid."""

    simulated: Grid
    observed: Grid
    coverage: np.ndarray  # the weight of observations behind each node of `observed`
    samples: Samples  # what a warp is fitted to


def pyramid(simulated: Grid, observed: Samples) -> list[Level]:
    """The levels, coarsest first. Each has twice the resolution of the one before."""
    known = ~np.isnan(simulated.values)
    simulated_sums = np.stack([np.where(known, simulated.values, 0.0), known])
    observed_sums = _sums_by_cell(simulated, observed)
    longest = max(simulated.values.shape)
    levels: list[Level] = []
    step = 1
    while not levels or longest / step >= _COARSEST:
        if longest / step <= _FINEST:
            (x, blur_x), (y, blur_y) = _blur(simulated.x, step), _blur(simulated.y, step)
            field, _ = _average(blur_y @ simulated_sums @ blur_x.T, least=0.2)
            target, coverage = _average(blur_y @ observed_sums @ blur_x.T, least=0.01)
            blurred = Grid(x, y, target)
            samples = _fewer_of(observed, blurred, coverage)
            levels.append(Level(Grid(x, y, field), blurred, coverage, samples))
        step *= 2
    return levels[::-1]


def finest_within(levels: list[Level], size: int) -> int:
    """The index of the finest level with at most `size` nodes along a side."""
    return max(i for i, level in enumerate(levels) if i == 0 or max(level.coverage.shape) <= size)


def _sums_by_cell(grid: Grid, samples: Samples) -> np.ndarray:
    """Weighted values and weights, summed in each cell of the grid: (2, y, x)."""
    samples = samples[grid.contains(samples.points)]
    column, row = (
        np.searchsorted((axis[1:] + axis[:-1]) / 2, position)
        for axis, position in zip((grid.x, grid.y), samples.points.T, strict=True)
    )
    sums = [
        np.bincount(row * len(grid.x) + column, term, minlength=grid.values.size)
        for term in (samples.weights * samples.values, samples.weights)
    ]
    return np.reshape(sums, (2, *grid.values.shape))


def _blur(axis: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """A regular axis `step` times coarser, and the Gaussian weights from `axis` onto it."""
    count = max(round((len(axis) - 1) / step) + 1, min(len(axis), 4))
    coarse = np.linspace(0, 1, count)
    local_spacing = np.interp(coarse, (axis[1:] + axis[:-1]) / 2, np.diff(axis))
    width = np.maximum(1 / (count - 1), 0.6 * local_spacing)[:, None]
    distance = (coarse[:, None] - axis) / width
    # Cut off, since the tails would be subnormal numbers, which are slow.
    weights = np.exp(-0.5 * np.minimum(distance**2, 50)) * (distance**2 < 50)
    return coarse, weights / weights.sum(axis=1, keepdims=True)


def _average(sums: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Weighted means and their weights. A node with under `least` of the mean weight is a gap."""
    total, weight = sums
    known = weight > least * weight.mean()
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=known), weight * known


def _fewer_of(observed: Samples, blurred: Grid, coverage: np.ndarray) -> Samples:
    """The blurred observations, at the level's nodes or at their own points."""
    known = coverage.ravel() > 0
    if known.sum() <= len(observed):
        return Samples(blurred.nodes, blurred.values.ravel(), coverage.ravel())[known]
    values = np.where(
        blurred.knows(observed.points), blurred.sample(observed.points)[0], observed.values
    )
    return Samples(observed.points, values, observed.weights)
