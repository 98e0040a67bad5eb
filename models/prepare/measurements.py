"""Values with their errors and places, from any layout to one checked row each.

Every function that takes observations gets them through `measurements`.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..core.messages import warn
from .coordinates import in_terms_of, synonyms
from .covariances import carried_covariance, matched_covariance, with_covariance, without_covariance
from .labels import (
    as_array,
    as_table,
    is_numbering,
    is_unnamed,
    labelled,
    matched,
    paired,
    unstacked,
)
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

    Errors, whether the table's own or given here, are paired with the values by label, and put
    into their units; then both are put into ``units``. ``label`` begins a refusal.
    """
    table = unstacked(table)
    value, own = as_array(table["value"], f"{label}: value"), carried_covariance(table)
    for name, given in {"sd": sd, "covariance": covariance}.items():
        if given is not None and name in table:
            raise ValueError(f"{label} already has {name}. Give the errors only once.")
    covariance = own if covariance is None else covariance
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
        present &= ~_repeated(rows, present, label)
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
    """Convert the values and their errors. Those that state no units are left alone."""
    if not (own := units_of(rows["value"])) or units in (None, own):
        return rows
    scale, rows = converted(1.0, own, units, label), rows.copy()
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
    if not (bad := np.flatnonzero(rows["value"].notnull().values & ~np.asarray(good))).size:
        return
    if "point" not in column.dims:
        raise ValueError(f"{label} has {name} = {column.values}. {remedy}")
    row = rows.isel(point=bad[0])
    place = [f"{k} = {row[k].values}" for k, x in rows.coords.items() if x.dims == ("point",)]
    details = "; ".join([*(x for x in place if not is_unnamed(x)), f"{bad.size} in all"])
    raise ValueError(
        f"{label} has {name} = {row[name].values} at row {bad[0]} ({details}). {remedy}"
    )


def _repeated(rows: xr.Dataset, present: np.ndarray, label: str) -> np.ndarray:
    """Mark the rows that equal an earlier one in everything but their row number."""
    along = {key: x for key, x in rows.variables.items() if "point" in x.dims}
    if any(key in along and not is_unnamed(key) for key in rows.coords):
        along = {key: x for key, x in along.items() if not is_unnamed(key)}
    hashes = np.zeros(len(present), np.uint64)
    for variable in along.values():
        for column in variable.values.reshape(len(present), -1).T:
            column = column.astype(str) if column.dtype.kind in "OSU" else column
            column = column.astype(object) if column.dtype.kind == "U" else column
            hashes = hashes * np.uint64(1_000_003) ^ pd.util.hash_array(column)
    again = pd.Index(hashes).duplicated() & present
    if again.any():
        warn(
            f"{label} has {again.sum():,} rows that repeat another exactly, and each counts once. "
            "If they are separate measurements, pass merge_repeats=False, or set that in a "
            "table's attrs."
        )
    return again


def positions(x: object, name: str = "x", along: Hashable = "point") -> xr.DataArray:
    """Return coordinates as (row, axis), with their labels and units. Dates become days."""
    if isinstance(x, xr.Dataset) and "x" in x.variables and "axis" in x["x"].dims:
        x = x["x"]
    elif isinstance(x, xr.Dataset):
        x = x.to_dataarray("axis") if x.data_vars else x.coords.to_dataset().to_dataarray("axis")
    # A table's units are mostly those of its values, which are never kilometres.
    is_foreign = isinstance(x, pd.Series | pd.DataFrame) and units_of(x) != "km"
    if np.ndim(x) == 1 and (dates := labelled(x)).dtype.kind == "M":
        days = xr.DataArray(0.0, attrs={"units": "days since 1970-01-01"})
        x, is_foreign = dates.copy(data=in_terms_of(dates, days)).assign_attrs(days.attrs), False
    points = as_array(x, name)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"{name} has shape {points.shape}. Give a row per point: (n, p), or (n,).")
    points = points.expand_dims("axis", 1) if points.ndim == 1 else points
    if points.dims[0] == "axis" or points.dims[1] == along:
        points = points.T
    points.attrs = {} if is_foreign else points.attrs
    return points.rename({points.dims[1]: "axis"})


