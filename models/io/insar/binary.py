"""The rasters that GDAL has no driver for: GAMMA's raw files, and kite's scenes."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ...core.messages import optional
from ...geo.projection import LONLAT, utm_crs
from ..conventions import mask_nodata
from ..files import check_length, check_shape, check_table_size, gamma_parameters, parsing
from . import formats
from .scenes import Raster, Scene, Window

_KITE_ARRAYS = {"displacement": 0, "uncorrected": 0, "theta": 1, "phi": 2}


def open_gamma(path: Path) -> Raster:
    kind = formats.GAMMA_PHASE if ".unw" in path.suffixes else formats.GAMMA
    return Raster(path, kind, ["1"], partial(_read_gamma, path, kind), numbered=True)


def _read_gamma(path: Path, kind: formats.Format, _: str, nodata: float | None) -> Scene:
    with parsing(path, "a GAMMA raster"):
        grid = _gamma_grid(path)
        shape = int(grid["nlines"]), int(grid["width"])
        check_length(path, 4 * shape[0] * shape[1])
        axes = ("lon", "lat") if "corner_lon" in grid else ("east", "north")
        x, y = (  # its corner is the first pixel's centre
            _leading_number(grid[f"corner_{axis}"])
            + np.arange(size) * _leading_number(grid[f"post_{axis}"])
            for axis, size in zip(axes, shape[::-1], strict=True)
        )
        scene = Scene(
            path, kind, partial(_read_floats, path, shape, nodata), x, y, _gamma_crs(grid)
        )
        scene.note_radar(_gamma_radar(path))
    return scene


def _gamma_grid(path: Path) -> dict[str, str]:
    """Return the DEM parameter file named after this file, or else one that fits its length."""
    grids = gamma_parameters(path, "DEM_projection")
    if named_grid := grids.get(path.with_name(f"{path.name}.par")):
        return named_grid
    size = path.stat().st_size
    fitting = [g for g in grids.values() if 4 * int(g["width"]) * int(g["nlines"]) == size]
    candidates = fitting or list(grids.values())
    placements = {
        tuple(g[key] for key in g if key.startswith(("corner", "post"))) for g in candidates
    }
    if len(placements) > 1:
        raise ValueError(
            f"{path.name} could be on the grid of any of {[file.name for file in grids]}. Copy "
            f"the right one to {path.name}.par."
        )
    return candidates[0]


def _gamma_crs(grid: dict[str, str]) -> str | None:
    if grid["DEM_projection"] != "UTM":
        return LONLAT if grid["DEM_projection"] == "EQA" else None
    south = _leading_number(grid.get("false_northing", "0")) > 0
    return utm_crs(int(grid["projection_zone"]), south)


def _gamma_radar(path: Path) -> dict[str, str]:
    """Return the parameters of an image whose date is in this file's name, or of the only one."""
    images = list(gamma_parameters(path, "radar_frequency").values())
    dated = [image for image in images if _date(image) in path.name]
    image = (dated or images)[0] if dated or len(images) == 1 else {}
    return {key: entry.split()[0] for key, entry in image.items()}


def _date(image: dict[str, str]) -> str:
    parts = image.get("date", "").split()[:3]
    return "".join(part.zfill(2) for part in parts) or "no date"


def _leading_number(entry: str) -> float:
    return float(entry.split()[0])


