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
    names = {
        role: next((name for name in spellings if name in shapes), spellings[0])
        for role, spellings in _GBIS.items()
    }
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
    file_format, layout = _identify_format(table)
    if layout and (columns is None or isinstance(columns, Mapping)):
        column_of = table.amended(layout, columns, _ROLES)
        column_of |= {"value": table.column(variable)} if variable else {}
    else:
        column_of = _find_columns(table, columns, variable)
    if elevation is not None:
        column_of["elevation"] = table.column(elevation, " Nor is elevation= the name of a file.")
    position = ("x", "y") if "x" in column_of else ("lon", "lat")
    table.require_columns(column_of, (*position, "value"))
    if "lon" in column_of and "lat" in column_of:
        x, y = table.degrees(column_of["lon"], "lon"), table.degrees(column_of["lat"], "lat")
        crs, in_km = LONLAT, False
    else:
        x, y, in_km = table.coordinates(column_of["x"], column_of["y"])
        crs = None
    values = table.measurements(column_of["value"])
    if table.nodata is None and not np.isnan(values).all():
        warn_at_lines(
            table.file, table.lines[np.isnan(values)], "rows without a value were left out"
        )

    scene = Scene(path, file_format, values.__getitem__, x, y, crs, is_list=True)
    scene.crs_assumed = table.names is None and columns is None and not layout
    scene.in_km = in_km or file_format is formats.OKINV
    scene.units = table.units(column_of["value"]) or units_in_notes(table.notes)
    if file_format is formats.EGMS:  # its other columns of motion are dates
        scene.units = "mm/yr" if [column_of["value"]] == table.called("mean_velocity") else "mm"
    scene.variable = table.heading(column_of["value"])
    scene.contents = table.roles(column_of)
    scene.layers |= _quality_layers(table, column_of, np.isnan(values), scene.units)
    scene.layers |= _heights(table, column_of)
    scene.layers |= _geometry(table, column_of, file_format)
    return scene


def _identify_format(table: Table) -> tuple[formats.Format, dict[str, int]]:
    """Return the table's format, and the column of each role if its layout is fixed."""

    def in_order(*roles: str) -> dict[str, int]:
        return {role: column for column, role in enumerate(roles)}

    width = len(table.columns)
    header = " ".join(table.names or ()).casefold()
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


def _quality_layers(
    table: Table, column_of: dict[str, int], empty: np.ndarray, units: str | None
) -> dict[str, np.ndarray]:
    """Return each point's sd, weight and coherence, where the table has them."""
    present = [role for role in ("weight", "cell_size", "coherence") if role in column_of]
    layers: dict[str, np.ndarray] = {role: table.measurements(column_of[role]) for role in present}
    for role in layers.keys() - {"coherence"}:
        good = empty | (layers[role] > 0)
        table.require(good, column_of[role], f"must be positive, as a {role}")
    if "cell_size" in layers:
        layers["weight"] = layers.pop("cell_size") ** 2
    if "sd" in column_of:
        layers["sd"] = table.errors(column_of["sd"], empty)
        sd_units, value_units = parse_units(table.units(column_of["sd"])), parse_units(units)
        if sd_units and sd_units != value_units:
            if (
                not value_units
                or "rad" in (sd_units.length, value_units.length)
                or sd_units.per_year > value_units.per_year
            ):
                raise ValueError(
                    f"{table.file}: its values and {table.label(column_of['sd'])} need units of "
                    "one kind. To leave the errors out, pass columns={'sd': None}."
                )
            layers["sd"] *= sd_units.metres / value_units.metres
    return layers


def _heights(table: Table, column_of: dict[str, int]) -> dict[str, np.ndarray]:
    """Return the elevations that were asked for, or else any that the header names, as unused."""
    words = [set(split_name(name)[0]) for name in table.names or ()]
    named = [
        j
        for j, name_words in enumerate(words)
        if name_words & _HEIGHTS and name_words <= _HEIGHTS | set(METRES_IN)
    ]
    spare = next((j for j in named if j not in column_of.values() and table.is_numeric(j)), None)
    if (column := column_of.get("elevation", spare)) is None:
        return {}
    spellings = [table.units(column), *(words[column] if words else ())]
    heights = table.numbers(column) * next((METRES_IN[u] for u in spellings if u in METRES_IN), 1)
    return {"elevation" if "elevation" in column_of else "unused_elevation": heights}


def _geometry(
    table: Table, column_of: dict[str, int], file_format: formats.Format
) -> dict[str, np.ndarray]:
    if all(role in column_of for role in COMPONENTS):
        sign = -1 if file_format is formats.OKINV else 1
        return {role: sign * table.numbers(column_of[role]) for role in COMPONENTS}
    angles = {role: table.numbers(column_of[role]) for role in _ANGLES if role in column_of}
    # VMOD writes either radians or degrees.
    in_radians = file_format is formats.VMOD and np.all(angles.get("incidence", 90) < np.pi / 2)
    for role, values in angles.items():
        if in_radians or str(parse_units(table.units(column_of[role]))) == "rad":
            angles[role] = np.degrees(values)
    return angles


def _find_columns(
    table: Table, columns: ColumnRoles | None, variable: str | None
) -> dict[str, int]:
    chosen = {"value": table.column(variable)} if variable else {}
    if chosen and (columns is None or isinstance(columns, Mapping)):
        columns = {**(columns or {}), "value": chosen["value"] + 1}
    column_of = table.find(columns, role_of, _ROLES) | chosen
    width = len(table.columns)
    if table.names is None and columns is None and (width == 3 or _ends_with_counts(table)):
        column_of = table.unnamed_positions(0) | {"value": 2}
    if table.names and width == 3 and len(column_of) == 2 and "value" not in column_of:
        column_of["value"] = ({0, 1, 2} - set(column_of.values())).pop()
    return {role: j for role, j in column_of.items() if role not in "xy" or "lon" not in column_of}


def _ends_with_counts(table: Table) -> bool:
    """Tell whether the last of four columns holds counts, so that the third is the displacement."""
    if len(table.columns) != 4:
        return False
    third, fourth = table.numbers(2), table.numbers(3)
    return bool(((fourth % 1 == 0) & (fourth > 0)).all() and (third % 1 > 0).any())
