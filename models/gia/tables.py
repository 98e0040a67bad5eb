"""Users' tables of stations, areas and places: read, and checked for their values and units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.messages import warn
from ..core.types import Columns
from ..geo.axes import LATITUDE, LONGITUDE
from ..geo.grids import LonLatGrid
from ..geo.regions import as_region
from ..prepare.units import warn_if_units_differ
from .mesh.footprints import Footprints

_BOUNDS = ("west", "east", "south", "north")
_SIZED_BY = ("lon", "lat", "rate", "region", *_BOUNDS)
_SPELLINGS = {"lon": LONGITUDE, "lat": LATITUDE, "name": ("name", "station")}  # best first


@dataclass(frozen=True)
class Measurements:
    """Rates with their stated errors: first the stations, then the areas."""

    footprints: Footprints
    name: np.ndarray
    rate: np.ndarray
    sd: np.ndarray
    stations: int

    @property
    def is_station(self) -> np.ndarray:
        return np.arange(self.rate.size) < self.stations

    @property
    def kind(self) -> np.ndarray:
        return np.where(self.is_station, "stations", "areas")

    def describe(self, row: int) -> str:
        label, within = ("stations", row) if row < self.stations else ("areas", row - self.stations)
        return _row_label(label, within, self.name[row])


class Table:
    """A DataFrame, Dataset or dict of columns. ``label`` is what messages call it."""

    def __init__(self, table: object, label: str) -> None:
        self.label, self.units = label, getattr(table, "attrs", {}).get("units")
        if isinstance(table, xr.DataArray):
            table = table.coords.to_dataset().variables
        elif isinstance(table, xr.Dataset):
            if "rate" in table and "units" in table["rate"].attrs:
                self.units = str(table["rate"].attrs["units"])
            table = table.variables
        if not isinstance(table, Mapping | pd.DataFrame):
            raise ValueError(
                f"{label} must be a table (a DataFrame, a Dataset or a dict of columns), not a "
                f"{type(table).__name__}. tc.read_stations makes one from a file."
            )
        self.columns = {str(key).strip().lower(): column for key, column in table.items()}
        for name, spellings in _SPELLINGS.items():
            if found := [spelling for spelling in spellings if spelling in self.columns]:
                self.columns[name] = self.columns.pop(found[0])

        used = [self.columns[key] for key in _SIZED_BY if key in self.columns]
        self.size = max((1 if x is None or _is_scalar(x) else len(x) for x in used), default=1)
        if self.size == 0:
            raise ValueError(f"The table of {label} has no rows.")
        default = table.index if isinstance(table, pd.DataFrame) and used else range(self.size)
        self.names = np.array([str(name) for name in self._column("name", default)])

    def describe(self, row: int) -> str:
        return _row_label(self.label, row, self.names[row])

    def footprints(self) -> Footprints:
        """Regions if the table has them, and otherwise points."""
        has_regions = set(_BOUNDS) <= set(self.columns)
        if not has_regions and "region" in self.columns:
            # Beside lon and lat, a column of this name may just say where a station is.
            has_regions = not (_is_scalar(self._column("region")[0]) and "lon" in self.columns)
        return self.regions() if has_regions else self.points()

    def points(self) -> Footprints:
        lon, lat = self.numbers("lon"), self.numbers("lat")
        swapped = "Latitudes lie within ±90: are the lon and lat columns swapped?"
        self._require(np.abs(lat) <= 90, "lat", lat, swapped)
        self._require(np.abs(lon) <= 360, "lon", lon, "Give degrees, from -180 or from 0.")
        width = np.nan_to_num(self._floats("footprint_km", 0.0), posinf=-1)
        self._require(width >= 0, "footprint_km", width, "Give a width in km, or 0 for a point.")
        return Footprints(lon, lat, width)

    def regions(self) -> Footprints:
        if set(_BOUNDS) <= set(self.columns):
            specs = list(np.column_stack([self.numbers(key) for key in _BOUNDS]))
        elif "region" in self.columns:
            specs = self._column("region")
        else:
            raise ValueError(
                f"The table of {self.label} needs the columns west, east, south and north, or a "
                f"column 'region' of polygons. It has {list(self.columns)}."
            )
        return Footprints.over([as_region(x, self.describe(row)) for row, x in enumerate(specs)])

    def numbers(self, key: str) -> np.ndarray:
        values = self._floats(key)
        self._require(np.isfinite(values), key, values, "Drop such rows, or fill them in.")
        return values

    def errors(self) -> np.ndarray:
        sd = self.numbers("sd")
        warn_if_units_differ(sd=self.columns["sd"], rate=self.columns["rate"])
        self._require(sd > 0, "sd", sd, "A standard error must be positive: correct or drop it.")
        return sd

    def _column(self, key: str, default: object = None) -> list[Any]:
        if key not in self.columns and default is None:
            raise ValueError(
                f"The table of {self.label} has no column {key!r}; it has {list(self.columns)}. "
                "Rename the right one."
            )
        column = self.columns.get(key, default)
        column = column.values if isinstance(column, xr.Variable | xr.DataArray) else column
        if _is_scalar(column):
            return [column] * self.size
        if len(column) != self.size:
            raise ValueError(
                f"Column {key!r} of the {self.label} has {len(column)} values, but another has "
                f"{self.size}. Give one for each row."
            )
        return list(column)

    def _floats(self, key: str, default: float | None = None) -> np.ndarray:
        values = np.empty(self.size)
        for row, value in enumerate(self._column(key, default)):
            try:
                values[row] = np.nan if value is None or value is pd.NA else float(value)
            except (TypeError, ValueError):
                where = self.describe(row)
                raise ValueError(f"{where} has {key} = {value!r}. Give one number.") from None
        return values

    def _require(self, good: np.ndarray, key: str, values: np.ndarray, remedy: str) -> None:
        if (bad := np.flatnonzero(~good)).size:
            value = "NaN" if np.isnan(values[bad[0]]) else f"{values[bad[0]]:g}"
            others = f" ({bad.size} rows are like it)" if bad.size > 1 else ""
            raise ValueError(f"{self.describe(bad[0])} has {key} = {value}{others}. {remedy}")


def with_verticals(stations: Columns) -> Columns:
    """Without the stations that measure only horizontally."""
    if not isinstance(stations, pd.DataFrame) or not {"rate", "east"} <= set(stations):
        return stations
    lacking = stations["rate"].isna() & stations["east"].notna()
    if lacking.any():
        warn(f"{lacking.sum():,} stations have no vertical rate, and were left out.")
    return stations[~lacking]


def read_measurements(stations: Table, areas: Columns | None, units: str | None) -> Measurements:
    """``units`` are the prior mean's, if it states them."""
    tables, footprints = [stations], stations.points()
    if areas is not None:
        tables.append(Table(areas, "areas"))
        footprints += tables[-1].regions()
    for table in tables:
        if len({length_unit(table.units), length_unit(units)} - {None}) > 1:
            raise ValueError(
                f"The rates of the {table.label} are in {table.units}, but the prior mean is in "
                f"{units}. Convert one of them, and its 'units' attribute."
            )
    columns = [(table.names, table.numbers("rate"), table.errors()) for table in tables]
    name, rate, sd = map(np.concatenate, zip(*columns, strict=True))
    return Measurements(footprints, name, rate, sd, stations.size)


