"""The one place where tables are read: from the bytes of a text file or a workbook to a `Table`."""

import codecs
import re
import warnings
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.messages import optional, warn
from ...core.types import FilePath
from ..files import check_table_size, existing, kind_of, parsing
from .layout import Row, filled, find_header, find_separator, sheet_rows, split, text_rows
from .table import RoleOf, Table, count_numbers, is_missing, is_number, warn_at_lines

_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"
_SPACES = "\u00a0\u2007\u2009\u202f\u3000"
_SUMMARY = re.compile(r"(?:(?i:(?:grand )?totals?|average)|[Ss]um|[Mm]ean):?")  # MEAN is a station
OPENING_LINES = 2000  # lines that settle the layout of a long table


def read_table(
    path: FilePath,
    *,
    recognise: RoleOf | None = None,
    nodata: float | None = None,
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
        table = _assemble(path.name, sheet_rows(_read_sheet(path, sheet)), recognise, "")
    elif kind == "text":
        table = _read_text(path, encoding, recognise)
    else:
        raise ValueError(f"{path.name} is a {kind} file. Pass a text table or an Excel workbook.")
    table.nodata = nodata
    return table


def _read_text(path: Path, encoding: str | None, recognise: RoleOf | None) -> Table:
    check_table_size(path, path.stat().st_size)
    text, assumed = _decode(path, path.read_bytes(), encoding)
    text = text.rstrip("\0\x1a")
    if "\0" in text:  # fixed-width exports pad their cells with it
        text = re.sub(r'(?<=[^\0\n])\0{1,64}(?=[\s,;"])', "", text)
    if "\0" in text:
        raise ValueError(
            f"{path.name} is a binary file of a kind that is not known. A raw raster needs its "
            "header beside it: ISCE's .xml, ROI_PAC's .rsc, ENVI's .hdr or GAMMA's DEM .par. "
            "Otherwise save a map as GeoTIFF or NetCDF, and points as a text table."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = _tidy(text).split("\n")
    while lines and not lines[-1].strip():
        lines.pop()
    separator = find_separator(lines)
    table = _read_plain_numbers(path.name, lines, separator, recognise)
    table = table or _assemble(path.name, text_rows(lines, separator), recognise, separator)
    table.code_page_assumed = assumed
    return table


def _tidy(text: str) -> str:
    """Remove the characters that cannot be seen, and make every space an ordinary one."""
    if not text.isascii():
        for character in _INVISIBLE + _SPACES:
            text = text.replace(character, " " * (character in _SPACES))
    return text


def _decode(path: Path, raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be assumed."""
    marked = (name for name, marks in _BYTE_ORDER_MARKS.items() if raw.startswith(marks))
    encoding = next(marked, encoding)
    start = raw[:400]
    if encoding is None and start.count(0) > len(start) / 3:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if min(even, odd) < max(even, odd) / 10:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8"), False
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        if encoding is None:  # numbers are the same in every code page; only names can suffer
            return raw.decode("cp1252", errors="replace"), True
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path.name}, line {line}: this is not {encoding} text. Save the file as UTF-8, or "
            "pass the right encoding=."
        ) from None


def _read_sheet(path: Path, sheet: str | None) -> list[list[str]]:
    """A worksheet's rows, each cell as text."""
    openpyxl = optional("openpyxl", "excel", "Reading an Excel workbook")
    with parsing(path, "an Excel workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles
        with zipfile.ZipFile(file) as archive:
            check_table_size(path, sum(member.file_size for member in archive.infolist()))
            if not any(name.startswith("xl/") for name in archive.namelist()):
                raise ValueError(
                    f"{path.name} is a zip archive but no .xlsx workbook. Unpack it, or save the "
                    "table as .xlsx or .csv."
                )
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise ValueError(f"{path.name} has no sheet {sheet!r}. It has {book.sheetnames}.")
        sheets = {}
        for page in book.worksheets if sheet is None else [book[sheet]]:
            page.reset_dimensions()  # some programs declare too few rows, some a million
            sheets[page.title] = [
                ["" if cell is None else _tidy(str(cell)).strip() for cell in row]
                for row in page.iter_rows(values_only=True)
            ]
    # A sheet of notes has no row of several cells.
    tables = [name for name, rows in sheets.items() if any(sum(map(bool, r)) > 1 for r in rows)]
    tables = tables or [name for name, rows in sheets.items() if any(map(any, rows))]
    if len(tables) > 1:
        raise ValueError(f"{path.name} has several sheets, {tables}. Choose one with sheet=.")
    rows = sheets[tables[0]] if tables else []
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) if any(row) else [] for row in rows]


def _read_plain_numbers(
    file: str, lines: list[str], separator: str, recognise: RoleOf | None
) -> Table | None:
    """A long table of plain numbers, and perhaps of codes, read by NumPy. None for any other."""
    has_names = recognise and recognise("name")  # a station called 0042 must keep its zeros
    if has_names or len(lines) <= 5 * OPENING_LINES:
        return None
    rows = text_rows(lines[:OPENING_LINES], separator)
    if not any(count_numbers(row.cells) for row in rows if not row.is_comment):
        return None
    names, start, width = find_header(file, rows, recognise)
    first = rows[start].line
    body = lines[first - 1 :]
    # Columns of codes, such as the one that names each of EGMS's points.
    codes: dict[int, list[str]] = {
        j: [] for j, name in enumerate(names or ()) if name.casefold() in ("pid", "id", "code")
    }
    keep: Any = {j: partial(_set_aside, kept) for j, kept in codes.items()}
    try:
        delimiter = separator.strip(" ") or None
        values = np.loadtxt(body, delimiter=delimiter, comments=None, ndmin=2, converters=keep)
    except ValueError:
        return None
    if any(not c.isalnum() or _SUMMARY.fullmatch(c) for kept in codes.values() for c in kept):
        return None
    numbers = np.arange(first, len(lines) + 1)
    if len(values) < len(numbers):  # blank lines, as GMT leaves between a grid's rows
        numbers = numbers[[bool(line.strip()) for line in body]]
    if values.shape != (len(numbers), width):
        return None
    notes = [row.text for row in rows[:start]]
    return Table(
        file, names, [codes.get(j, c) for j, c in enumerate(values.T)], numbers, notes, separator
    )


def _set_aside(kept: list[str], cell: str) -> float:
    kept.append(cell.strip())
    return 0.0


def _assemble(file: str, rows: list[Row], recognise: RoleOf | None, separator: str) -> Table:
    names, start, width = find_header(file, rows, recognise)
    end = len(rows)
    while end > start + 1 and _is_note(rows[end - 1], width):
        end -= 1
    if footer := [row for row in rows[end:] if not row.is_comment]:
        warn(f"{file}, line {footer[0].line}: {footer[0].text!r} was taken as a closing note.")
    headers = [row.cells for row in rows[:start]]
    kept, lines = [], []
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
    comments = (row for row in rows if row.is_comment and filled(row.cells) == width)
    commented = [row.line for row in comments if count_numbers(row.cells) > width / 2]
    warn_at_lines(file, commented, "rows that are marked as comments were left out")
    if not kept:
        raise ValueError(f"{file} holds no rows of numbers.")
    columns = list(zip(*kept, strict=True))
    used = [j for j, column in enumerate(columns) if any(column) or (names and names[j])]
    names = [names[j] for j in used] if names else None
    notes = [row.text for row in rows[:start]]
    return Table(file, names, [columns[j] for j in used], np.array(lines), notes, separator)


def _is_note(row: Row, width: int) -> bool:
    if row.is_comment or _SUMMARY.fullmatch(row.cells[0]):
        return True
    words = [cell for cell in row.cells if cell and not is_number(cell) and not is_missing(cell)]
    return width > 1 and len(words) > 2 * count_numbers(row.cells) and filled(row.cells) != width
