"""An emulator's highest fidelity, on its grid or at points, as a linear map from all loadings."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy import sparse

from ..ops.kriging import as_shared
from ..prepare.coordinates import in_terms_of, synonyms
from ..prepare.labels import as_array
from ..prepare.units import units_of
from .levels import Level
from .loadings import Loadings, Moments, SymbolicMoments
from .outputs import OutputLayout, Points

# The likelihood factorises a matrix with this side at most: EOFs times times.
_MOST_CORRELATED = 256
# A loading's variance costs runs² per mode. Past this total, later loadings keep a typical one.
_MOST_VARIANCE_WORK = 2_000_000
_CHUNK = 4096  # points that get a dense row of modes at once


class LinearEmulator:
    """The highest fidelity as one sum: mean + Σₖ patterns[k]·loadingₖ + a white error.

    ``mean`` and the white error's variance, ``missed``, are (time, place). The variances are those
    that a likelihood should use: see `_likelihood_variances`.
    """

    def __init__(self, levels: list[Level]) -> None:
        self.mean = np.zeros_like(levels[0].mean)
        gain = np.ones(levels[0].mean.shape[1])
        patterns: list[np.ndarray] = []
        self.missed = np.zeros_like(self.mean)
        for level in reversed(levels):
            self.mean += gain * level.mean
            patterns.insert(0, gain * level.patterns)
            self.missed += gain**2 * level.left_out * level.left_out_by_time
            gain = gain * level.scale
        self.patterns = np.vstack(patterns)
        self.loadings = [level.loadings for level in levels]
        self._variance_factor, self._variance_offset, white = _likelihood_variances(
            levels, self.patterns
        )
        by_time = levels[0].left_out_by_time
        self.missed += white * by_time / by_time.mean(axis=0)

    @property
    def modes(self) -> np.ndarray:
        """The temporal modes (k, time, mode) of all the loadings."""
        return np.concatenate([loadings.modes for loadings in self.loadings])

    @cached_property
    def courses(self) -> np.ndarray:
        """The temporal modes of all the loadings, as one matrix (time, k·mode)."""
        return np.ascontiguousarray(np.hstack(list(self.modes)))

    @cached_property
    def run_variance(self) -> np.ndarray:
        """The variance (k, mode) of the modes among the cheapest runs; 0 where taken as white."""
        first = self.loadings[0]
        variance = np.zeros(self._variance_offset.shape)
        variance[: len(first.modes)] = (first.values.transpose(2, 0, 1) @ first.modes).var(axis=1)
        return variance * (self._variance_factor + self._variance_offset).any(axis=1, keepdims=True)

    @cached_property
    def spread(self) -> np.ndarray:
        """The output's standard deviation (time, place) among the cheapest runs."""
        values = self.loadings[0].values - self.loadings[0].values.mean(axis=0)
        patterns = self.patterns[: values.shape[-1]]
        squares = [
            np.sum(at_time.T @ at_time @ patterns * patterns, axis=0)
            for at_time in values.swapaxes(0, 1)
        ]
        return np.sqrt(np.clip(squares, 0, None) / len(values) + self.missed)

    def mode_moments(self, inputs: np.ndarray) -> Moments:
        """Return the modes' mean and variance (m, k, mode) at the inputs (m, d)."""
        moments = [loadings.mode_moments(inputs) for loadings in self.loadings]
        means, variances = zip(*moments, strict=True)
        variance = self._variance_factor * np.concatenate(variances, axis=1) + self._variance_offset
        return np.concatenate(means, axis=1), variance

    def symbolic_mode_moments(self, theta: TensorVariable) -> SymbolicMoments:
        """Return the modes' mean and variance (k, mode) at a PyTensor vector (d,)."""
        moments = [
            loadings.symbolic_mode_moments(theta, _varying_count(loadings))
            for loadings in self.loadings
        ]
        means, variances = zip(*moments, strict=True)
        factor, offset = as_shared(self._variance_factor), as_shared(self._variance_offset)
        variance = factor * pt.concatenate(variances) + offset
        return pt.concatenate(means), variance


