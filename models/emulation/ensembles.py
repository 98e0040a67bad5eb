"""A simulator's runs: reading them, where they lie among the inputs, and saving them."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import spatial

from ..core.messages import warn
from ..prepare.labels import as_array, cells_of, is_unnamed, labelled, matched
from .inputs import Inputs, input_table, is_categorical, require_complete

INPUT_TOLERANCE = 1e-5  # Inputs closer than this fraction of their range are taken as equal.
_EPOCH = "seconds since 2000-01-01"
_MAX_UNIQUE_LABELS = 8  # A few costly runs may all differ in label. More are names of runs.


class Ensemble[Outputs: xr.DataArray | xr.Dataset]:
    """Runs of a simulator at one fidelity, made by `ensemble`.

    Attributes
    ----------
    inputs : pandas.DataFrame
        A row for each run. Each column holds floats, or is a categorical of text.
    outputs : xarray.DataArray, or a Dataset of several variables
        (run, ...), with the rows' labels as the coordinate ``run``.
    """

    def __init__(self, inputs: pd.DataFrame, outputs: Outputs) -> None:
        self.inputs = inputs
        self.outputs = outputs

    def __len__(self) -> int:
        return len(self.inputs)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.outputs.sizes.items())
        names = f"{list(self.outputs)} " if isinstance(self.outputs, xr.Dataset) else ""
        return f"<Ensemble of inputs {list(self.inputs)} and outputs {names}({sizes})>"


def variables_of(outputs: xr.DataArray | xr.Dataset) -> dict[str | None, xr.DataArray]:
    """Return an ensemble's output variables by name. A single one is under None."""
    if isinstance(outputs, xr.DataArray):
        return {None: outputs}
    return {str(name): field for name, field in outputs.data_vars.items()}


def ensemble(inputs: Inputs, outputs: xr.Dataset | ArrayLike) -> Ensemble:
    """Pair a simulator's inputs with its outputs.

    Parameters
    ----------
    inputs : pandas.DataFrame, dict of columns, or array (run, input)
        A row for each run, in any units. An array's columns are named x0, x1, ... A column of
        words, of booleans or of pandas's type ``category`` is a categorical input.
    outputs : xarray.DataArray or Dataset, pandas.DataFrame or array, (run, ...)
        A number, curve, map or space-time field for each run, in any units. Runs lie along the
        dimension ``run``, or else the first. They pair with the rows by label, or without labels
        in order. Coordinates and attributes are kept. Cells that are NaN in every run are a mask.
        A run with any other NaN or infinity has failed, and is dropped with a warning. A Dataset's
        variables may differ in units and dimensions, and a run that failed in one leaves all.

    Returns
    -------
    Ensemble
        With the attributes ``inputs`` and ``outputs``.

    Examples
    --------
    >>> import terracal as tc
    >>> inputs = {"viscosity": [1.0, 2.0, 4.0], "ice": ["thin", "thick", "thin"]}
    >>> tc.ensemble(inputs, [[3.1, 2.0], [4.4, 3.2], [1.9, 1.5]])
    <Ensemble of inputs ['viscosity', 'ice'] and outputs (run: 3, output: 2)>
    """
    table = input_table(inputs)
    rows = labelled(pd.Series(0.0, table.index))
    given: Any = outputs
    is_pandas = isinstance(given, pd.Series | pd.DataFrame)
    name = table.index.name
    dims = given.index.names if is_pandas else getattr(given, "dims", ())
    if name in rows.dims and name in dims and "run" not in dims:  # both name the runs otherwise
        rows = rows.rename({name: "run"})
        given = given if is_pandas else given.rename({name: "run"})
    field = _output_fields(given)
    if len(table) != field.sizes["run"]:
        raise ValueError(
            f"inputs has {len(table)} rows but outputs has {field.sizes['run']} runs, with sizes "
            f"{dict(field.sizes)}. Give one row for each run, and put the runs on the first axis."
        )
    numbers = xr.DataArray(np.arange(len(table)), field["run"].coords, "run")
    field = field.isel(run=cells_of(numbers, rows, "outputs"))
    if isinstance(table.index, pd.MultiIndex) or not table.index.is_unique:
        table = table.reset_index(drop=True)
    field = field.assign_coords(run=table.index.to_numpy())

    failed = np.zeros(len(table), bool)
    for name, variable in variables_of(field).items():
        finite = np.isfinite(variable.values).reshape(len(table), -1)
        if name is not None and not finite.any():
            raise ValueError(f"The output {name!r} has no finite value in any run. Drop it.")
        failed |= ~finite.any(axis=1) | (finite != finite.any(axis=0)).any(axis=1)
    failed_labels = ", ".join(map(str, table.index[failed][:10]))
    failed_labels += f" and {failed.sum() - 10} more" if failed.sum() > 10 else ""
    if np.sum(~failed) < 2:
        gaps = f"; runs {failed_labels} have NaN or infinite outputs" if failed.any() else ""
        raise ValueError(
            f"An ensemble needs at least 2 complete runs, and this has {np.sum(~failed)}{gaps}. "
            "Add runs, or set cells that some runs lack to NaN in all of them."
        )
    if failed.any():
        warn(
            f"Dropped {failed.sum()} failed runs of {len(table)}, whose outputs have NaN or "
            f"infinite values: {failed_labels}."
        )
        table, field = table[~failed], field.isel(run=~failed)
    require_complete(table)
    _check_labels(table)
    categorical = [name for name in table if is_categorical(table[name])]
    table = table.assign(
        **{name: table[name].cat.remove_unused_categories() for name in categorical}
    )
    return Ensemble(table, field)


