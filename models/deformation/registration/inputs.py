"""Fields, observations and points on the plane that a warp acts on."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from ...geo.axes import EASTWARD, NORTHWARD
from ...geo.grids import Frame, Grid
from ...geo.sphere import unwrap_longitudes
from ...prepare.coordinates import is_longitude
from ...prepare.covariances import covariance_of, with_covariance
from ...prepare.labels import as_array, as_table
from ...prepare.places import as_places, observed_on
from ...prepare.units import units_of

type Outside = float | Literal["edge"]  # a field's value beyond its grid, or that of its last cell

FEWEST_OBSERVATIONS = 8
_MEASURED = ("value", "weight", "sd")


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

        def find(names: Collection[str], axis: str) -> str | None:
            matches = (d for d in dims if d.lower() in names or field[d].attrs.get("axis") == axis)
            return next(matches, None)

        x, y = find(EASTWARD, "X"), find(NORTHWARD, "Y")
        rest = [dim for dim in dims if dim not in (x, y)]
        rest.sort(key=lambda dim: dim.lower() not in ("run", "time", "t"))
        x = x or rest.pop()
        return cls(x, y or rest.pop())

    def columns_in(self, names: Collection[Hashable]) -> tuple[Hashable, Hashable] | None:
        """Return the names of a table's x and y columns, or None if they are ambiguous."""
        if self.x in names and self.y in names:
            return self.x, self.y
        x = [name for name in names if str(name).lower() in EASTWARD]
        y = [name for name in names if str(name).lower() in NORTHWARD]
        return (x[0], y[0]) if len(x) == len(y) == 1 else None


@dataclass(frozen=True)
class Samples:
    """Values (n,) at points (n, 2), with relative weights (n,)."""

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> "Samples":
        return Samples(self.points[rows], self.values[rows], self.weights[rows])

    @property
    def variance(self) -> float:
        mean = np.average(self.values, weights=self.weights)
        return float(np.average((self.values - mean) ** 2, weights=self.weights))

    def in_frame(self, frame: Frame) -> "Samples":
        return Samples(frame.to_unit(self.points), self.values, self.weights)


def as_field(field: object, name: str, *, stacked: bool = False) -> xr.DataArray:
    """Return a DataArray of floats with two dimensions, or more if it may be `stacked`."""
    is_bare = not isinstance(field, xr.DataArray | xr.Dataset)
    array = as_array(np.ma.asarray(field) if is_bare else field, name)
    if is_bare and array.ndim > 1:
        array = array.rename(dict(zip(array.dims[-2:], "yx", strict=True)))
    if array.ndim > 2 and not stacked:
        array = array.squeeze()
    if array.ndim < 2 or (array.ndim > 2 and not stacked):
        raise ValueError(
            f"{name} must be a field with dimensions (y, x), but has {dict(array.sizes)}. "
            "Select one time or level, or put the values on a grid."
        )
    for where in np.argwhere(np.isinf(array.values))[:1]:
        raise ValueError(
            f"{name} is infinite at index {tuple(where.tolist())}. Mark gaps with NaN."
        )
    return array


def with_continuous_longitudes(field: xr.DataArray, plane: Plane) -> xr.DataArray:
    """Make the field's longitudes continuous, if it straddles 0° or 180°."""
    x = field[plane.x]
    if not is_longitude(x):
        return field
    return field.assign_coords({plane.x: x.copy(data=unwrap_longitudes(x.values))})


def ascending(field: xr.DataArray, plane: Plane, name: str) -> xr.DataArray:
    """Return the field with dimensions (..., y, x), and float coordinates that increase."""
    field = with_continuous_longitudes(field, plane)
    for dim in (plane.x, plane.y):
        axis = as_array(field[dim], f"{name}'s coordinate {dim!r}").values
        if len(axis) < 2:
            raise ValueError(f"{name} has {len(axis)} cell along {dim!r}. It needs at least two.")
        if not np.isfinite(axis).all() or len(np.unique(axis)) < len(axis):
            raise ValueError(
                f"{name}'s coordinate {dim!r} has missing or repeated values. "
                "Give each row and column its own position."
            )
        field = field.assign_coords({dim: (dim, axis, field[dim].attrs)})
    return field.sortby([plane.y, plane.x]).transpose(..., plane.y, plane.x)


