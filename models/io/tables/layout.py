"""Detection of a table's layout: its separator, its notes, its header and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from ...prepare.units import parse_units
from .table import RoleOf, count_numbers, is_missing, is_number

# Not a spreadsheet's errors, such as #N/A and #DIV/0!, nor a name in **bold**.
_COMMENT_MARKERS = r"(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!|[>*]+(?=[\s-]|$)|HDR\s)+\s*"
_LABEL = r"(?i:(?:column names|columns?|cols|fields?|format|header|variables) ?[:=] *)"
_COMMENT = re.compile(rf'[\s"]*(?:{_COMMENT_MARKERS}{_LABEL}?|{_LABEL})')
_RULE = re.compile(r"[\s|+,;:]*[-=_]{3}[-=_\s|+,;:]*")
_DEGREES = re.compile(r"(?i)(?:°|º|(?:decimal )?deg(?:rees?)?|dd)[ _]?(?:[nesw]|east|north|west)?")
_REMARK = re.compile(r"([\s,;|][-+.,\deE]*\d)\s+#(?!\d|N/A|[A-Z/0]+[!?]).*")  # after a number
_SUMMARY = re.compile(r"(?:(?i:(?:grand )?totals?|average)|[Ss]um|[Mm]ean):?")  # MEAN is a station
_SEPARATORS = ("\t", ";", "|", " ", ",")  # in order of trust: a comma may be a decimal mark


@dataclass(slots=True)
class Row:
    line: int
    cells: list[str]
    text: str
    is_comment: bool


def text_rows(file: str, lines: list[str], separator: str) -> Iterator[Row]:
    """Yield the lines that hold something, split into cells."""
    comments: set[int] = set()
    reader = _reader(_strip_comments(lines, comments), separator)
    start = 0
    try:
        for cells in reader:
            if reader.line_num > start + 1 and "".join(cells).count(separator) >= len(cells) - 1:
                raise csv.Error  # a cell may hold a line break, but this one holds a whole row
            if any(cells := list(map(str.strip, cells))):
                yield Row(start + 1, cells, lines[start], start in comments)
            start = reader.line_num
    except csv.Error:
        raise ValueError(
            f"{file}, line {start + 1}: a quote is not closed, or a cell is far too long: "
            f"{lines[start][:80]!r}. Correct it, or start the line with # to leave it out."
        ) from None


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    else:  # a line break within quotes becomes this space
        lines = (line + " " for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _strip_comments(lines: list[str], comments: set[int]) -> Iterator[str]:
    """Yield each line without comment markers, rules or trailing remarks. Add to ``comments``."""
    in_block = False
    for k, text in enumerate(lines):
        if in_block or text.startswith("/*"):  # PANGAEA's description of a data set
            in_block = "*/" not in text
            text = "note"
            comments.add(k)
        elif text.lstrip(" \t-")[:1].isdigit() and "#" not in text:  # most lines, and quick to tell
            yield text
            continue
        elif comment := _COMMENT.match(text):
            if text.lstrip().startswith('"') or comment[0].endswith("\t"):  # marks in a cell
                text = re.sub(rf"[#%]+(?: *{_LABEL})?", "", text, count=1)
            else:
                text = text[comment.end() :]
            text = text.replace('"', "") if text.count('"') % 2 else text
            comments.add(k)
        elif "#" in text:
            text = _REMARK.sub(r"\1", text)
        yield "" if _RULE.fullmatch(text) else text


def sheet_rows(cells: list[list[str]]) -> Iterator[Row]:
    for number, row in enumerate(cells, 1):
        if row:
            comment = _COMMENT.match(row[0])
            first = row[0][comment.end() :] if comment else row[0]
            yield Row(number, [first, *row[1:]], " ".join(row).strip(), bool(comment))


def find_separator(lines: list[str]) -> str:
    """Return the separator that yields the most numbers in rows of one width."""
    ends = lines[:1000] + lines[1000:][-100:]
    sample = [line for line in ends if line.strip() and not _COMMENT.match(line)]
    sample = [line[:5000] for line in sample[:20] + sample[20:][-60:]]

    def numbers(separator: str) -> int:
        by_width: Counter[int] = Counter()
        for line in sample:
            cells = [cell.strip() for cell in next(_reader([line], separator))]
            if len(cells) > 1 or separator == " ":
                by_width[len(cells)] += count_numbers(cells)
        return max(by_width.values(), default=0)

    return max(_SEPARATORS, key=numbers)


def filled_width(cells: list[str]) -> int:
    """Return a row's width without the empty cells at its end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def is_note(row: Row, width: int) -> bool:
    """Tell whether a row at the end of a table is a comment, a remark or a total."""
    words = [cell for cell in row.cells if not is_number(cell) and not is_missing(cell)]
    is_prose = len(words) > 2 * count_numbers(row.cells) and filled_width(row.cells) != width > 1
    return row.is_comment or is_prose or bool(_SUMMARY.fullmatch(row.cells[0]))


def _is_units(cell: str) -> bool:
    bare = cell.strip("-–()[] ")
    return bool(not bare or cell[0] in "([" or parse_units(bare) or _DEGREES.fullmatch(bare))


