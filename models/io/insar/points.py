"""InSAR as lists of points: GBIS's .mat files, and tables."""

import re
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from ...geo.projection import LONLAT
from ...prepare.units import parse_units
from ..conventions import SD_WORDS, mask_nodata, position_role, split_name, units_in_notes
from ..files import check_shape, kind_of, parsing
from ..tables.table import ColumnRoles, Table, warn_at_lines
from . import formats
from .geometry import COMPONENTS
from .scenes import Scene

_GBIS = {
    "value": ("Phase",),
    "lon": ("Lon",),
    "lat": ("Lat",),
    "heading": ("Heading",),
    "incidence": ("Inc", "Incidence"),  # the second is GBIS 3's
}
_SPELLINGS = {
    "x": "x easting",
    "y": "y northing",
    "sd": "vstd",
    "weight": "weight w npixels pixels",
    "cell_size": "cellsize",
    "coherence": "coherence coh corr correlation cc temporalcoherence",
    "heading": "heading head headingangle trackangle",
    "azimuth": "",  # headers mean the heading by it just as often
    "incidence": "incidence inc incidenceangle incangle",
    "look_east": "lookeast looke lose loseast e ue east lx",
    "look_north": "looknorth lookn losn losnorth n un north ly",
    "look_up": "lookup looku losu losup u uu up lz",
}
_ROLES = ("lon", "lat", "value", "elevation", *_SPELLINGS)
_ANGLES = ("heading", "azimuth", "incidence")
_VALUE_WORDS = {"value", "los", "dlos", "vlos", "disp", "displacement", "deformation", "rate"}
_VALUE_WORDS |= {"vel", "velocity", "phase", "unw", "sight", "range"}
_HEIGHTS = {"elevation", "elev", "height", "hgt", "altitude", "dem"}
# What else a table of points gives the error of.
_OTHER_WORDS = _HEIGHTS | {"h", "acceleration", "acc", "seasonality", "amplitude"}
_OTHER_WORDS |= {"lon", "lat", "longitude", "latitude", "easting", "northing", "position", "topo"}
METRES_IN: dict[str | None, float] = {"km": 1e3, "ft": 0.3048, "feet": 0.3048, "foot": 0.3048}
_EGMS = {"lon": "longitude", "lat": "latitude", "value": "mean_velocity"}
_EGMS |= dict(zip(COMPONENTS, ("los_east", "los_north", "los_up"), strict=True))


def read_gbis(path: Path, nodata: float | None) -> Scene:
    with parsing(path, "a MATLAB file"):
        if kind_of(path) == "matlab-hdf5":
            with h5py.File(path) as file:
                names = _gbis_names(path, {k: getattr(v, "shape", ()) for k, v in file.items()})
                arrays = {name: file[name][:] for name in names.values()}
        else:
            names = _gbis_names(path, {name: shape for name, shape, _ in scipy.io.whosmat(path)})
            wanted = [*names.values(), "Metadata"]
            arrays = scipy.io.loadmat(path, variable_names=wanted, simplify_cells=True)
        if np.iscomplexobj(arrays["Phase"]):
            raise ValueError(f"{path.name} holds wrapped, complex phase. Unwrap it first.")
        phase, lon, lat, *angles = (np.ravel(arrays[n]).astype(float) for n in names.values())
    if not len(lon) == len(lat) == len(phase) or set(map(len, angles)) - {1, len(phase)}:
        raise ValueError(f"{path.name}: {list(names.values())} must have a value for each pixel.")
    phase[np.isnan(lon + lat)] = np.nan
    phase = mask_nodata(phase, nodata, path.name)
    scene = Scene(path, formats.GBIS, phase.__getitem__, lon, lat, LONLAT, is_list=True)
    scene.variable, scene.units = "Phase", "rad"
    scene.layers = {"heading": angles[0].squeeze(), "incidence": angles[1].squeeze()}
    scene.contents = {name: role for role, name in names.items()}
    if isinstance(metadata := arrays.get("Metadata"), dict):  # MintPy's save_gbis.py adds it
        scene.note_radar(metadata)
    return scene