def to_grid(field: xr.DataArray, plane: Plane, name: str) -> Grid:
    """Convert a two-dimensional field to a `Grid` with ascending axes."""
    field = ascending(field, plane, name)
    return Grid(field[plane.x].values, field[plane.y].values, field.values)


def read_points(
    points: object, field: xr.DataArray, plane: Plane, name: str, time: str | None = None
) -> xr.Dataset:
    """Read points in the coordinates of `field`, as a finite `x` (point, axis) and any `time`."""
    points, field = _rename_columns(points, plane, time), with_continuous_longitudes(field, plane)
    return _pack_positions(as_places(points, name, field, (plane.x, plane.y)), plane, time, name)


def read_observed(
    observed: object,
    field: xr.DataArray,
    plane: Plane,
    time: str | None = None,
    covariance: object = None,
    units: str | None = None,
) -> xr.Dataset:
    """Read observations of `field`, without gaps: `value`, `weight`, `x`; perhaps `sd`, `time`."""
    is_table = isinstance(observed, dict | pd.DataFrame) or np.ndim(_value_of(observed)) < 2
    if isinstance(observed, xr.DataArray | xr.Dataset) and not is_table:
        observed = _rename_dimensions(observed, field, plane, time)
    elif "value" in getattr(observed, "columns", ["value"]):
        observed = _rename_columns(observed, plane, time)
    if isinstance(observed, xr.Dataset) and {"value", "weight"} <= set(observed):
        observed = observed.assign(value=observed["value"].where(observed["weight"] != 0))
    axes = plane.x, plane.y
    rows = observed_on(
        with_continuous_longitudes(field, plane), axes, observed, None, covariance, units
    )
    if time is None and "time" in rows.variables and len(np.unique(rows["time"])) > 1:
        raise ValueError("observed holds several times, but the simulation only one. Select it.")
    check_has_features(rows["value"].values, "observed")

    table = _pack_positions(rows, plane, time, "observed")
    table["weight"] = "point", np.ones(rows.sizes["point"])
    table = table.assign({k: ("point", rows[k].values) for k in _MEASURED if k in rows})
    value_units = units_of(rows["value"])
    table["value"].attrs = {"units": value_units} if value_units else {}
    if (matrix := covariance_of(rows)) is not None:
        table = with_covariance(table, matrix)
    # Sorted, so that a map's layout does not affect which points a search samples.
    return table if is_table else table.isel(point=np.lexsort(table["x"].values.T))


def _value_of(observed: Any) -> Any:
    if not isinstance(observed, xr.Dataset):
        return observed
    return observed["value"] if "value" in observed else as_array(observed, "observed")


def _rename_dimensions(
    maps: xr.DataArray | xr.Dataset, field: xr.DataArray, plane: Plane, time: str | None
) -> xr.DataArray | xr.Dataset:
    """Give the maps' dimensions the field's names.

    A dimension without coordinates, whose size is not the field's, is labelled by cell number.
    """
    map_plane = Plane.of(_value_of(maps), like=plane)
    names: dict[Hashable, str] = {map_plane.x: plane.x, map_plane.y: plane.y}
    others = [dim for dim in _value_of(maps).dims if dim not in (*names, time)]
    if time and time not in maps.coords and len(others) == 1:
        names[others.pop()] = time
    if any(maps.sizes[dim] > 1 for dim in others):
        raise ValueError(
            f"observed has {dict(maps.sizes)}, but the simulation only {field.dims}. Select one "
            "time or level."
        )
    maps = maps.rename({old: new for old, new in names.items() if old != new})
    resized = [dim for dim in (plane.x, plane.y) if maps.sizes[dim] != field.sizes[dim]]
    return maps.assign_coords({dim: maps[dim] for dim in resized})


