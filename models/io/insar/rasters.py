"""Opening any file of maps, and choosing the map that serves for a scene or for a layer."""

import glob
import re
from functools import partial
from pathlib import Path

import numpy as np

from ...geo.sphere import wrap
from .. import gdal
from ..conventions import split_name
from ..files import NETCDF_KINDS, check_shape, kind_of
from ..netcdf import map_names, open_netcdf
from . import formats
from .binary import open_gamma, open_kite
from .hdf5 import crs_by_attributes, open_product
from .netcdf import read_netcdf
from .points import role_of
from .scenes import Raster, Scene, Window

RASTER_KINDS = (*gdal.GDAL_KINDS, *NETCDF_KINDS, "gamma", "kite")
_NAMED_ROLES = ("mask", "coherence", "incidence", "azimuth", "heading", "elevation")
_PLAIN = {"tiff": formats.GEOTIFF, "vrt": formats.VRT, "envi": formats.ENVI}


def open_raster(path: Path) -> Raster:
    kind = kind_of(path)
    if kind in ("gamma", "kite"):
        return open_gamma(path) if kind == "gamma" else open_kite(path)
    if kind in gdal.GDAL_KINDS:
        names, tags = gdal.describe(path)
        file_format = _format_of_bands(path, kind, len(names), tags.get("image_type"))
        return Raster(
            path, file_format, names, partial(_read_band, path, file_format, names), numbered=True
        )
    if kind == "hdf5" and (product := open_product(path)):
        return product
    with open_netcdf(path) as dataset:
        names, title = map_names(path, dataset), str(dataset.attrs.get("title"))
    file_format = formats.OPERA if title.startswith("OPERA_L3_DISP") else formats.NETCDF
    return Raster(path, file_format, names, partial(read_netcdf, path, file_format))


def roles_in(raster: Raster) -> dict[str, str]:
    """Return the role of each map, by its format or else by its name, or "" if neither says."""
    by_format = {name: role for role, name in raster.format.maps.items()}
    return {name: by_format.get(name) or _role_by_name(name) for name in raster.names}


def choose(raster: Raster, role: str, asked: str | int | None, scene_variable: str = "") -> str:
    """Return the map that the user names, or else the only one that can serve in this role.

    `scene_variable` is the map that holds the scene's values.
    """
    names, file = raster.names, raster.path.name
    if asked is None:
        candidates = _candidates(raster, role, scene_variable)
    elif raster.numbered and (number := gdal.band_number(names, asked)):
        candidates = [names[number - 1]]
    else:  # a map, or the span between two dates
        is_span = re.fullmatch(r"\d{8}_\d{8}", str(asked)) and {*str(asked).split("_")} <= {*names}
        candidates = [str(asked)] if str(asked) in names or is_span else []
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
    """Open a map as a scene, with the file's geometry and coherence as its layers."""
    scene = raster.open(name, nodata)
    scene.variable, scene.contents = name, roles_in(raster)
    for role, map_name in raster.format.maps.items():
        if role not in ("value", "sd", "mask", "elevation") and map_name in raster.names:
            scene.layers[role] = f"{raster.path}:{map_name}"
    return scene


def geometry_beside(scene: Scene) -> dict[str, str]:
    """Find the rasters of geometry that came with a product, on its grid and of its track."""
    file_of = {}
    for pattern, roles in formats.GEOMETRY_BESIDE.items():
        if not (match := re.fullmatch(pattern, glob.escape(scene.file))):
            continue
        for role, names in roles.items():
            files = [file for name in names for file in scene.path.parent.glob(match.expand(name))]
            if len(fitting := [file for file in files if _belongs(file, role, scene)]) == 1:
                file_of[role] = str(fitting[0])
    return file_of


