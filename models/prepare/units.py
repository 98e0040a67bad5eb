"""Units of displacement and of rate, as people spell them."""

import re
import unicodedata
from typing import Any, NamedTuple

from ..core.messages import warn

_LENGTHS = {
    "mm": r"mm|millimet(?:er|re)s?",
    "cm": r"cm|centimet(?:er|re)s?",
    "m": r"m|met(?:er|re)s?",
    "rad": r"rad|radians?",
}
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_YEAR = r"(?:years?|yrs?|y|annum|an|a)"
_PER_YEAR = rf"(?:\s*/\s*|[ _]per[ _]|_|p)?{_YEAR}|[ .*·_]*{_YEAR}(?:\^|\*\*)?[({{]?-1[)}}]?"
PATTERN = rf"(?:{'|'.join(_LENGTHS.values())})(?:{_PER_YEAR})?"
CHOICES = "'m', 'cm', 'mm', 'm/yr', 'cm/yr' or 'mm/yr'"


class Units(NamedTuple):
    length: str
    per_year: bool

    def __str__(self) -> str:
        return self.length + "/yr" * self.per_year

    @property
    def metres(self) -> float:
        return _METRES[self.length]

    def called(self, length: str) -> str:
        """The name of these units once converted to another length."""
        return str(Units(length, self.per_year))


def parse_units(text: object) -> Units | None:
    """The units that `text` spells, or None if it is no length, phase or yearly rate."""
    spelt = unicodedata.normalize("NFKC", str(text)).replace("−", "-").strip().casefold()
    for length, pattern in _LENGTHS.items():
        match = re.fullmatch(rf"(?:{pattern})({_PER_YEAR})?", spelt)
        if match and spelt not in ("ma", "my", "man", "mpa"):
            return Units(length, match[1] is not None)
    return None


def settle_units(file: str, stated: str | None, given: str | None) -> Units | None:
    """Reconcile the file's units with the user's. None if neither says."""
    from_file = parse_units(stated) if stated else None
    if given is None:
        if stated and from_file is None:
            raise ValueError(
                f"{file} gives its units as {stated!r}, which are not known. "
                f"Pass units= with what they mean: {CHOICES}."
            )
        return from_file
    from_user = parse_units(given)
    if from_user is None:
        raise ValueError(f"units={given!r} is not known. Use {CHOICES}, or 'rad' for phase.")
    if from_file and from_file != from_user:
        raise ValueError(
            f"{file} states that it is in {from_file}, but units={given!r}. units= describes the "
            "file, not the result: leave it out, or correct the file."
        )
    return from_user


def warn_if_units_differ(**holders: Any) -> None:
    """Compare two objects' ``attrs["units"]``. Only a warning, as arithmetic leaves them stale."""
    (name, units), (other, other_units) = (
        (name, getattr(holder, "attrs", {}).get("units")) for name, holder in holders.items()
    )
    if units and other_units and len({parse_units(u) or u for u in (units, other_units)}) > 1:
        warn(
            f"{name} is marked as in {units!r} and {other} in {other_units!r}, but their numbers "
            "are used as they are. Convert one, or correct its attrs['units']."
        )


def units_in_notes(notes: list[str]) -> str | None:
    """The units that a table's opening lines declare, as in 'Units = mm/yr' or 'rates in m/yr'."""
    found = set()
    for note in notes:
        declared = re.search(r"(?i)\bunits?\s*[=:]\s*([^,;\t\"]+?)[\s,;\"]*$", note)
        if declared and parse_units(declared[1]):
            return declared[1]
        # Prose may speak of lengths that are not the data's ("heights in m"), hardly of rates.
        for spelt in re.findall(rf"(?i)(?:\bin |[(\[]|\bunits?[=: ]+)({PATTERN})(?![\w/])", note):
            units = parse_units(spelt)
            if units and units.per_year:
                found.add(str(units))
    return found.pop() if len(found) == 1 else None
