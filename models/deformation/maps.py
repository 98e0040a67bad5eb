"""The emulator M as maps in the unit square, which can be read at warped locations."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor
import xarray as xr
from pytensor.tensor import TensorVariable

from ..core.types import Tensor
from ..emulation.outputs import as_numbers
from ..emulation.projection import LinearEmulator
from ..emulation.stencils import is_continuous
from ..emulation.surrogate import Surrogate
from ..geo.grids import Frame, Grid, nearest_known
from ..ops.linalg.bilinear import interpolate
from ..ops.warped_normal import WarpedNormal, read_maps, time_weights
from ..simulator.discrepancy import Places
from ..simulator.readings import EmulatorAtPoints, ExtraColumns, Reading, State
from .registration.inputs import Outside, Plane, ascending, with_continuous_longitudes
from .registration.spline import ThinPlate

# A cubic's coefficients on [0, 1], from its values and then its slopes at the two ends.
_HERMITE = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [-3, 3, -2, -1], [2, -2, 1, 1]], float)


class Cubics(NamedTuple):
    """A piecewise cubic interpolant in time, as `ops.warped_normal` takes it."""

    knots: np.ndarray
    pieces: np.ndarray


class MapEmulator:
    """An emulator of maps, with its EOFs as arrays (time, y, x) on ascending axes.

    ``x``, ``y``, ``maps`` and ``mean`` are those of `ops.warped_normal`. All values are on the
    emulator's scale but ``outside``. ``omit_error`` drops the white error, as the paper does.
    """

    def __init__(
        self, surrogate: Surrogate, outside: Outside, omit_error: bool, time_warp: bool
    ) -> None:
        self.surrogate, self.outside = surrogate, outside
        self.stack = stack = LinearEmulator(surrogate.levels)
        self.template = surrogate.grid.template
        transform = surrogate.transform
        self.plane, self.time = layout(self.template)
        self.ordered = ascending(self.template, self.plane, "The runs")
        self.axes = self.ordered[self.plane.x].values, self.ordered[self.plane.y].values
        self.frame = Frame.around(*self.axes)
        self.times = self.template[self.time].values if self.time else np.zeros(1)
        self.runs = transform.forward(self._stacked(surrogate.ensembles[-1].outputs, "run"))
        self.outside_value = 0.0 if outside == "edge" else float(transform.forward(outside))

        # Labels count as evenly spaced. The loadings have one time if time went into the EOFs.
        numeric = is_continuous(self.times)
        self.numeric_times = as_numbers(self.times if numeric else np.arange(len(self.times)), "D")
        span = np.ptp(self.numeric_times) or 1.0
        self.unit_times = (self.numeric_times - self.numeric_times.min()) / span
        self.cubics = _cubics(self.unit_times, time_warp)
        self.modes = stack.courses[np.arange(len(self.times)) % len(stack.courses)]

        flat_maps = np.array(np.broadcast_arrays(*stack.patterns, stack.missed * (not omit_error)))
        maps = self._stacked(surrogate.grid.label(flat_maps, "_map"), "_map")
        # The maps are the same at every time, unless a changing mask or error sets them apart.
        if np.array_equal(maps, np.broadcast_to(maps[:, :1], maps.shape), equal_nan=True):
            maps = maps[:, :1]
        self.maps = np.ascontiguousarray(np.moveaxis(self._padded(maps, 0.0), 0, -1))
        mean = self._stacked(surrogate.grid.label(stack.mean))
        self.mean = self._padded(mean, self.outside_value)
        self.unit_grid = unit = self.grid(self.runs[0, 0])
        self.x, self.y = self._padded_axis(unit.x), self._padded_axis(unit.y)

    def grid(self, values: np.ndarray) -> Grid:
        """Return a map (y, x) as a `Grid` in the unit square."""
        return Grid(*self.axes, values).in_frame(self.frame)

    def sample(self, run: np.ndarray, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Interpolate a run (time, y, x) at points (n, 2) and time steps (n,), without a warp."""
        layers = self._padded(run, self.outside_value)
        return interpolate(layers, self.x, self.y, np.array(points, order="C"), steps)[0]

    def label(self, values: np.ndarray) -> xr.DataArray:
        """Return values (time, y, x) laid out like a run, with its mask."""
        dims = [self.time or "_time", self.plane.y, self.plane.x]
        field = xr.DataArray(values.reshape(self.runs.shape[1:]), dims=dims)
        axes = with_continuous_longitudes(self.template, self.plane)
        ranks = {d: np.argsort(np.argsort(axes[d].values)) for d in dims[1:]}
        field = field.isel(ranks) if self.time else field.isel(ranks).squeeze("_time")
        ordered = field.transpose(*self.template.dims).values
        labelled = self.template.copy(data=np.where(self.template.isnull(), np.nan, ordered))
        return labelled.rename(None)

    def _stacked(self, field: xr.DataArray, *leading: str) -> np.ndarray:
        field = ascending(field, self.plane, "The runs")
        field = field if self.time else field.expand_dims("_time")
        return field.transpose(*leading, self.time or "_time", ...).values

    def _padded(self, maps: np.ndarray, outside_value: float) -> np.ndarray:
        """Fill the gaps of maps (..., y, x), and add a border that fades to ``outside_value``."""
        filled = np.zeros(maps.shape)
        for index in np.ndindex(maps.shape[:-2]):
            gaps = np.isnan(maps[index])
            if not gaps.all():
                filled[index] = maps[index][nearest_known(gaps)]
        if self.outside == "edge":
            return filled
        border = [(0, 0)] * (maps.ndim - 2) + [(1, 1), (1, 1)]
        return np.pad(np.pad(filled, border, mode="edge"), border, constant_values=outside_value)

    def _padded_axis(self, axis: np.ndarray) -> np.ndarray:
        """Add the coordinates of the border.

        The edge's value holds for half a cell and then fades, since a jump would stall the sampler.
        """
        if self.outside == "edge":
            return axis
        before, after = axis[1] - axis[0], axis[-1] - axis[-2]
        return np.r_[-2 * before, -before / 2, axis, 1 + after / 2, 1 + 2 * after]


