"""InSAR products in HDF5: MintPy's files, LiCSBAS's cum.h5, and ARIA's and NISAR's GUNW."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path

import h5py
import numpy as np
from scipy.constants import speed_of_light
from scipy.interpolate import RegularGridInterpolator

from ...geo.projection import LONLAT, as_crs, utm_crs
from ...geo.sphere import wrap
from ..conventions import mask_nodata, split_name
from ..files import check_shape, parsing
from . import formats
from .geometry import COMPONENTS
from .netcdf import read_netcdf
from .scenes import Raster, Scene, Window, as_number

_MINTPY_MOTIONS = ("velocity", "timeseries", "displacement", "step")
_UP, _HORIZONTAL = {"up", "vertical"}, {"hz", "horz", "horizontal"}
_GUNW_DATA, _GUNW_GEOMETRY = "science/grids/data", "science/grids/imagingGeometry"
_GUNW_ANGLES = ("incidenceAngle", "azimuthAngle")
_NISAR_LOOK = [formats.NISAR.maps[role] for role in COMPONENTS]
_NISAR_PHASES = [  # the first that a file has goes by its bare name
    f"science/{band}SAR/GUNW/grids/frequency{frequency}/unwrappedInterferogram/{polarisation}"
    for band, frequency, polarisation in product("LS", "AB", ("HH", "VV", "HV", "VH"))
]


def open_product(path: Path) -> Raster | None:
    """Open a processor's product, or return None for any other HDF5 file."""
    with parsing(path, "HDF5"), h5py.File(path) as file:
        if _text(file.attrs.get("FILE_TYPE")) == "ifgramStack":
            raise ValueError(
                f"{path.name} is MintPy's stack of interferograms. Read its velocity.h5 or "
                "timeseries.h5, or export one pair with save_gdal.py -d unwrapPhase-DATE1_DATE2."
            )
        if "FILE_TYPE" in file.attrs or "X_FIRST" in file.attrs:
            names = _maps(file) + _dates(path, file, "timeseries", "date")
            return Raster(path, formats.MINTPY, names, partial(_read_mintpy, path))
        if "imdates" in file and ("cum" in file or "vel" in file):
            names = _maps(file) + _dates(path, file, "cum", "imdates")
            return Raster(path, formats.LICSBAS, names, partial(_read_licsbas, path))
        if f"{_GUNW_DATA}/unwrappedPhase" in file:
            angles = [name for name in _GUNW_ANGLES if f"{_GUNW_GEOMETRY}/{name}" in file]
            return Raster(
                path, formats.GUNW, _maps(file[_GUNW_DATA]) + angles, partial(_read_gunw, path)
            )
        if groups := [group for group in _NISAR_PHASES if f"{group}/unwrappedPhase" in file]:
            others = ["mask", *(f"{group}/unwrappedPhase" for group in groups[1:])]
            names = _maps(file[groups[0]]) + others + _NISAR_LOOK
            return Raster(path, formats.NISAR, names, partial(_read_nisar, path, groups[0]))
    return None


def crs_by_attributes(attrs: dict[str, str]) -> str | None:
    """Return the reference system from ROI_PAC's or MintPy's attributes: by default, degrees."""
    upper = {key.upper(): text for key, text in attrs.items()}
    if upper.get("EPSG", "").isdecimal():
        return f"EPSG:{upper['EPSG']}"
    zone = upper.get("UTM_ZONE", "").upper()
    if zone[:-1].isdecimal():
        return utm_crs(int(zone[:-1]), zone.endswith("S"))
    return LONLAT if upper.get("X_UNIT", "degrees").lower().startswith("deg") else None


