"""Values with their errors, from any layout to one checked row each.

Every function that takes observations gets them through `measurements`.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from ..core.messages import warn
from .covariances import (
    labelled_covariance,
    matched_covariance,
    with_covariance,
    without_covariance,
)
from .labels import ROW_NUMBERS, TEXT, as_array, as_text, matched, unstacked
from .units import converted, units_of


def measurements(
    table: xr.Dataset,
    label: str,
    *,
    sd: object = None,
    covariance: object = None,
    units: str | None = None,
) -> xr.Dataset:
    """Flatten a table of ``value`` along ``point``, without its gaps and repeated rows.

    Errors, whether in the table or given here, are paired with the values by label, and put into
    their units; then both are put into ``units``. ``label`` begins any error message.
    """
    table = unstacked(table)
    value = as_array(table["value"], f"{label}: value")
    table_covariance = labelled_covariance(table)
    for name, given in {"sd": sd, "covariance": covariance}.items():
        if given is not None and name in table:
            raise ValueError(f"{label} already has {name}. Give the errors only once.")
    covariance = table_covariance if covariance is None else covariance
    columns = {"value": value.variable}
    if (sd := table.get("sd", sd)) is not None:
        columns["sd"] = matched(sd, value, f"{label}: sd")
    if "weight" in table:
        columns["weight"] = matched(table["weight"], value.drop_attrs(deep=False), "weight")
    rows = flattened(without_covariance(table).assign(columns))

    present = rows["value"].notnull().values
    if not present.any():
        raise ValueError(f"{label} has no values: all {value.size} are missing.")
    require(rows, "value", np.isfinite(rows["value"]), label, "Mark missing values with NaN.")
    for name in columns.keys() - {"value"}:
        good = np.isfinite(rows[name]) & (rows[name] > 0)
        require(rows, name, good, label, "It must be positive and finite.")
    is_located = all(any(dim in x.dims for x in table.coords.values()) for dim in value.dims)
    if covariance is None and is_located and table.attrs.get("merge_repeats", True):
        present &= ~_duplicate_rows(rows, present, label)
    rows = rows if present.all() else rows.isel(point=present)

    if covariance is not None:
        stated = rows.get("sd")
        rows = with_covariance(rows, matched_covariance(covariance, value, f"{label}: covariance"))
        if stated is not None and not np.allclose(stated, rows["sd"], rtol=1e-3, atol=0):
            raise ValueError(
                f"{label} has an sd that is not the square root of its covariance's diagonal. "
                "Give the covariance alone, not both, with any white noise added to its diagonal."
            )
    return in_units(rows, units, label)


def in_units(rows: xr.Dataset, units: str | None, label: str) -> xr.Dataset:
    """Convert the values and their errors. Values that state no units are left alone."""
    stated_units = units_of(rows["value"])
    if not stated_units or units in (None, stated_units):
        return rows
    scale = converted(1.0, stated_units, units, label)
    rows = rows.copy()
    for name in {"value", "sd"} & set(rows):
        rows[name] = (rows[name] * scale).assign_attrs(units=units)
    return rows.assign(covariance=rows["covariance"] * scale**2) if "covariance" in rows else rows


def flattened(table: xr.Dataset, name: Hashable = "value") -> xr.Dataset:
    """Put the cells of one variable along ``point``, with everything else that each cell has."""
    sizes = dict(table[name].sizes)
    if list(sizes) == ["point"]:
        return table.transpose("point", ...)

    def flat(variable: xr.Variable) -> xr.Variable:
        rest = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        if rest and len(rest) == variable.ndim:
            return variable
        values = variable.set_dims(sizes | rest).values.reshape(-1, *rest.values())
        return xr.Variable(("point", *rest), values, variable.attrs)

    variables = {key: flat(variable) for key, variable in table.variables.items()}
    return xr.Dataset(variables, attrs=table.attrs).set_coords(list(table.coords))


def require(rows: xr.Dataset, name: str, good: object, label: str, remedy: str) -> None:
    """Refuse the first row that has a value and is not ``good``, saying where it is."""
    column = rows[name]
    bad = np.flatnonzero(rows["value"].notnull().values & ~np.asarray(good))
    if not bad.size:
        return
    if "point" not in column.dims:
        raise ValueError(f"{label} has {name} = {column.values}. {remedy}")
    row = rows.isel(point=bad[0])
    keys = [k for k, x in rows.coords.items() if x.dims == ("point",) and k not in ROW_NUMBERS]
    details = "; ".join([*(f"{k} = {row[k].values}" for k in keys), f"{bad.size} in all"])
    raise ValueError(
        f"{label} has {name} = {row[name].values} at row {bad[0]} ({details}). {remedy}"
    )


def _duplicate_rows(rows: xr.Dataset, present: np.ndarray, label: str) -> np.ndarray:
    """Mark the rows that equal an earlier one in everything but their row number."""
    variables = {key: x for key, x in rows.variables.items() if "point" in x.dims}
    if (variables.keys() & set(rows.coords)) - ROW_NUMBERS:
        variables = {key: x for key, x in variables.items() if key not in ROW_NUMBERS}
    hashes = np.zeros(len(present), np.uint64)
    for variable in variables.values():
        for column in variable.values.reshape(len(present), -1).T:
            column = as_text(column) if column.dtype.kind in TEXT else column
            hashes = hashes * np.uint64(1_000_003) ^ pd.util.hash_array(column)
    is_duplicate = pd.Index(hashes).duplicated() & present
    if is_duplicate.any():
        warn(
            f"{label} has {is_duplicate.sum():,} rows that repeat another exactly, and each counts "
            "once. If they are separate measurements, pass merge_repeats=False, or set that in a "
            "table's attrs."
        )
    return is_duplicate
