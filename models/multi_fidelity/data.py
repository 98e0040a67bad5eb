"""An emulator and observations of its output, from the forms that users hold to one flat list."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.interfaces import Storage
from ..core.messages import warn
from ..core.types import Columns, Draw
from ..emulation.emulator import Emulator, Surrogate, surrogate_of
from ..emulation.ensembles import from_node, to_node
from ..emulation.outputs import OutputLayout, at_cells, cell_columns
from ..prepare.units import warn_if_units_differ

_POINT = "terracal_point"  # Unlike any coordinate of a user's.


class Observed(NamedTuple):
    """n values, where they are, their known errors (zero if none) and their weights."""

    points: dict[str, np.ndarray]
    values: np.ndarray
    sd: np.ndarray
    weight: np.ndarray

    def noise_variance(self, *draws: Draw) -> np.ndarray:
        """The variance (n,) of the noise at a draw, or at the median of several."""
        return self.sd**2 + np.median([draw["noise_sd"] for draw in draws]) ** 2 / self.weight


class MultiFidelityData:
    """``projection`` is the emulator's highest fidelity at the observed points.

    ``misfit`` is the typical difference between the observations and a run.
    """

    def __init__(self, surrogate: Surrogate, observed: Observed) -> None:
        self.surrogate, self.observed = surrogate, observed
        self.projection = surrogate.at(observed.points, len(observed.values))
        simulated = self.projection.predict(surrogate.ensembles[-1].inputs.to_numpy()[:50])[0]
        self.misfit = np.sqrt(np.mean(observed.weight * (simulated - observed.values) ** 2))


class MultiFidelityStorage(Storage[MultiFidelityData]):
    def to_tree(self) -> xr.DataTree:
        points, values, sd, weight = self.data.observed
        coordinates = {name: (_POINT, column) for name, column in points.items()}
        node = to_node(xr.DataArray(values, coordinates, _POINT))
        saved = xr.DataTree(node.assign(sd=("axis_0", sd), weight=("axis_0", weight)))
        return xr.DataTree(children={"emulator": self.data.surrogate.to_tree(), "observed": saved})

    @staticmethod
    def from_tree(tree: xr.DataTree, forward: Callable[..., object] | None) -> MultiFidelityData:
        saved = tree.children["observed"].to_dataset()
        values = from_node(saved)
        points = {str(name): column.values for name, column in values.coords.items()}
        observed = Observed(points, values.values, saved["sd"].values, saved["weight"].values)
        return MultiFidelityData(Surrogate.from_tree(tree.children["emulator"]), observed)


def prepare(
    emulator: Emulator, observed: Columns | ArrayLike, sd: ArrayLike | None
) -> MultiFidelityData:
    """Check the arguments of `multi_fidelity_model`."""
    if not isinstance(emulator, Emulator):
        raise ValueError(f"emulator is a {type(emulator).__name__}. Make it with tc.emulate.")
    surrogate = surrogate_of(emulator)
    for name in surrogate.names:
        if name == "noise_sd" or "/" in name or "::" in name or not name.strip():
            raise ValueError(f"An input cannot be named {name!r}. Rename that column.")
    return MultiFidelityData(surrogate, read_observed(observed, sd, surrogate.grid))


def read_observed(observed: object, sd: ArrayLike | None, grid: OutputLayout) -> Observed:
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
    return Observed(kept, *(numbers[present] for numbers in columns.values()))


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
            "or one for each observation."
        ) from None
