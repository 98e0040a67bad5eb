"""InSAR as rasters: GeoTIFFs, GMT's and other NetCDF grids, and MintPy's geocoded HDF5 files."""

import warnings
from pathlib import Path

import h5py
import numpy as np

from ...core.messages import optional
from ...geo.projection import LONLAT
from ...prepare.units import parse_units
from ..conventions import split_name
from ..files import NETCDF_KINDS, check_shape, kind_of, parsing
from ..netcdf import find_map, open_netcdf
from .scenes import Scene, from_heading

RASTER_KINDS = ("tiff", *NETCDF_KINDS)
_MINTPY_MOTIONS = ("velocity", "timeseries", "displacement", "step")


def read_raster(path: Path, variable: str | int | None) -> Scene:
    if kind_of(path) == "tiff":
        return _read_geotiff(path, variable)
    name = None if variable is None else str(variable)
    return _read_mintpy(path, name) if mintpy_maps(path) is not None else _read_gmt(path, name)


def _read_geotiff(path: Path, band: str | int | None) -> Scene:
    rasterio = optional("rasterio", "geo", "Reading a GeoTIFF")
    with parsing(path, "a GeoTIFF"), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, driver="GTiff") as file:
            check_shape(path, file.shape)
            if file.transform.is_identity or file.transform.is_degenerate:
                raise ValueError(f"{path.name} is not georeferenced. Pass the geocoded product.")
            k = _band_number(path, list(file.descriptions), band)
            if "complex" in file.dtypes[k - 1]:
                raise ValueError(f"{path.name} holds wrapped, complex phase. Unwrap it first.")
            dtype = np.result_type(file.dtypes[k - 1], np.float32)
            values = file.read(k, masked=True).astype(dtype, copy=False).filled(np.nan)
            if (file.scales[k - 1], file.offsets[k - 1]) != (1, 0):
                values = values.astype(float) * file.scales[k - 1] + file.offsets[k - 1]
            tags = {key.casefold(): tag for key, tag in (file.tags() | file.tags(k)).items()}
            x, y = np.arange(file.width) + 0.5, np.arange(file.height) + 0.5
            scene = Scene(path.name, values, x, y, affine=np.reshape(file.transform[:6], (2, 3)))
            if file.crs:
                scene.crs = LONLAT if file.crs.to_epsg() == 4326 else file.crs.to_wkt()
            units = tags.get("units") or tags.get("unit") or tags.get("data_units")
            scene.units, scene.positive = file.units[k - 1] or units, tags.get("positive")
            scene.wavelength = _number(tags.get("wavelength") or tags.get("wavelength_metres"))
            scene.declares_nodata = file.nodata is not None
            return scene


def _band_number(path: Path, names: list[str | None], band: str | int | None) -> int:
    if band is None and len(names) == 1:
        return 1
    if band is not None and band in names:
        return names.index(str(band)) + 1
    if str(band).isdecimal() and 1 <= int(str(band)) <= len(names):
        return int(str(band))
    listed = [name or number for number, name in enumerate(names, 1)]
    raise ValueError(f"{path.name} has the bands {listed}. Choose one with variable=.")


def _read_gmt(path: Path, variable: str | None) -> Scene:
    with open_netcdf(path) as dataset:
        field = find_map(path, dataset, variable)
        mapping = dataset.variables.get(field.attrs.get("grid_mapping"))
        described = dict(mapping.attrs) if mapping is not None else {}
        attrs = dataset.attrs | field.attrs
    x, y = field["x"].to_numpy(), field["y"].to_numpy()
    axis_units = str(field["x"].attrs.get("units", "")).casefold()
    crs = described.get("crs_wkt") or described.get("spatial_ref")
    if field["x"].attrs.get("is_degrees") or (not crs and _are_degrees(x, y, axis_units)):
        crs = LONLAT
    scene = Scene(path.name, field.to_numpy(), x, y, crs)
    scene.affine *= 1e3 if axis_units.startswith("k") else 1
    scene.wavelength = _number(attrs.get("wavelength"))
    # GMTSAR writes the units as the values' name, and the sign as a remark.
    name = str(attrs.get("long_name", ""))
    scene.units = field.attrs.get("units") or (name if parse_units(name) else split_name(name)[1])
    negative_range = "equals negative range" in str(attrs.get("description"))
    scene.positive = attrs.get("positive") or ("toward" if negative_range else None)
    return scene


