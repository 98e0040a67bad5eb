"""The one place where tables are read, whether text or Excel."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.messages import warn
from ...core.types import FilePath
from ..files import existing, kind_of
from .decoding import read_lines, read_sheet
from .layout import (
    Recogniser,
    Row,
    count_numbers,
    filled,
    find_header,
    find_separator,
    sheet_rows,
    split,
    text_rows,
)
from .numerals import decimal_marks, is_missing, is_number, readings

_SUMMARY = re.compile(r"(?:(?i:(?:grand )?totals?|average)|[Ss]um|[Mm]ean):?")  # MEAN is a station
_OPENING = 2000  # lines that settle the layout of a long table


@dataclass
class Table:
    """Cells as they were written. A column becomes numbers only when a reader asks for it."""

    file: str
    names: list[str] | None
    columns: Sequence[Sequence[str] | np.ndarray]
    lines: np.ndarray
    notes: list[str]
    separator: str = ""
    code_page_assumed: bool = False

    def label(self, column: int) -> str:
        named = self.names and self.names[column]
        return f"column {named!r}" if named else f"column {column + 1}"

    def where(self, row: int, column: int) -> str:
        return f"{self.file}, line {self.lines[row]}, {self.label(column)}"

    def text(self, column: int) -> list[str]:
        cells = [str(cell) for cell in self.columns[column]]
        row = next((k for k, cell in enumerate(cells) if not cell.isascii()), None)
        if self.code_page_assumed and row is not None:
            warn(
                f"{self.where(row, column)}: the file is not UTF-8, and was read as Windows-1252, "
                f"which gives {cells[row]!r}. If that is wrong, pass encoding=."
            )
        return cells

    def is_numeric(self, column: int) -> bool:
        """Whether most of the column's cells are numbers."""
        cells = [cell for cell in map(str, self.columns[column][:200]) if not is_missing(cell)]
        return count_numbers(cells) >= len(cells) / 2

    def numbers(self, column: int, cells: Sequence[str] | None = None) -> np.ndarray:
        """The column (or `cells` in its place) as floats, with NaN where a cell is empty."""
        written = self.columns[column] if cells is None else cells
        values = written.copy() if isinstance(written, np.ndarray) else self._parse(column, written)
        self.require(~np.isinf(values), column, "is not a finite number. Correct or empty it")
        return values

    def require(self, good: np.ndarray, column: int, complaint: str) -> None:
        """Stop at the first row that is not good."""
        if not good.all():
            row = int(np.argmin(good))
            cell = str(self.columns[column][row])
            raise ValueError(f"{self.where(row, column)}: {cell!r} {complaint}.")

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks(str(cell) for column in self.columns for cell in column[:300])

    def _parse(self, column: int, cells: Sequence[str]) -> np.ndarray:
        if "," not in self._marks and "_" not in "".join(cells):
            try:
                return np.array(cells, dtype=float)
            except ValueError:
                pass
        options = [readings(cell) for cell in cells]
        marks = {mark for found in options if len(found) == 1 for mark in found}
        proved_here = len(marks) == 1 and (
            marks == {","} or any("," in cell and "." in cell for cell in cells)
        )
        marks = marks or self._marks or {"," if self.separator == ";" else "."}
        values = np.full(len(cells), np.nan)
        for row, (cell, found) in enumerate(zip(cells, options, strict=True)):
            distinct = set(found.values())
            if len(distinct) == 1:
                values[row] = distinct.pop()
            elif found:
                # "1,234" is taken as grouped digits only where its column plainly groups them.
                mark = "," if "," in cell else "."
                groups = proved_here and any("," in c and "." in c for c in cells[:300])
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