def _check_labels(table: pd.DataFrame) -> None:
    for name in (name for name in table if is_categorical(table[name])):
        column, labels = table[name], pd.Series(table[name].unique(), dtype=str)
        plain = labels.str.normalize("NFKC").str.casefold().str.strip().str.rstrip(".")
        if alike := list(labels[plain.duplicated(keep=False)]):
            raise ValueError(
                f"Input {name!r} has the labels {alike}. If they mean the same, spell them alike; "
                "if not, tell them apart by more than capitals, spaces or a full stop."
            )
        if column.is_unique and len(column) > _MAX_UNIQUE_LABELS:
            raise ValueError(
                f"Input {name!r} has another label in every run, such as {column.iloc[0]!r}. If "
                "it names the runs, make it the table's index. If it holds numbers, convert them."
            )


def _output_fields(outputs: xr.Dataset | ArrayLike) -> xr.DataArray | xr.Dataset:
    """Return each output variable as (run, ...): a DataArray if there is only one."""
    if isinstance(outputs, list | tuple) and outputs:
        outputs = _stack_runs(outputs)
    if not isinstance(outputs, xr.Dataset):
        return _output_field(outputs)
    leading = {variable.dims[0] for variable in outputs.data_vars.values() if variable.ndim}
    if "run" not in outputs.dims:
        if len(leading) != 1:
            raise ValueError(
                f"outputs has the variables {list(outputs.data_vars)} and the dimensions "
                f"{list(outputs.dims)}. Give each variable a dimension 'run'."
            )
        outputs = outputs.rename({leading.pop(): "run"})
    fields = {str(n): _output_field(x) for n, x in outputs.data_vars.items() if "run" in x.dims}
    if not fields:
        raise ValueError("outputs has no variable along 'run'. Give at least one.")
    if others := [name for name in map(str, outputs.data_vars) if name not in fields]:
        warn(f"The outputs {others} have no dimension of runs, and are left out.")
    return xr.Dataset(fields) if len(fields) > 1 else next(iter(fields.values()))


