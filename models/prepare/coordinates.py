"""Conversion of coordinates to another object's names, units, epochs and calendars."""

import os.path
import re
from collections.abc import Collection, Hashable, Iterable

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from ..geo.axes import EASTING, EASTWARD, NORTHING, NORTHWARD, geographic_axis
from ..geo.sphere import wrap
from .units import converted, units_of

_DEGREES = r"(?i)(?:decimal[ _])?(?:degrees?|deg|°)[ _]?(?=(?:east|north|e|n)?$)"
_UPWARD = {"up", "u", "z", "vertical", "elevation", "height"}
_COMPASS = ({*EASTWARD, "e"}, {*NORTHWARD, "n"} - {"row"}, _UPWARD)


def synonyms(names: Collection[Hashable], wanted: Collection[Hashable]) -> dict[Hashable, Hashable]:
    """Map each name that is only another spelling of a wanted one, as Longitude is of lon."""

    def canonical(name: Hashable) -> str:
        word = str(name).strip().lower()
        planar = "x" if word in EASTING else "y" if word in NORTHING else word
        return geographic_axis(word) or planar

    unmatched = [name for name in names if name not in wanted]
    renames = {}
    for name in (name for name in wanted if name not in names):
        matches = [candidate for candidate in unmatched if canonical(candidate) == canonical(name)]
        if len(matches) == 1:
            renames[matches[0]] = name
    return renames


def compass_order(labels: Iterable[Hashable]) -> list[int] | None:
    """Find east, north and perhaps up among two or three labels, such as look_n and look_e."""
    words = [str(label).lower() for label in labels]
    start = len(os.path.commonprefix(words))  # noqa: RUF071
    end = len(os.path.commonprefix([word[::-1] for word in words]))  # noqa: RUF071
    for stems in words, [word[start : len(word) - end] for word in words]:
        order = [i for axis in _COMPASS[: len(words)] for i, x in enumerate(stems) if x in axis]
        if len(order) == len(words) > 1:
            return order
    return None


def is_longitude(coordinate: xr.DataArray) -> bool:
    named = geographic_axis(coordinate.name) == "lon" and _base_units(coordinate) == "degrees"
    is_east = named or bool(re.match(_DEGREES + "e", units_of(coordinate) or ""))
    return is_east and coordinate.dtype.kind in "iuf" and not (abs(coordinate.values) > 720).any()


def in_terms_of(coordinate: xr.DataArray, reference: xr.DataArray) -> np.ndarray:
    """Return a coordinate's values in the reference's units, epoch, calendar and type.

    Longitudes are wrapped to within 180° of the middle of the reference's. Numbers without units
    are taken to be in the reference's already, and labels are left as they are.
    """
    values = coordinate.values
    what = f"The coordinate {coordinate.name or reference.name!r}"
    units, reference_units = units_of(coordinate), units_of(reference)
    are_numbers = values.dtype.kind in "iuf" and reference.dtype.kind in "iuf"
    if calendar := _calendar(reference):
        is_same = (units, _calendar(coordinate)) == (reference_units, calendar)
        if not are_numbers or (_calendar(coordinate) and not is_same):
            return _in_calendar(coordinate, reference, calendar, what)
    if values.dtype.kind == "m" and reference.dtype.kind in "iuf" and reference_units:
        return converted(values / np.timedelta64(1, "s"), "s", reference_units, what)
    if values.dtype.kind in "iuf" and reference.dtype.kind == "m" and units:
        return (1e9 * converted(values, units, "s", what)).round().astype("m8[ns]")
    if not are_numbers:
        return values
    values = converted(values, _base_units(coordinate), _base_units(reference), what)
    if is_longitude(reference):
        middle = (np.nanmin(reference.values) + np.nanmax(reference.values)) / 2
        values = wrap(values, middle - 180)
    return values


def _base_units(coordinate: xr.DataArray) -> str | None:
    """Return a coordinate's units without an epoch or a direction, such as days or degrees."""
    units = units_of(coordinate) or ("degrees" if geographic_axis(coordinate.name) else "")
    return "degrees" if re.match(_DEGREES, units) else units.split(" since ")[0]


def _calendar(coordinate: xr.DataArray) -> str | None:
    """Return the CF calendar of dates, or of numbers since an epoch, and otherwise None."""
    first = coordinate.values.flat[0] if coordinate.size else None
    if isinstance(first, cftime.datetime):
        return first.calendar
    if coordinate.dtype.kind == "M":
        return "proleptic_gregorian"
    is_counted = coordinate.dtype.kind in "iuf" and " since " in (units_of(coordinate) or "")
    return str(coordinate.attrs.get("calendar", "standard")).lower() if is_counted else None


def _in_calendar(
    coordinate: xr.DataArray, reference: xr.DataArray, calendar: str, what: str
) -> np.ndarray:
    """Convert times to the reference's calendar and type, keeping their year, month and day.

    A day that the calendar lacks becomes the last of its month.
    """
    rows, distinct = pd.factorize(coordinate.values.ravel())
    try:
        if (rows < 0).any():
            raise ValueError("a time is missing")
        if distinct.dtype.kind in "iuf":
            if not (source_calendar := _calendar(coordinate)):
                raise ValueError("numbers need attrs['units'], such as 'days since 2000-01-01'")
            distinct = cftime.num2date(distinct, coordinate.attrs["units"], source_calendar)
        elif not isinstance(distinct[0], cftime.datetime):
            distinct = pd.to_datetime(distinct, format="ISO8601", utc=True).tz_localize(None)
        dates = []
        for x in distinct:
            day = min(x.day, cftime.datetime(x.year, x.month, 1, calendar=calendar).daysinmonth)
            fields = x.year, x.month, day, x.hour, x.minute, x.second, x.microsecond
            dates.append(cftime.datetime(*fields, calendar=calendar))
        if reference.dtype.kind in "iuf":
            times = np.array(cftime.date2num(dates, reference.attrs["units"], calendar), np.float64)
        elif reference.dtype.kind == "M":
            times = np.array([date.isoformat() for date in dates], "M8[us]")
        else:
            times = np.array(dates)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{what} has times like {_example(coordinate)}, which cannot be compared with "
            f"{_example(reference)} ({str(error).splitlines()[0]}). Give both as dates, like "
            "2020-12-31, or as numbers with the same units."
        ) from None
    return times[rows].reshape(coordinate.shape)


def _example(times: xr.DataArray) -> str:
    return f"{times.values.flat[0]} {units_of(times) or ''}".strip()
