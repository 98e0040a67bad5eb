"""Study files for `multi_source_model`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

import pandas as pd
import xarray as xr
from pydantic import Field, ValidationInfo, field_validator

from ..core.parallel import Executor
from ..emulation.emulator import emulate
from ..emulation.study_tables import EmulatorTable, RunsTable, read_runs
from ..io.insar.reader import read_insar
from ..io.schema import Number, Table, arguments_of, one_of
from ..io.stations.reader import read_stations
from ..ops import correlation
from ..prepare.downsampling import downsample
from ..prepare.observations import observations
from ..priors.parameters import Layer
from .mean.bodies import BUILT_IN, from_name
from .model import MultiSourceModel, multi_source_model
from .parameters import NAMES
from .simulation import simulated_images

type Body = Annotated[str, one_of(BUILT_IN)]
type Kernel = Annotated[str, one_of(correlation.NAMES)]
type InsarTable = Annotated[Table, arguments_of(read_insar)]
type StationsTable = Annotated[Table, arguments_of(read_stations)]
type DownsampleTable = Annotated[Table, arguments_of(downsample, n=int)]
_OPTIONS = arguments_of(
    multi_source_model,
    without=["priors", "dims", "coords"],
    discrepancy_kernel=Kernel,
    bias_kernel=Annotated[str, one_of(correlation.MULTISCALE + correlation.NAMES)],
)


class TiltTable(Table):
    """Tiltmeters are few, so the study file holds their numbers itself."""

    x: list[list[Number]]
    value: list[Number]
    tilt: list[Number | list[Number]]
    sd: Number | list[Number] | None = None
    units: str


class Tables(Table):
    prior_set: Literal["default", "paper", "wide", "jointly_robust"] = "default"
    forward: Body | dict[str, Body] | None = None
    insar: dict[str, InsarTable] = Field(default_factory=dict)
    stations: dict[str, StationsTable] = Field(default_factory=dict)
    tilt: dict[str, TiltTable] = Field(default_factory=dict)
    downsample: DownsampleTable | None = None
    runs: list[RunsTable] | None = None
    emulator: EmulatorTable | None = None
    options: Annotated[Table, _OPTIONS] = Table()

    @field_validator("insar", "stations", "tilt", mode="before")
    @classmethod
    def _named(cls, sources: object, info: ValidationInfo) -> object:
        if isinstance(sources, dict) and isinstance(sources.get("path"), str):
            raise ValueError(f"Give each one a name, as in [{info.field_name}.NAME].")
        return sources


def build(tables: Tables, priors: list[Layer], executor: Executor) -> MultiSourceModel:
    if tables.emulator and tables.runs is None:
        raise ValueError("[emulator] needs the simulator's [[runs]]. Add them, or remove it.")
    if tables.forward is not None and tables.runs is not None:
        raise ValueError("forward and [[runs]] each give the forward model. Remove one.")
    sources = _read_sources(tables)
    if tables.downsample:
        sources = downsample(sources, **tables.downsample.given())
    forward = from_name("mogi" if tables.forward is None else tables.forward)
    if tables.runs is not None:
        settings = tables.emulator.given() if tables.emulator else {}
        forward = emulate(read_runs(tables.runs, priors, NAMES), **settings)
    return multi_source_model(sources, forward, **tables.options.given(), priors=priors)


def _read_sources(tables: Tables) -> Mapping[str, xr.Dataset | pd.DataFrame]:
    kinds: dict[str, str] = {}
    for kind in ("insar", "stations", "tilt"):
        for name in getattr(tables, kind):
            if (first := kinds.setdefault(name, kind)) != kind:
                raise ValueError(f"{name!r} names both [{first}] and [{kind}] data. Rename one.")
    if not kinds:
        raise ValueError("The study has no data. Add a table [insar.NAME] or [stations.NAME].")
    return {
        **{name: read_insar(**table.given()) for name, table in tables.insar.items()},
        **{name: read_stations(**table.given()) for name, table in tables.stations.items()},
        **{name: observations(**table.given()) for name, table in tables.tilt.items()},
    }


def write_demo(folder: Path) -> dict[str, float]:
    example = simulated_images(side=11)
    for name, source in example.sources.items():
        table = pd.DataFrame(source["x"].values, columns=["x", "y"])
        table["value"] = source["value"].values
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
    return example.truth
