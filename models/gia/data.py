"""The arguments of `gia_model` as a linear Gaussian problem on a mesh, and their saved form."""

import copy
import json
from collections.abc import Callable
from dataclasses import KW_ONLY, asdict, dataclass, replace
from numbers import Real
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import sparse

from ..core.interfaces import Storage
from ..core.messages import require_choice
from ..core.types import Columns, Tensor
from ..geo.grids import LonLatGrid
from ..geo.regions import Region, read_mask
from ..geo.sphere import EARTH_RADIUS_KM, lon_lat, unit_vectors
from ..ops.field_normal import FieldPosterior, FieldSystem, handle_for
from ..prepare.units import units_of
from ..priors.student import ERRORS
from .mesh.footprints import Averages, Footprints
from .mesh.memory import require_memory
from .mesh.triangulation import FINEST_REFINEMENT, refine_around, uniform_mesh
from .tables import (
    Measurements,
    Table,
    check_magnitudes,
    merge_repeats,
    rate_factor,
    read_measurements,
)

_FINEST, _COARSEST = 0.1, 45.0  # degrees: two million nodes, and the bare icosahedron
_DEGREES = np.arange(100.0)  # spherical harmonics that are summed; an integral gives the rest
_COLUMNS = "name", "lon", "lat", "footprint_km", "rate", "sd"
_MAPS = "prior_mean", "sigma_map", "zero_mask"


class Hyperparameters(NamedTuple):
    """One value of θ. An array ``hypers`` has one in each row."""

    range_km: Tensor | float
    sigma: Tensor | float
    site_sd: Tensor | float = 0.0
    offset: Tensor | float = 0.0


@dataclass(frozen=True)
class Settings:
    """The options of `gia_model` that are plain values."""

    resolution: float
    station_resolution: float | None
    site_noise: bool
    offset: bool
    zero_sd: float
    _: KW_ONLY
    units: str = "mm/yr"  # unless the prior mean or the stations state theirs
    errors: str
    merge_repeats: bool

    def __post_init__(self) -> None:
        remedy = f"degrees from {_FINEST} to {_COARSEST}; for more detail, set station_resolution"
        self._require("resolution", _FINEST, _COARSEST, remedy)
        if self.station_resolution is not None:
            finest = self.resolution / FINEST_REFINEMENT
            remedy = f"degrees from {finest:.3g} to the resolution, {self.resolution:g}"
            self._require("station_resolution", finest, self.resolution, remedy)
        self._require("zero_sd", 1e-40, 1e40, "a positive number")
        require_choice("errors", self.errors, ERRORS)
        require_choice("merge_repeats", self.merge_repeats, (True, False))
        for name in "site_noise", "offset":
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(
                    f"{name} is {getattr(self, name)!r}, but must be True or False. To fix a "
                    "value, give it in priors, as in priors={'site_sd': 0.5, 'offset': 0.8}."
                )

    def _require(self, name: str, low: float, high: float, remedy: str) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not (isinstance(value, Real) and low <= float(value) <= high):
            raise ValueError(f"{name} is {value!r}. Give {remedy}.")


