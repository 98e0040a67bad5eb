"""InSAR scenes, from each processor's files to observations in metres toward the satellite."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr

from ...core.messages import warn
from ...core.types import FilePath
from ...geo.projection import LOCAL, LONLAT, as_origin, centre_of, inside, project
from ...prepare.observations import observations
from ...prepare.origins import placed
from ...prepare.units import CHOICES, Units, parse_units
from ..conventions import blank, settle_units
from ..files import existing, kind_of
from ..tables.reader import read_table
from ..tables.table import ColumnRoles
from .layers import Layer, Pixels
from .points import from_table, read_gbis, role_of
from .rasters import RASTER_KINDS, read_raster
from .scenes import Scene, Values, check_look

_GEOMETRY = ("look", "heading", "incidence", "lv_theta", "lv_phi")
_SIGNS = {"toward": 1, "towards": 1, "away": -1}
# A name proves nothing about a file, so these are only suggested.
_USUAL = {
    "vel.geo.tif": "LiCSBAS writes velocities with units='mm/yr', positive='toward'",
    ".geo.unw.tif": "LiCSAR writes phase with units='rad', positive='away', nodata=0",
    "unw_phase": "HyP3 writes phase with units='rad', positive='away'",
    "los_disp": "HyP3 writes displacement with units='m', positive='toward'",
}


def read_insar(
    path: FilePath,
    *,
    units: str | None = None,
    positive: Literal["toward", "away"] | None = None,
    wavelength: float | None = None,
    look: Sequence[Layer] | FilePath | np.ndarray | None = None,
    heading: Layer | None = None,
    incidence: Layer | None = None,
    lv_theta: Layer | None = None,
    lv_phi: Layer | None = None,
    sd: Layer | None = None,
    mask: Layer | Sequence[Layer] | None = None,
    coherence: Layer | None = None,
    min_coherence: float | None = None,
    nodata: float | None = None,
    crs: str | None = None,
    origin: Sequence[float] | None = None,
    region: Sequence[float] | None = None,
    variable: str | int | None = None,
    columns: ColumnRoles | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read an unwrapped interferogram or a map of line-of-sight velocity.

    Units, sign and geometry come from the file where it states them, and are required where it
    does not. Geometry, `sd`, `mask` and `coherence` may each be a number, an array of the scene's
    shape, or a raster file on any grid.

    Parameters
    ----------
    path
        GeoTIFF, GMT or other NetCDF grid, MintPy HDF5, GBIS .mat, text table or Excel workbook.
    units
        The file's units: "m", "cm", "mm" or "rad", with "/yr" for a rate.
    positive
        Whether the file's positive values are motion "toward" the satellite or "away".
    wavelength
        The radar's, in metres, for phase. Sentinel-1's is 0.05546576.
    look
        The unit vector (east, north, up) from the ground to the satellite; or a GeoTIFF with
        those three bands; or MintPy's geometry file.
    heading, incidence
        Instead of `look`, in degrees: the direction of flight, clockwise from north, and the
        angle from the vertical. For a radar that looks left, add 180 to the heading.
    lv_theta, lv_phi
        Instead of `look`, HyP3's and GAMMA's angles in radians.
    sd
        Known standard errors, in the file's units. Without them a model estimates the noise.
    mask
        One or a list. A pixel is kept where each is neither zero nor missing.
    coherence, min_coherence
        Keep the pixels whose coherence is at least this, between 0 and 1.
    nodata
        The number that marks no data, if the file does not declare it.
    crs
        The coordinates' system, if the file does not state it: such as "EPSG:32605", or "local"
        for metres east and north of `origin`.
    origin
        The (longitude, latitude) of x = (0, 0). By default, the middle of the scene. Sources that
        are used together move to the origin given here, else to the first one's.
    region
        Keep only the pixels within (west, east, south, north), in degrees.
    variable
        The band, variable, date or column to read, if there are several.
    columns, sheet, encoding
        For tables, as in `read_stations`. Columns may hold "lon", "lat" (or "x", "y"), "value",
        "sd", "weight", "cell_size", "coherence", "heading", "incidence", "look_east",
        "look_north" and "look_up".

    Returns
    -------
    xarray.Dataset
        As from `observations`, a point for each valid pixel: ``value`` in m or m/yr, positive
        toward the satellite; ``look``; ``x`` in metres east and north of ``attrs["origin"]``;
        ``lon`` and ``lat``.
    """
    file = existing(path)
    kind = kind_of(file)
    if kind in RASTER_KINDS or kind.startswith("matlab"):
        scene = read_raster(file, variable) if kind in RASTER_KINDS else read_gbis(file)
        scene.values = blank(scene.values, nodata, file.name)
    else:
        table = read_table(file, recognise=role_of, nodata=nodata, sheet=sheet, encoding=encoding)
        scene = from_table(table, columns, None if variable is None else str(variable))

    ways = zip(_GEOMETRY, (look, heading, incidence, lv_theta, lv_phi), strict=True)
    geometry = {name: given for name, given in ways if given is not None}
    stated = settle_units(scene.file, scene.units, units)
    if crs is not None:
        crs = LONLAT if str(crs).upper() in (LONLAT, "4326") else str(crs)
        if scene.crs not in (None, crs):
            warn(f"{scene.file} states its own coordinate system, and crs={crs!r} replaces it.")
        scene.crs = crs
    scene.wavelength = scene.wavelength if wavelength is None else wavelength
    written_in = _require(scene, stated, positive, bool(geometry))
    metres, sign = _metres_per_unit(written_in, scene.wavelength), _sign(scene, positive)

    index = np.flatnonzero(np.isfinite(scene.values))
    if not len(index):
        raise ValueError(f"{scene.file} has no valid pixels. Check variable= and nodata=.")
    pixels = Pixels(scene, index, *scene.centres(index))
    values = scene.values.ravel()[index].astype(float)
    if nodata is None and not scene.declares_nodata and np.mean(values == 0) > 0.01:
        warn(
            f"{scene.file} declares no no-data value, and {np.mean(values == 0):.0%} of its pixels "
            "are exactly 0. If they are empty, as from LiCSAR and GAMMA, pass nodata=0."
        )
    chosen = None if origin is None else as_origin(origin)
    lon, lat = pixels.lonlat(chosen)
    if lon is None and region is not None:
        raise ValueError("region= is in degrees, so crs='local' needs origin= with it.")

    keep = pixels.unmasked(mask, coherence, min_coherence)
    if lon is not None and lat is not None:
        keep &= inside(lon, lat, region, scene.file)
    extras = {"look": pixels.look(geometry)}
    if "weight" in scene.layers:
        extras["weight"] = scene.layers["weight"][index]
    if sd is not None or "sd" in scene.layers:
        errors = scene.layers["sd"][index] if sd is None else pixels.layer("sd", sd)
        sd_units = parse_units(pixels.units.get("sd")) or written_in
        extras["sd"] = _floored(errors * _metres_per_unit(sd_units, scene.wavelength), len(index))
    per_pixel = [name for name in extras if name != "look" or extras[name].ndim == 2]
    for name in per_pixel:
        lacking = keep & np.isnan(extras[name]).reshape(len(keep), -1).any(axis=1)
        if lacking.any():
            warn(f"{scene.file}: {lacking.sum():,} pixels have no {name}, and were left out.")
            keep &= ~lacking
    if not keep.any():
        raise ValueError(f"{scene.file} has no pixels left. Check its masks, geometry and sd.")
    kept = slice(None) if keep.all() else keep
    extras |= {name: extras[name][kept] for name in per_pixel}
    check_look(scene.file, extras["look"])

    centre = chosen
    if lon is None or lat is None or scene.crs == LOCAL:
        x = np.column_stack([pixels.x[kept], pixels.y[kept]])
    else:
        centre = chosen or centre_of(lon[kept], lat[kept])
        x = project(lon[kept], lat[kept], centre)
    source = observations(x, values[kept] * (sign * metres), units=written_in.called("m"), **extras)
    source["x"].attrs["units"] = "m"
    if lon is None or lat is None or centre is None:
        return source
    source = placed(source, lon[kept], lat[kept], centre)
    return source.assign_attrs(origin_chosen=1) if chosen else source


