"""An ensemble as one array (run, point, component), from stored runs or a forward model."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..emulation.ensembles import Ensemble
from .points import Points, as_points


@dataclass(frozen=True)
class Runs:
    """Values (run, point, component). `components` is None for a scalar field."""

    values: np.ndarray
    points: Points
    components: list | None
    units: str = ""


def stored_runs(runs: Any, x: Any, sphere: bool | None) -> Runs:
    """Runs given as an array with positions `x`, or as a DataArray with its own coordinates."""
    components, units = None, ""
    runs = runs.outputs if isinstance(runs, Ensemble) else runs
    if isinstance(runs, xr.Dataset):
        raise ValueError(
            f"Pass one variable of the Dataset, such as runs[{next(iter(runs), '')!r}]."
        )
    if isinstance(runs, xr.DataArray):
        units = str(runs.attrs.get("units", ""))
        if "run" in runs.dims:
            runs = runs.transpose("run", ...)
        if "component" in runs.dims:
            components = runs["component"].values.tolist()
            runs = runs.transpose(..., "component")
        if x is None:
            runs, x = _flatten(runs)
    if x is None:
        raise ValueError("Pass x, the runs' positions (point, axis).")
    points, values = as_points(x, sphere), np.asarray(runs, dtype=float)
    if values.ndim not in (2, 3) or values.shape[1] != len(points):
        raise ValueError(
            f"The runs have shape {values.shape}, but x has {len(points)} points: they must be "
            f"(run, {len(points)}) or (run, {len(points)}, component)."
        )
    if values.ndim == 3 and components is None:
        components = list(range(values.shape[2]))
    return _without_gaps(Runs(np.atleast_3d(values), points, components, units))


def _flatten(runs: xr.DataArray) -> tuple[xr.DataArray, Any]:
    space = [dim for dim in runs.dims[1:] if dim != "component"]
    if space == ["y", "x"]:
        space = ["x", "y"]
    names = [name for name in runs.coords if runs[name].ndim and set(runs[name].dims) <= set(space)]
    geographic = [
        name for name in names if str(name).lower() in ("lon", "lat", "longitude", "latitude")
    ]
    names = geographic if len(geographic) == 2 else space if set(space) <= set(names) else []
    if not names or (names == space == ["point"]):
        raise ValueError(f"The runs have no positions along {space}: add coordinates, or pass x.")
    if len(space) > 2 and len(geographic) == 2:
        raise ValueError(
            f"The runs vary along {space}: select one map, or rename a dimension to 'component'."
        )
    grid = [dim for dim in runs.dims if dim in space]
    template = runs.isel({dim: 0 for dim in runs.dims if dim not in space})
    table = pd.DataFrame(
        {
            name: runs[name].broadcast_like(template).transpose(*grid).values.ravel()
            for name in names
        }
    )
    table.attrs["units"] = runs[names[0]].attrs.get("units", "")
    shape = (len(runs), len(table), *runs.shape[1 + len(space) :])
    return xr.DataArray(runs.values.reshape(shape)), table


def _without_gaps(runs: Runs) -> Runs:
    missing = ~np.isfinite(runs.values).all(axis=2)
    masked = missing.all(axis=0)
    failed = missing[:, ~masked].any(axis=1)
    values = runs.values[~failed][:, ~masked]
    if len(values) < 3 or values.shape[1] < 3:
        raise ValueError(
            f"{len(values)} complete runs on {values.shape[1]} points are too few for a covariance "
            "function: give at least three of each, free of NaN."
        )
    if not np.ptp(values, axis=0).any():
        raise ValueError("All runs are the same: vary the parameters from run to run.")
    if missing.any():
        warnings.warn(
            f"Dropped {masked.sum()} points that no run covers, and {failed.sum()} runs with "
            "missing values elsewhere.",
            stacklevel=4,
        )
    return replace(runs, values=values, points=runs.points[~masked])


def parameter_table(draws: Any, forward: Callable) -> pd.DataFrame:
    """A row for each draw, from a table, a mapping (numbers stay fixed), or a fit."""
    if isinstance(draws, xr.DataTree):
        names = [
            name
            for name in inspect.signature(forward).parameters
            if name in draws["posterior"].data_vars
        ]
        draws = {name: np.ravel(draws["posterior"].dataset[name]) for name in names}
    try:
        table = pd.DataFrame(draws).astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            "draws must be a table with a column for each parameter, or a mapping from names to "
            "numbers and equally long arrays."
        ) from None
    if table.empty:
        raise ValueError("draws is empty: give a value of each parameter for each run.")
    for name, column in table.items():
        if not np.isfinite(column).all():
            raise ValueError(f"draws of {name!r} are not all finite: remove those draws.")
    return table


def evaluate(forward: Callable, x: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    """Run f(x, **parameters), written in NumPy or PyTensor, at each row of the table."""
    rows = table.to_dict("records")
    try:
        inspect.signature(forward).bind(x, **rows[0])
    except TypeError as error:
        raise ValueError(
            f"The forward model cannot be called with x and {list(table)}: {error}."
        ) from None
    try:
        first = forward(x, **rows[0])
    except AttributeError:  # it uses methods that only symbolic values have
        first = None
    if first is None or hasattr(first, "owner"):
        numeric = _numeric(forward, x, list(table))
        values = np.array([numeric(row) for row in table.to_numpy()], dtype=float)
    else:
        values = np.array([first, *(forward(x, **row) for row in rows[1:])], dtype=float)
    if values.ndim not in (2, 3) or values.shape[1] != len(x):
        raise ValueError(
            f"The forward model returned shape {values.shape[1:]} for {len(x)} points: "
            f"it must return ({len(x)},) or ({len(x)}, component)."
        )
    return values


def _numeric(forward: Callable, x: np.ndarray, names: list[str]) -> Callable:
    """A forward model in PyTensor as a function of its parameters' values."""
    import pytensor.tensor as pt

    from ..core.graphs import graph_function

    symbols = {name: pt.dscalar(name) for name in names}
    try:
        output = forward(x, **symbols)
    except (AttributeError, TypeError):  # it uses x as a tensor
        output = forward(pt.as_tensor(x), **symbols)
    function = graph_function(list(symbols.values()), [output])
    return lambda row: function(*map(np.asarray, row))[0]
