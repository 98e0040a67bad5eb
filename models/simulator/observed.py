"""Observations of a simulator's output, from the forms that users hold to one flat list."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.messages import as_floats, warn
from ..emulation.ensembles import from_node, to_node
from ..emulation.outputs import OutputLayout, Points, at_cells, cell_columns
from ..prepare.covariances import checked_covariance, covariance_of, with_covariance
from ..prepare.units import warn_if_units_differ

_POINT = "terracal_point"  # Unlike any coordinate of a user's.
_LABEL = "The record of observations"


class Observed(NamedTuple):
    """n values, where they are, their known errors (zero if none) and their weights.

    With a ``covariance``, ``sd`` is the root of its diagonal.
    """

    points: dict[str, np.ndarray]
    values: np.ndarray
    sd: np.ndarray
    weight: np.ndarray
    covariance: np.ndarray | None = None

    def to_dataset(self) -> xr.Dataset:
        coordinates = {name: (_POINT, column) for name, column in self.points.items()}
        node = to_node(xr.DataArray(self.values, coordinates, _POINT))
        node = node.assign(sd=("axis_0", self.sd), weight=("axis_0", self.weight))
        if self.covariance is None:
            return node
        return node.assign(covariance=(("axis_0", "other"), self.covariance))

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Self:
        values = from_node(saved)
        points = {str(name): column.values for name, column in values.coords.items()}
        covariance = saved["covariance"].values if "covariance" in saved else None
        return cls(points, values.values, saved["sd"].values, saved["weight"].values, covariance)


def read_observed(
    observed: object, sd: ArrayLike | None, grid: OutputLayout, covariance: ArrayLike | None = None
) -> Observed:
    """Flatten and check the observations, and drop their gaps."""
    table = _as_dataset(observed, grid)
    value = table["value"]
    warn_if_units_differ(sd=table.get("sd", sd), value=value)
    if sd is not None:
        if "sd" in table:
            raise ValueError("The observations already have sd. Give the errors only once.")
        table["sd"] = _like(sd, value)
    units = [field.attrs.get("units") for field in (value, grid.template)]
    if all(units) and units[0] != units[1]:
        raise ValueError(
            f"The observations are in {units[0]!r} and the simulator's output in {units[1]!r}. "
            "Convert one of them."
        )
    points = _coordinates_of(table, value, grid)

    columns = {"value": value.values, "sd": np.zeros(value.size), "weight": np.ones(value.size)}
    given = [name for name in columns if name in table]
    for name in given:
        try:
            columns[name] = at_cells(table[name], value).astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a number for each observation ({error}).") from None
    present = ~np.isnan(columns["value"])
    if not present.any():
        raise ValueError(f"All {value.size} observations are missing. Give at least one value.")
    for name in given:
        numbers = columns[name]
        good = np.isfinite(numbers) & ((numbers > 0) | (name == "value"))
        for row in np.flatnonzero(present & ~good)[:1]:
            where = ", ".join(f"{axis} = {each[row]}" for axis, each in points.items())
            need = "Mark a gap with NaN" if name == "value" else "It must be positive and finite"
            raise ValueError(f"Observation {row} ({where}) has {name} = {numbers[row]}. {need}.")
    if "look" in table:
        warn(
            "The observations' look vector is ignored: the simulator's output must be what was "
            "observed. To project displacements, pass the emulator to tc.multi_source_model."
        )
    kept = {name: each[present] for name, each in points.items()}
    read = Observed(kept, *(columns[name][present] for name in ("value", "sd", "weight")))
    return correlated(read, covariance, observed, np.flatnonzero(present), value.size)


def correlated(
    observed: Observed, covariance: ArrayLike | None, given: object, rows: np.ndarray, count: int
) -> Observed:
    """With this ``covariance``, or any that came with the observations as they were ``given``.

    They are the ``rows`` of the ``count`` that were given. The matrix may leave out the gaps.
    """
    if isinstance(given, xr.Dataset) and (own := covariance_of(given)) is not None:
        if covariance is not None:
            raise ValueError("The observations already have a covariance. Give it only once.")
        covariance = own
    if covariance is None:
        return observed
    matrix = np.atleast_2d(as_floats(covariance, "covariance must be a matrix of numbers."))
    if (labelled := _rows_by_label(covariance, observed.points)) is not None:
        rows, count = labelled, len(matrix)
    elif len(matrix) == len(rows):
        rows, count = np.argsort(np.argsort(rows)), len(rows)
    source = with_covariance(xr.Dataset({"value": ("point", np.zeros(count))}), matrix, _LABEL)
    source = checked_covariance(source, np.isin(np.arange(count), rows), _LABEL)
    sd = source["sd"].values[rows]
    if observed.sd.any() and not np.allclose(observed.sd, sd, rtol=1e-3, atol=0):
        raise ValueError(
            "The observations have an sd that is not the square root of the covariance's "
            "diagonal. Give only the covariance, with any white noise added to its diagonal."
        )
    return observed._replace(sd=sd, covariance=source["covariance"].values[np.ix_(rows, rows)])


def _rows_by_label(covariance: object, points: Points) -> np.ndarray | None:
    """The observations' rows in a matrix that is labelled by one of their coordinates."""
    if isinstance(covariance, xr.DataArray) and covariance.ndim == 2:
        covariance = covariance.to_pandas()
    if not isinstance(covariance, pd.DataFrame) or isinstance(covariance.index, pd.RangeIndex):
        return None
    for column in points.values() if covariance.index.is_unique else ():
        rows = covariance.index.get_indexer(pd.Index(column))
        if (rows >= 0).all() and len(set(rows)) == len(rows):
            if set(covariance.columns) == set(covariance.index) and not covariance.columns.equals(
                covariance.index
            ):
                raise ValueError("The covariance's rows and columns are in different orders.")
            return rows
    return None