class GIAData:
    """A prior mean, a mesh and measurements. The field is the correction, before ``sigma_map``.

    Rows of pseudo-observations follow the measurements' rows in ``system``. They are knowledge
    held before the data, so the likelihood is p(data | pseudo) = p(data, pseudo) / p(pseudo):
    they constrain the field, but are not themselves evidence about its range or size.
    """

    inflation: np.ndarray | None = None  # of each measurement's noise, once it is held fixed

    def __init__(
        self,
        measurements: Measurements,
        settings: Settings,
        prior_mean: LonLatGrid,
        sigma_map: LonLatGrid | None = None,
        zero_mask: LonLatGrid | None = None,
    ) -> None:
        self.measurements, self.settings = measurements, settings
        self.size = measurements.rate.size
        self.prior_mean, self.sigma_map, self.zero_mask = prior_mean, sigma_map, zero_mask
        if sigma_map is not None and np.nanmin(sigma_map.values) < 0:
            raise ValueError(
                f"sigma_map falls to {np.nanmin(sigma_map.values):g}. It is a standard deviation, "
                "so it cannot be negative: pass the uncertainty map, not the uplift."
            )
        footprints = measurements.footprints
        self.positions = unit_vectors(footprints.lon, footprints.lat)
        self.mesh = uniform_mesh(settings.resolution)
        if settings.station_resolution is not None:
            stations = self.positions[measurements.is_station]
            self.mesh = refine_around(self.mesh, stations, settings.station_resolution)

        self.prior, design = self.project_covered(footprints, measurements.describe)
        self.relative_sd = design.sum(axis=1)
        if not self.relative_sd.any():
            raise ValueError("sigma_map is zero at every station, so nothing can be updated.")
        check_magnitudes(measurements, self.prior, prior_mean, settings.units)

        zero_prior, zero_design = self._pseudo_observations()
        self.zero_residual = -zero_prior
        self.zero_noise = np.full(zero_prior.size, settings.zero_sd**2)
        rows = sparse.vstack([design, zero_design], format="csr")
        self.system = FieldSystem(self.mesh.mass, self.mesh.stiffness, rows, self.mesh.nodes)
        self.system_before_data = self.system.observing(zero_design)
        self.handles = handle_for(self.system), handle_for(self.system_before_data)
        # Below this κ² the field is all but constant, and its precision is lost in rounding.
        roughest = np.sum(self.mesh.stiffness.diagonal() ** 2 / self.mesh.mass)
        self._min_kappa2 = np.sqrt(1e-12 * roughest / (4 * np.pi))

    def project(self, footprints: Footprints) -> Averages:
        """Return Aμ, the prior mean over each footprint, and AC, which averages the field."""
        return footprints.project(self.mesh, self.prior_mean, self.sigma_map)

    def project_covered(self, footprints: Footprints, describe: Callable[[int], str]) -> Averages:
        """Call `project`, and refuse rows that a grid lacks. ``describe(row)`` names a row."""
        prior, design = self.project(footprints)
        for label, grid, values in (
            ("The prior mean (prior_mean)", self.prior_mean, prior),
            ("sigma_map", self.sigma_map, design.sum(axis=1)),
        ):
            if grid is not None and (bad := np.flatnonzero(np.isnan(values))).size:
                row = bad[0]
                raise ValueError(
                    f"{label} does not cover {bad.size} of {values.size} rows. {describe(row)}, at "
                    f"lon {footprints.lon[row]:g}, lat {footprints.lat[row]:g}, reaches outside "
                    f"the grid ({grid.extent()}) or onto NaN cells. Use a grid that covers them, "
                    "or drop those rows."
                )
        return prior, design

    def spde(self, hyper: Hyperparameters, xp: ModuleType = np) -> tuple[Tensor, Tensor]:
        """Return the SPDE's κ² and τ² on the unit sphere, by NumPy or by ``pytensor.tensor``.

        τ is from the variance on the sphere, so that ``sigma`` is the field's standard deviation
        at any range. The plane's 1/(4πκ²τ²) is its limit at short ones.
        """
        kappa2 = xp.maximum(8 * EARTH_RADIUS_KM**2 / hyper.range_km**2, self._min_kappa2)
        spectrum = (2 * _DEGREES + 1) / (kappa2 + _DEGREES * (_DEGREES + 1)) ** 2
        variance = (spectrum.sum() + 1 / (kappa2 + _DEGREES.size**2)) / (4 * np.pi)
        return kappa2, variance / hyper.sigma**2

    def mean(self, hyper: Hyperparameters) -> Tensor:
        """Return the measurements' mean without the field."""
        return self.prior + hyper.offset * self.measurements.is_station.astype(float)

    def noise(self, hyper: Hyperparameters) -> Tensor:
        """Return the measurements' variance without the field, and before any inflation."""
        sd, is_station = self.measurements.sd, self.measurements.is_station
        return sd**2 + hyper.site_sd**2 * is_station.astype(float)

    def inflated(self, inflation: np.ndarray) -> Self:
        data = copy.copy(self)
        data.inflation = inflation
        return data

    def posterior(
        self, hyper: Hyperparameters, system: FieldSystem | None = None
    ) -> FieldPosterior:
        """Condition the field on all rows. ``system`` may be a wider ``self.system.covering``."""
        residual = np.append(self.measurements.rate - self.mean(hyper), self.zero_residual)
        inflation = 1.0 if self.inflation is None else self.inflation
        noise = np.append(self.noise(hyper) * inflation, self.zero_noise)
        return FieldPosterior(system or self.system, residual, noise, *map(float, self.spde(hyper)))

    def _pseudo_observations(self) -> Averages:
        """Place one zero at each masked node, and one in each masked triangle with no such node."""
        if self.zero_mask is None:
            return np.empty(0), sparse.csr_array((0, self.mesh.size))
        inside = self.zero_mask.cell_values(*lon_lat(self.mesh.nodes)) == 1
        row, column = np.nonzero(self.zero_mask.values == 1)
        cells = unit_vectors(self.zero_mask.lon[column], self.zero_mask.lat[row])
        triangles, first = np.unique(self.mesh.locate(cells)[0], return_index=True)
        missed = cells[first[~inside[self.mesh.triangles[triangles]].any(axis=1)]]
        points = np.concatenate([self.mesh.nodes[inside], missed])
        prior, design = self.project(Footprints.points(*lon_lat(points)))
        covered = np.isfinite(prior + design.sum(axis=1))
        if not covered.any():
            raise ValueError("zero_mask marks no place that the prior mean covers. Leave it out.")
        return prior[covered], design[covered]


