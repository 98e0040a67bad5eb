"""A simulator's runs: reading them, where they lie among the inputs, and saving them."""

import json
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import spatial

from ..core.messages import warn

# A row for each run and a column for each input.
type Inputs = pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike

SAME = 1e-5  # Inputs closer than this part of their range are taken as one.


class Ensemble:
    """Runs of a simulator at one fidelity, made by `ensemble`.

    Attributes
    ----------
    inputs : pandas.DataFrame
        A row for each run.
    outputs : xarray.DataArray
        (run, ...), with the rows' labels as the coordinate ``run``.
    """

    def __init__(self, inputs: pd.DataFrame, outputs: xr.DataArray) -> None:
        self.inputs = inputs
        self.outputs = outputs

    def __len__(self) -> int:
        return len(self.inputs)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.outputs.sizes.items())
        return f"<Ensemble of inputs {list(self.inputs)} and outputs ({sizes})>"


def ensemble(inputs: Inputs, outputs: xr.Dataset | ArrayLike) -> Ensemble:
    """Pair a simulator's inputs with its outputs.

    Parameters
    ----------
    inputs : pandas.DataFrame, dict of columns, or array (run, input)
        A row for each run, in any units. An array's columns are named x0, x1, ...
    outputs : xarray.DataArray, pandas.DataFrame or array, (run, ...)
        A number, curve, map or space-time field for each run. Runs lie along the dimension
        ``run``, or else the first, in the rows' order unless they carry the rows' labels.
        Coordinates and attributes are kept. Cells that are NaN in every run are a mask. A run
        with any other NaN or infinity has failed, and is dropped with a warning.

    Returns
    -------
    Ensemble
        With the attributes ``inputs`` and ``outputs``.
    """
    table, field = _input_table(inputs), _output_field(outputs)
    if len(table) != field.sizes["run"]:
        raise ValueError(
            f"inputs has {len(table)} rows but outputs has {field.sizes['run']} runs, with shape "
            f"{field.shape}. Give one row for each run, and put the runs on the first axis."
        )
    if "run" in field.indexes:
        labels = field.get_index("run")
        if labels.is_unique and table.index.is_unique and labels.isin(table.index).all():
            if not labels.equals(table.index) and labels.equals(pd.RangeIndex(len(labels))):
                warn(
                    "The inputs' index is in another order than the outputs' runs 0, 1, 2, ... "
                    "They are matched by label. To match by position, reset the inputs' index."
                )
            field = field.sel(run=table.index.to_numpy())
    if isinstance(table.index, pd.MultiIndex) or not table.index.is_unique:
        table = table.reset_index(drop=True)
    field = field.assign_coords(run=table.index.to_numpy())

    finite = np.isfinite(field.values).reshape(len(table), -1)
    failed = ~finite.any(axis=1) | (finite != finite.any(axis=0)).any(axis=1)
    lost = ", ".join(map(str, table.index[failed][:10]))
    lost += f" and {failed.sum() - 10} more" if failed.sum() > 10 else ""
    if np.sum(~failed) < 2:
        gaps = f"; runs {lost} have NaN or infinite outputs" if failed.any() else ""
        raise ValueError(
            f"An ensemble needs at least 2 complete runs, and this has {np.sum(~failed)}{gaps}. "
            "Add runs, or set cells that some runs lack to NaN in all of them."
        )
    if failed.any():
        warn(
            f"Dropped {failed.sum()} failed runs of {len(table)}, whose outputs have NaN or "
            f"infinite values: {lost}."
        )
        table, field = table[~failed], field.isel(run=~failed)
    _require_finite(table)
    return Ensemble(table, field)


def input_rows(inputs: Inputs, names: list[str]) -> pd.DataFrame:
    """New inputs as a table with these columns, from a table, a mapping, rows, or one flat row."""
    if isinstance(inputs, pd.Series) and set(map(str, inputs.index)) >= set(names):
        inputs = inputs.to_dict()
    if isinstance(inputs, list) and inputs and isinstance(inputs[0], Mapping):
        inputs = pd.DataFrame(inputs)
    if isinstance(inputs, pd.DataFrame | Mapping):
        table = _named(inputs)
        if missing := [name for name in names if name not in table]:
            raise ValueError(f"The inputs lack {missing}. Give a column for each of {names}.")
        table = table[names]
    else:
        rows = np.asarray(inputs)
        if rows.ndim < 2:
            rows = rows.reshape((-1, 1) if len(names) == 1 else (1, -1))
        if rows.ndim != 2 or rows.shape[1] != len(names):
            raise ValueError(
                f"The inputs have shape {np.shape(inputs)}. Give {len(names)} values for each run, "
                f"in the order {names}."
            )
        table = pd.DataFrame(rows, columns=names)
    table = _numeric(table)
    _require_finite(table)
    return table


def _named(inputs: pd.DataFrame | Mapping[str, ArrayLike]) -> pd.DataFrame:
    if isinstance(inputs, Mapping):
        columns = np.broadcast_arrays(*map(np.atleast_1d, inputs.values()))
        inputs = pd.DataFrame(dict(zip(inputs, columns, strict=True)))
    table = inputs.rename(columns=lambda name: f"x{name}" if isinstance(name, int) else str(name))
    if twice := list(table.columns[table.columns.duplicated()]):
        raise ValueError(f"The inputs have more than one column named {twice}. Rename them.")
    return table