def _require(scene: Scene, units: Units | None, positive: str | None, has_geometry: bool) -> Units:
    """Ask at once for everything that neither the file nor the user has said."""
    missing = []
    if units is None:
        missing.append(f"its units (pass units={CHOICES}; or 'rad' with wavelength=)")
    elif units.length == "rad" and scene.wavelength is None:
        missing.append("its wavelength (pass wavelength= in metres; Sentinel-1's is 0.05546576)")
    if positive is None and str(scene.positive).casefold() not in _SIGNS:
        missing.append("its sign (pass positive='toward' or 'away' from the satellite)")
    if scene.look is None and not has_geometry:
        missing.append(
            "its geometry (pass look=(east, north, up), or heading= and incidence=, or lv_theta= "
            "and lv_phi=)"
        )
    if scene.crs is None:
        missing.append(
            "its coordinate system (pass crs='EPSG:4326' for degrees, a projection's code, or "
            "'local' for metres)"
        )
    if units and not missing:
        return units
    unsaid = units is None or positive is None
    hint = "".join(f" {text}." for part, text in _USUAL.items() if part in scene.file and unsaid)
    raise ValueError(f"{scene.file} does not state {', nor '.join(missing)}.{hint}")


def _metres_per_unit(units: Units, wavelength: float | None) -> float:
    if units.length != "rad":
        return units.metres
    if not isinstance(wavelength, int | float | np.number) or not 0.005 < wavelength < 1:
        raise ValueError(
            f"wavelength={wavelength!r} is not a radar's in metres. Sentinel-1's is 0.05546576."
        )
    return wavelength / (4 * np.pi)  # there and back


def _sign(scene: Scene, positive: str | None) -> int:
    own = _SIGNS.get(str(scene.positive).casefold())
    sign = own if positive is None else _SIGNS.get(str(positive).casefold())
    if sign is None:
        raise ValueError(f"positive={positive!r} must be 'toward' or 'away' (from the satellite).")
    if own not in (None, sign):
        warn(f"{scene.file}'s format is positive {scene.positive}; positive={positive!r} wins.")
    return sign


def _floored(sd: Values, size: int) -> np.ndarray:
    """The reference pixel's error is zero by definition, which would pin a fit to it."""
    sd = np.broadcast_to(sd, size)
    if (sd < 0).any() or not (sd > 0).any():
        raise ValueError("sd= must be positive.")
    return np.where(sd == 0, sd[sd > 0].min(), sd)
