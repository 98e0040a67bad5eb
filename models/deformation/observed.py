"""Read the observations, gridded or scattered, into one table."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..geo.grids import Grid, lattice
from ..prepare.units import warn_if_units_differ
from .inputs import (
    Plane,
    as_field,
    as_numbers,
    as_positions,
    as_values,
    ascending,
    check_has_features,
    read_points,
)
from .registration.samples import Samples

FEWEST_OBSERVATIONS = 8


def read_observed(
    observed: Any, simulated: xr.DataArray, plane: Plane, time: str | None = None
) -> xr.Dataset:
    """Observations without their gaps: `value`, `weight`, `x`; perhaps `sd`; `time` if asked.

    `simulated` is the field as the user gave it, which lends its coordinates to a bare array.
    """
    if isinstance(observed, pd.DataFrame):
        observed = observed.reset_index(drop=not any(observed.index.names)).to_xarray()
        if "value" not in observed:
            raise ValueError(
                f"observed has the columns {list(observed.data_vars)}, but none named 'value'. "
                f"A table needs {plane.x!r}, {plane.y!r} and 'value'."
            )
    if isinstance(observed, xr.DataArray) and observed.ndim == 1:
        observed = observed.to_dataset(name="value")
    if isinstance(observed, xr.Dataset) and "value" in observed and observed["value"].ndim == 1:
        table = _scattered(observed, plane, time)
    else:
        table = _gridded(observed, simulated, plane, time)
    table = table.isel(point=table["value"].notnull().values & (table["weight"].values != 0))
    if not table.sizes["point"]:
        raise ValueError("observed has no values: all are missing. Check its mask.")
    for name in {"sd", "weight"} & set(table):
        numbers = table[name].values
        if (bad := ~(np.isfinite(numbers) & (numbers > 0))).any():
            raise ValueError(
                f"observed has {name} = {numbers[bad][0]} at {table['x'].values[bad][0].tolist()}. "
                "It must be positive and finite: correct or remove that point."
            )
    read_points(table["x"].values, plane, "observed's positions")
    return table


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
    check_has_features(samples.values, "observed")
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


def time_steps(wanted: np.ndarray, times: np.ndarray, owner: str, dim: str | None) -> np.ndarray:
    """The index of each of `wanted` among the runs' `times`, allowing for rounding."""
    own = pd.Index(times)
    try:
        asked = pd.Index(wanted)
        if own.dtype.kind in "mM" and asked.dtype.kind not in "iuf":
            asked = asked.astype(own.dtype)
        if own.dtype.kind in "iufmM" and len(own) > 1:
            order = own.argsort()
            tolerance = (own[order][1:] - own[order][:-1]).min() / 1000
            found = own[order].get_indexer(asked, method="nearest", tolerance=tolerance)
            steps = np.where(found < 0, -1, order[found])
        else:
            steps = own.get_indexer(asked)
    except (TypeError, ValueError, pd.errors.InvalidIndexError):
        steps = np.full(len(wanted), -1)
    if (steps < 0).any():
        raise ValueError(
            f"{owner} has {dim} = {wanted[np.argmax(steps < 0)]}, which is not one of the runs' "
            f"{len(own)} distinct times, {own[0]} to {own[-1]}. Interpolate the runs to it first, "
            f"with outputs.interp({dim}=...)."
        )
    return steps


def _table(points: np.ndarray, values: np.ndarray, units: Any) -> xr.Dataset:
    attrs = {"units": str(units)} if units else {}
    return xr.Dataset(
        {"value": ("point", values, attrs), "weight": ("point", np.ones(len(values)))},
        coords={"x": (("point", "axis"), points)},
    )


def _scattered(observed: xr.Dataset, plane: Plane, time: str | None) -> xr.Dataset:
    values = as_values(observed["value"].values, "observed")
    units = observed["value"].attrs.get("units")
    warn_if_units_differ(sd=observed.get("sd"), value=observed["value"])
    table = _table(as_positions(observed, plane, "observed"), values, units)
    for column in {"sd", "weight"} & set(observed):
        numbers = as_numbers(observed[column].values, f"observed's {column}")
        table[column] = "point", np.broadcast_to(numbers, len(values))
    name = time if time in observed else "time"
    if time is None:
        if name in observed and len(np.unique(observed[name])) > 1:
            raise ValueError(
                "observed holds several times, but the simulation only one. Select it."
            )
        return table
    if name not in observed:
        raise ValueError(f"The runs vary with {time!r}. Give observed a {time!r} for each point.")
    return table.assign_coords(time=("point", np.broadcast_to(observed[name].values, len(values))))


def _gridded(observed: Any, simulated: xr.DataArray, plane: Plane, time: str | None) -> xr.Dataset:
    if isinstance(observed, np.ndarray):
        if observed.shape != simulated.shape:
            raise ValueError(
                f"observed is a bare array with shape {observed.shape}, but the simulated field "
                f"has {simulated.shape}. Give a DataArray with coordinates, or tc.observations."
            )
        observed = simulated.copy(data=as_numbers(observed, "observed"))
    field = as_field(observed, "observed", stacked=time is not None)
    own = Plane.of(field, like=plane)
    for dim, partner in ((own.x, plane.x), (own.y, plane.y)):
        if dim not in field.coords and field.sizes[dim] == simulated.sizes[partner]:
            field = field.assign_coords({dim: simulated[partner].values})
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
    table = _table(points, field.values.ravel(), field.attrs.get("units"))
    if time is None:
        return table
    return table.assign_coords(time=("point", np.repeat(field[field.dims[0]].values, len(nodes))))
