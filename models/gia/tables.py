"""Users' tables of stations, areas and places, read and checked."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..geo.regions import as_region
from ..prepare.units import warn_if_units_differ
from .mesh.footprints import Footprints

_BOUNDS = ("west", "east", "south", "north")
_SYNONYMS = {"longitude": "lon", "latitude": "lat", "station": "name"}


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
        return row_label(label, within, self.name[row])


def read_measurements(stations: Any, areas: Any, units: str | None) -> Measurements:
    """``units`` are the prior mean's, if it states them."""
    first = Table(stations, "stations")
    tables, footprints = [first], first.points()
    if areas is not None:
        tables.append(Table(areas, "areas"))
        footprints += tables[-1].regions()
    for table in tables:
        if len({length_unit(table.units), length_unit(units)} - {None}) > 1:
            raise ValueError(
                f"The rates of the {table.label} are in {table.units}, but the prior mean is in "
                f"{units}. Convert one of them, and its 'units' attribute."
            )
    return Measurements(
        footprints,
        np.concatenate([table.names for table in tables]),
        np.concatenate([table.numbers("rate") for table in tables]),
        np.concatenate([table.errors() for table in tables]),
        stations=first.names.size,
    )


def stated_units(table: Any) -> str | None:
    if isinstance(table, xr.Dataset) and "rate" in table and "units" in table["rate"].attrs:
        return str(table["rate"].attrs["units"])
    return getattr(table, "attrs", {}).get("units")


class Table:
    """A DataFrame, Dataset or dict of columns. ``label`` is what messages call it."""

    def __init__(self, source: Any, label: str) -> None:
        self.label, self.units = label, stated_units(source)
        if isinstance(source, xr.DataArray):
            source = source.coords.to_dataset()
        if isinstance(source, xr.Dataset):
            source = source.variables
        if not isinstance(source, Mapping | pd.DataFrame):
            raise ValueError(
                f"{label} must be a table (a DataFrame, a Dataset or a dict of columns), not a "
                f"{type(source).__name__}. tc.read_stations makes one from a file."
            )
        self.columns: dict[str, Any] = {}
        for key, column in source.items():
            name = str(key).strip().lower()
            if name in _SYNONYMS:
                self.columns.setdefault(_SYNONYMS[name], column)
            else:
                self.columns[name] = column

        used = [key for key in ("lon", "lat", "rate", "region", *_BOUNDS) if key in self.columns]
        size = max((_length(self.columns[key]) for key in used), default=1)
        if size == 0:
            raise ValueError(f"The table of {label} has no rows.")
        default = source.index if isinstance(source, pd.DataFrame) and used else range(size)
        self.names = np.array([str(name) for name in self._column("name", size, default)])

    def footprints(self) -> Footprints:
        """Regions if the table has them, and otherwise points."""
        if set(_BOUNDS) <= set(self.columns):
            return self.regions()
        if "region" in self.columns:
            # Beside lon and lat, a column of this name may just say where a station is.
            is_label = _is_scalar(self._column("region", self.names.size)[0])
            if not (is_label and "lon" in self.columns):
                return self.regions()
        return self.points()

    def points(self) -> Footprints:
        lon, lat = self.numbers("lon"), self.numbers("lat")
        self._require(
            np.abs(lat) <= 90,
            "lat",
            lat,
            "Latitudes lie within ±90: are the lon and lat columns swapped?",
        )
        self._require(np.abs(lon) <= 360, "lon", lon, "Give degrees, from -180 or from 0.")
        width = np.nan_to_num(self._floats("footprint_km", 0.0), posinf=-1)
        self._require(width >= 0, "footprint_km", width, "Give a width in km, or 0 for a point.")
        return Footprints(lon, lat, width)

    def regions(self) -> Footprints:
        if set(_BOUNDS) <= set(self.columns):
            specs = list(np.column_stack([self.numbers(key) for key in _BOUNDS]))
        elif "region" in self.columns:
            specs = self._column("region", self.names.size)
        else:
            raise ValueError(
                f"The table of {self.label} needs the columns west, east, south and north, or a "
                f"column 'region' of polygons. It has {list(self.columns)}."
            )
        labels = [row_label(self.label, *row) for row in enumerate(self.names)]
        return Footprints.over(list(map(as_region, specs, labels)))

    def numbers(self, key: str) -> np.ndarray:
        values = self._floats(key)
        self._require(np.isfinite(values), key, values, "Drop such rows, or fill them in.")
        return values

    def errors(self) -> np.ndarray:
        sd = self.numbers("sd")
        warn_if_units_differ(sd=self.columns["sd"], rate=self.columns["rate"])
        self._require(sd > 0, "sd", sd, "A standard error must be positive: correct or drop it.")
        return sd

    def _column(self, key: str, size: int, default: Any = None) -> list[Any]:
        if key not in self.columns and default is None:
            raise ValueError(
                f"The table of {self.label} has no column {key!r}; it has {list(self.columns)}. "
                "Rename the right one."
            )
        column = self.columns.get(key, default)
        column = column.values if isinstance(column, xr.Variable | xr.DataArray) else column
        if _is_scalar(column):
            return [column] * size
        if len(column) != size:
            raise ValueError(
                f"Column {key!r} of the {self.label} has {len(column)} values, but another has "
                f"{size}. Give one for each row."
            )
        return list(column)

    def _floats(self, key: str, default: float | None = None) -> np.ndarray:
        column = self._column(key, self.names.size, default)
        values = np.empty(len(column))
        for row, value in enumerate(column):
            try:
                values[row] = np.nan if value is None or value is pd.NA else float(value)
            except (TypeError, ValueError):
                where = row_label(self.label, row, self.names[row])
                raise ValueError(f"{where} has {key} = {value!r}. Give one number.") from None
        return values

    def _require(self, good: np.ndarray, key: str, values: np.ndarray, remedy: str) -> None:
        if (bad := np.flatnonzero(~good)).size:
            where = row_label(self.label, bad[0], self.names[bad[0]])
            value = "NaN" if np.isnan(values[bad[0]]) else f"{values[bad[0]]:g}"
            others = f" ({bad.size} rows are like it)" if bad.size > 1 else ""
            raise ValueError(f"{where} has {key} = {value}{others}. {remedy}")


def row_label(table: str, row: int, name: str) -> str:
    return f"Row {row} of the {table}" + ("" if name == str(row) else f" ({str(name)!r})")


def _is_scalar(column: Any) -> bool:
    return isinstance(column, str) or getattr(column, "ndim", None) == 0 or np.isscalar(column)


def _length(column: Any) -> int:
    return 1 if _is_scalar(column) or column is None else len(column)


def length_unit(units: str | None) -> str | None:
    """The mm, cm or m of a rate, however it is spelt; None for anything else."""
    text = (units or "").strip().lower().replace("milli", "m").replace("centi", "c")
    found = re.match(r"[mc]?m", text)
    return found.group() if found else None