class WarpedReading(Reading):
    """An emulator at ``points`` (n, 2) in the unit square, each at one of its times, ``steps``."""

    def __init__(
        self, emulator: MapEmulator, spline: ThinPlate, points: np.ndarray, steps: np.ndarray
    ) -> None:
        self.emulator, self.stack, self.spline = emulator, emulator.stack, spline
        n_times = len(emulator.times)
        self.order = np.argsort(steps, kind="stable")
        self.points, self.steps = points[self.order], steps[self.order].astype(np.int64)
        self.starts = np.searchsorted(self.steps, np.arange(n_times + 1))
        self.shares = np.ones((1, len(steps)))
        self.times = np.eye(n_times)[:, None]
        self.basis = spline.basis(self.points).T.copy()
        self._point_arrays = self.starts, self.points.T.copy(), self.basis

        x, y = emulator.frame.from_unit(self.points).T
        coordinates = {emulator.plane.x: x, emulator.plane.y: y}
        self.time = (emulator.time, emulator.numeric_times) if emulator.time else None
        if emulator.time:
            coordinates = {emulator.time: emulator.numeric_times[self.steps]} | coordinates
        # The runs vary where their features are, which is not where the observed ones are.
        spread = np.sqrt(np.mean(self.stack.spread[emulator.surrogate.grid.valid] ** 2)) or 1.0
        self.places = Places(coordinates, np.zeros(len(x)), np.full(len(x), spread))

    def seen(self, state: State) -> EmulatorAtPoints:
        return self.under_warp(state.coefficients, state.when)

    def under_warp(
        self, coefficients: Tensor | None = None, when: Tensor | None = None
    ) -> EmulatorAtPoints:
        """Read the emulator through a warp (time, landmark, 2), at simulator times ``when``.

        By default there is no warp, in space or in time.
        """
        emulator = self.emulator
        if coefficients is None:
            coefficients = np.zeros((len(emulator.times), len(self.spline), 2))
        times = np.array(emulator.unit_times if when is None else when)
        weights = time_weights(times, *emulator.cubics)[0]
        warp = np.array(coefficients, order="C"), weights
        maps = emulator.x, emulator.y, emulator.maps, emulator.mean
        rows = read_maps(*warp, *self._point_arrays, *maps)[0]
        return EmulatorAtPoints(rows[:-2], rows[-2], rows[-1], (weights @ emulator.modes)[:, None])

    def fields(self, seen: EmulatorAtPoints, modes: np.ndarray) -> np.ndarray:
        """Return the simulator's values (..., n), from its loadings' modes (..., k, mode)."""
        courses = seen.courses.reshape(len(seen.courses), *modes.shape[-2:])
        loadings = np.einsum("tkm,...km->...tk", courses, modes)
        spans = enumerate(map(slice, self.starts, self.starts[1:]))
        return seen.level + np.hstack([loadings[..., t, :] @ seen.patterns[:, s] for t, s in spans])

    def log_density(self, state: State, others: ExtraColumns, *terms: Tensor) -> TensorVariable:
        emulator = self.emulator
        starts, points, basis = self._point_arrays
        layout = as_shared(others.courses[:, 0], starts, others.edges, points, basis)
        in_time = as_shared(*emulator.cubics, emulator.modes)
        maps = as_shared(emulator.x, emulator.y, emulator.maps, emulator.mean)
        warp = state.beta1, state.coefficients, state.when
        columns, known = as_shared(others.columns, others.dense_covariance())
        return WarpedNormal()(
            *terms, *warp, columns, others.scaled, known, *layout, *in_time, *maps
        )

    def table(self) -> pd.DataFrame:
        emulator = self.emulator
        unsort = np.argsort(self.order)
        names = ["observed"]
        if emulator.time:
            names = [f"{emulator.time} {time}" for time in emulator.times]
        x, y = emulator.frame.from_unit(self.points[unsort]).T
        return pd.DataFrame({"source": np.array(names)[self.steps[unsort]], "x": x, "y": y})


