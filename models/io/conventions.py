"""How files of any format name their positions and errors, state units, and mark no data."""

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
    """The words of a column's name, in lower case, and the units written in it."""
    name = unicodedata.normalize("NFKC", name.replace("º", "°"))
    brackets = [text.strip() for text in re.findall(r"[(\[]([^)\]]*)[)\]]", name)]
    bare = re.sub(r"[(\[][^)\]]*[)\]]", " ", name).strip()
    suffix = re.search(rf"(?i)(?:[\s_,/.]+(?:in )?)({PATTERN}|{_DEGREES}|km|[^\W_]+/\w+)\.?$", bare)
    if suffix:
        bare = bare[: suffix.start()]
    # Brackets also hold remarks, as in "rate (1σ)" and "velocity (up)".
    spelt = [t for t in brackets if parse_units(t) or re.fullmatch(rf"(?i){_DEGREES}|km|.+/.+", t)]
    bare = " ".join([bare, *(text for text in brackets if text not in spelt)])
    words = re.findall(r"[^\W\d_]+|±", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", bare).casefold())
    return words, spelt[0] if spelt else suffix[1] if suffix else None


def position_role(words: list[str]) -> str | None:
    """Whether a name's words say "lon" or "lat". The error of either is neither."""
    for role, spellings in (("lon", LONGITUDE), ("lat", LATITUDE)):
        if set(words) & set(spellings) and not SD_WORDS.intersection(words):
            return role
    return None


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


def sigmas_in(name: str) -> float:
    """How many standard deviations a column of errors says it holds: 2 for "2σ", 1.96 for "95%"."""
    name = unicodedata.normalize("NFKC", name).casefold().replace("two", "2").replace("three", "3")
    if multiple := re.search(r"(?<![\d.])([1-3](?:\.\d+)?)[-_ *x×]?(?:σ|sig|sd|std)", name):
        return float(multiple[1])
    level = re.search(r"(?<![\d.])(90|95|99)\s*%|(?:ci|conf|err|unc)\D{0,8}(90|95|99)(?!\d)", name)
    return NormalDist().inv_cdf(0.5 + int(level[1] or level[2]) / 200) if level else 1.0


def blank(
    values: np.ndarray,
    nodata: float | None,
    where: str | Callable[[int], str],
    stored: np.ndarray | None = None,
) -> np.ndarray:
    """Put NaN for the no-data value, and stop at a usual one that nobody declared.

    `where` is the file's name, or describes a place in it from a flat index. If the file scales
    its numbers, the mark is looked for first among those `stored`.
    """
    forms = [values] if stored is None else [stored, values]
    if nodata is not None:
        if isinstance(nodata, bool) or not isinstance(nodata, int | float | np.number):
            raise ValueError(f"nodata={nodata!r} must be one number.")
        for form in forms if not np.isnan(nodata) else ():
            if (marked := np.isclose(form, nodata, rtol=1e-7, atol=0)).any():
                return np.where(marked, np.nan, values)
        return values
    for form in forms:
        if (marks := usual_marks(form)).size:
            value = form.flat[marks[0]]
            raise ValueError(
                f"{where if isinstance(where, str) else where(int(marks[0]))}: {value:g} looks "
                f"like a mark for no data. If it is, pass nodata={value!s}; if it is a true "
                "value, pass nodata=float('nan')."
            )
    return values


def usual_marks(values: np.ndarray) -> np.ndarray:
    """The flat indices of −9999 and its like. Among many large values, it is just one of them."""
    large = np.flatnonzero(np.abs(values) >= 999)
    outliers = values.flat[large]
    huge = np.abs(outliers) > 1e19
    huge &= len(np.unique(outliers[huge])) <= 2  # many different ones are data, such as joules
    marks = np.isin(outliers, np.array(_SENTINELS, values.dtype)) | huge
    return large[marks] if marks.sum() > len(marks) / 2 else large[:0]
