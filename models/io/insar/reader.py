"""InSAR scenes, from each processor's files to observations in metres toward the satellite."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ...core.types import FilePath
from ...geo.projection import (
    LOCAL,
    as_crs,
    as_origin,
    centre_of,
    coordinate_scale,
    project,
    region_mask,
    transform,
)
from ...prepare.observations import observations
from ...prepare.origins import placed
from ...prepare.units import CHOICES, Units, parse_units
from ..conventions import resolve_units, split_name
from ..files import data_of, existing, kind_of
from ..tables.reader import read_table
from ..tables.table import ColumnRoles
from .formats import HINTS_BY_NAME, MINTPY_COMPONENT
from .geometry import convention_of
from .layers import Pixels
from .looks import AXES, look_vectors
from .points import METRES_IN, from_table, read_gbis, role_of
from .rasters import RASTER_KINDS, choose, geometry_beside, open_raster, read_map
from .scenes import Layer, Scene

_GEOMETRY = ("look", "heading", "azimuth", "incidence", "lv_theta", "lv_phi")
_SIGNS = {"toward": 1, "towards": 1, "away": -1}


def read_insar(
    path: FilePath,
    *,
    units: str | None = None,
    positive: Literal["toward", "away"] | None = None,
    wavelength: float | None = None,
    look: Sequence[Layer] | Mapping[str, Layer] | FilePath | np.ndarray | None = None,
    heading: Layer | None = None,
    azimuth: Layer | None = None,
    incidence: Layer | None = None,
    lv_theta: Layer | None = None,
    lv_phi: Layer | None = None,
    sd: Layer | None = None,
    covariance: FilePath | np.ndarray | None = None,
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
    elevation: Layer | str | None = None,
) -> xr.Dataset:
    r"""Read an unwrapped interferogram or a map of line-of-sight velocity.

    Units, sign and geometry come from the file where it states them, and are required where it
    does not. Geometry, `sd`, `mask`, `coherence` and `elevation` may each be a number, an array of
    the scene's shape, or a raster on any grid. ``"FILE:NAME"`` picks a band or variable of a file.

    Parameters
    ----------
    path
        A GeoTIFF, VRT or NetCDF grid; a product of ISCE, ROI_PAC, GAMMA, ENVI, MintPy, LiCSBAS,
        ARIA, NISAR, OPERA, kite or GBIS; or a text table or workbook, such as EGMS's or okinv's.
    units
        The file's units: "m", "cm", "mm" or "rad", with "/yr" for a rate.
    positive
        Whether the file's positive values are motion "toward" the satellite or "away".
    wavelength
        The radar's, in metres, for phase. Sentinel-1's is 0.05546576.
    look
        The unit vector (east, north, up) from the ground to the satellite, in that order or by
        those names; or a GeoTIFF with those three bands; or ISCE's or MintPy's geometry file.
    heading, incidence
        Instead of `look`, in degrees: the direction of flight, clockwise from north, and the
        angle from the vertical. For a radar that looks left, add 180 to the heading, unless
        the file says that it does. One incidence serves for at most 100 km across the track.
    azimuth
        Instead of `heading`, as in ISCE and MintPy: the direction from the ground to the
        satellite, in degrees anticlockwise from north.
    lv_theta, lv_phi
        Instead of `look`, HyP3's and GAMMA's angles in radians.
    sd
        Known standard errors, in the file's units. Without them a model estimates the noise.
    covariance
        In place of `sd`, for a list of points: the (n, n) covariance of all its rows' errors, in
        the square of its units. An array, or a .npy file.
    mask
        One or a list. A pixel is kept where each is neither zero nor missing.
    coherence, min_coherence
        Keep the pixels whose coherence is at least this, between 0 and 1.
    nodata
        The number that marks no data, if the file does not declare it. Exact zeros that fill a
        map's gaps are no data already; NaN keeps them.
    crs
        The coordinates' system, if the file does not state it: such as "EPSG:32605", or "local"
        for metres east and north of `origin`.
    origin
        The (longitude, latitude) of x = (0, 0), in degrees. By default, the middle of the scene.
        Sources that are used together move to the origin given here, else to the first one's.
    region
        Keep only the pixels within (west, east, south, north), in degrees.
    variable
        The band, variable or column to read, if there are several. A time series' date gives the
        motion since its first, and "20190704_20200101" that between two dates.
    columns, sheet, encoding
        For tables, as in `read_stations`. Columns may hold "lon", "lat" (or "x", "y"), "value",
        "sd", "weight", "cell_size", "coherence", "heading", "azimuth", "incidence",
        "look_east", "look_north", "look_up" and "elevation".
    elevation
        Metres above the level from which depths are to be measured: a DEM, or the name of a
        column or map in the file. Without it, depths are below the ground, and a table's column of
        elevations is kept as ``unused_elevation``.

    Returns
    -------
    xarray.Dataset
        As from `observations`, a point for each valid pixel: ``value`` in m or m/yr, positive
        toward the satellite; ``look``; ``x`` in metres east and north of ``attrs["origin"]``;
        ``lon`` and ``lat`` in degrees.

    Examples
    --------
    A file in cm, positive away from the satellite, comes back in m, positive toward it:

    >>> from pathlib import Path
    >>> import terracal as tc
    >>> rows = "lon,lat,value\n14.1,40.8,-3\n14.2,40.8,-1\n14.1,40.9,2\n"
    >>> _ = Path("los.csv").write_text(rows)
    >>> scene = tc.read_insar("los.csv", units="cm", positive="away", heading=-12, incidence=39)
    >>> scene["value"].values.tolist(), scene["look"].values.round(2).tolist()
    ([0.03, 0.01, -0.02], [-0.62, -0.13, 0.78])
    """
    elevation_name = elevation if isinstance(elevation, str) and not _is_file(elevation) else None
    file = data_of(existing(path))
    scene = open_scene(file, variable, nodata, columns, sheet, encoding, elevation_name)
    arguments = zip(_GEOMETRY, (look, heading, azimuth, incidence, lv_theta, lv_phi), strict=True)
    geometry = {name: given for name, given in arguments if given is not None}
    pixels = Pixels(scene, origin=None if origin is None else as_origin(origin))
    if crs is not None:
        pixels.scale = _apply_crs(scene, as_crs(crs))
    scene.wavelength = scene.wavelength if wavelength is None else wavelength
    file_units = units_of(scene, units)
    missing = unstated(scene, file_units, positive, geometry)
    if missing or file_units is None:
        unsaid = ", nor ".join(missing.values())
        raise ValueError(f"{scene.file} does not state {unsaid}.{hint_for(scene, missing)}")
    to_metres = _metres_per_unit(file_units, scene.wavelength) * _sign(scene, positive)

    if region is not None and not pixels.is_placed:
        raise ValueError("region= is in degrees, so crs='local' needs origin= with it.")
    pixels.load(nodata, region)
    if region is not None:
        pixels.keep(region_mask(*pixels.lonlat(pixels.index), region, scene.file))
    pixels.apply_masks(mask, coherence, min_coherence)

    direction = look_vectors(pixels, geometry)
    if direction.ndim == 2:
        pixels.add("look", direction)
    if "weight" in scene.layers:
        pixels.add("weight", pixels.layer("weight", scene.layers["weight"]))
    errors = scene.layers.get("sd") if sd is None and covariance is None else sd
    if errors is not None:
        pixels.add("sd", _errors(pixels, errors, file_units))
    heights = scene.layers.get("elevation") if elevation is None or elevation_name else elevation
    if heights is not None:
        pixels.add("elevation", _elevations(pixels, heights))
    if scene.is_list:  # files that were joined twice, or tiles that overlap
        parts = [*scene.centres(pixels.index), pixels.known["value"], pixels.known.get("look")]
        rows = np.column_stack([part for part in parts if part is not None])
        pixels.keep(~pd.DataFrame(rows).duplicated().to_numpy())

    variables: dict[str, Any] = {"look": direction} | pixels.known
    dims = ("point", "component")[-direction.ndim :]
    variables["look"] = xr.DataArray(variables["look"], {"component": AXES}, dims)
    variables["value"] = variables["value"].astype(float) * to_metres
    if covariance is not None:
        variables["covariance"] = pixels.covariance(covariance) * to_metres**2
    source = _to_observations(pixels, variables, file_units.called("m"))
    if "unused_elevation" in scene.layers and heights is None:
        source["unused_elevation"] = "point", _elevations(pixels, scene.layers["unused_elevation"])
    return source


def _to_observations(pixels: Pixels, variables: dict[str, Any], units: str) -> xr.Dataset:
    """Make the observations, in metres from the user's origin or from the pixels' middle."""
    degrees = pixels.lonlat(pixels.index) if pixels.is_placed else None
    centre = pixels.origin or (degrees and centre_of(*degrees))
    if degrees and centre and pixels.scene.crs != LOCAL:
        x = project(*degrees, centre)
    else:
        x = np.column_stack(pixels.position(pixels.index))
    # No pixel comes twice by now, and searching for repeats would double the memory.
    source = observations(x, units=units, merge_repeats=False, **variables)
    source.attrs = {"origin_chosen": 1} if pixels.origin else {}
    source["x"].attrs["units"] = "m"
    return placed(source, *degrees, centre) if degrees and centre else source


def open_scene(
    file: Path,
    variable: str | int | None = None,
    nodata: float | None = None,
    columns: ColumnRoles | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    elevation: str | None = None,
) -> Scene:
    kind = kind_of(file)
    if kind in RASTER_KINDS:
        raster = open_raster(file)
        scene = read_map(raster, choose(raster, "value", variable), nodata)
        if scene.format is not MINTPY_COMPONENT and "vertical" not in raster.names:
            scene.layers |= geometry_beside(scene)
        if elevation is not None:
            name = elevation if elevation in raster.names else existing(elevation)
            scene.layers["elevation"] = f"{file}:{name}"
        return scene
    if kind.startswith("matlab"):
        if elevation is not None:
            existing(elevation)
        return read_gbis(file, nodata)
    table = read_table(file, recognise=role_of, nodata=nodata, sheet=sheet, encoding=encoding)
    return from_table(file, table, columns, None if variable is None else str(variable), elevation)


def _is_file(name: str) -> bool:
    return any(
        Path(candidate).expanduser().is_file() for candidate in (name, name.rpartition(":")[0])
    )


def _apply_crs(scene: Scene, crs: str) -> float:
    """Give the scene the user's reference system, and return the factor to that system's units."""
    x, y = scene.centres(np.linspace(0, np.prod(scene.shape) - 1, 101, dtype=int))
    x, y = x[np.isfinite(x + y)], y[np.isfinite(x + y)]
    if scene.crs is None or scene.crs_assumed:
        scene.crs = crs
        return coordinate_scale(x, y, crs, scene.file, scene.in_km)
    if crs == LOCAL or not np.allclose(transform(x, y, scene.crs, crs), (x, y), 1e-5, 1e-3):
        raise ValueError(
            f"{scene.file} states another coordinate system than crs={crs[:60]!r}. crs= describes "
            "the file, not the result: leave it out, or correct the file."
        )
    return 1.0


def units_of(scene: Scene, given: str | None) -> Units | None:
    """Return the units that the file states, or else the user's, or else the format's."""
    stated = scene.units
    user_units = parse_units(given)
    format_units = parse_units(scene.format.units)
    is_rate = {"vel", "velocity", "vlos", "rate"}.intersection(split_name(scene.variable)[0])
    if is_rate and user_units and parse_units(stated) == Units(user_units.length, per_year=False):
        stated = given  # a header such as "velocity (mm)" leaves the year unsaid
    units = resolve_units(scene.file, stated, given)
    if units and format_units and not scene.units and units.length != format_units.length:
        raise _contradiction(scene, f"in {format_units}", f"units={given!r}")
    return units or format_units


def sign_of(scene: Scene) -> str | None:
    stated = str(scene.positive).casefold()
    return stated if stated in _SIGNS else scene.format.positive


def unstated(
    scene: Scene, units: Units | None, positive: str | None, geometry: Collection[str]
) -> dict[str, str]:
    """Describe all that neither the file nor the user has stated, by the argument that gives it."""
    missing = {}
    if units is None:
        missing["units"] = f"its units (pass units={CHOICES}; or 'rad' with wavelength=)"
    elif units.length == "rad" and scene.wavelength is None:
        missing["wavelength"] = (
            "its wavelength (pass wavelength= in metres; Sentinel-1's is 0.05546576)"
        )
    if positive is None and sign_of(scene) is None:
        missing["positive"] = "its sign (pass positive='toward' or 'away' from the satellite)"
    if not geometry and convention_of((), scene.layers) is None:
        if "heading" in scene.layers:
            missing["incidence"] = "its incidence (pass incidence= in degrees, or look=)"
        elif "incidence" in scene.layers:
            missing["heading"] = "its heading (pass heading= or azimuth= in degrees, or look=)"
        else:
            missing["look"] = (
                "its geometry (pass look=(east, north, up), or incidence= with heading= or "
                "azimuth=, or lv_theta= and lv_phi=)"
            )
    if scene.crs is None:
        missing["crs"] = (
            "its coordinate system (pass crs='EPSG:4326' for degrees, a projection's code, or "
            "'local' for metres)"
        )
    return missing


def hint_for(scene: Scene, missing: Collection[str]) -> str:
    hints = [text for argument, text in scene.format.hints.items() if argument in missing]
    if "units" in missing or "positive" in missing:
        hints += [text for part, text in HINTS_BY_NAME.items() if part in scene.file]
    return "".join(f" {text}." for text in hints)


def _metres_per_unit(units: Units, wavelength: float | None) -> float:
    if units.length != "rad":
        return units.metres
    if not isinstance(wavelength, int | float | np.number) or not 0.005 < wavelength < 1:
        raise ValueError(
            f"wavelength={wavelength!r} is not a radar's in metres. Sentinel-1's is 0.05546576."
        )
    return wavelength / (4 * np.pi)  # there and back


def _sign(scene: Scene, positive: str | None) -> int:
    stated_sign = _SIGNS.get(str(sign_of(scene)))
    sign = stated_sign if positive is None else _SIGNS.get(str(positive).casefold())
    if sign is None:
        raise ValueError(f"positive={positive!r} must be 'toward' or 'away' (from the satellite).")
    if stated_sign not in (None, sign):
        raise _contradiction(scene, f"positive {sign_of(scene)}", f"positive={positive!r}")
    return sign


def _contradiction(scene: Scene, stated: str, given: str) -> ValueError:
    return ValueError(
        f"{scene.file} ({scene.format.name}) is {stated}, but {given}. That describes the file, "
        "not the result: leave it out. If the file was converted, rescale the result's value."
    )


def _elevations(pixels: Pixels, given: Layer) -> np.ndarray:
    heights = np.asarray(pixels.layer("elevation", given))
    in_metres = heights * METRES_IN.get(pixels.units.get("elevation"), 1)
    return np.where(heights > -999, in_metres, np.nan)  # a DEM's voids, as no land is so low


def _errors(pixels: Pixels, given: Layer, file_units: Units) -> np.ndarray:
    """Return the standard errors in metres, with zeros raised to the least positive one.

    The reference pixel's error is zero by definition, which would pin a fit to it.
    """
    sd = np.broadcast_to(pixels.layer("sd", given), pixels.index.shape)
    units = parse_units(pixels.units.get("sd")) or file_units
    if units.per_year and not file_units.per_year:
        raise ValueError(
            f"sd= is in {units}, so it is not the error of {pixels.scene.file}'s displacement. "
            "Name the right map, as in sd='FILE:NAME', or leave sd= out."
        )
    if (sd < 0).any() or not (sd > 0).any():
        raise ValueError(
            "sd= must be positive. For a table without errors, pass columns={'sd': None}."
        )
    floored = np.where(sd == 0, sd[sd > 0].min(), sd)
    return floored * _metres_per_unit(units, pixels.scene.wavelength)
