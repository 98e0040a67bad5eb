"""Positions of observations and predictions: bare, or in the coordinates of a model's output.

A template is one run of a simulator, and ``axes`` are those of its coordinates that locate a cell.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..geo.axes import geographic_axis
from .coordinates import compass_order, in_terms_of, synonyms
from .labels import TEXT, as_array, as_table, is_numbering, labelled, paired
from .measurements import flattened, measurements
from .units import converted, units_of


def positions(x: Any, name: str = "x", along: Hashable = "point") -> xr.DataArray:
    """Return coordinates as (row, axis), with their labels and units. Dates become days."""
    x = x["x"] if isinstance(x, xr.Dataset) and "x" in x.variables else x
    # A table's units are mostly those of its values, which are never kilometres.
    has_value_units = isinstance(x, pd.Series | pd.DataFrame) and units_of(x) != "km"
    if np.ndim(x) == 1 and (dates := labelled(x)).dtype.kind == "M":
        days = xr.DataArray(0.0, attrs={"units": "days since 1970-01-01"})
        x = dates.copy(data=in_terms_of(dates, days)).assign_attrs(days.attrs)
        has_value_units = False
    points = as_array(x, name)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"{name} has shape {points.shape}. Give a row per point: (n, p), or (n,).")
    points = points.expand_dims("axis", 1) if points.ndim == 1 else points
    if points.dims[0] == "axis" or points.dims[1] == along:
        points = points.T
    points.attrs = {} if has_value_units else points.attrs
    return points.rename({points.dims[1]: "axis"})


def ground_positions(x: object) -> np.ndarray:
    """Return metres east, north and perhaps up, from columns in any named order and any units."""
    if not isinstance(x, pd.DataFrame | xr.DataArray) or x.ndim != 2:
        return np.ma.filled(np.ma.asarray(x, float), np.nan)
    points = positions(x)
    if any(map(geographic_axis, points["axis"].values)):
        raise ValueError("x is in degrees, not metres. Convert it with tc.to_local.")
    order = compass_order(points["axis"].values) or slice(None)
    return converted(points.values[:, order], units_of(points), "m", "x")


def located(table: xr.Dataset, template: xr.DataArray, axes: Sequence[str]) -> xr.Dataset:
    """Give a table's places the names, units, epochs and longitudes of a template's coordinates.

    The columns of ``x`` (point, axis) are found by name, and otherwise are the missing ``axes``.
    """
    names = list(dict.fromkeys([*template.dims, *template.coords]))
    packed = None
    if "x" in table.variables and "axis" in table["x"].dims:
        packed = table["x"]
        table = table.drop_dims("axis")
    table = table.rename(synonyms({*table.variables, *table.dims}, names))
    if packed is not None and (missing := [axis for axis in axes if axis not in table.variables]):
        labels = packed["axis"].values.tolist()
        axis_of = synonyms(labels, missing) | {label: label for label in labels if label in missing}
        if len(axis_of) < len(missing) != len(labels):
            raise ValueError(
                f"x has shape {packed.shape}, but the output has the coordinates {missing}. Give a "
                "column for each, in that order."
            )
        rest = (axis for axis in missing if axis not in axis_of.values())
        for i, label in enumerate(labels):
            if axis := axis_of.get(label) or next(rest, None):
                table = table.assign_coords({axis: packed.variable.isel(axis=i)})
    for key in (key for key in names if key in table.variables and key in template.coords):
        values = in_terms_of(table[key], template[key])
        table = table.assign_coords({key: (table[key].dims, values, template[key].attrs)})
    return table.set_coords([key for key in names if key in table.variables])


def as_places(points: Any, name: str, template: xr.DataArray, axes: Sequence[str]) -> xr.Dataset:
    """Return a table or an array of places along ``point``, in the terms of a template."""
    if not isinstance(points, dict | pd.DataFrame | xr.Dataset):
        is_one = np.ndim(points) < 2 and len(axes) > 1
        points = xr.Dataset(coords={"x": positions([points] if is_one else points, name)})
    table = located(as_table(points, name), template, axes)
    columns = xr.broadcast(*(table[axis] for axis in axes if axis in table.variables))
    if not columns or not columns[0].size:
        raise ValueError(
            f"{name} is empty or lacks the columns {list(axes)}. Give a table of them."
        )
    return flattened(table.assign(_place=columns[0].variable), "_place").drop_vars("_place")


def columns_of(rows: xr.Dataset, template: xr.DataArray) -> dict[str, np.ndarray]:
    """Return each of a template's coordinates that the flat rows have, as a column."""
    names = [key for key in dict.fromkeys([*template.dims, *template.coords]) if key in rows.coords]
    return {str(key): np.broadcast_to(rows[key], rows.sizes["point"]).copy() for key in names}


