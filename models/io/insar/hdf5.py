"""InSAR products in HDF5: MintPy's files, LiCSBAS's cum.h5, and ARIA's GUNW."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np
from scipy.interpolate import RegularGridInterpolator

from ...geo.projection import LONLAT, utm_crs
from ...geo.sphere import wrap
from ..conventions import blank
from ..files import check_shape, parsing
from ..netcdf import find_map, open_netcdf
from . import formats
from .scenes import Raster, Scene

_MINTPY_MOTIONS = ("velocity", "timeseries", "displacement", "step")
_GUNW_DATA, _GUNW_GEOMETRY = "science/grids/data", "science/grids/imagingGeometry"
_GUNW_ANGLES = ("incidenceAngle", "azimuthAngle")


def open_product(path: Path) -> Raster | None:
    """None for any other HDF5 file."""
    with parsing(path, "HDF5"), h5py.File(path) as file:
        if "FILE_TYPE" in file.attrs or "X_FIRST" in file.attrs:
            names = _maps(path, file) + _dates(path, file, "timeseries", "date")
            return Raster(path, formats.MINTPY, names, partial(_read_mintpy, path))
        if "imdates" in file and ("cum" in file or "vel" in file):
            names = _maps(path, file) + _dates(path, file, "cum", "imdates")
            return Raster(path, formats.LICSBAS, names, partial(_read_licsbas, path))
        if f"{_GUNW_DATA}/unwrappedPhase" in file:
            angles = [name for name in _GUNW_ANGLES if f"{_GUNW_GEOMETRY}/{name}" in file]
            names = _maps(path, file[_GUNW_DATA]) + angles
            return Raster(path, formats.GUNW, names, partial(_read_gunw, path))
    return None


def crs_by_attributes(attrs: dict[str, str]) -> str | None:
    """From ROI_PAC's attributes, which MintPy took over. Its grids are in degrees by default."""
    upper = {key.upper(): text for key, text in attrs.items()}
    if upper.get("EPSG", "").isdecimal():
        return f"EPSG:{upper['EPSG']}"
    if (zone := upper.get("UTM_ZONE", "").upper())[:-1].isdecimal():
        return utm_crs(int(zone[:-1]), zone.endswith("S"))
    return LONLAT if upper.get("X_UNIT", "degrees").lower().startswith("deg") else None


def _read_mintpy(path: Path, name: str, nodata: float | None) -> Scene:
    with parsing(path, "a MintPy file"), h5py.File(path) as file:
        attrs = {key: _text(value) for key, value in file.attrs.items()}
        if "X_FIRST" not in attrs:
            raise ValueError(f"{path.name} is in radar coordinates. Run MintPy's geocode.py first.")
        name, values = _map_or_date(path, file, name, "timeseries", "date")
        own_units = _text(file[name].attrs.get("UNIT", ""))
        x, y = (
            float(attrs[f"{axis}_FIRST"]) + (np.arange(size) + 0.5) * float(attrs[f"{axis}_STEP"])
            for axis, size in zip("XY", values.shape[::-1], strict=True)
        )
        if (declared := attrs.get("NO_DATA_VALUE", "none").lower()) != "none":
            values[values == float(declared)] = np.nan
    is_motion = name.startswith(_MINTPY_MOTIONS)
    if is_motion:  # masked pixels are left at zero; the reference pixel is no measurement either
        values[values == 0] = np.nan
    values = blank(values, nodata, path.name)
    scene = Scene(path, formats.MINTPY, values, x, y, crs_by_attributes(attrs))
    # A velocity file's UNIT is not that of the steps and amplitudes that it also holds.
    described = name.startswith(attrs.get("FILE_TYPE", name)) or "velocity" not in attrs.values()
    scene.units = own_units or (attrs.get("UNIT") if described else None)
    scene.positive = "toward" if is_motion else None
    scene.note_radar(attrs)
    return scene


def _read_licsbas(path: Path, name: str, nodata: float | None) -> Scene:
    with parsing(path, "a LiCSBAS file"), h5py.File(path) as file:
        if "corner_lon" not in file:
            raise ValueError(f"{path.name} is in radar coordinates. Pass the geocoded product.")
        name, values = _map_or_date(path, file, name, "cum", "imdates")
        x, y = (  # its corner is the first pixel's centre
            _scalar(file, f"corner_{axis}") + np.arange(size) * _scalar(file, f"post_{axis}")
            for axis, size in zip(("lon", "lat"), values.shape[::-1], strict=True)
        )
    units = {"cum": "mm", "vel": "mm/yr", "vstd": "mm/yr"}.get(name)
    values = blank(values, nodata, path.name)
    return Scene(path, formats.LICSBAS, values, x, y, LONLAT, units=units)


def _read_gunw(path: Path, name: str, nodata: float | None) -> Scene:
    with open_netcdf(path, _GUNW_DATA) as dataset:
        field = find_map(path, dataset, "unwrappedPhase" if name in _GUNW_ANGLES else name, nodata)
    x, y = field["x"].to_numpy(), field["y"].to_numpy()
    scene = Scene(path, formats.GUNW, field.to_numpy(), x, y, LONLAT)
    with parsing(path, "an ARIA GUNW"), h5py.File(path) as file:
        if (wavelength := "science/radarMetaData/wavelength") in file:
            scene.wavelength = _scalar(file, wavelength)
        if name in _GUNW_ANGLES:
            scene.values = _at_sea_level(path, file[_GUNW_GEOMETRY], name, x, y)
        if name == "azimuthAngle":
            scene.values -= 90  # ARIA counts it from east
    return scene


def _at_sea_level(
    path: Path, cubes: h5py.Group, name: str, lon: np.ndarray, lat: np.ndarray
) -> np.ndarray:
    """An angle at each pixel, from GUNW's coarse cube. It changes by 0.05° in 1 km of height."""
    axes = [cubes[f"{axis}Meta"] for axis in ("heights", "latitude", "longitude")]
    for array in (cubes[name], *axes):
        check_shape(path, array.shape)
    angle = cubes[name][int(np.argmin(np.abs(axes[0][:])))].astype(float)
    angle[angle == 0] = np.nan
    angle = wrap(angle, angle.flat[np.argmax(np.isfinite(angle))] - 180)
    nodes = (axes[1][:], axes[2][:])
    between = RegularGridInterpolator(nodes, angle, bounds_error=False, fill_value=None)
    return between((lat[:, None], lon[None, :]))


def _map_or_date(
    path: Path, file: h5py.File, name: str, series: str, dates: str
) -> tuple[str, np.ndarray]:
    """The dataset that holds a map, or a date of the time series, and its values."""
    dataset = name if name in _maps(path, file) else series
    check_shape(path, file[dataset].shape[-2:])
    at = () if dataset == name else _dates(path, file, series, dates).index(name)
    return dataset, file[dataset][at].astype(np.result_type(file[dataset].dtype, np.float32))


def _maps(path: Path, group: h5py.Group) -> list[str]:
    names = [name for name, item in group.items() if getattr(item, "ndim", 0) == 2]
    for name in names:
        check_shape(path, group[name].shape)
    return names


def _dates(path: Path, file: h5py.File, series: str, dates: str) -> list[str]:
    if series not in file:
        return []
    check_shape(path, file[dates].shape)
    return [_text(date) for date in file[dates][:]]


def _scalar(file: h5py.File, name: str) -> float:
    return float(np.ravel(file[name][(0,) * file[name].ndim])[0])


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
