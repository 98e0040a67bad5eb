"""What an InSAR file holds before any convention is applied: its maps, and one of them read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...core.types import FilePath
from ...geo.projection import LONLAT, transform
from ...geo.sphere import wrap
from .formats import Format
from .geometry import is_incidence

type Layer = float | FilePath | np.ndarray


@dataclass
class Scene:
    """A raster (rows, columns) with its axes x and y, or points (n,) with their coordinates."""

    path: Path
    format: Format
    values: np.ndarray  # NaN for no data
    x: np.ndarray
    y: np.ndarray
    crs: str | None = None
    # A raster's axes, times this (2, 3) affine matrix, are its pixels' centres.
    affine: np.ndarray = field(default_factory=lambda: np.eye(2, 3))
    in_km: bool = False
    variable: str = ""
    units: str | None = None
    positive: str | None = None
    wavelength: float | None = None
    looks_left: bool = False
    flight: float | None = None  # the true heading, if the file states it
    declares_nodata: bool = True
    # The file's own geometry, sd, weight and coherence.
    layers: dict[str, Layer] = field(default_factory=dict)
    contents: dict[str, str] = field(default_factory=dict)  # each map's or column's role, or ""

    @property
    def file(self) -> str:
        return self.path.name

    def note_radar(self, attrs: Mapping[str, object]) -> None:
        """Take what ROI_PAC's attributes say of the radar. MintPy and its exports use them too."""
        numbers = {key.casefold(): as_number(value) for key, value in attrs.items()}

        def first(*keys: str) -> float | None:
            return next((numbers[key] for key in keys if numbers.get(key) is not None), None)

        self.wavelength = first("wavelength", "wavelength_metres")
        self.flight, self.looks_left = first("heading", "heading_deg"), first("antenna_side") == 1
        if self.flight is not None:
            self.layers.setdefault("heading", self.flight)
        incidence = first("center_incidence_angle", "incidenceangle")
        if incidence is not None and is_incidence(incidence):
            self.layers.setdefault("incidence", incidence)

    def centres(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of the values at these flat indices."""
        if self.values.ndim == 1:
            return self.x[index], self.y[index]
        row, column = np.divmod(index, len(self.x))
        return _apply(self.affine, self.x[column], self.y[row])

    def has_grid_of(self, other: "Scene") -> bool:
        alike = (self.values.shape, self.crs) == (other.values.shape, other.crs)
        pairs = ((self.x, other.x), (self.y, other.y), (self.affine, other.affine))
        return alike and all(np.array_equal(*pair) for pair in pairs)

    def sample(self, x: np.ndarray, y: np.ndarray, crs: str) -> tuple[np.ndarray, np.ndarray]:
        """The raster's value in the pixel under each point, and which points it covers."""
        x, y = transform(x, y, crs, self.crs or crs)
        if (self.crs or crs) == LONLAT:
            middle = float(_apply(self.affine, self.x.mean(), self.y.mean())[0])
            if (far := np.abs(x - middle) > 180).any():
                x = np.where(far, wrap(x, middle - 180), x)
        x, y = _apply(np.linalg.inv(np.vstack([self.affine, [0, 0, 1]])), x, y)
        (column, in_x), (row, in_y) = _nearest(self.x, x), _nearest(self.y, y)
        covered = in_x & in_y
        return np.where(covered, self.values[row, column], np.nan), covered


def _apply(affine: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (a, b, c), (d, e, f) = affine[:2]
    if b == d == 0:
        return a * x + c, e * y + f
    return a * x + b * y + c, d * x + e * y + f


def _nearest(axis: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest node, and whether its pixel covers the point. `bracket` would load Numba."""
    order = np.argsort(axis)
    ordered = axis[order]
    half = np.diff(ordered)[[0, -1]] / 2 if len(axis) > 1 else (0.5, 0.5)
    index = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, at)
    # A grid that is registered half a pixel away still covers the scene's edge.
    return order[index], (at >= ordered[0] - 1.01 * half[0]) & (at <= ordered[-1] + 1.01 * half[1])


@dataclass(frozen=True)
class Raster:
    """A file of maps. ``load`` reads one by its name, with the user's mark for no data."""

    path: Path
    format: Format
    names: list[str]
    load: Callable[[str, float | None], Scene]
    numbered: bool = False  # bands go by their numbers too


def as_number(text: object) -> float | None:
    try:
        return float(str(text))
    except ValueError:
        return None
