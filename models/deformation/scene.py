"""The emulator and the observations, laid out in the unit square for the likelihood's kernel."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr

from ..emulation.emulator import Emulator, emulate, surrogate_of
from ..emulation.ensembles import Ensemble
from ..emulation.projection import likelihood_variances
from ..geo.grids import Frame, Grid, nearest_known
from ..ops.bilinear import interpolate
from ..ops.warped_normal import read_maps
from . import inputs
from .registration.spline import ThinPlate


@dataclass(frozen=True)
class Sites:
    """Places sorted by time, as the kernel takes them."""

    starts: np.ndarray  # (time + 1,)
    points: np.ndarray  # (2, n)
    basis: np.ndarray  # (landmark, n)

    @classmethod
    def of(cls, points: np.ndarray, steps: np.ndarray, times: int, spline: ThinPlate) -> "Sites":
        starts = np.searchsorted(steps, np.arange(times + 1))
        return cls(starts, points.T.copy(), spline.basis(points).T.copy())

    @cached_property
    def steps(self) -> np.ndarray:
        """The index of each place's time."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class Scene:
    """An emulator of maps, with its EOFs as arrays (time, y, x) on ascending axes.

    ``x``, ``y``, ``maps`` and ``mean`` are those of `ops.warped_normal`.
    """

    def __init__(self, emulator: Emulator, outside: float | Literal["edge"]):
        self.emulator, self.outside = emulator, outside
        self.ensemble, level = surrogate_of(emulator).ensembles[0], surrogate_of(emulator).levels[0]
        self.loadings = level.loadings
        self.template = surrogate_of(emulator).grid.template
        self.plane, self.time = layout(self.template)
        runs = inputs.ascending(self.ensemble.outputs, self.plane, "The runs")
        self.axes = runs[self.plane.x].values, runs[self.plane.y].values
        self.frame = Frame.around(*self.axes)
        self.times = self.template[self.time].values if self.time else np.zeros(1)
        self.runs = self._stacked(self.ensemble.outputs, "run")

        self._varying, self._steady, white = likelihood_variances([level], level.patterns)
        per_place = np.vstack([level.patterns, level.left_out + white])
        places = np.broadcast_to(per_place[:, None], (len(per_place), *level.mean.shape))
        maps = self._stacked(surrogate_of(emulator).grid.label(places, "_map"), "_map")
        # Spatial EOFs are the same at every time, unless a changing mask sets them apart.
        if np.array_equal(maps, np.broadcast_to(maps[:, :1], maps.shape), equal_nan=True):
            maps = maps[:, :1]
        self.maps = np.ascontiguousarray(np.moveaxis(self._extended(maps, 0.0), 0, -1))
        self.mean = self._extended(
            self._stacked(surrogate_of(emulator).grid.label(level.mean)), outside
        )
        unit = self.grid(self.runs[0, 0])
        self.x, self.y = self._extended_axis(unit.x), self._extended_axis(unit.y)

    def steadied(self, variance: Any) -> Any:
        """The modes' variance (K, G) for a likelihood, which must not be drawn to the runs."""
        return variance * self._varying + self._steady

    def grid(self, values: np.ndarray) -> Grid:
        """A map (y, x), in the unit square."""
        return Grid(*self.axes, values).in_frame(self.frame)

    def read(self, sites: Sites, coefficients: np.ndarray) -> np.ndarray:
        """The patterns, the variance they miss and the mean at the warped sites: (K + 2, n)."""
        where = sites.starts, sites.points, sites.basis
        return read_maps(
            np.array(coefficients, order="C"), *where, self.x, self.y, self.maps, self.mean
        )[0]

    def sample(self, run: np.ndarray, sites: Sites) -> np.ndarray:
        """A run (time, y, x) at the sites, without a warp."""
        layers = self._extended(run, self.outside)
        return interpolate(layers, self.x, self.y, sites.points.T.copy(), sites.steps)[0]

    def groups(self, steps: np.ndarray) -> np.ndarray:
        """The row of the loadings for each time. They have one if time went into the EOFs."""
        return np.minimum(steps, self.loadings.values.shape[1] - 1)

    def field(self, rows: np.ndarray, sites: Sites, loadings: np.ndarray) -> np.ndarray:
        """The simulated values, from the rows that `read` gives and loadings (time, K)."""
        return rows[-1] + np.einsum("kn,nk->n", rows[:-2], loadings[self.groups(sites.steps)])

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
        field = inputs.ascending(field, self.plane, "The runs")
        field = field if self.time else field.expand_dims("_time")
        return field.transpose(*leading, self.time or "_time", ...).values

    def _extended(self, maps: np.ndarray, beyond: float | str) -> np.ndarray:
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


def layout(run: xr.DataArray) -> tuple[inputs.Plane, str | None]:
    """The horizontal dimensions of one run's output, and that of time if it has one."""
    if run.ndim not in (2, 3):
        raise ValueError(
            f"Each run's output has the dimensions {dict(run.sizes)}, but a warp needs maps: "
            "(y, x) or (time, y, x)."
        )
    plane = inputs.Plane.of(run)
    return plane, next((str(d) for d in run.dims if d not in (plane.x, plane.y)), None)


def as_ensemble(runs: Any) -> Ensemble:
    """The runs behind an ensemble or an emulator."""
    if isinstance(runs, Ensemble):
        return runs
    if not isinstance(runs, Emulator):
        raise ValueError(
            f"runs is a {type(runs).__name__}. Make it with tc.ensemble(inputs, outputs), or give "
            "an emulator from tc.emulate."
        )
    if len(surrogate_of(runs).ensembles) > 1:
        raise ValueError(
            f"The emulator has {len(surrogate_of(runs).ensembles)} fidelities, and a deformation model takes "
            "one. Emulate one ensemble."
        )
    return surrogate_of(runs).ensembles[0]


def as_emulator(runs: Ensemble | Emulator, time: str | None) -> Emulator:
    if isinstance(runs, Emulator):
        return runs
    if time in (None, "time"):
        return emulate(runs, time=time is not None)
    steps = runs.outputs[time]
    return emulate(runs, time=time if steps.dtype.kind in "iufmM" and len(steps) <= 40 else False)
