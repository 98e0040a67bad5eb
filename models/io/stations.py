"""Tables of GNSS stations.

Columns are found by their headers (`_role_of`). A format that has none, such as MIDAS, is a
mapping from roles to columns, and a test in `read_stations` that recognises it.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.messages import warn
from ..core.types import FilePath
from ..geo.projection import inside
from ..geo.sphere import wrap
from ..prepare.units import CHOICES, Units, parse_units
from .conventions import SD_WORDS, position_role, settle_units, split_name, units_in_notes
from .tables.reader import read_table
from .tables.table import ColumnRoles, Table, warn_at_lines

_MEASURED = ("rate", "sd", "east", "north", "east_sd", "north_sd")
_ROLES = ("name", "lon", "lat", *_MEASURED)
_MIDAS = dict(zip(_ROLES, (0, 25, 24, 10, 13, 8, 9, 11, 12), strict=True))

_NAME_WORDS = {"name", "station", "site", "id", "code", "sta", "stn", "stat", "event", "marker"}
_RATE_WORDS = {"v", "vel", "velo", "velocity", "rate", "trend", "disp", "displacement", "value"}
_FILLERS = {"standard", "dev", "of", "gps", "gnss", "land", "motion", "observed", "obs", "s", "d"}
_FILLERS |= {"crustal", "ground", "mean", "linear", "estimated"}
_AXES = {
    "east": "e|ew|east|eastward|x",
    "north": "n|ns|north|northward|y",
    "rate": "u|ud|up|upward|z|vert|vertical|uplift|vlm",
}
_SD_PREFIX = "s|e|sd|sig|std|err|sigma|σ"


def read_stations(
    path: FilePath,
    *,
    units: str | None = None,
    columns: ColumnRoles | None = None,
    nodata: float | None = None,
    region: Sequence[float] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read stations' vertical rates, or three-component GNSS, from a table.

    Parameters
    ----------
    path
        A text table or an Excel workbook, or a MIDAS velocity file of the Nevada Geodetic
        Laboratory.
    units
        The file's units, if it does not state them: "m", "cm" or "mm", with "/yr" for rates.
        Required for three components. Vertical rates without units are returned as written.
    columns
        What the columns hold, where the header does not say: a list in the file's order, such
        as ``["name", "lat", "lon", "", "rate", "sd"]``, or a mapping to headers or to column
        numbers counted from 1, such as ``{"rate": "trend_2"}``. The keys are the result's columns.
    nodata
        The number that marks a missing value. Such stations are left out, with a warning.
    region
        Keep only the stations within (west, east, south, north), in degrees.
    sheet, encoding
        The worksheet, if there are several; the code page, if the text is not Unicode.

    Returns
    -------
    pandas.DataFrame
        ``name``, ``lon``, ``lat``, the vertical ``rate`` and its ``sd``; and ``east``, ``north``,
        ``east_sd`` and ``north_sd`` if the file has them. In mm/yr, or mm for displacements, as
        ``attrs["units"]`` says. `gia_model` takes it, and so does `multi_source_model` as a source.
    """
    table = read_table(path, recognise=_role_of, nodata=nodata, sheet=sheet, encoding=encoding)
    is_midas = len(table.columns) >= 27 and str(table.columns[1][0]).upper().startswith("MIDAS")
    found = dict(_MIDAS) if is_midas and columns is None else _find(table, columns)
    measured = [role for role in _MEASURED if role in found]
    written_in = _units(table, found, "m/yr" if is_midas else units_in_notes(table.notes), units)

    names = table.text(found["name"]) if "name" in found else [f"line {n}" for n in table.lines]
    lon, lat = table.degrees(found["lon"], "lon"), table.degrees(found["lat"], "lat")
    if is_midas:  # its longitudes run from -360 to 0
        lon = np.where(lon < -180, wrap(lon), lon)
    stations = pd.DataFrame({"name": names, "lon": lon, "lat": lat})
    for role in measured:
        values = table.measurements(found[role])
        if role.endswith("sd"):
            table.require(~(values < 0), found[role], "is negative, so it is no standard error")
        stations[role] = values * (written_in[role].metres * 1e3 if written_in else 1)

    wanted = inside(lon, lat, region, table.file)
    lacking = wanted & stations[measured].isna().any(axis=1).to_numpy()
    if (lacking == wanted).all():
        raise ValueError(f"{table.file}: no station has all of {measured}. Check columns=.")
    warn_at_lines(table.file, table.lines[lacking], "stations that lack a value were left out")
    stations = stations[wanted & ~lacking].reset_index(drop=True)
    if written_in:
        stations.attrs["units"] = written_in["rate"].called("mm")
    elif np.abs(stations["rate"]).max() < 0.1:
        warn(f"{table.file} states no units, and its rates are too small for mm/yr. Pass units=.")
    return stations


