"""Where a model is evaluated: points on the plane or the sphere, and their distances."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from ..geo.sphere import EARTH_RADIUS_KM, unit_vectors

_GEOGRAPHIC = {"lon": "lon", "long": "lon", "longitude": "lon", "lat": "lat", "latitude": "lat"}


@dataclass(frozen=True)
class Points:
    """Positions (point, axis); on the sphere, longitude and latitude in degrees."""

    x: np.ndarray
    sphere: bool
    units: str = ""
    axes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> "Points":
        return replace(self, x=self.x[rows])

    def distances(self, other: "Points") -> np.ndarray:
        """Straight distances on the plane; great-circle kilometres on the sphere."""
        if not self.sphere:
            return cdist(self.x, other.x)
        half_chord = cdist(unit_vectors(*self.x.T), unit_vectors(*other.x.T)) / 2
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(half_chord, 1))


def as_points(x: Any, sphere: bool | None = None) -> Points:
    """Check positions given as an array, a table, or the result of `observations`."""
    units = ""
    axes: tuple[str, ...] = ()
    if isinstance(x, xr.Dataset) and "x" in x.variables:
        x = x["x"]
    if isinstance(x, xr.DataArray | pd.DataFrame):
        units = str(x.attrs.get("units", ""))
    if isinstance(x, pd.DataFrame):
        named = {_GEOGRAPHIC.get(str(column).lower()): column for column in x.columns}
        if "lon" in named and "lat" in named:
            x = x[[named["lon"], named["lat"]]]
            sphere = sphere is not False
        axes = tuple(map(str, x.columns))
    try:
        positions = np.array(x, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            "x must hold numbers only: pass an array (point, axis), or a table with lon and lat."
        ) from None
    if positions.ndim == 1:
        positions = positions[:, None]
    if positions.ndim != 2 or not positions.size:
        raise ValueError(f"x has shape {positions.shape}; it must be (point, axis).")
    bad = np.flatnonzero(~np.isfinite(positions).all(axis=1))
    if bad.size:
        raise ValueError(f"x is {positions[bad[0]]} in row {bad[0]}: remove that point.")
    if sphere:
        _check_geographic(positions)
    return Points(positions, bool(sphere), "km" if sphere else units, axes)


def _check_geographic(positions: np.ndarray) -> None:
    if positions.shape[1] != 2:
        raise ValueError(
            f"On the sphere x must be (point, 2), longitude then latitude, not {positions.shape}."
        )
    bad = np.flatnonzero(np.abs(positions[:, 1]) > 90)
    if bad.size:
        raise ValueError(
            f"The latitude in row {bad[0]} is {positions[bad[0], 1]:g}, beyond ±90: "
            "give longitude first, then latitude, in degrees."
        )