def as_shared(*arrays: np.ndarray) -> list[TensorVariable]:
    return [pytensor.shared(np.ascontiguousarray(a), borrow=True, shape=a.shape) for a in arrays]


def _cubics(times: np.ndarray, time_warp: bool) -> Cubics:
    """Return the cubic Hermite weights of the times, with slopes by finite differences.

    Without a ``time_warp`` the slopes are 0.
    """
    if len(times) == 1:
        return Cubics(np.array([0.0, 1.0]), np.eye(4, 1)[None])
    order = np.argsort(times)
    knots, weights = times[order], np.eye(len(times))[order]
    widths = np.diff(knots)[:, None, None]
    slopes = np.gradient(weights, knots, axis=0) * time_warp
    ends = np.stack([weights[:-1], weights[1:], slopes[:-1], slopes[1:]], axis=1)
    return Cubics(knots, _HERMITE @ (ends * np.where(np.arange(4)[:, None] < 2, 1.0, widths)))


def layout(run: xr.DataArray) -> tuple[Plane, str | None]:
    """Return the horizontal dimensions of one run's output, and that of time if it has one."""
    if run.ndim not in (2, 3):
        raise ValueError(
            f"Each run's output has the dimensions {dict(run.sizes)}, but a warp needs maps: "
            "(y, x) or (time, y, x)."
        )
    plane = Plane.of(run)
    return plane, next((str(d) for d in run.dims if d not in (plane.x, plane.y)), None)


def time_steps(points: xr.Dataset, emulator: MapEmulator, name: str) -> np.ndarray:
    """Return the index of each point's `time` among the runs', allowing for rounding."""
    if (dim := emulator.time) is None:
        return np.zeros(points.sizes["point"], int)
    wanted = points["time"].values
    times = pd.Index(emulator.times)
    try:
        asked = pd.Index(wanted)
        if times.dtype.kind in "mM" and asked.dtype.kind not in "iuf":
            asked = asked.astype(times.dtype)
        if times.dtype.kind in "iufmM" and len(times) > 1:
            order = times.argsort()
            tolerance = (times[order][1:] - times[order][:-1]).min() / 1000
            nearest = times[order].get_indexer(asked, method="nearest", tolerance=tolerance)
            steps = np.where(nearest < 0, -1, order[nearest])
        else:
            steps = times.get_indexer(asked)
    except (TypeError, ValueError, pd.errors.InvalidIndexError):
        steps = np.full(len(wanted), -1)
    if (steps < 0).any():
        raise ValueError(
            f"{name} has {dim} = {wanted[np.argmax(steps < 0)]}, which is not one of the runs' "
            f"{len(times)} distinct times, {times[0]} to {times[-1]}. Interpolate the runs to it "
            f"first, with outputs.interp({dim}=...)."
        )
    return steps
