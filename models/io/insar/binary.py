"""The rasters that GDAL has no driver for: GAMMA's raw files, and kite's scenes."""

import zipfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from ...core.messages import optional, warn
from ...geo.projection import LONLAT, utm_crs
from ..conventions import blank
from ..files import check_length, check_shape, check_table_size, gamma_parameters, parsing
from . import formats
from .scenes import Raster, Scene

_KITE_ARRAYS = ["displacement", "theta", "phi"]


def open_gamma(path: Path) -> Raster:
    kind = formats.GAMMA_PHASE if ".unw" in path.suffixes else formats.GAMMA
    return Raster(path, kind, ["1"], partial(_read_gamma, path, kind), numbered=True)


def _read_gamma(path: Path, kind: formats.Format, _: str, nodata: float | None) -> Scene:
    with parsing(path, "a GAMMA raster"):
        grid = _gamma_grid(path)
        shape = int(grid["nlines"]), int(grid["width"])
        check_shape(path, shape)
        check_length(path, 4 * shape[0] * shape[1])
        axes = ("lon", "lat") if "corner_lon" in grid else ("east", "north")
        x, y = (
            _first(grid[f"corner_{axis}"]) + (np.arange(size) + 0.5) * _first(grid[f"post_{axis}"])
            for axis, size in zip(axes, shape[::-1], strict=True)
        )
        values = blank(_floats(path).reshape(shape), nodata, path.name)
        scene = Scene(path, kind, values, x, y, _gamma_crs(grid))
        scene.note_radar(_gamma_radar(path))
    return scene


def _gamma_grid(path: Path) -> dict[str, str]:
    """The DEM parameter file that bears this file's name, or else the one that fits its length."""
    grids = gamma_parameters(path, "DEM_projection")
    if own := grids.get(path.with_name(f"{path.name}.par")):
        return own
    size = path.stat().st_size
    fitting = [g for g in grids.values() if 4 * int(g["width"]) * int(g["nlines"]) == size]
    candidates = fitting or list(grids.values())
    places = {tuple(g[key] for key in g if key.startswith(("corner", "post"))) for g in candidates}
    if len(places) > 1:
        raise ValueError(
            f"{path.name} could be on the grid of any of {[file.name for file in grids]}. Copy "
            f"the right one to {path.name}.par."
        )
    return candidates[0]


def _gamma_crs(grid: dict[str, str]) -> str | None:
    if grid["DEM_projection"] != "UTM":
        return LONLAT if grid["DEM_projection"] == "EQA" else None
    south = _first(grid.get("false_northing", "0")) > 0
    return utm_crs(int(grid["projection_zone"]), south)


def _gamma_radar(path: Path) -> dict[str, float]:
    """From the parameter file of an image whose date is in this file's name, or the only one."""
    images = list(gamma_parameters(path, "radar_frequency").values())
    dated = [image for image in images if _date(image) in path.name]
    if not dated and len(images) != 1:
        return {}
    image = (dated or images)[0]
    radar = {"wavelength": speed_of_light / _first(image["radar_frequency"])}
    for key, ours in (("heading", "heading"), ("incidence_angle", "center_incidence_angle")):
        radar |= {ours: _first(image[key])} if key in image else {}
    return radar | {"antenna_side": -np.sign(_first(image.get("azimuth_angle", "90")))}


def _date(image: dict[str, str]) -> str:
    parts = image.get("date", "").split()[:3]
    return "".join(part.zfill(2) for part in parts) or "no date"


def _first(entry: str) -> float:
    return float(entry.split()[0])


def _floats(path: Path) -> np.ndarray:
    """GAMMA's are big-endian, and LiCSBAS's, with the same header, little-endian.

    In the wrong order their sizes range over 70 decades, or vanish.
    """
    raw = np.fromfile(path, ">f4")
    sample = raw[raw.view("u4") != 0]
    sample = sample[:: max(1, len(sample) // 10_000)]

    def absurd(order: str) -> int:
        sizes = np.abs(sample.view(order))
        return int(((sizes < 1e-10) | (sizes > 1e10)).sum())

    order = min((">f4", "<f4"), key=absurd)
    if absurd(order) > len(sample) / 2:
        raise ValueError(f"{path.name} does not hold 4-byte floats. Convert it to a GeoTIFF.")
    with np.errstate(invalid="ignore"):
        return raw.view(order).astype("f4")


def open_kite(path: Path) -> Raster:
    return Raster(path, formats.KITE, _KITE_ARRAYS, partial(_read_kite, path))


def _read_kite(path: Path, name: str, nodata: float | None) -> Scene:
    yaml = optional("yaml", "geo", "Reading a kite scene")
    if not (header := path.with_suffix(".yml")).is_file():
        raise ValueError(f"{path.name} needs kite's {header.name} beside it, which places it.")
    check_table_size(header, header.stat().st_size)
    with parsing(path, "a kite scene"), zipfile.ZipFile(path) as archive:
        # This loader makes only text, lists and dicts, whatever classes the file names.
        config = yaml.load(header.read_text("utf-8"), yaml.BaseLoader)
        shape = _array_shape(path, archive, 0)
        _array_shape(path, archive, number := _KITE_ARRAYS.index(name))
        with archive.open(f"arr_{number}.npy") as member:
            values = np.broadcast_to(np.load(member, allow_pickle=False), shape).astype(float)
        frame = config["frame"]
        lon, lat = float(frame["llLon"]), float(frame["llLat"])
        x = np.arange(shape[1]) * float(frame.get("dLon") or frame["dE"])
        y = np.arange(shape[0]) * float(frame.get("dLat") or frame["dN"])
        steps = {step: config.get(step) or {} for step in ("deramp", "aps", "gacos")}
        skipped = [step for step, settings in steps.items() if settings.get("applied") == "true"]
        masking = config.get("polygon_mask") or {}
        skipped += ["polygon_mask"] * bool(masking.get("polygons") and masking["applied"] == "true")
    if skipped and name == "displacement":
        warn(f"{header.name} has kite apply {skipped} as it loads. The scene is read without them.")
    values = blank(values, nodata, path.name)
    if frame.get("spacing") == "degree" or "dLon" in frame:
        return Scene(path, formats.KITE, values, lon + x, lat + y, LONLAT)
    about_corner = f"+proj=aeqd +lon_0={lon} +lat_0={lat} +R=6371000"  # as Pyrocko places metres
    return Scene(path, formats.KITE, values, x, y, about_corner)


def _array_shape(path: Path, archive: zipfile.ZipFile, number: int) -> tuple[int, ...]:
    with archive.open(f"arr_{number}.npy") as member:
        npy = np.lib.format
        is_first = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            member
        )
    check_shape(path, shape)
    if dtype.kind not in "fiu":
        raise ValueError(f"{path.name} holds {dtype} values, where kite writes plain numbers.")
    return shape
