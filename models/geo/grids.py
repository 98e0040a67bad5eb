"""Fields on rectangular grids, interpolated bilinearly.

`Grid` is a field in the plane, and `Frame` maps its extent to the unit square. `LonLatGrid` puts a
user's map on a `Grid`, and handles the date line and the poles.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import ndimage

from ..ops.linalg.bilinear import interpolate, locate_all
from .axes import LATITUDE, LONGITUDE
from .sphere import circles_globe, eastward, may_be_degrees, wrap


@dataclass(frozen=True)
class Frame:
    """The affine map of a grid's extent to the unit square, so that nothing depends on units."""

    corner: np.ndarray
    extent: np.ndarray

    @classmethod
    def around(cls, x: np.ndarray, y: np.ndarray) -> "Frame":
        return cls(np.array([x[0], y[0]]), np.array([x[-1] - x[0], y[-1] - y[0]]))

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points - self.corner) / self.extent

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        return self.corner + points * self.extent


@dataclass(frozen=True)
class Grid:
    """Values (y, x) on ascending axes, with NaN in the gaps."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray

    @property
    def frame(self) -> Frame:
        return Frame.around(self.x, self.y)

    @property
    def nodes(self) -> np.ndarray:
        """Positions (y * x, 2) of the flattened values."""
        return lattice(self.x, self.y)

    @property
    def cell(self) -> np.ndarray:
        """The mean spacing along x and y."""
        return self.frame.extent / (np.array([len(self.x), len(self.y)]) - 1)

    def in_frame(self, frame: Frame) -> "Grid":
        (left, bottom), (width, height) = frame.corner, frame.extent
        return Grid((self.x - left) / width, (self.y - bottom) / height, self.values)

    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate values (n,) and gradients (n, 2). Gaps and the outside take the nearest."""
        return self._interpolate(self._filled, points)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Interpolate values (n,), with NaN beyond the outer nodes and where a gap has weight."""
        valid = self.has_data(points, tolerance=1e-9) & _between(self.x, self.y, *points.T)
        return np.where(valid, self._interpolate(np.nan_to_num(self.values), points)[0], np.nan)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Flag the points on the grid, whose outer cells reach half a step beyond their nodes."""
        ends = [(a[0] - (a[1] - a[0]) / 2, a[-1] + (a[-1] - a[-2]) / 2) for a in (self.x, self.y)]
        return _between(*np.array(ends), *points.T)

    def has_data(self, points: np.ndarray, tolerance: float = 0.5) -> np.ndarray:
        """Flag the points on the grid whose interpolation weight on gaps is under `tolerance`."""
        valid = self.contains(points)
        gaps = np.isnan(self.values)
        if gaps.any():
            valid &= self._interpolate(gaps, points)[0] < tolerance
        return valid

    @cached_property
    def _filled(self) -> np.ndarray:
        return np.array(self.values[nearest_known(np.isnan(self.values))], dtype=float, order="C")

    def _interpolate(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # One memory layout for every caller, so that the kernel compiles once.
        arrays = [np.require(a, float, ["C", "W"]) for a in (values[None], self.x, self.y, points)]
        return interpolate(*arrays, np.zeros(len(points), dtype=np.int64))


def bracket(axis: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell of an ascending axis that holds each position, and the fraction across it.

    A position beyond the axis is taken to be at its end. The axis has two or more nodes.
    """
    return locate_all(*(np.require(a, float, ["C", "W"]) for a in (axis, positions)))


def lattice(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return every (x, y) pair, with x varying fastest."""
    return np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])


def nearest_known(gaps: np.ndarray) -> tuple[slice | np.ndarray, ...]:
    """Return an index into (y, x) that fills each gap from its nearest neighbour with a value."""
    if not gaps.any():
        return slice(None), slice(None)
    return tuple(ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True))


def axis_names(grid: xr.DataArray | xr.Dataset, label: str) -> tuple[str, str]:
    """Return the names of a grid's latitude and longitude coordinates, which must be in degrees."""
    axes = [str(name) for name, values in grid.coords.items() if values.ndim == 1]
    lat_lon_names = []
    for axis, spellings in ("lat", (*LATITUDE, "y")), ("lon", (*LONGITUDE, "x")):
        names = [name for spelling in spellings for name in axes if name.lower() == spelling]
        if not names:
            raise ValueError(
                f"{label} has no one-dimensional coordinate called {axis!r}; it has "
                f"{[str(name) for name in grid.coords]}. Rename or assign it, in degrees."
            )
        lat_lon_names.append(names[0])
    lat, lon = (np.asarray(grid[name].values, float) for name in lat_lon_names)
    in_range = np.all(np.abs(lat) <= 90 + 1e-4) and np.all(np.abs(lon) <= 360 + 1e-4)
    if not (in_range and may_be_degrees(grid[lat_lon_names[1]].attrs.get("units"))):
        raise ValueError(
            f"{label} has latitudes from {lat.min():g} to {lat.max():g} and longitudes from "
            f"{lon.min():g} to {lon.max():g}. They must be degrees, within ±90 and ±360: are the "
            "two swapped, or projected?"
        )
    return lat_lon_names[0], lat_lon_names[1]


