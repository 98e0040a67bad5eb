"""NetCDF files, GMT's grids among them: opening and writing them, and finding their maps."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import FilePath
from ..geo.axes import EASTING, NORTHING
from .conventions import SD_WORDS, mask_nodata, position_role, split_name
from .files import atomic, check_shape, kind_of, parsing

_PLANE = dict.fromkeys(EASTING, "x") | dict.fromkeys(NORTHING, "y")
_CF_NAMES = {"longitude": "lon", "latitude": "lat"}
_ROTATED = re.compile(r"(?i)rotated|grid_longitude|\brlon\b")
_PROJECTED = re.compile(r"(?i)projection_x|\beasting|\bPROJCR?S")
# What NetCDF leaves in cells that were never written, from netcdf.h. Bytes use their whole range.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_INTEGER_FILLS |= {"i8": -9223372036854775806, "u8": 18446744073709551614}


@contextmanager
def open_netcdf(path: Path, group: str | None = None) -> Iterator[xr.Dataset]:
    """Open a file lazily, so that sizes can be checked before anything is loaded."""
    engine = "scipy" if kind_of(path) == "netcdf3" else "h5netcdf"
    options: dict[str, Any] = {"phony_dims": "sort", "group": group} if engine == "h5netcdf" else {}
    options |= {"decode_times": False, "decode_timedelta": False, "create_default_indexes": False}
    with parsing(path, "NetCDF"), xr.open_dataset(path, engine=engine, **options) as dataset:
        yield dataset


def write_netcdf(data: xr.Dataset | xr.DataArray | xr.DataTree, path: FilePath) -> None:
    """Write atomically through memory, since HDF5 crashes Python if it meets a full disk."""
    buffer: Any = io.BytesIO()  # xarray's buffer is a view, which crashes Python 3.12 too
    data.to_netcdf(buffer, engine="h5netcdf")
    with atomic(path) as temporary:
        temporary.write_bytes(buffer.getvalue())


def load_masked(values: xr.DataArray, nodata: float | None, file: str) -> np.ndarray:
    """Return a variable's numbers, with NaN where the file or the user marks no data.

    xarray unpacks them and masks the declared fill values, but not the default ones, nor those
    outside the valid range. The user's ``nodata`` may be a packed number.
    """
    numbers = np.array(values.to_numpy(), dtype=np.result_type(values.dtype, np.float32))
    encoding, attrs = values.encoding, values.attrs
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    dtype = np.dtype(encoding.get("dtype", values.dtype))
    stored = numbers
    if (scale, offset) != (1, 0):
        stored = (numbers.astype(float) - offset) / scale
        stored = np.rint(stored) if dtype.kind in "iu" else stored.astype("f4")
    fill = (
        None if {"_FillValue", "_Unsigned"} & set(encoding) else _INTEGER_FILLS.get(dtype.str[1:])
    )
    empty = stored == (fill or _FLOAT_FILL)
    ends = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    for end, exceeds in zip(np.ravel(ends), (np.less, np.greater), strict=False):
        if isinstance(end, np.integer | int):
            unsigned = encoding.get("_Unsigned") == "true"
            empty |= exceeds(stored, int(end) % 256**dtype.itemsize if unsigned else int(end))
        elif isinstance(end, np.floating | float):  # as netCDF-Java reads it: unpacked, if wider
            empty |= exceeds(numbers if dtype.kind in "iu" else stored, float(end))
    numbers[empty] = stored[empty] = np.nan
    return mask_nodata(numbers, nodata, file, None if stored is numbers else stored)


def map_names(path: Path, dataset: xr.Dataset) -> list[str]:
    return ["z"] if _is_old_gmt(dataset) else _maps_on(dataset, *_axes(path, dataset))


def _maps_on(dataset: xr.Dataset, x: xr.DataArray, y: xr.DataArray) -> list[str]:
    dims = {*x.dims, *y.dims}
    variables = dataset.data_vars.items()
    return [str(name) for name, v in variables if dims <= set(v.dims) and not axis_role(v)]


def find_map(
    path: Path, dataset: xr.Dataset, variable: str | None, nodata: float | None
) -> xr.DataArray:
    """Load one variable, on the dimensions (y, x).

    ``x.attrs["is_degrees"]`` and ``x.attrs["is_projected"]`` are true if the file says so.
    """
    if _is_old_gmt(dataset):
        return _old_gmt_grid(path, dataset, nodata)
    x, y = _axes(path, dataset)
    dims = (*y.dims, *x.dims)
    maps = _maps_on(dataset, x, y)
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
    values = load_masked(field.isel(dict.fromkeys(layers, 0)).transpose(*dims), nodata, path.name)
    mapping = dataset.variables.get(str(field.attrs.get("grid_mapping", "spatial_ref")))
    system = {} if mapping is None else mapping.attrs
    kind = system.get("grid_mapping_name", "latitude_longitude")
    is_degrees = axis_role(x) == "lon"
    if _ROTATED.search(
        f"{x.name} {x.attrs.get('standard_name')} {x.attrs.get('long_name')} {kind}"
    ):
        raise ValueError(
            f"{path.name} is on a grid with a rotated pole, so {x.name!r} and {y.name!r} are not "
            "longitude and latitude. Regrid it first, as with `cdo remapbil`."
        )
    # True longitudes and latitudes that are not the axes show that the axes are something else.
    curvilinear = {"lon", "lat"} <= {axis_role(dataset[name]) for name in dataset.variables}
    stated = kind != "latitude_longitude" or _PROJECTED.search(f"{x.name} {x.attrs} {system}")
    is_projected = bool(curvilinear or stated) and not is_degrees
    x_attrs = x.attrs | {"is_degrees": is_degrees, "is_projected": is_projected}
    coords = {"x": ("x", _as_float64(x), x_attrs), "y": ("y", _as_float64(y), y.attrs)}
    return xr.DataArray(values, dims=("y", "x"), coords=coords, name=variable, attrs=field.attrs)


def _axes(path: Path, dataset: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    x, y = (_find_axis(path, dataset, *roles) for roles in (("lon", "x"), ("lat", "y")))
    if x.dims == y.dims:
        raise ValueError(f"{path.name} lists points, not a grid. Save them as a text table.")
    return x, y


def _as_float64(axis: xr.DataArray) -> np.ndarray:
    """Return coordinates as float64, such that a float32 0.1 stays 0.1."""
    values = axis.to_numpy()
    return (values.astype(str) if values.dtype.itemsize == 4 else values).astype(float)


def axis_role(values: xr.DataArray) -> str | None:
    """Tell from its CF attributes or its name whether a coordinate is "lon", "lat", "x" or "y"."""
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
    for role, ndim, values in product(roles, (1, 2), variables):
        if values.ndim == ndim and axis_role(values) == role:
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
    """Read GMT 3's layout, which GDAL still writes: one long vector, from the north-west corner."""
    width, height = (int(size) for size in dataset["dimension"].to_numpy())
    check_shape(path, (height, width))
    check_shape(path, dataset["z"].shape)
    half = int(dataset["z"].attrs.get("node_offset", 0)) / 2
    coords = {}
    for axis, size in (("x", width), ("y", height)):
        low, high = dataset[f"{axis}_range"].to_numpy()
        coords[axis] = low + (np.arange(size) + half) * (high - low) / (size - 1 + 2 * half)
    values = load_masked(dataset["z"], nodata, path.name).astype(float).reshape(height, width)[::-1]
    return xr.DataArray(values, dims=("y", "x"), coords=coords, name="z")