def read_table(
    path: FilePath,
    *,
    recognise: Recogniser | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a text table or a worksheet.

    `recognise` is true of the column names that the caller knows, which tells a header from a
    title or a comment.
    """
    path = existing(path)
    kind = kind_of(path)
    if kind == "workbook":
        return _assemble(path.name, sheet_rows(read_sheet(path, sheet)), recognise, "")
    if kind != "text":
        raise ValueError(f"{path.name} is a {kind} file. Pass a text table or an Excel workbook.")
    lines, assumed = read_lines(path, encoding)
    while lines and not lines[-1].strip():
        lines.pop()
    separator = find_separator(lines)
    table = _read_plain_numbers(path.name, lines, separator, recognise) or _assemble(
        path.name, text_rows(lines, separator), recognise, separator
    )
    table.code_page_assumed = assumed
    return table


def _read_plain_numbers(
    file: str, lines: list[str], separator: str, recognise: Recogniser | None
) -> Table | None:
    """A long table that holds nothing but numbers, read by NumPy. None for any other."""
    has_names = recognise and recognise("name")  # a station called 0042 must keep its zeros
    if has_names or len(lines) <= 5 * _OPENING:
        return None
    rows = text_rows(lines[:_OPENING], separator)
    if not any(count_numbers(row.cells) for row in rows if not row.is_comment):
        return None
    names, start, width = find_header(file, rows, recognise)
    first = rows[start].line
    try:
        values = np.loadtxt(
            lines[first - 1 :], delimiter=separator.strip(" ") or None, comments=None, ndmin=2
        )
    except ValueError:
        return None
    numbers = np.arange(first, len(lines) + 1)
    if len(values) < len(numbers):  # blank lines, as GMT leaves between a grid's rows
        numbers = numbers[[bool(line.strip()) for line in lines[first - 1 :]]]
    if values.shape != (len(numbers), width):
        return None
    notes = [row.text for row in rows[:start]]
    return Table(file, names, list(values.T), numbers, notes, separator)


def _assemble(file: str, rows: list[Row], recognise: Recogniser | None, separator: str) -> Table:
    names, start, width = find_header(file, rows, recognise)
    end = len(rows)
    while end > start + 1 and _is_note(rows[end - 1], width):
        end -= 1
    if footer := [row for row in rows[end:] if not row.is_comment]:
        warn(f"{file}, line {footer[0].line}: {footer[0].text!r} was taken as a closing note.")
    headers = [row.cells for row in rows[:start]]
    kept, lines, commented = [], [], []
    for row in rows[start:end]:
        cells = row.cells
        if not row.is_comment and cells not in headers:  # joined files repeat their header
            if separator and "#" in row.text and not is_number(cells[-1]):
                bare = split(re.split(r"\s#", row.text)[0], separator)
                cells = bare if len(bare) >= width and is_number(bare[-1]) else cells
            if len(cells) < width or filled(cells) > width:
                raise ValueError(
                    f"{file}, line {row.line}: {len(cells)} columns, where the table has {width}: "
                    f"{row.text[:80]!r}. Write NaN for a missing value, quote a name that holds "
                    "the separator, or start the line with # to leave it out."
                )
            kept.append(cells[:width])
            lines.append(row.line)
    for row in rows:
        if row.is_comment and filled(row.cells) == width and count_numbers(row.cells) > width / 2:
            commented.append(row.line)
    if commented:
        warn(f"{file}: rows that are marked as comments were left out, at {at_lines(commented)}.")
    if not kept:
        raise ValueError(f"{file} holds no rows of numbers.")
    columns = list(zip(*kept, strict=True))
    used = [j for j, column in enumerate(columns) if any(column) or (names and names[j])]
    return Table(
        file,
        [names[j] for j in used] if names else None,
        [columns[j] for j in used],
        np.array(lines),
        [row.text for row in rows[:start]],
        separator,
    )


def _is_note(row: Row, width: int) -> bool:
    if row.is_comment or _SUMMARY.fullmatch(row.cells[0]):
        return True
    words = [cell for cell in row.cells if cell and not is_number(cell) and not is_missing(cell)]
    return width > 1 and len(words) > 2 * count_numbers(row.cells) and filled(row.cells) != width


def at_lines(lines: Sequence[int] | np.ndarray) -> str:
    """'line 4', or 'lines 4, 9, 12 and 30 more'."""
    listed = ", ".join(str(line) for line in lines[:5])
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {listed}{more}"