class LonLatGrid:
    """A map in degrees, with NaN where it has no values. ``label`` is what messages call it.

    A grid covers its cells, so it reaches half a step beyond its outer coordinates. One that
    circles the globe joins up, and takes the mean of its last row at a pole within one step.
    """

    def __init__(self, array: xr.DataArray | xr.Dataset, label: str) -> None:
        self.array = _checked_map(array, label)
        lat, lon = (np.asarray(self.array[dim].values, float) for dim in self.array.dims)
        lat, rows = np.unique(lat, return_index=True)
        lon, columns = eastward(lon)
        if min(lat.size, lon.size) < 2:
            raise ValueError(f"{label} needs at least two different latitudes and longitudes.")
        self.lat, self.lon = lat, lon
        self.values = self.array.values[np.ix_(rows, columns)]
        self.step = float(min(np.median(np.diff(lat)), np.median(np.diff(lon))))
        self.is_periodic = circles_globe(lon)

    def at(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Interpolate bilinearly at points in degrees, in either longitude convention."""
        points = np.stack([wrap(lon, self._padded.x[0]), lat], axis=-1)
        return self._padded.at(points.reshape(-1, 2)).reshape(lon.shape)

    def cell_values(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return the value of each point's cell: on a border, the northern or eastern cell's."""
        lats, lons = self.cell_edges()
        # Measuring from the edge rounds a longitude such as -1e-15 onto the border at 0.
        lon = lons[0] + wrap(lon - lons[0], 0)
        values = self.values[np.digitize(lat, lats[1:-1]), np.digitize(lon, lons[1:-1])]
        return np.where(_between(lons, lats, lon, lat), values, np.nan)

    def cell_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells' bounds in latitude and in longitude, both ascending."""
        lats, lons = np.clip(_edges(self.lat), -90, 90), _edges(self.lon)
        if self.is_periodic:
            lons[0] = (self.lon[0] + self.lon[-1] - 360) / 2
            lons[-1] = lons[0] + 360
            for end, pole in self._poles():
                lats[end] = pole
        return lats, lons

    def extent(self) -> str:
        west = wrap(self.lon[0])
        span = f"lon {west:g} to {west + np.ptp(self.lon):g}"
        return f"{'all lon' if self.is_periodic else span}, lat {self.lat[0]:g} to {self.lat[-1]:g}"

    def _poles(self) -> list[tuple[int, int]]:
        """Return (row index, pole's latitude) for each outer row within a step of its pole."""
        steps = np.diff(self.lat)
        ends = [(0, -90), (-1, 90)]
        return [(end, pole) for end, pole in ends if abs(pole - self.lat[end]) <= 1.01 * steps[end]]

    @cached_property
    def _padded(self) -> Grid:
        """The grid with a ghost row or column on each side, so that it spans all its cells."""
        lat_edges, lon_edges = self.cell_edges()
        # The axis must ascend, even if the outer rows are at a pole or a rounding error past it.
        south, north = min(lat_edges[0], self.lat[0]), max(lat_edges[-1], self.lat[-1])
        lats = np.concatenate([[south - 1e-9], self.lat, [north + 1e-9]])
        lons = np.concatenate([lon_edges[:1], self.lon, lon_edges[-1:]])
        values = np.pad(self.values, 1, mode="edge")
        if self.is_periodic:
            lons[0], lons[-1] = self.lon[-1] - 360, self.lon[0] + 360
            values[:, 0], values[:, -1] = values[:, -2], values[:, 1]
            for end, _ in self._poles():
                if np.isfinite(self.values[end]).all():
                    values[end] = self.values[end].mean()
        return Grid(lons, lats, values)


def _checked_map(array: xr.DataArray | xr.Dataset, label: str) -> xr.DataArray:
    """Return a copy on (lat, lon), under the user's names for them, keeping only its units."""
    if isinstance(array, xr.Dataset):
        if len(array.data_vars) != 1:
            raise ValueError(
                f"{label} is a Dataset of {[str(name) for name in array.data_vars]}. "
                "Pass the one variable that you mean, as dataset[name]."
            )
        array = array[next(iter(array.data_vars))]
    if not isinstance(array, xr.DataArray):
        raise ValueError(
            f"{label} must be an xarray.DataArray with lat and lon coordinates, not a "
            f"{type(array).__name__}. tc.read_grid makes one from a file."
        )
    names = axis_names(array, label)
    dims = [array[name].dims[0] for name in names]
    array = array.squeeze([d for d in array.dims if array.sizes[d] == 1], drop=True)
    if dims[0] == dims[1] or set(array.dims) != set(dims):
        raise ValueError(
            f"{label} must vary over latitude and longitude only, with at least two of each; "
            f"its sizes are {dict(array.sizes)}. Select one map, with .isel or .sel."
        )
    values = np.array(array.transpose(*dims).values, float)
    values[~np.isfinite(values)] = np.nan
    if np.isnan(values).all():
        raise ValueError(f"{label} has no finite value. Check how it was read.")
    units = {"units": str(array.attrs["units"])} if array.attrs.get("units") else {}
    coords = {name: np.asarray(array[name].values) for name in names}
    return xr.DataArray(values, coords, names, attrs=units)


def _edges(centres: np.ndarray) -> np.ndarray:
    extended = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (extended[1:] + extended[:-1]) / 2


def _between(xs: np.ndarray, ys: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Flag the points (x, y) that lie between the ends of two ascending axes."""
    return (xs[0] <= x) & (x <= xs[-1]) & (ys[0] <= y) & (y <= ys[-1])
