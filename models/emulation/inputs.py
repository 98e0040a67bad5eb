"""A simulator's inputs, numeric or categorical: reading them, and the columns that they become."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from ..prepare.labels import labelled, paired
from ..prepare.units import factor, units_of
from ..priors.distributions import LogUniform
from ..priors.specs import Spec

# A row for each run and a column for each input.
type Inputs = pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike

_LOG_SPAN = 10.0  # Over a smaller ratio, an input and its logarithm are much alike.
_LOG_ODDS = 20.0  # A uniform design reaches this likelihood ratio less than once in 20 times.


@dataclass(frozen=True)
class InputSpace:
    """The user's inputs, and the d columns that the Gaussian processes have for them.

    A numeric input is one column, in the user's units: `Sample.to_unit` takes any logarithm. A
    categorical one is one-hot encoded, and so has a range for each label. With only two labels,
    it has one column.
    """

    names: list[str]
    categories: dict[str, tuple[str, ...]]
    logarithmic: frozenset[str]
    bounds: dict[str, tuple[float, float]]
    units: dict[str, str]  # of the inputs that state any, as in a table's attrs["input_units"]

    @classmethod
    def of(cls, tables: Sequence[pd.DataFrame], log_inputs: bool | Sequence[str]) -> Self:
        """Build the space from each fidelity's `input_table`."""
        names = list(tables[0])
        categories, bounds = {}, {}
        units = {n: u for table in tables for n, u in table.attrs.get("input_units", {}).items()}
        tables = [_converted(table, units) for table in tables]
        for name in names:
            columns = [table[name] for table in tables]
            if all(map(is_categorical, columns)):
                labels = (label for column in columns for label in column.cat.categories)
                categories[name] = tuple(dict.fromkeys(labels))
            elif any(map(is_categorical, columns)):
                raise ValueError(
                    f"Input {name!r} has labels at one fidelity and numbers at another. Give it "
                    "the same type in all."
                )
            else:
                low, high = (float(end(np.concatenate(columns))) for end in (np.min, np.max))
                bounds[name] = (low, low if high - low <= 1e-14 * abs(high) else high)
        if all(len(set(values)) == 1 for values in (categories | bounds).values()):
            raise ValueError("Every run has the same inputs. Vary at least one input between runs.")
        if isinstance(log_inputs, bool | np.bool_ | None):
            design = max(tables, key=len)
            log_names = [
                n
                for n in bounds
                if log_inputs and bounds[n][0] > 0 and _looks_log_uniform(design[n])
            ]
        else:
            log_names = [log_inputs] if isinstance(log_inputs, str) else list(np.ravel(log_inputs))
        for name in map(str, log_names):
            if name not in bounds:
                raise ValueError(f"log_inputs has {name!r}. Choose among {list(bounds)}.")
            if bounds[name][0] <= 0:
                raise ValueError(
                    f"Input {name!r} goes down to {bounds[name][0]:g}, which has no logarithm. "
                    "Leave it out of log_inputs."
                )
        return cls(names, categories, frozenset(map(str, log_names)), bounds, units)

    @property
    def columns(self) -> list[tuple[str, str | None]]:
        """Each column's input, and the label that it indicates, if any."""
        indicators = {
            n: labels[-1:] if len(labels) == 2 else labels for n, labels in self.categories.items()
        }
        return [(name, label) for name in self.names for label in indicators.get(name, [None])]

    def column_names(self) -> list[str]:
        return [name if label is None else f"{name} = {label}" for name, label in self.columns]

    def column_bounds(self) -> np.ndarray:
        """Return the least and greatest value (2, d) of each column."""
        indicator_bounds = {
            name: (float(len(labels) == 1), 1.0) for name, labels in self.categories.items()
        }
        bounds = self.bounds | indicator_bounds
        return np.array([bounds[name] for name, _ in self.columns]).T.copy()

    def priors(self) -> dict[str, Spec]:
        """Return uniform or log-uniform priors over the design. A constant input is fixed."""
        families = dict.fromkeys(self.logarithmic, LogUniform)
        return {
            name: families.get(name, pm.Uniform).dist(*np.array([low, high])) if high > low else low
            for name, (low, high) in self.bounds.items()
        }

    def encode(self, values: Mapping[str, ArrayLike] | pd.DataFrame) -> np.ndarray:
        """Encode numbers and labels, by name, as rows (m, d) for `Loadings.mode_moments`."""
        self._require_all(values)
        labels = {name: self.labels(name, values[name]) for name in self.categories}
        columns = [
            np.ravel(values[name]) if label is None else labels[name] == label
            for name, label in self.columns
        ]
        return np.column_stack(np.broadcast_arrays(*columns)).astype(float)

    def symbolic(self, values: Mapping[str, TensorVariable | str]) -> TensorVariable:
        """Encode scalars and labels, by name, as a PyTensor vector (d,)."""
        self._require_all(values)
        labels = {name: self.labels(name, values[name]).item() for name in self.categories}
        entries = [
            values[name] if label is None else float(labels[name] == label)
            for name, label in self.columns
        ]
        # PyTensor would keep a Python number in a narrower type.
        scalars = [x if isinstance(x, TensorVariable) else np.float64(x) for x in entries]
        return pt.stack(scalars).astype("float64")

    def labels(self, name: str, values: ArrayLike) -> np.ndarray:
        """Match a categorical input's values (m,) to labels: 2.0 to "2", and 1 to "True"."""
        categories = self.categories[name]
        given, inverse = np.unique(np.ravel(values).astype(str), return_inverse=True)
        by_number = {_number(label): label for label in categories if _number(label) is not None}
        matches = [
            text if text in categories else by_number.get(_number(text)) for text in given.tolist()
        ]
        if None in matches:
            raise ValueError(
                f"Input {name!r} is {str(given[matches.index(None)])!r}, which no run has. Choose "
                f"among {list(categories)}."
            )
        return np.array(matches, str)[inverse]

    def table(self, inputs: Inputs) -> pd.DataFrame:
        """Return new inputs as a checked table, from a table, a mapping, rows or one flat row."""
        names = self.names
        inputs = _as_pandas(inputs, names)
        if isinstance(inputs, pd.Series):
            labels = set(map(str, inputs.index))
            if labels >= set(names) or (len(names) > 1 and inputs.index.dtype.kind not in "iu"):
                inputs = inputs.to_dict()
        if isinstance(inputs, list) and inputs and isinstance(inputs[0], Mapping):
            inputs = pd.DataFrame(inputs)
        if isinstance(inputs, pd.DataFrame | Mapping):
            table = _named_columns(inputs)
            self._require_all(table)
        else:
            rows = np.ma.asarray(inputs, dtype=object if self.categories else None)
            if rows.ndim < 2:
                rows = rows.reshape((-1, 1) if len(names) == 1 else (1, -1))
            if rows.ndim != 2 or rows.shape[1] != len(names):
                raise ValueError(
                    f"The inputs have shape {np.shape(inputs)}. Give {len(names)} values for each "
                    f"run, in the order {names}."
                )
            table = pd.DataFrame(rows, columns=names)
        columns = {name: _numeric(table[name]).to_numpy() for name in self.bounds}
        for name, categories in self.categories.items():
            columns[name] = pd.Categorical(self.labels(name, table[name].to_numpy()), categories)
        checked = pd.DataFrame({name: columns[name] for name in names}, table.index)
        checked.attrs = table.attrs
        require_complete(checked)
        return _converted(checked, self.units)

    def _require_all(self, values: Mapping[str, object] | pd.DataFrame) -> None:
        if missing := [name for name in self.names if name not in values]:
            raise ValueError(f"The inputs lack {missing}. Give a column for each of {self.names}.")


