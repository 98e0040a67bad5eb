"""The rasters that GDAL reads: GeoTIFF, VRT, and ISCE's, ROI_PAC's and ENVI's raw files.

Each is opened by its format's driver alone, since other drivers would fetch URLs that a file names.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..core.messages import optional
from ..geo.projection import LONLAT
from .conventions import mask_nodata
from .files import check_length, check_shape, check_table_size, kind_of, parsing

# For each of `files.kind_of`'s kinds, the driver, and what messages call the file.
GDAL_KINDS = {
    "tiff": ("GTiff", "a GeoTIFF"),
    "vrt": ("VRT", "a VRT"),
    "isce": ("ISCE", "an ISCE raster"),
    "roi_pac": ("ROI_PAC", "a ROI_PAC raster"),
    "envi": ("ENVI", "an ENVI raster"),
}
_SETTINGS = {
    "CPL_VSIL_CURL_ALLOWED_EXTENSIONS": ".none",  # even a sidecar file can name an address
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "GDAL_VRT_RAWRASTERBAND_ALLOWED_SOURCE": "ALL",  # as `_local_vrt` has made the paths absolute
}
_VRT_CLASSES = ("vrtsourcedrasterband", "vrtrawrasterband")
_MAX_VRT_DEPTH = 4


@dataclass
class Band:
    values: np.ndarray  # NaN for no data
    affine: np.ndarray  # (2, 3), from the column and row of a pixel's corner
    crs: str | None
    units: str | None
    tags: dict[str, str]
    declares_nodata: bool
    shape: tuple[int, int]  # of the whole band, of which the values may be a window


def describe(path: Path) -> tuple[list[str], dict[str, str]]:
    """Return the bands' names, or else their numbers, and the file's tags, with lower-case keys."""
    with _opened(path) as file:
        names: list[str] = []
        for number, name in enumerate(file.descriptions, 1):
            names.append(name if name and name not in names else str(number))
        return names, _tags(file)


def band_number(names: list[str], band: str | int) -> int | None:
    """Return the number, from 1, of a band that is given by name or number. None if absent."""
    if isinstance(band, str) and band in names:
        return names.index(band) + 1
    return int(band) if str(band).isdecimal() and 1 <= int(band) <= len(names) else None


def read_band(
    path: Path, number: int, nodata: float | None, window: tuple[slice, ...] = (slice(None),) * 2
) -> Band:
    """Read a window of a band, with its scale and offset applied, and NaN for no data."""
    with _opened(path) as file:
        if file.transform.is_identity or file.transform.is_degenerate:
            raise ValueError(f"{path.name} is not georeferenced. Pass the geocoded product.")
        if "complex" in (dtype := file.dtypes[number - 1]):
            raise ValueError(f"{path.name} holds wrapped, complex phase. Unwrap it first.")
        shape = file.shape
        limits = [part.indices(size)[:2] for part, size in zip(window, shape, strict=True)]
        check_shape(path, [stop - start for start, stop in limits])
        stored = file.read(number, window=tuple(limits), masked=True)
        stored = stored.astype(np.result_type(dtype, "f4"), copy=False).filled(np.nan)
        scale, offset = file.scales[number - 1], file.offsets[number - 1]
        tags = _tags(file) | {key.casefold(): tag for key, tag in file.tags(number).items()}
        stated = (file.units[number - 1], *map(tags.get, ("units", "unit", "data_units")))
        has_crs = file.crs and (file.crs.is_geographic or file.crs.is_projected)
        crs = (LONLAT if file.crs.to_epsg() == 4326 else file.crs.to_wkt()) if has_crs else None
        affine = np.reshape(file.transform[:6], (2, 3))
        declares_nodata = file.nodata is not None
        if is_isce(path, file.count):  # GDAL takes its first pixel's centre for the outer corner
            affine[:, 2] -= affine[:, :2].sum(axis=1) / 2
    if (scale, offset) == (1, 0):
        values = mask_nodata(stored, nodata, path.name)
    else:
        values = mask_nodata(stored.astype(float) * scale + offset, nodata, path.name, stored)
    return Band(values, affine, crs, next(filter(None, stated), None), tags, declares_nodata, shape)


def is_isce(path: Path, bands: int) -> bool:
    """Tell whether a file is ISCE's raw raster, or the VRT that ISCE writes beside one."""
    if (kind := kind_of(path)) != "vrt":
        return kind == "isce"
    by_name = bands == 2 and not {".unw", ".cor", ".rdr"}.isdisjoint(path.suffixes)
    return by_name or path.with_suffix(".xml").is_file()


