"""The one place where tables are read: from the bytes of a text file or a workbook to a `Table`."""

import codecs
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import batched, chain, islice
from pathlib import Path

import numpy as np
from bs4 import UnicodeDammit

from ...core.memory import require_memory
from ...core.messages import optional
from ...core.types import FilePath
from ..files import check_table_size, existing, kind_of, parsing
from .layout import Row, filled_width, find_header, find_separator, is_note, sheet_rows, text_rows
from .table import TEXT, RoleOf, Table, count_numbers, warn_at_lines

_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"
_SPACES = "\u00a0\u2007\u2009\u202f\u3000"
OPENING_LINES = 2000  # the rows that are searched for the header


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
        cells = _read_sheet(path, sheet)
        table = _assemble(path.name, sheet_rows(cells), len(cells), recognise)
    elif kind == "text":
        lines, code_page_assumed = _read_lines(path, encoding)
        separator = find_separator(lines)
        table = _assemble(path.name, text_rows(path.name, lines, separator), len(lines), recognise)
        table.separator, table.code_page_assumed = separator, code_page_assumed
    else:
        raise ValueError(f"{path.name} is a {kind} file. Pass a text table or an Excel workbook.")
    if recognise is None:  # the columns' names are then a part of the result
        table.require_encoding(table.names or (), lambda j: f"{table.file}, column {j + 1}")
    table.nodata = nodata
    return table


def _read_lines(path: Path, encoding: str | None) -> tuple[list[str], bool]:
    """Return a file's lines, and whether its code page had to be assumed."""
    check_table_size(path, path.stat().st_size)
    try:
        stated = codecs.lookup(encoding or "utf-8").name
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known. Try 'cp1252' or 'utf-8'.") from None
    decoded = UnicodeDammit(path.read_bytes(), user_encodings=[stated, "cp1252", "latin-1"])
    # Fixed-width exports pad their cells with NUL.
    text = re.sub(r'\0\0{0,63}(?=[\s,;"])', "", str(decoded.unicode_markup).rstrip("\0\x1a"))
    if "\0" in text:
        raise ValueError(
            f"{path.name} is a binary file of a kind that is not known. A raw raster needs its "
            "header beside it: ISCE's .xml, ROI_PAC's .rsc, ENVI's .hdr or GAMMA's DEM .par. "
            "Otherwise save a map as GeoTIFF or NetCDF, and points as a text table. If it is "
            "one, pass its encoding=, such as 'utf-16-le'."
        )
    is_assumed = not str(decoded.original_encoding).startswith((stated, "utf"))
    return _tidy(text).splitlines(), is_assumed


def _tidy(text: str) -> str:
    """Remove the characters that cannot be seen, and make every space an ordinary one."""
    if text.isascii():
        return text
    for character in _INVISIBLE + _SPACES:
        text = text.replace(character, " " if character in _SPACES else "")
    return text


def _read_sheet(path: Path, sheet: str | None) -> list[list[str]]:
    """Read a worksheet's rows, with each cell as text."""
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


def _assemble(file: str, rows: Iterator[Row], max_rows: int, recognise: RoleOf | None) -> Table:
    """Find the header, and gather the rows of data below it into columns."""
    opening = list(islice(rows, OPENING_LINES))
    names, start, width = find_header(file, opening, recognise)
    require_memory(max_rows * width * TEXT.itemsize, f"Reading {file}", "Crop the table first.")
    notes = opening[:start]
    headers = [row.cells for row in notes]
    body = np.empty(max_rows * width, TEXT)
    lines: list[int] = []
    closing: list[Row] = []  # notes, unless more data follow
    unused = [row.line for row in notes if _is_commented_row(row, opening[start])]
    for batch in batched(chain(opening[start:], rows), 1 + 1000 // width):
        unused += [r.line for r in batch if r.is_comment and _is_commented_row(r, opening[start])]
        # Joined files repeat their header.
        kept = closing + [row for row in batch if row.cells not in headers]
        closing = []
        while kept and kept[-1] is not opening[start] and is_note(kept[-1], width):
            closing.insert(0, kept.pop())
        kept = [row for row in kept if not row.is_comment]
        cells = [cell for row in kept for cell in _cells_of_width(file, row, width)]
        body[len(lines) * width :][: len(cells)] = cells
        lines += [row.line for row in kept]
    if not lines:
        raise ValueError(f"{file} holds no rows of numbers.")
    unused += [row.line for row in closing if not row.is_comment]
    warn_at_lines(file, unused, "commented rows, totals or closing notes were left out")
    columns = body[: len(lines) * width].reshape(-1, width).T
    used = [j for j, column in enumerate(columns) if (names and names[j]) or any(column)]
    names = [names[j] for j in used] if names else None
    note_texts = [row.text for row in notes + closing]
    return Table(file, names, [columns[j] for j in used], np.array(lines), note_texts)


def _is_commented_row(row: Row, first: Row) -> bool:
    is_as_wide = row.is_comment and filled_width(row.cells) == filled_width(first.cells)
    return is_as_wide and count_numbers(row.cells) >= count_numbers(first.cells) > 0


def _cells_of_width(file: str, row: Row, width: int) -> list[str]:
    if len(row.cells) != width and not filled_width(row.cells) <= width < len(row.cells):
        raise ValueError(
            f"{file}, line {row.line}: {len(row.cells)} columns, where the table has {width}: "
            f"{row.text[:80]!r}. Write NaN for a missing value, quote a name that holds the "
            "separator, or start the line with # to leave it out."
        )
    return row.cells[:width]