def _converted(table: pd.DataFrame, units: dict[str, str]) -> pd.DataFrame:
    """Return the inputs in these units. Those that state none are taken to be in them."""
    stated_units = table.attrs.get("input_units", {})
    table = table.copy()
    for name, stated in stated_units.items():
        if name in table and not is_categorical(table[name]):
            table[name] *= factor(stated, units.get(name), f"Input {name!r}")
    table.attrs = {"input_units": units} if units else {}
    return table


def _number(label: str) -> float | None:
    try:
        return float({"false": "0", "true": "1"}.get(label.lower(), label))
    except ValueError:
        return None


def _looks_log_uniform(column: pd.Series) -> bool:
    """Tell whether a positive column's interior is far likelier log-uniform than uniform."""
    low, high = column.min(), column.max()
    if high < _LOG_SPAN * low:
        return False
    inner = column[(column > low) & (column < high)]
    return bool(np.log((high - low) / inner / np.log(high / low)).sum() > np.log(_LOG_ODDS))


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def input_table(inputs: Inputs) -> pd.DataFrame:
    """Return a design as a table whose columns are floats, or categoricals of text."""
    inputs = _as_pandas(inputs, [])
    if not isinstance(inputs, pd.DataFrame | Mapping):
        if np.ndim(inputs) not in (1, 2):
            raise ValueError(f"inputs has shape {np.shape(inputs)}. Give a table (run, input).")
        inputs = pd.DataFrame(inputs)
    table = _named_columns(inputs)
    if table.empty:
        raise ValueError("inputs is empty. Give a row for each run and a column for each input.")
    typed = pd.DataFrame(
        {name: _with_inferred_type(table[name]).array for name in table}, table.index
    )
    typed.attrs = {key: value for key, value in table.attrs.items() if key == "input_units"}
    return typed


