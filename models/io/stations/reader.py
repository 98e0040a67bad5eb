"""GNSS stations, from a table to a DataFrame in millimetres."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ...core.messages import warn
from ...core.types import FilePath
from ...geo.projection import LOCAL, as_crs, coordinate_scale, degrees_of, region_mask
from ...geo.sphere import wrap
from ...prepare.stations import ERRORS_OF, merged, station_labels
from ...prepare.units import CHOICES, Units, parse_units
from ..conventions import resolve_units, units_in_notes
from ..tables.reader import read_table
from ..tables.table import ColumnRoles, Table, warn_at_lines
from .columns import MEASURED, ROLES, find_columns, role_of
from .formats import FORMATS, MIDAS, Format

_OFFSET = re.compile(r"(?i)^d[ _]?[enuxyz](?!.*/dt)|disp|offset|coseis|spost")


def read_stations(
    path: FilePath,
    *,
    units: str | None = None,
    columns: ColumnRoles | None = None,
    nodata: float | None = None,
    crs: str | None = None,
    region: Sequence[float] | None = None,
    merge_repeats: bool = True,
    sheet: str | None = None,
    encoding: str | None = None,
    sigmas: float | None = None,
) -> pd.DataFrame:
    r"""Read stations' rates or offsets from a table: vertical, horizontal or both.

    Parameters
    ----------
    path
        A text table or an Excel workbook; a velocity file of EarthScope, GLOBK or MIDAS; or a
        table for GMT's psvelo.
    units
        The file's units, if it does not state them: "m", "cm" or "mm", with "/yr" for rates.
        Required for horizontal motion. Vertical rates without units are returned as written.
    columns
        What the columns hold, where the header does not say: a list in the file's order, such
        as ``["name", "lat", "lon", "", "rate", "sd"]``, or a mapping to headers or to column
        numbers counted from 1, such as ``{"rate": "trend_2"}``; None leaves one out. The keys are
        the result's columns, with "x" and "y" for projected coordinates.
    nodata
        The number that marks a missing value. Stations with no other are left out, with a warning.
    crs
        The system of projected coordinates, such as "EPSG:32633".
    region
        Keep only the stations within (west, east, south, north), in degrees.
    merge_repeats
        Whether rows of one name and site become one, with their mean and no smaller an error.
        False also keeps `multi_source_model` from merging them.
    sheet, encoding
        The worksheet, if there are several; the code page, if the text is not Unicode.
    sigmas
        How many standard deviations the file's errors are, if it does not say so plainly.

    Returns
    -------
    pandas.DataFrame
        ``name``; ``lon`` and ``lat`` in degrees; and whichever the file has of the vertical
        ``rate``, its ``sd``, ``east``, ``north``, ``east_sd`` and ``north_sd``, with NaN where a
        station lacks a component. In mm/yr, or mm for displacements, as ``attrs["units"]`` says.
        `gia_model` takes it, and so does `multi_source_model` as a source.

    Examples
    --------
    A table with no header, in m/yr, comes back in mm/yr:

    >>> from pathlib import Path
    >>> import terracal as tc
    >>> rows = "AAAA 63.6 19.5 0.0102 0.0003\nBBBB 57.4 11.9 0.0029 0.0002\n"
    >>> _ = Path("gps.txt").write_text(rows)
    >>> tc.read_stations("gps.txt", columns=["name", "lat", "lon", "rate", "sd"], units="m/yr")
       name   lon   lat  rate   sd
    0  AAAA  19.5  63.6  10.2  0.3
    1  BBBB  11.9  57.4   2.9  0.2
    """
    if sigmas is not None and not (isinstance(sigmas, int | float) and 0 < sigmas < np.inf):
        raise ValueError(f"sigmas={sigmas!r} must be a positive number, such as 2.")
    table = read_table(path, recognise=role_of, nodata=nodata, sheet=sheet, encoding=encoding)
    file_format, column_of = identify(table, columns)
    file_units = units_of(table, column_of, file_format, units)
    names = (
        table.text(column_of["name"]) if "name" in column_of else [f"line {n}" for n in table.lines]
    )
    lon, lat = _lon_lat(table, column_of, crs)
    if file_format is MIDAS:  # its longitudes run from -360 to 0
        lon = np.where(lon < -180, wrap(lon), lon)
    measured = _measurements(table, column_of, file_units, sigmas)
    measured = _without_placeholders(table, column_of, measured, columns)

    wanted = region_mask(lon, lat, region, table.file)
    present = measured.filter(ERRORS_OF).notna().to_numpy()
    if not present[wanted].any():
        raise ValueError(
            f"{table.file}: no station has values for {list(measured)}. Check columns=."
        )
    lacking = wanted & ~present.any(axis=1)
    warn_at_lines(table.file, table.lines[lacking], "stations that lack a value were left out")
    stations = pd.DataFrame({"name": names, "lon": lon, "lat": lat}).join(measured)
    stations = stations[wanted & ~lacking].dropna(axis=1, how="all").reset_index(drop=True)
    if merge_repeats:
        codes = (
            stations["name"].str[: file_format.code_length if file_format else None]
            if "name" in column_of
            else None
        )
        labels = station_labels(stations["lon"].to_numpy(), stations["lat"].to_numpy(), codes)
        stations = merged(stations, labels).reset_index(drop=True)
    else:
        stations.attrs["merge_repeats"] = False
    if file_units:
        component = next(role for role in ERRORS_OF if role in file_units)
        stations.attrs["units"] = file_units[component].called("mm")
    elif measured["rate"].abs().max() < 0.1:
        raise ValueError(
            f"{table.file} states no units, and its rates are all under 0.1, as if in m/yr. Pass "
            f"units= with one of {CHOICES}."
        )
    return stations


def identify(table: Table, columns: ColumnRoles | None) -> tuple[Format | None, dict[str, int]]:
    """Return the table's format, or None if it is not a known one, and the column of each role."""
    is_listed = columns is not None and not isinstance(columns, Mapping)
    # A format's units still hold when the user lists the columns.
    candidates = [candidate for candidate in FORMATS if candidate.units or not is_listed]
    file_format = next((candidate for candidate in candidates if candidate.describes(table)), None)
    if file_format is None or is_listed:
        return file_format, find_columns(table, columns)
    within = {
        r: c
        for r, c in file_format.columns.items()
        if isinstance(c, str) or c <= len(table.columns)
    }
    layout = {role: table.column(column) for role, column in within.items()}
    return file_format, table.amended(layout, columns, ROLES)


