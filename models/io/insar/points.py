"""InSAR as lists of points: GBIS's .mat files, and tables."""

from pathlib import Path

import h5py
import numpy as np
import scipy.io

from ...geo.projection import LONLAT
from ...prepare.units import parse_units
from ..conventions import SD_WORDS, position_role, split_name, units_in_notes
from ..files import check_shape, kind_of, parsing
from ..tables.table import ColumnRoles, Table, warn_at_lines
from .scenes import Scene, from_components, from_heading

_GBIS = ("Phase", "Lon", "Lat", "Heading", "Inc")
_VMOD = {"lon": 0, "lat": 1, "heading": 2, "incidence": 3, "value": 4}
_LOOK = ("look_east", "look_north", "look_up")
_SPELLINGS = {
    "x": "x easting",
    "y": "y northing",
    "sd": "vstd",
    "weight": "weight w npixels pixels",
    "cell_size": "cellsize",
    "coherence": "coherence coh corr correlation cc temporalcoherence",
    "heading": "heading head headingangle trackangle",
    "incidence": "incidence inc incidenceangle incangle",
    "look_east": "lookeast looke lose loseast e ue east",
    "look_north": "looknorth lookn losn losnorth n un north",
    "look_up": "lookup looku losu losup u uu up",
}
_ROLES = ("lon", "lat", "value", *_SPELLINGS)
_VALUE_WORDS = {"value", "los", "dlos", "vlos", "disp", "displacement", "deformation", "rate"}
_VALUE_WORDS |= {"vel", "velocity", "phase", "unw", "sight", "range"}


def read_gbis(path: Path) -> Scene:
    wavelength = None
    with parsing(path, "a MATLAB file"):
        if kind_of(path) == "matlab-hdf5":
            with h5py.File(path) as file:
                _check_gbis(path, {name: getattr(item, "shape", ()) for name, item in file.items()})
                arrays = {name: file[name][:] for name in _GBIS}
        else:
            _check_gbis(path, {name: shape for name, shape, _ in scipy.io.whosmat(path)})
            wanted = [*_GBIS, "Metadata"]
            arrays = scipy.io.loadmat(path, variable_names=wanted, simplify_cells=True)
            if isinstance(metadata := arrays.get("Metadata"), dict) and "WAVELENGTH" in metadata:
                wavelength = float(metadata["WAVELENGTH"])  # MintPy's save_gbis.py adds it
        if np.iscomplexobj(arrays["Phase"]):
            raise ValueError(f"{path.name} holds wrapped, complex phase. Unwrap it first.")
        phase, lon, lat, heading, incidence = (np.ravel(arrays[n]).astype(float) for n in _GBIS)
    if not len(lon) == len(lat) == len(phase) or {len(heading), len(incidence)} - {1, len(phase)}:
        raise ValueError(f"{path.name}: {', '.join(_GBIS)} must have one value for each pixel.")
    phase[np.isnan(lon + lat)] = np.nan
    scene = Scene(path.name, phase, lon, lat, LONLAT, units="rad", positive="away")
    scene.wavelength, scene.look = wavelength, from_heading(heading.squeeze(), incidence.squeeze())
    return scene


def _check_gbis(path: Path, shapes: dict[str, tuple[int, ...]]) -> None:
    if missing := [name for name in _GBIS if name not in shapes]:
        raise ValueError(f"{path.name} lacks GBIS's variables {missing}. It has {list(shapes)}.")
    for name in _GBIS:
        check_shape(path, shapes[name])


def role_of(name: str) -> str | None:
    words, units = split_name(name)
    if position := position_role(words):
        return position
    if SD_WORDS.intersection(words):
        return None if {"height", "h", "dem"} & set(words) else "sd"
    if words in (["east"], ["north"]) and units:
        return "x" if words == ["east"] else "y"
    for role, spellings in _SPELLINGS.items():
        if "".join(words) in spellings.split():
            return role
    return "value" if _VALUE_WORDS.intersection(words) else None