def require_complete(table: pd.DataFrame) -> None:
    for name, column in table.items():
        missing = column.isna() if is_categorical(column) else ~np.isfinite(column)
        for row in np.flatnonzero(missing)[:1]:
            raise ValueError(
                f"Input {name!r} is {column.iloc[row]} in run {table.index[row]}. Give its value, "
                "or drop the run."
            )


def _as_pandas(inputs: Inputs, names: list[str]) -> Inputs:
    """Turn an array whose columns have names into a table, with the runs down its rows."""
    if isinstance(inputs, np.ndarray) and inputs.dtype.names:
        return pd.DataFrame(np.atleast_1d(inputs))
    if not isinstance(inputs, xr.DataArray) or inputs.ndim not in (1, 2):
        return inputs
    if inputs.dims[-1] == "run" or (names and set(inputs.get_index(inputs.dims[0])) >= set(names)):
        inputs = inputs.T
    is_bare = names and inputs.get_index(inputs.dims[-1]).dtype.kind in "iuf"
    return inputs.values if is_bare else inputs.to_pandas()


def _named_columns(inputs: pd.DataFrame | Mapping[str, ArrayLike]) -> pd.DataFrame:
    if isinstance(inputs, Mapping):
        # NumPy would turn a categorical's numbers into plain ones, and a gap among labels to text.
        columns = {
            name: labelled(np.array(x, object) if isinstance(x, list | tuple) else x)
            for name, x in inputs.items()
        }
        lengths = {name: x.size for name, x in columns.items()}
        if len(set(lengths.values()) - {1}) > 1:
            raise ValueError(f"The inputs have the lengths {lengths}. Give each a value a run.")
        rows = max(columns.values(), key=lambda x: (x.size, len(x.indexes)), default=labelled([]))
        rows = xr.zeros_like(rows, float) if rows.ndim else labelled([0.0])
        types = {n: x.dtype for n, x in inputs.items() if isinstance(x, pd.Series | pd.Categorical)}
        values = {name: paired(x, rows, f"Input {name!r}").values for name, x in columns.items()}
        units = {n: units_of(x) for n, x in inputs.items() if isinstance(x, xr.DataArray)}
        inputs = pd.DataFrame(values, rows.get_index(rows.dims[0]).rename(None)).astype(types)
        inputs.attrs = {"input_units": {str(name): unit for name, unit in units.items() if unit}}
    table = inputs.rename(columns=lambda name: f"x{name}" if isinstance(name, int) else str(name))
    if duplicates := list(table.columns[table.columns.duplicated()]):
        raise ValueError(f"The inputs have more than one column named {duplicates}. Rename them.")
    return table


def _with_inferred_type(column: pd.Series) -> pd.Series:
    if is_categorical(column):
        return column.cat.rename_categories(list(map(str, column.cat.categories)))
    kind = pd.api.types.infer_dtype(column)
    if kind in ("string", "mixed", "mixed-integer"):
        # Among mostly numbers, a word is a typing error and not a label.
        distinct = column.dropna().astype(str).drop_duplicates()
        is_text = all(np.isscalar(value) for value in column.dropna())
        if is_text and pd.to_numeric(distinct, errors="coerce").notna().mean() <= 0.5:
            kind = "labels"
    if kind in ("labels", "boolean"):
        return column.astype(object).map(str, na_action="ignore").astype("category")
    return _numeric(column)


def _numeric(column: pd.Series) -> pd.Series:
    bad = pd.to_numeric(column, errors="coerce").isna() & column.notna()
    if bad.any() or column.dtype.kind in "mM":
        row = np.argmax(bad)
        raise ValueError(
            f"Input {column.name!r} is {column.iloc[row]!r} in run {column.index[row]}, where a "
            "number belongs. Correct it, or drop the column. If the simulator takes labels there, "
            "give tc.ensemble the column as .astype('category')."
        )
    return column.astype(float)
