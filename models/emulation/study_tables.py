"""The tables of a study file that describe a simulator's runs, and observations of its output."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import xarray as xr

from ..core.types import FilePath
from ..io.ensembles import read_ensemble
from ..io.netcdf import write_netcdf
from ..io.schema import Table, arguments_of
from ..io.values import read_values
from ..priors.parameters import Layer, unknown_name
from .emulator import emulate
from .ensembles import Ensemble, ensemble, variables_of

type RunsTable = Annotated[Table, arguments_of(read_ensemble, outputs_path=FilePath)]
type EmulatorTable = Annotated[Table, arguments_of(emulate, mean=list[str | list[str]])]
type ObservedTable = Annotated[Table, arguments_of(read_values)]


def read_runs(
    tables: Sequence[RunsTable], priors: list[Layer], other_parameters: Iterable[str]
) -> list[Ensemble]:
    """Read the ensembles, and refuse a misspelt prior before time is spent on an emulator."""
    if not tables:
        raise ValueError("runs is empty. Give a [[runs]] table for each fidelity, cheapest first.")
    ensembles = [ensemble(*read_ensemble(**table.given())) for table in tables]
    parameter_names = [*ensembles[0].inputs, *other_parameters]
    for name in (name for layer in priors if isinstance(layer, dict) for name in layer):
        if name not in parameter_names:
            raise ValueError(unknown_name("parameter", name, parameter_names))
    return ensembles


def read_observed(tables: ObservedTable | list[ObservedTable], runs: Ensemble) -> object:
    """Read one table of observations, or one for each observed variable if there are several."""
    outputs = variables_of(runs.outputs)
    observed = {}
    for table in tables if isinstance(tables, list) else [tables]:
        name = None if None in outputs else table.given().get("variable")
        if name not in outputs or name in observed:
            raise ValueError(
                "Give one [observed] table; or if the runs have several variables, an [[observed]] "
                "table for each, with its name in the runs as variable."
            )
        observed[name] = read_values(like=outputs[name].isel(run=0, drop=True), **table.given())
    return observed.get(None, observed)


def write_runs(runs: Ensemble, path: Path) -> None:
    """Write one NetCDF file, with a variable for each input and one for the output."""
    inputs = {name: ("run", column.to_numpy()) for name, column in runs.inputs.items()}
    dataset = xr.Dataset(inputs | {runs.outputs.name or "output": runs.outputs})
    write_netcdf(dataset, path)
