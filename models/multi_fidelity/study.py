"""Study files for `multi_fidelity_model`."""

from pathlib import Path
from typing import Any

from ..core.schema import Section, arguments_of, list_of
from ..emulation.emulator import emulate
from ..emulation.study_tables import EMULATOR, OBSERVED, RUNS, read_observed, read_runs, write_runs
from ..priors.parameters import Layer
from .model import MultiFidelityModel, multi_fidelity_model
from .simulation import simulate

SCHEMA = Section(
    {
        "runs": list_of(RUNS),
        "observed": OBSERVED,
        "emulator": EMULATOR,
        "options": arguments_of(multi_fidelity_model, without=["priors"], sd=float | list[float]),
    },
    required=["runs", "observed"],
)


def build(tables: dict[str, Any], priors: list[Layer]) -> MultiFidelityModel:
    ensembles = read_runs(tables["runs"], priors, ["noise_sd"])
    observed = read_observed(tables["observed"], ensembles[-1])
    emulator = emulate(ensembles, **tables.get("emulator", {}))
    return multi_fidelity_model(emulator, observed, **tables.get("options", {}), priors=priors)


def write_demo(folder: Path) -> dict[str, float]:
    example = simulate()
    write_runs(example.low, folder / "cheap_runs.nc")
    write_runs(example.high, folder / "costly_runs.nc")
    example.observed.to_csv(folder / "observed.csv", index=False)
    return example.truth
