"""Read the user's fields and points, in whatever order and layout they come."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..geo.grids import Grid

_X_NAMES = {
    "x",
    "lon",
    "long",
    "longitude",
    "east",
    "easting",
    "rlon",
    "west_east",
    "col",
    "column",
}
_Y_NAMES = {"y", "lat", "latitude", "north", "northing", "rlat", "south_north", "row"}


@dataclass(frozen=True)
class Plane:
    """The names of the two horizontal dimensions."""

    x: str
    y: str

    @classmethod
    def of(cls, field: xr.DataArray, like: "Plane | None" = None) -> "Plane":
        """Tell x from y by name or CF attribute; failing that, the last two are (y, x)."""
        dims = [str(dim) for dim in field.dims]
        if like is not None and {like.x, like.y} <= set(dims):
            return like
        x, y = (
            next(
                (d for d in dims if d.lower() in names or field[d].attrs.get("axis") == axis), None
            )
            for names, axis in ((_X_NAMES, "X"), (_Y_NAMES, "Y"))
        )
        rest = [dim for dim in dims if dim not in (x, y)]
        rest.sort(key=lambda dim: dim.lower() not in ("run", "time", "t"))
        x = x or rest.pop()
        return cls(x, y or rest.pop())

    def among(self, names: Any) -> tuple[Any, Any] | None:
        """Which of a table's column names are x and y, if that is clear."""
        if self.x in names and self.y in names:
            return self.x, self.y
        x, y = ([n for n in names if str(n).lower() in known] for known in (_X_NAMES, _Y_NAMES))
        return (x[0], y[0]) if len(x) == len(y) == 1 else None


def as_field(field: Any, name: str, *, stacked: bool = False) -> xr.DataArray:
    """A DataArray of floats with two dimensions, or more if it may be `stacked`."""
    if isinstance(field, xr.Dataset):
        if len(field.data_vars) != 1:
            raise ValueError(
                f"{name} is a Dataset with the variables {list(field.data_vars)}. Select one."
            )
        field = next(iter(field.data_vars.values()))
    if not isinstance(field, xr.DataArray):
        values = as_numbers(field, name)
        dims = [f"dim_{i}" for i in range(values.ndim - 2)] + ["y", "x"]
        field = xr.DataArray(values, dims=dims if values.ndim > 1 else None)
    if field.ndim > 2 and not stacked:
        field = field.squeeze()
    if field.ndim < 2 or (field.ndim > 2 and not stacked):
        raise ValueError(
            f"{name} must be a field with dimensions (y, x), but has {dict(field.sizes)}. "
            "Select one time or level, or put the values on a grid."
        )
    return field.copy(deep=False, data=as_values(field.values, name))


def ascending(field: xr.DataArray, plane: Plane, name: str) -> xr.DataArray:
    """The field with dimensions (..., y, x), and float coordinates that increase."""
    for dim in (plane.x, plane.y):
        axis = as_numbers(field[dim].values, f"{name}'s coordinate {dim!r}")
        if len(axis) < 2:
            raise ValueError(f"{name} has {len(axis)} cell along {dim!r}. It needs at least two.")
        if not np.isfinite(axis).all() or len(np.unique(axis)) < len(axis):
            raise ValueError(
                f"{name}'s coordinate {dim!r} has missing or repeated values. "
                "Give each row and column its own position."
            )
        field = field.assign_coords({dim: (dim, axis, field[dim].attrs)})
    return field.sortby([plane.y, plane.x]).transpose(..., plane.y, plane.x)


def to_grid(field: xr.DataArray, plane: Plane) -> Grid:
    """The grid of a two-dimensional field that is already `ascending`."""
    return Grid(field[plane.x].values, field[plane.y].values, field.values)


def read_points(points: Any, plane: Plane, name: str) -> np.ndarray:
    """Finite positions (n, 2), from an array, a table, or observations."""
    positions = as_positions(points, plane, name)
    bad = np.flatnonzero(~np.isfinite(positions).all(axis=1))
    if len(bad):
        raise ValueError(f"Row {bad[0]} of {name} is {positions[bad[0]].tolist()}. Remove it.")
    return positions


def check_has_features(values: np.ndarray, name: str) -> None:
    known = values[~np.isnan(values)]
    if not len(known):
        raise ValueError(f"{name} has no values: all are missing. Check its mask.")
    if np.ptp(known) == 0:
        kind = "all zero" if known[0] == 0 else f"constant ({known[0]:g} everywhere)"
        raise ValueError(
            f"{name} is {kind}, so it has no feature to align. Check the variable and the time."
        )


def is_number(value: Any) -> bool:
    """Whether `value` is a finite real number, and not a flag."""
    return (
        isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
    )


def check_outside(outside: Any) -> None:
    if not (is_number(outside) or (isinstance(outside, str) and outside == "edge")):
        raise ValueError(
            f"outside is {outside!r}. Give the field's value beyond its grid, or 'edge' to extend "
            "the outermost cells."
        )


def as_numbers(values: Any, name: str) -> np.ndarray:
    try:
        array = np.ma.asarray(values)
        if array.dtype.kind not in "cmM":
            return np.asarray(np.ma.filled(array.astype(float), np.nan))
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must hold real numbers. Convert it first.")


def as_values(values: Any, name: str) -> np.ndarray:
    values = as_numbers(values, name)
    if np.isinf(values).any():
        where = tuple(np.argwhere(np.isinf(values))[0].tolist())
        raise ValueError(f"{name} is infinite at index {where}. Mark gaps with NaN.")
    return values


def as_positions(points: Any, plane: Plane, name: str) -> np.ndarray:
    if isinstance(points, xr.Dataset) and "x" in points and points["x"].ndim == 2:
        points = points["x"].transpose(..., "axis", missing_dims="ignore")
        if "axis" in points.coords:
            points = points.to_pandas()
            points = points if plane.among(points.columns) else points.to_numpy()
    if isinstance(points, pd.DataFrame | xr.Dataset):
        names = list(points.variables if isinstance(points, xr.Dataset) else points.columns)
        columns = plane.among(names)
        if columns is None:
            raise ValueError(
                f"{name} has the columns {names}. Name its positions {plane.x!r} and {plane.y!r}."
            )
        points = np.column_stack([points[column].values for column in columns])
    positions = np.atleast_2d(as_numbers(points, name))
    if positions.ndim != 2 or positions.shape[1] != 2:
        raise ValueError(
            f"{name} has shape {positions.shape}. Give (x, y) rows, with shape (n, 2)."
        )
    return positions
