"""Read and check the user's fields, observations and points, in whatever layout they come."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from ...geo.axes import EASTWARD, NORTHWARD
from ...geo.grids import Frame, Grid, lattice
from ...prepare.units import warn_if_units_differ

type Outside = float | Literal["edge"]  # a field's value beyond its grid, or that of its last cell

FEWEST_OBSERVATIONS = 8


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
            found = (d for d in dims if d.lower() in names or field[d].attrs.get("axis") == axis)
            return next(found, None)

        x, y = find(EASTWARD, "X"), find(NORTHWARD, "Y")
        rest = [dim for dim in dims if dim not in (x, y)]
        rest.sort(key=lambda dim: dim.lower() not in ("run", "time", "t"))
        x = x or rest.pop()
        return cls(x, y or rest.pop())

    def among(self, names: Collection[Hashable]) -> tuple[Hashable, Hashable] | None:
        """Which of a table's column names are x and y, if that is clear."""
        if self.x in names and self.y in names:
            return self.x, self.y
        x, y = ([n for n in names if str(n).lower() in known] for known in (EASTWARD, NORTHWARD))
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
    """A DataArray of floats with two dimensions, or more if it may be `stacked`."""
    if isinstance(field, xr.Dataset):
        if len(field.data_vars) != 1:
            raise ValueError(
                f"{name} is a Dataset with the variables {list(field.data_vars)}. Select one."
            )
        field = next(iter(field.data_vars.values()))
    if not isinstance(field, xr.DataArray):
        values = _as_numbers(field, name)
        dims = [f"dim_{i}" for i in range(values.ndim - 2)] + ["y", "x"]
        field = xr.DataArray(values, dims=dims if values.ndim > 1 else None)
    if field.ndim > 2 and not stacked:
        field = field.squeeze()
    if field.ndim < 2 or (field.ndim > 2 and not stacked):
        raise ValueError(
            f"{name} must be a field with dimensions (y, x), but has {dict(field.sizes)}. "
            "Select one time or level, or put the values on a grid."
        )
    return field.copy(deep=False, data=_as_values(field.values, name))


def ascending(field: xr.DataArray, plane: Plane, name: str) -> xr.DataArray:
    """The field with dimensions (..., y, x), and float coordinates that increase."""
    for dim in (plane.x, plane.y):
        axis = _as_numbers(field[dim].values, f"{name}'s coordinate {dim!r}")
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
    """The grid of a two-dimensional field."""
    field = ascending(field, plane, name)
    return Grid(field[plane.x].values, field[plane.y].values, field.values)


def read_points(points: object, plane: Plane, name: str) -> np.ndarray:
    """Finite positions (n, 2), from an array, a table, or observations."""
    positions = _as_positions(points, plane, name)
    bad = np.flatnonzero(~np.isfinite(positions).all(axis=1))
    if len(bad):
        raise ValueError(f"Row {bad[0]} of {name} is {positions[bad[0]].tolist()}. Remove it.")
    return positions


def read_observed(
    observed: object, simulated: xr.DataArray, plane: Plane, time: str | None = None
) -> xr.Dataset:
    """Observations without their gaps: `value`, `weight`, `x`; perhaps `sd`; `time` if asked.

    `simulated` is the field as the user gave it, which lends its coordinates to a bare array.
    """
    return read_numbered(observed, simulated, plane, time)[0].drop_vars("row")


def read_numbered(
    observed: object, simulated: xr.DataArray, plane: Plane, time: str | None
) -> tuple[xr.Dataset, int]:
    """`read_observed`, with each one's `row` among those that were given; and how many were."""
    if isinstance(observed, pd.DataFrame):
        observed = columns = observed.reset_index(drop=not any(observed.index.names)).to_xarray()
        if "value" not in columns:
            raise ValueError(
                f"observed has the columns {list(columns.data_vars)}, but none named 'value'. "
                f"A table needs {plane.x!r}, {plane.y!r} and 'value'."
            )
    if isinstance(observed, xr.DataArray) and observed.ndim == 1:
        observed = observed.to_dataset(name="value")
    if isinstance(observed, xr.Dataset) and "value" in observed and observed["value"].ndim == 1:
        table = _scattered(observed, plane, time)
    else:
        table = _gridded(observed, simulated, plane, time)
    count = table.sizes["point"]
    table = table.isel(point=table["value"].notnull().values & (table["weight"].values != 0))
    check_has_features(table["value"].values, "observed")
    for name in {"sd", "weight"} & set(table):
        numbers = table[name].values
        if (bad := ~(np.isfinite(numbers) & (numbers > 0))).any():
            raise ValueError(
                f"observed has {name} = {numbers[bad][0]} at {table['x'].values[bad][0].tolist()}. "
                "It must be positive and finite: correct or remove that point."
            )
    read_points(table["x"].values, plane, "observed's positions")
    return table, count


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
    known = values[~np.isnan(values)]
    if not len(known):
        raise ValueError(f"{name} has no values: all are missing. Check its mask.")
    if np.ptp(known) == 0:
        kind = "all zero" if known[0] == 0 else f"constant ({known[0]:g} everywhere)"
        raise ValueError(
            f"{name} is {kind}, so it has no feature to align. Check the variable and the time."
        )


