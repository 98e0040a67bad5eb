"""Opening any file of maps, and choosing the map that serves for a scene or for a layer."""

from functools import partial
from pathlib import Path

import numpy as np

from ...geo.projection import LONLAT
from ...geo.sphere import wrap
from ...prepare.units import parse_units
from .. import gdal
from ..conventions import split_name
from ..files import NETCDF_KINDS, kind_of
from ..netcdf import find_map, map_names, open_netcdf
from . import formats
from .binary import open_gamma, open_kite
from .hdf5 import crs_by_attributes, open_product
from .points import role_of
from .scenes import Raster, Scene, as_number

RASTER_KINDS = (*gdal.GDAL_KINDS, *NETCDF_KINDS, "gamma", "kite")
_NAMED_ROLES = ("mask", "coherence", "incidence", "azimuth", "heading")
_PLAIN = {"tiff": formats.GEOTIFF, "vrt": formats.VRT, "envi": formats.ENVI}


def open_raster(path: Path) -> Raster:
    kind = kind_of(path)
    if kind in ("gamma", "kite"):
        return open_gamma(path) if kind == "gamma" else open_kite(path)
    if kind in gdal.GDAL_KINDS:
        names, tags = gdal.describe(path)
        own = _format_of_bands(path, kind, len(names), tags.get("image_type"))
        return Raster(path, own, names, partial(_read_band, path, own, names), numbered=True)
    if kind == "hdf5" and (product := open_product(path)):
        return product
    with open_netcdf(path) as dataset:
        names, title = map_names(path, dataset), str(dataset.attrs.get("title"))
    own = formats.OPERA if title.startswith("OPERA_L3_DISP") else formats.NETCDF
    return Raster(path, own, names, partial(_read_netcdf, path, own))


def roles_in(raster: Raster) -> dict[str, str]:
    """What each map holds, by its format or else by its name. Empty where neither says."""
    by_format = {name: role for role, name in raster.format.maps.items()}
    return {name: by_format.get(name) or _role_by_name(name) for name in raster.names}


def choose(raster: Raster, role: str, asked: str | int | None, beside: str = "") -> str:
    """The map that the user names, or the only one that can serve. `beside` is the scene's own."""
    names, file = raster.names, raster.path.name
    if asked is None:
        candidates = _candidates(raster, role, beside)
    elif raster.numbered and (number := gdal.band_number(names, asked)):
        candidates = [names[number - 1]]
    else:
        candidates = [name for name in names if name == str(asked)]
    if len(candidates) == 1:
        return candidates[0]
    if not names:
        raise ValueError(f"{file} holds no single map. Export one from it, as a GeoTIFF.")
    if role == "heading" and "azimuth" in roles_in(raster).values():
        raise ValueError(f"{file} holds the azimuth, which is not the heading. Pass it as look=.")
    listed = names if len(names) <= 16 else [*names[:12], "…", *names[-2:]]
    if role != "value":
        remedy = f"Name the one that is the {role}: {role}='{file}:NAME'"
    elif names[-1].isdecimal() and not raster.numbered:
        remedy = f"Choose a map or a date, as in variable={names[-1]!r}"
    else:
        remedy = "Choose one with variable="
    raise ValueError(
        f"{file} holds the {'bands' if raster.numbered else 'maps'} {listed}. {remedy}."
    )


def read_map(raster: Raster, name: str, nodata: float | None) -> Scene:
    """The map, with the file's own geometry and coherence as its layers."""
    scene = raster.load(name, nodata)
    scene.variable, scene.contents = name, roles_in(raster)
    if raster.format.zero_is_empty:
        scene.values[scene.values == 0] = np.nan
    for role, own in raster.format.maps.items():
        if role not in ("value", "sd", "mask") and own in raster.names:
            scene.layers[role] = f"{raster.path}:{own}"
    return scene


