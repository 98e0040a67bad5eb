"""Units as people spell them, and the factors between them."""

import re
import unicodedata
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
        return f"{self.length}/yr" if self.per_year else self.length

    @property
    def metres(self) -> float:
        return _METRES[self.length]

    def called(self, length: str) -> str:
        """Return the name of these units once converted to another length."""
        return str(Units(length, self.per_year))


def parse_units(text: object) -> Units | None:
    """Return the units that `text` spells, or None if it is no length, phase or yearly rate."""
    spelt = unicodedata.normalize("NFKC", str(text)).replace("−", "-").strip().casefold()
    for length, pattern in _LENGTHS.items():
        match = re.fullmatch(rf"(?:{pattern})({_PER_YEAR})?", spelt)
        if match and spelt not in ("ma", "my", "man", "mpa"):
            return Units(length, match[1] is not None)
    return None


def units_of(holder: object) -> str | None:
    """Return the ``attrs["units"]`` of an xarray or pandas object, if it has any."""
    return str(getattr(holder, "attrs", {}).get("units") or "").strip() or None


def squared(units: str | None) -> str:
    return f"({units})²" if units else ""


def factor(given: str | None, wanted: str | None, what: str) -> float:
    """Return the conversion factor from ``given`` to ``wanted`` units, or 1 if either is unset.

    Scales with different zeros are refused: 1 °C is 1 K as an anomaly, and otherwise 274.15 K.
    """
    if not given or not wanted or given == wanted:
        return 1.0
    parsed_given, parsed_wanted = parse_units(given), parse_units(wanted)
    if parsed_given and parsed_given == parsed_wanted:
        return 1.0
    if (ratio := _ratio(str(parsed_given or given), str(parsed_wanted or wanted))) is None:
        raise ValueError(
            f"{what} is in {given!r}, and cannot be converted to {wanted!r}. Convert one of them, "
            "or give both the same attrs['units'] if they agree."
        )
    return ratio


def converted(values: ArrayLike, given: str | None, wanted: str | None, what: str) -> np.ndarray:
    scale = factor(given, wanted, what)
    return np.asarray(values) if scale == 1 else np.asarray(values, float) * scale


@cache
def _ratio(given: str, wanted: str) -> float | None:
    registry = _registry()
    try:
        one, other = registry(given), registry(wanted)
        ratio = 1.0 if one == other else registry.Quantity(one / other).m_as("")
    except Exception:  # Pint's parser raises errors of many kinds
        return None
    return float(f"{ratio:.14g}")


@cache
def _registry() -> Any:
    import pint  # slow, and needed only where two spellings differ

    def with_powers(text: str) -> str:  # the CF conventions write m s-1
        return re.sub(r"(?<=[A-Za-z])(?<![\d.][eE])(-?\d)", r"**\1", text)

    return pint.UnitRegistry(preprocessors=[with_powers])