def _rename_columns(table: object, plane: Plane, time: str | None) -> object:
    """Give a table's columns of position and time the field's names."""
    if not isinstance(table, dict | pd.DataFrame | xr.Dataset | xr.DataArray):
        return table
    table = table if isinstance(table, xr.DataArray) else as_table(table, "The table")
    names = [*table.coords] if isinstance(table, xr.DataArray) else [*table.variables]
    pairs: list[tuple[Hashable, str]] = []
    if time and time not in names and "time" in names:
        pairs.append(("time", time))
    if "axis" not in table.dims and (columns := plane.columns_in(names)):
        pairs += zip(columns, (plane.x, plane.y), strict=True)
    return table.rename({old: new for old, new in pairs if old != new})


def _pack_positions(rows: xr.Dataset, plane: Plane, time: str | None, name: str) -> xr.Dataset:
    wanted = [plane.x, plane.y, *filter(None, [time])]
    if lacking := [key for key in wanted if key not in rows.coords]:
        raise ValueError(f"{name} lacks {lacking}. Give a table with the columns {wanted}.")
    x, y, *times = (np.broadcast_to(rows[key], rows.sizes["point"]) for key in wanted)
    places = as_array(np.column_stack([x, y]), f"{name}'s positions").values
    for row in np.flatnonzero(~np.isfinite(places).all(axis=1))[:1]:
        raise ValueError(f"Row {row} of {name} is at {places[row].tolist()}. Remove it.")
    table = xr.Dataset(coords={"x": (("point", "axis"), places)})
    return table.assign_coords(time=("point", times[0])) if times else table


def to_samples(table: xr.Dataset) -> Samples:
    weights = table["sd"] ** -2.0 if "sd" in table else table["weight"]
    return Samples(table["x"].values, table["value"].values, weights.values)


def check_observed(samples: Samples, grid: Grid, plane: Plane) -> None:
    """Refuse observations that give a warp on this grid nothing to work with."""
    points, on_grid = samples.points, samples.values[grid.contains(samples.points)]
    if not len(on_grid):
        low, high = points.min(axis=0), points.max(axis=0)
        raise ValueError(
            f"All {len(points)} observations lie outside the simulated grid. They span "
            f"{plane.x} {low[0]:g} to {high[0]:g} and {plane.y} {low[1]:g} to {high[1]:g}; the "
            f"grid spans {grid.x[0]:g} to {grid.x[-1]:g} and {grid.y[0]:g} to {grid.y[-1]:g}. "
            "Give both the same coordinates and units, and points as (x, y)."
        )
    if len(on_grid) < FEWEST_OBSERVATIONS:
        raise ValueError(
            f"Only {len(on_grid)} observations lie on the simulated grid. A warp needs at least "
            f"{FEWEST_OBSERVATIONS}."
        )
    if not np.ptp(points, axis=0).any():
        raise ValueError(
            f"Every observation lies at {points[0].tolist()}. A warp needs them spread over the "
            "features: check their coordinates."
        )
    check_has_features(on_grid, "observed, within the simulated grid,")


def check_has_features(values: np.ndarray, name: str) -> None:
    present = values[~np.isnan(values)]
    if not len(present):
        raise ValueError(f"{name} has no values: all are missing. Check its mask.")
    if np.ptp(present) == 0:
        kind = "all zero" if present[0] == 0 else f"constant ({present[0]:g} everywhere)"
        raise ValueError(
            f"{name} is {kind}, so it has no feature to align. Check the variable and the time."
        )


def is_number(value: object) -> TypeGuard[float]:
    """Return whether `value` is a finite real number, and not a bool."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_outside(outside: object) -> Outside:
    if is_number(outside):
        return float(outside)
    if isinstance(outside, str) and outside == "edge":
        return "edge"
    raise ValueError(
        f"outside is {outside!r}. Give the field's value beyond its grid, or 'edge' to extend "
        "the outermost cells."
    )