def _candidates(raster: Raster, role: str, beside: str) -> list[str]:
    names, roles = raster.names, roles_in(raster)
    errors = [beside + end for end in ("Std", "_std", "_sd", "_sigma")] if role == "sd" else []
    usual = [*errors, raster.format.maps.get(role, "")]
    if (own := next((name for name in usual if name in names), None)) or len(names) == 1:
        return [own or names[0]]
    values = [name for name in names if roles[name] not in ("sd", *_NAMED_ROLES)]
    if role == "value":
        return values
    if role == "sd" and len(values) > 1:  # it may be the error of another map
        return []
    return [name for name in names if roles[name] == role]


def _role_by_name(name: str) -> str:
    words, _ = split_name(name)
    named = next((role for role in _NAMED_ROLES if role in words), "")
    return named or role_of(name, any_error=True) or ""


def _format_of_bands(path: Path, kind: str, count: int, image_type: str | None) -> formats.Format:
    """ISCE and ROI_PAC tell their products apart by extension, and so must their readers."""
    ends = {image_type, *(suffix[1:] for suffix in path.suffixes)}
    if kind == "roi_pac":
        return formats.ROI_PAC_PHASE if "unw" in ends else formats.ROI_PAC
    is_isces_vrt = kind == "vrt" and count == 2 and ends & {"unw", "cor", "rdr"}
    if kind != "isce" and not is_isces_vrt:
        return _PLAIN[kind]
    if "unw" in ends and "conncomp" not in ends:
        return formats.ISCE_PHASE
    if count != 2:
        return formats.ISCE
    return formats.ISCE_COHERENCE if "cor" in ends else formats.ISCE_GEOMETRY


def _read_band(
    path: Path, own: formats.Format, names: list[str], name: str, nodata: float | None
) -> Scene:
    band = gdal.read_band(path, names.index(name) + 1, nodata)
    y, x = (np.arange(size) + 0.5 for size in band.values.shape)
    scene = Scene(path, own, band.values, x, y, band.crs, band.affine, units=band.units)
    scene.positive = band.tags.get("positive")
    scene.declares_nodata = band.declares_nodata or own.zero_is_empty
    scene.note_radar(band.tags)
    if own in (formats.ROI_PAC, formats.ROI_PAC_PHASE):
        scene.crs = scene.crs or crs_by_attributes(band.tags)
    if own is formats.ROI_PAC_PHASE:
        scene.positive = _sign_by_dates(band.tags.get("date12", ""))
    if own is formats.ISCE_GEOMETRY:
        scene.values[_blended(gdal.read_band(path, 2, nodata).values)] = np.nan
    return scene


def _sign_by_dates(pair: str) -> str | None:
    """Phase is the second date's range less the first's. Two-digit years turn at ERS's launch."""
    dates = pair.split("-")
    if len(dates) != 2 or not all(date.isdecimal() for date in dates):
        return None
    first, second = (d if len(d) == 8 else ("19" if d >= "90" else "20") + d for d in dates)
    return "away" if first < second else "toward"


def _blended(azimuth: np.ndarray) -> np.ndarray:
    """The swath's edge, whose angles were averaged with the zeros beyond it. The rest agree."""
    inside = np.isfinite(azimuth) & (azimuth != 0)
    if inside.all() or not inside.any():
        return np.zeros_like(inside)
    turn = np.abs(wrap(azimuth - np.quantile(azimuth[inside], 0.5, method="lower")))
    return turn > max(1.0, 20 * np.median(turn[inside]))


def _read_netcdf(path: Path, own: formats.Format, name: str, nodata: float | None) -> Scene:
    with open_netcdf(path) as dataset:
        field = find_map(path, dataset, name, nodata)
        mapping = dataset.variables.get(field.attrs.get("grid_mapping", "spatial_ref"))
        described = dict(mapping.attrs) if mapping is not None else {}
        attrs = dataset.attrs | field.attrs
    x, y = field["x"].to_numpy(), field["y"].to_numpy()
    axis_units = str(field["x"].attrs.get("units", "")).casefold()
    crs = described.get("crs_wkt") or described.get("spatial_ref")
    if field["x"].attrs.get("is_degrees") or (not crs and _are_degrees(x, y, axis_units)):
        crs = LONLAT
    scene = Scene(path, own, field.to_numpy(), x, y, crs)
    scene.affine *= 1e3 if axis_units.startswith("k") else 1
    scene.wavelength = as_number(attrs.get("wavelength"))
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