def check_magnitudes(data: Measurements, prior: np.ndarray, grid: LonLatGrid, units: str) -> None:
    """Catch a factor of a thousand between the rates and the prior mean, in either direction."""
    largest = np.nanmax(np.abs(grid.values))
    said_in_mm = length_unit(grid.array.attrs.get("units")) == "mm"
    in_mm = said_in_mm or (length_unit(units) == "mm" and largest > 0.5)
    for kind in np.unique(data.kind):
        rows = data.kind == kind
        rate, sd, expected = (root_mean_square(x[rows]) for x in (data.rate, data.sd, prior))
        # A few rates may be near zero by chance, but then their errors are not.
        implausible = max(expected / 100, 0.01 * in_mm)
        if 0 < rate < implausible and (rows.sum() >= 10 or sd < implausible):
            raise ValueError(
                f"The rates of the {kind} look like m/yr against a prior mean in mm/yr: they are "
                f"typically {rate:.2g}, where it is {expected:.2g}. Multiply rate and sd by 1000."
            )
        # A regional grid, far from any former ice, can truly be this flat.
        if 0 < largest < min(0.05, rate / 20) and (grid.is_periodic or not said_in_mm):
            raise ValueError(
                f"The prior mean looks like m/yr against rates in mm/yr: it never exceeds "
                f"{largest:.2g}, and the {kind} are typically {rate:.2g}. Multiply it by 1000."
            )


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def _row_label(table: str, row: int, name: str) -> str:
    return f"Row {row} of the {table}" + ("" if name == str(row) else f" ({str(name)!r})")


def _is_scalar(column: object) -> bool:
    return isinstance(column, str) or getattr(column, "ndim", None) == 0 or np.isscalar(column)


def length_unit(units: str | None) -> str | None:
    """The mm, cm or m that a rate's units start with, even if `parse_units` cannot read them."""
    text = (units or "").strip().lower().replace("milli", "m").replace("centi", "c")
    found = re.match(r"[mc]?m", text)
    return found.group() if found else None
