"""Units of displacement and of rate, as people spell them."""

import re
import unicodedata
from typing import NamedTuple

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


def warn_if_units_differ(**holders: object) -> None:
    """Compare two objects' ``attrs["units"]``. Only a warning, as arithmetic leaves them stale."""
    (name, units), (other, other_units) = (
        (name, getattr(holder, "attrs", {}).get("units")) for name, holder in holders.items()
    )
    if units and other_units and len({parse_units(u) or u for u in (units, other_units)}) > 1:
        warn(
            f"{name} is marked as in {units!r} and {other} in {other_units!r}, but their numbers "
            "are used as they are. Convert one, or correct its attrs['units']."
        )