def observed_on(
    template: xr.DataArray,
    axes: Sequence[str],
    observed: object,
    sd: object = None,
    covariance: object = None,
    units: str | None = None,
) -> xr.Dataset:
    """Return the `measurements` of a template's field, at places in the template's terms."""
    table = located(_as_dataset(observed, template, axes), template, axes)
    shared_coords = [table[key] for key in {*template.dims, *template.coords} & set(table.coords)]
    for dim, size in table["value"].sizes.items():
        # A dimension without coordinates is the template's, if it is as long.
        if not any(dim in x.dims for x in shared_coords) and size == template.sizes.get(dim):
            table = table.assign_coords({dim: template[dim].variable})
    if "tilt" in table or ("look" in table and (table["look"].values[..., 2] < 0.999).any()):
        raise ValueError(
            "The observations have a look vector or a tilt, but this model compares the output "
            "with their values as they are. If the runs are already projected that way, pass "
            "observed.drop_vars('look'); otherwise give the emulator to tc.multi_source_model."
        )
    return measurements(table, "observed", sd=sd, covariance=covariance, units=units)


def _as_dataset(observed: Any, template: xr.DataArray, axes: Sequence[str]) -> xr.Dataset:
    if isinstance(observed, dict | pd.DataFrame | xr.Dataset) and "value" in observed:
        return as_table(observed, "observed")
    if isinstance(observed, pd.DataFrame) and len(observed) == 1 and template.ndim == 1:
        observed = observed.iloc[0]
    if isinstance(observed, pd.DataFrame) and sorted(observed.shape) != sorted(template.shape):
        raise ValueError(
            f"observed has the columns {list(observed)}, but none named 'value'. Give "
            f"{list(axes)}, 'value' and optionally 'sd'."
        )
    field = as_array(observed, "observed")
    names = {*template.dims, *template.coords}
    field = field.drop_vars([key for key, x in field.coords.items() if is_numbering(x)])
    field = field.rename(synonyms({*field.dims, *field.coords}, names))
    if isinstance(observed, xr.DataArray | xr.Dataset):
        is_named = field.ndim == 1 and field[field.dims[0]].dtype.kind in TEXT
        if names & {*field.dims, *field.coords} or (
            field.coords and template.indexes and not is_named
        ):
            return field.to_dataset(name="value")
    if field.ndim == 1 and names & set(field.coords):
        return field.to_dataset(name="value")
    if field.indexes and template.indexes and field.ndim == template.ndim == 1:
        return field.rename({field.dims[0]: template.dims[0]}).to_dataset(name="value")
    field, like = field.squeeze(), template.squeeze()
    if field.size != like.size or (field.shape != like.shape and not field.coords):
        raise ValueError(
            f"observed is a bare array with shape {np.shape(observed)}, and the simulator's output "
            f"{dict(template.sizes)}. Match it, with NaN for gaps, or give a DataArray or a table "
            "whose coordinates say where the observations are."
        )
    values = paired(field, like, "observed").values.reshape(template.shape)
    return xr.Dataset({"value": (template.dims, values, field.attrs)}, template.coords)