def from_table(table: Table, columns: ColumnRoles | None, variable: str | None) -> Scene:
    is_vmod = len(table.columns) >= 6 and any("Reference (Lon,Lat)" in n for n in table.notes)
    if is_vmod:
        table.names = None
    found = dict(_VMOD) if is_vmod and columns is None else _find(table, columns, variable)
    if "lon" in found:
        x, y = table.degrees(found["lon"], "lon"), table.degrees(found["lat"], "lat")
    else:
        x, y = (_metres(table, found[role]) for role in "xy")
    values = table.measurements(found["value"])
    units = table.units(found["value"]) or units_in_notes(table.notes)

    present = [role for role in ("sd", "weight", "cell_size", "coherence") if role in found]
    layers: dict[str, np.ndarray] = {role: table.measurements(found[role]) for role in present}
    for role in layers.keys() - {"coherence"}:
        good = np.isnan(values) | (layers[role] > 0) | ((layers[role] == 0) & (role == "sd"))
        table.require(good, found[role], f"must be positive, as a {role}")
    if "cell_size" in layers:
        layers["weight"] = layers.pop("cell_size") ** 2
    if "sd" in layers:
        own, main = parse_units(table.units(found["sd"])), parse_units(units)
        if own and own != main:
            if not main or "rad" in (own.length, main.length):
                raise ValueError(f"{table.file}: its values and their sd need units of one kind.")
            layers["sd"] *= own.metres / main.metres

    empty = np.isnan(values)
    if table.nodata is None and not empty.all():
        warn_at_lines(table.file, table.lines[empty], "rows without a value were left out")
    scene = Scene(table.file, values, x, y, LONLAT if "lon" in found else None, layers=layers)
    scene.units, scene.look = units, _look(table, found, is_vmod)
    scene.positive = "toward" if is_vmod else None
    return scene


def _metres(table: Table, column: int) -> np.ndarray:
    values = table.numbers(column)
    table.require(~np.isnan(values), column, "is not a coordinate. Fill it in, or remove the row")
    return values * (1e3 if str(table.units(column)).lower() == "km" else 1)


def _look(table: Table, found: dict[str, int], is_vmod: bool) -> np.ndarray | None:
    if all(role in found for role in _LOOK):
        return from_components(*(table.numbers(found[role]) for role in _LOOK))
    if "heading" not in found or "incidence" not in found:
        return None
    angles = {role: table.numbers(found[role]) for role in ("heading", "incidence")}
    vmod_radians = is_vmod and (angles["incidence"] < np.pi / 2).all()  # it writes either
    for role, values in angles.items():
        if vmod_radians or str(parse_units(table.units(found[role]))) == "rad":
            angles[role] = np.degrees(values)
    return from_heading(angles["heading"], angles["incidence"])


def _find(table: Table, columns: ColumnRoles | None, variable: str | None) -> dict[str, int]:
    chosen = {"value": table.column(variable)} if variable else {}
    if chosen and columns is None:
        columns = {"value": chosen["value"] + 1}
    found = table.find(columns, role_of, _ROLES) | chosen
    width = len(table.columns)
    if table.names is None and columns is None and (width == 3 or _ends_with_counts(table)):
        found = table.unnamed_positions(0) | {"value": 2}
    if table.names and width == 3 and len(found) == 2 and "value" not in found:
        found["value"] = ({0, 1, 2} - set(found.values())).pop()
    position = ("x", "y") if "x" in found and "lon" not in found else ("lon", "lat")
    table.require_columns(found, (*position, "value"))
    return found


def _ends_with_counts(table: Table) -> bool:
    """Whether, of four columns, only the third can be the displacement."""
    if len(table.columns) != 4:
        return False
    third, fourth = table.numbers(2), table.numbers(3)
    return bool(((fourth % 1 == 0) & (fourth > 0)).all() and (third % 1 > 0).any())