def _stack_runs(runs: Sequence[Any]) -> Any:
    """Stack separate runs along ``run``, each in the layout and the units of the first."""
    first = runs[0]
    if isinstance(first, xr.Dataset):
        return xr.Dataset(
            {name: _stack_runs([run[name] for run in runs]) for name in first.data_vars}
        )
    if not isinstance(first, xr.DataArray | pd.Series):
        return runs
    arrays = [as_array(run, f"Run {i}") for i, run in enumerate(runs)]
    template = xr.zeros_like(arrays[0]).drop_vars(
        [k for k, x in arrays[0].coords.items() if not x.ndim]
    )
    for i, run in enumerate(arrays):
        if run.size != template.size:
            raise ValueError(
                f"Run {i} has {dict(run.sizes)}, and run 0 {dict(template.sizes)}. Give every run "
                "the same shape, with NaN where one stopped early."
            )
        scalar_coords = {key: x.variable for key, x in run.coords.items() if not x.ndim}
        values = matched(run, template, f"Run {i}").values
        arrays[i] = template.copy(data=values).assign_coords(scalar_coords)
    joined = xr.concat(arrays, "run", join="exact", coords="different", compat="equals")
    return joined.to_pandas() if isinstance(first, pd.Series) else joined


def _output_field(outputs: ArrayLike) -> xr.DataArray:
    field = as_array(outputs, "outputs")
    if not field.ndim:
        raise ValueError("outputs is one number. Give one or more for each run.")
    if "run" not in field.dims:
        field = field.rename({field.dims[0]: "run"})
    if not isinstance(outputs, xr.DataArray):
        others = [dim for dim in field.dims if is_unnamed(dim)]
        names = ["output"] if field.ndim == 2 else [f"dim_{i}" for i in range(len(others))]
        field = field.rename(dict(zip(others, names, strict=False)))
    return field.transpose("run", ...).astype(float, order="C")


def distinct_runs(design: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Return the indices of the runs that repeat no earlier run in both inputs and output.

    ``design`` is in the unit cube. A repeat adds nothing, yet would count as evidence. Replicates
    whose outputs differ measure a simulator's noise, and stay.
    """
    keep = np.ones(len(design), bool)
    pairs = spatial.KDTree(design).query_pairs(INPUT_TOLERANCE, p=np.inf)
    tolerance = 100 * INPUT_TOLERANCE * np.ptp(outputs, axis=0).max() if pairs else 0.0
    for first, second in sorted(pairs):
        if keep[second] and np.abs(outputs[first] - outputs[second]).max() <= tolerance:
            keep[second] = False
    return np.flatnonzero(keep)


def to_node(array: xr.DataArray) -> xr.Dataset:
    """Encode a labelled array as a dataset that NetCDF holds, whatever its names and attributes.

    The dimensions and coordinates are numbered, and their names and attributes kept as JSON.
    """
    axes = {dim: f"axis_{index}" for index, dim in enumerate(array.dims)}
    variables = {"values": (list(axes.values()), array.values)}
    described = []
    for index, (name, coordinate) in enumerate(array.coords.items()):
        values = coordinate.to_numpy()
        dtype = values.dtype.str if values.dtype.kind in "mMb" else None
        calendar = getattr(next(values.flat, None), "calendar", None)  # of cftime's dates
        if dtype:
            values = values.astype(np.int64)
        elif calendar:
            values = np.asarray(cftime.date2num(values, _EPOCH, calendar))
        elif values.dtype.kind not in "iuf":
            values = values.astype(object).astype(str)
        variables[f"coordinate_{index}"] = ([axes[dim] for dim in coordinate.dims], values)
        kind = {"dtype": dtype, "calendar": calendar}
        described.append({"name": str(name), **kind, "attrs": _json_attrs(coordinate.attrs)})
    layout = {
        "name": None if array.name is None else str(array.name),
        "dims": list(map(str, array.dims)),
        "attrs": _json_attrs(array.attrs),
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
        if calendar := described["calendar"]:
            values = cftime.num2date(values, _EPOCH, calendar)
        coordinates[described["name"]] = ([dims[d] for d in saved.dims], values, described["attrs"])
    return xr.DataArray(
        node["values"].values, coordinates, layout["dims"], layout["name"], layout["attrs"]
    )


def _json_attrs(attrs: Mapping[Hashable, object]) -> dict[str, object]:
    return {
        str(key): value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in attrs.items()
    }