class Projection(LinearEmulator):
    """The highest fidelity, interpolated to some points.

    Point i is offset[i] + rows[i]·(the k loadings at its time) + a white error, whose variance is
    ``left_out``. ``times`` is the stencil that interpolates between the grid's times.
    """

    def __init__(self, levels: list[Level], grid: OutputLayout, points: Points, count: int) -> None:
        super().__init__(levels)
        weights, outside = grid.locate_places(points, count)
        self.times = times = grid.locate_times(points, count)
        self.rows = np.ascontiguousarray(weights @ self.patterns.T)

        # From the (time, place) cells of the grid to the points.
        entries, places = weights.tocoo(), weights.shape[1]
        cells = times.cells[entries.row] * places + entries.col[:, None]
        shares = times.weights[entries.row] * entries.data[:, None]
        self.interpolation = sparse.csr_array(
            (shares.ravel(), (np.repeat(entries.row, cells.shape[1]), cells.ravel())),
            shape=(count, self.mean.size),
        )
        self.offset = self.interpolation @ self.mean.ravel()
        self.left_out = self.interpolation @ self.missed.ravel()
        masked = self.interpolation @ ~grid.valid.ravel() > 0
        outside = outside | times.outside | masked
        if outside.any():
            raise ValueError(
                f"{outside.sum()} of {len(outside)} points lie outside the simulator's grid or "
                f"under its mask, the first at {grid.place(points, outside.argmax())}. The grid "
                f"has {grid.extent(points)}. Drop them, or check their units."
            )

    def basis(self, points: slice = slice(None)) -> np.ndarray:
        """Return the design matrix (point, k·mode) that maps the modes to the points."""
        cells, weights = self.times.cells[points], self.times.weights[points]
        in_time = np.einsum("nh,nhp->np", weights, self.courses[cells])
        return np.repeat(self.rows[points], len(self.courses), axis=1) * in_time

    def predict(self, inputs: np.ndarray) -> Moments:
        """Return the mean and variance (m, point) at the inputs (m, d)."""
        mean, variance = (moment.reshape(len(inputs), -1) for moment in self.mode_moments(inputs))
        point_mean, point_variance = np.empty((2, len(inputs), len(self.rows)))
        for chunk in (slice(start, start + _CHUNK) for start in range(0, len(self.rows), _CHUNK)):
            basis = self.basis(chunk)
            point_mean[:, chunk] = self.offset[chunk] + mean @ basis.T
            point_variance[:, chunk] = self.left_out[chunk] + variance @ basis.T**2
        return point_mean, point_variance

    def symbolic_mean(self, theta: TensorVariable) -> TensorVariable:
        """Return the mean (point,) at a PyTensor vector (d,)."""
        mean = pt.concatenate(
            [loadings.symbolic_mode_moments(theta, 0)[0] for loadings in self.loadings]
        )
        return as_shared(self.offset) + as_shared(self.basis()) @ mean.ravel()


def _varying_count(loadings: Loadings) -> int:
    """Count the loadings whose variance depends on the inputs in a likelihood."""
    runs, times, _ = loadings.values.shape
    return max(_MOST_VARIANCE_WORK // (runs**2 * times), 1)


def _likelihood_variances(
    levels: list[Level], patterns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a factor and an offset (k, mode) for loadings' variances, and a white one (place,).

    A variance that is too large and dips at the runs pulls a posterior to them, through the
    determinant. So what the loadings' inflation adds is held at its typical size. The EOFs with the
    smallest errors, if they do not fit in the likelihood's matrix, have their errors taken as
    white.
    """
    typical = np.vstack([level.loadings.typical_variance() for level in levels])
    shares = [
        (np.arange(len(level.patterns)) < _varying_count(level.loadings)) / level.loadings.inflation
        for level in levels
    ]
    factor = np.ones_like(typical) * np.concatenate(shares)[:, None]
    leak = np.zeros_like(typical)
    leak[: len(levels[0].leak)] = sum(level.leak for level in levels)
    offset = leak + (1 - factor) * typical
    total = np.mean(leak + typical, axis=1)
    ranked = np.argsort(-total * np.sum(patterns**2, axis=1))
    minor = ranked[max(_MOST_CORRELATED // typical.shape[1], 8) :]
    factor[minor] = offset[minor] = 0.0
    return factor, offset, total[minor] @ patterns[minor] ** 2


def forward_points(grid: OutputLayout, x: ArrayLike) -> tuple[Points, tuple[int, ...]]:
    """Return a forward model's points (n, p) as the grid's coordinates, and its result's shape."""
    given, axes = as_array(x, "x"), grid.axes()
    x = given.values.reshape(len(given), -1)
    is_vector = grid.template.sizes.get("component") == 3 and x.shape[1] == len(axes) - 1
    if is_vector:
        axes.remove("component")
    if x.shape[1] != len(axes):
        raise ValueError(
            f"x has {x.shape[1]} columns, but the emulator's output has the coordinates {axes}. "
            "Give a column for each, in that order."
        )
    headers = list(given[given.dims[-1]].values) if given.ndim == 2 else []
    headers = [synonyms(headers, axes).get(name, name) for name in headers]
    axes = headers if set(headers) == set(axes) else axes
    points = {
        name: in_terms_of(xr.DataArray(column, attrs=given.attrs), grid.template[name])
        if units_of(given)
        else column
        for name, column in zip(axes, x.T, strict=True)
    }
    if not is_vector:
        return points, (len(x),)
    labels = grid.template["component"].values
    if set(labels) == {"east", "north", "up"}:
        labels = np.array(["east", "north", "up"])
    points = {name: np.repeat(column, 3) for name, column in points.items()}
    return points | {"component": np.tile(labels, len(x))}, (len(x), 3)
