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
from ..conventions import mask_nodata, split_name
from .errors import as_sd

# A reader's columns=: the header or number of each role's column, or the roles in the file's order.
type ColumnRoles = Mapping[str, str | int | None] | Sequence[str | None]
type RoleOf = Callable[[str], str | None]  # what a reader takes a column's name to mean

TEXT = np.dtypes.StringDType()  # 16 bytes for a short cell
_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "+nan", "null", "none", "-", "--", ".", "\\n"}
_TO_ASCII = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict(zip("０１２３４５６７８９．＋’", "0123456789.+'", strict=True))
)
_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_NUMBER_PATTERNS = {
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

    def roles(self, column_of: Mapping[str, int]) -> dict[str, str]:
        """Map each column's heading to its role, or to "" if it has none."""
        role_of = {column: role for role, column in column_of.items()}
        return {self.heading(j): role_of.get(j, "") for j in range(len(self.columns))}

    def where(self, row: int, column: int) -> str:
        return f"{self.file}, line {self.lines[row]}, {self.label(column)}"

    def called(self, wanted: str) -> list[int]:
        """List the columns with this name: exactly, else ignoring case, else ignoring units too."""
        keys = enumerate((wanted, wanted.casefold(), wanted.casefold()))
        return next(filter(None, map(self._spellings.get, keys)), []) if self.names else []

    def column(self, chosen: str | int, hint: str = "") -> int:
        """Return the index of the one column that the user gives, by name or by number from 1."""
        if isinstance(chosen, int | np.integer) and 1 <= chosen <= len(self.columns):
            return int(chosen) - 1
        if len(matches := self.called(str(chosen))) != 1:
            names = self.names or "no header"
            raise ValueError(f"{self.file} has no single column {chosen!r}. It has {names}.{hint}")
        return matches[0]

    def find(
        self, columns: ColumnRoles | None, role_of: RoleOf, roles: Collection[str]
    ) -> dict[str, int]:
        """Map each role to its column: as the user names it, or else as the header does."""
        column_of = {} if columns is None else self._chosen(columns, roles)
        if self.names is None or (columns is not None and not isinstance(columns, Mapping)):
            return column_of
        refused = {role for role, column in (columns or {}).items() if column in (None, "")}
        matches: dict[str, list[int]] = {}
        for column, name in enumerate(self.names):
            role = role_of(name)
            if role and role not in {*column_of, *refused} and column not in column_of.values():
                matches.setdefault(role, []).append(column)
        for role, candidates in matches.items():
            names = [self.names[column] for column in candidates]
            if len(candidates) > 1 and role != "name":
                raise ValueError(
                    f"{self.file}: any of the columns {names} could be the {role}. Choose one, as "
                    f"in columns={{{role!r}: {names[0]!r}}}, or by its number, counted from 1."
                )
            column_of[role] = next((j for j in candidates if not self.is_numeric(j)), candidates[0])
        return column_of

    def amended(
        self, layout: Mapping[str, int], columns: ColumnRoles | None, roles: Collection[str]
    ) -> dict[str, int]:
        """Map each role to its column in a format's fixed layout, unless the user overrides it."""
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
        column_of = {}
        for role, column in columns.items():
            if role not in roles:
                raise ValueError(f"columns= names {role!r}, which is not one of {list(roles)}.")
            if column not in (None, ""):
                column_of[role] = self.column(column, f" Or give its number, from 1 to {width}.")
        return column_of

    def require_columns(self, column_of: Mapping[str, int], needed: Sequence[str]) -> None:
        missing = [role for role in needed if role not in column_of]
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
        """Tell longitude from latitude in two unnamed columns, as latitude cannot exceed 90."""
        beyond = [bool((np.abs(self.numbers(j)) > 90).any()) for j in (first, first + 1)]
        if not any(beyond):
            raise ValueError(
                f"{self.file}, line {self.lines[0]}: no header says whether longitude or latitude "
                "comes first. Pass columns=['lon', 'lat', 'value'] or ['lat', 'lon', 'value']."
            )
        lon, lat = (first, first + 1) if beyond[0] else (first + 1, first)
        return {"lon": lon, "lat": lat}

    def units(self, column: int) -> str | None:
        """Return the units in a column's name, or else in a note that begins with that name."""
        if not self.names or not (name := self.names[column]):
            return None
        if in_name := split_name(name)[1]:
            return in_name
        for description in self._described(name):
            spellings = re.findall(rf"(?i)(?:^|[,(\[]\s*|\bin )({PATTERN})(?![\w/])", description)
            if len(spellings) == 1 and parse_units(spellings[0]):
                return spellings[0]
        return None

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
        """Tell whether at least half of the column's cells, gaps aside, are numbers."""
        cells = [cell for cell in self.columns[column][:200] if not is_missing(cell)]
        return count_numbers(cells) >= len(cells) / 2

    def numbers(self, column: int, cells: Sequence[str] | None = None) -> np.ndarray:
        """Parse the column (or `cells` in its place) as floats, with NaN for an empty cell."""
        written = self.columns[column] if cells is None else cells
        values = self._parse(column, np.asarray(written, TEXT))
        self.require(~np.isinf(values), column, "is not a finite number. Correct or empty it")
        return values

    def measurements(self, column: int) -> np.ndarray:
        """Parse a column of values, with NaN where the user or the file's notes mark no data."""
        nodata = self._declared_nodata if self.nodata is None else self.nodata
        return mask_nodata(self.numbers(column), nodata, lambda row: self.where(row, column))

    def errors(
        self, column: int, unused: np.ndarray | bool = False, sigmas: float | None = None
    ) -> np.ndarray:
        """Parse a column of errors, and convert it to one sd as its name or a note implies."""
        name = self.names[column] if self.names else ""
        values = self.measurements(column)
        self.require(~(values < 0) | unused, column, "is negative, so it is no standard error")
        if sigmas is not None:
            return values / sigmas
        column_notes = [f"errors: {description}" for description in self._described(name)]
        return as_sd(
            values, name, column_notes, self._remarks, f"{self.file}, {self.label(column)}"
        )

    def degrees(self, column: int, role: str) -> np.ndarray:
        """Parse degrees east or north, also from '155.3°W' or from a column of degrees west."""
        forward, backward = ("E", "W") if role == "lon" else ("N", "S")
        cells = np.asarray(self.columns[column]).tolist()
        endings = f" °º{forward}{backward}"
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
        """Return two columns of projected coordinates, and whether both are in km.

        If only one is in km, it is converted to metres.
        """
        x, y = self.numbers(east), self.numbers(north)
        for values, column in ((x, east), (y, north)):
            complaint = "is not a coordinate. Fill it in, or remove the row"
            self.require(~np.isnan(values), column, complaint)
        in_km = [str(self.units(column)).lower() == "km" for column in (east, north)]
        if all(in_km):
            return x, y, True
        x_scale, y_scale = (1e3 if is_km else 1.0 for is_km in in_km)
        return x * x_scale, y * y_scale, False

    def require(self, good: np.ndarray, column: int, complaint: str) -> None:
        """Raise an error that names the first row that is not ``good``."""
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
        """Return the rest of each note that begins with a column's name."""
        pattern = rf"""(?i:\W*(?:column\s+)?)["']?{re.escape(name)}["']?[\s:,=]+(.*)"""
        matches = (re.fullmatch(pattern, note) for note in self._remarks if name and name in note)
        return [match[1] for match in matches if match]

    @cached_property
    def _declared_nodata(self) -> float | None:
        declared = _DECLARED_NODATA.search("\n".join(self.notes))
        return float(declared[1]) if declared else None

    @cached_property
    def _decimal_marks(self) -> set[str]:
        cells = [cell for column in self.columns for cell in column[:300]]
        return _proved_marks(map(_values_by_mark, cells)) if "," in "".join(cells) else {"."}

    def _parse(self, column: int, cells: np.ndarray) -> np.ndarray:
        if "," not in self._decimal_marks and (np.strings.find(cells, "_") < 0).all():
            with suppress(ValueError):
                return cells.astype(float)
        options = [_values_by_mark(cell) for cell in cells]
        marks = _proved_marks(options)
        # "1,234" is taken as grouped digits only where its column plainly groups them.
        groups = len(marks) == 1 and any("," in cell and "." in cell for cell in cells[:300])
        marks = marks or self._decimal_marks or {"," if self.separator == ";" else "."}
        values = np.full(len(cells), np.nan)
        for row, (cell, by_mark) in enumerate(zip(cells, options, strict=True)):
            distinct = set(by_mark.values())
            if len(distinct) == 1:
                values[row] = distinct.pop()
            elif by_mark:
                mark = "," if "," in cell else "."
                if marks != {mark} and not groups:
                    raise ValueError(
                        f"{self.where(row, column)}: {cell!r} could mean {by_mark['.']:g} or "
                        f"{by_mark[',']:g}. Use one decimal mark, and no thousands separator."
                    )
                values[row] = by_mark[next(iter(marks))]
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
        noun = "lines" if len(lines) > 1 else "line"
        warn(f"{file}: {what}, at {noun} {listed}{more}.")


def is_missing(cell: str) -> bool:
    return _to_ascii(cell).casefold() in _MISSING


def is_number(cell: str) -> bool:
    cell = _to_ascii(cell)
    match = (
        _NUMBER_PATTERNS["."].fullmatch(cell)
        or _NUMBER_PATTERNS[","].fullmatch(cell)
        or _SPACED.fullmatch(cell)
    )
    return match is not None


def count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _to_ascii(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def _values_by_mark(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark that it allows: '1,234' has two."""
    cell = _to_ascii(cell).removeprefix("'")  # a spreadsheet's mark for "keep as typed"
    if _SPACED.fullmatch(cell):
        cell = cell.replace(" ", "")
    bare = cell.lower().replace("d", "e").replace("'", "")
    return {
        mark: float(bare.replace(group, "").replace(mark, "."))
        for mark, group in (".,", ",.")
        if _NUMBER_PATTERNS[mark].fullmatch(cell)
    }


def _proved_marks(parsed_cells: Iterable[dict[str, float]]) -> set[str]:
    """Return the decimal marks that some cell proves to be in use."""
    return {mark for by_mark in parsed_cells if len(by_mark) == 1 for mark in by_mark}
