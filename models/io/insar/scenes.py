"""What an InSAR file holds before any convention is applied: a `Raster` of maps, or a `Scene`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from ...core.types import FilePath
from ...geo.projection import LONLAT, Origin, transform
from ...geo.sphere import wrap
from ..files import check_shape
from .formats import Format
from .geometry import is_incidence

type Layer = float | FilePath | np.ndarray
type Window = tuple[slice, ...]  # rows and columns, or a range of points

CROP = "Read a part of it, with region=(west, east, south, north)."


@dataclass
class Scene:
    """A raster (rows, columns) with its axes x and y, or points (n,) with their coordinates.

    Its values stay in the file until a window of them is loaded.
    """

    path: Path
    format: Format
    read: Callable[[Window], np.ndarray]  # with NaN for no data
    x: np.ndarray
    y: np.ndarray
    crs: str | None = None
    # A raster's axes, times this (2, 3) affine matrix, are its pixels' centres.
    affine: np.ndarray = field(default_factory=lambda: np.eye(2, 3))
    is_list: bool = False
    in_km: bool = False
    crs_assumed: bool = False
    variable: str = ""
    units: str | None = None
    positive: str | None = None
    wavelength: float | None = None
    looks_left: bool = False
    flight: float | None = None  # the true heading, if the file states it
    # Where the file's one incidence holds, and the Earth's radius over the orbit's, if it says.
    swath: tuple[Origin, float] | None = None
    declares_nodata: bool = True
    # The file's geometry, sd, weight, coherence and elevation.
    layers: dict[str, Layer] = field(default_factory=dict)
    contents: dict[str, str] = field(default_factory=dict)  # each map's or column's role, or ""

    @property
    def file(self) -> str:
        return self.path.name

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.x),) if self.is_list else (len(self.y), len(self.x))

    def note_radar(self, attrs: Mapping[str, object]) -> None:
        """Take what ROI_PAC's and GAMMA's attributes say of the radar. MintPy keeps both kinds."""
        numbers = {key.casefold(): as_number(value) for key, value in attrs.items()}

        def first(*keys: str) -> float | None:
            return next((numbers[key] for key in keys if numbers.get(key) is not None), None)

        self.wavelength = first("wavelength", "wavelength_metres")
        if frequency := first("radar_frequency"):
            self.wavelength = self.wavelength or speed_of_light / frequency
        self.flight = first("heading_deg", "heading")
        self.looks_left = first("antenna_side") == 1 or first("azimuth_angle") == -90
        if self.flight is not None:
            self.layers.setdefault("heading", self.flight)
        incidence = first("center_incidence_angle", "incidenceangle", "incidence_angle")
        if incidence is not None and is_incidence(incidence):
            self.layers.setdefault("incidence", incidence)
        lon, lat = first("center_longitude"), first("center_latitude")
        earth, orbit = first("earth_radius_below_sensor"), first("sar_to_earth_center")
        if lon is not None and lat is not None and earth and orbit:
            self.swath = (lon, lat), earth / orbit

    def load(self, window: Window) -> np.ndarray:
        sizes = [len(range(size)[part]) for size, part in zip(self.shape, window, strict=True)]
        check_shape(self.path, sizes, CROP)
        return self.read(window)

    def take(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return these pixels' values, and read no more of the raster than the box around them."""
        window = box_around(rows, columns)
        return self.load(window)[rows - window[0].start, columns - window[1].start].astype(float)

    def centres(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates of the values at these flat indices."""
        if self.is_list:
            return self.x[index], self.y[index]
        row, column = np.divmod(index, len(self.x))
        return _apply_affine(self.affine, self.x[column], self.y[row])

    def has_grid_of(self, other: "Scene") -> bool:
        alike = (self.shape, self.crs) == (other.shape, other.crs)
        pairs = ((self.x, other.x), (self.y, other.y), (self.affine, other.affine))
        return alike and all(np.allclose(*pair, rtol=0, atol=1e-9) for pair in pairs)

    def sample(self, x: np.ndarray, y: np.ndarray, crs: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the value of the pixel under each point, and which points the raster covers."""
        x, y = transform(x, y, crs, self.crs or crs)
        if (self.crs or crs) == LONLAT:
            middle = float(_apply_affine(self.affine, self.x.mean(), self.y.mean())[0])
            if (far := np.abs(x - middle) > 180).any():
                x = np.where(far, wrap(x, middle - 180), x)
        x, y = _apply_affine(np.linalg.inv(np.vstack([self.affine, [0, 0, 1]])), x, y)
        column, in_x = _nearest(self.x, x)
        row, in_y = _nearest(self.y, y)
        covered = in_x & in_y
        values = np.full(len(x), np.nan)
        if covered.any():
            values[covered] = self.take(row[covered], column[covered])
        return values, covered


def box_around(*indices: np.ndarray) -> Window:
    return tuple(slice(int(index.min()), int(index.max()) + 1) for index in indices)


def _apply_affine(
    affine: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (a, b, c), (d, e, f) = affine[:2]
    if b == d == 0:
        return a * x + c, e * y + f
    return a * x + b * y + c, d * x + e * y + f


def _nearest(axis: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each position's nearest node, and whether that node's pixel covers it.

    `geo.grids.bracket` is not used, since it would load Numba.
    """
    order = np.argsort(axis)
    ordered = axis[order]
    half = np.diff(ordered)[[0, -1]] / 2 if len(axis) > 1 else (0.5, 0.5)
    index = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, positions)
    # A grid that is registered half a pixel away still covers the scene's edge.
    low, high = ordered[0] - 1.01 * half[0], ordered[-1] + 1.01 * half[1]
    return order[index], (positions >= low) & (positions <= high)


@dataclass(frozen=True)
class Raster:
    """A file of maps. ``open`` gives one by its name, with the user's no-data value."""

    path: Path
    format: Format
    names: list[str]
    open: Callable[[str, float | None], Scene]
    numbered: bool = False  # bands go by their numbers too


def as_number(text: object) -> float | None:
    try:
        return float(str(text))
    except ValueError:
        return None
