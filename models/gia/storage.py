"""The saved layout of a GIA model's data and settings."""

import json
from dataclasses import asdict

import numpy as np
import xarray as xr

from ..geo.grids import LonLatGrid
from ..geo.regions import Region
from .mesh.footprints import Footprints
from .tables import Measurements
from .update import Settings, Update

_GRIDS = "prior_mean", "sigma_map", "zero_mask"


def to_tree(update: Update) -> xr.DataTree:
    data, footprints = update.data, update.data.footprints
    columns = {
        "name": data.name,
        "lon": footprints.lon,
        "lat": footprints.lat,
        "footprint_km": footprints.width_km,
        "rate": data.rate,
        "sd": data.sd,
    }
    table = {name: ("row", values) for name, values in columns.items()}
    groups = {"measurements": xr.Dataset(table, attrs={"stations": data.stations})}
    if rings := [(row, ring) for row, region in footprints.regions.items() for ring in region]:
        groups["regions"] = xr.Dataset(
            {
                "row": ("ring", [row for row, _ in rings]),
                "length": ("ring", [len(ring) for _, ring in rings]),
                "vertices": (("vertex", "axis"), np.concatenate([ring for _, ring in rings])),
            }
        )
    for name in _GRIDS:
        if grid := getattr(update, name):
            groups[name] = grid.array.to_dataset(name="value")
    settings = json.dumps(asdict(update.settings), default=lambda number: number.item())
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"settings": settings}), **groups})


def from_tree(tree: xr.DataTree) -> Update:
    regions: dict[int, Region] = {}
    if "regions" in tree.children:
        saved = tree.children["regions"].dataset
        rings = np.split(saved["vertices"].values, np.cumsum(saved["length"].values)[:-1])
        for row, ring in zip(saved["row"].values.tolist(), rings, strict=True):
            regions.setdefault(row, []).append(ring)
    table = tree.children["measurements"].dataset
    lon, lat, width, rate, sd = (
        table[name].values for name in ("lon", "lat", "footprint_km", "rate", "sd")
    )
    names, stations = np.array(table["name"].values.tolist()), int(table.attrs["stations"])
    sigma_map, zero_mask = (
        LonLatGrid(tree[name].dataset["value"], name) if name in tree.children else None
        for name in _GRIDS[1:]
    )
    return Update(
        Measurements(Footprints(lon, lat, width, regions), names, rate, sd, stations),
        LonLatGrid(tree["prior_mean"].dataset["value"], "prior_mean"),
        sigma_map,
        zero_mask,
        Settings(**json.loads(tree.attrs["settings"])),
    )
