"""Numbers as people write them: decimal commas, grouped digits, Unicode minus signs."""

import re
from collections.abc import Iterable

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
_SPACED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?: [0-9]{3})+(?:[.,][0-9]+)?")


def plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_PLAIN)


def is_missing(cell: str) -> bool:
    return plain(cell).casefold() in _MISSING


def is_number(cell: str) -> bool:
    cell = plain(cell)
    return bool(_FORMS["."].fullmatch(cell) or _FORMS[","].fullmatch(cell) or _is_spaced(cell))


def _is_spaced(cell: str) -> bool:
    return bool(_SPACED.fullmatch(cell))


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that it allows: '1,234' has two."""
    cell = plain(cell).removeprefix("'")  # a spreadsheet's mark for "keep as typed"
    if _is_spaced(cell):
        cell = cell.replace(" ", "")
    bare = cell.lower().replace("d", "e").replace("'", "")
    return {
        mark: float(bare.replace(group, "").replace(mark, "."))
        for mark, group in (".,", ",.")
        if _FORMS[mark].fullmatch(cell)
    }


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves to be in use."""
    return {mark for cell in cells if len(found := readings(cell)) == 1 for mark in found}
