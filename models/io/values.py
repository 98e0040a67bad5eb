"""Observed values that are neither InSAR nor stations: named columns, or a NetCDF variable."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..core.types import FilePath
from .files import NETCDF_KINDS, check_shape, existing, kind_of
from .netcdf import load_masked, open_netcdf
from .tables.reader import read_table
from .tables.table import ColumnRoles, Table

_DATE = re.compile(r"\d{4}-\d\d")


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
    """Read observations of a simulator's output, of which ``like`` is one run.

    A table has a column for each of its dimensions, ``value`` and perhaps ``sd``. If the output
    is a list of named numbers, the table may instead have those names as its header.
    """
    file = existing(path)
    if kind_of(file) in NETCDF_KINDS:
        return _from_netcdf(file, like, variable, nodata)
    table = read_table(file, nodata=nodata, sheet=sheet, encoding=encoding)
    dims = list(map(str, like.dims))
    labelled = [dim for dim in dims if like[dim].dtype.kind not in "iuf"]
    if dims == ["output"] and not columns and not table.called("value"):
        return _from_rows_of_outputs(table, like)
    chosen = dict(columns or {}) | ({"value": variable} if variable else {})
    return _columns(table, [*dims, "value"], labelled, chosen)


def read_areas(
    path: FilePath,
    *,
    columns: Mapping[str, str | int] | None = None,
    nodata: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read average rates over boxes: west, east, south, north, rate, sd and perhaps name."""
    table = read_table(path, nodata=nodata, sheet=sheet, encoding=encoding)
    return _columns(table, ["west", "east", "south", "north", "rate"], ["name"], columns)


def _columns(
    table: Table, required: list[str], text: list[str], columns: ColumnRoles | None
) -> xr.Dataset:
    """Read the required columns and any sd, with units. The last required one has the values."""
    roles = list(dict.fromkeys([*required, "sd", *text]))
    measured = required[-1]
    headers = table.names or []
    role_of = {headers[j]: role for role in roles for j in table.called(role)}
    column_of = table.find(columns, role_of.get, roles)
    table.require_columns(column_of, required)
    units = {role: table.units(column) for role, column in column_of.items()}
    units[measured] = units[measured] or units.get("sd")
    dataset = xr.Dataset()
    for role, column in column_of.items():
        cells: np.ndarray | list[str]
        if role in (measured, "sd"):
            cells = table.errors(column) if role == "sd" else table.measurements(column)
        elif role in text or all(map(_DATE.match, table.columns[column])):
            cells = table.text(column)
        else:
            cells = table.numbers(column)
        dataset[role] = "index", cells, {"units": units[role]} if units[role] else {}
    return dataset


def _from_rows_of_outputs(table: Table, like: xr.DataArray) -> pd.DataFrame:
    labels = like["output"].values.tolist()
    if table.names is None and len(table.columns) == len(labels):
        column_of = dict(zip(labels, range(len(labels)), strict=True))
    else:
        column_of = {label: j for label in labels for j in table.called(str(label))}
    if len(column_of) < len(labels):
        missing = [label for label in labels if label not in column_of]
        raise ValueError(
            f"{table.file} lacks the outputs {missing[:5]}. Give a column for each of the runs' "
            "outputs, or the two columns output and value."
        )
    wide = pd.DataFrame({label: table.measurements(j) for label, j in column_of.items()})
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
        numbers = load_masked(kept[variable], nodata, path.name).astype(float)
        kept[variable] = kept[variable].copy(data=numbers)
        kept = kept.load().drop_encoding().rename({variable: "value"})
    axes = [dim for dim in kept.dims if dim in kept.coords]
    return kept.assign_coords({dim: kept[dim].variable.to_base_variable() for dim in axes})
