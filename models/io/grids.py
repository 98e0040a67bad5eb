"""Reading fields on a grid of longitude and latitude."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from ..core.messages import warn
from ..core.types import FilePath
from ..geo.projection import is_geographic
from ..geo.sphere import may_be_degrees, unwrap_longitudes
from ..prepare.units import parse_units
from .conventions import position_role, resolve_units, split_name, units_in_notes
from .files import NETCDF_KINDS, check_shape, data_of, existing, kind_of
from .gdal import GDAL_KINDS, band_number, describe, read_band
from .netcdf import find_map, open_netcdf
from .tables.reader import read_table
from .tables.table import ColumnRoles, Table

_ROLES = ("lon", "lat", "value")


def read_grid(
    path: FilePath,
    *,
    variable: str | int | None = None,
    units: str | None = None,
    columns: ColumnRoles | None = None,
    nodata: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    r"""Read a field on a grid of longitude and latitude.

    Parameters
    ----------
    path
        NetCDF, with any usual names and order of its coordinates; a GeoTIFF; or a table of
        longitude, latitude and value, with its rows in any order.
    variable
        The variable, band or column, if there are several besides standard deviations.
    units
        The file's units, if it does not state them, such as "m/yr".
    columns
        What a table's columns hold, where its header does not say: "lon", "lat" and "value", as
        for `read_stations`.
    nodata
        The number that marks a missing value, if the file does not declare it.
    sheet, encoding
        The worksheet, if there are several; the code page, if the text is not Unicode.

    Returns
    -------
    xarray.DataArray
        On (lat, lon), in degrees and both ascending, with NaN for no data. A yearly rate is
        converted to mm/yr, like the rates of `read_stations`. Anything else is returned as written.

    Examples
    --------
    A rate in m/yr comes back in mm/yr, with the rows in order of latitude:

    >>> from pathlib import Path
    >>> import terracal as tc
    >>> rows = "lon,lat,value\n20,65,0.009\n25,65,0.008\n20,60,0.006\n25,60,0.004\n"
    >>> _ = Path("uplift.csv").write_text(rows)
    >>> grid = tc.read_grid("uplift.csv", units="m/yr")
    >>> grid.values.round(1).tolist(), grid.attrs["units"]
    ([[6.0, 4.0], [9.0, 8.0]], 'mm/yr')
    """
    path = data_of(existing(path))
    if kind_of(path) in NETCDF_KINDS:
        grid = _from_netcdf(path, None if variable is None else str(variable), nodata)
    elif kind_of(path) in GDAL_KINDS:
        grid = _from_band(path, variable, nodata)
    else:
        table = read_table(path, recognise=_role_of, nodata=nodata, sheet=sheet, encoding=encoding)
        grid = _from_table(table, _find_columns(table, columns, variable))
    if not np.isfinite(grid.to_numpy()).any():
        raise ValueError(f"{path.name} holds no values. Check variable= and nodata=.")

    stated = grid.attrs.get("units")
    resolved = resolve_units(path.name, stated, units) if units else parse_units(stated)
    if resolved and resolved.per_year and resolved.length != "rad":
        grid = grid.copy(data=grid.to_numpy() * (resolved.metres * 1e3)).assign_attrs(units="mm/yr")
    elif resolved:
        grid.attrs["units"] = str(resolved)

    grid = grid.assign_coords(lon=unwrap_longitudes(grid["lon"].to_numpy()))
    grid = grid.drop_duplicates("lon").sortby(["lat", "lon"])  # -180 and 180, once rejoined
    grid["lon"].attrs, grid["lat"].attrs = {"units": "degrees_east"}, {"units": "degrees_north"}
    return grid


def _from_netcdf(path: Path, variable: str | None, nodata: float | None) -> xr.DataArray:
    with open_netcdf(path) as dataset:
        field = find_map(path, dataset, variable, nodata)
    lon, lat = field["x"].to_numpy(), field["y"].to_numpy()
    x_attrs = field["x"].attrs
    _require_degrees(
        path, lon, lat, may_be_degrees(x_attrs.get("units")) and not x_attrs.get("is_projected")
    )
    if len(set(lon)) < len(lon) or len(set(lat)) < len(lat):
        raise ValueError(f"{path.name} repeats a longitude or a latitude. Correct its axes.")
    attrs = {key: field.attrs[key] for key in ("units", "long_name") if key in field.attrs}
    values = field.to_numpy().astype(float)
    return xr.DataArray(values, [("lat", lat), ("lon", lon)], name=field.name, attrs=attrs)


def _from_band(path: Path, variable: str | int | None, nodata: float | None) -> xr.DataArray:
    names, _ = describe(path)
    number = band_number(names, variable or int(len(names) == 1))
    if number is None:
        raise ValueError(f"{path.name} has the bands {names}. Choose one with variable=.")
    band = read_band(path, number, nodata)
    (x_step, x_shear, west), (y_shear, y_step, north) = band.affine
    lat, lon = (np.arange(size) + 0.5 for size in band.values.shape)
    lon, lat = west + x_step * lon, north + y_step * lat
    along_axes = x_shear == y_shear == 0 and (band.crs is None or is_geographic(band.crs))
    _require_degrees(path, lon, lat, along_axes)
    attrs = {"units": band.units} if band.units else {}
    axes = [("lat", lat), ("lon", lon)]
    return xr.DataArray(band.values.astype(float), axes, name="value", attrs=attrs)


def _require_degrees(path: Path, lon: np.ndarray, lat: np.ndarray, is_plausible: bool) -> None:
    if not (is_plausible and (np.abs(lon) <= 720).all() and (np.abs(lat) <= 90.001).all()):
        raise ValueError(
            f"{path.name} is not on longitude and latitude in degrees: its axes span "
            f"{lon.min():g} to {lon.max():g} and {lat.min():g} to {lat.max():g}. Reproject it "
            "first, as with `gdalwarp -t_srs EPSG:4326`."
        )


def _role_of(name: str) -> str | None:
    words, _ = split_name(name)
    return position_role(words) or {"x": "lon", "y": "lat"}.get("".join(words))


def _find_columns(
    table: Table, columns: ColumnRoles | None, variable: str | int | None
) -> dict[str, int]:
    column_of = table.find(columns, _role_of, _ROLES)
    if variable is not None:
        column_of["value"] = table.column(variable)
    if table.names is None and columns is None:
        for number, name in re.findall(r"(?i)\bcolumn_(\d)=(\w+)", "\n".join(table.notes)):
            if (role := _role_of(name)) and 0 < int(number) <= len(table.columns):
                column_of[role] = int(number) - 1  # as JPL's GRACE Tellus files declare them
        if "lon" not in column_of and len(table.columns) == 3:
            column_of |= table.unnamed_positions(0)
    unused = (j for j in range(len(table.columns)) if j not in column_of.values())
    others = [j for j in unused if table.is_numeric(j) and (not table.names or table.names[j])]
    if "value" not in column_of and len(others) == 1:
        column_of["value"] = others[0]
    table.require_columns(column_of, _ROLES)
    return column_of


def _from_table(table: Table, column_of: dict[str, int]) -> xr.DataArray:
    lon, column = np.unique(table.degrees(column_of["lon"], "lon"), return_inverse=True)
    lat, row = np.unique(table.degrees(column_of["lat"], "lat"), return_inverse=True)
    _require_degrees(Path(table.file), lon, lat, may_be_degrees(table.units(column_of["lon"])))
    values = table.measurements(column_of["value"])
    nodes = len(lat) * len(lon)
    if nodes > 10 * len(values) or len(values) == len(lat) == len(lon) > 1:
        raise ValueError(
            f"{table.file} is not a grid: its {len(values):,} rows have {len(lon):,} longitudes "
            f"and {len(lat):,} latitudes. Interpolate it to one first."
        )
    check_shape(Path(table.file), (len(lat), len(lon)))
    grid = np.full((len(lat), len(lon)), np.nan)
    grid[row, column] = values
    agree = (grid[row, column] == values) | np.isnan(values)
    table.require(
        agree, column_of["value"], "is one of two different values at one place. Keep one"
    )
    absent = np.ones(grid.shape, dtype=bool)
    absent[row, column] = False
    if absent.any():
        j, i = np.argwhere(absent)[0]
        warn(
            f"{table.file} lacks {absent.sum():,} of its grid's {nodes:,} nodes, such as "
            f"longitude {lon[i]:g}, latitude {lat[j]:g}. They are NaN."
        )
    stated = table.units(column_of["value"]) or units_in_notes(table.notes)
    attrs = {"units": stated} if stated else {}
    return xr.DataArray(grid, [("lat", lat), ("lon", lon)], name="value", attrs=attrs)
