"""Change of support: what each observation or prediction averages the field over."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import sparse

from ...geo.grids import LonLatGrid
from ...geo.regions import Region, region_quadrature
from ...geo.sphere import EARTH_RADIUS_KM, lon_lat, unit_vectors
from .triangulation import Mesh

# Each row's average of the prior mean, and the matrix that averages the nodal field.
type Averages = tuple[np.ndarray, sparse.csr_array]

_CUT_OFF = 4.0  # multiples of footprint_km from the centre, beyond which 0.03% of the weight lies
_POINTS_AT_ONCE = 200_000


@dataclass(frozen=True)
class Footprints:
    """The support of each row: a region if it has one, else a Gaussian disc, else a point."""

    lon: np.ndarray
    lat: np.ndarray
    width_km: np.ndarray
    regions: dict[int, Region] = field(default_factory=dict)

    @classmethod
    def points(cls, lon: np.ndarray, lat: np.ndarray) -> "Footprints":
        return cls(lon, lat, np.zeros(lon.size))

    @classmethod
    def over(cls, regions: Sequence[Region]) -> "Footprints":
        """Make footprints that average over regions, each placed at its centroid."""
        rules = (region_quadrature(region, step=10.0) for region in regions)
        centres = np.array([weight @ unit_vectors(lon, lat) for lon, lat, weight in rules])
        return cls(*lon_lat(centres), np.zeros(len(regions)), dict(enumerate(regions)))

    def __add__(self, other: "Footprints") -> "Footprints":
        return Footprints(
            np.append(self.lon, other.lon),
            np.append(self.lat, other.lat),
            np.append(self.width_km, other.width_km),
            self.regions | {self.lon.size + row: region for row, region in other.regions.items()},
        )

    def project(
        self, mesh: Mesh, prior_mean: LonLatGrid, sigma_map: LonLatGrid | None = None
    ) -> Averages:
        """Return each row's average of the prior mean, and the design matrix of the nodal field.

        The grids are read at the quadrature points, so that the mesh does not blur them. A row
        holds NaN if its grid does not cover it.
        """
        spacing = np.degrees(mesh.spacing_km(unit_vectors(self.lon, self.lat)) / EARTH_RADIUS_KM)
        steps = np.minimum(spacing / 2, min(g.step for g in (prior_mean, sigma_map) if g))
        size = self.lon.size
        prior, design = np.zeros(size), sparse.csr_array((size, mesh.size))
        for row, lon, lat, weight in self._quadrature(steps):
            prior += np.bincount(row, weight * prior_mean.at(lon, lat), size)
            if sigma_map is not None:
                weight = weight * sigma_map.at(lon, lat)
            averaging = sparse.csr_array((weight, (row, np.arange(row.size))), (size, row.size))
            design = design + averaging @ mesh.basis(unit_vectors(lon, lat))
        return prior, design

    def _quadrature(self, steps: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield batches of rows, longitudes, latitudes and weights, which sum to 1 in a row."""
        is_point = self.width_km == 0
        is_point[list(self.regions)] = False
        points = np.flatnonzero(is_point)
        for rows in np.array_split(points, points.size // _POINTS_AT_ONCE + 1):
            yield rows, self.lon[rows], self.lat[rows], np.ones(rows.size)

        extended = np.flatnonzero(~is_point).tolist()
        batch, count = [], 0
        for row in extended:
            if row in self.regions:
                lon, lat, weight = region_quadrature(self.regions[row], steps[row])
            else:
                centre = self.lon[row], self.lat[row]
                lon, lat, weight = _disc(*centre, self.width_km[row], steps[row])
            batch.append((np.full(lon.size, row), lon, lat, weight / weight.sum()))
            count += lon.size
            if count > _POINTS_AT_ONCE or row == extended[-1]:
                yield tuple(np.concatenate(column) for column in zip(*batch, strict=True))
                batch, count = [], 0


def _disc(lon: float, lat: float, width_km: float, step: float) -> tuple[np.ndarray, ...]:
    """Return a quadrature rule for the von Mises-Fisher weight, exp(−½ chord² / width²)."""
    width = width_km / EARTH_RADIUS_KM
    reach = 2 * np.arcsin(min(_CUT_OFF * width / 2, 1))
    abscissae, weights = _legendre(int(np.clip(2 * np.degrees(reach) / step, 8, 200)))
    distance = reach * (abscissae[:, None] + 1) / 2
    bearing = np.linspace(0, 2 * np.pi, 3 * abscissae.size, endpoint=False)
    weight = weights[:, None] * np.sin(distance) * np.exp(-2 * (np.sin(distance / 2) / width) ** 2)
    up, out = np.cos(distance), np.sin(distance)
    local = np.broadcast_arrays(up, out * np.cos(bearing), out * np.sin(bearing))
    up_north_east = unit_vectors([lon, lon, lon + 90], [lat, lat + 90, 0])
    points = np.stack(local, axis=-1).reshape(-1, 3) @ up_north_east
    return *lon_lat(points), np.repeat(weight, bearing.size)


_legendre = cache(np.polynomial.legendre.leggauss)