def _gbis_names(path: Path, shapes: dict[str, tuple[int, ...]]) -> dict[str, str]:
    names = {role: next((n for n in own if n in shapes), own[0]) for role, own in _GBIS.items()}
    if missing := [name for name in names.values() if name not in shapes]:
        raise ValueError(
            f"{path.name} lacks GBIS's variables {missing}, or is cut short. It has {list(shapes)}."
        )
    for name in names.values():
        check_shape(path, shapes[name])
    return names


def role_of(name: str, any_error: bool = False) -> str | None:
    words, units = split_name(name)
    if position := position_role(words):
        return position
    if SD_WORDS.intersection(words):
        return "sd" if any_error or not _OTHER_WORDS.intersection(words) else None
    if words in (["east"], ["north"]) and units:
        return "x" if words == ["east"] else "y"
    for role, spellings in _SPELLINGS.items():
        if "".join(words) in spellings.split():
            return role
    return "value" if _VALUE_WORDS.intersection(words) else None


def from_table(
    path: Path,
    table: Table,
    columns: ColumnRoles | None,
    variable: str | None,
    elevation: str | None,
) -> Scene:
    own, layout = _recognised(table)
    if layout and (columns is None or isinstance(columns, Mapping)):
        found = table.amended(layout, columns, _ROLES)
        found |= {"value": table.column(variable)} if variable else {}
    else:
        found = _find(table, columns, variable)
    if elevation is not None:
        found["elevation"] = table.column(elevation, " Nor is elevation= the name of a file.")
    table.require_columns(found, (*(("lon", "lat") if "x" not in found else "xy"), "value"))
    if "lon" in found and "lat" in found:
        x, y = table.degrees(found["lon"], "lon"), table.degrees(found["lat"], "lat")
        crs, in_km = LONLAT, False
    else:
        (x, y, in_km), crs = table.coordinates(found["x"], found["y"]), None
    values = table.measurements(found["value"])
    if table.nodata is None and not np.isnan(values).all():
        warn_at_lines(
            table.file, table.lines[np.isnan(values)], "rows without a value were left out"
        )

    scene = Scene(path, own, values.__getitem__, x, y, crs, is_list=True)
    scene.crs_assumed = table.names is None and columns is None and not layout
    scene.in_km = in_km or own is formats.OKINV
    scene.units = table.units(found["value"]) or units_in_notes(table.notes)
    if own is formats.EGMS:  # its other columns of motion are dates
        scene.units = "mm/yr" if [found["value"]] == table.called("mean_velocity") else "mm"
    scene.variable, scene.contents = table.heading(found["value"]), table.roles(found)
    scene.layers |= _measures(table, found, np.isnan(values), scene.units) | _heights(table, found)
    scene.layers |= _geometry(table, found, own)
    return scene


def _recognised(table: Table) -> tuple[formats.Format, dict[str, int]]:
    """The program that wrote the table, and the column of each role, if its layout is fixed."""

    def in_order(*roles: str) -> dict[str, int]:
        return {role: column for column, role in enumerate(roles)}

    width, header = len(table.columns), " ".join(table.names or ()).casefold()
    if width >= 6 and any("Reference (Lon,Lat)" in note for note in table.notes):
        table.names = None
        return formats.VMOD, in_order("lon", "lat", "heading", "incidence", "value")
    if re.fullmatch("xx? yy? dd? ee? lx ly lz", header):
        return formats.VSM, in_order("x", "y", "value", "sd", *COMPONENTS)
    if all(table.called(name) for name in ("pid", *_EGMS.values())):
        names = _EGMS | {"coherence": "temporal_coherence"}
        return formats.EGMS, {role: table.column(n) for role, n in names.items() if table.called(n)}
    if not header and width in (6, 7) and all(map(table.is_numeric, range(6))):
        look = np.column_stack([table.numbers(column) for column in (3, 4, 5)])
        points_down = np.isclose(np.linalg.norm(look, axis=1), 1, atol=0.02) & (look[:, 2] < 0)
        if points_down.mean() > 0.9 and np.nanmax(np.abs(table.numbers(0))) < 1000:
            return formats.OKINV, in_order("x", "y", "value", *COMPONENTS)
    return formats.TABLE, {}


