"""A table's cells: which column holds what, and the numbers that people mean by them.

Numbers may have decimal commas, grouped digits, Unicode minus signs or a hemisphere.
"""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.messages import warn
from ...prepare.units import PATTERN, parse_units
from ..conventions import blank, split_name
from .errors import as_sd

# A reader's columns=: the header or number of each role's column, or the roles in the file's order.
type ColumnRoles = Mapping[str, str | int | None] | Sequence[str | None]
type RoleOf = Callable[[str], str | None]  # what a reader takes a column's name to mean

TEXT = np.dtypes.StringDType()  # 16 bytes for a short cell
_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "+nan", "null", "none", "-", "--", ".", "\\n"}
_PLAIN = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict(zip("０１２３４５６７８９．＋’", "0123456789.+'", strict=True))
)
_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]+)?|[{mark}][0-9]+|[0-9]+\."
        rf"|[1-9][0-9]{{0,2}}(?:[{group}'][0-9]{{3}})+(?:[{mark}][0-9]+)?){_EXPONENT}"
    )
    for mark, group in (".,", ",.")
}
_DECLARED_NODATA = re.compile(
    r"(?i)(?:_FillValue|no_?data(?:_value)?|missing_value)\s*[=:]\s*(-?\d+(\.\d*)?(e.?\d+)?)"
)
_SPACED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?: [0-9]{3})+(?:[.,][0-9]+)?")