def is_number(value: object) -> TypeGuard[float]:
    """Whether `value` is a finite real number, and not a flag."""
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


def _table(points: np.ndarray, values: np.ndarray, given: xr.DataArray) -> xr.Dataset:
    attrs = {"units": str(given.attrs["units"])} if given.attrs.get("units") else {}
    columns = {"value": ("point", values, attrs), "weight": ("point", np.ones(len(values)))}
    columns["row"] = (
        "point",
        given["_row"].values.ravel() if "_row" in given.coords else np.arange(len(values)),
    )
    return xr.Dataset(columns, {"x": (("point", "axis"), points)})


def _scattered(observed: xr.Dataset, plane: Plane, time: str | None) -> xr.Dataset:
    values = _as_values(observed["value"].values, "observed")
    warn_if_units_differ(sd=observed.get("sd"), value=observed["value"])
    table = _table(_as_positions(observed, plane, "observed"), values, observed["value"])
    for column in {"sd", "weight"} & set(observed):
        numbers = _as_numbers(observed[column].values, f"observed's {column}")
        table[column] = "point", np.broadcast_to(numbers, len(values))
    if time is None and "time" in observed and len(np.unique(observed["time"])) > 1:
        raise ValueError("observed holds several times, but the simulation only one. Select it.")
    if time is None:
        return table
    name = time if time in observed else "time"
    if name not in observed:
        raise ValueError(f"The runs vary with {time!r}. Give observed a {time!r} for each point.")
    return table.assign_coords(time=("point", np.broadcast_to(observed[name].values, len(values))))


def _gridded(observed: object, like: xr.DataArray, plane: Plane, time: str | None) -> xr.Dataset:
    if isinstance(observed, np.ndarray):
        if observed.shape != like.shape:
            raise ValueError(
                f"observed is a bare array with shape {observed.shape}, but the simulated field "
                f"has {like.shape}. Give a DataArray with coordinates, or tc.observations."
            )
        observed = like.copy(data=_as_numbers(observed, "observed"))
    field = as_field(observed, "observed", stacked=time is not None)
    field = field.assign_coords(_row=(field.dims, np.arange(field.size).reshape(field.shape)))
    own = Plane.of(field, like=plane)
    for dim, partner in ((own.x, plane.x), (own.y, plane.y)):
        if dim not in field.coords and field.sizes[dim] == like.sizes[partner]:
            field = field.assign_coords({dim: like[partner].values})
    field = ascending(field, own, "observed")
    if time is not None and field.ndim == 2 and time in field.coords:
        field = field.expand_dims(time)
    if time is not None and field.ndim != 3:
        raise ValueError(
            f"The runs vary with {time!r}, so observed needs the dimensions ({time}, {plane.y}, "
            f"{plane.x}). It has {dict(field.sizes)}."
        )
    nodes = lattice(field[own.x].values, field[own.y].values)
    points = np.tile(nodes, (field.size // len(nodes), 1))
    table = _table(points, field.values.ravel(), field)
    if time is None:
        return table
    return table.assign_coords(time=("point", np.repeat(field[field.dims[0]].values, len(nodes))))


def _as_numbers(values: object, name: str) -> np.ndarray:
    try:
        array = np.ma.asarray(values)
        if array.dtype.kind not in "cmM":
            return np.asarray(np.ma.filled(array.astype(float), np.nan))
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must hold real numbers. Convert it first.")


def _as_values(values: object, name: str) -> np.ndarray:
    values = _as_numbers(values, name)
    if np.isinf(values).any():
        where = tuple(np.argwhere(np.isinf(values))[0].tolist())
        raise ValueError(f"{name} is infinite at index {where}. Mark gaps with NaN.")
    return values


def _as_positions(points: object, plane: Plane, name: str) -> np.ndarray:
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
    positions = np.atleast_2d(_as_numbers(points, name))
    if positions.ndim != 2 or positions.shape[1] != 2:
        raise ValueError(
            f"{name} has shape {positions.shape}. Give (x, y) rows, with shape (n, 2)."
        )
    return positions