def _read_mintpy(path: Path, name: str, nodata: float | None) -> Scene:
    with parsing(path, "a MintPy file"), h5py.File(path) as file:
        attrs = {key: _text(value) for key, value in file.attrs.items()}
        if "X_FIRST" not in attrs:
            raise ValueError(f"{path.name} is in radar coordinates. Run MintPy's geocode.py first.")
        dates = _dates(path, file, "timeseries", "date")
        if name in dates and attrs.get("REF_DATE") in dates[1:]:  # it counts from any date
            name = f"{dates[0]}_{name}"
        name, date_indices = _locate_map(file, name, "timeseries", dates)
        dataset_units = _text(file[name].attrs.get("UNIT", ""))
        # X_FIRST is the outer corner, unless it is a copy of GAMMA's, which is a centre.
        half = 0 if attrs["X_FIRST"] in map(attrs.get, ("corner_lon", "corner_east")) else 0.5
        x, y = (
            float(attrs[f"{axis}_FIRST"]) + (index + half) * float(attrs[f"{axis}_STEP"])
            for axis, index in zip("XY", _indices(path, file[name]), strict=True)
        )
        of_two_tracks = "vertical" in file
        read = partial(
            _read_window, path, name, date_indices, as_number(attrs.get("NO_DATA_VALUE")), nodata
        )
    kind = attrs.get("FILE_TYPE", name)
    # Every map of a velocity file is left at zero where it is masked, as is the reference pixel.
    is_motion = name.startswith(_MINTPY_MOTIONS) or kind in _MINTPY_MOTIONS
    file_format = formats.MINTPY_MOTION if is_motion else formats.MINTPY
    scene = Scene(path, file_format, read, x, y, crs_by_attributes(attrs))
    scene.crs_assumed = not {"EPSG", "UTM_ZONE", "X_UNIT"} & set(attrs)
    # A velocity file's UNIT is not that of the steps and amplitudes that it also holds.
    described = name.startswith(kind) or kind != "velocity" or name in _UP | _HORIZONTAL
    scene.units = dataset_units or (attrs.get("UNIT") if described else None)
    # asc_desc2horz_vert.py leaves the first track's geometry in its output. Only names tell.
    scene.note_radar({} if of_two_tracks else attrs)
    words = split_name(path.stem)[0]
    ends_with_axis = {*words[-1:]} & {"up", "east", "ew"}
    is_named = {*words} & (_HORIZONTAL | {"vert", "vertical"}) or ends_with_axis
    if is_motion and (name in _UP | _HORIZONTAL or (is_named and name.startswith(kind))):
        scene.format, scene.layers = formats.MINTPY_COMPONENT, {}
        if name in _UP or path.stem in _UP:
            scene.layers = dict(zip(COMPONENTS, (0.0, 0.0, 1.0), strict=True))
    return scene


def _read_licsbas(path: Path, name: str, nodata: float | None) -> Scene:
    with parsing(path, "a LiCSBAS file"), h5py.File(path) as file:
        if "corner_lon" not in file:
            raise ValueError(f"{path.name} is in radar coordinates. Pass the geocoded product.")
        name, at = _locate_map(file, name, "cum", _dates(path, file, "cum", "imdates"))
        x, y = (  # its corner is the first pixel's centre
            _scalar(file, f"corner_{axis}") + index * _scalar(file, f"post_{axis}")
            for axis, index in zip(("lon", "lat"), _indices(path, file[name]), strict=True)
        )
    units = {"cum": "mm", "vel": "mm/yr", "vstd": "mm/yr"}.get(name)
    read = partial(_read_window, path, name, at, None, nodata)
    return Scene(path, formats.LICSBAS, read, x, y, LONLAT, units=units)


def _read_gunw(path: Path, name: str, nodata: float | None) -> Scene:
    stored = "unwrappedPhase" if name in _GUNW_ANGLES else name
    scene = read_netcdf(path, formats.GUNW, stored, nodata, _GUNW_DATA)
    with parsing(path, "an ARIA GUNW"), h5py.File(path) as file:
        if (wavelength := "science/radarMetaData/wavelength") in file:
            scene.wavelength = _scalar(file, wavelength)
        if name in _GUNW_ANGLES:
            axes = ("heightsMeta", "latitudeMeta", "longitudeMeta")
            angle, lat, lon = _at_sea_level(path, file[_GUNW_GEOMETRY], name, axes)
            angle[(angle == 0) | (angle == -9999)] = np.nan
            angle = wrap(angle, angle.flat[np.argmax(np.isfinite(angle))] - 180)
            if name == "azimuthAngle":  # ARIA counts it from the east of the scene's UTM grid
                central_meridian = lon.mean() // 6 * 6 + 3
                dlon = np.radians(lon - central_meridian)
                convergence = np.arctan(np.outer(np.sin(np.radians(lat)), np.tan(dlon)))
                angle -= 90 + np.degrees(convergence)
            scene.read = partial(_interpolated, angle, (lat, lon), scene)
    return scene