@dataclass
class Table:
    """Cells as they were written. A column becomes numbers only when a reader asks for it."""

    file: str
    names: list[str] | None
    columns: Sequence[Sequence[str] | np.ndarray]
    lines: np.ndarray  # each row's line in the file
    notes: list[str]  # the lines above and below the data
    separator: str = ""
    code_page_assumed: bool = False
    nodata: float | None = None  # the user's

    def label(self, column: int) -> str:
        named = self.names and self.names[column]
        return f"column {named!r}" if named else f"column {column + 1}"

    def heading(self, column: int) -> str:
        return (self.names and self.names[column]) or str(column + 1)

    def roles(self, found: Mapping[str, int]) -> dict[str, str]:
        """Each column's role, or "", by its heading."""
        role_of = {column: role for role, column in found.items()}
        return {self.heading(j): role_of.get(j, "") for j in range(len(self.columns))}

    def where(self, row: int, column: int) -> str:
        return f"{self.file}, line {self.lines[row]}, {self.label(column)}"

    def called(self, wanted: str) -> list[int]:
        """The columns with this name; failing that, in another case; failing that, with units."""
        keys = enumerate((wanted, wanted.casefold(), wanted.casefold()))
        return next(filter(None, map(self._spellings.get, keys)), []) if self.names else []

    def column(self, chosen: str | int, hint: str = "") -> int:
        """The one column that the user means, by its name or by its number counted from 1."""
        if isinstance(chosen, int | np.integer) and 1 <= chosen <= len(self.columns):
            return int(chosen) - 1
        if len(matches := self.called(str(chosen))) != 1:
            names = self.names or "no header"
            raise ValueError(f"{self.file} has no single column {chosen!r}. It has {names}.{hint}")
        return matches[0]

    def find(
        self, columns: ColumnRoles | None, role_of: RoleOf, roles: Collection[str]
    ) -> dict[str, int]:
        """Each role's column: those that the user names, then those that the header names."""
        found = {} if columns is None else self._chosen(columns, roles)
        if self.names is None or (columns is not None and not isinstance(columns, Mapping)):
            return found
        refused = {role for role, column in (columns or {}).items() if column in (None, "")}
        matches: dict[str, list[int]] = {}
        for column, name in enumerate(self.names):
            role = role_of(name)
            if role and role not in {*found, *refused} and column not in found.values():
                matches.setdefault(role, []).append(column)
        for role, candidates in matches.items():
            names = [self.names[column] for column in candidates]
            if len(candidates) > 1 and role != "name":
                raise ValueError(
                    f"{self.file}: any of the columns {names} could be the {role}. Choose one, as "
                    f"in columns={{{role!r}: {names[0]!r}}}, or by its number, counted from 1."
                )
            found[role] = next((j for j in candidates if not self.is_numeric(j)), candidates[0])
        return found

    def amended(
        self, layout: Mapping[str, int], columns: ColumnRoles | None, roles: Collection[str]
    ) -> dict[str, int]:
        """A format's own columns, but for those that the user names."""
        chosen = {} if columns is None else self._chosen(columns, roles)
        return {role: j for role, j in layout.items() if role not in (columns or ())} | chosen

    def _chosen(self, columns: ColumnRoles, roles: Collection[str]) -> dict[str, int]:
        width = len(self.columns)
        if not isinstance(columns, Mapping):
            listed = [role for role in columns if role]
            if isinstance(columns, str) or len(columns) > width or len(set(listed)) < len(listed):
                raise ValueError(
                    f"columns={columns!r} does not fit {self.file}, which has {width} columns. "
                    "List what each holds, once and in order, with '' for one to skip."
                )
            columns = {role: number for number, role in enumerate(columns, 1) if role}
        found = {}
        for role, column in columns.items():
            if role not in roles:
                raise ValueError(f"columns= names {role!r}, which is not one of {list(roles)}.")
            if column not in (None, ""):
                found[role] = self.column(column, f" Or give its number, from 1 to {width}.")
        return found

    def require_columns(self, found: Mapping[str, int], needed: Sequence[str]) -> None:
        missing = [role for role in needed if role not in found]
        if missing and self.names:
            raise ValueError(
                f"{self.file}: none of the columns {self.names} is known as the "
                f"{' or the '.join(missing)}. Name it: columns={{{missing[0]!r}: 'its header'}}."
            )
        if missing:
            raise ValueError(
                f"{self.file}, line {self.lines[0]}: no header says what the {len(self.columns)} "
                f"columns hold. List them all in order, as in columns={list(needed)}, with '' to "
                "skip one."
            )

    def unnamed_positions(self, first: int) -> dict[str, int]:
        """Longitude and latitude in two columns without names: latitude cannot exceed 90."""
        beyond = [bool((np.abs(self.numbers(j)) > 90).any()) for j in (first, first + 1)]
        if not any(beyond):
            raise ValueError(
                f"{self.file}, line {self.lines[0]}: no header says whether longitude or latitude "
                "comes first. Pass columns=['lon', 'lat', 'value'] or ['lat', 'lon', 'value']."
            )
        return {"lon": first + (not beyond[0]), "lat": first + beyond[0]}

    def units(self, column: int) -> str | None:
        """The units that the column's name states, or else a note that begins with that name."""
        if not self.names or not (name := self.names[column]):
            return None
        for said in () if split_name(name)[1] else self._described(name):
            spelt = re.findall(rf"(?i)(?:^|[,(\[]\s*|\bin )({PATTERN})(?![\w/])", said)
            if len(spelt) == 1 and parse_units(spelt[0]):
                return spelt[0]
        return split_name(name)[1]

    def text(self, column: int) -> list[str]:
        cells = list(self.columns[column])
        self.require_encoding(cells, lambda row: self.where(row, column))
        return cells

    def require_encoding(self, names: Iterable[str], where: Callable[[int], str]) -> None:
        """Refuse names that depend on an assumed code page. Numbers, ° and ± do not."""
        for k, name in enumerate(names if self.code_page_assumed else ()):
            if not re.sub("[°±]", "", name).isascii():
                raise ValueError(
                    f"{where(k)}: the file is not in UTF-8, or the encoding= given. If {name!r} is "
                    "spelt right, pass encoding='cp1252'; if not, the file's own code page."
                )

    def is_numeric(self, column: int) -> bool:
        """Whether most of the column's cells are numbers."""
        cells = [cell for cell in self.columns[column][:200] if not is_missing(cell)]
        return count_numbers(cells) >= len(cells) / 2

    def numbers(self, column: int, cells: Sequence[str] | None = None) -> np.ndarray:
        """The column (or `cells` in its place) as floats, with NaN where a cell is empty."""
        written = self.columns[column] if cells is None else cells
        values = self._parse(column, np.asarray(written, TEXT))
        self.require(~np.isinf(values), column, "is not a finite number. Correct or empty it")
        return values

    def measurements(self, column: int) -> np.ndarray:
        """A column of values, with NaN where the user or the file's notes mark no data."""
        nodata = self._declared_nodata if self.nodata is None else self.nodata
        return blank(self.numbers(column), nodata, lambda row: self.where(row, column))

    def errors(
        self, column: int, unused: np.ndarray | bool = False, sigmas: float | None = None
    ) -> np.ndarray:
        """A column of errors as one standard deviation, whatever its name or a note says it is."""
        name, values = self.names[column] if self.names else "", self.measurements(column)
        self.require(~(values < 0) | unused, column, "is negative, so it is no standard error")
        if sigmas is not None:
            return values / sigmas
        own = [f"errors: {said}" for said in self._described(name)]
        return as_sd(values, name, own, self._remarks, f"{self.file}, {self.label(column)}")

    def degrees(self, column: int, role: str) -> np.ndarray:
        """Longitudes east or latitudes north, also from '155.3°W' or a column of degrees west."""
        forward, backward = ("E", "W") if role == "lon" else ("N", "S")
        cells, endings = np.asarray(self.columns[column]).tolist(), f" °º{forward}{backward}"
        values = self.numbers(column, [cell.rstrip(endings) for cell in cells])
        reverse = np.array([cell.endswith(backward) for cell in cells])
        self.require(~(reverse & (values < 0)), column, "has both a sign and a hemisphere")
        values[reverse] *= -1
        name = self.names[column] if self.names else ""
        if re.search(rf"(?i)(?:[\W_]|deg)(?:{backward}|west|south)\W*$", name) and "/" not in name:
            self.require(~(values < 0), column, f"is negative, under a header that says {backward}")
            values = -values
        limit, what = (360, "longitude") if role == "lon" else (90, "latitude")
        complaint = f"is not a {what} in degrees. Check it, or pass columns="
        self.require(np.abs(values) <= limit, column, complaint)
        return values

    def coordinates(self, east: int, north: int) -> tuple[np.ndarray, np.ndarray, bool]:
        """Two columns of projected coordinates, and whether their names say km."""
        x, y = self.numbers(east), self.numbers(north)
        for values, column in ((x, east), (y, north)):
            complaint = "is not a coordinate. Fill it in, or remove the row"
            self.require(~np.isnan(values), column, complaint)
        in_km = [str(self.units(column)).lower() == "km" for column in (east, north)]
        if all(in_km):
            return x, y, True
        return x * 1e3 ** in_km[0], y * 1e3 ** in_km[1], False

    def require(self, good: np.ndarray, column: int, complaint: str) -> None:
        """Stop at the first row that is not good."""
        if not good.all():
            row = int(np.argmin(good))
            cell = str(self.columns[column][row])
            raise ValueError(f"{self.where(row, column)}: {cell!r} {complaint}.")

    @cached_property
    def _spellings(self) -> dict[tuple[int, str], list[int]]:
        """The columns of each name, as it is (0), in lower case (1), and without units (2)."""
        columns: dict[tuple[int, str], list[int]] = {}
        for column, name in enumerate(self.names or ()):
            bare = re.sub(r"\s*[(\[].*", "", name.casefold())
            for key in enumerate((name, name.casefold(), bare)):
                columns.setdefault(key, []).append(column)
        return columns

    @cached_property
    def _remarks(self) -> list[str]:
        """The notes other than the header."""
        names = [name.partition(" (")[0] for name in (self.names or ())[:20]]
        return [note for note in self.notes if not (names and all(n in note for n in names))]

    def _described(self, name: str) -> list[str]:
        """Return what is said by the notes that begin with a column's name."""
        pattern = rf"""(?i:\W*(?:column\s+)?)["']?{re.escape(name)}["']?[\s:,=]+(.*)"""
        matches = (re.fullmatch(pattern, note) for note in self._remarks if name and name in note)
        return [match[1] for match in matches if match]

    @cached_property
    def _declared_nodata(self) -> float | None:
        declared = _DECLARED_NODATA.search("\n".join(self.notes))
        return float(declared[1]) if declared else None

    @cached_property
    def _marks(self) -> set[str]:
        cells = [cell for column in self.columns for cell in column[:300]]
        return _proved_marks(map(_readings, cells)) if "," in "".join(cells) else {"."}

    def _parse(self, column: int, cells: np.ndarray) -> np.ndarray:
        if "," not in self._marks and (np.strings.find(cells, "_") < 0).all():
            with suppress(ValueError):
                return cells.astype(float)
        options = [_readings(cell) for cell in cells]
        marks = _proved_marks(options)
        # "1,234" is taken as grouped digits only where its column plainly groups them.
        groups = len(marks) == 1 and any("," in cell and "." in cell for cell in cells[:300])
        marks = marks or self._marks or {"," if self.separator == ";" else "."}
        values = np.full(len(cells), np.nan)
        for row, (cell, found) in enumerate(zip(cells, options, strict=True)):
            distinct = set(found.values())
            if len(distinct) == 1:
                values[row] = distinct.pop()
            elif found:
                mark = "," if "," in cell else "."
                if marks != {mark} and not groups:
                    raise ValueError(
                        f"{self.where(row, column)}: {cell!r} could mean {found['.']:g} or "
                        f"{found[',']:g}. Use one decimal mark, and no thousands separator."
                    )
                values[row] = found[next(iter(marks))]
            elif not is_missing(cell):
                raise ValueError(
                    f"{self.where(row, column)}: {cell!r} is not a number. Correct it, or start "
                    "the line with # to leave it out."
                )
        return values