def _read_floats(
    path: Path, shape: tuple[int, int], nodata: float | None, window: Window
) -> np.ndarray:
    """Read a window of 4-byte floats, and detect their byte order.

    GAMMA's are big-endian, and LiCSBAS's, with the same header, little-endian. In the wrong order
    their magnitudes range over 70 decades, or vanish.
    """
    raster = np.memmap(path, ">f4", "r", shape=shape)
    raw = np.array(raster[window])
    sample = np.concatenate([raw.view("u4"), raster[:: 1 + shape[0] // 8].view("u4")], axis=None)
    sample = sample[sample != 0]
    sample = sample[:: max(1, len(sample) // 10_000)]

    def count_implausible(order: str) -> int:
        magnitudes = np.abs(sample.view(order))
        return int(((magnitudes < 1e-10) | (magnitudes > 1e10)).sum())

    order = min((">f4", "<f4"), key=count_implausible)
    if count_implausible(order) > len(sample) / 2:
        raise ValueError(f"{path.name} does not hold 4-byte floats. Convert it to a GeoTIFF.")
    with np.errstate(invalid="ignore"):
        return mask_nodata(raw.view(order).astype("f4"), nodata, path.name)


def open_kite(path: Path) -> Raster:
    return Raster(path, formats.KITE, list(_KITE_ARRAYS), partial(_read_kite, path))


def _read_kite(path: Path, name: str, nodata: float | None) -> Scene:
    from matplotlib.path import Path as Polygon  # slow to import

    yaml = optional("yaml", "geo", "Reading a kite scene")
    if not (header := path.with_suffix(".yml")).is_file():
        raise ValueError(f"{path.name} needs kite's {header.name} beside it, which places it.")
    check_table_size(header, header.stat().st_size)
    with parsing(path, "a kite scene"), zipfile.ZipFile(path) as archive:
        # This loader makes only text, lists and dicts, whatever classes the file names.
        config = yaml.load(header.read_text("utf-8"), yaml.BaseLoader)
        with archive.open("arr_0.npy") as member:
            height, width = _npy_header(path, member)[0]
        check_shape(path, (height + width,))
        frame = config["frame"]
        lon, lat = float(frame["llLon"]), float(frame["llLat"])  # the outer corner
        x = (np.arange(width) + 0.5) * float(frame.get("dLon") or frame["dE"])
        y = (np.arange(height) + 0.5) * float(frame.get("dLat") or frame["dN"])
        steps = {step: config.get(step) or {} for step in ("deramp", "aps", "gacos")}
        applied = [step for step, settings in steps.items() if settings.get("applied") == "true"]
        masking = config.get("polygon_mask") or {}
        is_masked = _KITE_ARRAYS[name] == 0 and masking.get("applied", "true") == "true"
        polygons = [np.array(p, float) for p in (masking.get("polygons") or {}).values()]
    if applied and name == "displacement":
        raise ValueError(
            f"{header.name} has kite apply {applied} as it loads, and {path.name} lacks those "
            "corrections. Save the corrected displacement as a new scene in kite, or pass "
            "variable='uncorrected' and let the model estimate a ramp."
        )

    def read(window: Window) -> np.ndarray:
        rows, columns = np.arange(height)[window[0]], np.arange(width)[window[1]]
        values = _npz_part(path, f"arr_{_KITE_ARRAYS[name]}.npy", rows, columns)
        if is_masked:
            for polygon in polygons:  # its vertices are (column, row)
                pixels = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)
                values.flat[Polygon(polygon).contains_points(pixels)] = np.nan
        return mask_nodata(values, nodata, path.name)

    if frame.get("spacing") == "degree" or "dLon" in frame:
        return Scene(path, formats.KITE, read, lon + x, lat + y, LONLAT)
    about_corner = f"+proj=aeqd +lon_0={lon} +lat_0={lat} +R=6371000"  # as Pyrocko places metres
    return Scene(path, formats.KITE, read, x, y, about_corner)


def _npz_part(path: Path, name: str, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Read a block of an archive's array line by line, since NumPy would load it all."""
    values = np.empty((len(rows), len(columns)))
    with parsing(path, "a kite scene"), zipfile.ZipFile(path) as file, file.open(name) as member:
        shape, by_column, dtype = _npy_header(path, member)
        if not shape:
            return np.full_like(values, np.frombuffer(member.read(), dtype)[0])
        lines, within_line, out = (
            (columns, rows, values.T) if by_column else (rows, columns, values)
        )
        length = shape[0 if by_column else 1] * dtype.itemsize
        member.seek(int(lines[0]) * length, 1)
        for line in out:
            line[:] = np.frombuffer(member.read(length), dtype)[within_line]
    return values


def _npy_header(path: Path, member: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    is_version_1 = npy.read_magic(member) == (1, 0)
    header = (npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0)(member)
    if header[2].kind not in "fiu":
        raise ValueError(f"{path.name} holds {header[2]} values, where kite writes plain numbers.")
    return header