def _belongs(path: Path, role: str, scene: Scene) -> bool:
    try:
        raster = open_raster(path)
        layer = raster.open(raster.format.maps.get(role) or choose(raster, role, None), np.nan)
    except ValueError:
        return False
    heading_difference = (
        0 if layer.flight is None or scene.flight is None else wrap(layer.flight - scene.flight)
    )
    return layer.has_grid_of(scene) and abs(heading_difference) < 10


def _candidates(raster: Raster, role: str, scene_variable: str) -> list[str]:
    names, roles = raster.names, roles_in(raster)
    errors = (
        [scene_variable + end for end in ("Std", "_std", "_sd", "_sigma")] if role == "sd" else []
    )
    usual = [*errors, raster.format.maps.get(role, "")]
    usual_name = next((name for name in usual if name in names), None)
    if usual_name or len(names) == 1:
        return [usual_name or names[0]]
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
    """Return a GDAL raster's format. ISCE and ROI_PAC tell their products apart by extension."""
    extensions = {image_type, *(suffix[1:] for suffix in path.suffixes)}
    if kind == "roi_pac":
        return formats.ROI_PAC_PHASE if "unw" in extensions else formats.ROI_PAC
    if not gdal.is_isce(path, count):
        return _PLAIN[kind]
    if "unw" in extensions and "conncomp" not in extensions:
        return formats.ISCE_PHASE
    if count != 2:
        return formats.ISCE
    return formats.ISCE_COHERENCE if "cor" in extensions else formats.ISCE_GEOMETRY


def _read_band(
    path: Path, file_format: formats.Format, names: list[str], name: str, nodata: float | None
) -> Scene:
    def read(window: Window) -> np.ndarray:
        values = gdal.read_band(path, names.index(name) + 1, nodata, window).values
        if file_format is formats.ISCE_GEOMETRY:
            middle = np.s_[len(y) // 2 : len(y) // 2 + 1, :]
            azimuths = (gdal.read_band(path, 2, nodata, part).values for part in (window, middle))
            values[_swath_edge(*azimuths)] = np.nan
        return values

    band = gdal.read_band(path, names.index(name) + 1, np.nan, np.s_[:1, :1])
    check_shape(path, (sum(band.shape),))
    y, x = (np.arange(size) + 0.5 for size in band.shape)
    scene = Scene(path, file_format, read, x, y, band.crs, band.affine, units=band.units)
    scene.positive = band.tags.get("positive")
    scene.declares_nodata = band.declares_nodata
    scene.note_radar(band.tags)
    if file_format in (formats.ROI_PAC, formats.ROI_PAC_PHASE):
        scene.crs, scene.crs_assumed = scene.crs or crs_by_attributes(band.tags), not scene.crs
    if file_format is formats.ROI_PAC_PHASE:
        scene.positive = _sign_by_dates(band.tags.get("date12", ""))
    return scene


def _sign_by_dates(pair: str) -> str | None:
    """Return the direction of positive phase, which is the second date's range less the first's.

    Two-digit years from 90 are in the 1900s, since ERS was launched in 1991.
    """
    dates = pair.split("-")
    if len(dates) != 2 or not all(date.isdecimal() for date in dates):
        return None
    first, second = (d if len(d) == 8 else ("19" if d >= "90" else "20") + d for d in dates)
    return "away" if first < second else "toward"


def _swath_edge(azimuth: np.ndarray, line: np.ndarray) -> np.ndarray:
    """Mark the swath's edge, whose angles were averaged with the zeros beyond it.

    The other pixels agree with one another, and with a ``line`` across the whole raster.
    """
    angles = np.concatenate([azimuth, line], axis=None)
    in_swath = angles[np.isfinite(angles) & (angles != 0)]
    if len(in_swath) in (0, len(angles)):
        return np.zeros(azimuth.shape, bool)
    median = np.quantile(in_swath, 0.5, method="lower")
    tolerance = max(1.0, 20 * np.median(np.abs(wrap(in_swath - median))))
    return np.abs(wrap(azimuth - median)) > tolerance
