"""Study files for `multi_source_model`."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..core.schema import Section, arguments_of, list_of, one_of, table_of
from ..data.downsampling import downsample
from ..data.insar import read_insar
from ..data.stations import read_stations
from ..emulation.emulator import emulate
from ..emulation.study_tables import EMULATOR, RUNS, read_runs
from ..forward.point_source import mogi
from ..priors.parameters import Layer
from .kernels import _FAMILIES, _ISOTROPIC
from .model import MultiSourceModel, multi_source_model
from .parameters import NAMES
from .simulation import simulate

_READERS: dict[str, Any] = {"insar": read_insar, "stations": read_stations}
_KERNEL = one_of([prefix + name for prefix in ("", _ISOTROPIC) for name in _FAMILIES])

SCHEMA = Section(
    {name: table_of(arguments_of(reader)) for name, reader in _READERS.items()}
    | {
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
    sources = _read_sources(tables)
    if "downsample" in tables:
        sources = downsample(sources, **tables["downsample"])
    forward: Any = mogi
    if "runs" in tables:
        forward = emulate(read_runs(tables["runs"], priors, NAMES), **tables.get("emulator", {}))
    return multi_source_model(sources, forward, **tables.get("options", {}), priors=priors)


def _read_sources(tables: dict[str, Any]) -> dict[str, Any]:
    listed = [(kind, name) for kind in _READERS for name in tables.get(kind, {})]
    if not listed:
        raise ValueError("The study has no data. Add a table [insar.NAME] or [stations.NAME].")
    if twice := set(tables.get("insar", {})) & set(tables.get("stations", {})):
        raise ValueError(f"{twice.pop()!r} names both a scene and stations. Rename one.")
    return {name: _READERS[kind](**tables[kind][name]) for kind, name in listed}


def write_demo(folder: Path) -> dict[str, float]:
    example = simulate(side=11)
    for name, source in example.sources.items():
        table = pd.DataFrame(source["x"].values, columns=["x", "y"])
        table["value"] = source["value"].values
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
    return example.truth