def located(table: xr.Dataset, template: xr.DataArray, axes: Sequence[str]) -> xr.Dataset:
    """Give a table's places the names, units, epochs and longitudes of a template's coordinates.

    The columns of ``x`` (point, axis) are found by name, and otherwise are the missing ``axes``.
    """
    known, packed = list(dict.fromkeys([*template.dims, *template.coords])), None
    if "x" in table.variables and "axis" in table["x"].dims:
        packed = table["x"]
        table = table.drop_dims("axis")
    table = table.rename(synonyms({*table.variables, *table.dims}, known))
    if packed is not None and (missing := [axis for axis in axes if axis not in table.variables]):
        labels = packed["axis"].values.tolist()
        spelt = synonyms(labels, missing) | {label: label for label in labels if label in missing}
        if len(spelt) < len(missing) != len(labels):
            raise ValueError(
                f"x has {len(labels)} columns, but the output has the coordinates {missing}. Give "
                "a column for each, in that order."
            )
        rest = (axis for axis in missing if axis not in spelt.values())
        for i, label in enumerate(labels):
            if axis := spelt.get(label) or next(rest, None):
                table = table.assign_coords({axis: packed.variable.isel(axis=i)})
    for key in (key for key in known if key in table.variables and key in template.coords):
        values = in_terms_of(table[key], template[key])
        table = table.assign_coords({key: (table[key].dims, values, template[key].attrs)})
    return table.set_coords([key for key in known if key in table.variables])


def as_places(points: object, name: str, template: xr.DataArray, axes: Sequence[str]) -> xr.Dataset:
    """Return a table or an array of places along ``point``, in the terms of a template."""
    if not isinstance(points, dict | pd.DataFrame | xr.Dataset):
        points = xr.Dataset(
            coords={"x": positions(np.atleast_2d(points) if np.ndim(points) < 2 else points, name)}
        )
    table = located(as_table(points, name), template, axes)
    columns = xr.broadcast(*(table[axis] for axis in axes if axis in table.variables))
    if not columns or not columns[0].size:
        raise ValueError(
            f"{name} is empty or lacks the columns {list(axes)}. Give a table of them."
        )
    return flattened(table.assign(_place=columns[0].variable), "_place").drop_vars("_place")


def columns_of(rows: xr.Dataset, template: xr.DataArray) -> dict[str, np.ndarray]:
    """Return those of a template's coordinates that flat rows have."""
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
    """Return the `measurements` of a field that is laid out like ``template``, in its terms."""
    table = located(_as_dataset(observed, template, axes), template, axes)
    known = [table[key] for key in {*template.dims, *template.coords} & set(table.coords)]
    for dim, size in table["value"].sizes.items():
        # A dimension without coordinates is the template's own, if it is as long.
        if not any(dim in x.dims for x in known) and size == template.sizes.get(dim):
            along = {key: x.variable for key, x in template.coords.items() if dim in x.dims}
            own = {key: x for key, x in along.items() if x.ndim == 1}
            table = table.assign_coords({dim: template[dim].variable} | own)
    if "tilt" in table or ("look" in table and (table["look"].values[..., 2] < 0.999).any()):
        raise ValueError(
            "The observations have a look vector or a tilt, but this model compares the output "
            "with their values as they are. If the runs are already projected that way, pass "
            "observed.drop_vars('look'); otherwise give the emulator to tc.multi_source_model."
        )
    return measurements(table, "observed", sd=sd, covariance=covariance, units=units)


def _as_dataset(observed: object, template: xr.DataArray, axes: Sequence[str]) -> xr.Dataset:
    if isinstance(observed, dict | pd.DataFrame | xr.Dataset) and "value" in observed:
        return as_table(observed, "observed")
    if isinstance(observed, pd.DataFrame) and len(observed) == 1 and template.ndim == 1:
        observed = observed.iloc[0]
    if isinstance(observed, pd.DataFrame) and observed.shape not in (
        template.shape,
        template.T.shape,
    ):
        raise ValueError(
            f"observed has the columns {list(observed)}, but none named 'value'. Give "
            f"{list(axes)}, 'value' and optionally 'sd'."
        )
    field = as_array(observed, "observed")
    names = {*template.dims, *template.coords}
    field = field.rename(synonyms({*field.dims, *field.coords}, names))
    labels = [key for key, x in field.coords.items() if x.ndim and not is_numbering(x)]
    if names & {*field.dims, *field.coords}:
        return field.to_dataset(name="value")
    if labels and template.indexes and field.ndim == template.ndim == 1:
        renamed = field.rename({field.dims[0]: template.dims[0]})
        return (renamed if isinstance(observed, pd.Series | dict) else field).to_dataset(
            name="value"
        )
    field = field.drop_vars([key for key in field.coords if key not in labels]).squeeze()
    if (field.shape != template.squeeze().shape and not labels) or field.size != template.size:
        raise ValueError(
            f"observed has shape {np.shape(observed)}, and the simulator's output "
            f"{dict(template.sizes)}. Match it, with NaN for gaps, or give a DataArray or a table "
            "whose coordinates say where the observations are."
        )
    values = paired(field, template.squeeze(), "observed").values.reshape(template.shape)
    return (
        template.copy(data=values)
        .drop_attrs(deep=False)
        .assign_attrs(field.attrs)
        .to_dataset(name="value")
    )