def find_header(
    file: str, rows: list[Row], recognise: RoleOf | None
) -> tuple[list[str] | None, int, int]:
    """Return the columns' names if any, the index of the first row of data, and the width."""
    sample = [row for row in rows[:1500] if not row.is_comment and count_numbers(row.cells[:200])]
    if not sample:
        raise ValueError(f"{file} holds no rows of numbers.")
    widths: Counter[int] = Counter()
    for row in sample:
        widths[len(row.cells)] += count_numbers(row.cells[:200])
    modal_rows = [row for row in sample if len(row.cells) == widths.most_common(1)[0][0]]
    width = max(filled_width(row.cells) for row in modal_rows)
    typical = max(reversed(modal_rows[:50]), key=lambda row: count_numbers(row.cells)).cells

    def count_recognised(cells: list[str]) -> int:
        words = (cell for cell in cells[:200] if not is_number(cell))  # the e of 1e3 is not east
        return sum(bool(recognise(word)) for word in words) if recognise else 0

    def is_data(k: int) -> bool:
        row, above = rows[k], rows[k - 1] if k else None
        if row.is_comment or not (numbers := count_numbers(row.cells)) or _is_default_header(row):
            return False
        words = sum(
            is_number(expected) and not is_number(cell) and not is_missing(cell)
            for cell, expected in zip(row.cells, typical, strict=False)
        )
        # A short row is a title, or a broken row of data.
        if len(row.cells) < width or filled_width(row.cells) == 1 < width:
            return numbers > max(1, filled_width(row.cells) / 2)
        if recognise is None:  # outputs may be named by numbers, so one word can make a header
            has_header = above and not above.is_comment and sum(map(bool, above.cells)) >= width - 1
            return not words or bool(has_header and width > 2)
        return numbers > words and count_recognised(row.cells) < 2

    def is_ragged_header(row: Row) -> bool:
        if recognise:
            return count_recognised(row.cells) >= max(2, filled_width(row.cells) / 2)
        return filled_width(row.cells) > 1 and any(mark in row.text for mark in ",;\t")

    start = next(k for k, row in enumerate(rows) if is_data(k) or row.cells is typical)
    best: tuple[tuple[int, bool], int, list[str]] | None = None
    units_row = None
    for k, row in enumerate(rows[:start]):
        names = _as_names(row, width, len(typical))
        nonempty = [cell for cell in row.cells if cell]
        if (
            best
            and nonempty
            and sum(map(_is_units, nonempty)) >= max(len(nonempty) / 2, min(2, len(nonempty)))
        ):
            units_row = k
        elif names and not (row.is_comment and count_numbers(names) > len(names) / 2):
            score = (count_recognised(names), not row.is_comment)
            if best is None or score >= best[0]:
                best, units_row = (score, k, names), None
        elif not row.is_comment and k == start - 1 and is_ragged_header(row):
            raise ValueError(
                f"{file}, line {row.line}: the header has {filled_width(row.cells)} columns, but "
                f"line {rows[start].line} has {filled_width(rows[start].cells)}. Give each column "
                "one name, and quote any name or number that holds the separator."
            )
    if best is None or (recognise and best[0] in ((0, False), (1, False))):
        return None, start, width
    (recognised, is_uncommented), header, names = best
    if units_row is not None:
        names = _with_units(file, names, rows[units_row])
    if recognised or is_uncommented:  # whatever follows a true header must be data
        after = max(header, units_row or 0) + 1
        start = next(k for k in range(after, start + 1) if not rows[k].is_comment)
    return names, start, len(names)


def _is_default_header(row: Row) -> bool:
    """Tell whether a row is the header 0, 1, 2, ... that pandas gives to unnamed columns."""
    cells = row.cells if row.cells[0] else row.cells[1:]
    return row.line == 1 and len(row.cells) > 1 and cells == [str(k) for k in range(len(cells))]


def _as_names(row: Row, width: int, full_width: int) -> list[str] | None:
    """Return the row as one name per column, or None if it cannot be read so."""
    named = sum(map(bool, row.cells[1:] if width == 2 else row.cells))  # an index has no name
    min_named = 2 if width > 2 else 1
    if named >= min_named and width <= filled_width(row.cells) <= full_width:
        return row.cells[: filled_width(row.cells)]
    if not row.cells or "&" in row.cells:  # as in GLOBK's "E & N Rate", over two columns
        return None
    text = _COMMENT.sub("", row.text, count=1) if row.is_comment else row.text
    text = re.sub(r"^\s*[-=]{2,}\s|\s[-=]{2,}\s*$", "", text)  # a rule on each side of the names
    # A header may be spaced otherwise than the rows, with units or several words in a name.
    for names in (
        re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]|\s+[cm]?m/\w+)?", text),
        re.split(r"\s{2,}|\t", text.strip()),
        [name.strip('" ') for name in text.split(",")],
    ):
        if len(names) == width and all(names):
            return [name.strip(",;") for name in names]
    if len(row.cells) == width - 1 and row.text.count('"') == 2 * len(row.cells):
        return ["", *row.cells]  # R leaves its column of row names unnamed
    return None


def _with_units(file: str, names: list[str], row: Row) -> list[str]:
    """Join a row of units to the names above it."""
    cells = row.cells[: len(names)]
    if len(cells) == len(names) - 1:  # between spaces, nothing stands under the stations' names
        cells = ["", *cells]
    if len(cells) != len(names):
        raise ValueError(
            f"{file}, line {row.line}: {len(cells)} units for {len(names)} columns. Write - under "
            "each column that has none."
        )
    units = [cell.strip("-–()[] ") for cell in cells]
    return [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]
