"""A user's labelled array as a dataset that NetCDF holds, whatever its names and attributes."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr


def to_node(array: xr.DataArray) -> xr.Dataset:
    """Number the dimensions and coordinates, and keep their names and attributes as JSON."""
    axes = {dim: f"axis_{index}" for index, dim in enumerate(array.dims)}
    variables = {"values": (list(axes.values()), array.values)}
    described = []
    for index, (name, coordinate) in enumerate(array.coords.items()):
        values = coordinate.to_numpy()
        dtype = values.dtype.str if values.dtype.kind in "mMb" else None
        if dtype:
            values = values.astype(np.int64)
        elif values.dtype.kind not in "iuf":
            values = values.astype(str)
        variables[f"coordinate_{index}"] = ([axes[dim] for dim in coordinate.dims], values)
        described.append({"name": str(name), "dtype": dtype, "attrs": _plain(coordinate.attrs)})
    layout = {
        "name": None if array.name is None else str(array.name),
        "dims": list(map(str, array.dims)),
        "attrs": _plain(array.attrs),
        "coordinates": described,
    }
    return xr.Dataset(variables, attrs={"layout": json.dumps(layout, default=str)})


def from_node(node: xr.Dataset) -> xr.DataArray:
    """Undo `to_node`."""
    layout = json.loads(node.attrs["layout"])
    dims = dict(zip(node["values"].dims, layout["dims"], strict=True))
    coordinates = {}
    for index, described in enumerate(layout["coordinates"]):
        saved = node[f"coordinate_{index}"]
        values = saved.values.astype(described["dtype"] or saved.values.dtype)
        coordinates[described["name"]] = ([dims[d] for d in saved.dims], values, described["attrs"])
    return xr.DataArray(
        node["values"].values, coordinates, layout["dims"], layout["name"], layout["attrs"]
    )


def _plain(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        str(key): value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in attrs.items()
    }