def prepare(
    stations: Columns,
    areas: Columns | None,
    prior_mean: xr.DataArray | float,
    sigma_map: xr.DataArray | None,
    zero_mask: xr.DataArray | None,
    settings: Settings,
) -> GIAData:
    """Check the arguments of `gia_model`."""
    if isinstance(prior_mean, int | float):
        coords = {"lat": np.arange(-89.5, 90), "lon": np.arange(-179.5, 180)}
        prior_mean = xr.DataArray(np.full((180, 360), float(prior_mean)), coords)
    grid = LonLatGrid(prior_mean, "prior_mean")
    table = Table(stations, "stations")
    units = units_of(grid.array) or table.units
    measurements = read_measurements(table, areas, units)
    # A saved fit skips this check, since it takes less memory to load than it took to make.
    footprints = measurements.footprints
    places = unit_vectors(footprints.lon, footprints.lat)[measurements.is_station]
    require_memory(settings.resolution, settings.station_resolution, places)
    if sigma_map is not None:
        sigma_map = LonLatGrid(sigma_map, "sigma_map").array
        if (scale := rate_factor(units_of(sigma_map), units, "sigma_map")) != 1:
            sigma_map = (scale * sigma_map).assign_attrs(units=units)
    if settings.merge_repeats and getattr(stations, "attrs", {}).get("merge_repeats", True):
        measurements = merge_repeats(measurements, "name" in table.columns)
    return GIAData(
        measurements,
        replace(settings, units=units or settings.units),
        grid,
        None if sigma_map is None else LonLatGrid(sigma_map, "sigma_map"),
        None if zero_mask is None else read_mask(zero_mask, "zero_mask"),
    )


class GIAStorage(Storage[GIAData]):
    def to_tree(self) -> xr.DataTree:
        measured, footprints = self.data.measurements, self.data.measurements.footprints
        places = footprints.lon, footprints.lat, footprints.width_km
        columns = measured.name, *places, measured.rate, measured.sd
        table = {key: ("row", values) for key, values in zip(_COLUMNS, columns, strict=True)}
        groups = {"measurements": xr.Dataset(table, attrs={"stations": measured.stations})}
        if rings := [ring for region in footprints.regions.values() for ring in region]:
            rows = [row for row, region in footprints.regions.items() for _ in region]
            index = {"row": ("ring", rows), "length": ("ring", [len(ring) for ring in rings])}
            vertices = ("vertex", "axis"), np.concatenate(rings)
            groups["regions"] = xr.Dataset(index).assign(vertices=vertices)
        for name in _MAPS:
            if grid := getattr(self.data, name):
                groups[name] = grid.array.to_dataset(name="value")
        settings = json.dumps(asdict(self.data.settings), default=lambda number: number.item())
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"settings": settings}), **groups})

    @staticmethod
    def from_tree(tree: xr.DataTree, forward: object) -> GIAData:
        regions: dict[int, Region] = {}
        if "regions" in tree.children:
            saved = tree.children["regions"].dataset
            rings = np.split(saved["vertices"].values, np.cumsum(saved["length"].values)[:-1])
            for row, ring in zip(saved["row"].values.tolist(), rings, strict=True):
                regions.setdefault(row, []).append(ring)
        table = tree.children["measurements"].dataset
        names, lon, lat, width, rate, sd = (table[key].values for key in _COLUMNS)
        names = np.array(names.tolist())
        stations = int(table.attrs["stations"])
        return GIAData(
            Measurements(Footprints(lon, lat, width, regions), names, rate, sd, stations),
            Settings(**json.loads(tree.attrs["settings"])),
            **{k: LonLatGrid(tree[k].dataset["value"], k) for k in _MAPS if k in tree.children},
        )