def _coordinates_of(
    table: xr.Dataset, value: xr.DataArray, grid: OutputLayout
) -> dict[str, np.ndarray]:
    """Those of the grid's coordinates that are known at each cell of ``value``."""
    template = grid.template
    known = [str(name) for name in dict.fromkeys([*template.dims, *template.coords])]
    packed = table["x"] if "x" in table.variables and "axis" in table["x"].dims else None
    extra = {n: table[n] for n in known if n in table.data_vars and (n != "x" or packed is None)}
    value = value.assign_coords(extra)
    for dim in map(str, value.dims):
        # A dimension without coordinates is the simulator's own, if it is as long.
        described = any(dim in value[name].dims for name in known if name in value.coords)
        if not described and value.sizes[dim] == template.sizes.get(dim):
            value = value.assign_coords({dim: template[dim].values})
    points = {k: v for k, v in cell_columns(value).items() if k in known and k in value.coords}
    if packed is not None:
        named = "axis" in table.indexes and set(table["axis"].values) <= set(known)
        axes = list(table["axis"].values) if named else [a for a in grid.axes() if a not in points]
        if len(axes) != packed.sizes["axis"]:
            raise ValueError(
                f"x has {packed.sizes['axis']} columns, but the simulator's output has the "
                f"coordinates {axes}. Give a column for each, in that order."
            )
        for index, name in enumerate(axes):
            points[str(name)] = at_cells(packed.isel(axis=index), value)
    return points


def _as_dataset(observed: object, grid: OutputLayout) -> xr.Dataset:
    template = grid.template
    if isinstance(observed, dict):
        observed = pd.DataFrame(observed) if "value" in observed else pd.Series(observed)
    if isinstance(observed, pd.DataFrame) and "value" in observed:
        indexed = any(name in grid.axes() and name not in observed for name in observed.index.names)
        table = observed.reset_index() if indexed else observed
        units = {"units": table.attrs["units"]} if "units" in table.attrs else {}
        columns = {str(name): (_POINT, table[name].to_numpy()) for name in table}
        return xr.Dataset(columns | {"value": (*columns["value"], units)})
    if isinstance(observed, pd.DataFrame) and len(observed) == 1 and template.ndim == 1:
        observed = observed.iloc[0]
    if isinstance(observed, pd.DataFrame) and observed.shape != template.shape:
        raise ValueError(
            f"The observations have the columns {list(observed)}. Give {grid.axes()}, 'value' and "
            "optionally 'sd'."
        )
    if isinstance(observed, pd.Series) and template.ndim == 1:
        (dim,) = template.dims
        if dim in template.indexes and not isinstance(observed.index, pd.RangeIndex):
            observed = xr.DataArray(observed.to_numpy(), [(dim, observed.index.values)])
    if isinstance(observed, xr.Dataset):
        if "value" in observed:
            return observed.copy()
        if len(observed.data_vars) != 1:
            raise ValueError(
                f"The observations have the variables {list(observed.data_vars)}. Name the "
                "observed one 'value', and its standard error 'sd'."
            )
        (observed,) = observed.data_vars.values()
    if isinstance(observed, xr.DataArray):
        names = {*template.dims, *template.coords}
        if names & {*observed.dims, *observed.coords} or (observed.coords and template.indexes):
            return observed.to_dataset(name="value")
    return _on_grid(observed, template).to_dataset(name="value")


def _on_grid(observed: object, template: xr.DataArray) -> xr.DataArray:
    try:
        values = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The observations must be numbers ({error}).") from None
    if values.squeeze().shape != template.squeeze().shape:
        raise ValueError(
            f"The observations have shape {values.shape}, and the simulator's output "
            f"{dict(template.sizes)}. Match it, with NaN for gaps, or give a DataArray or a table "
            "whose coordinates say where the observations are."
        )
    return template.copy(data=values.reshape(template.shape))


def _like(sd: ArrayLike, value: xr.DataArray) -> xr.DataArray | xr.Variable:
    """Errors that can stand beside ``value`` in a dataset."""
    if isinstance(sd, xr.DataArray) and set(sd.dims) <= set(value.dims):
        return sd
    if isinstance(sd, pd.Series) and value.ndim == 1 and value.dims[0] in value.indexes:
        labels = value.get_index(value.dims[0])
        if sd.index.is_unique and not isinstance(sd.index, pd.RangeIndex):
            sd = sd.reindex(labels)
    try:
        return xr.Variable(value.dims, np.broadcast_to(np.asarray(sd, dtype=float), value.shape))
    except (TypeError, ValueError):
        raise ValueError(
            f"sd has shape {np.shape(sd)}, and the observations {value.shape}. Give one number, "
            "or one for each observation. Pass a matrix as covariance=."
        ) from None
