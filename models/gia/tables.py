"""Users' tables of stations, areas and places: read, and checked for their values and units."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ..core.messages import warn
from ..core.types import Columns
from ..geo.axes import LATITUDE, LONGITUDE
from ..geo.grids import LonLatGrid
from ..geo.regions import as_region
from ..prepare.coordinates import in_terms_of
from ..prepare.labels import as_table, is_unnamed
from ..prepare.measurements import flattened
from ..prepare.stations import merged, station_labels
from ..prepare.units import factor, units_of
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
        if row < self.stations:
            return _row_label("stations", row, self.name[row])
        return _row_label("areas", row - self.stations, self.name[row])


class Table:
    """A DataFrame, Dataset or dict of columns. ``label`` is what messages call it."""

    def __init__(self, given: object, label: str) -> None:
        given = given.coords.to_dataset() if isinstance(given, xr.DataArray) else given
        if not isinstance(given, Mapping | pd.DataFrame):
            raise ValueError(
                f"{label} must be a table (a DataFrame, a Dataset or a dict of columns), not a "
                f"{type(given).__name__}. tc.read_stations makes one from a file."
            )
        table = as_table(given, f"the {label}", measured=("rate", "sd"))
        if "covariance" in table:
            raise ValueError(f"The {label} have a covariance, but this model takes only their sd.")
        keys = {str(key).strip().lower(): key for key in table.variables}
        for name, spellings in _SPELLINGS.items():
            if present := [spelling for spelling in spellings if spelling in keys]:
                keys[name] = keys.pop(present[0])
        sized = [table[keys[name]].variable for name in _SIZED_BY if name in keys]
        widest = max(sized, key=np.size, default=xr.Variable((), 0))
        rows = flattened(table.assign(_rows=widest), "_rows")
        self.label = label
        self.size = rows.sizes["point"]
        if self.size == 0:
            raise ValueError(f"The table of {label} has no rows.")
        self.columns = {name: rows[key] for name, key in keys.items() if not is_unnamed(key)}
        self.units = units_of(self.columns.get("rate")) or units_of(given)
        is_indexed = widest.ndim == 1 and widest.dims[0] in table.indexes
        index = rows[widest.dims[0]] if is_indexed else np.arange(self.size)
        self.names = np.array(list(map(str, np.asarray(self.columns.get("name", index)))))
        self._rows = np.arange(self.size)  # row numbers in the user's table

    def drop_gaps(self) -> None:
        """Leave out the rows that have no rate, such as stations that measure only horizontally."""
        present = ~np.isnan(self._floats("rate"))
        if not present.any():
            raise ValueError(f"None of the {self.label} has a vertical rate.")
        if not present.all():
            warn(f"{(~present).sum():,} {self.label} have no vertical rate, and were left out.")
            self.columns = {
                k: x.isel(point=present, missing_dims="ignore") for k, x in self.columns.items()
            }
            self.size = present.sum()
            self.names, self._rows = self.names[present], self._rows[present]

    def describe(self, row: int) -> str:
        return _row_label(self.label, self._rows[row], self.names[row])

    def footprints(self) -> Footprints:
        """Return the table's regions if it has them, and otherwise its points."""
        has_regions = set(_BOUNDS) <= set(self.columns)
        if not has_regions and "region" in self.columns:
            # Beside lon and lat, a column of this name may just say where a station is.
            has_regions = not (np.isscalar(self._column("region")[0]) and "lon" in self.columns)
        return self.regions() if has_regions else self.points()

    def points(self) -> Footprints:
        lon, lat = self.degrees("lon"), self.degrees("lat")
        swapped = "Latitudes lie within ±90: are the lon and lat columns swapped?"
        self._require(np.abs(lat) <= 90, "lat", lat, swapped)
        self._require(np.abs(lon) <= 360, "lon", lon, "Give degrees, from -180 or from 0.")
        width = np.zeros(self.size)
        if "footprint_km" in self.columns:
            width = np.nan_to_num(self._floats("footprint_km"), posinf=-1)
        self._require(width >= 0, "footprint_km", width, "Give a width in km, or 0 for a point.")
        return Footprints(lon, lat, width)

    def regions(self) -> Footprints:
        if set(_BOUNDS) <= set(self.columns):
            specs = list(np.column_stack([self.degrees(key) for key in _BOUNDS]))
        elif "region" in self.columns:
            specs = list(self._column("region"))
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

    def degrees(self, key: str) -> np.ndarray:
        values = self.numbers(key)
        return in_terms_of(self.columns[key].copy(data=values), xr.DataArray(np.nan, name="lat"))

    def rates(self, units: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates and their errors, in ``units``."""
        rate, sd = self.numbers("rate"), self.numbers("sd")
        scale = rate_factor(self.units, units, f"The rate of the {self.label}")
        self._require(sd > 0, "sd", sd, "A standard error must be positive: correct or drop it.")
        sd_scale = rate_factor(units_of(self.columns["sd"]), self.units or units, "sd")
        return scale * rate, scale * sd * sd_scale

    def _column(self, key: str) -> np.ndarray:
        if key not in self.columns:
            raise ValueError(
                f"The table of {self.label} has no column {key!r}; it has {list(self.columns)}. "
                "Rename the right one."
            )
        return self.columns[key].values

    def _floats(self, key: str) -> np.ndarray:
        values = np.empty(self.size)
        for row, value in enumerate(self._column(key).tolist()):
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


def read_measurements(stations: Table, areas: Columns | None, units: str | None) -> Measurements:
    """Gather the rates in ``units``, which are the prior mean's or else the stations'."""
    tables = [stations, *([] if areas is None else [Table(areas, "areas")])]
    for table in tables:
        table.drop_gaps()
    footprints = sum((table.regions() for table in tables[1:]), stations.points())
    columns = [(table.names, *table.rates(units)) for table in tables]
    name, rate, sd = map(np.concatenate, zip(*columns, strict=True))
    return Measurements(footprints, name, rate, sd, stations.size)


def merge_repeats(measured: Measurements, named: bool) -> Measurements:
    """Merge the rows that repeat a station or an area, without shrinking their errors.

    Velocity files repeat a station at each change of its equipment, but it is one measurement.
    """
    given, rows = measured.footprints, measured.is_station
    values = np.column_stack([measured.rate, measured.sd])[rows]
    names = measured.name[rows] if named else None
    labels = station_labels(given.lon[rows], given.lat[rows], names, values, given.width_km[rows])
    area_keys = [
        np.append(np.vstack(rings), [measured.rate[row], measured.sd[row]]).tobytes()
        for row, rings in given.regions.items()
    ]
    labels = np.append(labels, labels.max() + 1 + pd.factorize(np.array(area_keys, object))[0])
    table = pd.DataFrame({"name": measured.name, "rate": measured.rate, "sd": measured.sd})
    table = merged(table, labels)
    first = table.index.to_numpy()
    rate, sd = table["rate"].to_numpy(), table["sd"].to_numpy()
    regions = {int(labels[row]): region for row, region in given.regions.items()}
    footprints = Footprints(given.lon[first], given.lat[first], given.width_km[first], regions)
    return Measurements(footprints, measured.name[first], rate, sd, len(first) - len(regions))


def rate_factor(given: str | None, wanted: str | None, what: str) -> float:
    """Return the factor between two units of rate.

    Grids often describe theirs loosely, as "mm" or "mm of uplift a year".
    """
    with suppress(ValueError):
        return factor(given, wanted, what)
    return factor(length_unit(given), length_unit(wanted), what)


def check_magnitudes(data: Measurements, prior: np.ndarray, grid: LonLatGrid, units: str) -> None:
    """Catch a factor of a thousand between the rates and the prior mean, in either direction."""
    largest = np.nanmax(np.abs(grid.values))
    stated_in_mm = length_unit(grid.array.attrs.get("units")) == "mm"
    in_mm = stated_in_mm or (length_unit(units) == "mm" and largest > 0.5)
    for kind in np.unique(data.kind):
        rows = data.kind == kind
        rate, sd, expected = (root_mean_square(x[rows]) for x in (data.rate, data.sd, prior))
        # A few rates may be near zero by chance, but then their errors are not.
        implausible = max(expected / 100, 0.01 if in_mm else 0.0)
        if 0 < rate < implausible and (rows.sum() >= 10 or sd < implausible):
            raise ValueError(
                f"The rates of the {kind} look like m/yr against a prior mean in mm/yr: they are "
                f"typically {rate:.2g}, where it is {expected:.2g}. Multiply rate and sd by 1000."
            )
        if rate > max(100 * largest, 100) and in_mm:
            raise ValueError(
                f"The rates of the {kind} are typically {rate:.3g} mm/yr, which no uplift is. If "
                "they were converted already, correct their table's attrs['units']."
            )
        # A regional grid, far from any former ice, can truly be this flat.
        if 0 < largest < min(0.05, rate / 20) and (grid.is_periodic or not stated_in_mm):
            raise ValueError(
                f"The prior mean looks like m/yr against rates in mm/yr: it never exceeds "
                f"{largest:.2g}, and the {kind} are typically {rate:.2g}. Multiply it by 1000."
            )


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def _row_label(table: str, row: int, name: str) -> str:
    return f"Row {row} of the {table}" + ("" if name == str(row) else f" ({str(name)!r})")


def length_unit(units: str | None) -> str | None:
    """Return the mm, cm or m that a rate's units start with, even if `parse_units` fails."""
    text = (units or "").strip().lower().replace("milli", "m").replace("centi", "c")
    match = re.match(r"[mc]?m", text)
    return match.group() if match else None
