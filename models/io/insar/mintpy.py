"""MintPy's geocoded HDF5 files: velocities, time series, masks, coherence and geometry."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...geo.projection import LONLAT
from ..files import check_shape, parsing
from .look import from_heading
from .scenes import Scene

_DISPLACEMENTS = ("velocity", "timeseries", "displacement", "step")


def is_mintpy(path: Path) -> bool:
    with parsing(path, "HDF5"), h5py.File(path) as file:
        return "FILE_TYPE" in file.attrs or "X_FIRST" in file.attrs


def datasets_in(path: Path) -> list[str]:
    with parsing(path, "HDF5"), h5py.File(path) as file:
        return _maps(file)


def _maps(file: h5py.File) -> list[str]:
    return [name for name, item in file.items() if getattr(item, "ndim", 0) >= 2]


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def read_mintpy(path: Path, variable: str | None) -> Scene:
    with parsing(path, "a MintPy file"), h5py.File(path) as file:
        attrs = {key: _text(value) for key, value in file.attrs.items()}
        if "X_FIRST" not in attrs:
            raise ValueError(f"{path.name} is in radar coordinates. Run MintPy's geocode.py first.")
        name, values = _values(path, file, variable)
        own_units = _text(file[name].attrs.get("UNIT", ""))
    if (nodata := attrs.get("NO_DATA_VALUE", "none").lower()) != "none":
        values[values == float(nodata)] = np.nan
    is_motion = name.startswith(_DISPLACEMENTS)
    if is_motion:  # masked pixels are left at zero; the reference pixel is no measurement either
        values[values == 0] = np.nan
    x, y = (
        float(attrs[f"{axis}_FIRST"]) + (np.arange(size) + 0.5) * float(attrs[f"{axis}_STEP"])
        for axis, size in zip("XY", values.shape[::-1], strict=True)
    )
    # A velocity file's UNIT is not that of the steps and amplitudes that it also holds.
    described = name.startswith(attrs.get("FILE_TYPE", name)) or "velocity" not in attrs.values()
    return Scene(
        path.name,
        values,
        x,
        y,
        _crs(attrs),
        units=own_units or (attrs.get("UNIT") if described else None),
        positive="toward" if is_motion else None,
        wavelength=float(attrs["WAVELENGTH"]) if "WAVELENGTH" in attrs else None,
        look=_look(attrs),
    )


def _values(path: Path, file: h5py.File, variable: str | None) -> tuple[str, np.ndarray]:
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


def _crs(attrs: dict[str, str]) -> str | None:
    if attrs.get("EPSG", "").isdecimal():
        return f"EPSG:{attrs['EPSG']}"
    if (zone := attrs.get("UTM_ZONE", "").upper())[:-1].isdecimal():
        return f"EPSG:{(32700 if zone.endswith('S') else 32600) + int(zone[:-1])}"
    return LONLAT if attrs.get("X_UNIT", "degrees").lower().startswith("deg") else None


def _look(attrs: dict[str, str]) -> np.ndarray | None:
    incidence = attrs.get("CENTER_INCIDENCE_ANGLE") or attrs.get("incidenceAngle")
    try:
        looks_left = float(attrs.get("ANTENNA_SIDE", -1)) > 0
        return from_heading(float(attrs["HEADING"]), float(str(incidence)), looks_left=looks_left)
    except (KeyError, ValueError):
        return None  # the user is then asked for it