def _are_degrees(x: np.ndarray, y: np.ndarray, units: str) -> bool:
    """Unlabelled axes are degrees only if they cannot be local metres or kilometres."""
    if units:
        return units.startswith("deg")
    in_range = np.abs(x).max() <= 360 and np.abs(y).max() <= 90
    around_zero = x.min() <= 0 <= x.max() and y.min() <= 0 <= y.max()
    fine = np.ptp(x) < min(10, 0.05 * len(x))
    return bool(in_range and fine and not around_zero)


def mintpy_maps(path: Path) -> list[str] | None:
    """The names of a MintPy file's maps. None for any other file."""
    if kind_of(path) != "hdf5":
        return None
    with parsing(path, "HDF5"), h5py.File(path) as file:
        return _maps(file) if "FILE_TYPE" in file.attrs or "X_FIRST" in file.attrs else None


def _read_mintpy(path: Path, variable: str | None) -> Scene:
    with parsing(path, "a MintPy file"), h5py.File(path) as file:
        attrs = {key: _text(value) for key, value in file.attrs.items()}
        if "X_FIRST" not in attrs:
            raise ValueError(f"{path.name} is in radar coordinates. Run MintPy's geocode.py first.")
        name, values = _mintpy_values(path, file, variable)
        own_units = _text(file[name].attrs.get("UNIT", ""))
    if (nodata := attrs.get("NO_DATA_VALUE", "none").lower()) != "none":
        values[values == float(nodata)] = np.nan
    is_motion = name.startswith(_MINTPY_MOTIONS)
    if is_motion:  # masked pixels are left at zero; the reference pixel is no measurement either
        values[values == 0] = np.nan
    x, y = (
        float(attrs[f"{axis}_FIRST"]) + (np.arange(size) + 0.5) * float(attrs[f"{axis}_STEP"])
        for axis, size in zip("XY", values.shape[::-1], strict=True)
    )
    scene = Scene(path.name, values, x, y, _mintpy_crs(attrs), look=_mintpy_look(attrs))
    # A velocity file's UNIT is not that of the steps and amplitudes that it also holds.
    described = name.startswith(attrs.get("FILE_TYPE", name)) or "velocity" not in attrs.values()
    scene.units = own_units or (attrs.get("UNIT") if described else None)
    scene.positive = "toward" if is_motion else None
    scene.wavelength = float(attrs["WAVELENGTH"]) if "WAVELENGTH" in attrs else None
    return scene


def _mintpy_values(path: Path, file: h5py.File, variable: str | None) -> tuple[str, np.ndarray]:
    maps = _maps(file)
    if "timeseries" in maps:
        check_shape(path, file["timeseries"].shape[1:])
        check_shape(path, file["date"].shape)
        dates = [_text(date) for date in file["date"][:]]
        if variable not in dates:
            raise ValueError(
                f"{path.name} is a time series from {dates[0]} to {dates[-1]}. Choose one of its "
                f"dates, as in variable={dates[-1]!r}."
            )
        return "timeseries", file["timeseries"][dates.index(variable)].astype(np.float32)
    name = variable or ("velocity" if "velocity" in maps else maps[0] if len(maps) == 1 else "")
    if name not in maps or file[name].ndim != 2:
        raise ValueError(f"{path.name} holds {maps}. Choose a single map with variable=.")
    check_shape(path, file[name].shape)
    return name, file[name][:].astype(np.result_type(file[name].dtype, np.float32))


def _mintpy_crs(attrs: dict[str, str]) -> str | None:
    if attrs.get("EPSG", "").isdecimal():
        return f"EPSG:{attrs['EPSG']}"
    if (zone := attrs.get("UTM_ZONE", "").upper())[:-1].isdecimal():
        return f"EPSG:{(32700 if zone.endswith('S') else 32600) + int(zone[:-1])}"
    return LONLAT if attrs.get("X_UNIT", "degrees").lower().startswith("deg") else None


def _mintpy_look(attrs: dict[str, str]) -> np.ndarray | None:
    incidence = attrs.get("CENTER_INCIDENCE_ANGLE") or attrs.get("incidenceAngle")
    try:
        looks_left = float(attrs.get("ANTENNA_SIDE", -1)) > 0
        return from_heading(float(attrs["HEADING"]), float(str(incidence)), looks_left=looks_left)
    except (KeyError, ValueError):
        return None  # the user is then asked for it


def _maps(file: h5py.File) -> list[str]:
    return [name for name, item in file.items() if getattr(item, "ndim", 0) >= 2]


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _number(text: object) -> float | None:
    try:
        return float(str(text))
    except ValueError:
        return None
