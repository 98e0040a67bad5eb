"""GeoTIFFs and GMT grids."""

import warnings
from pathlib import Path

import numpy as np

from ...core.messages import optional
from ...geo.projection import LONLAT
from ...prepare.units import parse_units
from ..files import check_shape, parsing
from ..netcdf import find_map, open_netcdf
from ..tables.columns import split_name
from .scenes import Scene


def read_geotiff(path: Path, band: str | int | None) -> Scene:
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
            wavelength = tags.get("wavelength") or tags.get("wavelength_metres")
            units = tags.get("units") or tags.get("unit") or tags.get("data_units")
            return Scene(
                path.name,
                values,
                np.arange(file.width) + 0.5,
                np.arange(file.height) + 0.5,
                (LONLAT if file.crs.to_epsg() == 4326 else file.crs.to_wkt()) if file.crs else None,
                np.reshape(file.transform[:6], (2, 3)),
                units=file.units[k - 1] or units,
                positive=tags.get("positive"),
                wavelength=_number(wavelength),
                declares_nodata=file.nodata is not None,
            )


def _number(text: object) -> float | None:
    try:
        return float(str(text))
    except ValueError:
        return None


def _band_number(path: Path, names: list[str | None], band: str | int | None) -> int:
    if band is None and len(names) == 1:
        return 1
    if band is not None and band in names:
        return names.index(str(band)) + 1
    if str(band).isdecimal() and 1 <= int(str(band)) <= len(names):
        return int(str(band))
    listed = [name or number for number, name in enumerate(names, 1)]
    raise ValueError(f"{path.name} has the bands {listed}. Choose one with variable=.")


def read_gmt(path: Path, variable: str | None) -> Scene:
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
    # GMTSAR writes the units as the values' name, and the sign as a remark.
    name = str(attrs.get("long_name", ""))
    negative_range = "equals negative range" in str(attrs.get("description"))
    return Scene(
        path.name,
        field.to_numpy(),
        x,
        y,
        crs,
        np.eye(2, 3) * (1e3 if axis_units.startswith("k") else 1),
        units=field.attrs.get("units") or (name if parse_units(name) else split_name(name)[1]),
        positive=attrs.get("positive") or ("toward" if negative_range else None),
        wavelength=_number(attrs.get("wavelength")),
    )


def _are_degrees(x: np.ndarray, y: np.ndarray, units: str) -> bool:
    """Unlabelled axes are degrees only if they cannot be local metres or kilometres."""
    if units:
        return units.startswith("deg")
    in_range = np.abs(x).max() <= 360 and np.abs(y).max() <= 90
    around_zero = x.min() <= 0 <= x.max() and y.min() <= 0 <= y.max()
    fine = np.ptp(x) < min(10, 0.05 * len(x))
    return bool(in_range and fine and not around_zero)
