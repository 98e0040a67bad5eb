"""From a file's bytes to lines of text, or to a workbook's rows."""

import codecs
import re
import warnings
import zipfile
from pathlib import Path

from ...core.messages import optional
from ..files import check_table_size, parsing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"
_SPACES = "\u00a0\u2007\u2009\u202f\u3000"


def read_lines(path: Path, encoding: str | None) -> tuple[list[str], bool]:
    """The file's lines, and whether its code page had to be assumed."""
    check_table_size(path, path.stat().st_size)
    text, assumed = _decode(path, path.read_bytes(), encoding)
    text = text.rstrip("\0\x1a")
    if "\0" in text:  # fixed-width exports pad their cells with it
        text = re.sub(r'(?<=[^\0\n])\0{1,64}(?=[\s,;"])', "", text)
    if "\0" in text:
        raise ValueError(
            f"{path.name} is a binary file of a kind that is not known. Save it as GeoTIFF, "
            "NetCDF or a text table."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return tidy(text).split("\n"), assumed


def tidy(text: str) -> str:
    """Remove the characters that cannot be seen, and make every space an ordinary one."""
    if not text.isascii():
        for character in _INVISIBLE + _SPACES:
            text = text.replace(character, " " * (character in _SPACES))
    return text


def _decode(path: Path, raw: bytes, encoding: str | None) -> tuple[str, bool]:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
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


def read_sheet(path: Path, sheet: str | None) -> list[list[str]]:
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
                ["" if cell is None else tidy(str(cell)).strip() for cell in row]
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