def _tags(file: Any) -> dict[str, str]:
    tags = file.tags(ns=file.driver) | file.tags()
    return {key.casefold(): tag for key, tag in tags.items()}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    kind = kind_of(path)
    driver, description = GDAL_KINDS[kind]
    rasterio = optional("rasterio", "geo", f"Reading {description}")
    with parsing(path, description), rasterio.Env(**_SETTINGS), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        source = _local_vrt(path) if kind == "vrt" else path.absolute()
        with rasterio.open(source, driver=driver) as file:
            if kind not in ("tiff", "vrt"):  # GDAL would fill what is missing with zeros
                pixel = sum(np.dtype(dtype).itemsize for dtype in file.dtypes)
                skipped = int(_tags(file).get("header_offset", 0))
                check_length(path, skipped + pixel * file.width * file.height)
            yield file


def _local_vrt(path: Path, depth: int = 0) -> str:
    """Return a VRT's XML with absolute paths, after checking that it names only local files."""
    check_table_size(path, path.stat().st_size)
    root = ElementTree.parse(path).getroot()
    for element in root.iter():
        # To GDAL, an attribute is as good as an element, and letter case is ignored.
        settings = {child.tag.casefold(): child.text or "" for child in element}
        settings |= {key.casefold(): text for key, text in element.attrib.items()}
        kind = settings.get("subclass", _VRT_CLASSES[0])
        sources = [child for child in element if child.tag.casefold() == "sourcefilename"]
        hidden = any(key.casefold().startswith("source") for key in element.attrib)
        if kind.casefold() not in _VRT_CLASSES or hidden or "sourcedataset" in settings:
            raise ValueError(
                f"{path.name} does more than lay out local files ({kind}). Convert it to a "
                "GeoTIFF with gdal_translate."
            )
        for source in sources:
            file = _local_file(path, (source.text or "").strip())
            source.attrib, source.text = {"relativeToVRT": "0"}, str(file)
            if kind.casefold() == "vrtrawrasterband":
                size = {key.casefold(): int(n) for key, n in root.items() if n.isdecimal()}
                _check_raw_length(file, settings, size["rasterxsize"], size["rasterysize"])
            elif kind_of(file) == "vrt" and depth < _MAX_VRT_DEPTH:
                source.text = _local_vrt(file, depth + 1)
            elif kind_of(file) in GDAL_KINDS.keys() - {"vrt"}:
                describe(file)  # which checks its length
            else:
                raise ValueError(
                    f"{path.name} draws on {file.name}, which is no raster that a VRT may name. "
                    "Pass that file itself, or convert the VRT to a GeoTIFF with gdal_translate."
                )
    return ElementTree.tostring(root, encoding="unicode")


def _local_file(vrt: Path, name: str) -> Path:
    is_remote = name.replace("\\", "/").startswith(("/vsi", "//"))
    if is_remote or not (file := vrt.absolute().parent / name).is_file():
        raise ValueError(
            f"{vrt.name} points at {name[:200]!r}, which is not a file on this computer. A VRT "
            "may name only local files: put that one beside it, or convert it to a GeoTIFF."
        )
    return file


def _check_raw_length(file: Path, band: dict[str, str], width: int, height: int) -> None:
    pixel = int(band.get("pixeloffset", 1))
    steps = (width - 1) * pixel, (height - 1) * int(band.get("lineoffset", pixel * width))
    bits = "".join(filter(str.isdecimal, band.get("datatype", ""))) or "8"
    last = int(band.get("imageoffset", 0)) + sum(max(step, 0) for step in steps)
    check_length(file, max(last + int(bits) // 8, file.stat().st_size))
