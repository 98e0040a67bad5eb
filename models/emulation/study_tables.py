"""The tables of a study file that describe a simulator's runs, and observations of its output."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from ..core.schema import arguments_of
from ..io.ensembles import read_ensemble
from ..io.values import read_values
from ..priors.parameters import Layer, unknown_name
from .emulator import emulate
from .ensembles import Ensemble, ensemble

RUNS = arguments_of(read_ensemble, outputs_path=Path)
EMULATOR = arguments_of(emulate, mean=list[str | list[str]])
OBSERVED = arguments_of(read_values)


def read_runs(
    tables: Sequence[dict[str, Any]], priors: list[Layer], other_parameters: Iterable[str]
) -> list[Ensemble]:
    """The ensembles. A misspelt prior is found here, before an emulator takes its time."""
    if not tables:
        raise ValueError("runs is empty. Give a [[runs]] table for each fidelity, cheapest first.")
    ensembles = [ensemble(*read_ensemble(**table)) for table in tables]
    known = [*ensembles[0].inputs, *other_parameters]
    for name in (name for layer in priors if isinstance(layer, dict) for name in layer):
        if name not in known:
            raise ValueError(unknown_name("parameter", name, known))
    return ensembles


def read_observed(table: dict[str, Any], runs: Ensemble) -> Any:
    return read_values(like=runs.outputs.isel(run=0, drop=True), **table)


def write_runs(runs: Ensemble, path: Path) -> None:
    """One NetCDF file, with a variable for each input and one for the output."""
    inputs = {name: ("run", column.to_numpy()) for name, column in runs.inputs.items()}
    dataset = xr.Dataset(inputs | {runs.outputs.name or "output": runs.outputs})
    dataset.to_netcdf(path, engine="h5netcdf")
