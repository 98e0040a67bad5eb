"""Study files for `deformation_model`."""

from pathlib import Path
from typing import Any

from ..core.schema import Section, arguments_of
from ..emulation.emulator import emulate
from ..emulation.study_tables import EMULATOR, OBSERVED, RUNS, read_observed, read_runs, write_runs
from ..priors.parameters import Layer
from .model import DeformationModel, deformation_model
from .parameters import WARP_SCALES
from .simulation import simulated_storm

SCHEMA = Section(
    {
        "runs": RUNS,
        "observed": OBSERVED,
        "emulator": EMULATOR,
        "options": arguments_of(
            deformation_model, without=["priors"], landmarks=int | list[list[float]]
        ),
    },
    required=["runs", "observed"],
)


def build(tables: dict[str, Any], priors: list[Layer]) -> DeformationModel:
    (runs,) = read_runs([tables["runs"]], priors, ["beta0", "beta1", "noise_sd", *WARP_SCALES])
    observed = read_observed(tables["observed"], runs)
    simulator = emulate(runs, **tables["emulator"]) if tables.get("emulator") else runs
    options = tables.get("options", {}) | {"priors": priors, "executor": tables.get("executor")}
    return deformation_model(simulator, observed, **options)


def write_demo(folder: Path) -> dict[str, float]:
    storm = simulated_storm(runs=12, times=3, shape=(18, 22), points=150)
    write_runs(storm.runs, folder / "runs.nc")
    storm.observed.to_csv(folder / "observed.csv", index=False)
    return storm.truth