def _measures(
    table: Table, found: dict[str, int], empty: np.ndarray, units: str | None
) -> dict[str, np.ndarray]:
    """Each point's sd, weight and coherence, where the table has them."""
    present = [role for role in ("weight", "cell_size", "coherence") if role in found]
    layers: dict[str, np.ndarray] = {role: table.measurements(found[role]) for role in present}
    for role in layers.keys() - {"coherence"}:
        good = empty | (layers[role] > 0)
        table.require(good, found[role], f"must be positive, as a {role}")
    if "cell_size" in layers:
        layers["weight"] = layers.pop("cell_size") ** 2
    if "sd" in found:
        layers["sd"] = table.errors(found["sd"], empty)
        own, main = parse_units(table.units(found["sd"])), parse_units(units)
        if own and own != main:
            if not main or "rad" in (own.length, main.length) or own.per_year > main.per_year:
                raise ValueError(
                    f"{table.file}: its values and {table.label(found['sd'])} need units of one "
                    "kind. To leave the errors out, pass columns={'sd': None}."
                )
            layers["sd"] *= own.metres / main.metres
    return layers


def _heights(table: Table, found: dict[str, int]) -> dict[str, np.ndarray]:
    """Return the elevations that were asked for, or else any that the header names, as unused."""
    words = [set(split_name(name)[0]) for name in table.names or ()]
    named = [
        j for j, own in enumerate(words) if own & _HEIGHTS and own <= _HEIGHTS | set(METRES_IN)
    ]
    spare = next((j for j in named if j not in found.values() and table.is_numeric(j)), None)
    if (column := found.get("elevation", spare)) is None:
        return {}
    spelt = [table.units(column), *(words[column] if words else ())]
    heights = table.numbers(column) * next((METRES_IN[u] for u in spelt if u in METRES_IN), 1)
    return {"elevation" if "elevation" in found else "unused_elevation": heights}


def _geometry(table: Table, found: dict[str, int], own: formats.Format) -> dict[str, np.ndarray]:
    if all(role in found for role in COMPONENTS):
        sign = -1 if own is formats.OKINV else 1
        return {role: sign * table.numbers(found[role]) for role in COMPONENTS}
    angles = {role: table.numbers(found[role]) for role in _ANGLES if role in found}
    # VMOD writes either radians or degrees.
    in_radians = own is formats.VMOD and np.all(angles.get("incidence", 90) < np.pi / 2)
    for role, values in angles.items():
        if in_radians or str(parse_units(table.units(found[role]))) == "rad":
            angles[role] = np.degrees(values)
    return angles


def _find(table: Table, columns: ColumnRoles | None, variable: str | None) -> dict[str, int]:
    chosen = {"value": table.column(variable)} if variable else {}
    if chosen and (columns is None or isinstance(columns, Mapping)):
        columns = {**(columns or {}), "value": chosen["value"] + 1}
    found = table.find(columns, role_of, _ROLES) | chosen
    width = len(table.columns)
    if table.names is None and columns is None and (width == 3 or _ends_with_counts(table)):
        found = table.unnamed_positions(0) | {"value": 2}
    if table.names and width == 3 and len(found) == 2 and "value" not in found:
        found["value"] = ({0, 1, 2} - set(found.values())).pop()
    return {role: j for role, j in found.items() if role not in "xy" or "lon" not in found}


def _ends_with_counts(table: Table) -> bool:
    """Whether, of four columns, only the third can be the displacement."""
    if len(table.columns) != 4:
        return False
    third, fourth = table.numbers(2), table.numbers(3)
    return bool(((fourth % 1 == 0) & (fourth > 0)).all() and (third % 1 > 0).any())