def _input_table(inputs: Inputs) -> pd.DataFrame:
    if isinstance(inputs, xr.DataArray) and inputs.ndim <= 2:
        inputs = inputs.to_pandas()
    if not isinstance(inputs, pd.DataFrame | Mapping):
        if np.ndim(inputs) not in (1, 2):
            raise ValueError(f"inputs has shape {np.shape(inputs)}. Give a table (run, input).")
        inputs = pd.DataFrame(inputs)
    table = _numeric(_named(inputs))
    if table.empty:
        raise ValueError("inputs is empty. Give a row for each run and a column for each input.")
    return table


def _numeric(table: pd.DataFrame) -> pd.DataFrame:
    for name in table:
        bad = pd.to_numeric(table[name], errors="coerce").isna() & table[name].notna()
        if bad.any() or table[name].dtype.kind in "mM":
            row = np.argmax(bad)
            raise ValueError(
                f"Input {name!r} is {table[name].iloc[row]!r} in run {table.index[row]}. "
                "Inputs must be numbers: drop this column, or make it the table's index."
            )
    return table.astype(float)


def _require_finite(table: pd.DataFrame) -> None:
    for row, column in np.argwhere(~np.isfinite(table.to_numpy()))[:1]:
        raise ValueError(
            f"Input {table.columns[column]!r} is {table.iloc[row, column]} in run "
            f"{table.index[row]}. Give its value, or drop the run."
        )


def _output_field(outputs: xr.Dataset | ArrayLike) -> xr.DataArray:
    if isinstance(outputs, xr.Dataset):
        if len(outputs.data_vars) != 1:
            raise ValueError(
                f"outputs has the variables {list(outputs.data_vars)}. Choose one, or stack "
                "them with outputs.to_dataarray()."
            )
        (outputs,) = outputs.data_vars.values()
    if isinstance(outputs, list | tuple) and outputs and isinstance(outputs[0], xr.DataArray):
        outputs = xr.concat(outputs, "run", join="exact", coords="different", compat="equals")
    try:
        if isinstance(outputs, pd.DataFrame):
            columns = outputs.columns.to_numpy()
            dim = str(outputs.columns.name or "output")
            outputs = xr.DataArray(outputs.to_numpy(float), {dim: columns}, ("run", dim))
        elif not isinstance(outputs, xr.DataArray):
            values = np.ma.filled(np.ma.asarray(outputs, dtype=float), np.nan)
            dims = ["output"] if values.ndim == 2 else [f"dim_{i}" for i in range(values.ndim - 1)]
            outputs = xr.DataArray(values, dims=["run", *dims])
        if "run" not in outputs.dims:
            outputs = outputs.rename({outputs.dims[0]: "run"})
        outputs = outputs.transpose("run", ...).astype(float, order="C").compute()
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"outputs must be numbers, of the same shape for every run ({error})."
        ) from error
    stacked = [dim for dim in outputs.dims if isinstance(outputs.get_index(dim), pd.MultiIndex)]
    return outputs.reset_index(stacked) if stacked else outputs


def distinct_runs(design: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Indices of the runs that repeat no earlier run in both inputs (in the unit cube) and output.

    A repeat adds nothing, yet would count as evidence. Repeats that differ measure a simulator's
    noise, and stay.
    """
    keep = np.ones(len(design), bool)
    pairs = spatial.KDTree(design).query_pairs(SAME, p=np.inf)
    tolerance = 100 * SAME * np.ptp(outputs, axis=0).max() if pairs else 0.0
    for first, second in sorted(pairs):
        if keep[second] and np.abs(outputs[first] - outputs[second]).max() <= tolerance:
            keep[second] = False
    return np.flatnonzero(keep)


def beyond(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Which values (..., d) lie outside the bounds (2, d) by more than rounding."""
    slack = SAME * (bounds[1] - bounds[0]) + 1e-12 * np.abs(bounds).max(axis=0)
    return (values < bounds[0] - slack) | (values > bounds[1] + slack)


def to_node(array: xr.DataArray) -> xr.Dataset:
    """A user's labelled array as a dataset that NetCDF holds, whatever its names and attributes.

    The dimensions and coordinates are numbered, and their names and attributes kept as JSON.
    """
    axes = {dim: f"axis_{index}" for index, dim in enumerate(array.dims)}
    variables = {"values": (list(axes.values()), array.values)}
    described = []
    for index, (name, coordinate) in enumerate(array.coords.items()):
        values = coordinate.to_numpy()
        dtype = values.dtype.str if values.dtype.kind in "mMb" else None
        if dtype:
            values = values.astype(np.int64)
        elif values.dtype.kind not in "iuf":
            values = values.astype(str)
        variables[f"coordinate_{index}"] = ([axes[dim] for dim in coordinate.dims], values)
        described.append({"name": str(name), "dtype": dtype, "attrs": _plain(coordinate.attrs)})
    layout = {
        "name": None if array.name is None else str(array.name),
        "dims": list(map(str, array.dims)),
        "attrs": _plain(array.attrs),
        "coordinates": described,
    }
    return xr.Dataset(variables, attrs={"layout": json.dumps(layout, default=str)})


def from_node(node: xr.Dataset) -> xr.DataArray:
    """Undo `to_node`."""
    layout = json.loads(node.attrs["layout"])
    dims = dict(zip(node["values"].dims, layout["dims"], strict=True))
    coordinates = {}
    for index, described in enumerate(layout["coordinates"]):
        saved = node[f"coordinate_{index}"]
        values = saved.values.astype(described["dtype"] or saved.values.dtype)
        coordinates[described["name"]] = ([dims[d] for d in saved.dims], values, described["attrs"])
    return xr.DataArray(
        node["values"].values, coordinates, layout["dims"], layout["name"], layout["attrs"]
    )


def _plain(attrs: Mapping[Hashable, object]) -> dict[str, object]:
    return {
        str(key): value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in attrs.items()
    }
