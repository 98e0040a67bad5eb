"""The emulator M as maps in the unit square, which can be read at warped locations."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.types import Tensor
from ..emulation.emulator import Surrogate
from ..emulation.projection import likelihood_variances
from ..geo.grids import Frame, Grid, nearest_known
from ..ops.linalg.bilinear import interpolate
from ..ops.warped_normal import read_maps
from .registration.inputs import Outside, Plane, ascending


class Locations(NamedTuple):
    """Places in the unit square, sorted by time, as `ops.warped_normal` takes them."""

    starts: np.ndarray  # (time + 1,): where each time's places begin
    points: np.ndarray  # (2, n)
    basis: np.ndarray  # (landmark, n): the spline's
    steps: np.ndarray  # (n,): the index of each place's time


class MapEmulator:
    """An emulator of maps, with its EOFs as arrays (time, y, x) on ascending axes.

    ``x``, ``y``, ``maps`` and ``mean`` are those of `ops.warped_normal`.
    """

    def __init__(self, surrogate: Surrogate, outside: Outside) -> None:
        self.surrogate, self.outside = surrogate, outside
        outputs, level = surrogate.ensembles[0].outputs, surrogate.levels[0]
        self.loadings, self.template = level.loadings, surrogate.grid.template
        self.plane, self.time = layout(self.template)
        self.ordered = ascending(self.template, self.plane, "The runs")
        self.axes = self.ordered[self.plane.x].values, self.ordered[self.plane.y].values
        self.frame = Frame.around(*self.axes)
        self.times = self.template[self.time].values if self.time else np.zeros(1)
        self.runs = self._stacked(outputs, "run")

        self._factor, self._addend, white = likelihood_variances([level], level.patterns)
        per_place = np.vstack([level.patterns, level.left_out + white])
        places = np.broadcast_to(per_place[:, None], (len(per_place), *level.mean.shape))
        maps = self._stacked(surrogate.grid.label(places, "_map"), "_map")
        # Spatial EOFs are the same at every time, unless a changing mask sets them apart.
        if np.array_equal(maps, np.broadcast_to(maps[:, :1], maps.shape), equal_nan=True):
            maps = maps[:, :1]
        self.maps = np.ascontiguousarray(np.moveaxis(self._extended(maps, 0.0), 0, -1))
        self.mean = self._extended(self._stacked(surrogate.grid.label(level.mean)), outside)
        self.unit_grid = unit = self.grid(self.runs[0, 0])
        self.x, self.y = self._extended_axis(unit.x), self._extended_axis(unit.y)

    def likelihood_variance(self, variance: Tensor) -> Tensor:
        """The modes' variance (K, G) for a likelihood, which must not be drawn to the runs."""
        return variance * self._factor + self._addend

    def grid(self, values: np.ndarray) -> Grid:
        """A map (y, x), in the unit square."""
        return Grid(*self.axes, values).in_frame(self.frame)

    def read(self, at: Locations, coefficients: np.ndarray) -> np.ndarray:
        """The patterns, the variance they miss and the mean at the warped places: (K + 2, n)."""
        warp = np.array(coefficients, order="C"), at.starts, at.points, at.basis
        return read_maps(*warp, self.x, self.y, self.maps, self.mean)[0]

    def sample(self, run: np.ndarray, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """A run (time, y, x) at points (n, 2) and times (n,), without a warp."""
        layers = self._extended(run, self.outside)
        return interpolate(layers, self.x, self.y, np.array(points, order="C"), steps)[0]

    def groups(self, steps: np.ndarray) -> np.ndarray:
        """The row of the loadings for each time. They have one if time went into the EOFs."""
        return np.minimum(steps, self.loadings.values.shape[1] - 1)

    def field(self, rows: np.ndarray, at: Locations, loadings: np.ndarray) -> np.ndarray:
        """The simulated values, from the rows that `read` gives and loadings (time, K)."""
        return rows[-1] + np.einsum("kn,nk->n", rows[:-2], loadings[self.groups(at.steps)])

    def label(self, values: np.ndarray) -> xr.DataArray:
        """Values (time, y, x) laid out like a run, with its mask."""
        dims = [self.time or "_time", self.plane.y, self.plane.x]
        field = xr.DataArray(values.reshape(self.runs.shape[1:]), dims=dims)
        ranks = {d: np.argsort(np.argsort(self.template[d].values)) for d in dims[1:]}
        field = field.isel(ranks) if self.time else field.isel(ranks).squeeze("_time")
        ordered = field.transpose(*self.template.dims).values
        labelled = self.template.copy(data=np.where(self.template.isnull(), np.nan, ordered))
        return labelled.rename(None)

    def _stacked(self, field: xr.DataArray, *leading: str) -> np.ndarray:
        field = ascending(field, self.plane, "The runs")
        field = field if self.time else field.expand_dims("_time")
        return field.transpose(*leading, self.time or "_time", ...).values

    def _extended(self, maps: np.ndarray, beyond: Outside) -> np.ndarray:
        """Maps (..., y, x) with their gaps filled, and a border that leads to the outside."""
        filled = np.zeros(maps.shape)
        for index in np.ndindex(maps.shape[:-2]):
            gaps = np.isnan(maps[index])
            if not gaps.all():
                filled[index] = maps[index][nearest_known(gaps)]
        if self.outside == "edge":
            return filled
        border = [(0, 0)] * (maps.ndim - 2) + [(1, 1), (1, 1)]
        return np.pad(np.pad(filled, border, mode="edge"), border, constant_values=float(beyond))

    def _extended_axis(self, axis: np.ndarray) -> np.ndarray:
        """The edge's value holds for half a cell, then fades: a jump would stop the sampler."""
        if self.outside == "edge":
            return axis
        before, after = axis[1] - axis[0], axis[-1] - axis[-2]
        return np.r_[-2 * before, -before / 2, axis, 1 + after / 2, 1 + 2 * after]


def layout(run: xr.DataArray) -> tuple[Plane, str | None]:
    """The horizontal dimensions of one run's output, and that of time if it has one."""
    if run.ndim not in (2, 3):
        raise ValueError(
            f"Each run's output has the dimensions {dict(run.sizes)}, but a warp needs maps: "
            "(y, x) or (time, y, x)."
        )
    plane = Plane.of(run)
    return plane, next((str(d) for d in run.dims if d not in (plane.x, plane.y)), None)


def time_steps(wanted: np.ndarray, times: np.ndarray, owner: str, dim: str | None) -> np.ndarray:
    """The index of each of `wanted` among the runs' `times`, allowing for rounding."""
    own = pd.Index(times)
    try:
        asked = pd.Index(wanted)
        if own.dtype.kind in "mM" and asked.dtype.kind not in "iuf":
            asked = asked.astype(own.dtype)
        if own.dtype.kind in "iufmM" and len(own) > 1:
            order = own.argsort()
            tolerance = (own[order][1:] - own[order][:-1]).min() / 1000
            found = own[order].get_indexer(asked, method="nearest", tolerance=tolerance)
            steps = np.where(found < 0, -1, order[found])
        else:
            steps = own.get_indexer(asked)
    except (TypeError, ValueError, pd.errors.InvalidIndexError):
        steps = np.full(len(wanted), -1)
    if (steps < 0).any():
        raise ValueError(
            f"{owner} has {dim} = {wanted[np.argmax(steps < 0)]}, which is not one of the runs' "
            f"{len(own)} distinct times, {own[0]} to {own[-1]}. Interpolate the runs to it first, "
            f"with outputs.interp({dim}=...)."
        )
    return steps
