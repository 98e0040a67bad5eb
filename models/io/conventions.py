"""Conventions common to all formats: names of positions and errors, units, and no-data values."""

import re
import unicodedata
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from ..geo.axes import LATITUDE, LONGITUDE
from ..prepare.units import CHOICES, PATTERN, Units, parse_units

SD_WORDS = frozenset(
    {"sd", "std", "stdev", "stddev", "stderr", "sigma", "sig", "σ", "err", "error", "errors"}
    | {"unc", "uncert", "uncertainty", "deviation", "se", "±", "ci"}
)
_DEGREES = r"(?:°|º|deg(?:rees?)?|dd)[ _]?(?:[nesw]|east|north|west|south)?"
_SENTINELS = (-999, -999.9, -999.99, 999.9, 999.99, -9999, 9999, -9999.9, -99999, 99999, -32768)


def split_name(name: str) -> tuple[list[str], str | None]:
    """Split a column's name into its lower-case words and the units written in it."""
    name = unicodedata.normalize("NFKC", name.replace("º", "°"))
    brackets = [text.strip() for text in re.findall(r"[(\[]([^)\]]*)[)\]]", name)]
    bare = re.sub(r"[(\[][^)\]]*[)\]]", " ", name).strip()
    suffix = re.search(rf"(?i)(?:[\s_,/.]+(?:in )?)({PATTERN}|{_DEGREES}|km|[^\W_]+/\w+)\.?$", bare)
    if suffix:
        bare = bare[: suffix.start()]
    # Brackets also hold remarks, as in "rate (1σ)" and "velocity (up)".
    bracketed_units = [
        t for t in brackets if parse_units(t) or re.fullmatch(rf"(?i){_DEGREES}|km|.+/.+", t)
    ]
    bare = " ".join([bare, *(text for text in brackets if text not in bracketed_units)])
    words = re.findall(r"[^\W\d_]+|±", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", bare).casefold())
    return words, bracketed_units[0] if bracketed_units else suffix[1] if suffix else None


def position_role(words: list[str]) -> str | None:
    """Return "lon" or "lat" if a name's words say so. The error of either gives None."""
    for role, spellings in (("lon", LONGITUDE), ("lat", LATITUDE)):
        if set(words) & set(spellings) and not SD_WORDS.intersection(words):
            return role
    return None


def units_in_notes(notes: list[str]) -> str | None:
    """Return the units that a table's notes declare, as in 'Units = mm/yr' or 'rates in m/yr'."""
    rate_units = set()
    for note in notes:
        declared = re.search(r"(?i)\bunits?\s*[=:]\s*([^,;\t\"]+?)[\s,;\"]*$", note)
        if declared and parse_units(declared[1]):
            return declared[1]
        # Prose may speak of lengths that are not the data's ("heights in m"), hardly of rates.
        spellings = re.findall(rf"(?i)(?:\bin |[(\[]|\bunits?[=: ]+)({PATTERN})(?![\w/])", note)
        for spelling in spellings:
            units = parse_units(spelling)
            if units and units.per_year:
                rate_units.add(str(units))
    return rate_units.pop() if len(rate_units) == 1 else None


def resolve_units(file: str, stated: str | None, given: str | None) -> Units | None:
    """Reconcile the file's units with the user's. Return None if neither gives any."""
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


def sigmas_in(name: str) -> float:
    """Return how many standard deviations an error's name implies: 2 for "2σ", 1.96 for "95%"."""
    name = unicodedata.normalize("NFKC", name).casefold().replace("two", "2").replace("three", "3")
    if multiple := re.search(r"(?<![\d.])([1-3](?:\.\d+)?)[-_ *x×]?(?:σ|sig|sd|std)", name):
        return float(multiple[1])
    level = re.search(r"(?<![\d.])(90|95|99)\s*%|(?:ci|conf|err|unc)\D{0,8}(90|95|99)(?!\d)", name)
    return NormalDist().inv_cdf(0.5 + int(level[1] or level[2]) / 200) if level else 1.0


def mask_nodata(
    values: np.ndarray,
    nodata: float | None,
    where: str | Callable[[int], str],
    stored: np.ndarray | None = None,
) -> np.ndarray:
    """Replace the no-data value by NaN, and refuse a common sentinel that was not declared.

    `where` is the file's name, or describes a place in it from a flat index. If the file scales
    its numbers, the no-data value is looked for first among the packed ones, `stored`.
    """
    forms = [values] if stored is None else [stored, values]
    if nodata is not None:
        if isinstance(nodata, bool) or not isinstance(nodata, int | float | np.number):
            raise ValueError(f"nodata={nodata!r} must be one number.")
        if np.isnan(nodata):
            return values
        for form in forms:
            if (is_nodata := np.isclose(form, nodata, rtol=1e-7, atol=0)).any():
                return np.where(is_nodata, np.nan, values)
        return values
    for form in forms:
        if (sentinels := sentinel_indices(form)).size:
            value = form.flat[sentinels[0]]
            raise ValueError(
                f"{where if isinstance(where, str) else where(int(sentinels[0]))}: {value:g} looks "
                f"like a mark for no data. If it is, pass nodata={value!s}; if it is a true "
                "value, pass nodata=float('nan')."
            )
    return values


def sentinel_indices(values: np.ndarray) -> np.ndarray:
    """Return the flat indices of sentinels such as −9999.

    They count only if they are most of the large values. Among many others, they are data.
    """
    large = np.flatnonzero(np.abs(values) >= 999)
    outliers = values.flat[large]
    huge = np.abs(outliers) > 1e19
    huge &= len(np.unique(outliers[huge])) <= 2  # many different ones are data, such as joules
    is_sentinel = np.isin(outliers, np.array(_SENTINELS, values.dtype)) | huge
    return large[is_sentinel] if is_sentinel.sum() > len(is_sentinel) / 2 else large[:0]