def _read_nisar(path: Path, first: str, name: str, nodata: float | None) -> Scene:
    group, _, name = (name if "/" in name else f"{first}/{name}").rpartition("/")
    band, frequency, unwrapped = (group.rsplit("/", levels)[0] for levels in (5, 2, 1))
    stored = f"{unwrapped if name == 'mask' else group}/{name}"

    def read(window: Window) -> np.ndarray:
        values = _read_window(path, stored, (), fill, nodata, window)
        with parsing(path, "a NISAR GUNW"), h5py.File(path) as file:
            if name in ("unwrappedPhase", "mask") and "mask" in file[unwrapped]:
                # The low byte's digits are: water, and each date's subswath, or 0 for none.
                code = file[unwrapped]["mask"][window].astype("u1")
                values[(code >= 100) | (code < 10) | (code % 10 == 0)] = np.nan
        return values

    with parsing(path, "a NISAR GUNW"), h5py.File(path) as file:
        check_shape(path, (sum(file[f"{group}/unwrappedPhase"].shape),))
        x, y = (file[f"{group}/{axis}Coordinates"][:] for axis in "xy")
        projection = file[f"{group}/projection"]
        crs = as_crs(f"EPSG:{int(np.squeeze(projection.attrs.get('epsg_code', projection[()])))}")
        scene = Scene(path, formats.NISAR, read, x, y, crs, positive="away")
        scene.wavelength = speed_of_light / _scalar(file, f"{frequency}/centerFrequency")
        times = [
            f"{band}/identification/{n}ZeroDopplerStartTime" for n in ("reference", "secondary")
        ]
        if all(time in file for time in times) and file[times[0]][()] > file[times[1]][()]:
            scene.positive = "toward"
        if name not in _NISAR_LOOK:
            fill = file[stored].attrs.get("_FillValue")
            return scene
        cubes = file[f"{band}/GUNW/metadata/radarGrid"]
        axes = ("heightAboveEllipsoid", "yCoordinates", "xCoordinates")
        east, *nodes = _at_sea_level(path, cubes, _NISAR_LOOK[0], axes)
        north, *_ = _at_sea_level(path, cubes, _NISAR_LOOK[1], axes)
    look = east, north, np.sqrt(1 - east**2 - north**2)
    scene.read = partial(_interpolated, look[_NISAR_LOOK.index(name)], nodes, scene)
    return scene


def _at_sea_level(
    path: Path, cubes: h5py.Group, name: str, axes: Sequence[str]
) -> list[np.ndarray]:
    """Return the level of a geometry cube that is nearest to sea level, and its y and x.

    One level is enough, since the look vector turns by only 0.05° in 1 km of height.
    """
    for dataset in (name, *axes):
        check_shape(path, cubes[dataset].shape)
    heights, y, x = (cubes[axis][:].astype(float) for axis in axes)
    return [cubes[name][int(np.argmin(np.abs(heights)))].astype(float), y, x]


def _interpolated(
    level: np.ndarray, nodes: Sequence[np.ndarray], scene: Scene, window: Window
) -> np.ndarray:
    interpolator = RegularGridInterpolator(nodes, level, bounds_error=False, fill_value=None)
    return np.array([interpolator((y, scene.x[window[1]])) for y in scene.y[window[0]]])


def _locate_map(
    file: h5py.File, name: str, series: str, dates: list[str]
) -> tuple[str, Sequence[int]]:
    """Return the dataset that holds a map, and the indices of its date or its two dates."""
    return (name, ()) if name in file else (series, [dates.index(d) for d in name.split("_")])


def _read_window(
    path: Path,
    name: str,
    date_indices: Sequence[int],
    fill: float | None,
    nodata: float | None,
    window: Window,
) -> np.ndarray:
    """Read part of a map, of one date of a series, or of the change between two dates."""
    with parsing(path, "HDF5"), h5py.File(path) as file:
        dataset = file[name].astype(np.result_type(file[name].dtype, np.float32))
        maps = [dataset[k, *window] for k in date_indices] or [dataset[window]]
    maps = [mask_nodata(np.where(m == fill, np.nan, m), nodata, path.name) for m in maps]
    return maps[1] - maps[0] if len(maps) == 2 else maps[0]


def _indices(path: Path, dataset: h5py.Dataset) -> list[np.ndarray]:
    check_shape(path, (sum(dataset.shape),))
    return [np.arange(size) for size in dataset.shape[:-3:-1]]


def _maps(group: h5py.Group) -> list[str]:
    maps = {name: item for name, item in group.items() if getattr(item, "ndim", 0) == 2}
    return [name for name, item in maps.items() if item.dtype.kind in "biuf"]


def _dates(path: Path, file: h5py.File, series: str, dates: str) -> list[str]:
    if series not in file:
        return []
    check_shape(path, file[dates].shape)
    return [_text(date) for date in file[dates][:]]


def _scalar(file: h5py.File, name: str) -> float:
    return float(np.ravel(file[name][(0,) * file[name].ndim])[0])


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
