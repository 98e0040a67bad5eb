"""``terracal inspect``: a file's format and contents, what it lacks, and the call to read it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from ..geo.projection import LONLAT, system_name
from ..io.conventions import sentinel_indices
from ..io.files import atomic, data_of, existing, kind_of, parsing
from ..io.grids import read_grid
from ..io.insar import formats
from ..io.insar import reader as insar
from ..io.insar.geometry import convention_of
from ..io.insar.layers import Pixels
from ..io.insar.looks import look_vectors
from ..io.insar.rasters import RASTER_KINDS, choose, open_raster, roles_in
from ..io.insar.scenes import Scene
from ..io.stations import reader as stations
from ..io.stations.columns import MEASURED
from ..io.stations.columns import role_of as station_role
from ..io.tables.reader import read_table
from ..io.tables.table import Table
from ..prepare.stations import ERRORS_OF, station_labels
from ..prepare.units import CHOICES
from . import one_line
from .quick_look import Picture, draw

_ANY_MAP = (formats.GEOTIFF, formats.VRT, formats.ENVI, formats.NETCDF, formats.TABLE)
_MAX_LISTED = 24
_WIDEST_SCENE = 20  # degrees


@dataclass
class Inspection:
    """What was learnt of a file, and the arguments that its reader needs."""

    kind: str
    reader: str
    summary: dict[str, str] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)  # by the argument that supplies it
    given: dict[str, object] = field(default_factory=dict)
    argument: str = ""  # the reader's argument that takes the file, if it is not the first
    advice: str = ""
    picture: Picture | None = None


def run_inspect(file: Path, variable: str | None, out: Path | None, overwrite: bool) -> None:
    path = data_of(existing(file))
    if out and out.exists() and (not overwrite or out.samefile(path)):
        raise ValueError(f"{out} exists. Choose another --out, or pass --overwrite.")
    inspection = inspect(path, variable)
    print(one_line(f"{path.name}: {inspection.kind}"))
    for label, text in inspection.summary.items():
        print(f"  {label:<12}", one_line(text))
    if inspection.missing:
        print("\nIt does not state:")
        for text in inspection.missing.values():
            print(" ", one_line(text))
    quoted = repr(str(path))
    arguments = ["...", f"{inspection.argument}={quoted}"] if inspection.argument else [quoted]
    arguments += [f"{name}={value!r}" for name, value in inspection.given.items()]
    arguments += [f"{name}=..." for name in inspection.missing]
    print(f"\nRead it with:\n  tc.{inspection.reader}({', '.join(arguments)})")
    if inspection.advice:
        print(f"\n{one_line(inspection.advice)}")
    if out:
        if inspection.picture is None:
            raise ValueError(f"{path.name} holds no map to draw. Leave out --out.")
        with atomic(out) as temporary:
            draw(inspection.picture).savefig(temporary, format=out.suffix[1:] or "png", dpi=130)
        print(f"\nWrote {out}")


def inspect(path: Path, variable: str | None = None) -> Inspection:
    kind = kind_of(path)
    if kind == "hdf5":
        with parsing(path, "HDF5"), h5py.File(path) as file:
            if "terracal" in file:
                return Inspection("saved by terracal", "load")
    if kind in RASTER_KINDS:
        return _inspect_raster(path, variable)
    if kind.startswith("matlab"):
        return _inspect_scene(insar.open_scene(path, nodata=np.nan), variable)
    return _inspect_table(path, variable)


def _inspect_raster(path: Path, variable: str | None) -> Inspection:
    raster = open_raster(path)
    try:
        name = choose(raster, "value", variable)
    except ValueError as ambiguity:
        if variable is not None:
            raise
        inspection = Inspection(raster.format.name, "read_insar")
        roles = roles_in(raster)
        inspection.summary["holds"] = _list_roles(roles)
        if convention_of((), roles.values()):
            inspection.advice = "It is a geometry, for the scene's own file to be read with."
            inspection.argument = "look"
        else:
            hint = f"which map to read. {ambiguity} --variable inspects one."
            inspection.missing["variable"] = hint
        return inspection
    return _inspect_scene(insar.open_scene(path, name, np.nan), variable)


def _inspect_table(path: Path, variable: str | None) -> Inspection:
    with warnings.catch_warnings():  # the right reader repeats its warnings below
        warnings.simplefilter("ignore")
        is_scene = _holds_a_scene(path, variable)
    if is_scene:
        return _inspect_scene(insar.open_scene(path, variable, np.nan), variable)
    table = read_table(path, recognise=station_role)
    try:
        return _inspect_stations(path, table)
    except ValueError as error:
        holds = {"rows": f"{len(table.lines):,}", "holds": _list_roles(table.roles({}))}
        inspection = Inspection("table", "read_stations", holds, {"columns": str(error)})
        inspection.advice = "tc.read_insar, tc.read_grid and tc.read_ensemble read tables too."
        return inspection


def _holds_a_scene(path: Path, variable: str | None) -> bool:
    """Return whether a table holds an InSAR scene or a grid, and not stations.

    Stations have names, components or errors, and no radar's geometry.
    """
    try:
        scene = insar.open_scene(path, variable, np.nan)
    except ValueError:
        return False
    if scene.format is not formats.TABLE or "incidence" in scene.layers:
        return True
    if any(word in name.casefold() for name in scene.contents for word in ("los", "look")):
        return True
    try:
        stations.identify(read_table(path, recognise=station_role), None)
    except ValueError:
        return True
    return not set(map(station_role, scene.contents)) & {"name", *MEASURED[1:]}


def _inspect_scene(scene: Scene, variable: str | None) -> Inspection:
    try:
        units, written = insar.units_of(scene, None), None
    except ValueError:
        units, written = None, f"{scene.units!r}, which are not known"
    inspection = Inspection(scene.format.name, "read_insar")
    inspection.missing = insar.unstated(scene, units, None, ())
    inspection.advice = insar.hint_for(scene, inspection.missing).strip()
    inspection.given = {"variable": variable} if variable else {}
    pixels = Pixels(scene)
    try:
        pixels.load(None)
    except ValueError as error:
        pixels.load(np.nan)
        inspection.missing["nodata"] = f"what its zeros are ({error})"
    x, y = scene.centres(pixels.index)
    values = pixels.known["value"]
    sign = insar.sign_of(scene)
    size = " × ".join(f"{n:,}" for n in scene.shape)
    summary = {
        "values": f"{size}, of which {len(values):,} are valid: {_span(values)}",
        "units": written or (units and str(units)),
        "wavelength": scene.wavelength and f"{scene.wavelength:.6g} m",
        "sign": sign and f"positive {sign}{' from' if sign == 'away' else ''} the satellite",
        "geometry": _geometry(pixels, inspection),
        "extent": _extent(x, y, scene.crs, scene.in_km),
        "holds": _list_roles(scene.contents | {scene.variable: "value"}),
    }
    inspection.summary = {label: text for label, text in summary.items() if text}
    if (marks := sentinel_indices(values)).size:
        inspection.missing["nodata"] = f"its mark for no data (perhaps nodata={values[marks[0]]!s})"
    label = f"{units or 'units not stated'}{f', positive {sign}' if sign else ''}"
    inspection.picture = Picture(scene.file, x, y, values, label, scene.crs == LONLAT)
    if not scene.is_list:
        inspection.picture.image = np.full(scene.shape, np.nan, values.dtype), scene.centres
        inspection.picture.image[0].flat[pixels.index] = values
    is_any_map = scene.format in _ANY_MAP and not (scene.layers or sign or inspection.advice)
    if is_any_map and (grid := _as_grid(scene.path, variable)) is not None:
        if np.ptp(grid["lon"].values) > _WIDEST_SCENE:
            inspection.reader = "read_grid"
            inspection.missing = {
                k: text for k, text in inspection.missing.items() if k == "nodata"
            }
        else:
            inspection.advice = (
                "If it is not InSAR but a field such as uplift, tc.read_grid reads it."
            )
    return inspection


def _inspect_stations(path: Path, table: Table) -> Inspection:
    file_format, columns = stations.identify(table, None)
    inspection = Inspection(
        file_format.name if file_format else "table of stations", "read_stations"
    )
    try:
        units = stations.units_of(table, columns, file_format, None)
    except ValueError:
        units = {}
    if not units:
        inspection.missing["units"] = f"its units (pass units={CHOICES})"
    if "x" in columns:
        inspection.missing["crs"] = (
            "its coordinate system (pass crs= with a code such as 'EPSG:32633')"
        )
        x, y, in_km = table.coordinates(columns["x"], columns["y"])
        crs = None
    else:
        x, y = (table.degrees(columns[role], role) for role in ("lon", "lat"))
        crs, in_km = LONLAT, False
    motion = {role: table.numbers(columns[role]) for role in ERRORS_OF if role in columns}
    count = len(x)
    if crs and "name" in columns:
        count = station_labels(x, y, np.array(table.columns[columns["name"]])).max() + 1
    stated = ", ".join(dict.fromkeys(map(str, units.values())))
    words = {"rate": "up"}
    summary = {
        "stations": f"{count:,}, in {len(x):,} rows" if count < len(x) else f"{count:,}",
        "motion": "; ".join(f"{words.get(r, r)} {_span(v)}" for r, v in motion.items()),
        "errors": "stated" if set(ERRORS_OF.values()) & set(columns) else "none",
        "units": stated,
        "extent": _extent(x, y, crs, in_km),
        "holds": _list_roles(table.roles(columns)),
    }
    inspection.summary = {label: text for label, text in summary.items() if text}
    label = stated or "units not stated"
    inspection.picture = Picture(path.name, x, y, motion.get("rate"), label, crs == LONLAT)
    if "east" in motion and "north" in motion:
        inspection.picture.arrows = motion["east"], motion["north"]
    return inspection


def _as_grid(path: Path, variable: str | None) -> xr.DataArray | None:
    try:
        return read_grid(path, variable=variable, nodata=np.nan)
    except ValueError:
        return None


def _geometry(pixels: Pixels, inspection: Inspection) -> str:
    scene = pixels.scene
    if (way := convention_of((), scene.layers)) is None:
        return ", ".join(role for role in ("heading", "incidence") if role in scene.layers)
    try:
        look = np.nanmedian(look_vectors(pixels, {}).reshape(-1, 3), axis=0)
    except ValueError as error:
        inspection.missing["look"] = f"a geometry that serves ({error})"
        return ""
    shown = ", ".join(f"{part:.3f}" for part in look)
    side = ", of a radar that looks left" if scene.looks_left else ""
    return f"look vector about ({shown}), from its {', '.join(way)}{side}"


def _extent(x: np.ndarray, y: np.ndarray, crs: str | None, in_km: bool) -> str:
    if crs == LONLAT:
        return f"longitude {_span(x, 7)}, latitude {_span(y, 7)}"
    units = " km" if in_km else ""
    system = f" in {system_name(crs)}" if crs else units
    return f"x {_span(x, 7)}, y {_span(y, 7)}{system}"


def _span(values: np.ndarray, digits: int = 4) -> str:
    return f"{np.nanmin(values):.{digits}g} to {np.nanmax(values):.{digits}g}"


def _list_roles(roles: Mapping[str, str]) -> str:
    """List the names with their roles. If there are too many, those with a role come first."""
    names = sorted(roles, key=lambda name: len(roles) > _MAX_LISTED and not roles[name])
    shown = [f"{n} ({roles[n]})" if roles[n] not in ("", n) else n for n in names[:_MAX_LISTED]]
    hidden = len(names) - len(shown)
    return ", ".join(shown) + (f" and {hidden:,} more" if hidden else "")
