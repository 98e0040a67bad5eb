"""Study files for `multi_source_model`."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..core.schema import Either, Section, arguments_of, list_of, one_of, table_of
from ..emulation.emulator import emulate
from ..emulation.study_tables import EMULATOR, RUNS, read_runs
from ..io.insar.reader import read_insar
from ..io.stations import read_stations
from ..ops import correlation as kernels
from ..prepare.downsampling import downsample
from ..prepare.observations import observations
from ..priors.parameters import Layer
from .built_in import BUILT_IN, from_name
from .model import MultiSourceModel, multi_source_model
from .parameters import NAMES
from .simulation import simulate

_KERNEL, _SOURCE = one_of(kernels.NAMES), one_of(list(BUILT_IN))
_NUMBERS, _ROWS = float | list[float], list[list[float]]
# Tiltmeters are few, so the study file holds their numbers itself.
_TILT = Section(
    {
        "x": _ROWS,
        "value": list[float],
        "tilt": list[float | list[float]],
        "sd": _NUMBERS,
        "units": str,
    },
    ["x", "value", "tilt", "units"],
)
_READERS: dict[str, Any] = {"insar": read_insar, "stations": read_stations, "tilt": observations}

SCHEMA = Section(
    {
        "forward": Either((_SOURCE, table_of(_SOURCE))),
        "insar": table_of(arguments_of(read_insar)),
        "stations": table_of(arguments_of(read_stations)),
        "tilt": table_of(_TILT),
        "downsample": arguments_of(downsample, n=int),
        "runs": list_of(RUNS),
        "emulator": EMULATOR,
        "options": arguments_of(
            multi_source_model, without=["priors"], discrepancy_kernel=_KERNEL, bias_kernel=_KERNEL
        ),
    }
)


def build(tables: dict[str, Any], priors: list[Layer]) -> MultiSourceModel:
    if "emulator" in tables and "runs" not in tables:
        raise ValueError("[emulator] needs the simulator's [[runs]]. Add them, or remove it.")
    if "forward" in tables and "runs" in tables:
        raise ValueError("forward and [[runs]] each give the forward model. Remove one.")
    sources = _read_sources(tables)
    if "downsample" in tables:
        sources = downsample(sources, **tables["downsample"])
    forward = from_name(tables.get("forward", "mogi"))
    if "runs" in tables:
        forward = emulate(read_runs(tables["runs"], priors, NAMES), **tables.get("emulator", {}))
    return multi_source_model(sources, forward, **tables.get("options", {}), priors=priors)


def _read_sources(tables: dict[str, Any]) -> dict[str, Any]:
    listed = [(kind, name) for kind in _READERS for name in tables.get(kind, {})]
    if not listed:
        raise ValueError("The study has no data. Add a table [insar.NAME] or [stations.NAME].")
    kinds: dict[str, str] = {}
    for kind, name in listed:
        if kinds.setdefault(name, kind) != kind:
            raise ValueError(f"{name!r} names both [{kinds[name]}] and [{kind}] data. Rename one.")
    return {name: _READERS[kind](**tables[kind][name]) for kind, name in listed}


def write_demo(folder: Path) -> dict[str, float]:
    example = simulate(side=11)
    for name, source in example.sources.items():
        table = pd.DataFrame(source["x"].values, columns=["x", "y"])
        table["value"] = source["value"].values
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
    return example.truth