def warn_at_lines(file: str, lines: Sequence[int] | np.ndarray, what: str) -> None:
    if len(lines):
        listed = ", ".join(str(line) for line in lines[:5])
        more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
        warn(f"{file}: {what}, at line{'s' * (len(lines) > 1)} {listed}{more}.")


def is_missing(cell: str) -> bool:
    return _plain(cell).casefold() in _MISSING


def is_number(cell: str) -> bool:
    cell = _plain(cell)
    found = _FORMS["."].fullmatch(cell) or _FORMS[","].fullmatch(cell) or _SPACED.fullmatch(cell)
    return found is not None


def count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_PLAIN)


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that it allows: '1,234' has two."""
    cell = _plain(cell).removeprefix("'")  # a spreadsheet's mark for "keep as typed"
    if _SPACED.fullmatch(cell):
        cell = cell.replace(" ", "")
    bare = cell.lower().replace("d", "e").replace("'", "")
    return {
        mark: float(bare.replace(group, "").replace(mark, "."))
        for mark, group in (".,", ",.")
        if _FORMS[mark].fullmatch(cell)
    }


def _proved_marks(readings: Iterable[dict[str, float]]) -> set[str]:
    """The decimal marks that some cell proves to be in use."""
    return {mark for found in readings if len(found) == 1 for mark in found}
