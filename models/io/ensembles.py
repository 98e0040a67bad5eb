"""Reading a simulator's runs from tables or NetCDF."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..core.types import FilePath
from ..prepare.units import units_of
from .files import NETCDF_KINDS, check_shape, existing, kind_of
from .netcdf import axis_role, load_masked, open_netcdf
from .tables.reader import read_table
from .tables.table import Table, count_numbers, is_missing, is_number

type Names = Sequence[str] | None
type Labels = pd.Index | None  # of a file's runs, as text; named unless they are a bare index

_RUN_LABEL = re.compile(r"(?i)(run|member|sim(ulation)?|case|sample|realization)?[ _]?(id|no|#)?")
# These name quantities too: nitric oxide, or a simulated value.
_LABEL_OR_QUANTITY = ("id", "no", "sample", "sim", "simulation")
# A number with a sign or units beside it, which must not pass for a label.
_QUANTITY = re.compile(r"\W*\d[\d\W]*(?:\s\S+)?|\W*\d+[.,]\d+[a-z]{1,2}")
_FRACTION = r"(\.|,(?!\d{3}$))\d*[1-9]|[eE]-"
_DESIGN_MATRICES = ("inputs", "parameters", "design")


def read_ensemble(
    path: FilePath,
    outputs_path: FilePath | None = None,
    *,
    inputs: Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
    nodata: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    dimension: str | None = None,
) -> tuple[pd.DataFrame, xr.DataArray | xr.Dataset]:
    r"""Read a simulator's inputs and outputs, as in ``tc.ensemble(*tc.read_ensemble(path))``.

    Parameters
    ----------
    path
        A table with a row for each run, or a NetCDF file with a dimension of runs.
    outputs_path
        The outputs, if they are in a file of their own. Runs are paired by their labels, such as
        a column or coordinate called "run", if both files have them, else by their order.
    inputs
        The columns or variables that are inputs. A single table needs them, unless its outputs
        are headed by numbers. For a table without a header, the names to give its first columns.
    outputs
        The columns or NetCDF variables to read as outputs. By default, all the rest; but if most
        columns are headed by rising whole numbers, such as years, only those.
    nodata
        The number that marks a missing output.
    sheet, encoding
        The worksheet, if there are several; the code page, if the text is not Unicode.
    dimension
        What the numbers that head a table's outputs are, such as "year". They may then be any
        numbers, and other columns are not outputs.

    Returns
    -------
    inputs : pandas.DataFrame
        A row for each run. A column of words is categorical. No units are converted, here or in
        the outputs, but ``attrs`` keeps those that the file states.
    outputs : xarray.DataArray, or a Dataset of several NetCDF variables
        With "run" as its first dimension. A table's second is ``dimension``, or else "output".

    Examples
    --------
    >>> from pathlib import Path
    >>> import terracal as tc
    >>> _ = Path("runs.csv").write_text("melt,friction,2050,2100\n1,0.2,12,31\n2,0.5,19,55\n")
    >>> inputs, outputs = tc.read_ensemble("runs.csv", dimension="year")
    >>> list(inputs), outputs.sel(year=2100).values.tolist()
    (['melt', 'friction'], [31.0, 55.0])
    """
    inputs, outputs = ([n] if isinstance(n, str) else n for n in (inputs, outputs))
    inputs_file = existing(path)
    outputs_file = inputs_file if outputs_path is None else existing(outputs_path)
    two_files = inputs_file != outputs_file
    tables = {
        file: read_table(file, nodata=nodata, sheet=sheet, encoding=encoding)
        for file in {inputs_file, outputs_file}
        if kind_of(file) not in NETCDF_KINDS
    }
    if dimension is not None and (outputs_file not in tables or dimension in ("", "run")):
        raise ValueError(
            f"dimension={dimension!r} cannot name the columns of {outputs_file.name}. Leave it "
            "out, or give a table and a name such as 'year'."
        )
    series = _series(tables[outputs_file], dimension) if outputs_file in tables else {}
    labels = {}  # each file's labels of runs
    unused = {}  # each table's other columns
    for file, table in tables.items():
        others = [other for other in tables.values() if other is not table]
        any_input = file == inputs_file and not inputs
        any_output = file == outputs_file and not outputs and not series
        named = [*(inputs or ()), *(outputs or ())]
        labels[file], unused[file] = _label_columns(table, others, named, any_input, any_output)
    output_columns = (
        [tables[outputs_file].column(str(n)) for n in outputs or ()]
        if outputs_file in tables
        else []
    )
    output_columns = output_columns or list(series)
    if inputs_file not in tables:
        design, labels[inputs_file] = _netcdf_inputs(inputs_file, inputs, outputs)
    elif not two_files and not inputs and not (output_columns and tables[inputs_file].names):
        raise ValueError(
            f"{inputs_file.name} has the columns {tables[inputs_file].names or 'without names'}. "
            "Say which are the simulator's inputs with inputs=[...]."
        )
    else:
        rest = (
            unused[inputs_file]
            if two_files
            else sorted(set(unused[inputs_file]) - set(output_columns))
        )
        design, used = _table_inputs(tables[inputs_file], rest, inputs, two_files)
        unused[inputs_file] = sorted(set(unused[inputs_file]) - set(used))
    runs: xr.DataArray | xr.Dataset
    if outputs_file in tables:
        table = tables[outputs_file]
        columns = output_columns if outputs else unused[outputs_file]
        if not outputs:
            columns = [j for j in columns if (j in series if series else _has_numbers(table, j))]
        runs = _table_outputs(table, columns, outputs, series, dimension)
    else:
        runs, labels[outputs_file] = _netcdf_outputs(outputs_file, outputs, design, nodata)
    if two_files:
        files = inputs_file.name, outputs_file.name
        rows = _pair_runs(labels[inputs_file], labels[outputs_file], *files)
        if rows is not None:
            runs = runs.isel(run=rows).where(xr.DataArray(rows >= 0, dims="run"))
    if len(design) != runs.sizes["run"]:
        raise ValueError(
            f"{inputs_file.name} has {len(design)} runs, but {outputs_file.name} has "
            f"{runs.sizes['run']}. Each needs one row for each run, or labels in a column called "
            "'run'."
        )
    return design, runs


def _pair_runs(
    design: Labels, runs: Labels, inputs_file: str, outputs_file: str
) -> np.ndarray | None:
    """Find each row of inputs among the outputs, or −1 if it has none. None pairs them in order."""
    design = pd.Index([], name="") if design is None else design
    if runs is None or design.equals(runs):
        return None
    same = set(design) == set(runs)
    named = design.name and runs.name
    all_match = design.is_unique and runs.is_unique and set(runs) <= set(design)
    # Outputs that are only numbered may have been numbered after sorting, or without failed runs.
    if all_match and (not _is_consecutive(runs) or (same and named)):
        return runs.get_indexer(design)
    unlabelled = (
        not design.name
        and _is_consecutive(design)
        and not _is_consecutive(_sorted_numerically(runs))
    )
    if unlabelled or (_is_consecutive(runs) and not same and not named):
        return None
    raise ValueError(
        f"{inputs_file} and {outputs_file} label their runs differently, or repeat a label: "
        f"{list(design[:5])} and {list(runs[:5])}, with {sorted({*design} ^ {*runs})[:5]} in only "
        "one. To pair by label, give both the same in a column 'run'. To pair them in order, save "
        "neither's labels."
    )


def _is_consecutive(labels: Iterable[str]) -> bool:
    """Tell whether labels are consecutive whole numbers, in rising order."""
    numbers = np.array([float(label) if label.isdecimal() else np.nan for label in labels])
    return bool((np.diff(numbers) == 1).all())


def _sorted_numerically(labels: Iterable[str]) -> list[str]:
    return sorted(labels, key=lambda label: (len(label), label))


def _as_labels(written: Iterable[str], name: str) -> pd.Index:
    """Normalise labels, so that 7, 7.0 and 007 are equal."""
    return pd.Index([re.sub(r"^0*(\d+)(\.0*)?$", r"\1", x.strip()) for x in written], name=name)


def _label_columns(
    table: Table, others: list[Table], named: list[str], any_input: bool, any_output: bool
) -> tuple[Labels, list[int]]:
    """Return the runs' labels, and the columns that are left.

    ``any_input`` and ``any_output`` say whether a column that is left would be read as one.
    """
    names = table.names or []
    candidates = [j for j, name in enumerate(names) if name and _RUN_LABEL.fullmatch(name)]
    shared = [j for j in candidates if any(other.called(names[j]) for other in others)]
    taken = [0] if names[:1] == [""] else []  # the index that pandas and R write
    for column in dict.fromkeys(shared + candidates):
        name, cells = names[column].casefold(), table.text(column)
        may_be_number = name in _LABEL_OR_QUANTITY and table.is_numeric(column)
        if may_be_number and any(re.search(_FRACTION, x) for x in cells):
            continue
        if column not in shared and name != "run":
            if name in (str(listed).casefold() for listed in named):
                continue
            is_consecutive = _is_consecutive(_sorted_numerically(_as_labels(cells, name)))
            quantity = (
                may_be_number and name != "id" and not is_consecutive and (any_input or any_output)
            )
            if quantity or (any_input and len(set(cells)) < len(cells)):
                raise ValueError(
                    f"{table.file}: {table.label(column)}, which holds {cells[:3]}, may label the "
                    "runs or be a quantity. List the inputs= and outputs=, with or without it."
                )
        taken.append(column)
        break
    labels = _as_labels(table.text(taken[-1]), names[taken[-1]]) if taken else None
    return labels, [j for j in range(len(table.columns)) if j not in taken]


def _table_inputs(
    table: Table, columns: list[int], inputs: Names, inputs_only: bool
) -> tuple[pd.DataFrame, list[int]]:
    width = len(table.columns)
    if table.names is None:
        names = list(inputs or (f"x{j + 1}" for j in range(width)))
        fits = len(names) == width if inputs_only else len(names) < width
        if not fits:
            raise ValueError(f"{table.file} has {width} columns, for the {len(names)} inputs=.")
        columns = list(range(len(names)))
    else:
        columns = [table.column(str(name)) for name in inputs] if inputs else columns
        names = list(inputs or (table.names[j] for j in columns))
        if (
            inputs_only
            and not inputs
            and 2 * count_numbers(names) > len(names)
            and not _is_consecutive(names)
        ):
            raise ValueError(
                f"{table.file}: the row {names[:5]} may be the header or a run. If it is the "
                "header, name the inputs in inputs=. If it is a run, add a header above it."
            )
    if len(set(names)) < len(names):
        raise ValueError(f"{table.file}: the inputs {names} repeat a name. Give each its own.")
    design = {name: _input(table, column) for name, column in zip(names, columns, strict=True)}
    brackets = (re.search(r"[(\[](.+)[)\]]$", table.heading(column)) for column in columns)
    units = {name: match[1] for name, match in zip(names, brackets, strict=True) if match}
    return _with_units(pd.DataFrame(design), units), columns


def _with_units(design: pd.DataFrame, units: Mapping[str, str | None]) -> pd.DataFrame:
    if stated := {name: units[name] for name in design if units.get(name)}:
        design.attrs["input_units"] = stated
    return design


def _input(table: Table, column: int) -> np.ndarray | pd.Categorical:
    complaint = "is missing, but a run needs every input"
    if table.is_numeric(column) or all(_QUANTITY.fullmatch(str(x)) for x in table.columns[column]):
        numbers = table.numbers(column)
        table.require(~np.isnan(numbers), column, complaint)
        return numbers
    labels = table.text(column)
    present = [label.lower() == "none" or not is_missing(label) for label in labels]
    table.require(np.array(present), column, complaint)
    return pd.Categorical(labels)


def _series(table: Table, dimension: str | None) -> dict[int, float]:
    """Return the number that heads each column of a series, such as its year."""
    names = table.names or []
    columns = [column for column, name in enumerate(names) if is_number(name)]
    if dimension is None:
        integers = {column: int(names[column]) for column in columns if names[column].isdecimal()}
        rising = len(integers) == len(columns) > 2 and (np.diff(list(integers.values())) > 0).all()
        return dict(integers) if rising and 2 * len(integers) >= len(names) else {}
    header = replace(
        table,
        names=None,
        columns=[[names[j] for j in columns]],
        lines=np.full(len(columns), table.lines[0] - 1),
    )
    numbers = header.numbers(0) if columns else np.zeros(0)
    if not columns or len(set(numbers)) < len(numbers):
        raise ValueError(
            f"{table.file} has the header {names[:8]}. With dimension={dimension!r}, each output's "
            "column must be headed by a number of its own."
        )
    numbers = numbers if (numbers % 1).any() else numbers.astype(int)
    return dict(zip(columns, numbers.tolist(), strict=True))


def _has_numbers(table: Table, column: int) -> bool:
    """Tell whether a column is an output, not remarks. Without a header, an empty one counts."""
    return any(is_number(str(cell)) for cell in table.columns[column]) or (
        table.names is None and table.is_numeric(column)
    )


def _table_outputs(
    table: Table,
    columns: list[int],
    outputs: Names,
    series: dict[int, float],
    dimension: str | None,
) -> xr.DataArray:
    if not columns:
        raise ValueError(f"{table.file} has no columns left for outputs. Pass outputs_path too.")
    # An output that overflowed belongs to a failed run, as an empty one does.
    cells = [np.where(np.isin(np.strings.lower(x), ("inf", "-inf")), "", x) for x in table.columns]
    table = replace(table, columns=cells)
    values = np.column_stack([table.measurements(j) for j in columns])
    dim = dimension or "output"
    runs = xr.DataArray(values, dims=("run", dim))
    # Only brackets count: the m of a name such as x_m may be no unit.
    units = {table.units(j) if table.heading(j).endswith((")", "]")) else None for j in columns}
    if len(units) == 1 and None not in units:
        runs.attrs["units"] = units.pop()
    if set(columns) <= set(series):
        runs.coords[dim] = [series[j] for j in columns]
    elif table.names:
        runs.coords[dim] = list(outputs or (table.names[j] for j in columns))
    return runs


def _run_dimension(path: Path, dataset: xr.Dataset, inputs: Names) -> str:
    if inputs and all(name in dataset.variables for name in inputs):
        dims = {dim for name in inputs for dim in dataset[name].dims}
    else:
        dims = {dim for dim in dataset.dims if _RUN_LABEL.fullmatch(str(dim).removesuffix("s"))}
        doubtful = ("", *_LABEL_OR_QUANTITY)  # "" is left of a dimension called "s"
        dims = {dim for dim in dims if str(dim).lower().removesuffix("s") not in doubtful} or dims
    if len(dims) != 1:
        raise ValueError(
            f"{path.name} has the dimensions {list(dataset.dims)} and the variables "
            f"{list(dataset.variables)}. Call the runs' dimension 'run', or pass inputs= with "
            "variables that have one value for each run."
        )
    return str(dims.pop())


def _netcdf_labels(dataset: xr.Dataset, run: str) -> Labels:
    along = [str(name) for name, values in dataset.variables.items() if values.dims == (run,)]
    plain = [n for n in along if _RUN_LABEL.fullmatch(n) and n.lower() not in _LABEL_OR_QUANTITY]
    for name in [run] if run in along else plain:
        labels = _as_labels(dataset[name].to_numpy().astype(str), name)
        if name == run or labels.is_unique:
            return labels
    return None


def _netcdf_inputs(path: Path, inputs: Names, outputs: Names) -> tuple[pd.DataFrame, Labels]:
    with open_netcdf(path) as dataset:
        run = _run_dimension(path, dataset, inputs)
        check_shape(path, (dataset.sizes[run],))
        labels = _netcdf_labels(dataset, run)
        columns = {
            str(name): _netcdf_input(path, dataset[name])
            for name, values in dataset.variables.items()
            if values.dims == (run,) and name != run and values.dtype.kind in "fiubOUS"
        }
        for name in _DESIGN_MATRICES:  # or all together, as (run, parameter)
            if name in dataset and dataset[name].ndim == 2 and run in dataset[name].dims:
                check_shape(path, dataset[name].shape)
                matrix = dataset[name].transpose(..., run)
                names = matrix[matrix.dims[0]].to_numpy().astype(str).tolist()
                columns |= {n: _netcdf_input(path, matrix[j]) for j, n in enumerate(names)}
        units = {str(name): units_of(values) for name, values in dataset.variables.items()}
    # Words that are the same in every run, or differ in every run, are remarks or names.
    words = {name: len(set(x)) for name, x in columns.items() if isinstance(x, pd.Categorical)}
    skipped = {name for name, count in words.items() if count in (1, len(columns[name]))}
    skipped |= {*(outputs or ()), getattr(labels, "name", "")}
    names = list(inputs or (name for name in columns if name not in skipped))
    if not names or not set(names) <= set(columns):
        raise ValueError(
            f"{path.name} has one value for each run of {list(columns)}. Choose the inputs "
            "among them with inputs=, or pass a table of inputs first."
        )
    return _with_units(pd.DataFrame({name: columns[name] for name in names}), units), labels


def _netcdf_input(path: Path, variable: xr.DataArray) -> np.ndarray | pd.Categorical:
    if variable.dtype.kind in "fiu":
        return load_masked(variable, np.nan, path.name).astype(float)
    values = variable.to_numpy()
    labels = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values]
    return pd.Categorical([label.strip() or None for label in labels])


def _netcdf_outputs(
    path: Path, outputs: Names, design: pd.DataFrame, nodata: float | None
) -> tuple[xr.DataArray | xr.Dataset, Labels]:
    with open_netcdf(path) as dataset:
        run = _run_dimension(path, dataset, list(design.columns))
        check_shape(path, (dataset.sizes[run],))
        labels = _netcdf_labels(dataset, run)
        inputs = (*design.columns, *_DESIGN_MATRICES, getattr(labels, "name", ""))
        fields = [
            str(name)
            for name, values in dataset.data_vars.items()
            if run in values.dims and values.dtype.kind in "fiu" and name not in inputs
        ]
        chosen = list(outputs or fields)
        if not chosen or not set(chosen) <= set(fields):
            raise ValueError(f"{path.name} holds the outputs {fields}. Choose some with outputs=.")
        read = {name: _netcdf_output(path, dataset[name], run, nodata) for name in chosen}
    return (xr.Dataset(read) if len(read) > 1 else read[chosen[0]]), labels


def _netcdf_output(path: Path, runs: xr.DataArray, run: str, nodata: float | None) -> xr.DataArray:
    """Load a variable, with its dimensions' coordinates and any longitudes and latitudes."""
    check_shape(path, runs.shape)
    located = [
        name for name in runs.coords if name in runs.dims or axis_role(runs[name]) in ("lon", "lat")
    ]
    kept = [name for name in located if runs[name].ndim and run not in runs[name].dims]
    runs = runs.drop_vars(set(runs.coords) - set(kept))
    runs = runs.copy(data=load_masked(runs, nodata, path.name).astype(float))
    runs = runs.transpose(run, ...).load().drop_encoding()
    for dim in set(runs.dims) & set(runs.coords):  # now that their size is known to be modest
        runs = runs.set_xindex(str(dim))
    return runs if run == "run" else runs.rename({run: "run"})
