"""The linear Gaussian problem behind `gia_model`, in NumPy: all but the priors."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..geo.grids import LonLatGrid
from ..geo.sphere import EARTH_RADIUS_KM, lon_lat, unit_vectors
from ..ops.field_normal import FieldPosterior, FieldSystem
from .mesh.footprints import Footprints
from .mesh.triangulation import refine_around, uniform_mesh
from .tables import Measurements, length_unit

_FINEST, _COARSEST = 0.1, 45.0  # degrees: two million nodes, and the bare icosahedron
_DEGREES = np.arange(100.0)  # spherical harmonics that are summed; an integral gives the rest


class Hyperparameters(NamedTuple):
    """Numbers, or PyTensor scalars."""

    range_km: Any
    sigma: Any
    site_sd: Any = 0.0
    offset: Any = 0.0


@dataclass(frozen=True)
class Settings:
    """The options of `gia_model` that are plain numbers."""

    resolution: float
    station_resolution: float | None
    site_noise: bool
    offset: bool
    zero_sd: float
    units: str

    def __post_init__(self) -> None:
        if not _within(self.resolution, _FINEST, _COARSEST):
            raise ValueError(
                f"resolution is {self.resolution!r}. Give degrees from {_FINEST} to {_COARSEST}; "
                "for more detail than that, set station_resolution."
            )
        fine, finest = self.station_resolution, self.resolution / 64
        if fine is not None and not _within(fine, finest, self.resolution):
            raise ValueError(
                f"station_resolution is {fine!r}. Give degrees from {finest:.3g} to the "
                f"resolution, {self.resolution:g}."
            )
        if not _within(self.zero_sd, 1e-40, 1e40):
            raise ValueError(f"zero_sd is {self.zero_sd!r}. Give a positive number.")
        for name in "site_noise", "offset":
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(
                    f"{name} is {getattr(self, name)!r}, but must be True or False. To fix a "
                    "value, give it in priors, as in priors={'site_sd': 0.5, 'offset': 0.8}."
                )


class Update:
    """A prior mean, a mesh and measurements. The field is the correction, before ``sigma_map``.

    Rows of pseudo-observations follow the measurements' rows in ``system``. They are knowledge
    held before the data, so the likelihood is p(data | pseudo) = p(data, pseudo) / p(pseudo):
    they shape the field, and do not vote on its range or size.
    """

    def __init__(
        self,
        data: Measurements,
        prior_mean: LonLatGrid,
        sigma_map: LonLatGrid | None,
        zero_mask: LonLatGrid | None,
        settings: Settings,
    ) -> None:
        self.data, self.settings, self.size = data, settings, data.rate.size
        self.prior_mean, self.sigma_map, self.zero_mask = prior_mean, sigma_map, zero_mask
        if sigma_map is not None and (np.nanmin(sigma_map.values) < 0):
            raise ValueError(
                f"sigma_map falls to {np.nanmin(sigma_map.values):g}. It is a standard deviation, "
                "so it cannot be negative: pass the uncertainty map, not the uplift."
            )
        self.positions = unit_vectors(data.footprints.lon, data.footprints.lat)
        self.mesh = uniform_mesh(settings.resolution)
        if settings.station_resolution is not None:
            stations = self.positions[data.is_station]
            self.mesh = refine_around(self.mesh, stations, settings.station_resolution)

        self.prior, design = self.project(data.footprints)
        self.require_cover(self.prior, design, data.footprints, data.describe)
        self.relative_sd = design.sum(axis=1)
        if not self.relative_sd.any():
            raise ValueError("sigma_map is zero at every station, so nothing can be updated.")
        _check_magnitudes(data, self.prior, prior_mean, settings.units)

        zero_prior, zero_design = self._pseudo_observations()
        self.zero_residual = -zero_prior
        self.zero_noise = np.full(zero_prior.size, settings.zero_sd**2)
        rows = sparse.vstack([design, zero_design], format="csr")
        self.system = FieldSystem(self.mesh.mass, self.mesh.stiffness, rows)
        self.system_before_data = self.system.observing(zero_design)
        # Below this κ² the field is all but constant, and its precision is lost in rounding.
        roughest = np.sum(self.mesh.stiffness.diagonal() ** 2 / self.mesh.mass)
        self._least_shift = np.sqrt(1e-12 * roughest / (4 * np.pi))

    def project(self, footprints: Footprints) -> tuple[np.ndarray, sparse.csr_array]:
        return footprints.project(self.mesh, self.prior_mean, self.sigma_map)

    def require_cover(
        self, prior: np.ndarray, design: sparse.csr_array, footprints: Footprints, describe: Any
    ) -> None:
        """Refuse rows that a grid has no value for. ``describe(row)`` names one."""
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

    def scales(self) -> tuple[float, float, float]:
        """The typical misfit, the ``sigma`` that explains it, and the network's width in km."""
        misfit = max(_root_mean_square(self.data.rate - self.prior), float(np.median(self.data.sd)))
        radius = np.linalg.norm(self.positions - self.positions.mean(axis=0), axis=1).max()
        # Stations at one place say nothing of the range, so they must not set a tiny one.
        extent_km = max(2 * radius * EARTH_RADIUS_KM, 500)
        return misfit, misfit / _root_mean_square(self.relative_sd), float(extent_km)

    def spde(self, hyper: Hyperparameters, xp: Any = np) -> tuple[Any, Any]:
        """κ² and τ², on the unit sphere, by NumPy or by ``pytensor.tensor``.

        τ is from the sphere's own variance, so that ``sigma`` is the field's standard deviation
        at any range. The plane's 1/(4πκ²τ²) is its limit at short ones.
        """
        shift = xp.maximum(8 * EARTH_RADIUS_KM**2 / hyper.range_km**2, self._least_shift)
        power = (2 * _DEGREES + 1) / (shift + _DEGREES * (_DEGREES + 1)) ** 2
        variance = (power.sum() + 1 / (shift + _DEGREES.size**2)) / (4 * np.pi)
        return shift, variance / hyper.sigma**2

    def expected(self, hyper: Hyperparameters) -> Any:
        """The measurements' mean without the field."""
        return self.prior + hyper.offset * self.data.is_station.astype(float)

    def noise(self, hyper: Hyperparameters) -> Any:
        """The measurements' variance without the field."""
        return self.data.sd**2 + hyper.site_sd**2 * self.data.is_station.astype(float)

    def posterior(
        self, hyper: Hyperparameters, system: FieldSystem | None = None
    ) -> FieldPosterior:
        """The field given everything. ``system`` may be a wider ``covering`` of this one's."""
        residual = np.append(self.data.rate - self.expected(hyper), self.zero_residual)
        noise = np.append(self.noise(hyper), self.zero_noise)
        return FieldPosterior(system or self.system, residual, noise, *self.spde(hyper))

    def simulate(self, rng: np.random.Generator, hyper: Hyperparameters) -> np.ndarray:
        """New measurements, of a new field."""
        before = self.system_before_data, self.zero_residual, self.zero_noise
        field = FieldPosterior(*before, *self.spde(hyper)).draw(1, rng)[:, 0]
        seen = (self.system.rows.matrix @ field)[: self.size]
        return rng.normal(self.expected(hyper) + seen, np.sqrt(self.noise(hyper)))

    def _pseudo_observations(self) -> tuple[np.ndarray, sparse.csr_array]:
        """One at each node in the mask, and one in each triangle that it marks between nodes."""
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


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def _within(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high


def _check_magnitudes(data: Measurements, prior: np.ndarray, grid: LonLatGrid, units: str) -> None:
    """Catch a factor of a thousand between the rates and the prior mean, in either direction."""
    largest = np.nanmax(np.abs(grid.values))
    said_in_mm = length_unit(grid.array.attrs.get("units")) == "mm"
    in_mm = said_in_mm or (length_unit(units) == "mm" and largest > 0.5)
    for kind in np.unique(data.kind):
        rows = data.kind == kind
        rate, sd, expected = (_root_mean_square(x[rows]) for x in (data.rate, data.sd, prior))
        # A few rates may be near zero by chance, but then their errors are not.
        implausible = max(expected / 100, 0.01 * in_mm)
        if 0 < rate < implausible and (rows.sum() >= 10 or sd < implausible):
            raise ValueError(
                f"The rates of the {kind} look like m/yr against a prior mean in mm/yr: they are "
                f"typically {rate:.2g}, where it is {expected:.2g}. Multiply rate and sd by 1000."
            )
        # A regional grid, far from any former ice, can truly be this flat.
        if 0 < largest < min(0.05, rate / 20) and (grid.is_periodic or not said_in_mm):
            raise ValueError(
                f"The prior mean looks like m/yr against rates in mm/yr: it never exceeds "
                f"{largest:.2g}, and the {kind} are typically {rate:.2g}. Multiply it by 1000."
            )
