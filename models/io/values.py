"""Observed values that are neither InSAR nor stations: named columns, or a NetCDF variable."""

import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from ..core.types import FilePath
from ..prepare.units import parse_units
from .files import NETCDF_KINDS, check_shape, existing, kind_of
from .netcdf import loaded, open_netcdf
from .tables.reader import read_table
from .tables.table import ColumnRoles, Table


def read_values(
    path: FilePath,
    like: xr.DataArray,
    *,
    variable: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    nodata: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset | pd.DataFrame:
    """Observations of a simulator's output, of which ``like`` is one run.

    A table has a column for each of its dimensions, ``value`` and perhaps ``sd``. If the output
    is a list of named numbers, the table may instead have those names as its header.
    """
    file = existing(path)
    if kind_of(file) in NETCDF_KINDS:
        return _from_netcdf(file, like, variable, nodata)
    table = read_table(file, nodata=nodata, sheet=sheet, encoding=encoding)
    dims = list(map(str, like.dims))
    labelled = [dim for dim in dims if like[dim].dtype.kind in "OUS"]
    if dims == ["output"] and not columns and not table.called("value"):
        return _from_rows_of_outputs(table, like)
    chosen = dict(columns or {}) | ({"value": variable} if variable else {})
    frame, units = _frame(table, [*dims, "value"], labelled, chosen)
    _require_same_axes(table.file, units, like)
    return frame


def read_areas(
    path: FilePath,
    *,
    columns: Mapping[str, str | int] | None = None,
    nodata: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Average rates over boxes: west, east, south, north, rate, sd and perhaps name."""
    table = read_table(path, nodata=nodata, sheet=sheet, encoding=encoding)
    return _frame(table, ["west", "east", "south", "north", "rate"], ["name"], columns)[0]


def _frame(
    table: Table, required: list[str], text: list[str], columns: ColumnRoles | None
) -> tuple[pd.DataFrame, dict[str, str | None]]:
    """These columns, any sd, and their units. The last required one holds the measurements."""
    roles, measured = list(dict.fromkeys([*required, "sd", *text])), required[-1]
    headers = table.names or []
    role_of = {headers[j]: role for role in roles for j in table.called(role)}
    found = table.find(columns, role_of.get, roles)
    table.require_columns(found, required)
    frame = pd.DataFrame()
    for role, column in found.items():
        if role in (measured, "sd"):
            frame[role] = table.errors(column) if role == "sd" else table.measurements(column)
        else:
            frame[role] = table.text(column) if role in text else table.numbers(column)
    units = {role: table.units(column) for role, column in found.items()}
    if _differ(units[measured], units.get("sd")):
        raise ValueError(f"{table.file}: {measured} and sd are in different units. Convert one.")
    frame.attrs = {"units": stated} if (stated := units[measured] or units.get("sd")) else {}
    return frame, units


def _differ(*units: str | None) -> bool:
    """Tell whether the stated units differ by more than their spelling."""
    stated = ("°" if re.match("(?i)°|deg", each) else each for each in units if each)
    return len({parse_units(each) or each for each in stated}) > 1


def _require_same_axes(file: str, units: Mapping[str, str | None], like: xr.DataArray) -> None:
    for dim in map(str, like.dims):
        if _differ(own := units.get(dim), wanted := like[dim].attrs.get("units")):
            raise ValueError(
                f"{file} gives {dim} in {own!r}, and the runs in {wanted!r}. Convert one of them."
            )


def _from_rows_of_outputs(table: Table, like: xr.DataArray) -> pd.DataFrame:
    labels = like["output"].values.tolist()
    if table.names is None and len(table.columns) == len(labels):
        found = dict(zip(labels, range(len(labels)), strict=True))
    else:
        found = {label: j for label in labels for j in table.called(str(label))}
    if len(found) < len(labels):
        missing = [label for label in labels if label not in found]
        raise ValueError(
            f"{table.file} lacks the outputs {missing[:5]}. Give a column for each of the runs' "
            "outputs, or the two columns output and value."
        )
    wide = pd.DataFrame({label: table.measurements(j) for label, j in found.items()})
    return wide.melt(var_name="output")


def _from_netcdf(
    path: Path, like: xr.DataArray, variable: str | None, nodata: float | None
) -> xr.Dataset:
    with open_netcdf(path) as dataset:
        dataset = dataset.set_coords([dim for dim in like.dims if dim in dataset.data_vars])
        fields = [str(name) for name, v in dataset.data_vars.items() if v.ndim and name != "sd"]
        variable = variable or (fields[0] if len(fields) == 1 else "value")
        if variable not in fields:
            raise ValueError(f"{path.name} has the variables {fields}. Choose one with variable=.")
        kept = dataset[[name for name in (variable, "sd") if name in dataset]]
        for values in kept.variables.values():
            check_shape(path, values.shape)
        numbers = loaded(kept[variable], nodata, path.name).astype(float)
        kept[variable] = kept[variable].copy(data=numbers)
        kept = kept.load().drop_encoding().rename({variable: "value"})
    units = {str(dim): axis.attrs.get("units") for dim, axis in kept.coords.items()}
    _require_same_axes(path.name, units, like)
    axes = [dim for dim in kept.dims if dim in kept.coords]
    return kept.assign_coords({dim: kept[dim].variable.to_base_variable() for dim in axes})
