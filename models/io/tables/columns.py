"""Which column of a table holds what."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from ...core.messages import warn
from ...prepare.units import PATTERN, parse_units
from .table import Table

type Columns = Mapping[str, str | int] | Sequence[str | None]

SD_WORDS = frozenset(
    {"sd", "std", "stdev", "stddev", "stderr", "sigma", "sig", "σ", "err", "error", "errors"}
    | {"unc", "uncert", "uncertainty", "deviation", "se", "±"}
)
_POSITIONS = {
    "lon": {"lon", "long", "longitude", "lng", "lons", "longitud"},
    "lat": {"lat", "latitude", "lats", "latitud"},
}
_DEGREES = r"(?:°|º|deg(?:rees?)?|dd)[ _]?(?:[nesw]|east|north|west|south)?"
_SENTINELS = (-999, -999.9, -999.99, 999.9, 999.99, -9999, 9999, -9999.9, -99999, 99999, -32768)


def split_name(name: str) -> tuple[list[str], str | None]:
    """The words of a column's name, in lower case, and the units written in it."""
    name = unicodedata.normalize("NFKC", name.replace("º", "°"))
    brackets = [text.strip() for text in re.findall(r"[(\[]([^)\]]*)[)\]]", name)]
    bare = re.sub(r"[(\[][^)\]]*[)\]]", " ", name).strip()
    suffix = re.search(rf"(?i)(?:[\s_,/.]+(?:in )?)({PATTERN}|{_DEGREES}|km|[^\W_]+/\w+)\.?$", bare)
    if suffix:
        bare = bare[: suffix.start()]
    # Brackets also hold remarks, as in "rate (1σ)" and "velocity (up)".
    spelt = [t for t in brackets if parse_units(t) or re.fullmatch(rf"(?i){_DEGREES}|km|.+/.+", t)]
    bare = " ".join([bare, *(text for text in brackets if text not in spelt)])
    words = re.findall(r"[^\W\d_]+|±", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", bare).casefold())
    return words, spelt[0] if spelt else suffix[1] if suffix else None


def position_role(words: list[str]) -> str | None:
    if not SD_WORDS.intersection(words):
        for role, spellings in _POSITIONS.items():
            if spellings.intersection(words):
                return role
    return None


def find_columns(
    table: Table,
    columns: Columns | None,
    role_of: Callable[[str], str | None],
    roles: Collection[str],
) -> dict[str, int]:
    """Each role's column: those that the user names, then those that the header names."""
    found = _chosen(table, columns, roles)
    if table.names is None or (columns is not None and not isinstance(columns, Mapping)):
        return found
    matches: dict[str, list[int]] = {}
    for column, name in enumerate(table.names):
        role = role_of(name)
        if role and role not in found and column not in found.values():
            matches.setdefault(role, []).append(column)
    for role, candidates in matches.items():
        names = [table.names[column] for column in candidates]
        if len(candidates) > 1 and role != "name":
            raise ValueError(
                f"{table.file}: any of the columns {names} could be the {role}. Choose one, as in "
                f"columns={{{role!r}: {names[0]!r}}}, or by its number, counted from 1."
            )
        found[role] = next((j for j in candidates if not table.is_numeric(j)), candidates[0])
    return found


def _chosen(table: Table, columns: Columns | None, roles: Collection[str]) -> dict[str, int]:
    if columns is None:
        return {}
    width = len(table.columns)
    if not isinstance(columns, Mapping):
        listed = [role for role in columns if role]
        if isinstance(columns, str) or len(columns) > width or len(set(listed)) < len(listed):
            raise ValueError(
                f"columns={columns!r} does not fit {table.file}, which has {width} columns. List "
                "what each holds, once and in order, with '' for one to skip."
            )
        columns = {role: number for number, role in enumerate(columns, 1) if role}
    found = {}
    for role, column in columns.items():
        if role not in roles:
            raise ValueError(f"columns= names {role!r}, which is not one of {list(roles)}.")
        if isinstance(column, int | np.integer) and 1 <= column <= width:
            found[role] = int(column) - 1
        elif len(matches := columns_called(table, str(column))) == 1:
            found[role] = matches[0]
        else:
            raise ValueError(
                f"{table.file} has no single column {column!r}. Use a number from 1 to {width}"
                + (f", or one of {table.names}." if table.names else ".")
            )
    return found


def columns_called(table: Table, wanted: str) -> list[int]:
    """The columns with this name; failing that, in another case; failing that, with units."""
    names = table.names or []
    folded = [name.casefold() for name in names]
    bare = [re.sub(r"\s*[(\[].*", "", name) for name in folded]
    for spellings, key in ((names, wanted), (folded, wanted.casefold()), (bare, wanted.casefold())):
        if key in spellings:
            return [column for column, name in enumerate(spellings) if name == key]
    return []


def require_columns(table: Table, found: Mapping[str, int], needed: Sequence[str]) -> None:
    missing = [role for role in needed if role not in found]
    if missing and table.names:
        raise ValueError(
            f"{table.file}: none of the columns {table.names} is known as the "
            f"{' or the '.join(missing)}. Name it, as in columns={{{missing[0]!r}: 'its header'}}."
        )
    if missing:
        raise ValueError(
            f"{table.file}, line {table.lines[0]}: no header says what the {len(table.columns)} "
            f"columns hold. List them in order, as in columns={list(needed)}, with '' to skip one."
        )


def unnamed_positions(table: Table, first: int) -> dict[str, int]:
    """Longitude and latitude in two columns without names: latitude cannot exceed 90."""
    beyond = [bool((np.abs(table.numbers(j)) > 90).any()) for j in (first, first + 1)]
    if beyond == [False, True]:
        return {"lat": first, "lon": first + 1}
    if not any(beyond):
        warn(
            f"{table.file}, line {table.lines[0]}: no header says whether longitude or latitude "
            "comes first, and longitude was taken to. Pass columns= to say which."
        )
    return {"lon": first, "lat": first + 1}


def stated_units(table: Table, column: int) -> str | None:
    return split_name(table.names[column])[1] if table.names else None


def degrees(table: Table, column: int, role: str) -> np.ndarray:
    """Longitudes east or latitudes north, also from '155.3°W' or a column of degrees west."""
    forward, backward = ("E", "W") if role == "lon" else ("N", "S")
    cells = table.columns[column]
    if isinstance(cells, np.ndarray):
        values = table.numbers(column)
    else:
        endings = f" °º{forward}{backward}"
        values = table.numbers(column, [cell.rstrip(endings) for cell in cells])
        reverse = np.array([cell.endswith(backward) for cell in cells])
        table.require(~(reverse & (values < 0)), column, "has both a sign and a hemisphere")
        values[reverse] *= -1
    name = table.names[column] if table.names else ""
    if re.search(rf"(?i)(?:[\W_]|deg)(?:{backward}|west|south)\W*$", name) and "/" not in name:
        table.require(~(values < 0), column, f"is negative, under a header that says {backward}")
        values = -values
    limit, what = (360, "longitude") if role == "lon" else (90, "latitude")
    table.require(
        np.abs(values) <= limit, column, f"is not a {what} in degrees. Check it, or pass columns="
    )
    return values


def blank(values: np.ndarray, nodata: float | None, where: Callable[[int], str]) -> np.ndarray:
    """Put NaN for the no-data value, and stop at a usual one that nobody declared."""
    if nodata is not None:
        if isinstance(nodata, bool) or not isinstance(nodata, int | float | np.number):
            raise ValueError(f"nodata={nodata!r} must be one number.")
        return np.where(np.isclose(values, nodata, rtol=1e-7, atol=0), np.nan, values)
    large = np.flatnonzero(np.abs(values) >= 999)
    outliers = values.flat[large]
    marks = np.isin(outliers, np.array(_SENTINELS, values.dtype)) | (np.abs(outliers) > 1e19)
    if marks.any() and marks.sum() > len(marks) / 2:  # among many large values it is just one
        value = outliers[marks][0]
        raise ValueError(
            f"{where(int(large[marks][0]))}: {value:g} looks like a mark for no data. If it is, "
            f"pass nodata={value!s}; if it is a true value, pass nodata=float('nan')."
        )
    return values


def measurements(table: Table, column: int, nodata: float | None) -> np.ndarray:
    """A column of values, with NaN where the user or the file's notes mark no data."""
    for note in table.notes:
        declared = re.search(
            r"(?i)(?:_FillValue|no_?data(?:_value)?|missing_value)\s*[=:]\s*(-?\d+(\.\d*)?(e.?\d+)?)",
            note,
        )
        if declared and nodata is None:
            nodata = float(declared[1])
    return blank(table.numbers(column), nodata, lambda row: table.where(row, column))
