"""Study files for `gia_model`."""

from pathlib import Path
from typing import Any, Literal

from ..core.schema import Either, Section, arguments_of
from ..io.grids import read_grid
from ..io.stations import read_stations
from ..io.values import read_areas
from ..priors.parameters import Layer
from .model import GIAModel, gia_model
from .simulation import simulate

_GRID = arguments_of(read_grid)
_MAPS = ("sigma_map", "zero_mask")

SCHEMA = Section(
    {
        "prior_set": Literal["default", "paper", "wide", "lognormal"],
        "stations": arguments_of(read_stations),
        "prior_mean": Either((_GRID, float)),
        "sigma_map": _GRID,
        "zero_mask": _GRID,
        "areas": arguments_of(read_areas),
        "options": arguments_of(gia_model, without=["priors", "areas", *_MAPS]),
    },
    required=["stations", "prior_mean"],
)


def build(tables: dict[str, Any], priors: list[Layer]) -> GIAModel:
    stations, prior_mean = read_stations(**tables["stations"]), tables["prior_mean"]
    if isinstance(prior_mean, dict):
        prior_mean = read_grid(**prior_mean)
    extras: dict[str, Any] = {name: read_grid(**tables[name]) for name in _MAPS if name in tables}
    if "areas" in tables:
        extras["areas"] = read_areas(**tables["areas"])
    return gia_model(stations, prior_mean, **extras, **tables.get("options", {}), priors=priors)


def write_demo(folder: Path) -> dict[str, float]:
    example = simulate()
    stations = example.stations.rename(columns={"rate": "rate (mm/yr)", "sd": "sd (mm/yr)"})
    stations.to_csv(folder / "stations.csv", index=False, float_format="%.7f")
    example.prior_mean.to_netcdf(folder / "uplift.nc", engine="h5netcdf")
    return example.truth