def _role_of(name: str) -> str | None:
    words, _ = split_name(name)
    if position := position_role(words):
        return position
    if (telling := set(words) - _FILLERS) and telling <= _NAME_WORDS:
        return "name"
    if words in (["x"], ["y"], ["z"]):  # coordinates, more likely than not
        return None
    if words == ["se"]:
        return "east_sd"  # or the standard error, if there is no east: see _find
    is_sd = bool(SD_WORDS.intersection(words)) or (len(words) > 1 and "s" in words)
    rest = "".join(w for w in words if w not in SD_WORDS | _RATE_WORDS | _FILLERS)
    for role, axis in _AXES.items():
        # Run together, as in ve, dN, sVu, eux and vzerr.
        match = re.fullmatch(
            rf"({_SD_PREFIX})??(?:v|vel|u|d)?(?:{axis})(?:vel)?(sig|std|err)?", rest
        )
        if match:
            is_sd = is_sd or any(match.groups())
            return role if not is_sd else "sd" if role == "rate" else f"{role}_sd"
    if rest == "vstd" or (not rest and is_sd):
        return "sd"
    return "rate" if not rest and _RATE_WORDS.intersection(words) else None


def _find(table: Table, columns: ColumnRoles | None) -> dict[str, int]:
    found = table.find(columns, _role_of, _ROLES)
    width = len(table.columns)
    if table.names is None and columns is None and width == 4 + (not table.is_numeric(0)):
        found = table.unnamed_positions(width - 4) | {"rate": width - 2, "sd": width - 1}
        warn(
            f"{table.file}, line {table.lines[0]}: there is no header, and the last two columns "
            "were taken as the vertical rate and its sd. Pass columns= to say what they hold."
        )
    if not ("east" in found and "north" in found):  # alone, n is a count and se a standard error
        if "east_sd" in found and "east" not in found:
            found.setdefault("sd", found["east_sd"])
        found = {role: j for role, j in found.items() if not role.startswith(("east", "north"))}
    if "name" not in found:
        unused = (j for j in range(width) if j not in found.values() and not table.is_numeric(j))
        if (column := next(unused, None)) is not None:
            found["name"] = column
    table.require_columns(found, _ROLES[1:] if "east" in found else _ROLES[1:5])
    return found


def _units(
    table: Table, found: dict[str, int], in_notes: str | None, given: str | None
) -> dict[str, Units]:
    """Each measured column's units; empty if nobody states any."""
    stated = {role: table.units(found[role]) for role in _MEASURED if role in found}
    in_header = {parse_units(text) or text for text in stated.values() if text}
    common = str(in_header.pop()) if len(in_header) == 1 else in_notes
    units = {}
    for role, text in stated.items():
        settled = settle_units(table.file, text or common, given)
        if settled and settled.length != "rad":
            units[role] = settled
        elif settled or "east" in found or any(stated.values()):
            raise ValueError(
                f"{table.file} does not state the units of {table.label(found[role])} as a "
                f"length or a rate. Pass units= with one of {CHOICES}."
            )
    if len({each.per_year for role, each in units.items() if not role.endswith("sd")}) > 1:
        raise ValueError(f"{table.file} mixes rates and displacements. Correct its header.")
    return units
