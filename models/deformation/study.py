"""Study files for `deformation_model`."""

from pathlib import Path
from typing import Annotated

from ..core.parallel import Executor
from ..emulation import study_tables as shared
from ..emulation.emulator import emulate
from ..io.schema import Table, arguments_of
from ..priors.parameters import Layer
from ..simulator.parameters import NAMES
from .model import DeformationModel, deformation_model
from .parameters import WARP_SCALES
from .simulation import simulated_storm

_OPTIONS = arguments_of(
    deformation_model,
    without=["priors", "executor"],
    landmarks=int | list[list[float]],
    covariance=list[list[float]],
)


class Tables(Table):
    runs: shared.RunsTable | list[shared.RunsTable]
    observed: shared.ObservedTable | list[shared.ObservedTable]
    emulator: shared.EmulatorTable = Table()
    options: Annotated[Table, _OPTIONS] = Table()


def build(tables: Tables, priors: list[Layer], executor: Executor) -> DeformationModel:
    fidelities = tables.runs if isinstance(tables.runs, list) else [tables.runs]
    runs = shared.read_runs(fidelities, priors, ["beta0", "beta1", *NAMES, *WARP_SCALES])
    observed = shared.read_observed(tables.observed, runs[-1])
    emulator_options = tables.emulator.given()
    simulator = emulate(runs, **emulator_options) if emulator_options or runs[1:] else runs[0]
    options = tables.options.given()
    return deformation_model(simulator, observed, **options, priors=priors, executor=executor)


def write_demo(folder: Path) -> dict[str, float]:
    storm = simulated_storm(runs=12, times=3, shape=(18, 22), points=150)
    shared.write_runs(storm.runs, folder / "runs.nc")
    storm.observed.to_csv(folder / "observed.csv", index=False)
    return storm.truth