def units_of(
    table: Table, column_of: dict[str, int], file_format: Format | None, given: str | None
) -> dict[str, Units]:
    """Return each measured column's units. Vertical rates with none stated give an empty dict."""
    stated = {role: table.units(column_of[role]) for role in MEASURED if role in column_of}
    in_header = {parse_units(text) or text for text in stated.values() if text}
    common = str(in_header.pop()) if len(in_header) == 1 else units_in_notes(table.notes)
    units = {}
    user_units = parse_units(given)
    is_offset = any(
        _OFFSET.search(table.heading(column_of[role])) for role in ERRORS_OF if role in column_of
    )
    for role, text in stated.items():
        text = text or (file_format and file_format.units) or common
        if (
            user_units
            and not is_offset
            and parse_units(text) == Units(user_units.length, per_year=False)
        ):
            text = None  # "VE (mm)" gives a velocity's length, and leaves out its time
        resolved = resolve_units(table.file, text, given)
        if resolved and resolved.length != "rad":
            units[role] = resolved
        elif resolved or {"east", "north"} & set(column_of) or any(stated.values()):
            raise ValueError(
                f"{table.file} does not state the units of {table.label(column_of[role])} as a "
                f"length or a rate. Pass units= with one of {CHOICES}."
            )
    if len({unit.per_year for role, unit in units.items() if role in ERRORS_OF}) > 1:
        raise ValueError(f"{table.file} mixes rates and displacements. Correct its header.")
    return units


def _lon_lat(
    table: Table, column_of: dict[str, int], crs: str | None
) -> tuple[np.ndarray, np.ndarray]:
    if "x" not in column_of:
        return table.degrees(column_of["lon"], "lon"), table.degrees(column_of["lat"], "lat")
    if crs is None or crs == LOCAL:
        raise ValueError(
            f"{table.file} places its stations by {table.label(column_of['x'])} and "
            f"{table.label(column_of['y'])}. Pass crs= with their system's code, such as "
            "'EPSG:32633' for UTM 33N, or 'EPSG:4326' for degrees."
        )
    x, y, in_km = table.coordinates(column_of["x"], column_of["y"])
    scale = coordinate_scale(x, y, as_crs(crs), table.file, in_km)
    lon, lat = degrees_of(scale * x, scale * y, as_crs(crs), table.file)
    if y.all() and not lat.any():  # without Z, they all fall on the equator
        raise ValueError(f"{table.file}: crs={crs!r} is Earth-centred. Add longitude and latitude.")
    return lon, lat


def _measurements(
    table: Table, column_of: dict[str, int], units: dict[str, Units], sigmas: float | None
) -> pd.DataFrame:
    """Return values and errors in mm. A value without an error, where others have one, is NaN."""
    measured = {}
    for role in MEASURED:
        if role not in column_of:
            continue
        j = column_of[role]
        values = table.measurements(j) if role in ERRORS_OF else table.errors(j, sigmas=sigmas)
        measured[role] = values * (units[role].metres * 1e3 if units else 1)
    for role, error in ERRORS_OF.items():
        if error in measured and (role not in measured or not (measured[error] > 0).any()):
            del measured[error]  # zeros stand in for errors that are not known
        elif error in measured:
            has_value, has_error = ~np.isnan(measured[role]), ~np.isnan(measured[error])
            if "east" in measured:  # otherwise the station goes, and that is announced
                what = f"values of {role} that lack an error were left out"
                warn_at_lines(table.file, table.lines[has_value & ~has_error], what)
            for name in (role, error):
                measured[name][~(has_value & has_error)] = np.nan
    return pd.DataFrame(measured)


def _without_placeholders(
    table: Table, column_of: dict[str, int], measured: pd.DataFrame, columns: ColumnRoles | None
) -> pd.DataFrame:
    """Drop a component that is zero in every row, and refuse any other that alone never varies."""
    distinct = measured.filter(ERRORS_OF).nunique()
    named = columns if isinstance(columns, Mapping) else {}
    for role in ERRORS_OF:
        if distinct.get(role) != 1 or measured[role].count() < 3 or role in named:
            continue
        j = column_of[role]
        where = f"{table.file}: {table.label(j)}"
        remedy = f"If it was measured, pass columns={{{role!r}: {j + 1}}}"
        if measured[role].max() == 0 and len(distinct) > 1:
            warn(f"{where} is zero in every row, and was left out as a placeholder. {remedy}.")
            measured = measured.drop(columns=[role, ERRORS_OF[role]], errors="ignore")
        elif measured[role].max() == 0 or distinct.max() > 2:
            raise ValueError(
                f"{where} is the same in every row, like a placeholder. {remedy}; if not, None in "
                "place of that number."
            )
    return measured
