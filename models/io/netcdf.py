"""NetCDF files, GMT's grids among them: opening and writing them, and finding their maps."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import FilePath
from ..geo.axes import EASTING, NORTHING
from .conventions import SD_WORDS, blank, position_role, split_name
from .files import atomic, check_shape, kind_of, parsing

_PLANE = dict.fromkeys(EASTING, "x") | dict.fromkeys(NORTHING, "y")
_CF_NAMES = {"longitude": "lon", "latitude": "lat"}


@contextmanager
def open_netcdf(path: Path, group: str | None = None) -> Iterator[xr.Dataset]:
    """The file with nothing loaded yet, so that sizes can be checked first."""
    engine = "scipy" if kind_of(path) == "netcdf3" else "h5netcdf"
    options: dict[str, Any] = {"phony_dims": "sort", "group": group} if engine == "h5netcdf" else {}
    options |= {"decode_times": False, "decode_timedelta": False, "create_default_indexes": False}
    with parsing(path, "NetCDF"), xr.open_dataset(path, engine=engine, **options) as dataset:
        yield dataset


def write_netcdf(data: xr.Dataset | xr.DataArray | xr.DataTree, path: FilePath) -> None:
    """By way of memory, since HDF5 crashes Python if its own write to a full disk fails."""
    buffer: Any = io.BytesIO()  # xarray's own returns a view, which crashes Python 3.12 too
    data.to_netcdf(buffer, engine="h5netcdf")
    with atomic(path) as temporary:
        temporary.write_bytes(buffer.getvalue())


def loaded(values: xr.DataArray, nodata: float | None, file: str) -> np.ndarray:
    """A variable's numbers, with NaN for the user's mark, which may be one of those stored."""
    numbers = np.array(values.to_numpy(), dtype=np.result_type(values.dtype, np.float32))
    scale, offset = values.encoding.get("scale_factor", 1), values.encoding.get("add_offset", 0)
    if (scale, offset) == (1, 0):
        return blank(numbers, nodata, file)
    stored = (numbers.astype(float) - offset) / scale
    is_whole = np.dtype(values.encoding["dtype"]).kind in "iu"
    return blank(numbers, nodata, file, np.rint(stored) if is_whole else stored.astype("f4"))


def map_names(path: Path, dataset: xr.Dataset) -> list[str]:
    return ["z"] if _is_old_gmt(dataset) else _maps_on(dataset, *_axes(path, dataset))


def _maps_on(dataset: xr.Dataset, x: xr.DataArray, y: xr.DataArray) -> list[str]:
    dims = {*x.dims, *y.dims}
    variables = dataset.data_vars.items()
    return [str(name) for name, v in variables if dims <= set(v.dims) and not _axis_role(v)]


def find_map(
    path: Path, dataset: xr.Dataset, variable: str | None, nodata: float | None
) -> xr.DataArray:
    """One variable, loaded, on dimensions (y, x). x.attrs["is_degrees"] is true if it says so."""
    if _is_old_gmt(dataset):
        return _old_gmt_grid(path, dataset, nodata)
    x, y = _axes(path, dataset)
    dims, maps = (*y.dims, *x.dims), _maps_on(dataset, x, y)
    if variable is None:
        main = [name for name in maps if not SD_WORDS.intersection(split_name(name)[0])] or maps
        variable = main[0] if len(main) == 1 else None
    if variable not in maps:
        raise ValueError(f"{path.name} holds the maps {maps}. Choose one with variable=.")
    field = dataset[variable]
    layers = {dim: size for dim, size in field.sizes.items() if dim not in dims}
    if any(size != 1 for size in layers.values()):
        raise ValueError(
            f"{path.name}: {variable!r} has several layers, {layers}. Select one with xarray, "
            "and save that."
        )
    check_shape(path, field.shape)
    values = loaded(field.isel(dict.fromkeys(layers, 0)).transpose(*dims), nodata, path.name)
    x_attrs = x.attrs | {"is_degrees": _axis_role(x) == "lon"}
    coords = {"x": ("x", _decimals(x), x_attrs), "y": ("y", _decimals(y), y.attrs)}
    return xr.DataArray(values, dims=("y", "x"), coords=coords, name=variable, attrs=field.attrs)


def _axes(path: Path, dataset: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    x, y = (_find_axis(path, dataset, *roles) for roles in (("lon", "x"), ("lat", "y")))
    if x.dims == y.dims:
        raise ValueError(f"{path.name} lists points, not a grid. Save them as a text table.")
    return x, y


def _decimals(axis: xr.DataArray) -> np.ndarray:
    """Coordinates as float64, where a float32 0.1 stays 0.1."""
    values = axis.to_numpy()
    return (values.astype(str) if values.dtype.itemsize == 4 else values).astype(float)


def _axis_role(values: xr.DataArray) -> str | None:
    units = str(values.attrs.get("units", "")).casefold().replace("degrees", "degree")
    by_units = {"degree_e": "lon", "degree_n": "lat"}.get(units[:8])
    words = split_name(str(values.name))[0]
    described = str(values.attrs.get("standard_name") or values.attrs.get("long_name")).casefold()
    return (
        by_units
        or _CF_NAMES.get(described)
        or (None if {"bnds", "bounds"} & set(words) else position_role(words))
        or _PLANE.get("".join(words))
        or (_PLANE.get(str(values.attrs.get("axis")).casefold()) if values.ndim == 1 else None)
    )


def _find_axis(path: Path, dataset: xr.Dataset, *roles: str) -> xr.DataArray:
    variables = [dataset[name] for name in dataset.variables]
    for ndim, role, values in product((1, 2), roles, variables):
        if values.ndim == ndim and _axis_role(values) == role:
            check_shape(path, values.shape)
            if ndim == 1:
                return values
            for dim in values.dims:  # a meshgrid
                line = values.isel({dim: 0}, drop=True)
                if (values.variable == line.variable).all():
                    return line
    raise ValueError(
        f"{path.name} has no axis called {' or '.join(roles)} among {list(dataset.variables)}. "
        "A grid needs one coordinate along its rows and one along its columns."
    )


def _is_old_gmt(dataset: xr.Dataset) -> bool:
    return {"x_range", "y_range", "dimension", "z"} <= set(dataset.variables)


def _old_gmt_grid(path: Path, dataset: xr.Dataset, nodata: float | None) -> xr.DataArray:
    """GMT 3's layout, which GDAL still writes: one long vector, from the north-west corner."""
    width, height = (int(size) for size in dataset["dimension"].to_numpy())
    check_shape(path, (height, width))
    check_shape(path, dataset["z"].shape)
    half = int(dataset["z"].attrs.get("node_offset", 0)) / 2
    coords = {}
    for axis, size in (("x", width), ("y", height)):
        low, high = dataset[f"{axis}_range"].to_numpy()
        coords[axis] = low + (np.arange(size) + half) * (high - low) / (size - 1 + 2 * half)
    values = loaded(dataset["z"], nodata, path.name).astype(float).reshape(height, width)[::-1]
    return xr.DataArray(values, dims=("y", "x"), coords=coords, name="z")
